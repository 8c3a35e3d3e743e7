"""Entanglement verdicts, from the best decomposable witness for the data or from the user's own."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..base.batching import run
from ..base.linalg import Matrix, Scalar, eigh, partial_transpose, unpack
from ..base.status import Status, first_failure, is_bad_input
from ..base.subsystems import Cut, all_cuts, as_cut, as_dims
from ..base.transforms import without_derivative
from ..likelihood.problem import ROUNDING, as_counts
from ..measurements.base import Measurement
from ..measurements.grouping import Outcomes
from ..sdp.program import Certified
from ..sdp.sets import WitnessFamily, best_witness, maximise
from ..text.claims import verdict_text
from .bounds import at_confidence
from .evidence import (
    Evidence,
    Question,
    as_observables,
    as_question,
    checked,
    gather,
    screen_observables,
    work_bytes,
)

# Values already pay for the error of the fit. This is for rounding in the probabilities themselves,
# which moves a set of states by its square root. It is for a witness of norm 1.
_MARGIN = math.sqrt(ROUNDING)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Verdict:
    """`entangled=False` means "not certified". It never means separable."""

    entangled: Bool[Array, " *batch"]
    witness: Complex[Array, "*batch d d"]
    value: Float[Array, " *batch"]  # a certified upper bound on tr(ρ·witness)
    negativity: Float[Array, " *batch"]  # a certified lower bound
    cut_values: Float[Array, "*batch c"]  # `value` for each of `cuts`, or each witness given
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]
    misfit: Bool[Array, " *batch"]
    confidence: float | None = field(metadata={"static": True})
    cuts: tuple[Cut, ...] = field(metadata={"static": True})
    claim: str = field(metadata={"static": True})

    def __repr__(self) -> str:
        return verdict_text(self)


class _Task(NamedTuple):
    question: Question
    dims: tuple[int, ...]
    cuts: tuple[Cut, ...]
    mode: str


_MODES = ("any", "every", "genuine")


def verify_entanglement(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    dims: Sequence[int],
    *,
    confidence: float | None = 0.95,
    cut: int | Sequence[int] | str = "any",
    witnesses: Complex[ArrayLike, "k d d"] | None = None,
    solver: str = "jax",
) -> Verdict:
    """Certify entanglement: a separable state gets this verdict with probability ≤ 1 − confidence.

    Args:
        dims: The subsystem dimensions, first Kronecker factor first.
        confidence: None works over the ML set, which is valid for exact probabilities only.
        cut: The subsystems on one side; or "any" or "every" cut; or "genuine", which excludes
            every mixture of states that are each PPT across some cut.
        witnesses: Your own, chosen before looking at the counts, in place of the search. They
            are taken on trust to be non-negative on the states that you want to exclude.
    """
    counts = as_counts(measurement, counts)
    question, dims = as_question(measurement, confidence, solver), as_dims(dims, measurement.dim)
    if isinstance(cut, str) and cut not in _MODES:
        raise ValueError(f"`cut` is {cut!r}. List subsystems, or choose one of {_MODES}.")
    mode = cut if isinstance(cut, str) else "any"
    directions = measurement.dim**2
    if witnesses is not None:
        if not isinstance(cut, str) or cut != "any":
            raise ValueError(
                "A witness brings its own meaning. Pass `cut` or `witnesses`, not both."
            )
        witnesses = as_observables(witnesses, measurement.dim, "witnesses")
        task, work = _Task(question, dims, (), mode), work_bytes(measurement)
    else:
        cuts = all_cuts(len(dims)) if isinstance(cut, str) else (as_cut(cut, dims),)
        task = _Task(question, dims, cuts, mode if len(cuts) > 1 else "any")
        parts = len(cuts) if task.mode == "genuine" else 0
        blocks = 1 + max(1, 2 * parts)
        work = work_bytes(measurement, variables=(1 + parts) * directions, blocks=blocks)
    shared, shape = (measurement, witnesses), counts.shape[:-1]
    return checked(
        run(
            _verify, task, shared, counts, shape, work_bytes=work, result_bytes=16 * directions + 64
        )
    )


def _verify(task: _Task, shared: tuple, counts: Outcomes) -> Verdict:
    message = "A verdict has no derivative. Differentiate jm.bounds of its witness instead."
    (measurement, given), counts = without_derivative((shared, counts), message)
    evidence = gather(measurement, counts, task.question)
    status = evidence.status
    if given is None:
        witnesses, values, negativities, solved = _search(task, evidence)
        norms = jnp.ones_like(values)
    else:
        witnesses, status = screen_observables(given.reshape(-1, *given.shape[-2:]), status)
        values, solved = _evaluate(task.question, evidence, witnesses)
        negativities, norms = jnp.zeros_like(values), jnp.linalg.norm(witnesses, axis=(1, 2))

    # A region's bound holds whatever the solvers did. The ML set is only as good as the fit.
    unsound = is_bad_input(status) if task.question.confidence else status != 0
    values = jnp.where(unsound, jnp.inf, values)
    margins = values + _MARGIN * norms
    decisive = jnp.argmax(margins) if task.mode == "every" else jnp.argmin(margins)
    entangled = margins[decisive] < 0
    status = first_failure((status != 0, status), (~solved.all(), Status.SDP_FAILED))
    negativity = negativities.min() if task.mode == "every" else negativities.max()
    return Verdict(
        entangled=entangled,
        witness=witnesses[decisive],
        value=values[decisive],
        negativity=jnp.where(entangled, negativity, 0.0),
        cut_values=values,
        converged=status == 0,
        status=status,
        misfit=evidence.misfit,
        confidence=task.question.confidence,
        cuts=task.cuts,
        claim=_claim(task),
    )


def _claim(task: _Task) -> str:
    if not task.cuts:
        return "entangled by the given witness"
    if len(task.dims) == 2:
        return "entangled"
    if len(task.cuts) == 1:
        return f"entangled across the cut {list(task.cuts[0])}"
    if task.mode == "genuine":
        return "genuinely multipartite entangled"
    return f"entangled across {'every' if task.mode == 'every' else 'some'} cut"


def _evaluate(question: Question, evidence: Evidence, witnesses: Array) -> tuple[Array, Array]:
    if question.confidence is None:
        region = evidence.ml_set()
        found = region.charged(witnesses, maximise(region.states, witnesses, question.solver))
        return found.bound, found.solved
    risk = (1 - question.confidence) / len(witnesses)  # any one of them could give the verdict
    return at_confidence(evidence, witnesses, risk, risk, question.solver)


def _search(task: _Task, evidence: Evidence) -> tuple[Array, Array, Array, Array]:
    """The best witness for each cut. All use one set of states, so they share one risk."""
    confidence, solver = task.question.confidence, task.question.solver
    region = evidence.ml_set() if confidence is None else None
    states = evidence.region(1 - confidence) if confidence else region.states  # type: ignore[union-attr]

    def best_in(family: WitnessFamily) -> tuple[Matrix, Certified]:
        witness, found = best_witness(states, family, solver)
        if region is not None:
            one = region.charged(witness[None], jax.tree.map(lambda a: a[None], found))
            found = jax.tree.map(lambda a: a[0], one)
        return witness, found

    if task.mode == "genuine":
        family = _fully_decomposable(task.dims, task.cuts)
        witness, found = best_in(family)
        parts = family.block_constant + jnp.tensordot(
            found.x[-len(family.linear) :], family.block_linear, 1
        )
        negativity = _negativity(found.bound, parts[: len(task.cuts)], found.violation)
        return witness[None], found.bound[None], negativity[None], found.solved

    dim = math.prod(task.dims)
    entries = np.arange(dim * dim).reshape(dim, dim)
    shuffles = np.array([partial_transpose(entries, task.dims, cut) for cut in task.cuts])  # type: ignore

    def one_cut(shuffle: Int[Array, "d d"]) -> tuple[Matrix, Scalar, Scalar, Array]:
        # W = Q^Γ with Q a state. The set's own multipliers supply any positive part.
        mixed, traceless = jnp.eye(dim, dtype=complex) / dim, _traceless_basis(dim)
        transposed = traceless.reshape(-1, dim * dim)[:, shuffle]
        family = WitnessFamily(mixed, transposed, mixed[None], traceless[:, None])
        witness, found = best_in(family)
        negativity = _negativity(found.bound, witness.ravel()[shuffle][None], 0.0)
        return witness, found.bound, negativity, found.solved

    if len(shuffles) == 1:
        return jax.tree.map(lambda a: a[None], one_cut(shuffles[0]))
    return lax.map(one_cut, shuffles)


def _negativity(value: Scalar, parts: Complex[Array, "c d d"], shift: Any) -> Scalar:
    """The negativity is at least −tr(ρ^Γ Q) for every 0 ⪯ Q ⪯ 1."""
    return jnp.maximum(-value, 0.0) / jnp.maximum(jax.vmap(eigh)(parts)[0].max() + shift, 1e-9)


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
