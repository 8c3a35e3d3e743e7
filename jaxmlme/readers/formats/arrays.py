"""Named arrays as a measurement, from NumPy's, MATLAB's and HDF5 files.

Nothing is unpickled, and sizes are checked before anything is unpacked.
"""

import io
import math
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...base.choices import ARRAY_ROLES
from ...measurements.base import Measurement
from ...measurements.povm import POVM, Projectors
from ...measurements.process import Process
from ...measurements.values import Values
from ..data import Conventions, Data
from ..source import MAX_ARCHIVE, require_size, unpacked
from ..table.unused import account_for_keys, template

NUMPY = "NumPy archive"
Arrays = dict[str, np.ndarray]

_HDF5, _USER_BLOCK = b"\x89HDF\r\n\x1a\n", 512  # MATLAB 7.3 puts its own header first
_HEADER, _MATRIX, _COMPRESSED = 128, 14, 15  # of a level 5 file: bytes, and two of its tags
_CONTAINERS = (1, 2, 3)  # the classes of cells, structures and objects
_BYTES = 16  # of a number, once it is complex
_OVERHEAD = 256  # bytes of each array, however small
_DEEPEST = 8


def parse_npy(content: bytes, name: str) -> np.ndarray:
    stream, formats = io.BytesIO(content), np.lib.format
    try:
        first = formats.read_magic(stream) == (1, 0)
        header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
        shape, _, dtype = header(stream)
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


def read_arrays(arrays: dict[str, np.ndarray], kind: str, conventions: Conventions) -> Data:
    """Arrays get their roles as columns do: from the user, or else from their names."""
    stated = conventions.roles()
    given: dict[str, np.ndarray] = {}
    names = {name.lower().strip("/"): name for name in arrays}
    for name, role in stated.items():
        if name.strip("/") not in names or role not in (*ARRAY_ROLES, "count", "ignore"):
            raise ValueError(
                f"{name!r} is no array with the role {role!r}. The file holds {sorted(arrays)}, "
                f"and the roles are ignore, {', '.join(ARRAY_ROLES)}."
            )
    stated = {name.strip("/"): {"count": "counts"}.get(role, role) for name, role in stated.items()}
    for key in sorted(names, key=lambda key: key not in stated):
        role = stated.get(key) or key.rpartition("/")[2]
        if role in ARRAY_ROLES and role not in given:
            given[role] = arrays.pop(names[key])
    matrices = next((role for role in ("observables", "operators", "kets") if role in given), None)
    numbers = "values" if "values" in given else "counts"
    if matrices is None or numbers not in given:
        raise ValueError(
            f"The archive holds {sorted(names.values())}. Save `operators` (or `kets`) and "
            "`counts`, with `settings` if there are several; or `observables`, `values` and "
            f"`errors`. Or give these roles to its arrays with `columns`.{template(arrays)}"
        )
    counts, operators = given.pop(numbers), given.pop(matrices)
    if kind != NUMPY:
        given = {role: a if role == "inputs" else np.squeeze(a) for role, a in given.items()}
        counts, operators = _in_order(np.squeeze(counts), operators, "MATLAB" in kind)
        if "inputs" in given and "MATLAB" in kind:
            given["inputs"] = np.moveaxis(given["inputs"], -1, 0)
    measurement: Measurement
    if numbers == "values":
        measurement = Values(operators, given.pop("errors", None))
    else:
        build = Projectors if matrices == "kets" else POVM
        measurement = build(operators, given.pop("settings", None))
    if "inputs" in given:
        measurement = Process(given.pop("inputs"), measurement, conventions.use("lossy"))
    extra = {k: "" if a.dtype.kind in "US" else a for k, a in (arrays | given).items()}
    ignored = {key.lower(): "ignore" for key in extra if stated.get(key.lower()) == "ignore"}
    try:
        notes = account_for_keys(extra, ignored)
    except ValueError as error:
        raise ValueError(
            f"{error}{template(k for k in extra if k.lower() not in ignored)}"
        ) from None
    return Data(measurement, counts, None, (kind, "operators as given", *notes))


def _in_order(counts: np.ndarray, operators: np.ndarray, last: bool) -> tuple[np.ndarray, ...]:
    """With the outcome on the operators' first axis. Where both could be meant, `last` decides."""
    if operators.ndim not in (2, 3):
        return counts, operators
    ends = operators.shape[0], operators.shape[-1]
    fits = [size in counts.shape or counts.size % max(size, 1) == 0 for size in ends]
    if operators.ndim == 3:
        fits = [operators.shape[1] == size for size in ends[::-1]]
    elif sum(exact := [size in counts.shape for size in ends]) == 1:
        fits = exact
    moved = fits[1] and (last or not fits[0])
    return counts.T if last else counts, np.moveaxis(operators, -1, 0) if moved else operators


def arrays_in(content: bytes) -> tuple[Arrays, str] | None:
    """The arrays and the kind of file, or None if it is neither kind."""
    matlab = content.startswith(b"MATLAB") and content[126:128] in (b"IM", b"MI")
    hdf5 = content.startswith(_HDF5, _USER_BLOCK * matlab)
    if not (matlab or hdf5):
        return None
    try:
        arrays = _from_hdf5(content, matlab=matlab) if hdf5 else _from_level_five(content)
    except _Refusal as error:
        raise ValueError(error) from None
    except Exception as error:  # neither library has an error type of its own
        raise ValueError(f"The file is damaged ({str(error)[:80]}). Save it again.") from error
    return arrays, "MATLAB file" if matlab else "HDF5 file"


class _Refusal(Exception):
    pass


def _require_room(size: int) -> None:
    try:
        require_size(size, MAX_ARCHIVE, "The unpacked file")
    except ValueError as error:
        raise _Refusal(error) from None


def _from_level_five(content: bytes) -> Arrays:
    from scipy.io import loadmat

    order, total = "<" if content[126:128] == b"IM" else ">", 0
    for tag, body in _elements(memoryview(content)[_HEADER:], order):
        if tag == _COMPRESSED:
            unpacker = zlib.decompressobj()
            head = unpacker.decompress(body, 8)
            tag, size = struct.unpack(f"{order}II", head)
            _require_room(total + size)
            body = memoryview(unpacker.decompress(unpacker.unconsumed_tail, size + 1))
            if len(body) != size:
                raise zlib.error("a wrong size")
        total += max(len(body), _declared(body, order, 0) if tag == _MATRIX else 0)
        _require_room(total)
    found = loadmat(io.BytesIO(content))
    named = (pair for k, v in found.items() if not k.startswith("__") for pair in _flattened(k, v))
    return dict(named)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while len(data) >= 8:
        tag, size = struct.unpack_from(f"{order}II", data)
        start = 4 if tag >> 16 else 8  # up to four bytes share the tag's own eight
        tag, size = (tag & 0xFFFF, tag >> 16) if tag >> 16 else (tag, size)
        if start + size > len(data):
            raise EOFError("it is cut short")
        yield tag, data[start : start + size]
        data = data[start + size + (0 if tag == _COMPRESSED else -(start + size) % 8) :]


def _declared(matrix: memoryview, order: str, depth: int) -> int:
    """The bytes that an array says it needs, with all that it contains."""
    if not len(matrix):
        return 0
    parts = _elements(matrix, order)
    kind, shape = struct.unpack_from(f"{order}I", next(parts)[1])[0] & 0xFF, next(parts)[1]
    size = _BYTES * math.prod(np.abs(np.frombuffer(shape, f"{order}i4")).tolist())
    if depth > _DEEPEST:
        raise RecursionError("it is nested too deeply")
    inner = (body for tag, body in parts if tag == _MATRIX and kind in _CONTAINERS)
    return size + sum(_declared(body, order, depth + 1) + _OVERHEAD for body in inner)


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Fields are named as in HDF5, and the matrices of a cell array go along a last axis."""
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.names and array.size == 1:
        for field in array.dtype.names:
            yield from _flattened(f"{name}/{field}", array[field].item())
    elif array.dtype == object and len({np.shape(part) for part in array.flat}) == 1:
        yield name, np.stack([np.squeeze(part) for part in array.ravel("F")], axis=-1)
    else:
        yield name, array


def _from_hdf5(content: bytes, *, matlab: bool) -> Arrays:
    try:
        import h5py
    except ImportError:
        raise _Refusal("Reading HDF5 needs h5py. Install it, or the `hdf5` extra.") from None

    with h5py.File(io.BytesIO(content)) as file:
        sets: dict[str, Any] = {}
        # This follows no link, so it never leaves the file.
        file.visititems(sets.__setitem__)
        sets = {name: own for name, own in sets.items() if hasattr(own, "shape")}
        sets = {name: own for name, own in sets.items() if own.shape is not None and name[0] != "#"}
        if any(own.is_virtual or own.external for own in sets.values()):
            raise _Refusal("The file points to data in other files. Save the arrays in it.")
        sizes = (
            max(math.prod(own.shape), math.prod(own.chunks or ())) * max(own.dtype.itemsize, _BYTES)
            for own in sets.values()
        )
        _require_room(sum(sizes))
        return {name: _as_array(own, matlab=matlab) for name, own in sets.items()}


def _as_array(dataset: Any, *, matlab: bool) -> np.ndarray:
    if dataset.dtype.hasobject:  # text of any length, or references
        return np.array("")
    array = np.asarray(dataset[()])
    if array.dtype.names == ("real", "imag"):
        array = array["real"] + 1j * array["imag"]
    return array.T if matlab else array
