"""The cells of a table: from delimited text or a spreadsheet."""

import csv
import io
import re
import unicodedata
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import reduce
from typing import NamedTuple

import numpy as np

from .source import require_cells

DELIMITERS = (",", ";", "\t", "|", " ", ":", "=")
# A spreadsheet writes these in place of a value. They start like a comment, and are none.
_ERROR = re.compile(r"#+$(?<=##)|#[A-Z/0_.]+[!?]|#(N/A|NV|N/D|NUM|formula)")
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_ROW = re.compile(rb"""<(?:\w+:)?row\b(?:[^<>]*?\sr\s*=\s*["']([^"']*))?""")
_COLUMN = re.compile(rb"""\sr\s*=\s*["']\$?([A-Za-z]+)""")
_LAST_ROW = 2**20  # of any spreadsheet
UNSTORED = "#formula with no stored value"

_EXACT = 2**53  # beyond this a float has lost the last digits of a whole number


class Row(NamedTuple):
    line: int
    cells: list[str]


def clean(cell: str) -> str:
    if not cell.isascii():
        # Normalising a superscript or a fraction would turn 10² into 102.
        if all(unicodedata.category(character) != "No" for character in cell):
            cell = unicodedata.normalize("NFKC", cell)
        cell = cell.translate({0x2212: "-", 0x2013: "-", 0x200B: ""})
    cell = cell.strip()
    if cell.startswith('="'):  # a spreadsheet's guard for leading zeros
        cell = cell[1:]
    return cell.strip("'\"").strip()


def is_comment(row: Row) -> bool:
    first = row.cells[0]
    return first.startswith(("#", "//", "%")) and not _ERROR.match(first)


def split_line(line: str, delimiter: str) -> list[str]:
    """One line at a time, so that a stray quote cannot swallow the rows after it."""
    line = line if line.lstrip().startswith("#") else re.split(r"\s#\s", line)[0]
    cells = line.split() if delimiter == " " else line.split(delimiter)
    if '"' in line:
        with suppress(csv.Error):
            reader = csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True)
            cells = next(reader)
    return [clean(cell) for cell in cells] or [""]


def all_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    rows = (Row(number, split_line(line, delimiter)) for number, line in enumerate(lines, 1))
    return (row for row in rows if any(row.cells))


def text_rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not comments."""
    return (row for row in all_rows(io.StringIO(text), delimiter) if not is_comment(row))


def spreadsheet_rows(parts: dict[str, bytes]) -> dict[str, list[Row]]:
    """The rows of each sheet, with the values that formulas last had."""
    try:
        import openpyxl
    except ImportError:
        raise ValueError("Reading .xlsx needs openpyxl. Install it, or save as CSV.") from None

    for part in parts.values():
        _require_compact(part)
    content = io.BytesIO()  # packed anew, since openpyxl trusts the sizes that an archive declares
    with zipfile.ZipFile(content, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    has_formulas = any(_FORMULA.search(parts[name]) for name in parts if "worksheets/" in name)

    def read(*, values: bool) -> dict[str, list[tuple[object, ...]]]:
        book = openpyxl.load_workbook(content, read_only=True, data_only=values)
        for sheet in book:
            sheet.reset_dimensions()  # a wrong stored size would drop rows, or invent millions
        return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book}

    try:
        stored = read(values=True)
        written = read(values=False) if has_formulas else stored
    except Exception as error:  # openpyxl has no error type of its own
        raise ValueError(f"The spreadsheet is damaged ({error}). Save it again.") from error
    sheets = {}
    for name in stored:
        pairs = enumerate(zip(stored[name], written[name]), 1)
        rows = (Row(line, list(map(_cell_text, *pair))) for line, pair in pairs if pair[0])
        sheets[name] = [row for row in rows if any(row.cells)]
    return sheets


def _require_compact(sheet: bytes) -> None:
    """The empty cells and rows before a far-away one take memory too."""
    rows = _ROW.findall(sheet)
    if any(row and not (row.isdigit() and int(row[:9]) <= _LAST_ROW) for row in rows):
        raise ValueError("The spreadsheet is damaged (a row's number). Save it again.")
    names = set(_COLUMN.findall(sheet)) if rows else ()
    places = (reduce(lambda n, letter: 26 * n + letter % 32, name[:4], 0) for name in names)
    require_cells(len(rows), max(places, default=0))


def _cell_text(stored: object, written: object) -> str:
    return UNSTORED if stored is None and written is not None else as_text(stored)


def as_text(value: object) -> str:
    if isinstance(value, float):  # an exponent keeps 1.234 from looking like a thousand
        exact = value.is_integer() and abs(value) < _EXACT
        return str(int(value)) if exact else np.format_float_scientific(value)
    return "" if value is None else clean(str(value))


def titles_and_rows(text: str, mark: str) -> tuple[list[str], list[Row]]:
    """The first line's cells in lower case, and the other lines, of a small side table."""
    rows = list(text_rows(text, mark))
    return [cell.lower() for cell in rows[0].cells] if rows else [], rows[1:]
