"""L-BFGS as one compiled loop, for functions that bring their own gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..base.types import Integer, Scalar
from ..native.descent import Descent, RowArray, descend

Point = Float[Array, " *shape"]
Number = Float[ArrayLike, ""]

_PATIENCE = 200  # steps without a smaller gradient, after which rounding has taken over
_TRIALS = 30  # for one step
_SUFFICIENT, _FLATTER = 1e-4, 0.9  # Wolfe's two conditions
_ROUNDING = 1e-12  # of a value, relative to its size
_NO_LINE = [jnp.inf, 0, 0, jnp.inf, 0, jnp.inf, 0, -1]
Steps = Int[ArrayLike, ""]
Evaluate = Callable[[Point], tuple[Scalar, Point]]  # the value and the gradient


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


class LBFGSState(NamedTuple):
    descent: Descent
    line: Float[Array, " 8"]

    @staticmethod
    def at(start: RowArray, memory: int, first_length: Number = 1.0) -> "LBFGSState":
        """The state before any step. Its first trial only evaluates the start."""
        return LBFGSState(Descent.at(start, memory, first_length), jnp.array(_NO_LINE))

    def reopened(self) -> "LBFGSState":
        """The same point and memory, for a function that has since been tilted."""
        return self._replace(line=jnp.array(_NO_LINE))

    @property
    def steps(self) -> Integer:
        return jnp.maximum(_Line(*self.line).steps, 0).astype(jnp.int32)

    @property
    def value(self) -> Scalar:
        return _Line(*self.line).value


def lbfgs(
    evaluate: Evaluate, start: Point, *, tolerance: Number, max_steps: Steps, memory: int = 10
) -> tuple[Point, Scalar, Integer]:
    """Minimise until the gradient's norm is below `tolerance`. Return x, the norm and the steps."""

    def on_rows(x: RowArray) -> tuple[Scalar, RowArray]:
        value, gradient = evaluate(x.reshape(start.shape))
        return value, gradient.reshape(1, -1)

    found = resume(on_rows, LBFGSState.at(start.reshape(1, -1), memory), tolerance, max_steps)
    return found.descent.point.reshape(start.shape), found.descent.norm, found.steps


def resume(
    evaluate: Evaluate,
    search: LBFGSState,
    tolerance: Number,
    max_steps: Steps,
    metric: Float[Array, " rows"] | None = None,
    noise: Number = 0.0,
) -> LBFGSState:
    """Go on with a search. `metric` is each row's inverse curvature, and `noise` that of values.

    Near a minimum, values differ by less than their rounding while slopes are still accurate. So
    a step is also accepted on its slope alone, as in Hager and Zhang's approximate Wolfe rule.
    """
    weights = jnp.ones(len(search.descent.point)) if metric is None else metric

    def try_step(search: LBFGSState) -> LBFGSState:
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
        fields = [jnp.where(accepted, *pair) for pair in zip(onward, retry)]
        return LBFGSState(at, jnp.stack(fields))

    def running(search: LBFGSState) -> Array:
        line = _Line(*search.line)
        stuck = (line.idle >= _PATIENCE) | (line.trials >= _TRIALS) | ~(search.descent.slope <= 0)
        return (line.least > tolerance) & ~stuck & (jnp.maximum(line.steps, 0) < max_steps)

    return lax.while_loop(running, try_step, search)
