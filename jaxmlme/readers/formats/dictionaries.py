"""Counts in dictionaries, from JSON or from other libraries, rewritten as a table."""

import ast
import json
import numbers
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...measurements.pauli import MAX_QUBITS
from ..data import Conventions, Data
from ..table.cells import Row, as_basis, as_text, clean, is_label
from ..table.columns import AMOUNTS, Column, Table
from ..table.header import find_header, table_from_rows
from ..table.layout import NO_HEADER
from ..table.models.register import register_data
from ..table.pipeline import read_table
from ..table.titles import meaning_of
from ..table.unused import account_for_keys

Cells = dict[str, str]

_LONGEST_PRINTED = 2**22  # characters, as a syntax tree takes a hundred times as much memory
_WRAPPERS = ("Counter", "OrderedDict", "array", "int32", "int64", "float64", "str_")
_EXAMPLE = 'Give counts per setting, such as {"ZZ": {"00": 480, "11": 520}}.'


class _Object(dict[str, Any]):
    """A JSON object that remembers repeated keys, whose counts add up."""

    def __init__(self, pairs: list[tuple[Any, Any]]) -> None:
        super().__init__(pairs)
        self.pairs = pairs


def parse_json(text: str) -> Any:
    try:
        return json.loads(text, object_pairs_hook=_Object)
    except json.JSONDecodeError as error:
        lines = text.strip().split("\n")
        records = len(lines) > 1 and all(line.strip()[:1] in "{" for line in lines)
        if error.msg == "Extra data" and records:
            return [parse_json(line) for line in lines if line.strip()]  # one record to a line
        with suppress(SyntaxError, TypeError, ValueError, RecursionError, MemoryError):
            if len(text) <= _LONGEST_PRINTED and "'" in text:
                return _literal(ast.parse(text.strip(), mode="eval").body)
        raise ValueError(f"Line {error.lineno} is not valid JSON: {error.msg}.") from None
    except RecursionError:
        raise ValueError("The JSON is nested too deeply. Give counts per setting.") from None


def _literal(node: ast.expr | None) -> Any:
    """What Python prints for dictionaries, lists and numbers. Nothing is evaluated."""
    match node:
        case ast.Dict(keys, values):
            return _Object([(_literal(key), _literal(value)) for key, value in zip(keys, values)])
        case ast.List(parts):
            return list(map(_literal, parts))
        case ast.Call(ast.Name(name) | ast.Attribute(_, name), [inner], []) if name in _WRAPPERS:
            return _literal(inner)
        case ast.Constant() | ast.UnaryOp() | ast.Tuple():
            return ast.literal_eval(node)
    raise ValueError


def items(mapping: Any, where: str) -> list[tuple[Any, Any]]:
    if not isinstance(mapping, Mapping):
        raise ValueError(f"{where} is not a dictionary. {_EXAMPLE}")
    return mapping.pairs if isinstance(mapping, _Object) else list(mapping.items())


def cell(value: Any) -> str:
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, list | tuple) and all(isinstance(part, str | int) for part in value):
        joined_parts = ",".join(map(str, value))
        return f"{joined_parts}," if any(isinstance(part, int) for part in value) else joined_parts
    return as_text(value)


def read_counts(document: Any, conventions: Conventions) -> Data:
    """Counts by setting or by projector; or a table as records, as columns or as rows."""
    extra: dict[str, Any] = {}
    roles = conventions.roles()
    if isinstance(document, Mapping):
        document, extra = _unwrap(document)
    if _is_register(document) and not extra:  # a table would take far longer
        labels, results = map(list, zip(*items(document, "The data")))
        account_for_keys({}, roles)
        return register_data(labels, results, conventions, ["counts of a register"])
    if isinstance(document, list) and document and all(isinstance(row, list) for row in document):
        rows = [Row(n, [*map(cell, row)]) for n, row in enumerate(document, 1) if row]
        if not (header := find_header(rows, roles)):
            raise ValueError(NO_HEADER)
        table = table_from_rows(rows, header)
    else:
        # An entry with a role, such as "shots", holds for every row.
        shared = {k: cell(v) for k, v in extra.items() if _holds_for_rows(k, v, roles)}
        extra = {key: value for key, value in extra.items() if key not in shared}
        table = table_of([(n, record | shared) for n, record in _records(document)])
    ignored = {key.lower() for key in extra}
    notes = account_for_keys(extra, {k: role for k, role in roles.items() if k in ignored})
    stated = {k: v for k, v in (conventions.columns or {}).items() if k.lower() not in ignored}
    table.noun, table.decimal = "Entry", "."
    data = read_table(table, replace(conventions, columns=stated or None))
    return data.noting(*notes)


def _is_register(document: Any) -> bool:
    if not isinstance(document, Mapping) or not document:
        return False
    label, result = next(iter(document.items()))
    first = next(iter(result), "") if isinstance(result, Mapping | list | np.ndarray) else None
    several = isinstance(first, str) and " " in first  # registers, of which one is to be chosen
    wide = re.fullmatch(f"[IXYZ]{{{MAX_QUBITS + 1},}}", str(label).upper())
    return bool(wide) and first is not None and not several


def _holds_for_rows(key: str, value: Any, stated: Mapping[str, str]) -> bool:
    usable = (stated.get(key.lower()) or meaning_of(key).role) in ("shots", "time", "window")
    return usable and isinstance(value, numbers.Real)


def _unwrap(document: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The counts, and what stands beside them."""
    pairs = items(document, "The data")
    columns = {key: value for key, value in pairs if isinstance(value, list)}
    roles = {meaning_of(str(key)).role for key in columns}
    if roles & {*AMOUNTS, "outcome"} and len(columns) > 1:
        if len(set(map(len, columns.values()))) > 1:
            raise ValueError(
                f"The lists {list(columns)} differ in length. Give one entry for each count."
            )
        records: Any = [dict(zip(columns, row)) for row in zip(*columns.values())]
        return records, {key: value for key, value in pairs if key not in columns}
    for key, value in pairs:
        named = str(key).lower() in ("data", "results", "measurements", "settings", "records")
        if isinstance(value, Mapping | list) and (named or meaning_of(str(key)).role in AMOUNTS):
            return value, {other: rest for other, rest in pairs if rest is not value}
    titles = [key for key, _ in pairs if isinstance(key, str) and not is_label(key)]
    beside = {key: value for key, value in pairs if key in titles and meaning_of(key).role}
    return _Object([pair for pair in pairs if pair[0] not in beside]), beside


def _records(document: Any) -> Iterator[tuple[int, Cells]]:
    if not isinstance(document, list):
        document = [
            {"setting": key, "counts": value}
            if isinstance(value, Mapping | list)
            else {"projector": key, "count": value}
            for key, value in items(document, "The data")
        ]
    for number, record in enumerate(document, 1):
        pairs = [(clean(str(key)), value) for key, value in items(record, f"Entry {number}")]
        if len(dict(pairs)) < len(pairs):
            raise ValueError(f"Entry {number} has the same key twice. Keep one of them.")
        nested = [(key, value) for key, value in pairs if _holds_counts(key, value)]
        others = [(key, value) for key, value in pairs if key not in dict(nested)]
        flat = {key: "null" if value is None else cell(value) for key, value in others}
        if len(nested) > 1:
            raise ValueError(
                f"Entry {number} has several sets of counts. Give one record for each outcome."
            )
        if not nested:
            yield number, flat
            continue
        title, counts = nested[0]
        if isinstance(counts, list) and counts and all(map(_is_shot, counts)):
            counts = Counter(shot if isinstance(shot, str) else tuple(shot) for shot in counts)
        elif isinstance(counts, list):
            values = [v for key, v in flat.items() if meaning_of(key).role != "input"]
            setting = next(filter(None, map(as_basis, values)), "")
            sizes = 2 ** len(setting), 2 ** (len(setting) - setting.count("I"))
            if len(counts) < 2 or len(counts) not in sizes:
                raise ValueError(
                    f"Entry {number} lists {len(counts)} counts. List one for every outcome."
                )
            width = len(counts).bit_length() - 1
            counts = {f"{place:0{width}b}": count for place, count in enumerate(counts)}
        roles = {meaning_of(key).role for key in flat}
        labelled = roles & {"setting", "projector", "input"} or any(map(is_label, flat.values()))
        for outcome, count in items(counts, f"Entry {number}"):
            key = "outcome" if labelled else "projector"
            yield number, flat | {key: _outcome(outcome), title: cell(count)}


def _is_shot(item: Any) -> bool:
    """A bit string, or a list of bits."""
    if isinstance(item, list):
        return all(isinstance(bit, int) for bit in item)
    return isinstance(item, str) and re.fullmatch("[01][01 ]*|0x[0-9a-f]+", item) is not None


def _outcome(key: Any) -> str:
    if isinstance(key, numbers.Integral) and int(key) >= 0:
        return hex(int(key))
    if isinstance(key, tuple):
        return ("," if -1 in key else "").join(map(str, key))
    return "+1" if isinstance(key, numbers.Real) and key == 1 else str(key)


def table_of(records: list[tuple[int, Cells]]) -> Table:
    if not records:
        raise ValueError("There are no counts. Add at least one setting with its outcomes.")
    # Records may spell one title in several ways.
    titles: dict[str, str] = {}
    for title in dict.fromkeys(key for _, record in records for key in record):
        titles.setdefault(title.lower(), title)
    lowered = [{key.lower(): text for key, text in record.items()} for _, record in records]
    columns = [Column(title, [r.get(key, "") for r in lowered]) for key, title in titles.items()]
    return Table(columns, np.array([n for n, _ in records]), "Entry 1", decimal=".", noun="Entry")


def _holds_counts(key: str, value: Any) -> bool:
    return isinstance(value, Mapping | list) and meaning_of(key).role in (*AMOUNTS, "background")
