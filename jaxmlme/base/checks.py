"""Guards shared by every public function: precision, memory and simple arguments."""

import numbers
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .foreign import from_library
from .forks import has_inherited_backend

GIB = 2**30


class _Flag(threading.local):
    """A flag of one thread."""

    value = False

    @contextmanager
    def set(self, value: bool) -> Iterator[None]:
        before, self.value = self.value, value
        try:
            yield
        finally:
            self.value = before


CALLER_IS_32_BIT = _Flag()  # so the arrays of this call were rounded, whatever their type is now


class TooLarge(ValueError):
    """A task would need more memory than it may take."""


def require_backend() -> None:
    """Refuse to use a device in a forked child, where JAX would wait for ever."""
    if has_inherited_backend():
        raise ValueError(
            "This process was forked after JAX had started, and JAX cannot run in it. Use "
            "multiprocessing.get_context('spawn'), or pass all the counts as one batch, which "
            "uses every core."
        )


def default_device() -> Any:
    """The device, or the platform's name, that `jax.default_device` has set; or None."""
    config: Any = jax.config
    return config.jax_default_device


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: Any) -> Any:
    """NumPy for concrete arrays, as every eager call of JAX compiles; and else `jax.numpy`."""
    return jnp if is_traced(trees) else np


def as_key(seed: Any) -> Any:
    """The JAX key of a whole number. A key, or None, is left as it is."""
    return jax.random.key(int(seed)) if isinstance(seed, numbers.Integral) else seed


def as_numbers(value: Any, name: str) -> Any:
    """Return a JAX or NumPy array of numbers. Concrete input is neither copied nor staged."""
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value
    if isinstance(value, jax.Array):
        return value
    value = from_library(value)
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    except ValueError as error:
        raise ValueError(f"`{name}` is ragged. Give every entry the same shape.") from error
    if array.dtype.kind not in "biufc":
        raise ValueError(f"`{name}` holds {array.dtype} values. Pass an array of numbers.")
    return array


def require_whole(value: Any, name: str, *, least: int = 1) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"`{name}` is {value!r}. Pass a whole number of at least {least}.")


def require_positive(value: Any, name: str) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"`{name}` is {value!r}. Pass a positive Python number.")


def require_hermitian(matrices: Any, name: str, *, tolerance: float | None = None) -> None:
    """Check concrete matrices, each relative to its own largest entry."""
    if is_traced(matrices):
        return
    stack = np.asarray(matrices).reshape(-1, *matrices.shape[-2:]) * 1.0
    if not np.isfinite(stack).all():
        raise ValueError(f"`{name}` holds NaN or infinity. Pass finite numbers.")
    defect = np.abs(stack - stack.conj().swapaxes(1, 2)).max(axis=(1, 2))
    tolerance = tolerance or tolerance_for(matrices)
    bad = np.flatnonzero(defect > tolerance * np.abs(stack).max(axis=(1, 2)))
    if bad.size:
        place = [int(i) for i in np.unravel_index(bad[0], matrices.shape[:-2])]
        which = f"{name}{place or ''}"
        raise ValueError(
            f"`{which}` is not Hermitian: it differs from its adjoint by "
            f"{defect[bad[0]]:.2g}. Check for a missing conjugate, or use (A + A†)/2."
        )


def is_rounded(array: Any) -> bool:
    """Whether an array has only 32 bits, or may lose the others in the caller's program."""
    narrow = CALLER_IS_32_BIT.value or not jax.config.read("jax_enable_x64")
    return narrow or array.dtype in (np.float32, np.complex64)


def tolerance_for(array: Any) -> float:
    """The relative defect that rounding can explain in an array of this precision."""
    return 1e-5 if is_rounded(array) else 1e-9


@cache
def _memory_of(device: Any) -> float:
    if not hasattr(device, "memory_stats"):  # None, or the name of a platform
        device = jax.local_devices(backend=device)[0]
    return float((device.memory_stats() or {}).get("bytes_limit") or _machine_memory())


@cache
def _machine_memory() -> float:
    try:
        memory = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        memory = 16.0 * GIB
    try:
        return min(memory, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return memory


def memory_limit(*, on_host: bool = False) -> float:
    """Bytes that one call may take: JAXMLME_MEMORY_GIB, or half of the device's memory."""
    setting = os.environ.get("JAXMLME_MEMORY_GIB")
    if setting is None and on_host:
        return _machine_memory() / 2
    if setting is None:
        require_backend()
        return _memory_of(default_device()) / 2
    try:
        return float(setting) * GIB
    except ValueError:
        raise ValueError(f"JAXMLME_MEMORY_GIB is {setting!r}. Set it to a number.") from None


def require_memory(needed: float, task: str, remedy: str, *, on_host: bool = False) -> None:
    if needed > (limit := memory_limit(on_host=on_host)):
        raise TooLarge(
            f"{task} would need about {needed / GIB:.3g} GiB of memory, and the limit is "
            f"{limit / GIB:.3g} GiB. {remedy}, or raise JAXMLME_MEMORY_GIB."
        )


def require_host_memory(needed: float, task: str, remedy: str) -> None:
    """Check the memory for NumPy arrays. This leaves JAX's backend off, so a fork is safe."""
    require_memory(needed, task, remedy, on_host=True)


def as_one_state(rho: Any) -> np.ndarray:
    """A NumPy copy of one square matrix."""
    matrix = np.array(as_numbers(rho, "rho"), complex)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(
            f"`rho` has shape {matrix.shape}. Pass one density matrix, such as fit.rho."
        )
    return matrix
