"""A function as one step of the caller's program, which JAX transforms under our own rules.

A `with` block would not do: JAX lowers, batches and differentiates a function after it has
returned. Here each of those enters the rules again, and gives another such step.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from ..base.checks import is_traced

OnArrays = Callable[..., Sequence[Array]]
Mask = tuple[bool, ...]


@contextmanager
def our_rules() -> Iterator[None]:
    """JAX's settings as this package is written for them, on this thread alone."""
    with (
        jax.enable_x64(True),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # a solver meets NaN in the steps that it refuses
        jax.debug_infs(False),
    ):
        yield


class Operation:
    """A function from arrays to a list of arrays.

    If it takes a shortcut that hides how it depends on its arguments, `meaning` is the same
    function without it. That is the one to be differentiated.
    """

    def __init__(
        self, function: OnArrays, results: Any = None, meaning: "Operation | None" = None
    ) -> None:
        self.function, self.meaning = function, meaning
        self.results = None if results is None else types_of(results)

    def __call__(self, *arrays: Array) -> list[Array]:
        return _operation_p.bind(*arrays, operation=self)

    def __repr__(self) -> str:
        return "jaxmlme"

    def run(self, *arrays: Array) -> Sequence[Array]:
        """The results for concrete arrays."""
        return self.function(*arrays)

    def trace(self, arguments: Sequence[Any]) -> list[ShapedArray]:
        """Replace the function by its trace, and return the types of its results."""
        shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arguments]
        with our_rules():
            jaxpr = jax.make_jaxpr(self.function)(*shapes)
        self.function, self.results = jaxpr_as_fun(jaxpr), types_of(jaxpr.out_avals)
        return self.results

    def mapped(self, axes: Sequence[int | None]) -> "Operation":
        meaning = self.meaning and self.meaning.mapped(axes)
        return Operation(jax.vmap(self.function, tuple(axes)), meaning=meaning)

    def transposed(self, linear: Mask, types: Sequence[Any], used: Mask) -> "Operation":
        """The transpose in the `linear` arguments, for cotangents of the `used` results."""
        count = linear.count(False)

        def pull_back(*arrays: Array) -> Sequence[Array]:
            def push(*own: Array) -> list[Array]:
                return list(compress(self.function(*merged(linear, own, arrays[:count])), used))

            shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in types]
            return jax.linear_transpose(push, *shapes)(list(arrays[count:]))

        return Operation(
            pull_back, types, self.meaning and self.meaning.transposed(linear, types, used)
        )


def with_meaning(
    quick: Callable[..., Array], plain: Callable[..., Array], like: Array, *trees: Any
) -> Array:
    """`quick(*trees)`, an array `like` this one, which is differentiated as the equal `plain`."""
    leaves, structure = jax.tree.flatten(trees)

    def on_leaves(function: Callable[..., Array]) -> OnArrays:
        return lambda *own: [function(*jax.tree.unflatten(structure, own))]

    operation = Operation(on_leaves(quick), [like], Operation(on_leaves(plain), [like]))
    return operation(*map(jnp.asarray, leaves))[0]


def types_of(arrays: Sequence[Any]) -> list[ShapedArray]:
    return [ShapedArray(a.shape, a.dtype) for a in arrays]


def parted(mask: Mask, items: Sequence[Any]) -> tuple[list[Any], list[Any]]:
    """The items where the mask is true, and the others."""
    return list(compress(items, mask)), [item for item, flag in zip(items, mask) if not flag]


def merged(mask: Mask, if_true: Sequence[Any], if_false: Sequence[Any]) -> list[Any]:
    """The reverse of `parted`."""
    sources = iter(if_false), iter(if_true)
    return [next(sources[flag]) for flag in mask]


def is_inexact(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def linearised(function: OnArrays, primals: Sequence[Array], moving: Mask) -> tuple[list, Any]:
    """The results, and the map from the tangents of the `moving` arguments to the inexact ones'."""
    moved, still = parted(moving, primals)

    def of_moving(*own: Array) -> tuple[list[Array], list[Array]]:
        results = list(function(*merged(moving, own, still)))
        return list(filter(is_inexact, results)), results

    _, linear, results = jax.linearize(of_moving, *moved, has_aux=True)
    return results, linear


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, operation: Operation) -> tuple:
    moving = tuple(type(tangent) is not ad.Zero for tangent in tangents)
    function, count = (operation.meaning or operation).function, len(primals)
    if is_traced(primals):
        results, residuals, linear = _with_residuals(function, primals, moving)
    else:
        with our_rules(), jax.core.eval_context():
            results, closure = linearised(function, primals, moving)
        residuals, linear = [], lambda _: closure

    first = count + len(residuals)  # of the tangents, among the arguments below

    def from_residuals(*arrays: Array) -> list[Array]:
        return linear(arrays[count:first])(*arrays[first:])

    def from_primals(*arrays: Array) -> list[Array]:
        return linearised(function, arrays[:count], moving)[1](*arrays[first:])

    inexact = list(filter(is_inexact, results))
    tangent = Operation(from_residuals, inexact, meaning=Operation(from_primals, inexact))
    changes = tangent(*primals, *residuals, *compress(tangents, moving))
    zeros = [ad.Zero(jax.typeof(a).to_tangent_aval()) for a in results if not is_inexact(a)]
    return results, merged(tuple(map(is_inexact, results)), changes, zeros)


def _with_residuals(function: OnArrays, primals: Sequence[Array], moving: Mask) -> tuple:
    """The results, what their derivative needs, and a function that makes it from that again."""
    known: dict[str, Any] = {}

    def forward(*arrays: Array) -> list[Array]:
        results, linear = linearised(function, arrays, moving)
        residuals, known["structure"] = jax.tree.flatten(linear)
        residuals = list(map(jnp.asarray, residuals))
        known["count"], known["types"] = len(results), [a.dtype for a in residuals]
        return [*results, *map(_as_bits, residuals)]

    def linear(bits: Sequence[Array]) -> Any:
        return jax.tree.unflatten(known["structure"], map(_from_bits, bits, known["types"]))

    operation = Operation(forward)
    operation.trace(primals)
    outputs = operation(*primals)
    return outputs[: known["count"]], outputs[known["count"] :], linear


def _as_bits(array: Array) -> Array:
    """The array as 32-bit words, which pass through a program of any precision unharmed."""
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    is_wide = jnp.issubdtype(array.dtype, jnp.number) and array.dtype.itemsize >= 4
    return lax.bitcast_convert_type(lax.stop_gradient(array), jnp.uint32) if is_wide else array


def _from_bits(bits: Array, dtype: Any) -> Array:
    if bits.dtype == dtype:
        return bits
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        return lax.bitcast_convert_type(bits, dtype)
    parts = lax.bitcast_convert_type(bits, jnp.finfo(dtype).dtype)
    return lax.complex(parts[..., 0], parts[..., 1])


def _transpose(cotangents: Sequence[Any], *arguments: Any, operation: Operation) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, arguments))
    used = tuple(type(cotangent) is not ad.Zero for cotangent in cotangents)
    unknown, known = parted(linear, arguments)
    types = [a.aval for a in unknown]
    if not any(used):
        return [None for _ in arguments]
    pulled = operation.transposed(linear, types, used)(*known, *compress(cotangents, used))
    return merged(linear, pulled, [None for _ in known])


def _batch(arrays: Sequence[Array], axes: Sequence[Any], *, operation: Operation) -> tuple:
    results = operation.mapped(axes)(*arrays)
    return results, [0 for _ in results]


def _run(*arrays: Array, operation: Operation) -> list[Array]:
    with our_rules():
        return list(map(jnp.asarray, operation.run(*arrays)))


def _result_types(*arguments: ShapedArray, operation: Operation) -> list[ShapedArray]:
    return operation.trace(arguments) if operation.results is None else operation.results


def _lower(context: Any, *arguments: Any, operation: Operation) -> Any:
    with our_rules():
        return mlir.lower_fun(operation.function, multiple_results=True)(context, *arguments)


_operation_p = Primitive("jaxmlme")
_operation_p.multiple_results = True
_operation_p.def_impl(_run)
_operation_p.def_abstract_eval(_result_types)
mlir.register_lowering(_operation_p, _lower)
ad.primitive_jvps[_operation_p] = _jvp
ad.primitive_transposes[_operation_p] = _transpose
batching.primitive_batchers[_operation_p] = _batch
