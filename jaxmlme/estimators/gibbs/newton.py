"""The Newton system of the dual problem around a Gibbs state."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...likelihood.cost import is_tall
from ...likelihood.dual import GibbsState
from ...likelihood.problem import Problem
from ...linalg.matrices import cholesky, cholesky_solve
from ...measurements.grouping import Outcomes

Solve = Callable[[Float[Array, "m k"]], Float[Array, "m k"]]

_LEAST_KERNEL = 1e-60  # keeps denormal numbers out of the products


def newton_solver(problem: Problem, state: GibbsState, p: Outcomes, diagonal: Outcomes) -> Solve:
    """Factorise C + diag(diagonal), where C = ∂p/∂u is the Hessian of log tr exp(H)."""
    roots = jnp.sqrt(jnp.maximum(state.kernel, _LEAST_KERNEL))
    measurement, weights = problem.measurement, problem.observed_weights
    diagonal = jnp.where(problem.binding, diagonal, 1.0)

    if not is_tall(measurement):
        gram = measurement._gram(state.basis, roots) * jnp.outer(weights, weights)
        factor = cholesky(gram - jnp.outer(p, p) + jnp.diag(diagonal))
        return lambda rhs: cholesky_solve(factor, rhs)

    # With C = BBᵀ, Woodbury's identity needs only a D² × D² factor.
    hard = 0 if measurement._gaussian else measurement._equalities
    scale = 1 / jnp.sqrt(problem.on_equalities(1.0, diagonal) if hard else diagonal)[:, None]
    rows = measurement._packed(state.basis) * weights[:, None]
    rows = (rows - jnp.outer(p, jnp.eye(problem.dim).ravel())) * roots.ravel() * scale
    own = problem.on_equalities(diagonal if hard else 1.0, jnp.ones_like(p))[:, None]
    woodbury = _woodbury(rows, own, len(p) - hard)

    def solve(rhs: Array) -> Array:
        # Its subtraction loses a factor t of accuracy, and one refinement wins it back.
        rhs = rhs * scale
        first = woodbury(rhs)
        return scale * (first + woodbury(rhs - own * first - rows @ (rows.T @ first)))

    return solve


def _woodbury(rows: Float[Array, "m n"], own: Float[Array, "m 1"], outcomes: int) -> Solve:
    """Invert rows·rowsᵀ + diag(own). `own` is 1 for outcomes, and may be 0 for the equalities."""
    soft, hard = rows[:outcomes], rows[outcomes:]
    factor = cholesky(soft.T @ soft + jnp.eye(rows.shape[1]))
    if not len(hard):
        return lambda rhs: rhs - soft @ cholesky_solve(factor, soft.T @ rhs)
    responses = cholesky_solve(factor, hard.T)
    schur = cholesky(hard @ responses + jnp.diag(own[outcomes:, 0]))

    def solve(rhs: Array) -> Array:
        free = cholesky_solve(factor, soft.T @ rhs[:outcomes])
        multipliers = cholesky_solve(schur, rhs[outcomes:] - hard @ free)
        return jnp.vstack([rhs[:outcomes] - soft @ (free + responses @ multipliers), multipliers])

    return solve
