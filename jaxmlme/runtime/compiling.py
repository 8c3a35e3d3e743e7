"""How hard XLA optimises, and a per-user cache so that each problem size compiles only once."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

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
# A quarter of it, and code at half the speed.
_HASTY: Options = _THRIFTY | {
    _LEVEL: 0,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": os.cpu_count() or 1,  # more parts only add work
}
_SMALL = 4e6  # bytes of working memory, below which a solve is far shorter than its compilation

_one_off = False


@contextmanager
def for_one_answer() -> Iterator[None]:
    """Within this, small programs will run only a few times."""
    global _one_off
    before, _one_off = _one_off, True
    try:
        yield
    finally:
        _one_off = before


def compiled(function: Callable[..., Any], static: int, work_bytes: float) -> Callable[..., Any]:
    """`jit` for a CPU, outside any other. Its first arguments are static."""
    return _jit(function, static, _one_off and work_bytes < _SMALL)


@cache
def _jit(function: Callable[..., Any], static: int, hasty: bool) -> Callable[..., Any]:
    options = _accepted(hasty)
    return jax.jit(function, static_argnums=range(static), compiler_options=options or None)


@cache
def _accepted(hasty: bool) -> Options:
    """The user's own flags win, and options that this jaxlib lacks are left out."""
    wanted = _HASTY if hasty else _THRIFTY
    options = {k: v for k, v in wanted.items() if k not in os.environ.get("XLA_FLAGS", "")}
    return options if _works(options) else {k: v for k, v in options.items() if _works({k: v})}


def _works(options: Options) -> bool:
    try:
        jax.jit(lambda: (), compiler_options=options or None).lower().compile()
    except Exception:  # the type differs between versions
        return False
    return True


def use_cache() -> None:
    """Keep compiled programs on disk, so that a script starts sooner the next time it runs.

    The folder is `$XDG_CACHE_HOME/jaxmlme`, by default under `~/.cache`, and is safe to delete.
    Nothing happens if you chose a cache through JAX, or if the folder cannot be written.

    Examples:
        >>> jm.use_cache()
    """
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
        folder = Path(base or Path.home() / ".cache") / "jaxmlme"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        # The cache holds machine code, so another user's folder is not trusted.
        own = not hasattr(os, "getuid") or folder.stat().st_uid == os.getuid()
    except (OSError, RuntimeError):
        return
    if own and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        compilation_cache.reset_cache()  # JAX looks for a cache only once, at its first compilation
