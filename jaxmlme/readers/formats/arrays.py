"""NumPy files, read without pickle and without trusting their headers."""

import io
import math
import tokenize
import zipfile

import numpy as np

from ...measurements import POVM, Measurement, Process, Projectors
from ..data import Conventions, Data
from ..source import MAX_ARCHIVE, unpacked
from ..table.unused import account_for_keys


def parse_npy(content: bytes, name: str) -> np.ndarray:
    stream, formats = io.BytesIO(content), np.lib.format
    try:
        first = formats.read_magic(stream) == (1, 0)
        shape, _, dtype = (
            formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        )(stream)
        if dtype.hasobject or math.prod(shape) * dtype.itemsize > len(content):
            raise ValueError
        return np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TypeError, tokenize.TokenError):
        raise ValueError(
            f"`{name}` is damaged or holds Python objects, which are never unpickled. Save a plain "
            "array of numbers with NumPy."
        ) from None


def parse_npz(archive: zipfile.ZipFile, *, limit: float = MAX_ARCHIVE) -> dict[str, np.ndarray]:
    contents = unpacked(archive, limit, "The unpacked archive")
    names = [name.removesuffix(".npy") for name in contents if name.endswith(".npy")]
    return {name: parse_npy(contents.pop(f"{name}.npy"), name) for name in names}


def read_npz(archive: zipfile.ZipFile, conventions: Conventions) -> Data:
    arrays = parse_npz(archive)
    if "counts" not in arrays or not {"operators", "kets"} & set(arrays):
        raise ValueError(
            f"The archive holds {sorted(arrays)}. Save `operators` (or `kets`) and `counts`, with "
            "`settings` if there are several."
        )
    settings = arrays.get("settings")
    measurement: Measurement = (
        POVM(arrays["operators"], settings)
        if "operators" in arrays
        else Projectors(arrays["kets"], settings)
    )
    used = ("operators" if "operators" in arrays else "kets", "counts", "settings", "inputs")
    if "inputs" in arrays:
        measurement = Process(arrays["inputs"], measurement)
    extra = {k: "" if a.dtype.kind in "US" else a for k, a in arrays.items() if k not in used}
    notes = ("NumPy archive", "operators as given", *account_for_keys(extra, conventions.roles()))
    return Data(measurement, arrays["counts"], None, notes)
