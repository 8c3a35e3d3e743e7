"""Derivatives outside `jit`, where the values are concrete although they come in tracers.

The value is then found as for any eager call, and its derivative is a program of its own. So no
fallback is compiled unless it is needed, and the cache can keep both programs.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .operations import Mask, Operation, is_inexact, linearised, merged

Compile = Callable[[Callable[..., Any], int], Callable[..., Any]]  # a function and its static count


def is_differentiated_eagerly(*trees: Any) -> bool:
    tracers = [leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.core.Tracer)]
    return bool(tracers) and all(own.to_concrete_value() is not None for own in tracers)


def concrete(tree: Any) -> Any:
    """The values inside the tracers of an eager derivative."""

    def value_of(leaf: Any) -> Any:
        return leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf

    return jax.tree.map(value_of, tree)


class _Derivative(NamedTuple):
    """The static part of a derivative's program."""

    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    structure: Any  # of the other arguments
    moving: Mask  # which of their leaves have a tangent

    def on_leaves(self, *leaves: Array) -> list[Array]:
        arguments = jax.tree.unflatten(self.structure, leaves)
        return jax.tree.leaves(self.function(*self.static, *arguments))


def _push(derivative: _Derivative, *arrays: Array) -> list[Array]:
    primals, tangents = arrays[: len(derivative.moving)], arrays[len(derivative.moving) :]
    return linearised(derivative.on_leaves, primals, derivative.moving)[1](*tangents)


def _pull(derivative: _Derivative, used: Mask, *arrays: Array) -> Sequence[Array]:
    moving = derivative.moving
    types = list(compress(arrays, moving))
    linear = (*(False for _ in moving), *(True for _ in types))
    return Operation(partial(_push, derivative)).transposed(linear, types, used).function(*arrays)


class _Kept(Operation):
    """An operation that is known before it is traced, so that its program can be looked up."""

    def __init__(self, compile: Compile, function: Any, static: tuple, results: Any) -> None:
        super().__init__(partial(function, *static), results)
        self.compile, self.static = compile, static
        self.program = partial(compile(function, len(static)), *static)

    def run(self, *arrays: Array) -> Sequence[Array]:
        return self.program(*arrays)

    def transposed(self, linear: Mask, types: Sequence[Any], used: Mask) -> Operation:
        derivative, *is_pull = self.static
        if is_pull or not all(linear[len(derivative.moving) :]):
            return super().transposed(linear, types, used)
        return _Kept(self.compile, _pull, (derivative, used), types)


def with_derivative_of(
    function: Callable[..., Any], static: tuple, arguments: tuple, value: Any, compile: Compile
) -> Any:
    """`value`, with the derivative of `function(*static, *arguments)`, which must equal it."""
    leaves, structure = jax.tree.flatten(arguments)
    results, result_structure = jax.tree.flatten(value)
    inexact = tuple(map(is_inexact, results))

    @jax.custom_jvp
    def known(*_: Array) -> list[Array]:
        return list(compress(results, inexact))

    @partial(known.defjvp, symbolic_zeros=True)
    def rule(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
        moving = tuple(not isinstance(tangent, SymbolicZero) for tangent in tangents)
        derivative, values = _Derivative(function, static, structure, moving), known(*primals)
        return values, _Kept(compile, _push, (derivative,), values)(
            *primals, *compress(tangents, moving)
        )

    whole = [leaf for leaf, flag in zip(results, inexact) if not flag]
    moved = known(*(leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves))
    return jax.tree.unflatten(result_structure, merged(inexact, moved, whole))
