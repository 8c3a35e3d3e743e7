"""Rows of cells from delimited text or a spreadsheet, and numbers from cells."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

DELIMITERS = (",", ";", "\t", "|", " ")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (",.", ".,")
}


class Row(NamedTuple):
    line: int
    cells: list[str]


def _clean(cell: str) -> str:
    if not cell.isascii():
        # Normalising a superscript or a fraction would turn 10² into 102.
        if all(unicodedata.category(character) != "No" for character in cell):
            cell = unicodedata.normalize("NFKC", cell)
        cell = cell.translate({0x2212: "-", 0x2013: "-", 0x200B: ""})
    cell = cell.strip()
    if cell.startswith('="'):  # a spreadsheet's guard for leading zeros
        cell = cell[1:]
    return cell.strip("'\"").strip()


def _kept(rows: Iterable[Row]) -> Iterator[Row]:
    return (r for r in rows if any(r.cells) and not r.cells[0].startswith(("#", "//", "%")))


def text_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Split line by line, so that a stray quote cannot swallow the rows after it."""

    def split(line: str) -> list[str]:
        line = line if line.lstrip().startswith("#") else re.split(r"\s#\s", line)[0]
        if delimiter == " ":
            return line.split()
        if '"' not in line:
            return line.split(delimiter)
        try:
            return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            return [line]

    lines = enumerate(io.StringIO(text), 1)
    return _kept(Row(number, [_clean(cell) for cell in split(line)]) for number, line in lines)


def spreadsheet_rows(content: bytes) -> dict[str, list[Row]]:
    """The rows of each sheet, with the values that formulas last had."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError("Reading .xlsx needs openpyxl. Install it, or save as CSV.") from None

    def text(value: Any) -> str:
        if isinstance(value, float):  # an exponent keeps 1.234 from looking like a thousand
            return str(int(value)) if value.is_integer() else f"{value:.17e}"
        return "" if value is None else _clean(str(value))

    try:
        sheets = {}
        for sheet in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True):
            sheet.reset_dimensions()  # a wrong stored size would drop rows, or invent millions
            rows = enumerate(sheet.iter_rows(values_only=True), 1)
            sheets[sheet.title] = list(_kept(Row(n, list(map(text, row))) for n, row in rows))
    except Exception as error:  # openpyxl has no error type of its own
        raise ValueError(f"The spreadsheet is damaged ({error}). Save it again.") from error
    return sheets


def parse_numbers(
    cells: list[tuple[int, str]], name: str, decimal: str | None, *, comma_delimited: bool
) -> Float[np.ndarray, " n"]:
    """Read (line, text) cells that share one decimal mark."""
    texts = [re.sub(r"(?<=\d)[ '’_](?=\d{3}(\D|$))", "", text) for _, text in cells]
    mark = decimal or _decimal_mark(cells, texts, comma_delimited)
    group = "," if mark == "." else "."
    values = np.empty(len(cells))
    for i, text in enumerate(texts):
        if group in text:
            text = text.replace(group, "") if _GROUPED[group].fullmatch(text) else "?"
        text = text.replace(mark, ".")
        values[i] = float(text) if _NUMBER.fullmatch(text) else np.nan
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        line, text = cells[i]
        found = f"{text[:40]!r}, which is not a finite number" if text else "empty"
        raise ValueError(f"Line {line}: the {name} is {found}. Correct it, or delete the row.")
    return values


def _decimal_mark(cells: list[tuple[int, str]], texts: list[str], comma_delimited: bool) -> str:
    doubtful = None
    for cell, text in zip(cells, texts):
        marks = re.findall("[.,]", text)
        if len(set(marks)) == 2:
            return marks[-1]
        if len(marks) > 1:
            return "," if marks[0] == "." else "."
        if marks and (not _GROUPED[marks[0]].fullmatch(text) or comma_delimited and marks == ["."]):
            return marks[0]
        doubtful = doubtful or (cell if marks else None)
    if doubtful:
        raise ValueError(
            f"Line {doubtful[0]}: {doubtful[1]!r} could have a decimal mark or a thousands "
            "separator. Say which character is the decimal mark, with decimal='.' or ',' "
            "(--decimal)."
        )
    return "."
