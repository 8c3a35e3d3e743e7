"""Whether the data pin the state down, and which further setting would help most."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..base.status import Status, first_failure, raise_on_bad_input
from ..base.text import tuple_result
from ..base.types import Counts, Flag, Matrix, Scalar
from ..likelihood.problem import Problem
from ..matrices import inner, pack, unpack
from ..measurements.base import Measurement, require_single
from ..measurements.model import Model
from ..measurements.shots import as_one_problem
from ..native.factorisations import svd
from ..runtime.batching import Memory
from ..runtime.devices import where_the_data_are
from ..runtime.precision import any_precision
from ..runtime.transforms import map_rows, without_derivative
from ..sdp.sets import MLSet, maximise, share_constraints
from .ml_set_fit import MLSetFit
from .request import Request, as_request, run_claim, sdp_bytes

_POINT = 1e-6  # a set narrower than this counts as a point
_NEW_CONSTRAINT = 1e-5  # a weaker one would take too many counts to be of use
_STRETCHES = 5
_DOUBT_MARGIN = 2.0
_NO_DERIVATIVE = "The width of the ML set has no derivative here. Differentiate jm.bounds instead."


@tuple_result
class Uniqueness(NamedTuple):
    """The ML set's size. Its Frobenius diameter lies between `width` and `width_bound`."""

    unique: Bool[Array, " *batch"]
    dimension: Int[Array, " *batch"]
    width: Float[Array, " *batch"]  # the distance between two ML states that were found
    width_bound: Float[Array, " *batch"]
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]
    misfit: Bool[Array, " *batch"]


@tuple_result
class Suggestion(NamedTuple):
    best: Int[Array, " *batch"]  # an index into the candidates
    widths: Float[Array, "*batch c"]  # the `width` that each would leave
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]
    misfit: Bool[Array, " *batch"]


@any_precision
@where_the_data_are
def uniqueness(measurement: Measurement, counts: Counts, *, solver: str = "jax") -> Uniqueness:
    """Report whether the ML set is a single point, as positivity often makes it, or how wide.

    Examples:
        >>> found = jm.uniqueness(jm.Pauli(["ZZ", "XX"]), [50, 0, 0, 50, 50, 0, 0, 50])
        >>> print(found.unique)
        True
    """
    return _run(_uniqueness, measurement, counts, (), solver)


@any_precision
@where_the_data_are
def suggest_setting(
    measurement: Measurement,
    counts: Counts,
    candidates: Sequence[Measurement],
    *,
    solver: str = "jax",
) -> Suggestion:
    """Find the candidate that narrows the ML set most, if its outcomes follow the MLME state.

    Examples:
        >>> candidates = [jm.Pauli(["Z"]), jm.Pauli(["Y"])]
        >>> print(jm.suggest_setting(jm.Pauli(["Z", "X"]), [6, 4, 7, 3], candidates).best)
        1
    """
    if not isinstance(candidates, Sequence) or not candidates:
        raise ValueError('Pass `candidates` as a list of measurements, such as [jm.Pauli(["YY"])].')
    return _run(_suggest, measurement, counts, candidates, solver)


def _run(claim: Any, measurement: Any, counts: Any, candidates: Sequence[Any], solver: str) -> Any:
    measurement, counts = as_one_problem(measurement, counts)
    model, others = measurement._model, []
    request, _ = as_request(model, None, solver)
    for candidate in candidates:
        require_single(candidate)
        others.append(other := candidate._model.bare())
        other.require_counts("A candidate must list its outcomes. Pass a jm.Pauli or a jm.POVM.")
        if (other.dim, other.system.shape) != (model.dim, model.system.shape):
            raise ValueError(f"{candidate} is for another system. Pass dimension {model.dim}.")
    work = sdp_bytes(model, variables=4 * model.dim**2 + sum(other.outcomes for other in others))
    others, data = without_derivative((others, (model, counts, None)), _NO_DERIVATIVE)
    found = run_claim(claim, request, others, data, Memory(work, 32 + 8 * len(others)))
    raise_on_bad_input(found.status)
    return found


class _Extent(NamedTuple):
    width: Scalar
    bound: Scalar
    doubt: Scalar  # how much of the width the error of the fit could explain
    solved: Flag


def _extent(region: MLSet, free_in: MLSet, solver: str) -> _Extent:
    """Bound the diameter from both sides, by the extremes along each direction left free."""
    states, (directions, free) = region.states, free_in.free_directions()
    directions = region.problem.system.visible(free_in.states.extend(directions))
    signed = jnp.concatenate([directions, -directions])
    found = region.charged(signed, maximise(states, signed, solver))
    ranges = jnp.where(free, jnp.maximum(found.bound.reshape(2, -1).sum(axis=0), 0.0), 0.0)
    # The directions are arbitrary, so stretch the longest chord until it is locally longest.
    chords = jnp.subtract(*found.state.reshape(2, *directions.shape))
    chord = chords[jnp.argmax(jnp.where(free, inner(chords, chords), -1.0))]

    def stretch(_: int, chord: Matrix) -> Matrix:
        ends = maximise(states, jnp.stack([chord, -chord]), solver)
        return jnp.where(ends.solved.all(), ends.state[0] - ends.state[1], chord)

    chord = jax.lax.fori_loop(0, _STRETCHES, stretch, chord)
    chord = region.problem.system.visible(chord)
    bound = jnp.fmin(jnp.linalg.norm(ranges) + 2 * free_in.tilt, jnp.sqrt(2.0))
    used = jnp.tile(free, 2)
    doubt = 2 * jnp.max(jnp.where(used, found.charge + found.error, 0.0))
    solved = jnp.all(found.solved | ~used)
    return _Extent(jnp.minimum(jnp.linalg.norm(chord), bound), bound, doubt, solved)


def _uniqueness(request: Request, _: list, fitted: MLSetFit) -> Uniqueness:
    outer, region = fitted.ml_sets()
    width, bound, doubt, solved = _extent(region, outer, request.solver)
    # Where the two ends of the bracket disagree by more than it can resolve, say so.
    undecided = (bound >= _POINT) & (width <= _DOUBT_MARGIN * doubt)
    status = first_failure(
        fitted.status, (~solved, Status.SDP_FAILED), (undecided, Status.REDUCED_ACCURACY)
    )
    unique = (bound < _POINT) & (fitted.status == 0)
    free = region.problem.system.visible(region.states.extend(region.free_directions()[0]))
    dimension = jnp.where(unique, 0, jnp.round(inner(free, free).sum()).astype(int))
    return Uniqueness(unique, dimension, width, bound, status == 0, status, fitted.misfit)


def _suggest(request: Request, candidates: list[Model], fitted: MLSetFit) -> Suggestion:
    region = fitted.ml_set()
    states, most = region.states, max(candidate.outcomes for candidate in candidates)

    def constraints(candidate: Model) -> Float[Array, "most d*d"]:
        problem = Problem.of(candidate, candidate.operators.traces())
        rows = share_constraints(problem, fitted.rho, states)[0]
        return jnp.pad(rows, [(0, most - len(rows)), (0, 0)])

    def narrowed(rows: Float[Array, "most d*d"]) -> _Extent:
        _, sizes, right = svd(jnp.vstack([pack(states.constraints), rows]))
        active = sizes > _NEW_CONSTRAINT
        smaller = states._replace(constraints=unpack(right * active[:, None]), active=active)
        # A forecast, so nothing is charged.
        none = jnp.zeros((fitted.problem.model.outcomes, len(active)))
        left = region._replace(states=smaller, to_outcomes=none, tilt=0 * region.tilt)
        return _extent(left, left, request.solver)

    rows = jnp.stack([constraints(candidate) for candidate in candidates])
    widths, volumes, _, solved = map_rows(narrowed, rows, sdp_bytes(fitted.problem.model))
    status = first_failure(fitted.status, (~solved.all(), Status.SDP_FAILED))
    best = jnp.argmin(widths + 1e-3 * volumes)  # among equal widths, prefer the thinner set
    return Suggestion(best, widths, status == 0, status, fitted.misfit)
