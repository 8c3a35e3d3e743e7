"""Named arrays as a measurement."""

import numpy as np

from ...base.choices import ARRAY_ROLES
from ...files.arrays import NUMPY, Arrays
from ...measurements.base import Measurement
from ...measurements.data import Data
from ...measurements.povm import POVM, Projectors
from ...measurements.process import Process
from ...measurements.values import Values
from ..data import Conventions
from ..table.draft import draft
from ..table.titles import meaning_of, words_of
from .entries import account_for_entries

_ROLES = {"count": "counts", "error": "errors"}  # as a table names them


def read_arrays(arrays: Arrays, kind: str, conventions: Conventions) -> Data:
    """Arrays get their roles as columns do: from the user, or else from their names."""
    stated = {name.strip("/"): _ROLES.get(role, role) for name, role in conventions.roles().items()}
    names = {name.lower(): name for name in arrays}
    for name, role in stated.items():
        named = name in names or (role == "ignore" and any(_within(key, name) for key in names))
        if not named or role not in (*ARRAY_ROLES, "ignore"):
            raise ValueError(
                f"{name!r} is no array with the role {role!r}. The file holds {sorted(arrays)}, "
                f"and the roles are ignore, {', '.join(ARRAY_ROLES)}."
            )
    groups = [name for name, role in stated.items() if role == "ignore"]
    ignored = {key: "ignore" for key in names if any(_within(key, name) for name in groups)}
    stated, given, sources = ignored | stated, {}, {}
    for key in sorted(names, key=lambda key: (key not in stated, "@" in key)):
        role = stated.get(key) or _leaf(key)
        if role in ARRAY_ROLES and role not in given and arrays[names[key]].dtype.kind not in "US":
            given[role], sources[role] = arrays.pop(names[key]), names[key]
    matrices = next((role for role in ("observables", "operators", "kets") if role in given), None)
    numbers = "values" if "values" in given else "counts"
    if matrices is None or numbers not in given:
        unknown = [name for name, array in arrays.items() if array.size > 1 and "@" not in name]
        raise ValueError(
            f"The archive holds {sorted(names.values())}. Save `operators` (or `kets`) and "
            "`counts`, with `settings` if there are several; or `observables`, `values` and "
            f"`errors`. Or give these roles to its arrays with `columns`.{draft(unknown)}"
        )
    if numbers == "values" and "errors" not in given:
        _find_errors(arrays, given, stated)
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
    left = arrays | {sources[role]: array for role, array in given.items()}
    ignored = {key.lower(): "ignore" for key in left if stated.get(key.lower()) == "ignore"}
    sizes = measurement.outcomes, int(measurement.settings.max()) + 1
    notes = account_for_entries(left, ignored, sizes, has_errors=numbers == "counts")
    order = ", with the outcome on the last axis" if "MATLAB" in kind else ""
    return Data(measurement, counts, None, (kind, f"operators as given{order}", *notes))


def _leaf(name: str) -> str:
    return name.replace("@", "/").rpartition("/")[2]


def _within(name: str, group: str) -> bool:
    return name == group or name.startswith((f"{group}/", f"{group}@"))


def _find_errors(arrays: Arrays, given: Arrays, stated: dict[str, str]) -> None:
    """Error bars under any name that a column of them could have."""
    meanings = {name: meaning_of(_leaf(name)) for name in arrays if name.lower() not in stated}
    found = [name for name, meaning in meanings.items() if meaning.role == "error"]
    words = set(words_of(_leaf(found[0]))) if len(found) == 1 else {"relative"}
    if not words & {"percent", "relative", "rel"} and arrays[found[0]].dtype.kind in "iuf":
        errors = arrays.pop(found[0]) * meanings[found[0]].scale
        given["errors"] = np.sqrt(abs(errors)) if words & {"var", "variance"} else errors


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
