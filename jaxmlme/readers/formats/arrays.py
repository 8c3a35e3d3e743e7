"""Named arrays as a measurement; and NumPy's files, read with no pickle and no trust in headers."""

import io
import math
import tokenize
import zipfile

import numpy as np

from ...base.choices import ARRAY_ROLES
from ...measurements import POVM, Measurement, Process, Projectors, Values
from ..data import Conventions, Data
from ..source import MAX_ARCHIVE, unpacked
from ..table.template import template
from ..table.unused import account_for_keys

NUMPY = "NumPy archive"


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
    stated = {
        name.strip("/"): "counts" if role == "count" else role for name, role in stated.items()
    }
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
