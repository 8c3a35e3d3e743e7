"""Compile the sources in `src/` into one shared library, which needs no Python ABI.

The package's build hook runs this file alone, so it imports nothing from the package.
"""

import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

SOURCES = Path(__file__).parent / "src"
LIBRARY, FAILURE = "kernels.bin", "failure.txt"  # a build leaves one of these

_FLAGS = ["-std=c++17", "-O3", "-fPIC", "-fvisibility=hidden", "-ffp-contract=fast", "-pthread"]
_STRICT = ["-Wall", "-Wextra", "-Werror"]


class BuildError(Exception):
    """Its message says why there is no library."""


def digest() -> str:
    """A fingerprint of the sources, by which a stale library is known."""
    paths = sorted(path for path in SOURCES.iterdir() if path.suffix in (".h", ".cc"))
    texts = map(Path.read_bytes, paths)
    return hashlib.sha256(b"".join(texts)).hexdigest()[:16]


def interface_version() -> tuple[int, ...]:
    """That of the installed jaxlib's foreign functions. It cannot call those of a newer one."""
    try:
        header = Path(_headers(), "xla/ffi/api/c_api.h").read_text()
    except OSError as error:
        raise BuildError("jaxlib's headers were not found") from error
    return tuple(map(int, re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)))


def build(target: Path, *, strict: bool = False) -> None:
    """Compile the library into `target`. With `strict`, warnings are errors."""
    compiler = _compiler()
    warnings = _STRICT if strict else []
    start = [*compiler, *_FLAGS, *warnings, *shlex.split(os.environ.get("CXXFLAGS", ""))]
    major, minor = interface_version()
    handlers = ["-isystem", _headers(), f'-DSOURCES_DIGEST="{digest()} {major}.{minor}"', "-O2"]
    units = [("handlers.cc", handlers), ("kernels.cc", ["-DINSTRUCTIONS=portable"])]
    if platform.machine().lower() in ("x86_64", "amd64"):
        handlers.append("-DWITH_AVX")
        units.append(("kernels.cc", ["-DINSTRUCTIONS=avx2", "-mavx2", "-mfma"]))
        wide = ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mfma"]
        units.append(("kernels.cc", ["-DINSTRUCTIONS=avx512", *wide]))
    with tempfile.TemporaryDirectory(dir=target.parent) as folder, ThreadPoolExecutor() as pool:
        objects = [f"{folder}/{i}.o" for i in range(len(units))]
        commands = [
            [*start, *flags, "-c", str(SOURCES / name), "-o", output]
            for (name, flags), output in zip(units, objects)
        ]
        list(pool.map(_run, commands))
        _run([*start, "-shared", *objects, "-o", f"{folder}/{LIBRARY}"])
        if not Path(folder, LIBRARY).exists():
            raise BuildError("the C++ compiler wrote no library")
        os.replace(f"{folder}/{LIBRARY}", target)


def _compiler() -> list[str]:
    chosen = shlex.split(os.environ.get("CXX", ""))
    for words in [chosen] if chosen else [["c++"], ["g++"], ["clang++"]]:
        if shutil.which(words[0]):
            return words
    raise BuildError("no C++ compiler was found")


def _headers() -> str:
    """What `jax.ffi.include_dir()` returns, without importing JAX."""
    spec = find_spec("jaxlib")
    if spec is None or spec.origin is None:
        raise BuildError("jaxlib's headers were not found")
    return str(Path(spec.origin).parent / "include")


def _run(words: list[str]) -> None:
    try:
        done = subprocess.run(words, capture_output=True, text=True, errors="replace")
    except OSError as error:
        raise BuildError(f"the C++ compiler did not start\n{error}") from error
    if done.returncode:
        raise BuildError(f"the C++ compiler failed\n{done.stderr}")
