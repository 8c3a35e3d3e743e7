"""What every claim starts from: checked arguments, and for claims over the ML set, that set."""

import numbers
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ..base.checks import as_numbers, require_hermitian, require_memory
from ..base.status import Status, first_failure, is_bad_input
from ..estimators.derivatives.on_path import with_derivative
from ..estimators.gibbs.exact import Answer, solve_exactly
from ..estimators.gibbs.facial_reduction import without_thin_directions
from ..likelihood.cost import is_tiny, span_bytes
from ..likelihood.dual import Face
from ..likelihood.misfit import goodness_of, is_misfit
from ..likelihood.problem import Problem, make_problem, screen
from ..linalg.matrices import Matrix, Scalar, dagger, hermitian_part
from ..measurements.base import Measurement
from ..measurements.grouping import Outcomes
from ..physics.names import with_paulis
from ..runtime.transforms import opaque, select
from ..sdp.ml_set import MLSet, ml_set
from ..sdp.program import Certified
from ..sdp.sets import program_bytes, require_solver
from .confidence.background import NUISANCE_RISK

_MOST_CHARGE = 1e-3  # a bound that pays more for the error of the fit holds, but is flagged


class Question(NamedTuple):
    """The static options of a call."""

    confidence: float | None
    solver: str
    nuisances: int  # a background and a calibration each take some of the risk

    @property
    def risk(self) -> float:
        """That is left for the counts themselves."""
        assert self.confidence is not None
        return (1 - self.confidence) * (1 - NUISANCE_RISK * self.nuisances)


class Evidence(NamedTuple):
    problem: Problem
    counts: Outcomes
    rho: Matrix  # the MLME state, with its derivative
    answer: Answer
    misfit: Bool[Array, ""]
    status: Int[Array, ""]

    def ml_sets(self) -> tuple[MLSet, MLSet]:
        """The set on the face where the likelihood allows it, and on the face that it fills."""
        problem, answer = lax.stop_gradient((self.problem, self.answer))
        likeliest = jnp.where(answer.matched, problem.wanted, problem.shares(answer.rho))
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


def gather(measurement: Measurement, counts: Outcomes, validated: bool) -> Evidence:
    measurement, counts, status = screen(measurement, counts, validated=validated)
    pooled = measurement._pooled(counts)
    problem = make_problem(measurement, pooled)

    @partial(opaque, in_turn=not is_tiny(measurement))
    def fit(problem: Problem, counts: Outcomes, skip: Bool[Array, ""]) -> tuple[Answer, Scalar]:
        answer = solve_exactly(problem, skip)
        return answer, goodness_of(problem, counts, answer.rho).p_value

    answer, p_value = fit(problem, counts, status != 0)
    rho, _ = with_derivative(None, measurement, pooled, answer.rho, answer.point)
    misfit = is_misfit(p_value) & (status == 0)
    status = first_failure((status != 0, status), (True, answer.status))
    return Evidence(problem, counts, rho, answer, misfit, status)


def status_of(status: Int[Array, ""], found: Certified, observables: Array) -> Int[Array, ""]:
    """Add to the fit's status how the programs over its ML set ended."""
    vague = found.charge > _MOST_CHARGE * jnp.linalg.norm(observables, axis=(-2, -1))
    return first_failure(
        (status != 0, status),
        (~found.solved.all(), Status.SDP_FAILED),
        (vague.any(), Status.REDUCED_ACCURACY),
    )


def require_confidence(confidence: Any) -> None:
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise ValueError(
            f"`confidence` is {confidence!r}. Pass a Python number between 0 and 1, such as "
            "0.95, or None for the ML set."
        )


def as_question(measurement: Measurement, confidence: Any, solver: str) -> Question:
    require_solver(solver)
    if confidence is not None:
        require_confidence(confidence)
        if measurement._continuous:
            raise ValueError(
                "Confidence levels need a finite list of outcomes. Bin the samples into a "
                "jm.POVM, or use jm.bootstrap for error bars."
            )
        if measurement._gaussian and measurement._errors is None:
            raise ValueError(
                "These values have no errors, so there is no confidence level. Give their "
                "standard errors, or pass confidence=None for the ML set."
            )
        confidence = float(confidence)
    nuisances = sum(a is not None for a in (measurement._background, measurement._calibration))
    return Question(confidence, solver, nuisances)


def work_bytes(measurement: Measurement, *, variables: int = 0, blocks: int = 1) -> float:
    """The memory of one member's program. Refuse it if that is too much."""
    size = program_bytes(measurement.dim, 1 + measurement.outcomes + variables, blocks)
    needed = max(size, span_bytes(measurement))
    task = f"This program, with {measurement.outcomes} outcomes in dimension {measurement.dim},"
    require_memory(needed, task, "Analyse fewer subsystems, or bring your own witness")
    return needed


def as_observables(observables: Any, dim: int, name: str) -> Any:
    given = as_numbers(with_paulis(observables, dim), name)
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
