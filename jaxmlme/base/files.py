"""Atomic output."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO


@contextmanager
def atomic_write(path: str | os.PathLike[str], *, replace: bool = True) -> Iterator[BinaryIO]:
    """Open a file that becomes `path` once complete. Unless `replace`, an earlier one stays."""
    target = Path(path)
    temporary = target.parent / f".{target.name[:100]}.{secrets.token_hex(4)}.part"
    try:
        with open(temporary, "xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        (os.replace if replace else _move_if_absent)(temporary, target)
    except OSError as error:
        raise ValueError(
            f"Cannot write {target}: {error.strerror}. Choose a file in a folder that exists "
            "and is writable."
        ) from error
    finally:
        if temporary.exists():
            temporary.unlink()


def _move_if_absent(source: Path, target: Path) -> None:
    with suppress(FileExistsError):
        try:
            os.link(source, target)
        except OSError:  # some file systems have no links; there the file is empty for a moment
            target.touch(exist_ok=False)
            os.replace(source, target)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_write(path) as stream:
        stream.write(content)
