"""L-BFGS as one compiled loop, for functions that bring their own gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..base.transforms import select

Point = Float[Array, " *shape"]
ValueAndGradient = Callable[[Point], tuple[Float[Array, ""], Point]]

_PATIENCE = 200  # steps without a smaller gradient, after which rounding has taken over
_TRIALS = 30


class _History(NamedTuple):
    """Byrd, Nocedal and Schnabel's compact form: five products replace the two-loop recursion."""

    moves: Float[Array, "k n"]  # S, in a ring
    changes: Float[Array, "k n"]  # Y, of the gradient
    curvatures: Float[Array, " k"]  # s·y
    inverse: Float[Array, "k k"]  # of the matrix s_i·y_j, for i no newer than j
    scale: Float[Array, ""]

    def times(self, gradient: Point) -> Point:
        """The inverse Hessian's estimate, applied."""
        first = self.inverse @ (self.moves @ gradient.ravel())
        rest = self.scale * (gradient.ravel() - first @ self.changes)
        second = (self.curvatures * first - self.changes @ rest) @ self.inverse
        return (rest + second @ self.moves).reshape(gradient.shape)

    def with_pair(self, place: Int[Array, ""], move: Point, change: Point) -> "_History":
        move, change, new = move.ravel(), change.ravel(), jnp.arange(len(self.moves)) == place
        curvature, moves = (
            move @ change,
            lax.dynamic_update_index_in_dim(self.moves, move, place, 0),
        )
        kept = jnp.where(new | new[:, None], 0.0, self.inverse)
        column = jnp.where(curvature > 0, (new - kept @ (moves @ change)) / curvature, 0.0)
        return _History(
            moves,
            lax.dynamic_update_index_in_dim(self.changes, change, place, 0),
            jnp.where(new, curvature, self.curvatures),
            jnp.where(new, column[:, None], kept),
            jnp.where(curvature > 0, curvature / (change @ change), self.scale),
        )


def lbfgs(
    evaluate: ValueAndGradient,
    start: Point,
    *,
    tolerance: Float[ArrayLike, ""],
    max_steps: Int[ArrayLike, ""],
    memory: int = 10,
) -> tuple[Point, Float[Array, ""], Int[Array, ""]]:
    """Minimise until the gradient's norm is below `tolerance`. Return x, that norm and the steps.

    Near a minimum, values differ by less than their rounding while slopes are still accurate. So
    a step is also accepted on its slope alone, as in Hager and Zhang's approximate Wolfe rule.
    """

    def step(carry: tuple) -> tuple:
        x, value, gradient, history, least, idle, steps = carry
        direction = history.times(gradient)
        direction = jnp.where(jnp.vdot(gradient, direction) > 0, -direction, -gradient)
        slope = jnp.vdot(gradient, direction)

        def attempt(trial: tuple) -> tuple:
            length, low, high, *_, count = trial
            new_value, new_gradient = evaluate(x + length * direction)
            new_slope = jnp.vdot(new_gradient, direction)
            level = new_value <= value + 1e-12 * (1e-3 + jnp.abs(value))
            descends = (new_value < value + 1e-4 * length * slope) | (
                level & (new_slope < -0.9 * slope)
            )
            accepted = descends & (new_slope >= 0.9 * slope)
            low, high = jnp.where(descends, length, low), jnp.where(descends, high, length)
            following = jnp.where(jnp.isinf(high), 4 * length, low + (high - low) / 3)
            length = jnp.where(accepted, length, following)
            return length, low, high, new_value, new_gradient, accepted, count + 1

        first: Any = (*map(jnp.float64, (1, 0, jnp.inf)), value, gradient, jnp.array(False), 0)
        length, _, _, new_value, new_gradient, accepted, _ = lax.while_loop(
            lambda trial: ~trial[5] & (trial[6] < _TRIALS), attempt, first
        )
        move = jnp.where(accepted, length * direction, 0.0)
        value, new_gradient = select(accepted, (new_value, new_gradient), (value, gradient))
        history = history.with_pair(steps % memory, move, new_gradient - gradient)
        x, gradient = x + move, new_gradient
        norm = jnp.linalg.norm(gradient)
        idle = jnp.where(accepted, jnp.where(norm < least, 0, idle + 1), _PATIENCE)
        return x, value, gradient, history, jnp.minimum(norm, least), idle, steps + 1

    def running(carry: tuple) -> Array:
        *_, least, idle, steps = carry
        return (least > tolerance) & (idle < _PATIENCE) & (steps < max_steps)

    value, gradient = evaluate(start)
    norm, empty = jnp.linalg.norm(gradient), jnp.zeros((memory, start.size))
    none = jnp.zeros((memory, memory))
    first = (
        start,
        value,
        gradient,
        _History(empty, empty, none[0], none, 1 / jnp.maximum(norm, 1)),
        norm,
    )
    x, _, gradient, *_, steps = lax.while_loop(running, step, (*first, jnp.int32(0), jnp.int32(0)))
    return x, jnp.linalg.norm(gradient), steps
