"""The best decomposable witness for each cut, over a set of states or from bets against the cut."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..base.types import Matrix, Scalar
from ..linalg import eigh
from ..matrices import compose, dagger, pack, partial_transpose, trace, unpack
from ..physics.figures import Figure
from ..physics.states import Cut, across, all_cuts
from ..runtime.transforms import only_if, select
from ..sdp.interior import Certified
from ..sdp.nearest import Cone
from ..sdp.sets import MLSet, WitnessFamily, best_witness
from .confidence.betting import MANY_STAKES, Proof, against_cone, bet
from .confidence.statistics import CountStatistics
from .confidence.tolerance import Line

_POLISHES, _AMBITION = 20, 0.05  # each round aims this much below the best value so far


class WitnessSearch(NamedTuple):
    dims: tuple[int, ...]
    cuts: tuple[Cut, ...]
    genuine: bool
    solver: str

    def shuffles(self) -> Int[np.ndarray, "c d d"]:
        """The order of the entries after each cut's partial transpose."""
        dim = math.prod(self.dims)
        entries = np.arange(dim * dim).reshape(dim, dim)
        return np.array([partial_transpose(entries, self.dims, cut) for cut in self.cuts])


class Found(NamedTuple):
    """One witness for each cut, or one for all if the claim is genuine entanglement."""

    witness: Complex[Array, "*c d d"]
    value: Float[Array, " *c"]  # at the tolerance that is used
    break_even: Float[Array, " *c"]
    cautious: Float[Array, " *c"]  # the value without bets and without a tolerance
    # W = P + Q^Γ, and the negativity is at least −tr(ρW)/λ_max(Q). Infinite if Q is not known.
    largest: Float[Array, " *c"]
    solved: Bool[Array, " *c"]


def witnesses_over_ml_set(search: WitnessSearch, region: MLSet) -> Found:
    dim = math.prod(search.dims)

    def charged(witness: Matrix, found: Certified, largest: Scalar) -> Found:
        one = region.charged(witness[None], jax.tree.map(lambda a: a[None], found))
        return Found(witness, one.bound[0], 0 * largest, one.bound[0], largest, one.solved[0])

    if search.genuine:
        family = _fully_decomposable(search.dims, search.cuts)
        witness, found = best_witness(region.states, family, search.solver)
        own = jnp.tensordot(found.x[-len(family.linear) :], family.block_linear, 1)
        parts = (family.block_constant + own)[: len(search.cuts)]
        largest = jax.vmap(eigh)(parts)[0].max() + found.violation
        return jax.tree.map(lambda a: a[None], charged(witness, found, largest))

    def one_cut(shuffle: Int[Array, "d d"]) -> Found:
        # W = Q^Γ with Q a state. The set's own multipliers supply any positive part.
        mixed, traceless = jnp.eye(dim, dtype=complex) / dim, _traceless_basis(dim)
        transposed = traceless.reshape(-1, dim * dim)[:, shuffle]
        family = WitnessFamily(mixed, transposed, mixed[None], traceless[:, None])
        witness, found = best_witness(region.states, family, search.solver)
        return charged(witness, found, eigh(witness.ravel()[shuffle])[0][-1])

    return lax.map(one_cut, search.shuffles())


def witnesses_by_bets(
    search: WitnessSearch, statistics: CountStatistics, risk: float, region_risk: float
) -> Found:
    splits, dim = statistics.splits, statistics.problem.dim
    assert splits is not None
    shuffles = search.shuffles().reshape(-1, dim * dim)
    cones = np.stack([np.broadcast_to(np.arange(dim * dim), shuffles.shape), shuffles], axis=1)

    def against(cone: Cone) -> Found:
        rule = against_cone(statistics.problem, cone, splits.seen[-1])
        radius = statistics.radius(region_risk)
        won = bet(statistics.problem, splits, rule, risk, MANY_STAKES, radius)
        proofs = jax.tree.map(lambda *parts: jnp.concatenate(parts), won.bets, won.region)
        witnesses, lines, largest = jax.vmap(partial(_read_off, statistics, cone))(proofs)
        values = lines.at(statistics.tolerance)[:-1]
        best, lasts = jnp.argmin(values), lines.lasts()[:-1].max()
        cautious = lines.value[-1]
        return Found(witnesses[best], values[best], lasts, cautious, largest[best], won.solved)

    return lax.map(against, cones[None] if search.genuine else cones[:, None])


def _polished(
    statistics: CountStatistics, shuffle: Int[Array, " d*d"], operator: Matrix, dual: Matrix
) -> Matrix:
    """A Q with a lower λ_max(H + Q^Γ) than the bets' own, which is made for data without loss."""

    def transposed(a: Matrix) -> Matrix:
        return unpack(pack(a)[shuffle])

    def project(_: int, carry: tuple) -> tuple:
        # In turn: cut the eigenvalues of H + Q^Γ to a level below the best, then make Q positive.
        q, best, least = carry
        values, vectors = eigh(operator + transposed(q))
        best, least = select(values[-1] < least, (q, values[-1]), (best, least))
        excess = jnp.maximum(values - least + _AMBITION * jnp.abs(least), 0.0)
        values, vectors = eigh(q - 2 * transposed(compose(excess, vectors)))
        return compose(jnp.maximum(values, 0.0), vectors), best, least

    def rounds() -> Matrix:
        return lax.fori_loop(0, _POLISHES, project, (dual, dual, jnp.inf))[1]

    return only_if(statistics.problem.loses_counts, rounds, dual)


def _read_off(statistics: CountStatistics, cone: Cone, proof: Proof) -> tuple[Matrix, Line, Scalar]:
    """The witness that an inequality proves, its bound, and λ_max(Q). No solver is trusted here.

    With H = Σ d_j Π_j and any Q ⪰ 0, tr ρQ^Γ ≤ λ_max(H + Q^Γ).
    """
    d, duals, _, _, shift = proof
    assert duals is not None
    operator, identity = statistics.apparatus.operator(d, shift), jnp.eye(statistics.problem.dim)
    if len(cone) == 1 and not statistics.problem.operators.complete:
        duals = _polished(statistics, cone[0, 1], operator, duals[0])[None]
    spectra = jax.vmap(eigh)(duals)[0]
    lacking = jnp.maximum(-spectra[:, 0], 0.0)
    positive = pack(duals + lacking[:, None, None] * identity)
    transposed = unpack(jnp.take_along_axis(positive, cone[:, 1], axis=1))
    value = jax.vmap(eigh)(operator + transposed)[0].max()
    # With several cuts, value − H lies above every Q^Γ.
    witness = transposed[0] if len(cone) == 1 else value * identity - operator
    size, largest = trace(witness), jnp.max(spectra[:, -1] + lacking)
    found = witness / size, statistics.apparatus.line(value / size, d / size), largest / size
    nothing = identity / len(identity) + 0j, Line(*jnp.array([1 / len(identity), 0])), 1.0
    return select(jnp.isfinite(value / size), found, nothing)


def _traceless_basis(dim: int) -> Complex[Array, "d*d-1 d d"]:
    basis = unpack(jnp.eye(dim * dim))[:-1]
    return basis - jnp.trace(basis, axis1=1, axis2=2)[:, None, None] * jnp.eye(dim) / dim


def _fully_decomposable(dims: tuple[int, ...], cuts: tuple[Cut, ...]) -> WitnessFamily:
    """The witnesses with tr W = 1 for which every cut has some Q ⪰ 0 with W − Q^Γ ⪰ 0.

    The blocks are each cut's Q, and then each W − Q^Γ.
    """
    dim, count = math.prod(dims), len(cuts)
    mixed, traceless = jnp.eye(dim, dtype=complex) / dim, _traceless_basis(dim)
    every, block = unpack(jnp.eye(dim * dim))[:, None], np.eye(2 * count)[:, :, None, None]
    of_witness = traceless[:, None] * block[count:].sum(axis=0)
    of_parts = [
        every * block[i] - partial_transpose(every, dims, cut) * block[count + i]
        for i, cut in enumerate(cuts)
    ]
    linear = jnp.pad(traceless, [(0, count * dim * dim), (0, 0), (0, 0)])
    halves = jnp.broadcast_to(mixed / 2, (2 * count, dim, dim))
    return WitnessFamily(mixed, linear, halves, jnp.concatenate([of_witness, *of_parts]))


@dataclass(frozen=True)
class CutWitness(Figure):
    """Minus a witness for one cut, from one eigenvector, which is predicted better than many."""

    cut: Cut

    def tangent(self, sigma: Matrix) -> Matrix:
        lowest = eigh(partial_transpose(sigma, self.dims, self.cut))[1][:, 0]
        return -partial_transpose(jnp.outer(lowest, lowest.conj()), self.dims, self.cut)


@dataclass(frozen=True)
class FidelityWitness(Figure):
    """|ψ><ψ| − α, with α the overlap of ψ with products across every cut, or across the best."""

    every_cut: bool

    def tangent(self, sigma: Matrix) -> Matrix:
        ket, places = eigh(sigma)[1][:, -1], np.arange(len(sigma))
        tables = [across(places, self.dims, cut) for cut in all_cuts(len(self.dims))]
        overlaps = []
        for shape in dict.fromkeys(table.shape for table in tables):
            parts = ket[np.array([table for table in tables if table.shape == shape])]
            overlaps.append(jax.vmap(eigh)(parts @ dagger(parts))[0][:, -1])
        choose = jnp.max if self.every_cut else jnp.min
        return jnp.outer(ket, ket.conj()) - choose(jnp.concatenate(overlaps)) * jnp.eye(len(sigma))
