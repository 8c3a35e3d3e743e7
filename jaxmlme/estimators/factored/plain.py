"""Plain maximum likelihood: L-BFGS on ρ ∝ TT†, from the maximally mixed state."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from ...base.checks import require_whole
from ...base.status import Status, first_failure
from ...likelihood.cost import span_bytes
from ...likelihood.problem import Problem
from ...linalg.matrices import Matrix, Scalar, dagger, hermitian_part, inner, product, trace
from ...measurements.base import Measurement
from ...native.sites import Factor, Parts, from_parts, to_parts
from ...optimize.lbfgs import lbfgs
from ..protocol import Method, Solution


def misfit(problem: Problem, sigma: Matrix) -> tuple[Scalar, Matrix]:
    """Σ p_j − f_j − f_j log(p_j/f_j) and its gradient G − R, for σ of any trace.

    Its minimum is KL(f ‖ p), at tr(σG) = 1. Each term is small there, which limits rounding.
    """
    f, p = problem.frequencies, problem.probabilities(sigma)
    excess = (p - f) / jnp.where(problem.observed, f, 1.0)
    value = f @ (excess - jnp.log1p(excess)) + inner(sigma, problem.unobserved)
    return value, problem.combine(excess / (1 + excess)) + problem.unobserved


def misfit_of_factor(
    problem: Problem, parts: Parts, coarse: Bool[ArrayLike, ""] = False
) -> tuple[Scalar, Parts]:
    """Half the misfit of σ = TT†, and its gradient (G − R)T. A channel's T is first made one."""
    measurement = problem.measurement
    if measurement._on_factors:
        found = measurement._through_factor(
            parts, problem.frequencies, problem.weights, coarse=coarse
        )
        return found.value / 2, found.slope

    def pull(factor: Factor) -> tuple[Scalar, Factor]:
        value, slope = misfit(problem, product(factor, dagger(factor)))
        return value / 2, product(slope, factor)

    if measurement._sides is None:
        value, pulled = pull(from_parts(parts))
        return value, to_parts(pulled)
    factor, pull_back = jax.vjp(measurement._sides.preserving_factor, from_parts(parts))
    value, pulled = pull(factor)
    return value, to_parts(pull_back(pulled.conj())[0].conj())


def state_of(factor: Factor) -> Matrix:
    rho = hermitian_part(factor @ dagger(factor))
    return rho / trace(rho)


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Method):
    """Some ML state, with no regard to entropy. It is not unique, so it has no derivative.

    Examples:
        >>> method = jm.MaximumLikelihood(max_steps=500)  # for estimate(m, counts, method=method)
    """

    max_steps: int = 20_000

    _name = "ml"
    _unique = False

    def __post_init__(self) -> None:
        require_whole(self.max_steps, "max_steps")

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        evaluate = partial(misfit_of_factor, problem.for_solver())
        start = jnp.eye(problem.dim, 2 * problem.dim) / problem.dim**0.5
        budget = jnp.where(skip, 0, self.max_steps)
        parts, norm, steps = lbfgs(evaluate, start, tolerance=5e-16, max_steps=budget, memory=20)
        exhausted = (steps >= self.max_steps) & (norm > 1e-11)
        status = first_failure((exhausted, Status.BUDGET_EXHAUSTED))
        return Solution(state_of(from_parts(parts)), status, steps)

    def _work_bytes(self, measurement: Measurement) -> float:
        return 16.0 * 100 * measurement.dim**2 + span_bytes(measurement)
