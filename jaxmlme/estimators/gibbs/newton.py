"""The Gibbs state at a point of the path, and the Newton system of the dual problem around it.

An eigensolver errs by 1e-16·‖H‖ in every eigenvalue of H = Σ u_j Π_j − tZ, so a large tZ drowns the
rest. With Z = BB†, the block of H near the kernel of Z can be formed without that error, and a
second diagonalisation of that block removes it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.types import Matrix, Outcomes, Scalar
from ...likelihood.dual import GibbsState, PathPoint, gibbs_state, with_exponents
from ...likelihood.problem import Problem
from ...linalg import cholesky, cholesky_solve, eigh
from ...matrices import EPS, dagger
from ...measurements.cost import is_tall
from ...runtime.transforms import only_if

KERNEL = 1e-13  # eigenvalues of Z or G below this, relative to 1, are rounding
_DROWNING = 1e7  # the size of H from which the second pass is made
_NEAR = 1e-5  # of that size: the exponents that it treats
Solve = Callable[[Float[Array, "m k"]], Float[Array, "m k"]]

_LEAST_KERNEL = 1e-60  # keeps denormal numbers out of the products


def root_of_unobserved(problem: Problem) -> Matrix:
    """The factor B of Z = BB†, with its kernel made exact."""
    values, vectors = eigh(problem.unobserved)
    return vectors * jnp.sqrt(jnp.where(values > KERNEL, values, 0.0))


def state_at(problem: Problem, root: Matrix, point: PathPoint) -> GibbsState:
    observed = problem.combine(point.u)
    first = gibbs_state(observed - point.t * problem.unobserved)
    size = first.exponents[-1] - first.exponents[0]

    def second_pass() -> GibbsState:
        near = first.exponents > first.exponents[-1] - _NEAR * size
        columns = first.basis * near
        pressed = dagger(root) @ columns
        block = dagger(columns) @ observed @ columns - point.t * dagger(pressed) @ pressed
        floor = first.exponents[-1] - 2 * _NEAR * size
        exponents, turn = eigh(block + floor * jnp.diag(~near))
        # The far columns come first in both passes, and stay as they were.
        basis = jnp.where(near, first.basis @ turn, first.basis)
        return with_exponents(jnp.where(near, exponents, first.exponents), basis)

    return only_if(size > _DROWNING, second_pass, first)


def rounding_of(problem: Problem, point: PathPoint, state: GibbsState) -> Scalar:
    """The rounding error of H, which grows with t wherever the data cannot be matched."""
    terms = jnp.abs(point.u) @ problem.traces / problem.dim
    size = jnp.abs(state.exponents).max()
    return EPS * (1 + terms + jnp.where(size > _DROWNING, terms + _NEAR * size, size))


def newton_solver(problem: Problem, state: GibbsState, p: Outcomes, diagonal: Outcomes) -> Solve:
    """Factorise C + diag(diagonal), where C = ∂p/∂u is the Hessian of log tr exp(H)."""
    roots = jnp.sqrt(jnp.maximum(state.kernel, _LEAST_KERNEL))
    operators, weights = problem.operators, problem.observed_weights
    diagonal = jnp.where(problem.binding, diagonal, 1.0)

    if not is_tall(operators):
        gram = operators.gram(state.basis, roots) * jnp.outer(weights, weights)
        factor = cholesky(gram - jnp.outer(p, p) + jnp.diag(diagonal))
        return lambda rhs: cholesky_solve(factor, rhs)

    # With C = BBᵀ, Woodbury's identity needs only a D² × D² factor.
    hard = problem.system.equalities
    scale = 1 / jnp.sqrt(problem.on_exact_equalities(1.0, diagonal))[:, None]
    rows = operators.rows(state.basis) * weights[:, None]
    rows = (rows - jnp.outer(p, jnp.eye(problem.dim).ravel())) * roots.ravel() * scale
    own = problem.on_exact_equalities(diagonal, jnp.ones_like(p))[:, None]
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
