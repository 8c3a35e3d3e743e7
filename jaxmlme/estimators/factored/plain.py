"""Plain maximum likelihood: L-BFGS on ρ ∝ TT†, from the maximally mixed state."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from ...base.checks import require_whole
from ...base.linalg import Matrix, Scalar, dagger, hermitian_part, inner, product, trace
from ...base.status import Status, first_failure
from ...likelihood.cost import span_bytes
from ...likelihood.problem import Problem
from ...measurements.base import Measurement
from ...optimize.lbfgs import lbfgs
from ..protocol import Method, Solution

Factor = Complex[Array, "d r"]


def misfit(problem: Problem, sigma: Matrix) -> tuple[Scalar, Matrix]:
    """Σ p_j − f_j − f_j log(p_j/f_j) and its gradient G − R, for σ of any trace.

    Its minimum is KL(f ‖ p), at tr(σG) = 1. Each term is small there, which limits rounding.
    """
    f, p = problem.frequencies, problem.probabilities(sigma)
    excess = (p - f) / jnp.where(problem.observed, f, 1.0)
    value = f @ (excess - jnp.log1p(excess)) + inner(sigma, problem.unobserved)
    return value, problem.combine(excess / (1 + excess)) + problem.unobserved


def misfit_of_factor(problem: Problem, factor: Factor) -> tuple[Scalar, Factor]:
    """The misfit of σ = TT†, and (G − R)T. For a channel, T is first made to preserve the trace."""
    if sides := problem.measurement._sides:
        factor, pull_back = jax.vjp(sides.preserving_factor, factor)
        value, slope = misfit(problem, product(factor, dagger(factor)))
        return value, pull_back(product(slope, factor).conj())[0].conj()
    if not problem.measurement._prefers_factor(factor.shape[1]):
        value, slope = misfit(problem, product(factor, dagger(factor)))
        return value, product(slope, factor)

    def weigh(p: Array, f: Array, weights: Array) -> Array:
        return weights - f / jnp.where(f > 0, p, 1.0)

    f = problem.frequencies
    p, pulled = problem.measurement._through_factor(factor, weigh, f, problem.weights)
    excess = (problem.weights * p - f) / jnp.where(problem.observed, f, 1.0)
    return jnp.where(problem.observed, f * (excess - jnp.log1p(excess)), excess).sum(), pulled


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
        def evaluate(parts: Float[Array, "2 d d"]) -> tuple[Scalar, Float[Array, "2 d d"]]:
            factor = lax.complex(parts[0], parts[1])
            value, slope = misfit(problem, factor @ dagger(factor))
            gradient = 2 * slope @ factor
            return value, jnp.stack([gradient.real, gradient.imag])

        mixed = jnp.eye(problem.dim) / problem.dim**0.5
        start, budget = jnp.stack([mixed, 0 * mixed]), jnp.where(skip, 0, self.max_steps)
        parts, norm, steps = lbfgs(evaluate, start, tolerance=1e-15, max_steps=budget, memory=20)
        exhausted = (steps >= self.max_steps) & (norm > 1e-11)
        status = first_failure((exhausted, Status.BUDGET_EXHAUSTED))
        return Solution(state_of(lax.complex(parts[0], parts[1])), status, steps)

    def _work_bytes(self, measurement: Measurement) -> float:
        return 16.0 * 100 * measurement.dim**2 + span_bytes(measurement)
