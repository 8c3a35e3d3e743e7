"""Small wrappers that decide how a function behaves under vmap and differentiation."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
from jax import lax


def memberwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap, run members in turn on a CPU and together on an accelerator.

    On a CPU a vectorised loop makes every member wait for the slowest, and concurrent batched
    LAPACK calls can deadlock jaxlib 0.10. `function` must not close over traced values.
    """
    wrapped = jax.custom_batching.custom_vmap(function)

    @wrapped.def_vmap
    def rule(_size: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(args)
        flags = jax.tree.leaves(batched)
        members = [leaf for leaf, flag in zip(leaves, flags) if flag]

        def merge(own: list[Any]) -> Any:
            remaining = iter(own)
            merged = [next(remaining) if flag else leaf for leaf, flag in zip(leaves, flags)]
            return jax.tree.unflatten(structure, merged)

        result = lax.platform_dependent(
            members,
            cpu=lambda own: lax.map(lambda one: wrapped(*merge(one)), own),
            default=jax.vmap(lambda one: function(*merge(one))),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def opaque(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `memberwise` function that differentiation treats as a constant."""
    inner = memberwise(function)

    @wraps(function)
    def constant(*args: Any) -> Any:
        return inner(*lax.stop_gradient(args))

    return constant


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)
