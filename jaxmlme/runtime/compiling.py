"""From a function to its compiled program: how hard XLA optimises, and where programs are kept.

A `program` is a jitted function. Called outside any trace while a store is open, it is looked up by
what is known before tracing: the function, its static arguments, and the shapes of the others.
"""

import os
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from functools import cache, lru_cache, partial, update_wrapper
from typing import Any, NamedTuple, Protocol

import jax
import jax.extend
from jax.stages import Compiled

from ..base.checks import default_device, is_traced
from .devices import device_plan
from .eager_derivatives import concrete, is_differentiated_eagerly, with_derivative_of

Options = dict[str, Any]

_LEVEL = "xla_backend_optimization_level"
# Half of XLA's default compile time, and code that is as fast.
_THRIFTY: Options = {
    _LEVEL: 1,
    "xla_cpu_use_fusion_emitters": False,
    # Handing a small operation to another core takes longer than doing it.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
    # The same goes for handing sums and elementwise work to the library that does the products.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
# A quarter of XLA's default compile time, and code at half the speed.
_HASTY: Options = _THRIFTY | {
    _LEVEL: 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,  # more parts only add work
}
# XLA's own kernels for products fail to compile for some odd sizes, and cuBLAS has them all.
_FOR_GPU: Options = {"xla_gpu_enable_triton_gemm": False}
_OPTIONS = {"thrifty": _THRIFTY, "hasty": _HASTY, "gpu": _FOR_GPU}
_HASTY_BYTES = 4e6  # with less working memory, a solve is far shorter than its compilation
_LOADED = 48  # programs; each takes hundreds of memory maps, of which a process has 65,530

with jax.ensure_compile_time_eval():
    _TOP_LEVEL = jax.extend.core.get_opaque_trace_state()


class Signature(NamedTuple):
    function: Callable[..., Any]
    static: tuple[Hashable, ...]
    options: str  # a key of _OPTIONS
    structure: Any  # of the other arguments
    types: tuple[tuple[tuple[int, ...], str, bool], ...]  # of their leaves: shape, dtype, weak


class Store(Protocol):
    def load(self, signature: Signature) -> Compiled | None: ...
    def save(self, signature: Signature, executable: Compiled) -> None: ...


_store: Store | None = None
_one_off = False
# Tracing holds the GIL, so threads gain nothing by tracing at once. One at a time, the first can
# start compiling sooner.
_tracing = threading.RLock()


def keep_programs_in(store: Store | None) -> None:
    global _store
    _store = store


@contextmanager
def for_one_answer(store: Store | None) -> Iterator[None]:
    """A context in which small programs run only a few times, so that compile time matters most."""
    global _one_off, _store
    before, _one_off, _store = (_one_off, _store), True, store
    try:
        yield
    finally:
        _one_off, _store = before


def is_one_off() -> bool:
    return _one_off


def is_eager(*trees: Any) -> bool:
    """Whether these are concrete, and no `jit` surrounds the call."""
    return not is_traced(trees) and jax.extend.core.get_opaque_trace_state() == _TOP_LEVEL


def program(function: Callable[..., Any], static: int = 0) -> Callable[..., Any]:
    """`jit` for a small function, whose first `static` arguments are static."""
    nested = jax.jit(function, static_argnums=range(static))

    def call(*args: Any) -> Any:
        if _store is None or not device_plan().in_turn:
            return nested(*args)
        kept, (fixed, arrays) = partial(compiled, work_bytes=0.0), (args[:static], args[static:])
        if not is_differentiated_eagerly(arrays):
            return kept(function, static)(*args) if is_eager(arrays) else nested(*args)
        with jax.core.eval_context():
            value = kept(function, static)(*fixed, *concrete(arrays))
        return with_derivative_of(function, fixed, arrays, value, kept)

    return update_wrapper(call, function)


def compiled(function: Callable[..., Any], static: int, work_bytes: float) -> Callable[..., Any]:
    """`jit` with our compiler options, for a call that no other `jit` surrounds."""
    if not device_plan().in_turn:
        return _jit(function, static, "gpu")
    options = "hasty" if _one_off and work_bytes < _HASTY_BYTES else "thrifty"
    return partial(_call, function, static, options) if _store else _jit(function, static, options)


def _call(function: Callable[..., Any], static: int, options: str, *args: Any) -> Any:
    leaves, structure = jax.tree.flatten(args[static:])
    # A stored program is for the first CPU.
    elsewhere = default_device() not in (None, "cpu", jax.local_devices(backend="cpu")[0])
    placed = any(getattr(leaf, "committed", False) for leaf in leaves)
    config: Any = jax.config
    if placed or elsewhere or config.jax_disable_jit or config.jax_debug_nans:
        return _jit(function, static, options)(*args)
    types = tuple((a.shape, a.dtype.name, a.weak_type) for a in map(jax.typeof, leaves))
    slot = _slot(Signature(function, args[:static], options, structure, types))
    return slot.executable(args)(*args[static:])


class _Slot:
    """The place of one compiled program. Of the threads that want it, the first builds it."""

    def __init__(self, signature: Signature) -> None:
        self.signature, self.lock = signature, threading.Lock()
        self.found: Compiled | None = None

    def executable(self, args: tuple) -> Compiled:
        (function, static, options, _, _), store = self.signature, _store
        with self.lock:
            self.found = self.found or (store.load(self.signature) if store else None)
            if self.found is None:
                with _tracing:
                    lowered = _unseen(function, len(static), options).lower(*args)
                self.found = lowered.compile()
                if store:
                    store.save(self.signature, self.found)
            return self.found


_slot = lru_cache(maxsize=_LOADED)(_Slot)


def _unseen(function: Callable[..., Any], static: int, options: str) -> Any:
    """`jit` under a name that JAX's own cache lacks, as its programs cannot be stored again."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        return _jit(function, static, options)
    renamed: Any = partial(function)
    renamed.__name__ = f"{function.__name__}_{os.urandom(8).hex()}"
    return _jit.__wrapped__(renamed, static, options)


@cache
def _jit(function: Callable[..., Any], static: int, options: str) -> Any:
    return jax.jit(
        function, static_argnums=range(static), compiler_options=_accepted(options) or None
    )


@cache
def _accepted(options: str) -> Options:
    """Our compiler options, less those that the user sets or that this jaxlib lacks."""
    wanted = {
        k: v for k, v in _OPTIONS[options].items() if k not in os.environ.get("XLA_FLAGS", "")
    }
    return wanted if _works(wanted) else {k: v for k, v in wanted.items() if _works({k: v})}


def _works(options: Options) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options or None).lower().compile()
    except Exception:  # the type differs between versions
        return False
    return True
