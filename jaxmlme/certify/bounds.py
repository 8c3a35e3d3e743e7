"""The least and the largest mean of an observable that the data allow."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from ..base.checks import is_traced, require_memory
from ..base.status import Status, first_failure, is_bad_input
from ..kernels import pure_target
from ..likelihood.problem import as_counts, with_usual_size, without_empty_settings
from ..linalg.matrices import Scalar, compose, dagger, eigh, inner
from ..measurements.base import Measurement, require_measurement
from ..measurements.grouping import Outcomes
from ..physics.names import holds_text
from ..physics.subsystems import as_dims, biseparable_fidelity
from ..registers.marginals import ordinary
from ..registers.shots import Shots
from ..runtime.batching import run, worker_count
from ..runtime.compiling import is_eager, program
from ..runtime.transforms import with_slope_of, without_derivative
from ..sdp.program import Certified
from ..sdp.sets import StateSet, maximise
from .confidence.betting import betting_bytes
from .confidence.experiment import Experiment, as_terms
from .confidence.means import Aims, needs_bets, upper_lines
from .confidence.tangents import Figure, as_figure
from .evidence import (
    Evidence,
    Question,
    as_observables,
    as_question,
    screen_observables,
    status_of,
    work_bytes,
)
from .interval import Bounds
from .level import delivered
from .stages import Basis, Reading, basis_of, run_claim
from .wide import are_strings, is_stabiliser, stabiliser_bounds, string_bounds

Matrices = Complex[Array, "k d d"]

_OFF_EDGE = 1e-6  # of white noise, as a figure has no finite slope at a state of low rank


class _Task(NamedTuple):
    question: Question
    stated: bool
    simultaneous: bool
    observables: int  # over all cores
    figures: tuple[Figure, ...]
    order: tuple[int, ...] | None  # from the matrices and then the figures, to the user's list
    single: bool  # the result has no axis of observables


def bounds(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    observables: Complex[ArrayLike, "k d d"] | str | Sequence[Any],
    *,
    dims: Sequence[int] | None = None,
    confidence: float | None = 0.95,
    tolerance: float | None = None,
    simultaneous: bool = False,
    key: PRNGKeyArray | None = None,
    solver: str = "jax",
) -> Bounds:
    """Bound each observable's mean, or a figure of merit, assuming nothing that was not measured.

    One observable in place of a list gives bounds without the last axis.

    Args:
        observables: Matrices or Pauli strings, chosen before looking at the counts. Or figures:
            "concurrence", "negativity", "chsh", "purity" and "schmidt_number" get a lower bound,
            and "entropy" an upper one. Their other end is the trivial one.
        dims: The subsystems, for the negativity of the first with the rest, and for the Schmidt
            number. Two qubits and processes need none.
        confidence: The level, for both ends of an interval together. None gives the extremes of
            means over the ML set, which are differentiable.
        tolerance: How wrong the operators may be, such as 0.02. None uses 0 if the counts fit,
            and else the least tolerance that explains them.
        simultaneous: Make the level hold for all the intervals together.
        key: For the random split of the counts. The default is a fixed key.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> print(jm.bounds(m, counts, "XX", tolerance=0.01).lower > 0.9)
        True
    """
    if isinstance(measurement, Shots) and confidence is not None and are_strings(observables):
        level = {"confidence": confidence, "tolerance": tolerance, "simultaneous": simultaneous}
        return string_bounds(measurement, counts, observables, **level)  # type: ignore[arg-type]
    measurement, counts = ordinary(measurement, counts)
    counts = as_counts(measurement, counts)
    question = as_question(measurement, confidence, solver)
    terms, original = as_terms(measurement, confidence, tolerance, key), measurement
    if at_level := confidence is not None:
        measurement, counts = with_usual_size(*without_empty_settings(measurement, counts))
    work = betting_bytes(measurement) if at_level else work_bytes(measurement)
    require_memory(work, f"A bound in dimension {measurement.dim}", "Analyse fewer subsystems")
    stack, figures, order, single = _sorted(observables, measurement, dims)
    count = len(stack) + len(figures)
    task = _Task(question, tolerance is not None, bool(simultaneous), count, figures, order, single)
    size = count * (32 * measurement.dim**2 + 16 * measurement.outcomes + 16)
    sizes: dict[str, Any] = {"work_bytes": work, "result_bytes": size}
    betting = at_level and (bool(figures) or needs_bets(measurement))
    reading = Reading(measurement._validated, at_level, betting)
    alone = counts.ndim == 1 and solver == "jax" and is_eager(measurement, counts, stack, terms)
    if alone and not figures and len(stack) >= 8 * worker_count() > 8:
        basis = basis_of(reading, measurement, terms if at_level else None, counts, work)
        return delivered(_over_cores(task, basis, stack, sizes), original)
    found = run_claim(_bounds, task, reading, (measurement, terms, stack), counts, sizes)
    return delivered(found, original)


def _sorted(
    observables: Any, measurement: Measurement, dims: Any
) -> tuple[Any, tuple[Figure, ...], tuple[int, ...] | None, bool]:
    """The matrices, the figures, how to restore their order, and whether it was a lone one."""
    dim, sides, lone = measurement.dim, measurement._sides, isinstance(observables, str)
    parts = as_dims(dims, dim) if dims is not None else sides and sides[:2]
    listed = isinstance(observables, list | tuple) or holds_text(observables)
    items = [observables] if lone else list(observables) if listed else []
    named = [as_figure(item, dim, parts) if isinstance(item, str) else None for item in items]
    if not any(named):
        given = as_observables(observables, dim, "observables")
        return given.reshape(-1, dim, dim), (), None, given.ndim == 2
    others = [item for item, figure in zip(items, named) if not figure]
    stack = (
        as_observables(others, dim, "observables") if others else np.zeros((0, dim, dim), complex)
    )
    order = np.argsort(np.argsort(list(map(bool, named)), kind="stable"))
    return stack.reshape(-1, dim, dim), tuple(filter(None, named)), tuple(order.tolist()), lone


def fidelity_bounds(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    target: Complex[ArrayLike, " d"] | str | Sequence[str],
    *,
    confidence: float | None = 0.95,
    tolerance: float | None = None,
    simultaneous: bool = False,
    key: PRNGKeyArray | None = None,
    solver: str = "jax",
    average: bool = False,
) -> Bounds:
    """`bounds` on the fidelity to one pure state, given by name or as a ket of any norm.

    A list of stabiliser generators, such as ["XZ", "-ZX"], names a state too. Those and "ghz" are
    the targets for a record from `from_shots`, of any width. `entangled` says whether the lower
    bound proves genuine multipartite entanglement.

    For a `Process` the target is a gate, by name or as a unitary matrix. The bounds are on the
    process fidelity F, or with `average=True` on the average gate fidelity (dF + 1)/(d + 1).

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> print(jm.fidelity_bounds(m, counts, "bell", tolerance=0.01).lower > 0.9)
        True
    """
    if isinstance(measurement, Shots) and confidence is not None and is_stabiliser(target):
        level = {"confidence": confidence, "tolerance": tolerance, "simultaneous": simultaneous}
        return stabiliser_bounds(measurement, counts, target, **level)
    measurement, counts = ordinary(measurement, counts)
    require_measurement(measurement)
    sides, projector = measurement._sides, pure_target(target, measurement.dim, measurement._sides)
    if average:
        if sides is None or sides.d_in != sides.d_out or measurement._lossy:
            raise ValueError(
                "An average gate fidelity needs a jm.Process with equal dimensions and no loss."
            )
        projector = (sides.d_in * projector + np.eye(sides.dim)) / (sides.d_in + 1)
    found = bounds(
        measurement,
        counts,
        projector,
        confidence=confidence,
        tolerance=tolerance,
        simultaneous=simultaneous,
        key=key,
        solver=solver,
    )
    qubits = measurement.dim.bit_length() - 1
    named = (
        (isinstance(target, str) or is_stabiliser(target))
        and sides is None
        and not measurement._truncated
    )
    if qubits < 2 or not (measurement._rotates or named) or is_traced(projector):
        return found
    return replace(
        found, biseparable=biseparable_fidelity(np.asarray(projector), (2,) * qubits), parts=qubits
    )


def _over_cores(task: _Task, basis: Basis, stack: Any, sizes: dict[str, Any]) -> Bounds:
    """One data set and many observables: give each core a share of the observables."""
    groups = worker_count()
    shares = np.resize(stack, (groups, -(-len(stack) // groups), *stack.shape[1:]))
    return _join(len(stack), run(_for_share, task, basis, shares, (groups,), **sizes))


@partial(program, static=1)
def _join(count: int, parts: Bounds) -> Bounds:
    whole = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], parts)
    status, first = parts.status.max(), jax.tree.map(lambda a: a[0], parts)
    names = "misfit", "tolerance", "by_setting", "whole", "refuted"
    shared = {name: getattr(first, name) for name in names}
    return replace(whole, converged=status == 0, status=status, **shared)


def _for_share(task: _Task, basis: Basis, observables: Matrices) -> Bounds:
    return _bounds(task, observables, basis)


def _bounds(task: _Task, given: Matrices, basis: Basis) -> Bounds:
    """Everything is bounded from above: minus each matrix, each matrix, and then the figures."""
    observables, status = screen_observables(given, basis.status)
    signed, count = jnp.concatenate([-observables, observables]), len(observables)
    if isinstance(basis, Evidence):
        sigma = (1 - _OFF_EDGE) * lax.stop_gradient(basis.rho)
        sigma += _OFF_EDGE * jnp.eye(len(sigma)) / len(sigma)
        tangents = [(1 if f.concave else -1) * f.tangent(sigma)[None] for f in task.figures]
        signed = jnp.concatenate([signed, *tangents])
        found, certificates = over_ml_set(basis, signed, task.question.solver)
        upper, states, status = found.bound, found.state, status_of(status, found, signed)
    else:
        states, certificates, (upper, solved) = None, None, _at_confidence(task, basis, signed)
        status = first_failure((status != 0, status), (~solved.all(), Status.SDP_FAILED))

    def arranged(a: Array) -> Array:
        a = a if task.order is None else a[np.array(task.order)]
        return a[0] if task.single else a

    def halves(a: Array | None) -> Any:
        if a is None or task.figures:
            return None, None
        return arranged(a[:count]), arranged(a[count:])

    ends = jnp.stack([-upper[:count], upper[count : 2 * count]], axis=1)
    ends = jnp.vstack([ends, *map(_interval, task.figures, upper[2 * count :])])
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
        misfit=basis.misfit,
        confidence=task.question.confidence,
        tolerance_stated=task.stated,
        simultaneous=task.simultaneous,
        names=tuple(names[i] for i in task.order or ()),
        **basis.conditions() if isinstance(basis, Experiment) else {},
    )


def _interval(figure: Figure, upper: Scalar) -> Float[Array, " 2"]:
    least, most = figure.limits
    ends = (least, jnp.fmin(upper, most)) if figure.concave else (jnp.fmax(-upper, least), most)
    return figure.reported(jnp.clip(jnp.array(ends), least, most))


def _at_confidence(task: _Task, experiment: Experiment, matrices: Matrices) -> tuple[Array, Array]:
    """Upper bounds, and whether each was solved."""
    matrices = without_derivative(matrices, "Pass confidence=None to differentiate bounds.")
    risk = task.question.risk / (task.observables if task.simultaneous else 1)
    aims = Aims(matrices, task.figures, risk / 2, risk, risk, verdict=False)
    means = upper_lines(experiment, aims, task.question.solver)
    # Under a misfit the two ends could cross. Widening to an ML state keeps the level.
    upper = means.lines.at(experiment.tolerance).min(1)
    upper = jnp.maximum(upper, inner(means.observables, experiment.rho))
    if count := len(matrices) // 2:
        spectra = jax.vmap(eigh)(matrices[count:])[0]
        upper = upper.at[: 2 * count].min(jnp.concatenate([-spectra[:, 0], spectra[:, -1]]))
    return upper, means.solved


def over_ml_set(
    evidence: Evidence, observables: Matrices, solver: str
) -> tuple[Certified, Float[Array, "k m"]]:
    """Upper bounds with the states that attain them, and their certificates."""
    region, problem, still = evidence.ml_set(), evidence.problem, lax.stop_gradient(observables)
    found = region.charged(still, maximise(region.states, still, solver))
    multipliers = region.multipliers(found)
    turn = _turn_of_face(region.states, evidence.rho)
    shares = problem.shares(evidence.rho)

    def lagrangian(observable: Array, state: Array, x: Outcomes) -> Array:
        # Danskin: with the optimiser held still, this has the optimal value's derivative.
        state = state + turn @ state + state @ dagger(turn)
        balance = problem.probabilities(state) - shares * inner(state, problem.total)
        return inner(state, observable) + x @ balance

    slope = jax.vmap(lagrangian)(observables, found.state, multipliers)
    certificates = multipliers * lax.stop_gradient(problem.weights)
    certificates = certificates[:, : len(shares) - problem.measurement._equalities]
    upper = jnp.fmin(found.bound, jax.vmap(eigh)(still)[0][:, -1])
    return found._replace(bound=with_slope_of(upper, slope)), certificates


def _turn_of_face(states: StateSet, rho: Array) -> Array:
    """Zero, with the derivative (1 − P) dρ ρ⁺ that carries the face P along with ρ."""
    still = lax.stop_gradient(rho)
    values, vectors = eigh(still)
    inverse = compose((values > 1e-12) / jnp.maximum(values, 1e-12), vectors)
    return compose(1.0 * ~states.face, states.basis) @ (rho - still) @ inverse
