"""Plain maximum likelihood: L-BFGS on ρ ∝ TT†, from the maximally mixed state."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, Bool

from ...base.status import Status, first_failure
from ...base.types import Factor, Matrix, Parts, Scalar
from ...likelihood.problem import Problem
from ...linalg.matrices import (
    dagger,
    from_parts,
    hermitian_part,
    inner,
    outer,
    product,
    to_parts,
    trace,
)
from ...measurements.cost import span_bytes
from ...measurements.operators import OperatorMap
from ...optimize.lbfgs import lbfgs
from ..protocol import Method, Solution, Start


def loss_and_slope(problem: Problem, sigma: Matrix) -> tuple[Scalar, Matrix]:
    """The loss Σ p_j − f_j − f_j log(p_j/f_j) and its gradient G − R, for σ of any trace.

    Its minimum is KL(f ‖ p), at tr(σG) = 1. Each term is small there, which limits rounding.
    """
    f, p = problem.frequencies, problem.probabilities(sigma)
    excess = (p - f) / jnp.where(problem.observed, f, 1.0)
    value = f @ (excess - jnp.log1p(excess)) + inner(sigma, problem.unobserved)
    return value, problem.combine(excess / (1 + excess)) + problem.unobserved


def loss_of_factor(
    problem: Problem, parts: Parts, float32: Bool[ArrayLike, ""] = False
) -> tuple[Scalar, Parts]:
    """Half the loss of σ = TT† and its gradient (G − R)T, once T meets the equalities."""
    if problem.operators.sitewise:
        f, w = problem.frequencies, problem.weights
        found = problem.operators.factor_divergence(parts, f, w, float32)
        return found.value / 2, found.slope
    factor, pull_back = jax.vjp(problem.system.project_factor, from_parts(parts))
    value, slope = loss_and_slope(problem, outer(factor))
    return value / 2, to_parts(pull_back(product(slope, factor).conj())[0].conj())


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
    _derivative = "Plain ML has no derivative, as its state is not unique. Use method='auto'."

    def _solve(self, problem: Problem, start: Start) -> Solution:
        evaluate = partial(loss_of_factor, problem.with_kernels())
        mixed = jnp.eye(problem.dim, 2 * problem.dim) / problem.dim**0.5
        budget = jnp.where(start.skip, 0, self.max_steps)
        parts, norm, steps = lbfgs(evaluate, mixed, tolerance=5e-16, max_steps=budget, memory=20)
        exhausted = (steps >= self.max_steps) & (norm > 1e-11)
        status = first_failure((exhausted, Status.BUDGET_EXHAUSTED))
        return Solution(state_of(from_parts(parts)), status, steps)

    def _work_bytes(self, operators: OperatorMap) -> float:
        return 16.0 * 100 * operators.dim**2 + span_bytes(operators)
