"""Tables in memory as plain dictionaries and lists. No library of tables is imported."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..data import Conventions
from .dictionaries import is_list


def as_document(table: Any, conventions: Conventions) -> tuple[Any, Conventions]:
    """Columns or records. Cells that hold unitaries get names, which join the `pulses`."""
    matrices: dict[bytes, tuple[str, np.ndarray]] = {}

    def named(value: Any) -> Any:
        array = np.asarray(value) if _may_be_pulses(value) else np.zeros(0)
        if array.ndim < 2 or array.shape[-1] != array.shape[-2] or array.dtype.kind not in "fc":
            return value
        each = array.reshape(-1, *array.shape[-2:]) + 0j
        return " ".join(matrices.setdefault(u.tobytes(), (f"U{len(matrices)}", u))[0] for u in each)

    document = _plain(table)
    if isinstance(document, Mapping):
        document = {key: _column(own, named) for key, own in document.items()}
    elif all(isinstance(record, Mapping) for record in document):
        document = [{key: named(own) for key, own in record.items()} for record in document]
    if matrices:
        pulses = {**(conventions.pulses or {}), **dict(matrices.values())}
        conventions = replace(conventions, pulses=pulses)
    return document, conventions


def _may_be_pulses(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(getattr(own, "shape", None) == (2, 2) for own in value)
    return getattr(value, "ndim", 0) in (2, 3)


def _column(values: Any, named: Any) -> Any:
    if hasattr(values, "to_list"):
        values = _cells(values)
    elif hasattr(values, "__array__") and not isinstance(values, np.generic):
        values = np.asarray(values)
    if is_list(values) and len(values) and _may_be_pulses(values[0]):
        return list(map(named, values))
    return values


def _plain(table: Any) -> Mapping[Any, Any] | list[Any]:
    if isinstance(table, Mapping):
        return table
    if isinstance(table, list | tuple):
        return [row._asdict() if hasattr(row, "_asdict") else row for row in table]
    if isinstance(table, np.ndarray) and table.dtype.names:
        return {name: table[name] for name in table.dtype.names}
    table = table.to_frame() if hasattr(table, "to_frame") else table
    if hasattr(table, "reset_index"):  # pandas, whose index is data unless it only numbers the rows
        index = table.index
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        kept = [own for own in levels if own.name is not None or own.dtype.kind not in "iu"]
        columns = [*((own.name, own) for own in kept), *table.items()]
    elif hasattr(table, "get_columns"):  # polars
        columns = [(column.name, column) for column in table.get_columns()]
    else:
        raise ValueError(
            f"jm.load was given a {type(table).__name__}. Pass a path, a pandas or polars "
            "DataFrame, a dictionary of columns, or a list of records."
        )
    titles = [_title(name, place) for place, (name, _) in enumerate(columns, 1)]
    if repeated := [title for title in titles if titles.count(title) > 1]:
        raise ValueError(f"Two columns have the title {repeated[0]!r}. Rename one.")
    return {title: _cells(column) for title, (_, column) in zip(titles, columns)}


def _title(name: Any, place: int) -> str:
    if name is None:
        return f"column {place}"
    return " ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name)


def _cells(column: Any) -> list[Any]:
    """A missing value is an empty cell, as in a file."""
    if str(column.dtype).lower() == "float32":
        return list(np.asarray(column.to_list(), np.float32))
    missing = column.isna().tolist() if hasattr(column, "isna") else column.is_null().to_list()
    return ["" if absent else value for value, absent in zip(column.to_list(), missing)]
