"""Conjugate gradients, for linear maps that are never formed."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

Vector = Inexact[Array, " *shape"]
LinearMap = Callable[[Vector], Vector]

_ROUGH_GAIN, _REFINEMENTS = 1e-5, 6  # two rounds are usual


def _dot(a: Vector, b: Vector) -> Array:
    return jnp.vdot(a, b).real


def least_squares(
    apply: LinearMap, transpose: LinearMap, target: Vector, *, tolerance: float, max_steps: int
) -> tuple[Vector, Vector]:
    """Minimise ‖target − apply(x)‖. Return x and the residual, which can only be too large."""

    def step(carry: tuple) -> tuple:
        x, residual, direction, slope, steps = carry
        image = apply(direction)
        length = slope / _dot(image, image)
        residual = residual - length * image
        gradient = transpose(residual)
        new_slope = _dot(gradient, gradient)
        onward = gradient + new_slope / slope * direction
        return x + length * direction, residual, onward, new_slope, steps + 1

    gradient = transpose(target)
    first_slope = _dot(gradient, gradient)

    def running(carry: tuple) -> Array:
        _, residual, _, slope, steps = carry
        useful = (_dot(residual, residual) > tolerance**2) & (slope > 1e-24 * first_slope + 1e-28)
        return useful & (steps < max_steps)

    x = lax.while_loop(running, step, (0 * gradient, target, gradient, first_slope, 0))[0]
    return x, target - apply(x)


def conjugate_gradients(
    apply: LinearMap,
    target: Vector,
    max_steps: int,
    tolerance: float,
    precondition: LinearMap | None = None,
) -> Vector:
    """Solve a positive semidefinite system. The result is NaN if that fails."""
    options: dict[str, Any] = {"tol": tolerance, "atol": 1e-20, "maxiter": max_steps}
    x, _ = jax.scipy.sparse.linalg.cg(apply, target, M=precondition, **options)
    return _if_solved(x, target - apply(x), target)


def refined_solve(
    apply: LinearMap, rough: LinearMap, target: Vector, max_steps: int, tolerance: float
) -> Vector:
    """The same solution, by iterative refinement with a cheaper map that errs by about 1e-7."""
    goal = tolerance * jnp.sqrt(_dot(target, target)) + 1e-20

    def refine(carry: tuple[Vector, Vector, Array]) -> tuple[Vector, Vector, Array]:
        x, residual, rounds = carry
        options: dict[str, Any] = {"tol": _ROUGH_GAIN, "atol": goal / 2, "maxiter": max_steps}
        x += jax.scipy.sparse.linalg.cg(rough, residual, **options)[0]
        return x, target - apply(x), rounds + 1

    def running(carry: tuple[Vector, Vector, Array]) -> Array:
        return (_dot(carry[1], carry[1]) > goal**2) & (carry[2] < _REFINEMENTS)

    x, residual, _ = lax.while_loop(running, refine, (0 * target, target, jnp.int32(0)))
    return _if_solved(x, residual, target)


def _if_solved(x: Vector, residual: Vector, target: Vector) -> Vector:
    # The true residual is a little above the one that the iteration keeps.
    solved = _dot(residual, residual) <= 1e-12 * _dot(target, target) + 1e-38
    return jnp.where(solved, x, jnp.nan)
