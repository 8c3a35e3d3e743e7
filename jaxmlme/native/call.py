"""Call a kernel on a CPU, and its twin anywhere else."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
from jax import lax

from .library import library

_KERNELS = ("jaxmlme_on_state", "jaxmlme_on_factor", "jaxmlme_descend")


@cache
def is_native() -> bool:
    if (functions := library().functions) is None:
        return False
    for name in _KERNELS:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(functions, name)), "cpu")
    return True


@cache
def warn_if_slow() -> None:
    """Only the first call can warn."""
    if not is_native():
        _, cause, remedy = library()
        message = f"jaxmlme is on its slow path, without native kernels, since {cause}. {remedy}."
        warnings.warn(message, stacklevel=5)


def foreign(name: str, results: Any, **options: Any) -> Callable[..., Any]:
    return jax.ffi.ffi_call(f"jaxmlme_{name}", results, vmap_method="sequential", **options)


def kernel_or_twin(kernel: Callable[..., Any], twin: Callable[..., Any], *args: Any) -> Any:
    """Derivatives are the twin's. Neither function may close over traced values."""
    return _dispatch(kernel, twin, *args) if is_native() else twin(*args)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _dispatch(kernel: Callable[..., Any], twin: Callable[..., Any], *args: Any) -> Any:
    return lax.platform_dependent(*args, cpu=kernel, default=twin)


@_dispatch.defjvp
def _twin_jvp(kernel: Any, twin: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple:
    return _dispatch(kernel, twin, *primals), jax.jvp(twin, primals, tangents)[1]
