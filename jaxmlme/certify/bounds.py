"""The least and the largest mean of an observable that the data allow."""

import math
from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex

from ..base.checks import require_memory
from ..base.status import Status, first_failure, is_bad_input
from ..base.types import Counts, Key, Matrices
from ..linalg import eigh
from ..matrices import inner
from ..measurements.base import Measurement, for_each_member
from ..measurements.cost import require_matrices, with_usual_size, without_empty_settings
from ..measurements.shots import Shots, as_one_problem
from ..physics.figures import Figure, figure_named
from ..physics.paulis import holds_text
from ..physics.systems import Subsystems
from ..physics.targets import pure_target
from ..runtime.batching import Memory
from ..runtime.devices import where_the_data_are
from ..runtime.members import batch_of, joint_batch, per_member
from ..runtime.precision import any_precision
from ..runtime.transforms import without_derivative
from . import wide_means, wide_shots
from .confidence.betting import betting_bytes
from .confidence.means import Aims, upper_bounds
from .confidence.statistics import CountStatistics
from .ml_set_fit import bounds_over_ml_set, status_over_ml_set
from .request import (
    Request,
    as_observables,
    as_request,
    run_claim,
    screen_observables,
    sdp_bytes,
    tries_direct_bounds,
)
from .results import Bounds, as_fidelity, attach_caveats
from .wide_means import needs_no_state
from .wide_shots import are_strings, is_stabiliser

_OFF_EDGE = 1e-6  # of white noise, as a figure has no finite slope at a state of low rank


class _Task(NamedTuple):
    request: Request
    simultaneous: bool
    direct: bool  # whether means in the measured span are bounded directly
    figures: tuple[Figure, ...]
    order: tuple[int, ...] | None  # from the matrices and then the figures, to the user's list
    single: bool  # the result has no axis of observables


@any_precision
@where_the_data_are
def bounds(
    measurement: Measurement,
    counts: Counts,
    observables: Complex[ArrayLike, "k d d"] | str | Sequence[Any],
    *,
    dims: Sequence[int] | None = None,
    confidence: float | None = 0.95,
    tolerance: float | None = None,
    simultaneous: bool = False,
    key: Key = None,
    solver: str = "jax",
) -> Bounds:
    """Bound each observable's mean, or a figure of merit, assuming nothing that was not measured.

    One observable in place of a list gives bounds without the last axis.

    Args:
        observables: Matrices or Pauli strings, chosen before looking at the counts. Or figures:
            "concurrence", "negativity", "chsh", "purity" and "schmidt_number" get a lower bound,
            and "entropy" an upper one. Their other end is the trivial one. Matrices of shape
            (*batch, k, D, D) give each member of a batch its own.
        dims: The subsystems, for the negativity of the first with the rest, and for the Schmidt
            number. Two qubits and processes need none.
        confidence: The level, for both ends of an interval together. None gives the extremes of
            means over the ML set, which are differentiable.
        tolerance: How wrong the operators may be, such as 0.02. None uses 0 if the counts fit,
            and else the least tolerance that explains them.
        simultaneous: Make the level hold for all the intervals together, over all the members of
            a batch too.
        key: For the random split of the counts. The default is a fixed key.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> print(jm.bounds(m, counts, "XX", tolerance=0.01).lower > 0.9)
        True
    """
    if confidence is not None and are_strings(observables):
        asked: Any = [observables] if isinstance(observables, str) else observables
        if needs_no_state(measurement, asked):
            members = _sharing(simultaneous, measurement._model, counts)
            options = as_request(measurement._model, confidence, solver, tolerance, key, members)
            bound = _stateless(measurement).string_bounds
            return bound(measurement, counts, observables, options, simultaneous)
    measurement, counts = as_one_problem(measurement, counts)
    model = measurement._model
    require_matrices(model.operators)
    as_request(model, confidence, solver, tolerance, key)
    if confidence is not None:  # over the ML set, the certificates list the user's own outcomes
        model, counts = with_usual_size(*without_empty_settings(model, counts))
    work = sdp_bytes(model) if confidence is None else betting_bytes(model)
    require_memory(work, f"A bound in dimension {model.dim}", "Analyse fewer subsystems")

    parts = model.system.subsystems(model.dim, dims)
    if dims is None and len(parts.dims) > 2:  # the user must say which cut a figure is for
        parts = Subsystems((model.dim,))
    matrices, figures, order, single = _sorted(observables, parts.dims)
    members = _sharing(simultaneous, model, counts, matrices)
    request, terms = as_request(model, confidence, solver, tolerance, key, members)
    direct = tries_direct_bounds(model)
    task = _Task(request, bool(simultaneous), direct, figures, order, single)
    size = (math.prod(matrices.shape[:-2]) + len(figures)) * (
        32 * model.dim**2 + 16 * model.outcomes + 16
    )
    betting = terms is not None and (bool(figures) or not direct)
    data = model, counts, terms
    found = run_claim(
        _bounds, task, matrices, data, Memory(work, size), betting=betting, settled=_settled
    )
    uses_parts = any(figure.needs_subsystems for figure in figures)
    return attach_caveats(found, model, parts.assumptions if uses_parts else ())


def _sharing(simultaneous: bool, *parts: Any) -> int:
    """The members that share the risk. The parts are a model, its counts and any observables."""
    if not simultaneous:
        return 1
    batches = {"the counts": np.shape(parts[1])[:-1], "the other arguments": batch_of(parts[::2])}
    return max(1, math.prod(joint_batch(batches)))


def _settled(task: _Task, summary: Any) -> _Task:
    """The task without the bets that allow for a tolerance, if there is none."""
    leeway = getattr(summary, "leeway", None)
    needed = leeway is not None and float(leeway.tolerance) > 0
    return task._replace(request=task.request._replace(leeway=needed))


def _stateless(measurement: Any) -> ModuleType:
    """The module that bounds strings and stabiliser fidelities of these data with no state."""
    return wide_shots if isinstance(measurement, Shots) else wide_means


def _sorted(
    observables: Any, dims: tuple[int, ...]
) -> tuple[Any, tuple[Figure, ...], tuple[int, ...] | None, bool]:
    """The matrices, the figures, how to restore their order, and whether it was a lone one."""
    dim, lone = math.prod(dims), isinstance(observables, str)
    listed = isinstance(observables, list | tuple) or holds_text(observables)
    items = [observables] if lone else list(observables) if listed else []
    kinds = [figure_named(item) for item in items]
    figures = tuple(kind(dims) for kind in kinds if kind)
    if not figures:
        given = as_observables(observables, dim, "observables")
        return given, (), None, given.ndim == 2
    for figure in figures:
        figure.require_applicable()
    others = [item for item, kind in zip(items, kinds) if not kind]
    matrices: Any = np.zeros((0, dim, dim), complex)
    if others and batch_of(matrices := as_observables(others, dim, "observables")):
        raise ValueError("Figures do not go with an observable for each member. Make two calls.")
    order = np.argsort(np.argsort([kind is not None for kind in kinds], kind="stable"))
    return matrices, figures, tuple(order.tolist()), lone


@any_precision
@where_the_data_are
def fidelity_bounds(
    measurement: Measurement,
    counts: Counts,
    target: Complex[ArrayLike, " d"] | str | Sequence[str],
    *,
    confidence: float | None = 0.95,
    tolerance: float | None = None,
    simultaneous: bool = False,
    key: Key = None,
    solver: str = "jax",
    average: bool = False,
) -> Bounds:
    """`bounds` on the fidelity to one pure state, given by name or as a ket of any norm.

    Density matrices of pure states, (*batch, D, D), give each member of a batch its own target.
    A list of stabiliser generators, such as ["XZ", "-ZX"], names a state too. Those and "ghz" are
    the targets for shots or `Values` of any width.

    `entangled` says whether the lower bound proves genuine multipartite entanglement. If the
    measurement does not know its subsystems, only a named state of qubits does so, and
    `assumptions` then says that they were guessed. Under `jit` it is None.

    For a `Process` the target is a gate, by name or as a unitary matrix. The bounds are on the
    process fidelity F, or with `average=True` on the average gate fidelity (dF + 1)/(d + 1).

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> print(jm.fidelity_bounds(m, counts, "bell", tolerance=0.01).lower > 0.9)
        True
    """
    at_level = confidence is not None
    stateless = (
        at_level and is_stabiliser(target) and needs_no_state(measurement, cast(Any, target))
    )
    if not stateless:
        measurement, counts = as_one_problem(measurement, counts)
    model = measurement._model
    if average and model.system.gate_dim is None:
        raise ValueError(
            "An average gate fidelity needs a jm.Process with equal dimensions and no loss."
        )
    if stateless:
        asked = as_request(
            model, confidence, solver, tolerance, key, _sharing(simultaneous, model, counts)
        )
        bound = _stateless(measurement).stabiliser_bounds
        return bound(measurement, counts, target, asked, simultaneous)
    require_matrices(model.operators)
    projector = pure_target(target, model.dim, model.system.shape)
    if average and (dim := model.system.gate_dim):
        projector = (dim * projector + np.eye(model.dim)) / (dim + 1)
    counts, own = (
        for_each_member(counts, "`target`", projector.shape[:-2]),
        per_member(projector, 2),
    )
    options: dict[str, Any] = {"confidence": confidence, "tolerance": tolerance, "solver": solver}
    found = bounds(measurement, counts, own, simultaneous=simultaneous, key=key, **options)
    parts = model.system.parts_for_target(model.dim, target)
    found = replace(found, assumptions=found.assumptions + parts.assumptions)
    return as_fidelity(found, projector, parts.dims)


def _bounds(task: _Task, given: Matrices, summary: Any) -> Bounds:
    """Bound from above minus each matrix, each matrix, and then the figures."""
    observables, status = screen_observables(given.reshape(-1, *given.shape[-2:]), summary.status)
    signed, count = jnp.concatenate([-observables, observables]), len(observables)
    states = certificates = None
    if task.request.confidence is None:
        sigma = (1 - _OFF_EDGE) * lax.stop_gradient(summary.rho)
        sigma += _OFF_EDGE * jnp.eye(len(sigma)) / len(sigma)
        signed = jnp.concatenate([signed, *(f.upper_observable(sigma)[None] for f in task.figures)])
        found, certificates = bounds_over_ml_set(summary, signed, task.request.solver)
        upper, states, conditions = found.bound, found.state, {}
        status = status_over_ml_set(status, found, signed)
    else:
        (upper, solved), conditions = _at_level(task, summary, signed), summary.conditions()
        status = first_failure(status, (~solved.all(), Status.SDP_FAILED))

    def arranged(a: Array) -> Array:
        a = a if task.order is None else a[np.array(task.order)]
        return a[0] if task.single else a

    def halves(a: Array | None) -> Any:
        if a is None or task.figures:
            return None, None
        return arranged(a[:count]), arranged(a[count:])

    of_figures = [figure.interval(end) for figure, end in zip(task.figures, upper[2 * count :])]
    ends = jnp.vstack([jnp.stack([-upper[:count], upper[count : 2 * count]], axis=1), *of_figures])
    ends = arranged(jnp.where(is_bad_input(status), np.array([-np.inf, np.inf]), ends))
    (low_state, high_state), (low_x, high_x) = halves(states), halves(certificates)
    names = [f"observable {i}" for i in range(count)] + [figure.name for figure in task.figures]
    return Bounds(
        ends[..., 0],
        ends[..., 1],
        low_state,
        high_state,
        None if low_x is None else -low_x,
        high_x,
        converged=status == 0,
        status=status,
        misfit=summary.misfit,
        confidence=task.request.confidence,
        tolerance_stated=task.request.stated,
        simultaneous=task.simultaneous,
        _members=task.request.members,
        names=tuple(names[i] for i in task.order or ()),
        **conditions,
    )


def _at_level(task: _Task, statistics: CountStatistics, signed: Matrices) -> tuple[Array, Array]:
    """Upper bounds at a confidence level, and whether each was solved."""
    signed = without_derivative(signed, "Pass confidence=None to differentiate bounds.")
    count = len(signed) // 2
    risk = task.request.risk / (count + len(task.figures) if task.simultaneous else 1)
    aims = Aims(signed, task.figures, risk / 2, risk, task.direct, False, task.request.leeway)
    means = upper_bounds(statistics, aims)
    # Under a misfit the two ends could cross. Widening to an ML state keeps the level.
    upper = means.lines.at(statistics.tolerance).min(1)
    upper = jnp.maximum(upper, inner(means.observables, statistics.rho))
    if count:
        spectra = jax.vmap(eigh)(signed[count:])[0]
        upper = upper.at[: 2 * count].min(jnp.concatenate([-spectra[:, 0], spectra[:, -1]]))
    return upper, means.solved
