"""optax's L-BFGS as one compiled loop, for functions that bring their own gradient."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..base.transforms import select

Point = Float[Array, " *shape"]
ValueAndGradient = Callable[[Point], tuple[Float[Array, ""], Point]]

_PATIENCE = 200  # steps without a smaller gradient, after which rounding has taken over
_TRIALS = 30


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
    import optax

    precondition = optax.scale_by_lbfgs(memory_size=memory)

    def step(carry: tuple) -> tuple:
        x, value, gradient, history, least, idle, steps = carry
        direction, history = precondition.update(gradient, history, x)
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
        x, value, gradient = select(
            accepted,
            (x + length * direction, new_value, new_gradient),
            (x, value, gradient),
        )
        norm = jnp.linalg.norm(gradient)
        idle = jnp.where(accepted, jnp.where(norm < least, 0, idle + 1), _PATIENCE)
        return x, value, gradient, history, jnp.minimum(norm, least), idle, steps + 1

    def running(carry: tuple) -> Array:
        *_, least, idle, steps = carry
        return (least > tolerance) & (idle < _PATIENCE) & (steps < max_steps)

    value, gradient = evaluate(start)
    first = (start, value, gradient, precondition.init(start), jnp.linalg.norm(gradient))
    x, _, gradient, *_, steps = lax.while_loop(running, step, (*first, jnp.int32(0), jnp.int32(0)))
    return x, jnp.linalg.norm(gradient), steps
