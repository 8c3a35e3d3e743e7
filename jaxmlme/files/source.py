"""Bytes from disk, within stated limits, and text from bytes."""

import codecs
import io
import re
import zipfile
import zlib
from pathlib import Path

MIB = 2**20
MAX_FILE = 256 * MIB
MAX_TEXT = 64 * MIB  # also the limit on an unpacked spreadsheet
MAX_ARCHIVE = 1024 * MIB  # an unpacked .npz
MAX_CELLS = 2**25  # as many as the longest text can fill
_BOUNDED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # these stop at a given size


def read_bytes(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        require_size(size, MAX_FILE, "The file")
        with path.open("rb") as stream:
            content = stream.read(size + 1)
            if len(content) > size:  # a pipe has no size to check in advance
                content += stream.read(MAX_FILE)
    except OSError as error:
        raise ValueError(f"Cannot read the file: {error.strerror}. Check the path.") from error
    require_size(len(content), MAX_FILE, "The file")
    return content


def require_size(size: int, limit: float, what: str) -> None:
    if size > limit:
        raise ValueError(
            f"{what} takes {size / MIB:.0f} MiB, and the limit is {limit / MIB:.0f} MiB. Add up "
            "repeated rows, or build the measurement in Python."
        )


def open_archive(content: bytes | Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(io.BytesIO(content) if isinstance(content, bytes) else content)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise ValueError(f"Cannot read the file: {error.strerror}. Check the path.") from error
    except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError) as error:
        raise ValueError("The archive is damaged or cut short. Save it again.") from error


def unpacked(archive: zipfile.ZipFile, limit: float, what: str) -> dict[str, bytes]:
    """Every member, unpacked no further than the size that it declares."""
    members = archive.infolist()
    require_size(sum(member.file_size for member in members), limit, what)
    if any(member.compress_type not in _BOUNDED for member in members):
        raise ValueError(
            "The archive is packed with bzip2 or LZMA, which can grow without bound. Save it with "
            "np.savez_compressed, or from the spreadsheet program."
        )
    try:
        return {m.filename: archive.open(m).read(m.file_size + 1) for m in members}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError) as error:
        raise ValueError(f"The archive is damaged ({error}). Save it again.") from None


def require_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise ValueError(
            f"The table spans {rows} rows and {columns} columns, and the limit is {MAX_CELLS:,} "
            "cells. Delete stray cells far to the right, even blank ones."
        )


def decode(content: bytes) -> str:
    # The long keys of a register make few cells, and it is cells that take memory.
    wide = re.search(rb"[01]{64}", content[: MIB // 16])
    require_size(len(content), MAX_FILE if wide else MAX_TEXT, "The text")
    head = content[:4096]
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Labels and numbers are ASCII, so the choice among legacy code pages changes no result.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("This is not text, .xlsx or .npz. Save the counts as CSV.")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    return text.replace("\ufeff", "").rstrip("\x1a")
