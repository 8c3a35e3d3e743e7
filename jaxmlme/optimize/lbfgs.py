"""L-BFGS as one compiled loop, for functions that bring their own gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..linalg.matrices import Scalar
from ..native.descent import Descent, Rows, descend

Point = Float[Array, " *shape"]
Number = Float[ArrayLike, ""]

_PATIENCE = 200  # steps without a smaller gradient, after which rounding has taken over
_TRIALS = 30  # for one step
_SUFFICIENT, _FLATTER = 1e-4, 0.9  # Wolfe's two conditions
_ROUNDING = 1e-12  # of a value, relative to its size


class _Line(NamedTuple):
    """The search along the current direction. As one array, it costs XLA one operation."""

    value: Scalar  # at the current point
    length: Scalar  # of the next trial
    low: Scalar
    high: Scalar
    trials: Scalar
    least: Scalar  # the smallest norm of the gradient so far
    idle: Scalar
    steps: Scalar


class Search(NamedTuple):
    descent: Descent
    line: Float[Array, " 8"]

    @staticmethod
    def at(start: Rows, memory: int, first_length: Number = 1.0) -> "Search":
        """The first trial is the start itself, which is no step."""
        line = jnp.array([jnp.inf, 0, 0, jnp.inf, 0, jnp.inf, 0, -1])
        return Search(Descent.at(start, memory, first_length), line)

    @property
    def steps(self) -> Int[Array, ""]:
        return jnp.maximum(_Line(*self.line).steps, 0).astype(jnp.int32)


def lbfgs(
    evaluate: Callable[[Point], tuple[Scalar, Point]],
    start: Point,
    *,
    tolerance: Number,
    max_steps: Int[ArrayLike, ""],
    memory: int = 10,
) -> tuple[Point, Scalar, Int[Array, ""]]:
    """Minimise until the gradient's norm is below `tolerance`. Return x, the norm and the steps."""

    def on_rows(x: Rows) -> tuple[Scalar, Rows]:
        value, gradient = evaluate(x.reshape(start.shape))
        return value, gradient.reshape(1, -1)

    found = resume(on_rows, Search.at(start.reshape(1, -1), memory), tolerance, max_steps)
    return found.descent.point.reshape(start.shape), found.descent.norm, found.steps


def resume(
    evaluate: Callable[[Rows], tuple[Scalar, Rows]],
    search: Search,
    tolerance: Number,
    max_steps: Int[ArrayLike, ""],
    metric: Float[Array, " rows"] | None = None,
    noise: Number = 0.0,
) -> Search:
    """Go on with a search. `metric` is each row's inverse curvature, and `noise` that of values.

    Near a minimum, values differ by less than their rounding while slopes are still accurate. So
    a step is also accepted on its slope alone, as in Hager and Zhang's approximate Wolfe rule.
    """
    weights = jnp.ones(len(search.descent.point)) if metric is None else metric

    def try_step(search: Search) -> Search:
        at, line = search.descent, _Line(*search.line)
        value, gradient = evaluate(at.point + line.length * at.direction)
        slope = jnp.vdot(gradient, at.direction)
        level = value <= line.value + noise + _ROUNDING * (1e-3 + jnp.abs(line.value))
        descends = value < line.value + _SUFFICIENT * line.length * at.slope
        descends |= level & (slope < -_FLATTER * at.slope)
        accepted = (descends & (slope >= _FLATTER * at.slope)) | (line.steps < 0)
        at = descend(at, weights, gradient, jnp.where(accepted, line.length, -1.0))

        low = jnp.where(descends, line.length, line.low)
        high = jnp.where(descends, line.high, line.length)
        following = jnp.where(jnp.isinf(high), 4 * line.length, low + (high - low) / 3)
        retry = line._replace(length=following, low=low, high=high, trials=line.trials + 1)
        length = jnp.where(line.steps < 0, 1 / jnp.maximum(at.norm, 1), 1.0)
        idle = jnp.where(at.norm < line.least, 0, line.idle + 1)
        least = jnp.minimum(at.norm, line.least)
        onward: list[Any] = [value, length, 0, jnp.inf, 0, least, idle, line.steps + 1]
        return Search(at, jnp.stack([jnp.where(accepted, *pair) for pair in zip(onward, retry)]))

    def running(search: Search) -> Array:
        line = _Line(*search.line)
        stuck = (line.idle >= _PATIENCE) | (line.trials >= _TRIALS) | ~(search.descent.slope <= 0)
        return (line.least > tolerance) & ~stuck & (jnp.maximum(line.steps, 0) < max_steps)

    return lax.while_loop(running, try_step, search)
