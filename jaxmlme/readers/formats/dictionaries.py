"""Dictionaries and lists, from JSON or from a program, rewritten as a table."""

import numbers
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...base.choices import MODEL_ROLES
from ...files.cells import Row, as_text, clean
from ...files.documents import Pairs
from ...measurements.data import Data
from ...physics.alphabet import PULSES, as_basis, is_label, spelled
from ..data import Conventions
from ..table.columns import AMOUNTS, Column, Table
from ..table.header import IN_PYTHON, NO_HEADER, Stated, find_header, table_from_rows
from ..table.layout import require_two_counts
from ..table.pipeline import read_table
from ..table.titles import as_outcome_column, role_of
from .entries import account_for_entries

# The cells of one record, by title. A list stands for several rows, which share the other cells.
Cells = Mapping[str, str | list[str]]

_HOLDERS = ("data", "results", "measurements", "settings", "records")
_EXAMPLE = 'Give counts per setting, such as {"ZZ": {"00": 480, "11": 520}}.'


def items(mapping: Any, where: str) -> list[tuple[Any, Any]]:
    if not isinstance(mapping, Mapping):
        raise ValueError(f"{where} is not a dictionary. {_EXAMPLE}")
    return mapping.pairs if isinstance(mapping, Pairs) else list(mapping.items())


def cell(value: Any) -> str:
    if type(value) is str:
        return value
    if isinstance(value, np.floating):
        value = float(str(value))  # the digits that a float32 stands for
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple) and all(isinstance(part, str | int) for part in value):
        joined = ",".join(part if isinstance(part, str) else str(+part) for part in value)
        return f"{joined}," if any(isinstance(part, int) for part in value) else joined
    return "" if isinstance(value, float) and np.isnan(value) else as_text(value)


def _cells(title: str, values: Any) -> list[str]:
    """An empty cell of an outcome's column is 0, so there a missing number must stay visible."""
    missing = "null" if as_outcome_column(title) else ""
    return [missing if value is None else cell(value) for value in values]


def read_counts(document: Any, conventions: Conventions) -> Data:
    """Counts by setting or by projector; or a table as records, as columns or as rows."""
    roles = conventions.roles()
    extra: dict[str, Any] = {}
    if isinstance(document, Mapping):
        document, extra = _unwrap(document, conventions)
    pairs: list[list[float]] = []
    if isinstance(document, list) and document and all(map(is_list, document)):
        rows = [Row(n, [clean(cell(c)) for c in row]) for n, row in enumerate(document, 1)]
        if not (header := find_header(rows := [row for row in rows if row.cells], roles)):
            raise ValueError(NO_HEADER)
        table = table_from_rows(rows, header)
    else:
        # An entry with a role, such as "shots", holds for every row.
        shared = {k: cell(v) for k, v in extra.items() if _holds_for_rows(k, v, document, roles)}
        extra = {key: value for key, value in extra.items() if key not in shared}
        records = _records(document, roles, pairs)
        table = table_of([(number, {**record, **shared}) for number, record in records])
    if isinstance(document, _Columns) and table.lines[-1] == 1:  # they came as one record
        table.lines = np.arange(1, len(table.lines) + 1)
    if pairs:
        require_two_counts(table, np.array(pairs))
    beside = {key.lower() for key in extra}
    sizes = len(table.lines), len(set(table.lines.tolist()))
    notes = account_for_entries(extra, {k: roles[k] for k in beside & set(roles)}, sizes)
    stated = {k: v for k, v in (conventions.columns or {}).items() if str(k).lower() not in beside}
    table.noun, table.decimal = "Entry", "."
    return read_table(table, replace(conventions, columns=stated or None)).noting(*notes)


class _Columns(dict[str, Any]):
    """Lists of one length, by title."""


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _holds_for_rows(key: str, value: Any, document: Any, stated: Stated) -> bool:
    role, in_columns = role_of(key, stated), isinstance(document, _Columns)
    if key.lower() in stated:
        return role != "ignore" and isinstance(value, str | numbers.Real)
    if isinstance(value, str):
        taken = not in_columns or any(role_of(title, stated) == role for title in document)
        return role == "setting" and is_label(value) and not taken
    usable = role in ("shots", "time", "window")
    usable |= role == "error" and in_columns
    return usable and isinstance(value, numbers.Real)


def _unwrap(document: Mapping[Any, Any], conventions: Conventions) -> tuple[Any, dict[str, Any]]:
    """The counts, and what stands beside them."""
    pairs = [(_title(key), value) for key, value in items(document, "The data")]
    stated, own = conventions.roles(), {*(conventions.states or ()), *(conventions.pulses or ())}
    roles = {key: role_of(key, stated) for key, _ in pairs}
    names = [key for key in roles if key.lower() not in stated]
    labels = {key for key in names if is_label(key) or spelled(key, own) or spelled(key, PULSES)}
    lists = {key: value for key, value in pairs if is_list(value)}
    for key, times in Counter(key for key, _ in pairs).items():
        if (
            times > 1
            and (roles[key] in MODEL_ROLES or key.lower() in _HOLDERS)
            and key not in labels
        ):
            raise ValueError(f"The key {key!r} is there twice. Keep one of them.")
    holders = [
        (key, value)
        for key, value in pairs
        if (isinstance(value, Mapping) or key in lists) and roles[key] != "ignore"
        if key.lower() in _HOLDERS or roles[key] in AMOUNTS
    ]
    has_counts = any(roles[key] in (*AMOUNTS, "outcome") for key in lists)
    titled = [key for key in lists if roles[key] in (*MODEL_ROLES, None) and key not in labels]
    nested = any(isinstance(part, Mapping) for _, value in holders for part in (value, *value))
    if len(lists) > 1 and (has_counts or (titled and not nested)):
        size = Counter(map(len, lists.values())).most_common(1)[0][0]
        columns = {k: v for k, v in lists.items() if len(v) == size or roles[k] in MODEL_ROLES}
        if len(set(map(len, columns.values()))) > 1:
            raise ValueError(
                f"The lists {list(columns)} differ in length. Give one entry for each count."
            )
        return _Columns(columns), {key: value for key, value in pairs if key not in columns}
    for holder, value in holders[:1]:
        inner, beside = _unwrap(value, conventions) if isinstance(value, Mapping) else (value, {})
        return inner, beside | {key: rest for key, rest in pairs if key != holder}
    beside = {key: value for key, value in pairs if roles[key] and key not in labels}
    return Pairs([pair for pair in pairs if pair[0] not in beside]), beside


def _title(key: Any) -> str:
    return cell(key) if isinstance(key, tuple) else str(key)


def _records(document: Any, stated: Stated, pairs: list) -> Iterator[tuple[int, Cells]]:
    """The cells of each record. Counts that are listed as two bare numbers go into `pairs` too."""
    if isinstance(document, _Columns):
        firsts = ((key, own[0]) for key, own in document.items() if len(own))
        if not any(_holds_counts(key, first, stated) for key, first in firsts):
            yield 1, {clean(key): _cells(key, own) for key, own in document.items()}
            return
        document = [dict(zip(document, row)) for row in zip(*document.values())]
    elif not is_list(document):
        document = [
            {"setting": key, "counts": value}
            if isinstance(value, Mapping) or is_list(value)
            else {"projector": key, "count": value}
            for key, value in items(document, "The data")
        ]
    for number, record in enumerate(document, 1):
        entries = [(clean(str(key)), value) for key, value in items(record, f"Entry {number}")]
        if len(dict(entries)) < len(entries):
            raise ValueError(f"Entry {number} has the same key twice. Keep one of them.")
        nested = {key: value for key, value in entries if _holds_counts(key, value, stated)}
        flat = {key: _cells(key, [value])[0] for key, value in entries if key not in nested}
        if len(nested) > 1:
            raise ValueError(
                f"Entry {number} has several sets of counts. Give one record for each outcome."
            )
        if not nested:
            yield number, flat
            continue
        ((title, counts),) = nested.items()
        if not isinstance(counts, Mapping):
            labels = [text for key, text in flat.items() if role_of(key, stated) != "input"]
            counts = _from_list(number, counts, labels, pairs)
        roles = {role_of(key, stated) for key in flat}
        labelled = roles & {"setting", "projector", "input", "pulse", "phase", None}
        key = "outcome" if labelled or any(map(is_label, flat.values())) else "projector"
        listed = items(counts, f"Entry {number}")
        outcomes = [own if type(own) is str else _outcome(own) for own, _ in listed]
        amounts = [str(own) if type(own) is int else cell(own) for _, own in listed]
        yield number, {**flat, key: outcomes, title: amounts}


def _from_list(number: int, given: Any, labels: list[str], pairs: list) -> Mapping[Any, Any]:
    """Counts by outcome, from a list of shots or from a count for every outcome."""
    listed = given.tolist() if hasattr(given, "tolist") else list(given)
    if listed and all(map(_is_shot, listed)):
        return Counter(shot if isinstance(shot, str) else tuple(shot) for shot in listed)
    setting = next(filter(None, map(as_basis, labels)), None)
    if setting is None:
        fits = len(listed).bit_count() == 1 and not any(map(is_label, labels))
    else:
        fits = len(listed) in (2 ** len(setting), 2 ** (len(setting) - setting.count("I")))
    if len(listed) < 2 or not fits:
        raise ValueError(f"Entry {number} lists {len(listed)} counts. List one for every outcome.")
    if len(listed) == 2 and all(isinstance(own, numbers.Real) for own in listed):
        pairs.append(listed)
    width = len(listed).bit_length() - 1
    return {f"{place:0{width}b}": count for place, count in enumerate(listed)}


def _is_shot(item: Any) -> bool:
    """A bit string, or a list of bits."""
    if isinstance(item, list | tuple):
        return set(map(type, item)) <= {int, bool}
    return isinstance(item, str) and re.fullmatch("[01][01 ]*|0x[0-9a-f]+", item) is not None


def _outcome(key: Any) -> str:
    """A typed key as a text that can have no other reading."""
    if isinstance(key, numbers.Integral) and int(key) >= 0:
        return hex(int(key))
    if isinstance(key, tuple):
        parts = (int(part) if isinstance(part, bool) else part for part in key)
        return ("," if -1 in key else "").join(map(str, parts))
    return "+1" if isinstance(key, numbers.Real) and key == 1 else str(key)


def table_of(records: Sequence[tuple[int, Cells]]) -> Table:
    columns: dict[str, Column] = {}  # records may spell one title in several ways
    cells: dict[str, list[str]] = {}
    lines: list[int] = []
    for number, record in records:
        size = next((len(own) for own in record.values() if isinstance(own, list)), 1)
        for title, own in record.items():
            if (key := title.lower()) not in columns:
                columns[key] = Column(title, cells.setdefault(key, []))
            if len(cells[key]) > len(lines):
                raise ValueError(f"Entry {number} has the key {title!r} twice. Keep one of them.")
            cells[key] += [""] * (len(lines) - len(cells[key]))
            cells[key] += own if isinstance(own, list) else [own] * size
        lines += [number] * size
    if not lines or not columns:
        raise ValueError(f"There are no counts. {_EXAMPLE} {IN_PYTHON}")
    for own in cells.values():
        own += [""] * (len(lines) - len(own))
    return Table(list(columns.values()), np.array(lines), "Entry 1", decimal=".", noun="Entry")


def _holds_counts(key: str, value: Any, stated: Stated) -> bool:
    nested = isinstance(value, Mapping) or is_list(value)
    return nested and role_of(key, stated) in (*AMOUNTS, "background")
