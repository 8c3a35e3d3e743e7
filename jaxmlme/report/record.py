"""The record of a command's answer, and its renderers: text, JSON, CSV and LaTeX."""

import csv
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base.files import write_bytes
from ..base.status import Status
from ..files.numerals import looks_numeric
from .latex import escaped
from .summary import Section

JSON_VERSION = TABLE_VERSION = 1
_ROOMY = 3  # columns of a sweep that fit a page at full size
LATEX_MARK = "% jaxmlme table, version 1"  # lets a later run replace the file


class Record(NamedTuple):
    """All that a command has to say about one state. The HTML page is made from its section."""

    fields: dict[str, Any]  # for JSON
    lines: Sequence[str] = ()  # for the terminal, below the name
    exit_status: int = 0
    rows: Sequence[dict[str, Any]] = ({},)  # for CSV
    paper_rows: Sequence[Sequence[str]] = ()  # for LaTeX
    paper_notes: Sequence[str] = ()
    section: Section | None = None

    @property
    def name(self) -> str:
        return name_of(self.fields)


class TableForm(NamedTuple):
    """The fixed part of a kind of table. Columns are only ever added."""

    columns: Sequence[str]
    encoding: str
    paper_titles: Sequence[str]
    layout: str = ""  # follows the version of a LaTeX table


def name_of(fields: dict[str, Any]) -> str:
    """The file's name, and the member's if it is a sweep."""
    member = f" ({fields['by']} = {fields['label']})" if "by" in fields else ""
    return fields["file"] + member


def fields_of(result: Any, *names: str) -> dict[str, Any]:
    """The named fields of a result, and those that every result has."""
    named = {name: getattr(result, name) for name in (*names, "converged", "misfit")}
    return named | {"status": Status(int(result.status)).name.lower()}


def render_text(records: Sequence[Record]) -> str:
    return "".join("\n  ".join([r.name, *filter(None, r.lines)]) + "\n" for r in records if r.lines)


def render_json(records: Sequence[Record], *, many: bool) -> str:
    document = {"results": [record.fields for record in records]} if many else records[0].fields
    return json.dumps({"format_version": JSON_VERSION} | _plain(document)) + "\n"


def _plain(value: Any) -> Any:
    """A value as strict JSON: complex arrays as {real, imag}, and null for NaN or infinity."""
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, str):
        return value
    array = np.asarray(value)
    if array.dtype.kind == "c":
        return {"real": _plain(array.real), "imag": _plain(array.imag)}
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def render_csv(records: Sequence[Record], form: TableForm) -> str:
    text = io.StringIO()
    added = [name for record in records for row in record.rows for name in row]
    writer = csv.DictWriter(text, list(dict.fromkeys([*form.columns, *added])))
    writer.writeheader()
    for record in records:
        warnings = " ".join(record.fields.get("warnings", ()))
        given = record.fields | {"warnings": warnings, "format_version": TABLE_VERSION}
        shared = {name: given[name] for name in form.columns if name in given}
        writer.writerows({k: _cell(v) for k, v in (shared | row).items()} for row in record.rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    """A value for a spreadsheet, which would run text that starts like a formula."""
    if not isinstance(value, str):
        return np.asarray(value).item()
    is_formula = value.lstrip().startswith(("=", "+", "-", "@")) and not looks_numeric(value)
    return "'" + value if is_formula else value


def render_latex(records: Sequence[Record], form: TableForm) -> str:
    """A table that needs no package, without empty columns, and with its notes below."""
    rows = [row for record in records for row in record.paper_rows]
    used = [place for place in range(len(form.paper_titles)) if any(row[place] for row in rows)]
    cells = [[escaped(row[place]) for place in used or [0]] for row in (form.paper_titles, *rows)]
    head, *body = (" & ".join(row) + r" \\" for row in cells)
    start = rf"\begin{{tabular}}{{{'l' * max(len(used), 1)}}}"
    lines = [start, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}"]
    if form.layout and len(used) > _ROOMY:
        lines = [r"\noindent{\footnotesize\setlength{\tabcolsep}{4pt}%", *lines, "}"]
    lines.insert(0, LATEX_MARK + form.layout)
    if notes := dict.fromkeys(note for record in records for note in record.paper_notes if note):
        lines.append(rf"\par\smallskip{{\small {escaped(' '.join(notes))}}}")
    return "\n".join(lines) + "\n"


def write_table(path: Path, records: Sequence[Record], form: TableForm) -> None:
    """Write LaTeX to a .tex file, and CSV to any other."""
    if path.suffix.lower() == ".tex":
        content = render_latex(records, form).encode(errors="replace")
    else:
        content = render_csv(records, form).encode(form.encoding, errors="replace")
    write_bytes(path, content)
