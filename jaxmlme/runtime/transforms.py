"""Pytrees, branches and loops, with their behaviour under vmap and differentiation."""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, field
from functools import partial, wraps
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..base.checks import is_traced
from . import devices

_LANES = 32  # members stepped together on a CPU
T = TypeVar("T")


def static(default: Any = MISSING) -> Any:
    """A field of a pytree that is no array, and so is part of a compiled program."""
    return field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def pytree(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass that JAX can pass into and out of programs."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))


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

        if devices.on_cpu():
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
    """One of two pytrees, which must have the same structure if the condition is traced."""
    if not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def only_if(needed: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
    """A `cond` as a loop that runs at most once.

    Under vmap it is skipped if no member needs it, and shared arrays are not copied.
    """

    def once(_: tuple) -> tuple:
        return compute(), jnp.array(False)

    return lax.while_loop(lambda carry: carry[1], once, (otherwise, needed))[0]


def or_else(done: Any, result: Any, fallback: Callable[..., Any], *args: Any) -> Any:
    """`result` if `done`, and else `fallback(*args)`, which must not close over traced values.

    A concrete `done` is a Python branch, so a fallback that is not needed is not compiled. Under
    vmap the fallback runs for all members. So would a `lax.cond`, but that also copies shared
    arrays for each member, which the batching rules here cannot take.
    """
    if not is_traced(done):
        return result if done else fallback(*args)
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
    one, _ = without_derivative((jnp.ones_like(primals[1]), primals[1]), message)
    return primals[0], tangents[1] * one


def symmetric_map(apply: Callable[[Array], Array], x: Array) -> Array:
    """`apply(x)` for a symmetric linear map, which reverse mode can then use as its own transpose.

    So `apply` may hold loops and kernels. What it closes over must have no derivative.
    """
    return lax.custom_linear_solve(lambda v: v, x, lambda _, b: apply(b), symmetric=True)


def without_derivative(tree: Any, message: str) -> Any:
    """`tree`, but differentiating it raises instead of giving a silent zero."""
    return _guarded(tree, message) if is_traced(tree) else tree


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _guarded(tree: Any, message: str) -> Any:
    return tree


@_guarded.defjvp
def _refuse_derivative(message: str, _primals: Any, _tangents: Any) -> Any:
    raise ValueError(message)


def batched_while_loop(
    running: Callable[[Any, Any], Array], step: Callable[[Any, Any], Any], fixed: Any, state: Any
) -> Any:
    """`lax.while_loop` over `state`. Under vmap, members that have finished are not stepped.

    The functions take (fixed, state), and must not close over traced values.
    """

    @jax.custom_batching.custom_vmap
    def loop(fixed: Any, state: Any) -> Any:
        return lax.while_loop(lambda s: running(fixed, s), lambda s: step(fixed, s), state)

    @loop.def_vmap
    def rule(size: int, batched: list[Any], fixed: Any, state: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, batched[0])

        def for_each_member(a: Array, is_batched: bool) -> Array:
            return a if is_batched else lax.broadcast(a, (size,))

        state = jax.tree.map(for_each_member, state, batched[1])
        lanes = min(size, _LANES) if devices.on_cpu() else size

        def unfinished(state: Any) -> Array:
            return jax.vmap(running, (axes, 0))(fixed, state)

        def advance(state: Any) -> Any:
            chosen = jnp.nonzero(unfinished(state), size=lanes, fill_value=size)[0]
            read = jnp.where(chosen < size, chosen, chosen[0])  # idle lanes repeat the first
            own = jax.tree.map(lambda a, flag: a[read] if flag else a, fixed, batched[0])
            moved = jax.vmap(step, (axes, 0))(own, jax.tree.map(lambda a: a[read], state))
            return jax.tree.map(lambda a, new: a.at[chosen].set(new, mode="drop"), state, moved)

        state = lax.while_loop(lambda state: unfinished(state).any(), advance, state)
        return state, jax.tree.map(lambda _: True, state)

    return loop(fixed, state)
