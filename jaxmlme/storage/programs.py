"""Compiled programs on disk, so that a second run neither traces nor compiles.

An entry's name is a hash of all that decides its machine code. JAX serialises an executable as a
pickle, and this is the one place that loads any: from a private folder, after a checksum.
"""

import hashlib
import io
import os
import pickle
import platform
import re
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from ..base.checks import memory_limit
from ..native.call import is_native
from ..runtime.compiling import Signature, keep_programs_in
from ..runtime.devices import worker_count

_FORMAT = 1
_PACKAGE = Path(__file__).parents[1]
_VERSIONED = ("jaxmlme", "jax", "jaxlib", "numpy", "builtins", "copyreg")
_NO_EFFECT = re.compile("cache|log_|traceback|explain")  # settings of JAX that change no program
CAPACITY = 2**29  # bytes: a few hundred programs
_ENDING = ".program"
_OURS = (f"*{_ENDING}", "*.part", "jit_*-cache")  # the last are JAX's, from earlier releases
_OPEN = os.O_RDONLY | sum(getattr(os, n, 0) for n in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))


class PrivateFolder:
    """A folder of entries that only this user can have written, each with a checksum.

    Any failure to read or write counts as a missing entry.
    """

    def __init__(self, path: Path) -> None:
        self.path = path

    @classmethod
    def in_cache_home(cls) -> Self | None:
        with suppress(OSError, RuntimeError):
            base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
            path = Path(base or Path.home() / ".cache").absolute() / "jaxmlme"
            path.mkdir(mode=0o700, parents=True, exist_ok=True)
            return cls(path) if _is_private(path.stat()) else None
        return None

    def read(self, name: str) -> bytes | None:
        path = self.path / (name + _ENDING)
        with suppress(OSError), open(os.open(path, _OPEN), "rb") as stream:
            facts = os.fstat(stream.fileno())
            if stat.S_ISREG(facts.st_mode) and _is_private(facts) and facts.st_size <= CAPACITY:
                checksum, content = stream.read(hashlib.sha256().digest_size), stream.read()
                if checksum == _checksum(name, content):
                    with suppress(OSError):
                        os.utime(path)  # the least recently used go first
                    return content
            path.unlink()
        return None

    def write(self, name: str, content: bytes) -> None:
        with suppress(OSError):
            descriptor, temporary = tempfile.mkstemp(".part", dir=self.path)
            try:
                with open(descriptor, "wb") as stream:
                    stream.write(_checksum(name, content) + content)
                os.replace(temporary, self.path / (name + _ENDING))
            finally:
                Path(temporary).unlink(missing_ok=True)
            self._trim()

    def _trim(self) -> None:
        entries = []
        for path in (path for pattern in _OURS for path in self.path.glob(pattern)):
            with suppress(OSError):  # another process may be trimming too
                entries.append((path.stat().st_mtime, path.stat().st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            if (total := total + size) > CAPACITY:
                path.unlink(missing_ok=True)


def use_cache() -> None:
    """Keep compiled programs on disk, so that a script starts sooner the next time it runs.

    The folder is `$XDG_CACHE_HOME/jaxmlme`, by default under `~/.cache`, and is safe to delete.
    It is not used if others can write to it. Calls inside your own `jit` are not kept.

    Examples:
        >>> jm.use_cache()
    """
    keep_programs_in(user_store())


def user_store() -> "ProgramStore | None":
    folder = PrivateFolder.in_cache_home()
    return ProgramStore(folder) if folder else None


class ProgramStore:
    def __init__(self, folder: PrivateFolder) -> None:
        self.folder, self.installation = folder, _installation()

    def load(self, signature: Signature) -> Compiled | None:
        with suppress(Exception):  # whatever cannot be loaded is built again
            if content := self.folder.read(self._name(signature)):
                _register_handlers()
                device = jax.local_devices(backend="cpu")[0]
                code, inputs, outputs = pickle.loads(content)
                return deserialize_and_load(code, inputs, outputs, device.client, [device])
        return None

    def save(self, signature: Signature, executable: Compiled) -> None:
        with suppress(Exception):
            # A call back into Python holds an address in this process.
            internals: Any = executable._executable
            if not internals._unloaded_executable.host_callbacks:
                self.folder.write(self._name(signature), pickle.dumps(serialize(executable)))

    def _name(self, signature: Signature) -> str:
        settings = {k: str(v) for k, v in jax.config.values.items() if not _NO_EFFECT.search(k)}
        devices = jax.process_index(), jax.device_count("cpu"), worker_count(), memory_limit()
        context = self.installation, os.environ.get("XLA_FLAGS"), is_native(), devices
        stream = io.BytesIO()
        _Describer(stream).dump((context, sorted(settings.items()), *signature))
        return hashlib.sha256(stream.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """A pickler that gives equal values equal bytes, and refuses a user's own functions."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.fast = True  # no references to earlier objects

    def persistent_id(self, value: Any) -> str | None:
        if not (callable(value) and hasattr(value, "__qualname__")):
            return None
        name = f"{value.__module__}.{value.__qualname__}"
        if name.partition(".")[0] not in _VERSIONED or "<" in name:  # or it is local, or a lambda
            raise pickle.PicklingError(name)
        return name


def _installation() -> tuple:
    sources = hashlib.sha256()
    for path in sorted([*_PACKAGE.rglob("*.py"), *_PACKAGE.glob("native/src/*")]):
        sources.update(path.name.encode() + path.read_bytes())
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return _FORMAT, sources.digest(), versions, _processor()


def _processor() -> tuple[str, ...]:
    """The processor's features; or where they are not listed, the name of this very machine."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        if lines := re.findall(r"(?m)^(?:flags|Features|model name|CPU part)\s*:.*", first):
            return tuple(lines)
    return platform.machine(), platform.node()


@cache
def _register_handlers() -> None:
    """Make JAX find LAPACK, without which a loaded program that calls it crashes."""
    jax.jit(lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False)).lower(np.eye(2))


def _checksum(name: str, content: bytes) -> bytes:
    """The checksum of an entry and its name, so that no entry can stand in for another."""
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(facts: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps each user's application data private
        return True
    return facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
