"""A folder of entries that only this user can have written, each with a checksum.

Any failure to read or write counts as a missing entry.
"""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Self

CAPACITY = 2**29  # bytes: a few hundred programs
_ENDING = ".program"
_OURS = (f"*{_ENDING}", "*.part", "jit_*-cache")  # the last are JAX's, from earlier releases
_OPEN = os.O_RDONLY | sum(getattr(os, n, 0) for n in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))


class PrivateFolder:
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


def _checksum(name: str, content: bytes) -> bytes:
    """With the name in it, an entry cannot stand in for another."""
    return hashlib.sha256(name.encode() + content).digest()


def _is_private(facts: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps each user's application data private
        return True
    return facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
