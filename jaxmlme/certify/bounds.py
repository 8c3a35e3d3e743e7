"""The least and the largest mean of an observable that the data allow."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..base.batching import run, worker_count
from ..base.checks import as_numbers, is_traced
from ..base.linalg import compose, dagger, eigh, inner
from ..base.status import Status, first_failure, is_bad_input
from ..base.transforms import with_slope_of, without_derivative
from ..kernels import as_density
from ..likelihood.problem import as_counts
from ..measurements.base import Measurement
from ..measurements.grouping import Outcomes
from ..sdp.program import Certified
from ..sdp.sets import StateSet, maximise
from ..text.claims import bounds_text
from .evidence import (
    Evidence,
    Question,
    as_observables,
    as_question,
    checked,
    gather,
    screen_observables,
    status_of,
    work_bytes,
)
from .linear import linear_upper_bounds

Matrices = Complex[Array, "k d d"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Bounds:
    """`lower` ≤ tr(ρO) ≤ `upper`. An SDP that stopped early leaves them valid, but wider.

    The states and the certificates are given for the ML set, and are None at a confidence level.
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

    def __repr__(self) -> str:
        return bounds_text(self)


def bounds(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    observables: Complex[ArrayLike, "k d d"],
    *,
    confidence: float | None = 0.95,
    solver: str = "jax",
) -> Bounds:
    """Bound tr(ρO) for each observable, assuming nothing about what was not measured.

    The level holds for each interval on its own, for observables chosen before looking at the
    counts. `confidence=None` gives the extremes over the ML set, which are differentiable. One
    matrix in place of a stack gives bounds without the last axis.
    """
    counts = as_counts(measurement, counts)
    question = as_question(measurement, confidence, solver)
    given: Any = as_observables(observables, measurement.dim, "observables")
    stack, shape = given.reshape(-1, *given.shape[-2:]), counts.shape[:-1]
    sizes = {
        "work_bytes": work_bytes(measurement),
        "result_bytes": len(stack) * (32 * measurement.dim**2 + 16 * measurement.outcomes + 16),
    }
    spread = not shape and solver == "jax" and not is_traced(measurement, counts, stack)
    if spread and len(stack) >= 8 * worker_count() > 8:
        return checked(_over_cores(question, measurement, counts, stack, sizes))
    result = run(_for_counts, question, (measurement, given), counts, shape, **sizes)  # type: ignore
    return checked(result)


def fidelity_bounds(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    target: Complex[ArrayLike, " d"],
    *,
    confidence: float | None = 0.95,
    solver: str = "jax",
) -> Bounds:
    """`bounds` on the fidelity to one pure state, given as a ket of any norm."""
    ket = as_numbers(target, "target")
    if ket.shape not in ((measurement.dim,), (measurement.dim, 1)):
        raise ValueError(f"`target` has shape {ket.shape}. Pass a ket of length {measurement.dim}.")
    projector = as_density(ket, "target")
    return bounds(measurement, counts, projector, confidence=confidence, solver=solver)


def _over_cores(
    question: Question, measurement: Measurement, counts: Any, stack: Any, sizes: dict[str, Any]
) -> Bounds:
    """One data set and many observables: give each core a share of the observables."""
    groups = worker_count()
    shares = np.resize(stack, (groups, -(-len(stack) // groups), *stack.shape[1:]))
    parts = run(_for_observables, question, (measurement, counts), shares, (groups,), **sizes)
    return _join(parts, len(stack))


@jax.jit(static_argnums=1)
def _join(parts: Bounds, count: int) -> Bounds:
    whole = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], parts)
    status = parts.status.max()
    return replace(whole, converged=status == 0, status=status, misfit=parts.misfit[0])


def _for_observables(question: Question, shared: tuple, observables: Matrices) -> Bounds:
    return _for_counts(question, (shared[0], observables), shared[1])


def _for_counts(question: Question, shared: tuple, counts: Outcomes) -> Bounds:
    measurement, given = shared
    evidence = gather(measurement, counts, question)
    observables, status = screen_observables(given.reshape(-1, *given.shape[-2:]), evidence.status)
    signed = jnp.concatenate([-observables, observables])
    if question.confidence is None:
        found, certificates = over_ml_set(evidence, signed, question.solver)
        upper, states, status = found.bound, found.state, status_of(status, found, signed)
    else:
        risk, states, certificates = 1 - question.confidence, None, None
        upper, solved = at_confidence(evidence, signed, risk / 2, risk, question.solver)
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
        misfit=evidence.misfit,
        confidence=question.confidence,
    )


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
    upper = jnp.fmin(found.bound, jax.vmap(eigh)(still)[0][:, -1])
    return found._replace(bound=with_slope_of(upper, slope)), certificates


def _turn_of_face(states: StateSet, rho: Array) -> Array:
    """Zero, with the derivative (1 − P) dρ ρ⁺ that carries the face P along with ρ."""
    still = lax.stop_gradient(rho)
    values, vectors = eigh(still)
    inverse = compose((values > 1e-12) / jnp.maximum(values, 1e-12), vectors)
    return compose(1.0 * ~states.face, states.basis) @ (rho - still) @ inverse


def at_confidence(
    evidence: Evidence, observables: Matrices, each_risk: float, joint_risk: float, solver: str
) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
    """Upper bounds, and whether each was solved.

    Those in the measured span may each fail with `each_risk`. The others use the region, and fail
    together with `joint_risk`.
    """
    observables = without_derivative(observables, "Pass confidence=None to differentiate bounds.")
    linear = linear_upper_bounds(evidence.problem, evidence.counts, observables, each_risk)
    spectra = jax.vmap(eigh)(observables)[0]
    # Under a misfit the direct bound alone would overstate, so it is widened to the region's.
    direct = linear.applies & ~evidence.misfit

    def through_region(_: tuple) -> tuple[Array, Array, Array]:
        found = maximise(evidence.region(joint_risk), observables, solver)
        wider = jnp.where(linear.applies, jnp.maximum(linear.upper, found.bound), found.bound)
        upper = jnp.where(direct, linear.upper, wider)
        return upper, direct | found.solved, jnp.array(True)

    # A loop that runs at most once. Unlike a cond, it is skipped under vmap if no member needs it.
    upper, solved, _ = lax.while_loop(
        lambda c: ~c[2], through_region, (linear.upper, direct, direct.all())
    )
    return jnp.clip(upper, spectra[:, 0], spectra[:, -1]), solved
