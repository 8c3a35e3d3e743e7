"""Whether the data pin the state down, and which further setting would help most."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..base.batching import run
from ..base.lapack import svd
from ..base.linalg import Scalar, inner, pack, unpack
from ..base.status import Status, first_failure, is_bad_input
from ..base.transforms import without_derivative
from ..likelihood.problem import as_counts, make_problem
from ..measurements.base import Measurement, require_measurement
from ..measurements.grouping import Outcomes
from ..sdp.sets import MLSet, maximise, share_constraints
from .evidence import Question, as_question, checked, gather, work_bytes

_POINT = 1e-6  # a set narrower than this counts as a point
_NO_DERIVATIVE = "The width of the ML set has no derivative here. Differentiate jm.bounds instead."


class Uniqueness(NamedTuple):
    """The ML set's size. Its Frobenius diameter lies between `width` and `width_bound`."""

    unique: Bool[Array, " *batch"]
    dimension: Int[Array, " *batch"]
    width: Float[Array, " *batch"]  # the distance between two ML states that were found
    width_bound: Float[Array, " *batch"]
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]
    misfit: Bool[Array, " *batch"]


class Suggestion(NamedTuple):
    best: Int[Array, " *batch"]  # an index into the candidates
    widths: Float[Array, "*batch c"]  # the `width` that each would leave
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]
    misfit: Bool[Array, " *batch"]


def uniqueness(
    measurement: Measurement, counts: Float[ArrayLike, "*batch m"], *, solver: str = "jax"
) -> Uniqueness:
    """Report whether the ML set is a single point, as positivity often makes it, or how wide."""
    counts, question = as_counts(measurement, counts), as_question(measurement, None, solver)
    work = work_bytes(measurement, variables=4 * measurement.dim**2)
    shape = counts.shape[:-1]
    return checked(
        run(_uniqueness, question, measurement, counts, shape, work_bytes=work, result_bytes=32)
    )


def suggest_setting(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    candidates: Sequence[Measurement],
    *,
    solver: str = "jax",
) -> Suggestion:
    """Find the candidate that narrows the ML set most, if its outcomes follow the MLME state."""
    counts, question = as_counts(measurement, counts), as_question(measurement, None, solver)
    if not isinstance(candidates, Sequence) or not candidates:
        raise ValueError('Pass `candidates` as a list of measurements, such as [jm.Pauli(["YY"])].')
    for candidate in candidates:
        require_measurement(candidate)
        if candidate.dim != measurement.dim:
            raise ValueError(
                f"{candidate} is for another system. Pass dimension {measurement.dim}."
            )
    extra = sum(candidate.outcomes for candidate in candidates)
    work = work_bytes(measurement, variables=4 * measurement.dim**2 + extra)
    shared, shape, size = (measurement, tuple(candidates)), counts.shape[:-1], 8 * len(candidates)
    return checked(
        run(_suggest, question, shared, counts, shape, work_bytes=work, result_bytes=size)
    )


def _extent(region: MLSet, solver: str) -> tuple[Scalar, Scalar, Bool[Array, ""]]:
    """Bound the diameter from both sides, by the extremes along each free direction."""
    states, (directions, free) = region.states, region.free_directions()
    directions = states.extend(directions)
    found = maximise(states, jnp.concatenate([directions, -directions]), solver)
    ranges = jnp.where(free, jnp.maximum(found.bound.reshape(2, -1).sum(axis=0), 0.0), 0.0)
    # The directions are arbitrary, so stretch the longest chord until it is locally longest.
    chords = jnp.subtract(*found.state.reshape(2, *directions.shape))
    chord = chords[jnp.argmax(jnp.where(free, inner(chords, chords), -1.0))]

    def stretch(_: int, carry: tuple[Complex[Array, "d d"], Array]) -> tuple:
        ends = maximise(states, jnp.stack([carry[0], -carry[0]]), solver)
        return ends.state[0] - ends.state[1], carry[1] & ends.solved.all()

    chord, solved = jax.lax.fori_loop(0, 5, stretch, (chord, found.solved.all()))
    bound = jnp.minimum(jnp.linalg.norm(ranges), jnp.sqrt(2.0))
    return jnp.minimum(jnp.linalg.norm(chord), bound), bound, solved


def _uniqueness(question: Question, measurement: Measurement, counts: Outcomes) -> Uniqueness:
    measurement, counts = without_derivative((measurement, counts), _NO_DERIVATIVE)
    evidence = gather(measurement, counts, question)
    region = evidence.ml_set()
    width, bound, solved = _extent(region, question.solver)
    status = first_failure((evidence.status != 0, evidence.status), (~solved, Status.SDP_FAILED))
    unique = (bound < _POINT) & ~is_bad_input(status)
    dimension = jnp.where(unique, 0, region.dimension)
    return Uniqueness(unique, dimension, width, bound, status == 0, status, evidence.misfit)


def _suggest(question: Question, shared: tuple, counts: Outcomes) -> Suggestion:
    (measurement, candidates), counts = without_derivative((shared, counts), _NO_DERIVATIVE)
    evidence = gather(measurement, counts, question)
    region = evidence.ml_set()
    states, most = region.states, max(candidate.outcomes for candidate in candidates)

    def constraints(candidate: Measurement) -> Float[Array, "most d*d"]:
        problem = make_problem(candidate, candidate._traces())
        rows, _ = share_constraints(problem, evidence.rho, states)
        return jnp.pad(rows, [(0, most - len(rows)), (0, 0)])

    def narrowed(rows: Float[Array, "most d*d"]) -> tuple[Scalar, Scalar, Array]:
        _, sizes, right = svd(jnp.vstack([pack(states.constraints), rows]))
        active = sizes > 1e-5
        smaller = states._replace(constraints=unpack(right * active[:, None]), active=active)
        return _extent(region._replace(states=smaller), question.solver)

    widths, volumes, solved = jax.lax.map(narrowed, jnp.stack(list(map(constraints, candidates))))
    status = first_failure(
        (evidence.status != 0, evidence.status), (~solved.all(), Status.SDP_FAILED)
    )
    best = jnp.argmin(widths + 1e-3 * volumes)  # among equal widths, prefer the thinner set
    return Suggestion(best, widths, status == 0, status, evidence.misfit)
