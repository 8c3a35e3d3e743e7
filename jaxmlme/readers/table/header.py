"""Find a table among rows of cells: its header, if it has one, and the rows that belong to it."""

import itertools
import re
from collections.abc import Iterable, Mapping

import numpy as np

from ...base.text import abridged
from ...files.cells import DELIMITERS, Row, all_rows, is_comment, split_line
from ...files.numerals import looks_numeric
from ...files.source import require_cells
from ...physics.alphabet import as_projector, is_label
from ..data import Conventions
from .columns import Column, Table
from .titles import SIGNAL_TITLE, as_outcome_column, field_roles, role_of

_SEARCH = 200  # rows that may stand above the header
_UNIT = re.compile(
    r"(?i)\(\D*\)|\[\D*\]|[mµμnup]?s|sec|deg(rees)?|°|rad(ians)?|counts?|k?hz|cps|1/s|%|-?"
)
_LABELS = {"setting", "pulse", "projector", "qwp", "hwp", "phase", "input"}
_VALUES = {"count", "rate", "probability", "shots", "outcome", "expectation", "quadrature"}
_VALUES |= {"signal"}
_PULSE = re.compile(r"(?i)(tomo\w*|pre|analysis|readout)?[ _-]?(pulse|rotation|gate)s?[ _]?q?\d*")

_STRONG = DELIMITERS[:4]  # no title holds one of these by chance
IN_PYTHON = "Any other file becomes a table in a few lines of Python, which jm.load takes too."
NO_HEADER = (
    "No known header was found. Start the table with `setting,outcome,count`, `projector,count`, "
    "`pauli,expectation,shots`, `qwp1,hwp1,count` or `phase,quadrature`; or state each column's "
    "role. " + IN_PYTHON
)

Stated = Mapping[str, str]


def _is_data(row: Row) -> bool:
    """A label and a number. Numbers that are just 00, 01, 10 and 11 are titles."""
    numbers = [cell for cell in row.cells if looks_numeric(cell.partition("±")[0])]
    keys = {f"{n:0{len(numbers).bit_length() - 1}b}" for n in range(len(numbers))}
    titles = len(numbers) > 2 and set(numbers) == keys
    labelled = any(is_label(cell) and re.search("[A-Za-z+]", cell) for cell in row.cells)
    return labelled and bool(numbers) and not titles and not is_comment(row)


def _is_units(row: Row) -> bool:
    """Such a row is no header, although its dash for "no unit" would read as the projector -."""
    return all(map(_UNIT.fullmatch, row.cells))


def _is_header(row: Row, stated: Stated) -> bool:
    roles = {role_of(cell, stated) for cell in row.cells}
    if any(map(_PULSE.fullmatch, row.cells)):
        roles |= {"pulse", "signal"} if any(map(SIGNAL_TITLE.search, row.cells)) else {"pulse"}
    if sum(cell.lower() in stated for cell in row.cells) > 1:
        return True
    has_settings = bool(roles & {"setting", "pulse", "input", "qwp", "hwp"})
    wide = has_settings and any(map(as_outcome_column, row.cells))
    return wide or bool(roles & _LABELS and roles & _VALUES) or bool(field_roles(row.cells, roles))


def _is_remark(row: Row) -> bool:
    return is_comment(row) and row.cells[0] != "#"


def _uncommented(row: Row) -> Row:
    """NumPy and gnuplot put a comment mark before the titles."""
    first = row.cells[0].lstrip("#%/ ")
    return Row(row.line, [first or "#", *row.cells[1:]])


def _by_titles(rows: list[Row], stated: Stated) -> Row | None:
    plain = (row for row in rows if not is_comment(row) or row.cells[0] == "#")
    found = next((row for row in plain if _is_header(row, stated)), None)
    commented = [_uncommented(row) for row in itertools.takewhile(is_comment, rows)]
    return found or next((row for row in commented[::-1] if _is_header(row, stated)), None)


def _by_cells(rows: list[Row]) -> Row | None:
    """The row above the first that has a label and a number; or a row of no titles."""
    rows = [row for row in rows if not is_comment(row) or row.cells[0] == "#"]
    for place, row in enumerate(rows):
        if not _is_data(row):
            continue
        above = rows[place - 1] if place else None
        if above and place > 1 and _is_units(above):
            above = rows[place - 2]
        width = len(row.cells)
        if above and len(above.cells) == width - 1 and all(map(as_projector, above.cells)):
            return Row(above.line, ["", *above.cells])  # a matrix with no corner
        if above and len(above.cells) >= width and sum(map(bool, above.cells)) >= min(2, width - 1):
            numbers = [a for a, b in zip(above.cells, row.cells) if looks_numeric(a) and b]
            labels = [(a, b) for a, b in zip(above.cells, row.cells) if is_label(b)]
            alike = all(is_label(a) and len(a) == len(b) for a, b in labels)
            if len(numbers) != 1 and not alike:
                return above
            row = above  # a damaged row of counts, which the reader will name
        return _untitled(Row(row.line, [""] * width))
    return None


def _by_last_resort(rows: list[Row], stated: Stated) -> Row | None:
    """Projectors as titles above numbers; or a title for counts, beside unknown labels."""
    rows = [row for row in rows if not is_comment(row) and not _is_units(row)]
    for row, below in itertools.pairwise(rows):
        roles = {role_of(cell, stated) for cell in row.cells}
        titled = sum(map(bool, map(as_projector, row.cells))) > 1 or roles & {"count", "rate"}
        alike = len(below.cells) == len(row.cells) > 1
        if titled and alike and any(map(looks_numeric, below.cells)):
            return row
    return None


def _by_shape(rows: list[Row]) -> Row | None:
    """Whatever stands above the first of the rows that hold numbers. Its roles are asked for."""
    body = [row for row in rows if not is_comment(row) and any(map(looks_numeric, row.cells))]
    if not body or (width := len(body[-1].cells)) == 1:
        return None
    first = next(row for row in body if len(row.cells) == width)
    above = [_uncommented(r) for r in rows if r.line < first.line and len(r.cells) == width]
    titles = [row for row in above if not _is_units(row)]
    return titles[-1] if titles else _untitled(first)


def _untitled(first: Row) -> Row:
    return Row(first.line - 1, [f"column {n + 1}" for n in range(len(first.cells))])


def find_header(rows: Iterable[Row], stated: Stated) -> Row | None:
    top = list(itertools.islice(rows, _SEARCH))
    return _by_titles(top, stated) or _by_cells(top) or _by_last_resort(top, stated)


def _splits_evenly(rows: list[Row], header: Row) -> bool:
    """Whether the header's line and the next row have the same several cells."""
    widths = [len(r.cells) for r in rows if r.line >= header.line and not _is_remark(r)][:2]
    return len(widths) == 2 and widths[0] == widths[1] > 1


def table_from_text(text: str, stated: Stated) -> Table | None:
    if "±" in text or "+/-" in text:
        text = re.sub(r"(?<=\d) *(±|\+/-) *(?=[\d.])", "±", text)
    lines = text.rstrip("\n").split("\n")
    tops = {mark: list(itertools.islice(all_rows(lines, mark), _SEARCH)) for mark in DELIMITERS}
    # A mark that only a comment holds is no delimiter.
    tops = {m: top for m, top in tops.items() if any(r.cells[1:] for r in top if not _is_remark(r))}
    titled = ((mark, _by_titles(top, stated)) for mark, top in tops.items())
    # With the wrong delimiter a decimal comma makes cells too, so take the one that finds most.
    by_labels = sorted(tops, key=lambda mark: -sum(map(_is_data, tops[mark])))
    untitled = ((mark, _by_cells(tops[mark])) for mark in by_labels)
    others = ((mark, _by_last_resort(top, stated)) for mark, top in tops.items())
    unknown = ((mark, _by_shape(top)) for mark, top in tops.items())
    for mark, header in itertools.chain(titled, untitled, others, unknown):
        if header:
            fitting = [own for own in tops if _splits_evenly(tops[own], header)]
            if mark not in (*_STRONG, *fitting) and set(_STRONG) & set(fitting):
                continue  # the spaces within titles
            if mark == " " and header.cells[0] == "#":
                header = Row(header.line, header.cells[1:])
            return _from_lines(lines, mark, header, tops[mark])
    return None


def table_from_sheets(sheets: dict[str, list[Row]], conventions: Conventions) -> Table:
    chosen = sheets
    if conventions.sheet is not None:
        wanted = str(conventions.use("sheet")).strip().lower()
        chosen = {name: rows for name, rows in sheets.items() if name.strip().lower() == wanted}
        if not chosen:
            raise ValueError(
                f"There is no sheet {conventions.sheet!r}. Choose among {list(sheets)}."
            )
    found = {name: find_header(rows, conventions.roles()) for name, rows in chosen.items()}
    if not any(found.values()):
        found = {name: _by_shape(rows[:_SEARCH]) for name, rows in chosen.items()}
    headers = {name: header for name, header in found.items() if header}
    if not headers:
        raise ValueError(NO_HEADER)
    if len(headers) > 1:
        raise ValueError(
            f"The sheets {list(headers)} all hold counts. Choose one with `sheet` (--sheet)."
        )
    ((name, header),) = headers.items()
    table = table_from_rows(sheets[name], header)
    if others := [other for other, rows in sheets.items() if other != name and rows]:
        table.notes.append(f"sheet {name!r}, with {others} left out")
    return table


def table_from_rows(rows: list[Row], header: Row) -> Table:
    require_cells(len(rows), len(header.cells))
    body = _Body(header, rows)
    kept = [(row.line, cells) for row in rows if (cells := body.cells_of(row)) is not None]
    flat = [cell for _, cells in kept for cell in cells]
    return body.table(flat, np.array([line for line, _ in kept], int))


def _from_lines(lines: list[str], mark: str, header: Row, top: list[Row]) -> Table:
    """Split all the regular lines in one go, and look at the others one by one."""
    body, width = _Body(header, top), len(header.cells)
    below = lines[header.line :]
    require_cells(len(below), width)
    text, own = "\n".join(below), re.escape(mark)
    sizes = [len(line.split()) - 1 if mark == " " else line.count(mark) for line in below]
    odd = {0, *np.flatnonzero(np.array(sizes) != width - 1).tolist()} if below else set()
    start = re.escape(next(filter(None, header.cells))[:8])
    patterns = [rf"""(?i)\n[ \t"'{own}]*+(?=[^\w+.-]|\Z|total|sum|{start})"""]
    if "#" in text:
        patterns.append(r"\s#\s")
    if '"' in text:
        patterns.append(rf'(?m)(?:^|{own})[ \t]*"[^"{own}\n]*{own}')
    if places := [found.start() + 1 for p in patterns for found in re.finditer(p, text)]:
        ends = np.cumsum([len(line) + 1 for line in below])
        odd |= set(np.searchsorted(ends, places, side="right").tolist())

    mended = {}
    for index in sorted(odd):
        mended[index] = body.cells_of(Row(header.line + 1 + index, split_line(below[index], mark)))
        below[index] = mark.join("-" * width)
    flat = " ".join(below).split() if mark == " " else mark.join(below).split(mark)
    kept = np.ones(len(below), bool)
    for index, cells in mended.items():
        kept[index] = cells is not None
        flat[index * width : (index + 1) * width] = cells or [""] * width
    if not kept.all():
        flat = list(itertools.compress(flat, np.repeat(kept, width).tolist()))
    table = body.table(flat, header.line + 1 + np.flatnonzero(kept))
    table.delimiter = mark
    return table


class _Body:
    """Decides, row by row, what belongs to the table, and remembers what does not."""

    def __init__(self, header: Row, top: list[Row]) -> None:
        self.header, self.titles = header, header.cells
        self.first = min((row.line for row in top if row.line > header.line), default=0)
        self.comments: list[tuple[int, str]] = []
        self.skipped = [row.line for row in top if row.line < header.line]
        for row in top:
            wide = sum(map(bool, row.cells)) >= sum(map(bool, header.cells))
            if row.line < header.line and not is_comment(row) and wide and _is_data(row):
                raise ValueError(
                    f"Line {row.line} looks like counts, but stands above the header. Move it, or "
                    "start it with #."
                )

    def cells_of(self, row: Row) -> list[str] | None:
        width = len(self.titles)
        if row.line <= self.header.line or row.cells == self.header.cells or not any(row.cells):
            return None
        if is_comment(row):
            self.comments.append((row.line, " ".join(row.cells)))
        elif any(row.cells[width:]):
            raise ValueError(
                f"Line {row.line} has more cells than the header. If a number has a decimal "
                "comma, quote it or separate the columns with semicolons."
            )
        elif row.line == self.first and _is_units(row):
            pairs = itertools.zip_longest(self.titles, row.cells[:width], fillvalue="")
            self.titles = [f"{a} {unit.strip('-')}".strip() if a else "" for a, unit in pairs]
            return None
        elif next(filter(None, row.cells)).lower().rstrip(":s") not in ("total", "sum"):
            return (row.cells + [""] * width)[:width]
        self.skipped.append(row.line)
        return None

    def table(self, flat: list[str], lines: np.ndarray) -> Table:
        if not len(lines):
            raise ValueError(
                f"Nothing follows the header on line {self.header.line}. Add the counts."
            )
        width = len(self.titles)
        titles = [title or f"column {place}" for place, title in enumerate(self.titles, 1)]
        columns = [Column(title, flat[place::width]) for place, title in enumerate(titles)]
        notes = []
        if self.skipped:
            listed = abridged(self.skipped, 8)
            notes.append(f"lines left out as titles, comments or totals: {listed}")
        where = f"Line {max(self.header.line, 1)}"
        return Table(columns, lines, where, notes, comments=self.comments)
