"""The cells of a table: from delimited text or a spreadsheet, and as numbers or labels."""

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
from jaxtyping import Complex, Float

from ..source import require_cells

DELIMITERS = (",", ";", "\t", "|", " ", ":", "=")
# A spreadsheet writes these in place of a value. They start like a comment, and are none.
_ERROR = re.compile(r"#+$(?<=##)|#[A-Z/0_.]+[!?]|#(N/A|NV|N/D|NUM|formula)")
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
_ROW = re.compile(rb"""<(?:\w+:)?row\b(?:[^<>]*?\sr\s*=\s*["']([^"']*))?""")
_COLUMN = re.compile(rb"""\sr\s*=\s*["']\$?([A-Za-z]+)""")
_LAST_ROW = 2**20  # of any spreadsheet
UNSTORED = "#formula with no stored value"

KETS = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}
AXIS_OF = dict(zip("HVDARL", "ZZXXYY"))
EIGENSTATES = {"Z": "HV", "X": "DA", "Y": "RL"}  # for the eigenvalues +1 and −1
_SIGNS = str.maketrans("+-", "DA")
_PAIRS = re.compile(r"(HV|VH|DA|AD|RL|LR|[IXYZ])+")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (",.", ".,")
}
_MOST_DIGITS = 17  # of a float
_PLAIN = re.compile(r"(?:[0-9]{1,15}\0)*+")
Placed = list[tuple[str, str]]  # cells, each after its place in the file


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
        return str(int(value)) if value.is_integer() else np.format_float_scientific(value)
    return "" if value is None else clean(str(value))


def titles_and_rows(text: str, mark: str) -> tuple[list[str], list[Row]]:
    """The first line's cells in lower case, and the other lines, of a small side table."""
    rows = list(text_rows(text, mark))
    return [cell.lower() for cell in rows[0].cells] if rows else [], rows[1:]


def as_projector(text: str) -> str | None:
    """One of H, V, D, A, R and L for each photon, with + and − for D and A."""
    label = re.sub(r"[\s,_|<>⟩⊗/()]", "", text).upper()
    if re.fullmatch(r"[A-Z](-[A-Z])+", label):  # a hyphen between letters; see `hyphen_is_minus`
        label = label.replace("-", "")
    label = label.translate(_SIGNS)
    return label if re.fullmatch("[HVDARL]+", label) else None


def as_projectors(texts: list[str]) -> list[str | None]:
    """A column of labels. In one that has + or a lone −, H-V is three photons and not two."""
    hyphen_is_minus = any(re.search(r"\+|^-|-$|--", text) for text in texts)
    return [as_projector(text.replace("-", "A") if hyphen_is_minus else text) for text in texts]


def as_basis(text: str, qubits: int | None = None) -> str | None:
    """For each qubit I, X, Y or Z; or, for a basis named by states, the state of outcome 0."""
    if text.startswith("-") and not text.startswith("-+"):
        return None
    label = re.sub(r"\+ ?/? ?-", "DA", re.sub(r"^- ?/? ?\+", "AD", text))
    label = re.sub(r"[\s,_⊗/()'-]", "", label).upper()
    if re.fullmatch("[HVDARL]+", label) and len(label) == qubits:
        return label
    if _PAIRS.fullmatch(label):
        return "".join(name[0] for name in re.findall("[IXYZ]|..", label))
    return None


def is_outcome(text: str) -> bool:
    return re.fullmatch(r"[01 ]+|[+-]+|[+-]1", text) is not None


def local_kets(labels: list[str], *, plus: bool) -> Complex[np.ndarray, "m n 2"]:
    local = np.array([[KETS[letter] for letter in label] for label in labels], complex)
    return local if plus else local.conj()


def looks_numeric(text: str) -> bool:
    return re.fullmatch(r"[+-]?[.,]?[0-9][0-9.,' ’_]*([eE][+-]?[0-9]+)? ?%?", text) is not None


def parse_numbers(
    cells: Placed, name: str, decimal: str | None, delimiter: str, remedy: str = "Correct it"
) -> Float[np.ndarray, " n"]:
    """Read (place, text) cells that share one decimal mark."""
    if _PLAIN.fullmatch("".join(f"{text}\0" for _, text in cells)):
        return np.array([text for _, text in cells], float)
    texts = [re.sub(r"(?<=\d)[ '’_](?=\d{3}(\D|$))", "", text) for _, text in cells]
    mark = decimal or _decimal_mark(cells, texts, delimiter == ",")
    group = "," if mark == "." else "."
    values = np.empty(len(cells))
    for i, text in enumerate(texts):
        if group in text:
            text = text.replace(group, "") if _GROUPED[group].fullmatch(text) else "?"
        text = text.replace(mark, ".")
        values[i] = float(text) if _NUMBER.fullmatch(text) else np.nan
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        place, text = cells[i]
        found = f"{text[:40]!r}, which is not a finite number" if text else "empty"
        raise ValueError(f"{place}: the {name} is {found}. {remedy}.")
    return values


def _decimal_mark(cells: list[tuple[str, str]], texts: list[str], comma_delimited: bool) -> str:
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
            f"{doubtful[0]}: {doubtful[1]!r} could have a decimal mark or a thousands "
            "separator. Say which character is the decimal mark, with decimal='.' or ',' "
            "(--decimal)."
        )
    return "."


def last_places(texts: list[str], values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The unit of each number's last digit, allowing for zeros that the format left out."""
    digits = [re.sub(r"[eE].*|\D", "", text).lstrip("0")[:_MOST_DIGITS] for text in texts]
    sizes = np.array([len(own) for own in digits])
    if not (written := (sizes > 0) & (values != 0)).any():
        return np.ones(len(texts))
    leading = np.floor(np.log10(np.where(written, np.abs(values), 1e-300)) + 1e-12)
    # A format fixes either the decimal places, or the significant digits.
    return 10.0 ** np.maximum((leading - sizes)[written].min() + 1, leading - sizes.max() + 1)


def is_label(text: str) -> bool:
    """Whether a cell names a projector or a basis."""
    return bool(as_projector(text) or as_basis(text))
