"""Serve a program of any precision and strictness, while the work inside is done in float64."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..base.checks import CALLER_IS_32_BIT, is_traced
from .operations import Operation, merged, our_rules, parted

P = ParamSpec("P")
T = TypeVar("T")

_PAIRS = [("float64", "float32"), ("complex128", "complex64"), ("int64", "int32")]
_NARROW = {np.dtype(wide): np.dtype(narrow) for wide, narrow in _PAIRS}
_WIDE = {np.dtype(narrow): np.dtype(wide) for wide, narrow in _PAIRS[:2]}


class Exact:
    """A pytree that may hold exact NumPy arrays, which flattening it would round."""

    def _is_exact(self) -> bool:
        raise NotImplementedError


class Directed:
    """A result with bounds, which must be rounded outwards."""

    def _rounded_outwards(self) -> Any:
        raise NotImplementedError


def follows_our_rules() -> bool:
    config: Any = jax.config
    promotes = config.jax_numpy_rank_promotion, config.jax_numpy_dtype_promotion
    checks = config.jax_debug_nans or config.jax_debug_infs
    return config.jax_enable_x64 and promotes == ("allow", "standard") and not checks


def any_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Let a public function be called with float64 turned off, or with JAX's strict checks on.

    Arrays then come out in the caller's precision, eagerly and under every transformation.
    """

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if follows_our_rules():
            return function(*args, **kwargs)
        return _sealed(function, args, kwargs, narrow=not jax.config.read("jax_enable_x64"))

    return call


def on_host(function: Callable[P, T]) -> Callable[P, T]:
    """The same for a function that runs outside `jit`, and whose results stay as they are."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if follows_our_rules():
            return function(*args, **kwargs)
        narrow = not jax.config.read("jax_enable_x64")
        with our_rules(), CALLER_IS_32_BIT.set(narrow):
            return function(*map(_widened, args), **{k: _widened(v) for k, v in kwargs.items()})

    return call


def _sealed(function: Callable[..., Any], args: tuple, kwargs: dict, narrow: bool) -> Any:
    """Call the function as one `Operation` on its tracers. All else stays concrete inside it."""
    arguments, count, names = [*args, *kwargs.values()], len(args), list(kwargs)
    # An argument with no tracer is passed as it came, since flattening would sort a dictionary.
    has_tracer = tuple(any(map(_is_tracer, _flatten(own)[0])) for own in arguments)
    with_tracers, untouched = parted(has_tracer, arguments)
    leaves, structure = _flatten(with_tracers)
    traced = tuple(map(_is_tracer, leaves))
    tracers, concrete = parted(traced, leaves)
    returned: dict[str, Any] = {}

    def on_tracers(*own: Array) -> list[Array]:
        rebuilt = jax.tree.unflatten(structure, merged(traced, own, concrete))
        given = list(map(_widened, merged(has_tracer, rebuilt, untouched)))
        with CALLER_IS_32_BIT.set(narrow):
            result = function(*given[:count], **dict(zip(names, given[count:])))
        outputs, returned["structure"] = _flatten(_narrowed(result) if narrow else result)
        returned["is array"] = tuple(map(_is_array, outputs))
        arrays, returned["others"] = parted(returned["is array"], outputs)
        return arrays

    if tracers:
        arrays = Operation(on_tracers)(*tracers)
    else:
        with our_rules(), jax.core.eval_context():
            arrays = on_tracers()
    outputs = merged(returned["is array"], arrays, returned["others"])
    return jax.tree.unflatten(returned["structure"], outputs)


def _flatten(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, lambda node: isinstance(node, Exact) and node._is_exact())


def _is_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _converted(tree: Any, types: dict[Any, Any], convert: Callable[[list[Any]], list[Any]]) -> Any:
    leaves, structure = _flatten(tree)
    changed = tuple(_is_array(leaf) and leaf.dtype in types for leaf in leaves)
    if not any(changed):
        return tree
    arrays, others = parted(changed, leaves)
    return jax.tree.unflatten(structure, merged(changed, convert(arrays), others))


def _widened(tree: Any) -> Any:
    def widen(array: Any) -> Any:
        placed = _is_tracer(array) or getattr(array, "committed", False)
        return (array if placed else np.asarray(array)).astype(_WIDE[array.dtype])

    return _converted(tree, _WIDE, lambda arrays: list(map(widen, arrays)))


def _narrowed(result: Any) -> Any:
    result = result._rounded_outwards() if isinstance(result, Directed) else result
    return _converted(result, _NARROW, _narrow)


@jax.jit
def _narrow(arrays: list[Array]) -> list[Array]:
    return [array.astype(_NARROW[array.dtype]) for array in arrays]


def towards(limit: float, bound: Any) -> Any:
    """The nearest 32-bit number to a bound in the direction of ±∞, with the bound's derivative."""
    if bound is None:
        return None
    xp: Any = jnp if is_traced(bound) else np
    still = xp.asarray(lax.stop_gradient(bound) if xp is jnp else bound)
    finite = xp.where(xp.isfinite(still), still, 0.0)
    near = finite.astype(np.float32)
    inside = np.sign(limit) * (finite - near) > 0
    moved = xp.where(inside, xp.nextafter(near, np.float32(limit)), near) - finite
    return bound + moved if xp is jnp else still + moved
