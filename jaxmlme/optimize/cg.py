"""Conjugate gradients, for linear maps that are never formed."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Inexact

Vector = Inexact[Array, " *shape"]
LinearMap = Callable[[Vector], Vector]

_ROUGH_GAIN = 1e-5  # asked of a round with the rough map, so two rounds are usual
_LEAST_GAIN = 1e-2  # a round that gains less shows that the rough map is of no more use
_PATIENCE = 50  # steps without a new least residual; in a sound solve they are a handful


def _dot(a: Vector, b: Vector) -> Array:
    return jnp.vdot(a, b).real


def _norm(a: Vector) -> Array:
    return jnp.sqrt(_dot(a, a))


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
    """The same solution, by iterative refinement with a cheaper map that errs by about 1e-7.

    Its errors gather along directions without curvature. If they stall it, `apply` takes over.
    """
    goal = tolerance * _norm(target) + 1e-20

    def refine(last: _Refinement) -> _Refinement:
        size = _norm(last.residual)
        x = last.x + _best_iterate(
            lambda direction: lax.cond(last.exact, apply, rough, direction),
            last.residual,
            goal=jnp.where(last.exact, goal / 2, jnp.maximum(goal / 2, _ROUGH_GAIN * size)),
            patience=jnp.where(last.exact, max_steps, _PATIENCE),
            max_steps=max_steps,
        )
        residual = target - apply(x)
        stalled = ~(_norm(residual) < _LEAST_GAIN * size)
        return _Refinement(x, residual, exact=stalled, done=last.exact)

    def running(last: _Refinement) -> Array:
        return (_norm(last.residual) > goal) & ~last.done

    no = jnp.array(False)
    end = lax.while_loop(running, refine, _Refinement(0 * target, target, exact=no, done=no))
    return _if_solved(end.x, end.residual, target)


class _Refinement(NamedTuple):
    x: Vector
    residual: Vector
    exact: Array  # whether the next round needs the exact map
    done: Array


class _Search(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    steps: Array
    best: Vector  # the x of least residual so far
    least: Array
    best_step: Array


def _best_iterate(
    apply: LinearMap, target: Vector, *, goal: Array, patience: Array, max_steps: int
) -> Vector:
    """Conjugate gradients that stop at the goal, or when the residual has ceased to shrink."""

    def step(last: _Search) -> _Search:
        image, square = apply(last.direction), _dot(last.residual, last.residual)
        length = square / _dot(last.direction, image)
        x, residual = last.x + length * last.direction, last.residual - length * image
        size, steps = _norm(residual), last.steps + 1
        better = size < last.least
        return _Search(
            x,
            residual,
            direction=residual + size**2 / square * last.direction,
            steps=steps,
            best=jnp.where(better, x, last.best),
            least=jnp.where(better, size, last.least),
            best_step=jnp.where(better, steps, last.best_step),
        )

    def running(last: _Search) -> Array:
        # A slow solve has long plateaus, so the wait grows with the steps that were of use.
        hopeful = last.steps - last.best_step < patience + last.best_step // 4
        return (last.least > goal) & hopeful & (last.steps < max_steps)

    origin, zero = 0 * target, jnp.int32(0)
    first = _Search(origin, target, target, zero, origin, _norm(target), zero)
    return lax.while_loop(running, step, first).best


def _if_solved(x: Vector, residual: Vector, target: Vector) -> Vector:
    # The true residual is a little above the one that the iteration keeps.
    solved = _dot(residual, residual) <= 1e-12 * _dot(target, target) + 1e-38
    return jnp.where(solved, x, jnp.nan)
