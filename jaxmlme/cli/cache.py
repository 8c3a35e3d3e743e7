"""A per-user compilation cache, so that only the first run of each problem size compiles."""

import os
from pathlib import Path

import jax


def use_compilation_cache() -> None:
    """Do nothing if the user chose a cache through JAX, or if ours cannot be written."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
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
