"""Named arrays from NumPy's, MATLAB's and HDF5 files. Nothing is unpickled."""

import io
import json
import math
import tokenize
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .isolation import run_apart
from .source import MAX_ARCHIVE, MIB, unpacked

NUMPY = "NumPy archive"
Arrays = dict[str, np.ndarray]
_HDF5, _USER_BLOCK = b"\x89HDF\r\n\x1a\n", 512  # MATLAB 7.3 puts its own header first
_UNPACKER = Path(__file__).with_name("containers.py")
_ROOM = 896 * MIB  # beside two copies of the file, which keeps a small one's reader within 1 GiB
_SECONDS, _SECONDS_PER_MIB = 3, 4  # of processor time; many small arrays take the longest


def parse_npy(content: bytes, name: str) -> np.ndarray:
    stream, formats = io.BytesIO(content), np.lib.format
    try:
        first = formats.read_magic(stream) == (1, 0)
        header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = header(stream)
        if dtype.hasobject or math.prod(shape) * dtype.itemsize > len(content):
            raise ValueError
        return np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TypeError, OverflowError, tokenize.TokenError):
        raise ValueError(
            f"`{name}` is damaged or holds Python objects, which are never unpickled. Save a plain "
            "array of numbers with NumPy."
        ) from None


def parse_npz(archive: zipfile.ZipFile, *, limit: float = MAX_ARCHIVE) -> dict[str, np.ndarray]:
    contents = unpacked(archive, limit, "The unpacked archive")
    names = [name.removesuffix(".npy") for name in contents if name.endswith(".npy")]
    return {name: parse_npy(contents.pop(f"{name}.npy"), name) for name in names}


def arrays_in(content: bytes) -> tuple[Arrays, str] | None:
    """The arrays and the kind of file, or None if it is neither kind."""
    matlab = content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI")
    hdf5 = content.startswith(_HDF5, _USER_BLOCK * matlab)
    if not (matlab or hdf5):
        return None
    size = len(content)
    task = {"matlab": matlab, "hdf5": hdf5, "limit": MAX_ARCHIVE}
    limits = _ROOM + 2 * size, _SECONDS + _SECONDS_PER_MIB * size // MIB
    with run_apart(_UNPACKER, content, task, *limits) as folder:
        listing = folder / "answer.json"
        answer: dict[str, Any] = json.loads(listing.read_text()) if listing.exists() else {}
        if "names" not in answer:
            cause = answer.get("damage", "its reader crashed or ran out of time")
            damage = (
                f"The file is damaged, or too large: unpacked, the limit is {MAX_ARCHIVE // MIB} "
                f"MiB ({cause}). Save it again, with the arrays that are needed."
            )
            raise ValueError(answer.get("refusal", damage))
        arrays = {name: np.load(folder / f"{n}.npy") for n, name in enumerate(answer["names"])}
    return arrays, "MATLAB file" if matlab else "HDF5 file"
