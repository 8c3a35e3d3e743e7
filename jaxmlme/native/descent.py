"""One update of L-BFGS: take a step, remember it, and find the next direction.

The memory is in Byrd, Nocedal and Schnabel's compact form, where five products replace the
two-loop recursion.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..base.types import Scalar
from ..runtime.transforms import select
from .call import foreign, kernel_or_twin

RowArray = Float[Array, "rows length"]


class Descent(NamedTuple):
    point: RowArray
    gradient: RowArray
    direction: RowArray
    moves: Float[Array, "k n"]  # S, in a ring
    changes: Float[Array, "k n"]  # Y, of the gradient
    curvatures: Float[Array, " k"]  # s·y
    inverse: Float[Array, "k k"]  # of the matrix s_i·y_j, for i no newer than j
    # The scale of the metric, the slope along the direction, the gradient's norm, and the updates.
    scalars: Float[Array, " 4"]

    @staticmethod
    def at(point: RowArray, memory: int, scale: ArrayLike) -> "Descent":
        """The state at a point, with no direction yet. A step of length 0 gives it one."""
        pairs, none = jnp.zeros((memory, point.size)), jnp.zeros((memory, memory))
        zero, scalars = jnp.zeros_like(point), jnp.array([scale, 0, jnp.inf, 0], float)
        return Descent(point, zero, zero, pairs, pairs, none[0], none, scalars)

    @property
    def slope(self) -> Scalar:
        return self.scalars[1]

    @property
    def norm(self) -> Scalar:
        return self.scalars[2]


def descend(
    last: Descent, metric: Float[Array, " rows"], gradient: RowArray, step: Scalar
) -> Descent:
    """Move by `step` × the direction, to where the gradient is as given. A negative step is none.

    `metric` is the first guess of the inverse Hessian. Where it ends in zeros, those rows of the
    gradient must be zero too, and they cost nothing.
    """
    return kernel_or_twin(_kernel, twin, last, metric, gradient, step)


def _kernel(last: Descent, metric: Array, gradient: RowArray, step: Scalar) -> Descent:
    results = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in last]
    in_place = {i: i for i in range(len(last))}
    call = foreign("descend", results, input_output_aliases=in_place)
    return Descent(*call(*last, metric, gradient, step))


def twin(last: Descent, metric: Float[Array, " rows"], gradient: RowArray, step: Scalar) -> Descent:
    # A branch for the step that is not taken would make XLA copy the whole memory.
    taken = step >= 0
    scale, _, _, count = last.scalars
    place = count.astype(int) % len(last.moves)
    new, metric = jnp.arange(len(last.moves)) == place, jnp.repeat(metric, gradient.shape[1])
    g, move = gradient.ravel(), step * last.direction.ravel()
    change = g - last.gradient.ravel()
    rows = select(taken, (move, change), (last.moves[place], last.changes[place]))
    move, change = lax.optimization_barrier(rows)  # read before the rings are written in place
    moves = lax.dynamic_update_index_in_dim(last.moves, move, place, 0)
    changes = lax.dynamic_update_index_in_dim(last.changes, change, place, 0)
    curvature = move @ change
    curvatures = jnp.where(new, curvature, last.curvatures)
    scale = jnp.where(curvature > 0, curvature / (change @ (metric * change)), scale)
    kept = jnp.where(new | new[:, None], 0.0, last.inverse)
    column = jnp.where(curvature > 0, (new - kept @ (moves @ change)) / curvature, 0.0)
    inverse = jnp.where(new, column[:, None], kept)

    first = inverse @ (moves @ g)
    rest = scale * metric * (g - first @ changes)
    direction = -rest - ((curvatures * first - changes @ rest) @ inverse) @ moves
    scalars = jnp.array([scale, g @ direction, jnp.sqrt(g @ (metric * g)), count + 1])
    vectors = last.point + step * last.direction, gradient, direction.reshape(gradient.shape)
    updated = Descent(*vectors, moves, changes, curvatures, inverse, scalars)
    return select(taken, updated, last)._replace(moves=moves, changes=changes)
