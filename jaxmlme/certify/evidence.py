"""The set of states that the data allow: the ML set, or a confidence region."""

import numbers
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..base.checks import as_numbers, is_traced, require_hermitian, require_memory
from ..base.linalg import Matrix, Scalar, dagger, hermitian_part
from ..base.status import Status, first_failure, is_bad_input, raise_on_bad_input
from ..base.transforms import opaque, select, without_derivative
from ..estimators.derivatives.on_path import with_derivative
from ..estimators.gibbs.exact import Answer, solve_exactly
from ..estimators.gibbs.thin import without_thin_directions
from ..likelihood.cost import is_tiny, span_bytes
from ..likelihood.dual import Face
from ..likelihood.misfit import deviance_of, free_frequencies, is_misfit, p_value_of
from ..likelihood.problem import Problem, looks_like_probabilities, make_problem, screen
from ..measurements.base import Measurement
from ..measurements.grouping import Outcomes
from ..sdp.ml_set import MLSet, ml_set
from ..sdp.program import Certified
from ..sdp.sets import StateSet, likelihood_region, program_bytes, require_solver

_MOST_CHARGE = 1e-3  # a bound that pays more for the error of the fit holds, but is flagged


class Question(NamedTuple):
    """The static options of a call."""

    confidence: float | None
    solver: str
    validated: bool


class Evidence(NamedTuple):
    problem: Problem
    counts: Outcomes
    rho: Matrix  # the MLME state, with its derivative
    answer: Answer
    deviance: Scalar
    misfit: Bool[Array, ""]
    status: Int[Array, ""]

    def ml_sets(self) -> tuple[MLSet, MLSet]:
        """The set on the face where the likelihood allows it, and on the face that it fills."""
        problem, answer = lax.stop_gradient((self.problem, self.answer))
        likeliest = jnp.where(answer.matched, problem.frequencies, problem.shares(answer.rho))
        error = jnp.where(answer.matched, 0.0, answer.share_error)

        def on(face: Face, tilt: Scalar) -> MLSet:
            return ml_set(problem, answer.rho, face, tilt, likeliest, error)

        outer = on(answer.witness.face, answer.tilt)
        face, leak = without_thin_directions(problem, answer)
        inner = on(face, answer.tilt + jnp.sqrt(leak))
        chosen = select(outer.dimension > 0, inner[1:], outer[1:])
        return outer, MLSet(problem, *chosen)

    def ml_set(self) -> MLSet:
        return self.ml_sets()[1]

    def region(self, risk: float) -> StateSet:
        """A set that misses the true state with probability at most `risk`."""
        free = jnp.maximum(free_frequencies(self.problem.measurement, self.counts), 1.0)
        threshold, least = kl_threshold(free, risk), self.deviance / 2
        # Under a wrong model the region shrinks to nothing, and would prove anything. Instead,
        # scale the threshold by the excess scatter, and measure it from the best fit.
        widened = least + threshold * jnp.maximum(1.0, 2 * least / free)
        threshold = jnp.where(self.misfit | (least > 0.9 * threshold), widened, threshold)
        return likelihood_region(self.problem, threshold / self.counts.sum())


def kl_threshold(free: Scalar, risk: float) -> Scalar:
    """The τ > k at which Agrawal's bound P(T ≥ τ) ≤ (eτ/k)^k e^(−τ) equals `risk`."""
    # x = τ/k solves x − 1 − log x = c. Newton's method falls to it from above, so it stays valid.
    c = -jnp.log(risk) / free
    x = 1 + c + jnp.sqrt(2 * c)
    for _ in range(4):
        x -= (x - 1 - jnp.log(x) - c) / (1 - 1 / x)
    return free * x


def gather(measurement: Measurement, counts: Outcomes, question: Question) -> Evidence:
    if question.confidence is not None:
        message = "Only bounds over the ML set have derivatives. Pass confidence=None."
        measurement, counts = without_derivative((measurement, counts), message)
    measurement, counts, status = screen(measurement, counts, validated=question.validated)
    if question.confidence is not None:
        probabilities = looks_like_probabilities(counts)
        status = first_failure((status != 0, status), (probabilities, Status.NOT_COUNTS))
    problem = make_problem(measurement, counts)

    @partial(opaque, in_turn=not is_tiny(measurement))
    def fit(problem: Problem, counts: Outcomes, skip: Bool[Array, ""]) -> tuple[Answer, Scalar]:
        answer = solve_exactly(problem, skip)
        return answer, p_value_of(problem, counts, answer.rho)

    answer, p_value = fit(problem, counts, status != 0)
    rho, _ = with_derivative(None, measurement, counts, answer.rho, answer.point)
    deviance = lax.stop_gradient(deviance_of(measurement, counts, measurement._forward(rho)))
    misfit = is_misfit(p_value) & (status == 0)
    status = first_failure((status != 0, status), (True, answer.status))
    return Evidence(problem, counts, rho, answer, deviance, misfit, status)


def status_of(status: Int[Array, ""], found: Certified, observables: Array) -> Int[Array, ""]:
    """Add to the fit's status how the programs over its ML set ended."""
    vague = found.charge > _MOST_CHARGE * jnp.linalg.norm(observables, axis=(-2, -1))
    return first_failure(
        (status != 0, status),
        (~found.solved.all(), Status.SDP_FAILED),
        (vague.any(), Status.REDUCED_ACCURACY),
    )


def as_question(measurement: Measurement, confidence: Any, solver: str) -> Question:
    require_solver(solver)
    if confidence is not None:
        if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
            raise ValueError(
                f"`confidence` is {confidence!r}. Pass a Python number between 0 and 1, such as "
                "0.95, or None for the ML set."
            )
        if measurement._continuous:
            raise ValueError(
                "Confidence levels need a finite list of outcomes. Bin the samples into a "
                "jm.POVM, or use jm.bootstrap for error bars."
            )
        confidence = float(confidence)
    return Question(confidence, solver, measurement._validated)


def work_bytes(measurement: Measurement, *, variables: int = 0, blocks: int = 1) -> float:
    """The memory of one member's program. Refuse it if that is too much."""
    size = program_bytes(measurement.dim, 1 + measurement.outcomes + variables, blocks)
    needed = max(size, span_bytes(measurement))
    task = f"This program, with {measurement.outcomes} outcomes in dimension {measurement.dim},"
    require_memory(needed, task, "Analyse fewer subsystems, or bring your own witness")
    return needed


def as_observables(observables: Any, dim: int, name: str) -> Any:
    given = as_numbers(observables, name)
    if given.ndim not in (2, 3) or given.shape[-2:] != (dim, dim) or not given.size:
        raise ValueError(
            f"`{name}` has shape {given.shape}, but the measurement has dimension {dim}. Pass "
            f"matrices of shape (k, {dim}, {dim})."
        )
    require_hermitian(given, name)
    return given.astype(complex)


def screen_observables(observables: Array, status: Int[Array, ""]) -> tuple[Array, Int[Array, ""]]:
    skew = jnp.abs(lax.stop_gradient(observables - dagger(observables))).max(axis=(-2, -1))
    valid = jnp.all(skew <= 1e-5 * jnp.abs(lax.stop_gradient(observables)).max(axis=(-2, -1)))
    status = first_failure(
        (is_bad_input(status), status), (~valid, Status.INVALID_OBSERVABLE), (True, status)
    )
    return hermitian_part(jnp.where(valid, observables, 0.0)), status


def checked(result: Any) -> Any:
    if not is_traced(result.status):
        raise_on_bad_input(result.status)
    return result
