"""The least and the largest mean of an observable that the data allow."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray

from ..base.checks import is_traced
from ..base.status import Status, first_failure, is_bad_input
from ..kernels import pure_target
from ..likelihood.problem import as_counts, without_empty_settings
from ..linalg.matrices import compose, dagger, eigh, inner
from ..measurements.base import Measurement, require_measurement
from ..measurements.grouping import Outcomes
from ..runtime.batching import run, worker_count
from ..runtime.transforms import with_slope_of, without_derivative
from ..sdp.program import Certified
from ..sdp.sets import StateSet, maximise
from ..text.claims import bounds_text
from .confidence.betting import FULL_STAKE, betting_bytes
from .confidence.experiment import Experiment, as_terms, examine
from .confidence.means import Risks, fit_for_means, upper_lines
from .evidence import (
    Evidence,
    Question,
    as_observables,
    as_question,
    gather,
    screen_observables,
    status_of,
    work_bytes,
)
from .level import Claim, delivered

Matrices = Complex[Array, "k d d"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Bounds(Claim):
    """`lower` ≤ tr(ρO) ≤ `upper`. An SDP that stopped early leaves them valid, but wider.

    The states and the certificates are given for the ML set, and are None at a confidence level.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> found = jm.fidelity_bounds(m, counts, "bell", tolerance=0.01)
        >>> print(0.9 < found.lower < found.upper, found.tolerance)
        True 0.01
    """

    lower: Float[Array, "*batch k"]
    upper: Float[Array, "*batch k"]
    lower_state: Complex[Array, "*batch k d d"] | None  # an ML state that attains the bound
    upper_state: Complex[Array, "*batch k d d"] | None
    # x with  lower ⪯ O + Σ x_j (Π_j − q_j G)  on the support of the ML set, and ⪯ upper likewise.
    lower_certificate: Float[Array, "*batch k m"] | None
    upper_certificate: Float[Array, "*batch k m"] | None
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]
    misfit: Bool[Array, " *batch"]
    confidence: float | None = field(metadata={"static": True})
    tolerance: Float[Array, " *batch"] | None = None  # that was used; None for the ML set
    tolerance_stated: bool = field(default=False, metadata={"static": True})  # else inferred
    simultaneous: bool = field(default=False, metadata={"static": True})
    by_setting: Bool[Array, " *batch"] | None = None  # else the tolerance is for each operator

    def __repr__(self) -> str:
        return bounds_text(self)


class _Task(NamedTuple):
    question: Question
    stated: bool
    simultaneous: bool
    observables: int  # over all cores


def bounds(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    observables: Complex[ArrayLike, "k d d"] | str | Sequence[str],
    *,
    confidence: float | None = 0.95,
    tolerance: float | None = None,
    simultaneous: bool = False,
    key: PRNGKeyArray | None = None,
    solver: str = "jax",
) -> Bounds:
    """Bound tr(ρO) for each observable, assuming nothing about what was not measured.

    One matrix in place of a stack gives bounds without the last axis.

    Args:
        observables: Matrices or Pauli strings, chosen before looking at the counts.
        confidence: The level, for both ends of an interval together. None gives the extremes
            over the ML set, which are differentiable.
        tolerance: How wrong the operators may be, such as 0.02. None uses 0 if the counts fit,
            and else the least tolerance that explains them.
        simultaneous: Make the level hold for all the intervals together.
        key: For the random split of the counts. The default is a fixed key.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> print(jm.bounds(m, counts, "XX", tolerance=0.01).lower > 0.9)
        True
    """
    counts = as_counts(measurement, counts)
    question = as_question(measurement, confidence, solver)
    terms, original = as_terms(measurement, confidence, tolerance, key), measurement
    if confidence is not None:
        measurement, counts = without_empty_settings(measurement, counts)
    given: Any = as_observables(observables, measurement.dim, "observables")
    stack, shape = given.reshape(-1, *given.shape[-2:]), counts.shape[:-1]
    task = _Task(question, tolerance is not None, bool(simultaneous), len(stack))
    sizes = {
        "work_bytes": work_bytes(measurement) + betting_bytes(measurement, confidence),
        "result_bytes": len(stack) * (32 * measurement.dim**2 + 16 * measurement.outcomes + 16),
    }
    spread = not shape and solver == "jax" and not is_traced(measurement, counts, stack, terms)
    if spread and len(stack) >= 8 * worker_count() > 8:
        return delivered(_over_cores(task, (measurement, terms, counts), stack, sizes), original)
    result = run(_for_counts, task, (measurement, terms, given), counts, shape, **sizes)  # type: ignore
    return delivered(result, original)


def fidelity_bounds(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    target: Complex[ArrayLike, " d"] | str,
    *,
    confidence: float | None = 0.95,
    tolerance: float | None = None,
    simultaneous: bool = False,
    key: PRNGKeyArray | None = None,
    solver: str = "jax",
    average: bool = False,
) -> Bounds:
    """`bounds` on the fidelity to one pure state, given by name or as a ket of any norm.

    For a `Process` the target is a gate, by name or as a unitary matrix. The bounds are on the
    process fidelity F, or with `average=True` on the average gate fidelity (dF + 1)/(d + 1).

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> print(jm.fidelity_bounds(m, counts, "bell", tolerance=0.01).lower > 0.9)
        True
    """
    require_measurement(measurement)
    sides, projector = measurement._sides, pure_target(target, measurement.dim, measurement._sides)
    if average:
        if sides is None or sides.d_in != sides.d_out:
            raise ValueError("An average gate fidelity needs a jm.Process with equal dimensions.")
        projector = (sides.d_in * projector + np.eye(sides.dim)) / (sides.d_in + 1)
    return bounds(
        measurement,
        counts,
        projector,
        confidence=confidence,
        tolerance=tolerance,
        simultaneous=simultaneous,
        key=key,
        solver=solver,
    )


def _over_cores(task: _Task, shared: tuple, stack: Any, sizes: dict[str, Any]) -> Bounds:
    """One data set and many observables: give each core a share of the observables."""
    groups = worker_count()
    shares = np.resize(stack, (groups, -(-len(stack) // groups), *stack.shape[1:]))
    parts = run(_for_observables, task, shared, shares, (groups,), **sizes)
    return _join(parts, len(stack))


@jax.jit(static_argnums=1)
def _join(parts: Bounds, count: int) -> Bounds:
    whole = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], parts)
    status, first = parts.status.max(), jax.tree.map(lambda a: a[0], parts)
    names = "misfit", "tolerance", "by_setting", "whole", "refuted"
    shared = {name: getattr(first, name) for name in names}
    return replace(whole, converged=status == 0, status=status, **shared)


def _for_observables(task: _Task, shared: tuple, observables: Matrices) -> Bounds:
    return _for_counts(task, (*shared[:2], observables), shared[2])


def _for_counts(task: _Task, shared: tuple, counts: Outcomes) -> Bounds:
    (measurement, terms, given), question = shared, task.question
    basis: Evidence | Experiment
    if question.confidence is None:
        basis = gather(measurement, counts, question)
    else:
        basis = examine(measurement, counts, question.validated, terms, fit_for_means(measurement))
    observables, status = screen_observables(given.reshape(-1, *given.shape[-2:]), basis.status)
    signed = jnp.concatenate([-observables, observables])
    if isinstance(basis, Evidence):
        found, certificates = over_ml_set(basis, signed, question.solver)
        upper, states, status = found.bound, found.state, status_of(status, found, signed)
    else:
        states, certificates, (upper, solved) = None, None, _at_confidence(task, basis, signed)
        status = first_failure((status != 0, status), (~solved.all(), Status.SDP_FAILED))
    upper = jnp.where(is_bad_input(status), jnp.inf, upper)

    def halves(a: Array | None) -> Any:
        return (None, None) if a is None else a.reshape(2, *given.shape[:-2], *a.shape[1:])

    (low, high), (low_x, high_x) = halves(upper), halves(certificates)
    low_state, high_state = halves(states)
    return Bounds(
        -low,
        high,
        low_state,
        high_state,
        None if low_x is None else -low_x,
        high_x,
        converged=status == 0,
        status=status,
        misfit=basis.misfit,
        confidence=question.confidence,
        tolerance_stated=task.stated,
        simultaneous=task.simultaneous,
        **basis.conditions() if isinstance(basis, Experiment) else {},
    )


def _at_confidence(
    task: _Task, experiment: Experiment, observables: Matrices
) -> tuple[Array, Array]:
    """Upper bounds, and whether each was solved."""
    observables = without_derivative(observables, "Pass confidence=None to differentiate bounds.")
    risk = task.question.risk / (task.observables if task.simultaneous else 1)
    means = upper_lines(
        experiment,
        observables,
        Risks(risk / 2, risk),
        FULL_STAKE,
        task.question.solver,
        cautious=False,
    )
    # Under a misfit the two ends could cross. Widening to an ML state keeps the level.
    upper = jnp.maximum(
        means.lines.at(experiment.tolerance).min(1), inner(observables, experiment.rho)
    )
    return jnp.fmin(upper, jax.vmap(eigh)(observables)[0][:, -1]), means.solved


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
