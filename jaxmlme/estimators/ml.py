"""Plain maximum likelihood: L-BFGS on ρ ∝ TT†, from the maximally mixed state."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray

from ..base.checks import require_whole
from ..base.linalg import Matrix, Scalar, dagger, hermitian_part, inner, trace
from ..base.status import Status, first_failure
from ..likelihood.problem import Problem
from ..likelihood.span import span_bytes
from ..measurements.base import Measurement
from ..optimize.lbfgs import lbfgs
from .method import Method, Solution

Factor = Complex[Array, "d r"]


def misfit(problem: Problem, sigma: Matrix) -> tuple[Scalar, Matrix]:
    """Σ p_j − f_j − f_j log(p_j/f_j) and its gradient G − R, for σ of any trace.

    Its minimum is KL(f ‖ p), at tr(σG) = 1. Each term is small there, which limits rounding.
    """
    f, p = problem.frequencies, problem.probabilities(sigma)
    excess = (p - f) / jnp.where(problem.observed, f, 1.0)
    value = f @ (excess - jnp.log1p(excess)) + inner(sigma, problem.unobserved)
    return value, problem.combine(excess / (1 + excess)) + problem.unobserved


def state_of(factor: Factor) -> Matrix:
    rho = hermitian_part(factor @ dagger(factor))
    return rho / trace(rho)


def fit_factor(
    problem: Problem,
    factor: Factor,
    *,
    tolerance: Float[ArrayLike, ""],
    max_steps: Int[ArrayLike, ""],
    memory: int = 10,
) -> tuple[Factor, Scalar, Int[Array, ""]]:
    def evaluate(parts: Float[Array, "2 d r"]) -> tuple[Scalar, Float[Array, "2 d r"]]:
        factor = lax.complex(parts[0], parts[1])
        value, slope = misfit(problem, factor @ dagger(factor))
        gradient = 2 * slope @ factor
        return value, jnp.stack([gradient.real, gradient.imag])

    start = jnp.stack([factor.real, factor.imag])
    parts, norm, steps = lbfgs(
        evaluate, start, tolerance=tolerance, max_steps=max_steps, memory=memory
    )
    return lax.complex(parts[0], parts[1]), norm, steps


def plain_ml(problem: Problem, skip: Bool[Array, ""], max_steps: int) -> Solution:
    mixed = jnp.eye(problem.dim, dtype=complex) / problem.dim**0.5
    budget = jnp.where(skip, 0, max_steps)
    factor, norm, steps = fit_factor(problem, mixed, tolerance=1e-15, max_steps=budget, memory=20)
    status = first_failure(((steps >= max_steps) & (norm > 1e-11), Status.BUDGET_EXHAUSTED))
    return Solution(state_of(factor), status, steps)


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Method):
    """Some ML state, with no regard to entropy. It is not unique, so it has no derivative."""

    max_steps: int = 20_000

    _name = "ml"
    _unique = False

    def __post_init__(self) -> None:
        require_whole(self.max_steps, "max_steps")

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        return plain_ml(problem, skip, self.max_steps)

    def _work_bytes(self, measurement: Measurement) -> float:
        return 16.0 * 100 * measurement.dim**2 + span_bytes(measurement)
