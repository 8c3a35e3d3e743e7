"""`jaxmlme estimate`."""

import csv
import io
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..base.files import atomic_write
from ..estimators.estimate import estimate
from ..readers.data import Data
from ..readers.numerals import looks_numeric
from ..report.page import Section, write_report
from ..report.summary import describe, summary_rows
from ..storage.fits import save_fit
from ..text.tables import table
from .answer import Answer, name_of, record_of

TABLE_VERSION = 1
_FIELDS = (
    "rho",
    "probabilities",
    "entropy",
    "log_likelihood",
    "gap",
    "gamma",
    "steps",
    "deviance",
    "entropy_gap",
    "p_value",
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
# Columns are only ever added, so those of the first release keep their places.
_FIRST_COLUMNS = ["file", *list(_COLUMNS)[:8], "warnings", "error", "format_version"]


def estimate_command(name: str, data: Data, args: Namespace) -> Answer:
    fit = estimate(data.measurement, data.counts, method=args.method)
    facts = describe(data, fit)
    record = record_of(fit, *_FIELDS, "method") | facts._asdict()
    record |= {"misfit": bool(fit.misfit), "conventions": data.notes}
    text = table(name, summary_rows(data, fit, facts))
    return Answer(text, record, int(not fit.converged), Section(name, data, fit, facts))


def write_outputs(path: Path, data: Data, answers: list[Answer], args: Namespace) -> None:
    sections = [answer.result for answer in answers if isinstance(answer.result, Section)]
    fit = sections[0].fit
    if data.by is not None and (args.out or args.save):
        fit = estimate(data.measurement, data.counts, method=args.method)
    if args.out:
        with atomic_write(args.out) as stream:
            np.save(stream, np.asarray(fit.rho))
    if args.save:
        save_fit(args.save, fit)
    if args.report:
        write_report(args.report, path.name, sections, args.confidence)


def results_table(answers: list[Answer]) -> str:
    rows = [["file", *_COLUMNS]]
    for answer in answers:
        cells = ["bad input" * (name == "status") for name in _COLUMNS]
        if answer.code < 2:
            cells = [format(answer.record[name], style) for name, style in _COLUMNS.items()]
        rows.append([name_of(answer.record), *cells])
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    records = [answer.record for answer in answers]
    lines += [f"{name_of(r)}: {warning}" for r in records for warning in r.get("warnings", ())]
    readings = {r["file"]: "; ".join(r["conventions"]) for r in records if "conventions" in r}
    lines += [f"Read as: {reading}." for reading in dict.fromkeys(readings.values())]
    return "\n".join(lines)


def write_table(target: Path, answers: list[Answer]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys([*_FIRST_COLUMNS, *_COLUMNS, "by", "label"])))
    writer.writeheader()
    for record in (answer.record for answer in answers):
        words = {name: record.get(name, "") for name in ("file", "error", "by", "label")}
        words["warnings"] = " ".join(record.get("warnings", ()))
        cells = {name: np.asarray(record.get(name, "")).item() for name in _COLUMNS}
        cells |= {name: _as_text(word) for name, word in words.items()}
        writer.writerow(cells | {"format_version": TABLE_VERSION})
    with atomic_write(target) as stream:
        stream.write(text.getvalue().encode("utf-8-sig", errors="replace"))


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not looks_numeric(cell)
    return "'" + cell if formula else cell
