"""One row for each file or member of a sweep, on the terminal and in `--table`."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np

from ..base.files import atomic_write
from ..readers.table.numerals import looks_numeric
from ..report.figures import Figure
from ..report.summary import Section, is_testable
from ..report.wording import claim_notes, error_notes, figure_cells, with_error
from .answer import Answer, name_of
from .latex import latex_table

TABLE_VERSION = 1
_CLAIMS = (
    "confidence",
    "tolerance",
    "entangled",
    "break_even",
    "least_tolerance",
    "fragile",
    "guaranteed",
)
_COLUMNS = {
    "dim": "d",
    "counts": ".10g",
    "entropy": ".6f",
    "purity": ".6f",
    "gap": ".1e",
    "gamma": ".1e",
    "misfit": "",
    "status": "",
    "entropy_gap": ".1e",
    "p_value": ".2g",
}
_BRIEF = ("counts", "status", "p_value")  # those that are printed beside figures
# Columns are only ever added, so those of the first release keep their places.
_FIRST_COLUMNS = ["file", *list(_COLUMNS)[:8], "warnings", "error", "format_version"]


def results_table(answers: list[Answer]) -> str:
    figures = list(dict.fromkeys(key for a in answers for key in a.record.get("figures", ())))
    columns = {name: style for name, style in _COLUMNS.items() if not figures or name in _BRIEF}
    rows = [["file", *figures, *columns]]
    for answer in answers:
        own = answer.record.get("figures", {})
        cells = ["bad input" * (name == "status") for name in columns]
        if isinstance(section := answer.result, Section):
            cells = [format(answer.record[name], style) for name, style in columns.items()]
            if not is_testable(section.fit, section.facts):
                cells[-1] = "not tested"
        merit = [with_error(Figure(**own[key])) if key in own else "" for key in figures]
        rows.append([name_of(answer.record), *merit, *cells])
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    records = [answer.record for answer in answers]
    lines += [f"{name_of(r)}: {warning}" for r in records for warning in r.get("warnings", ())]
    loose = dict.fromkeys(
        (r["file"], ", ".join(key for key, own in r.get("figures", {}).items() if not own["fixed"]))
        for r in records
    )
    lines += [f"{file}: the data may not fix {keys}." for file, keys in loose if keys]
    readings = {r["file"]: "; ".join(r["conventions"]) for r in records if "conventions" in r}
    lines += [f"Read as: {reading}." for reading in dict.fromkeys(readings.values())]
    return "\n".join(lines)


def write_table(target: Path, answers: list[Answer]) -> None:
    latex = target.suffix.lower() == ".tex"
    text = _as_latex(answers) if latex else _as_csv(answers)
    with atomic_write(target) as stream:
        stream.write(text.encode("utf-8" if latex else "utf-8-sig", errors="replace"))


def _as_latex(answers: list[Answer]) -> str:
    """A row for each figure of each state, with all that the intervals assume below."""
    rows, notes = [], []
    for answer in answers:
        name, section = name_of(answer.record), answer.result
        if not isinstance(section, Section):
            notes.append(f"{name} could not be read.")
            continue
        _, _, fit, facts, analysis = section
        cells = [
            ["purity", f"{facts.purity:.4f}", "", ""],
            ["entropy", f"{fit.entropy:.4f}", "", ""],
        ]
        cells = cells if analysis is None else figure_cells(analysis)
        rows += [[name * (not place), *row] for place, row in enumerate(cells)]
        notes += [] if analysis is None else error_notes(analysis, fit) + claim_notes(analysis)
        notes += [f"{name}: {w}" for w in facts.warnings + ["Not converged."] * (not fit.converged)]
    titles = ["data", "figure", "estimate", "interval", "note"]
    used = [place for place in range(len(titles)) if any(row[place] for row in rows)] or [0]
    kept = [[row[place] for place in used] for row in (titles, *rows)]
    return latex_table(kept[0], kept[1:], [" ".join(dict.fromkeys(notes))] * bool(notes))


def _as_csv(answers: list[Answer]) -> str:
    text = io.StringIO()
    figures = [_figure_cells(answer.record) for answer in answers]
    names = [*_FIRST_COLUMNS, *_COLUMNS, "by", "label", *(name for own in figures for name in own)]
    writer = csv.DictWriter(text, list(dict.fromkeys(names)))
    writer.writeheader()
    for record, own in zip((answer.record for answer in answers), figures):
        words = {name: record.get(name, "") for name in ("file", "error", "by", "label")}
        words["warnings"] = " ".join(record.get("warnings", ()))
        cells = {name: np.asarray(record.get(name, "")).item() for name in _COLUMNS}
        cells |= {name: as_text(word) for name, word in words.items()}
        writer.writerow(own | cells | {"format_version": TABLE_VERSION})
    return text.getvalue()


def _figure_cells(record: dict[str, Any]) -> dict[str, Any]:
    cells = {}
    for key, figure in record.get("figures", {}).items():
        cells[key] = figure["value"]
        cells |= {f"{key}_{part}": figure[part] for part in ("error", "lower", "upper", "fixed")}
    return cells | {name: np.asarray(record[name]).item() for name in _CLAIMS if name in record}


def as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not looks_numeric(cell)
    return "'" + cell if formula else cell
