"""A table's header: where it is, and what each column means."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float

from .cells import DELIMITERS, Row, parse_numbers, text_rows

_SYNONYMS = {
    "setting": "setting basis bases measurement measurementbasis measurementsetting paulibasis "
    "pauli paulistring observable operator",
    "outcome": "outcome result bitstring bits bit measurementoutcome",
    "count": "count coincidence coincidencecount n clicks events occurrences frequency freq "
    "probability",
    "shots": "shot nshot numshot totalcount total samples",
    "projector": "projector projection polarisation polarization analyser analyzer label",
    "time": "time exposure exposuretime integrationtime acquisitiontime duration seconds t",
    "expectation": "expectation expectationvalue expval mean value",
    "raw_expectation": "rawexpectation",
    "calibration": "calibration",
    "phase": "phase theta θ phi φ angle lophase",
    "quadrature": "quadrature x q quadraturevalue",
}
_MEANINGS = {
    name + plural: meaning
    for meaning, names in _SYNONYMS.items()
    for name in names.split()
    for plural in ("", "s")
}
_UNIT = re.compile(
    r"\(\D*\)|\[\D*\]|[mµμn]?s|sec|deg(rees)?|°|rad(ians)?|counts?|-?", re.IGNORECASE
)
_HEADER_SEARCH = 200  # rows that may stand above the header


def _meaning(title: str) -> str | None:
    title = title.lower()
    if re.fullmatch(r"[01]+|[+-]+", bits := re.sub(r"^(counts?|n|p)|[_ |<>⟩]", "", title)):
        return f"outcome {bits}"
    name = re.sub(r"\(.*\)|\[.*\]|[ _/](s|ms|sec|deg|degrees|rad|radians)$", "", title)
    name = re.sub(r"[\W_]", "", name)
    if plate := re.fullmatch(r"(qwp|hwp)(?:angle)?(\d{1,2}|[a-h])?(?:angle)?", name):
        return f"{plate[1]} {plate[2] or ''}"
    return _MEANINGS.get(name, "projector" if name.endswith("label") else None)


def _kind(meanings: Iterable[str | None]) -> str | None:
    found = {meaning for meaning in meanings if meaning}
    counted = bool(found & {"count", "shots"})
    if {"phase", "quadrature"} <= found:
        return "homodyne"
    if {"setting", "expectation"} <= found and "outcome" not in found:
        return "expectations"
    if {"setting", "outcome"} <= found and counted:
        return "long"
    if "setting" in found and any(meaning.startswith("outcome ") for meaning in found):
        return "wide"
    if counted and any(meaning[:4] in ("qwp ", "hwp ") for meaning in found):
        return "plates"
    if counted and found & {"projector", "setting"}:
        return "projectors"
    return None


@dataclass
class Table:
    kind: str
    header: Row
    columns: dict[str, int]  # meaning -> position
    rows: list[Row]
    decimal: str | None
    comma_delimited: bool
    _read: set[int] = field(default_factory=set)

    def title(self, meaning: str) -> str:
        return self.header.cells[self.columns[meaning]]

    def cells(self, meaning: str) -> list[tuple[int, str]]:
        position = self.columns[meaning]
        self._read.add(position)
        return [(row.line, row.cells[position]) for row in self.rows]

    def numbers(self, meaning: str) -> Float[np.ndarray, " rows"]:
        return self.parse(self.cells(meaning), meaning)

    def parse(self, cells: list[tuple[int, str]], name: str) -> Float[np.ndarray, " n"]:
        # Only a count can reach the thousands, so elsewhere 1.234 is no puzzle.
        decimal = self.decimal
        if decimal is None and name not in ("count", "shots", "time"):
            decimal = "," if any("," in text for _, text in cells) else "."
        values = parse_numbers(cells, name, decimal, comma_delimited=self.comma_delimited)
        if name in ("count", "shots"):
            require(cells, values >= 0, "is a negative count. Give raw counts")
        if name == "time":
            require(cells, values > 0, "is not a positive exposure time. Delete the row")
        return values

    def counts(self) -> Float[np.ndarray, " rows"]:
        return self.numbers("count" if "count" in self.columns else "shots")

    def notes(self) -> tuple[str, ...]:
        ignored = [t for i, t in enumerate(self.header.cells) if t and i not in self._read]
        return (f"ignored columns: {', '.join(ignored)}",) if ignored else ()


def require(cells: list[tuple[int, str]], fine: Iterable[object], complaint: str) -> None:
    for (line, text), ok in zip(cells, fine):
        if not ok:
            raise ValueError(f"Line {line}: {text[:40]!r} {complaint}.")


def _find_header(rows: Iterable[Row]) -> Row | None:
    top = itertools.islice(rows, _HEADER_SEARCH)
    return next((row for row in top if _kind(map(_meaning, row.cells))), None)


def table_from_text(text: str, decimal: str | None) -> Table | None:
    for mark in DELIMITERS:
        if header := _find_header(text_rows(text, mark)):
            return _build(header, text_rows(text, mark), decimal, mark == ",")
    return None


def table_from_sheets(sheets: dict[str, list[Row]], decimal: str | None) -> Table | None:
    headers = {name: header for name, rows in sheets.items() if (header := _find_header(rows))}
    if len(headers) > 1:
        raise ValueError(f"The sheets {list(headers)} all hold counts. Keep one in each file.")
    return next((_build(h, sheets[name], decimal, False) for name, h in headers.items()), None)


def _build(header: Row, rows: Iterable[Row], decimal: str | None, commas: bool) -> Table:
    meanings = [_meaning(title) for title in header.cells]
    columns: dict[str, int] = {}
    for position, meaning in enumerate(meanings):
        if meaning in columns:
            raise ValueError(
                f"Line {header.line}: the columns {header.cells[columns[meaning]]!r} and "
                f"{header.cells[position]!r} could both be the {meaning}. Rename one of them."
            )
        if meaning:
            columns[meaning] = position
    width = len(header.cells)
    body: list[Row] = []
    for row in rows:
        if row.line <= header.line or row.cells == header.cells:
            continue
        if any(row.cells[width:]):
            raise ValueError(
                f"Line {row.line} has more cells than the header. If a number has a decimal "
                "comma, quote it or separate the columns with semicolons."
            )
        if not body and all(_UNIT.fullmatch(cell) for cell in row.cells):
            titles = itertools.zip_longest(header.cells, row.cells[:width], fillvalue="")
            header = Row(header.line, [f"{title} {unit}".strip() for title, unit in titles])
        elif next(filter(None, row.cells)).lower().rstrip(":") not in ("total", "sum"):
            body.append(Row(row.line, row.cells + [""] * (width - len(row.cells))))
    if not body:
        raise ValueError(f"Nothing follows the header on line {header.line}. Add the counts.")
    return Table(str(_kind(meanings)), header, columns, body, decimal, commas)
