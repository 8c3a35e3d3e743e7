"""One problem from counts to `Fit`: try each of a method's attempts in turn, and certify."""

import math
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from ..base.status import GAP_TOLERANCE, Status, first_failure
from ..kernels import entropy_of
from ..likelihood.certificates import (
    certify,
    certify_matrix_free,
    entropy_gap_of,
    gap_of,
    log_likelihood_of,
)
from ..likelihood.cost import is_affordable
from ..likelihood.misfit import deviance_of, goodness_of, is_misfit
from ..likelihood.problem import Problem, make_problem, screen
from ..linalg.matrices import EPS, Matrix, Scalar, dagger, product
from ..measurements.base import Measurement
from ..measurements.grouping import Outcomes
from ..physics.states import Factor, matrix_of, with_width
from ..runtime.transforms import opaque, or_else, select, without_derivative
from .derivatives.matrix_free import with_matrix_free_derivative
from .derivatives.on_path import with_derivative
from .gibbs.exact import solve_exactly
from .protocol import Method, Solution
from .result import Fit


class Plan(NamedTuple):
    """All that is static."""

    method: Method
    attempts: tuple[Method, ...]
    validated: bool


def estimate_one(plan: Plan, shared: tuple, member: tuple[Outcomes, Factor | None]) -> Fit:
    method, (measurement, key), (counts, start) = plan.method, shared, member
    if not method._unique:
        message = "Plain ML has no derivative, as its state is not unique. Use method='auto'."
        measurement, counts = without_derivative((measurement, counts), message)
    if plan.attempts[-1]._keeps_factor:
        message = "A derivative needs 34 matrices of D × D. Raise JAXMLME_MEMORY_GIB to fit them."
        measurement, counts = without_derivative((measurement, counts), message)
    measurement, counts, input_status = screen(measurement, counts, validated=plan.validated)
    bad, dim = input_status != 0, measurement.dim

    # Repeats that disagree would only add rounding, as the path pushes against both.
    pooled = measurement._pooled(counts)
    solve = opaque(partial(_solve, plan.attempts), in_turn=method._in_turn(measurement))
    solution, p, p_value = solve(measurement, pooled, counts, bad, key, start)
    certificate, rho, factor = solution.certificate, solution.rho, solution.factor
    if rho is None:
        entropy = entropy_of(product(dagger(factor), factor))
    else:
        rho = _with_derivative(method, measurement, pooled, solution)
        # Taken before the swap below, so that it shares the certificate's diagonalisation.
        entropy = jnp.where(bad, math.log(dim), entropy_of(rho))
        rho = jnp.where(bad, jnp.eye(dim) / dim, rho)
        p = measurement._forward(rho)
    status = first_failure((bad, input_status), (True, solution.status))
    return Fit(
        rho=rho,
        factor=factor,
        probabilities=measurement._outcomes_of(p),
        entropy=entropy,
        log_likelihood=jnp.where(bad, 0.0, log_likelihood_of(measurement, counts, p)),
        gap=jnp.where(bad, jnp.inf, certificate.gap),
        gamma=jnp.where(bad, jnp.inf, certificate.gamma),
        converged=status == 0,
        status=status,
        steps=solution.steps,
        deviance=jnp.where(bad, 0.0, deviance_of(measurement, counts, p)),
        misfit=is_misfit(p_value) & ~bad,
        can_jump=certificate.can_jump & ~bad & (method._regularisation is None),
        details=solution.details,
        method=method._name,
        entropy_gap=jnp.where(bad, jnp.inf, certificate.entropy_gap),
        p_value=jnp.where(bad, jnp.nan, p_value),
        sides=measurement._sides,
    )


def is_improvement(later: Fit | Solution, later_gap: Scalar, gap: Scalar) -> Bool[Array, ""]:
    """An attempt that fails must not replace a likelier one that failed before it."""
    return (later.status == 0) | ~(later_gap > 10 * gap + 1e-8)


def _solve(
    attempts: tuple[Method, ...],
    measurement: Measurement,
    pooled: Outcomes,
    counts: Outcomes,
    skip: Bool[Array, ""],
    key: PRNGKeyArray,
    start: Factor | None,
) -> tuple[Solution, Outcomes, Scalar]:
    quick = make_problem(measurement._for_solver(), pooled)
    problem = quick._replace(measurement=measurement)
    solution = _in_turn(attempts, problem, skip, key, start)
    if solution.rho is None:
        p = quick.measurement._of_factor(solution.factor)  # type: ignore[arg-type]
    else:
        p = quick.measurement._forward(solution.rho)
    return solution, p, goodness_of(problem, counts, solution.rho, p).p_value


def _in_turn(
    attempts: tuple[Method, ...],
    problem: Problem,
    skip: Bool[Array, ""],
    key: PRNGKeyArray,
    start: Factor | None,
) -> Solution:
    """All in one program, whose result has the form of the last attempt's."""
    method, *later = attempts
    first = _certified(method, problem, method._solve_from(start, problem, skip, key))
    if not later:
        return first
    start = start if first.factor is None else first.factor
    if first.factor is not None and later[-1]._keeps_factor:
        first = first._replace(
            factor=with_width(start, later[-1]._start_width(problem.measurement))
        )
    elif first.factor is not None:
        first = first._replace(rho=matrix_of(start), factor=None)

    def go_on(first: Solution, problem: Problem, *arguments: Array) -> Solution:
        found = _in_turn(tuple(later), problem, *arguments)._replace(point=None, witness=None)
        assert found.certificate is not None and first.certificate is not None
        better = is_improvement(found, found.certificate.gap, first.certificate.gap)
        return select(better, found, first)._replace(steps=first.steps + found.steps)

    done = skip | (first.status != Status.REDUCED_ACCURACY)
    return or_else(done, first, go_on, first, problem, done, key, start)


def _certified(method: Method, problem: Problem, solution: Solution) -> Solution:
    certificate, rho = solution.certificate, solution.rho
    if certificate is None:
        certificate = certify(problem, rho, solution.witness)
        if solution.witness is None:
            certificate = certificate._replace(
                entropy_gap=_entropy_gap(problem, rho, certificate.gap)
            )
    short = ~method._is_certified(certificate)
    status = first_failure(
        (solution.status != 0, solution.status), (short, Status.REDUCED_ACCURACY)
    )
    return solution._replace(certificate=certificate, status=status)


def _entropy_gap(problem: Problem, rho: Matrix, gap: Scalar) -> Scalar:
    """For a method that brings no witness: how far it is below the exact solver's bound."""
    if not is_affordable(problem.measurement):
        return certify_matrix_free(problem, rho).entropy_gap
    exact = solve_exactly(problem, ~(gap <= GAP_TOLERANCE))
    slack = entropy_gap_of(problem, exact.rho, gap_of(problem, exact.rho), exact.witness)
    usable = (gap <= GAP_TOLERANCE) & (exact.status == 0)
    bound = jnp.where(usable, entropy_of(exact.rho) + slack, math.log(problem.dim) * (1 + 4 * EPS))
    return jnp.maximum(bound - entropy_of(rho), 0.0)


def _with_derivative(
    method: Method, measurement: Measurement, counts: Outcomes, solution: Solution
) -> Array:
    rho, point = solution.rho, solution.point
    if method._matrix_free and measurement._sides is None:
        return with_matrix_free_derivative(measurement, counts, rho)
    return with_derivative(method._regularisation, measurement, counts, rho, point)[0]
