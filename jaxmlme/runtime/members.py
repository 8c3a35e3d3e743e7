"""Arrays that differ between the members of a batch, inside a pytree that they otherwise share."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..base.checks import array_module
from .transforms import pytree, static


@pytree
class PerMember:
    """An array with batch axes. It has the shape of one member's, so sizes can be read off it.

    `batching.run` and `over_members` give each member its own part. Any other use of its numbers
    raises, and so can never take one member's for those of all.
    """

    array: Any
    ndim: int = static()  # of one member

    @property
    def batch(self) -> tuple[int, ...]:
        return self.array.shape[: self.array.ndim - self.ndim]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.array.shape[len(self.batch) :]

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise ValueError(ONE_AT_A_TIME)

    def spread(self, batch: tuple[int, ...]) -> Any:
        """The array with all of these batch axes."""
        if self.batch == batch:
            return self.array
        xp: Any = jnp if isinstance(self.array, jax.Array) else np
        return xp.broadcast_to(self.array, batch + self.shape)


ONE_AT_A_TIME = "This takes one measurement, and not a batch of them. Pass a member, such as m[0]."


def per_member(array: Any, ndim: int) -> Any:
    """The array, marked as differing between members if it has more axes than one member's."""
    return PerMember(array, ndim) if getattr(array, "ndim", 0) > ndim else array


def _is_marked(node: Any) -> bool:
    return isinstance(node, PerMember)


def marked_in(tree: Any) -> list[PerMember]:
    return list(filter(_is_marked, jax.tree.leaves(tree, _is_marked)))


def replace_marked(function: Callable[[PerMember], Any], tree: Any) -> Any:
    return jax.tree.map(lambda a: function(a) if _is_marked(a) else a, tree, is_leaf=_is_marked)


def unmarked(tree: Any) -> Any:
    """The tree with its whole arrays, for code that broadcasts by itself."""
    return replace_marked(lambda own: own.array, tree)


def batch_of(tree: Any) -> tuple[int, ...]:
    """The batch shape of the marked arrays, which is () if there are none."""
    shapes = [own.batch for own in marked_in(tree)]
    return joint_batch({f"array {i}": shape for i, shape in enumerate(shapes)}) if shapes else ()


def joint_batch(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape to which these batch shapes broadcast. Their keys name them in a refusal."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = " and ".join(f"{shape} for {name}" for name, shape in shapes.items() if shape)
        raise ValueError(
            f"The batch shapes are {listed}, which do not broadcast. Give each member its own, or "
            "one for all; or add axes of length 1 for every combination."
        ) from None


def members_at(tree: Any, batch: tuple[int, ...], index: tuple) -> Any:
    """The tree of the members at this index into the batch axes."""

    def pick(own: PerMember) -> Any:
        whole = array_module(own.array, index).asarray(own.array)
        trailing = [slice(None)] * own.ndim
        return per_member(PerMember(whole, own.ndim).spread(batch)[*index, *trailing], own.ndim)

    return replace_marked(pick, tree)


def taken_apart(tree: Any, batch: tuple[int, ...]) -> tuple[Any, list[Any]]:
    """The tree with its marked arrays left empty, and those arrays with all the batch axes."""
    emptied = replace_marked(lambda own: PerMember(None, own.ndim), tree)
    return emptied, [own.spread(batch) for own in marked_in(tree)]


def filled(emptied: Any, arrays: list[Any]) -> Any:
    """The reverse of `taken_apart`, for one member."""
    remaining = iter(arrays)
    return replace_marked(lambda _: next(remaining), emptied)


def over_members(function: Callable[..., Any], *arguments: Any) -> Any:
    """Map a function of one member over the batch axes of the marked arrays in its arguments."""
    if not (batch := batch_of(arguments)):
        return function(*arguments)
    emptied, arrays = taken_apart(arguments, batch)
    flat = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in arrays]
    results = jax.vmap(lambda own: function(*filled(emptied, own)))(flat)
    return jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), results)
