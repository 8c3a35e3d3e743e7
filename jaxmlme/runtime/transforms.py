"""Pytrees, branches and loops, with their behaviour under vmap and differentiation."""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, field
from functools import partial, wraps
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ..base.checks import is_traced
from .devices import device_plan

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

        if device_plan().in_turn:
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


def map_rows(function: Callable[[Any], Any], rows: Any, row_bytes: float) -> Any:
    """`lax.map`: one row after another on a CPU, and as many together as a GPU's memory holds."""
    plan, count = device_plan(), len(jax.tree.leaves(rows)[0])
    together = None if plan.in_turn else plan.rows_at_once(count, row_bytes)
    return lax.map(function, rows, batch_size=together)


def in_blocks(rows: Any, row_bytes: float) -> Any:
    """The rows as (turns, rows in a turn, ...), for `sum_over`. Rows of zeros fill the last."""
    count = len(jax.tree.leaves(rows)[0])
    size = device_plan().rows_at_once(count, row_bytes)

    def split(a: Any) -> Array:
        padded = jnp.pad(a, [(0, -count % size)] + [(0, 0)] * (a.ndim - 1))
        return padded.reshape(-1, size, *a.shape[1:])

    return jax.tree.map(split, rows)


def sum_over(function: Callable[[Any], tuple[Any, Any]], blocks: Any, unroll: int = 1) -> Any:
    """For each block the function gives two results. Add up the first, and stack the second."""
    once, first = jax.jit(function), jax.tree.map(lambda a: a[0], blocks)
    if len(jax.tree.leaves(blocks)[0]) == 1:
        term, other = once(first)
        return term, jax.tree.map(lambda a: a[None], other)

    def add(total: Any, block: Any) -> tuple[Any, Any]:
        term, other = once(block)
        return jax.tree.map(jnp.add, total, term), other

    zero = jax.tree.map(jnp.zeros_like, once.eval_shape(first)[0])
    return lax.scan(add, zero, blocks, unroll=unroll)


def select(condition: Any, if_true: Any, if_false: Any) -> Any:
    """One of two pytrees, which must have the same structure if the condition is traced."""
    if is_traced(condition):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
    if not np.ndim(condition):
        return if_true if condition else if_false
    # A concrete batch, with one condition for each member.
    return jax.tree.map(lambda a, b: np.where(condition, a.T, b.T).T, if_true, if_false)


@jax.custom_batching.custom_vmap
def _any_member(flag: Array) -> Array:
    """The flag; or under vmap, one flag for all members that says whether any has it."""
    return flag


@_any_member.def_vmap
def _any_rule(_size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _any_member(flags.any() if batched[0] else flags), False


def only_if(needed: Any, compute: Callable[[], Any], otherwise: Any) -> Any:
    """`compute()` if it is needed, and else `otherwise`.

    Unlike `lax.cond` under vmap, it is skipped if no member needs it, and copies no shared array.
    A loop that runs at most once would not do: XLA moves its work in front of it.
    """
    needed = jnp.asarray(needed)

    def where_needed() -> Any:
        return jax.tree.map(partial(jnp.where, needed), compute(), otherwise)

    return lax.cond(_any_member(needed), where_needed, lambda: otherwise)


def or_else(
    done: Any, result: Any, fallback: Callable[..., Any], *args: Any, group: int | None = None
) -> Any:
    """`result` if `done`, and else `fallback(*args)`, which must not close over traced values.

    A concrete `done` is a Python branch, so a fallback that is not needed is not compiled. Under
    vmap, the members that need it are gathered, and take it a `group` at a time. Without a group,
    all members take it if one must.
    """
    if not is_traced(done):
        return result if done else fallback(*args)
    traced_once = jax.jit(fallback)

    def for_all(done: Any, result: Any, args: Any) -> Any:
        return only_if(~done, lambda: traced_once(*args), result)

    if group is None:
        return for_all(done, result, args)
    gathering = jax.custom_batching.custom_vmap(for_all)

    @gathering.def_vmap
    def rule(size: int, batched: list[Any], done: Any, result: Any, args: Any) -> tuple[Any, Any]:
        if 1 < size <= group:
            merged = jax.vmap(for_all, _axes_of(tuple(batched)))(done, result, args)
        else:
            _, merged = _in_groups(
                lambda _, state: ~state[0],
                lambda args, _: (jnp.array(True), traced_once(*args)),
                (args, batched[2]),
                for_each_member(size, (done, result), tuple(batched[:2])),
                min(size, max(group, int(size * device_plan().fallback_share))),
            )
        return merged, jax.tree.map(lambda _: True, merged)

    return gathering(done, result, args)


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


def has_tangent(tangents: Any) -> bool:
    """In a rule with symbolic zeros, whether any of these tangents is not one."""
    return not all(isinstance(own, SymbolicZero) for own in jax.tree.leaves(tangents))


def instantiated(tangents: Any) -> Any:
    """The tangents with arrays in place of their symbolic zeros."""

    def as_array(own: Any) -> Array:
        return jnp.zeros(own.shape, own.dtype) if isinstance(own, SymbolicZero) else own

    return jax.tree.map(as_array, tangents)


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
        state = for_each_member(size, state, batched[1])
        group = int(min(size, device_plan().stepped_members))
        state = _in_groups(running, step, (fixed, batched[0]), state, group)
        return state, jax.tree.map(lambda _: True, state)

    return loop(fixed, state)


def _axes_of(batched: Any) -> Any:
    return jax.tree.map(lambda flag: 0 if flag else None, batched)


def for_each_member(size: int, tree: Any, batched: Any) -> Any:
    """In a batching rule, the tree with the batch axis on every leaf."""
    return jax.tree.map(lambda a, flag: a if flag else lax.broadcast(a, (size,)), tree, batched)


def _in_groups(running: Callable, step: Callable, given: tuple, state: Any, group: int) -> Any:
    """Step the members of a batch that are still running, a group of them at a time.

    `given` holds what is fixed, and which of its leaves have the batch axis.
    """
    (fixed, batched), size = given, len(jax.tree.leaves(state)[0])
    axes = _axes_of(batched)

    def unfinished(state: Any) -> Array:
        return jax.vmap(running, (axes, 0))(fixed, state)

    def advance_all(state: Any) -> Any:
        def advance(fixed: Any, state: Any) -> Any:
            return select(running(fixed, state), step(fixed, state), state)

        return jax.vmap(advance, (axes, 0))(fixed, state)

    def advance_some(state: Any) -> Any:
        chosen = jnp.nonzero(unfinished(state), size=group, fill_value=size)[0]
        read = jnp.where(chosen < size, chosen, chosen[0])  # idle places repeat the first
        if group == 1:
            chosen, read = chosen[0], read[0]
        own = jax.tree.map(lambda a, flag: a[read] if flag else a, fixed, batched)
        stepper = step if group == 1 else jax.vmap(step, (axes, 0))
        moved = stepper(own, jax.tree.map(lambda a: a[read], state))
        return jax.tree.map(lambda a, new: _written(a, chosen, new), state, moved)

    advance = advance_all if group == size > 1 else advance_some
    return lax.while_loop(lambda state: unfinished(state).any(), advance, state)


def _written(whole: Array, places: Array, new: Array) -> Array:
    """The array with new rows."""
    if jnp.iscomplexobj(whole) and not device_plan().scatters_complex:
        parts = (_written(part(whole), places, part(new)) for part in (jnp.real, jnp.imag))
        return lax.complex(*parts)
    return whole.at[places].set(new, mode="drop")
