"""The best decomposable witness for each cut, over a set of states or from bets against the cut."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..linalg.matrices import Matrix, Scalar, compose, eigh, pack, partial_transpose, trace, unpack
from ..physics.subsystems import Cut
from ..runtime.transforms import only_if, select
from ..sdp.ml_set import MLSet
from ..sdp.nearest import Cone
from ..sdp.program import Certified
from ..sdp.sets import StateSet, WitnessFamily, best_witness
from .confidence.betting import MANY_STAKES, Proof, against_cone, bet, region_inequality
from .confidence.experiment import Experiment
from .confidence.tolerance import Line

_POLISHES, _AMBITION = 20, 0.05  # each round aims this much below the best value so far


class Search(NamedTuple):
    dims: tuple[int, ...]
    cuts: tuple[Cut, ...]
    genuine: bool
    solver: str

    def shuffles(self) -> Int[np.ndarray, "c d d"]:
        """The order of the entries after each cut's partial transpose."""
        dim = math.prod(self.dims)
        entries = np.arange(dim * dim).reshape(dim, dim)
        return np.array([partial_transpose(entries, self.dims, cut) for cut in self.cuts])  # type: ignore


class Found(NamedTuple):
    """One witness for each cut, or one for all if the claim is genuine entanglement."""

    witness: Complex[Array, "*c d d"]
    value: Float[Array, " *c"]  # at the tolerance that is used
    break_even: Float[Array, " *c"]
    cautious: Float[Array, " *c"]  # the value without bets and without a tolerance
    # W = P + Q^Γ, and the negativity is at least −tr(ρW)/λ_max(Q). Infinite if Q is not known.
    largest: Float[Array, " *c"]
    solved: Bool[Array, " *c"]


def over_ml_set(search: Search, region: MLSet) -> Found:
    def finish(witness: Matrix, found: Certified, largest: Scalar) -> Found:
        one = region.charged(witness[None], jax.tree.map(lambda a: a[None], found))
        value = one.bound[0]
        return Found(witness, value, 0 * largest, value, largest, one.solved[0])

    return _over(search, region.states, finish)


def over_region(search: Search, experiment: Experiment, risk: float) -> Found:
    """All cuts use one set of states, so they share one risk."""

    def finish(witness: Matrix, found: Certified, largest: Scalar) -> Found:
        d = region_inequality(
            experiment.problem, found.x[1 : 1 + len(experiment.counts)], experiment.radius(risk)
        )
        line = experiment.apparatus.line(found.bound, d)
        return Found(
            witness, line.at(experiment.tolerance), line.lasts(), line.value, largest, found.solved
        )

    return _over(search, experiment.region(risk), finish)


def by_bets(search: Search, experiment: Experiment, risk: float, region_risk: float) -> Found:
    table, dim = experiment.table, experiment.problem.dim
    assert table is not None
    shuffles = search.shuffles().reshape(-1, dim * dim)
    cones = np.stack([np.broadcast_to(np.arange(dim * dim), shuffles.shape), shuffles], axis=1)

    def against(cone: Cone) -> Found:
        place = against_cone(experiment.problem, cone, table.seen[-1])
        won = bet(
            experiment.problem, table, place, risk, MANY_STAKES, experiment.radius(region_risk)
        )
        proofs = jax.tree.map(lambda *parts: jnp.concatenate(parts), won.bets, won.region)
        witnesses, lines, largest = jax.vmap(lambda proof: _read_off(experiment, cone, proof))(
            proofs
        )
        values = lines.at(experiment.tolerance)[:-1]
        best, lasts = jnp.argmin(values), lines.lasts()[:-1].max()
        return Found(
            witnesses[best], values[best], lasts, lines.value[-1], largest[best], won.solved
        )

    return lax.map(against, cones[None] if search.genuine else cones[:, None])


def _polished(
    experiment: Experiment, shuffle: Int[Array, " d*d"], operator: Matrix, dual: Matrix
) -> Matrix:
    """The bets' Q is made for tr σG = 1. Under loss, another has a lower λ_max(H + Q^Γ)."""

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

    return only_if(experiment.problem.lossy, rounds, dual)


def _read_off(experiment: Experiment, cone: Cone, proof: Proof) -> tuple[Matrix, Line, Scalar]:
    """With H = Σ d_j Π_j and any Q ⪰ 0, tr ρQ^Γ ≤ λ_max(H + Q^Γ). No solver is trusted here."""
    d, duals, _, _, shift = proof
    assert duals is not None
    operator, identity = experiment.apparatus.operator(d, shift), jnp.eye(experiment.problem.dim)
    if len(cone) == 1 and not experiment.problem.measurement._complete:
        duals = _polished(experiment, cone[0, 1], operator, duals[0])[None]
    spectra = jax.vmap(eigh)(duals)[0]
    lacking = jnp.maximum(-spectra[:, 0], 0.0)
    positive = pack(duals + lacking[:, None, None] * identity)
    transposed = unpack(jnp.take_along_axis(positive, cone[:, 1], axis=1))
    value = jax.vmap(eigh)(operator + transposed)[0].max()
    # With several cuts, value − H lies above every Q^Γ.
    witness = transposed[0] if len(cone) == 1 else value * identity - operator
    size, largest = trace(witness), jnp.max(spectra[:, -1] + lacking)
    found = witness / size, experiment.apparatus.line(value / size, d / size), largest / size
    nothing = identity / len(identity) + 0j, Line(*jnp.array([1 / len(identity), 0])), 1.0
    return select(jnp.isfinite(value / size), found, nothing)


def _over(search: Search, states: StateSet, finish: Any) -> Found:
    dim = math.prod(search.dims)
    if search.genuine:
        family = _fully_decomposable(search.dims, search.cuts)
        witness, found = best_witness(states, family, search.solver)
        own = jnp.tensordot(found.x[-len(family.linear) :], family.block_linear, 1)
        parts = (family.block_constant + own)[: len(search.cuts)]
        largest = jax.vmap(eigh)(parts)[0].max() + found.violation
        return jax.tree.map(lambda a: a[None], finish(witness, found, largest))

    def one_cut(shuffle: Int[Array, "d d"]) -> Found:
        # W = Q^Γ with Q a state. The set's own multipliers supply any positive part.
        mixed, traceless = jnp.eye(dim, dtype=complex) / dim, _traceless_basis(dim)
        transposed = traceless.reshape(-1, dim * dim)[:, shuffle]
        family = WitnessFamily(mixed, transposed, mixed[None], traceless[:, None])
        witness, found = best_witness(states, family, search.solver)
        return finish(witness, found, eigh(witness.ravel()[shuffle])[0][-1])

    shuffles = search.shuffles()
    if len(shuffles) == 1:
        return jax.tree.map(lambda a: a[None], one_cut(shuffles[0]))
    return lax.map(one_cut, shuffles)


def _traceless_basis(dim: int) -> Complex[Array, "d*d-1 d d"]:
    basis = unpack(jnp.eye(dim * dim))[:-1]
    return basis - jnp.trace(basis, axis1=1, axis2=2)[:, None, None] * jnp.eye(dim) / dim


def _fully_decomposable(dims: tuple[int, ...], cuts: tuple[Cut, ...]) -> WitnessFamily:
    """tr W = 1, and for every cut some Q ⪰ 0 has W − Q^Γ ⪰ 0. The blocks are the Q, then those."""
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
