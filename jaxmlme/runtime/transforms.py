"""Small wrappers that decide how a function behaves under vmap and differentiation."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

import jax
from jax import lax

from ..base.checks import is_traced


def on_cpu() -> bool:
    """Whether the data are on a CPU. `batching.run` makes their device the default."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"


def memberwise(function: Callable[..., Any]) -> Callable[..., Any]:
    """Under vmap, run members in turn on a CPU and together on an accelerator.

    On a CPU a vectorised loop makes every member wait for the slowest, and holds all their
    working memory at once. `function` must not close over traced values.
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

        if on_cpu():
            result = lax.map(lambda one: wrapped(*merge(one)), members)
        else:
            result = jax.vmap(lambda one: function(*merge(one)))(members)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def opaque(function: Callable[..., Any], *, in_turn: bool = True) -> Callable[..., Any]:
    """A function that differentiation treats as a constant. It is `memberwise` if `in_turn`."""
    inner = memberwise(function) if in_turn else function

    @wraps(function)
    def constant(*args: Any) -> Any:
        return inner(*lax.stop_gradient(args))

    return constant


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """`where` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jax.numpy.where(condition, a, b), if_true, if_false)


def only_if(needed: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
    """A `cond` as a loop that runs at most once.

    Under vmap it is skipped if no member needs it, and shared arrays are not copied.
    """

    def once(_: tuple) -> tuple:
        return compute(), jax.numpy.array(False)

    return lax.while_loop(lambda carry: carry[1], once, (otherwise, needed))[0]


def or_else(done: Any, result: Any, fallback: Callable[..., Any], *args: Any) -> Any:
    """`result` if `done`, and else `fallback(*args)`, which must not close over traced values.

    Under vmap the fallback runs for all members. So would a `lax.cond`, but that also copies shared
    arrays for each member, which the batching rules here cannot take.
    """
    traced_once = jax.jit(fallback)

    @jax.custom_batching.custom_vmap
    def branch(done: Any, result: Any, args: Any) -> Any:
        return lax.cond(done, lambda: result, lambda: traced_once(*args))

    @branch.def_vmap
    def rule(_size: int, batched: list[Any], *operands: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        merged = jax.vmap(lambda d, r, a: select(d, r, traced_once(*a)), axes)(*operands)
        return merged, jax.tree.map(lambda _: True, merged)

    return branch(done, result, args)


@jax.custom_jvp
def with_slope_of(value: Any, surrogate: Any) -> Any:
    """`value`, with the first derivative of `surrogate`. A second derivative raises."""
    return value


@with_slope_of.defjvp
def _slope_jvp(primals: Any, tangents: Any) -> Any:
    message = "Bounds have first derivatives only. Take differences of the gradient."
    # Passing the tangent's factor through the guard keeps the guard from being pruned.
    one, _ = without_derivative((jax.numpy.ones_like(primals[1]), primals[1]), message)
    return primals[0], tangents[1] * one


def without_derivative(tree: Any, message: str) -> Any:
    """`tree`, but differentiating it raises instead of giving a silent zero."""
    return _guarded(tree, message) if is_traced(tree) else tree


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _guarded(tree: Any, message: str) -> Any:
    return tree


@_guarded.defjvp
def _refuse_derivative(message: str, _primals: Any, _tangents: Any) -> Any:
    raise ValueError(message)
