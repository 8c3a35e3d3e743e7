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
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jax.stages import Compiled

from ..base.checks import memory_limit
from ..native.call import is_native
from ..runtime.batching import worker_count
from ..runtime.compiling import Signature, keep_programs_in
from .private import PrivateFolder

FORMAT = 1
_PACKAGE = Path(__file__).parents[1]
_VERSIONED = ("jaxmlme", "jax", "jaxlib", "numpy", "builtins", "copyreg")
_NO_EFFECT = re.compile("cache|log_|traceback|explain")  # settings of JAX that change no program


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
            if not executable._executable._unloaded_executable.host_callbacks:  # type: ignore
                self.folder.write(self._name(signature), pickle.dumps(serialize(executable)))

    def _name(self, signature: Signature) -> str:
        settings = {k: str(v) for k, v in jax.config.values.items() if not _NO_EFFECT.search(k)}
        devices = jax.process_index(), jax.device_count("cpu"), worker_count(), memory_limit()
        context = self.installation, os.environ.get("XLA_FLAGS"), is_native(), devices
        stream = io.BytesIO()
        _Describer(stream).dump((context, sorted(settings.items()), *signature))
        return hashlib.sha256(stream.getvalue()).hexdigest()


class _Describer(pickle.Pickler):
    """Equal values give equal bytes. A user's own class is refused, as its source may change."""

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
    return FORMAT, sources.digest(), versions, _processor()


def _processor() -> tuple[str, ...]:
    """Its features; or where they are not listed, the name of this very machine."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().partition("\n\n")[0]
        if lines := re.findall(r"(?m)^(?:flags|Features|model name|CPU part)\s*:.*", first):
            return tuple(lines)
    return platform.machine(), platform.node()


@cache
def _register_handlers() -> None:
    """JAX finds LAPACK when it first lowers a call to it. A program loaded before that crashes."""
    jax.jit(lambda a: jax.lax.linalg.cholesky(a, symmetrize_input=False)).lower(np.eye(2))
