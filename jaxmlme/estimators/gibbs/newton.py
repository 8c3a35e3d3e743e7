"""The Newton system of the dual problem around a Gibbs state."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.linalg import cholesky, cholesky_solve
from ...likelihood.cost import is_tall
from ...likelihood.dual import GibbsState
from ...likelihood.problem import Problem
from ...measurements.grouping import Outcomes

Solve = Callable[[Float[Array, "m k"]], Float[Array, "m k"]]

_LEAST_KERNEL = 1e-60  # keeps denormal numbers out of the products


def newton_solver(problem: Problem, state: GibbsState, p: Outcomes, diagonal: Outcomes) -> Solve:
    """Factorise C + diag(diagonal), where C = ∂p/∂u is the Hessian of log tr exp(H)."""
    roots = jnp.sqrt(jnp.maximum(state.kernel, _LEAST_KERNEL))
    measurement, weights = problem.measurement, problem.observed_weights
    diagonal = jnp.where(problem.observed, diagonal, 1.0)

    if not is_tall(measurement):
        gram = measurement._gram(state.basis, roots) * jnp.outer(weights, weights)
        factor = cholesky(gram - jnp.outer(p, p) + jnp.diag(diagonal))
        return lambda rhs: cholesky_solve(factor, rhs)

    # With C = BBᵀ, Woodbury's identity needs only a D² × D² factor.
    scale = 1 / jnp.sqrt(diagonal)[:, None]
    rows = measurement._packed(state.basis) * weights[:, None]
    rows = (rows - jnp.outer(p, jnp.eye(problem.dim).ravel())) * roots.ravel() * scale
    factor = cholesky(rows.T @ rows + jnp.eye(problem.dim**2))

    def woodbury(rhs: Array) -> Array:
        return rhs - rows @ cholesky_solve(factor, rows.T @ rhs)

    def solve(rhs: Array) -> Array:
        # The subtraction above loses a factor t of accuracy, and one refinement wins it back.
        rhs = rhs * scale
        first = woodbury(rhs)
        return scale * (first + woodbury(rhs - first - rows @ (rows.T @ first)))

    return solve
