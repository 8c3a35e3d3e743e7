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
from .operations import Operation, merged, our_rules

P = ParamSpec("P")
T = TypeVar("T")

_NARROW = {"float64": "float32", "complex128": "complex64", "int64": "int32", "uint64": "uint32"}
_WIDE = {"float32": "float64", "complex64": "complex128"}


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
    leaves, structure = _flatten((args, kwargs))
    traced = tuple(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    concrete = [leaf for leaf, flag in zip(leaves, traced) if not flag]
    returned: dict[str, Any] = {}

    def on_tracers(*tracers: Array) -> list[Array]:
        own = jax.tree.unflatten(structure, merged(traced, tracers, concrete))
        # An argument with no tracer is passed as it came, since flattening sorts a dictionary.
        pairs = zip((*args, *kwargs.values()), (*own[0], *map(own[1].get, kwargs)))
        given = [_widened(new if _has_tracer(old) else old) for old, new in pairs]
        with CALLER_IS_32_BIT.set(narrow):
            result = function(*given[: len(args)], **dict(zip(kwargs, given[len(args) :])))
        outputs, returned["structure"] = _flatten(_narrowed(result) if narrow else result)
        arrays = returned["arrays"] = tuple(map(_is_array, outputs))
        returned["others"] = [leaf for leaf, flag in zip(outputs, arrays) if not flag]
        return [leaf for leaf, flag in zip(outputs, arrays) if flag]

    if any(traced):
        arrays = Operation(on_tracers)(*(leaf for leaf, flag in zip(leaves, traced) if flag))
    else:
        with our_rules(), jax.core.eval_context():
            arrays = on_tracers()
    outputs = merged(returned["arrays"], arrays, returned["others"])
    return jax.tree.unflatten(returned["structure"], outputs)


def _flatten(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, lambda node: isinstance(node, Exact) and node._is_exact())


def _has_tracer(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in _flatten(tree)[0])


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)


def _converted(tree: Any, types: dict[str, str]) -> Any:
    leaves, structure = _flatten(tree)
    changed = [_is_array(leaf) and leaf.dtype.name in types for leaf in leaves]
    if not any(changed):
        return tree

    def convert(array: Any) -> Any:
        dtype = types[array.dtype.name]
        if is_traced(array) or not isinstance(array, jax.Array) or array.committed:
            return array.astype(dtype)
        return jax.device_put(np.asarray(array).astype(dtype))  # which compiles nothing

    own = [convert(leaf) if flag else leaf for leaf, flag in zip(leaves, changed)]
    return jax.tree.unflatten(structure, own)


def _widened(tree: Any) -> Any:
    return _converted(tree, _WIDE)


def _narrowed(result: Any) -> Any:
    return _converted(
        result._rounded_outwards() if isinstance(result, Directed) else result, _NARROW
    )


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
    return bound + moved if xp is jnp else jax.device_put(still + moved)
