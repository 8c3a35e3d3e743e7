"""Unpack a MATLAB or HDF5 file into plain arrays. This runs in a child process, on its own.

Groups, structures and cells give names such as `run/counts`, and attributes `run@date`.
"""

import importlib
import json
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

Named = Iterator[tuple[str, np.ndarray]]

_DENSEST, _ANY_FILE = 1100, 2**26  # gzip packs 1,032 to 1 at best; and bytes that any file may hold
_TEXTS = ("char", "string", "datetime", "duration", "categorical", "function_handle")  # MATLAB's
_OWN_ATTRIBUTES = ("MATLAB_", "H5PATH", "DIMENSION_", "REFERENCE_LIST", "_N")  # of libraries
_NUMBERS = "biufc"
_TEXT, _OBJECT = np.array(""), np.array([np.nan, np.inf])  # an object may hold any numbers


class _Refusal(Exception):
    pass


def prepare(task: dict[str, Any]) -> None:
    with suppress(ImportError):
        importlib.import_module("h5py" if task["hdf5"] else "scipy.io")


def answer(folder: Path, task: dict[str, Any]) -> None:
    path, names = folder / "input", list[str]()
    room = min(task["limit"], max(_ANY_FILE, _DENSEST * path.stat().st_size))
    try:
        arrays = _from_hdf5(path, task["matlab"], room) if task["hdf5"] else _from_level_five(path)
        for name, array in arrays:
            room = _spend(room, array.nbytes)
            np.save(folder / str(len(names)), array, allow_pickle=False)
            names.append(name)
        found: dict[str, Any] = {"names": names}
    except _Refusal as error:
        found = {"refusal": str(error)}
    except Exception as error:  # neither library has an error type of its own
        found = {"damage": str(error)[:80] or type(error).__name__}
    (folder / "answer.part").write_text(json.dumps(found))
    (folder / "answer.part").rename(folder / "answer.json")


def _spend(room: int, size: int) -> int:
    if size > room:
        raise MemoryError(f"an array declares {size >> 20} MiB")
    return room - size


def _flattened(name: str, value: Any) -> Named:
    """The matrices of a cell array go along a last axis, and unlike cells stay apart."""
    if isinstance(value, dict):
        for key, part in value.items():
            yield from _flattened(f"{name}/{key}", part)
        return
    array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    if array.dtype.names == ("real", "imag") and not array.dtype.hasobject:
        yield name, array["real"] + 1j * array["imag"]
    elif array.dtype.names:
        for field in array.dtype.names:
            own = array[field]
            single = own.dtype.hasobject and own.size == 1
            yield from _flattened(f"{name}/{field}", own.item() if single else own)
    elif array.dtype.hasobject:
        parts = array.ravel("F").tolist()
        kinds = {np.asarray(part).dtype.kind for part in parts if part is not None}
        if kinds <= set("US"):
            yield name, _TEXT
        elif kinds <= set(_NUMBERS) and len(set(map(np.shape, parts))) == 1:
            yield name, np.stack([np.squeeze(part) for part in parts], axis=-1)
        else:
            yield from _flattened(name, dict(enumerate(parts, 1)))
    else:
        yield name, array if array.dtype.kind in _NUMBERS else _TEXT


def _from_level_five(path: Path) -> Named:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque, loadmat, varmats_from_mat

    with path.open("rb") as stream:
        variables = varmats_from_mat(stream)  # one by one, as all objects share the name None
    for name, content in variables:
        value = loadmat(content).get(name)
        if isinstance(value, MatlabOpaque):
            texts = [own.decode() if isinstance(own, bytes) else own for own in value.item()[:-1]]
            name = texts[0] if name == "None" else name
            yield name, _TEXT if set(texts) & set(_TEXTS) else _OBJECT
        elif name and not name.startswith("__") and not isinstance(value, MatlabFunction):
            yield from _flattened(name, value)


def _from_hdf5(path: Path, matlab: bool, room: int) -> Named:
    try:
        import h5py
    except ImportError:
        raise _Refusal("Reading HDF5 needs h5py. Install it, or the `hdf5` extra.") from None

    def value_of(item: Any) -> Any:
        nonlocal room
        kind = item.attrs.get("MATLAB_class", b"")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if kind in _TEXTS or "MATLAB_empty" in item.attrs or getattr(item, "shape", ()) is None:
            return _TEXT
        if isinstance(item, h5py.Group):  # in a cell
            return {key: value_of(own) for key, own in members(item)}
        if item.is_virtual or item.external:
            raise _Refusal("The file points to data in other files. Save the arrays in it.")
        room = _spend(room, item.size * item.dtype.itemsize)
        array = np.asarray(item[()]).T if matlab else np.asarray(item[()])
        if h5py.check_ref_dtype(item.dtype):
            for place in np.ndindex(array.shape):
                array[place] = value_of(file[array[place]]) if matlab else None
        return _OBJECT if "MATLAB_object_decode" in item.attrs else array

    def members(group: Any) -> Iterator[tuple[str, Any]]:
        for key in group:  # no link is followed, so this never leaves the file
            link = group.id.links.get_info(key.encode() if isinstance(key, str) else key).type
            if link == h5py.h5l.TYPE_HARD:
                yield _as_name(key), group[key]

    with h5py.File(path) as file:
        items: dict[Any, Any] = {"": file}
        file.visititems(items.__setitem__)
        for key, item in items.items():
            if (name := _as_name(key)).startswith("#"):
                continue
            if isinstance(item, h5py.Dataset):
                yield from _flattened(name, value_of(item))
            for attribute, value in item.attrs.items():
                if not (own := _as_name(attribute)).startswith(_OWN_ATTRIBUTES):
                    is_array = isinstance(value, np.ndarray | np.generic)
                    yield from _flattened(f"{name}@{own}", value if is_array else _TEXT)


def _as_name(key: str | bytes) -> str:
    return key.decode("cp1252", "replace") if isinstance(key, bytes) else key
