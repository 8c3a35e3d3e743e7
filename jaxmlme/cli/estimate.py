"""`jaxmlme estimate`."""

import csv
import io
from argparse import Namespace
from pathlib import Path

import numpy as np

from ..base.files import atomic_write
from ..estimators.estimate import estimate
from ..readers.data import Data
from ..report.page import write_report
from ..report.summary import describe, summary_rows
from ..storage.fits import save_fit
from ..text.tables import table
from .answer import Answer, record_of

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


def require_one_data_set(data: Data) -> None:
    if data.counts.ndim > 1:
        raise ValueError(f"The counts are a batch, {data.counts.shape}. Use jm.load in Python.")


def estimate_command(path: Path, data: Data, args: Namespace) -> Answer:
    require_one_data_set(data)
    fit = estimate(data.measurement, data.counts, method=args.method)
    facts = describe(data, fit)
    if args.out:
        with atomic_write(args.out) as stream:
            np.save(stream, np.asarray(fit.rho))
    if args.save:
        save_fit(args.save, fit)
    if args.report:
        write_report(args.report, path.name, data, fit, facts, args.confidence)
    record = record_of(fit, *_FIELDS, "method") | facts._asdict()
    record |= {"misfit": bool(fit.misfit), "conventions": data.notes}
    return Answer(table(str(path), summary_rows(data, fit, facts)), record, int(not fit.converged))


def results_table(paths: list[Path], answers: list[Answer]) -> str:
    rows = [["file", *_COLUMNS]]
    for path, answer in zip(paths, answers):
        cells = ["bad input" * (name == "status") for name in _COLUMNS]
        if answer.code < 2:
            cells = [format(answer.record[name], style) for name, style in _COLUMNS.items()]
        rows.append([str(path), *cells])
    widths = [max(map(len, column)) for column in zip(*rows)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    for path, answer in zip(paths, answers):
        lines += [f"{path}: {warning}" for warning in answer.record.get("warnings", ())]
    return "\n".join(lines)


def write_table(target: Path, paths: list[Path], answers: list[Answer]) -> None:
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys([*_FIRST_COLUMNS, *_COLUMNS])))
    writer.writeheader()
    for path, answer in zip(paths, answers):
        record = answer.record
        words = {"file": str(path), "error": record.get("error", "")}
        words["warnings"] = " ".join(record.get("warnings", ()))
        cells = {name: np.asarray(record.get(name, "")).item() for name in _COLUMNS}
        cells |= {name: _as_text(word) for name, word in words.items()}
        writer.writerow(cells | {"format_version": TABLE_VERSION})
    with atomic_write(target) as stream:
        stream.write(text.getvalue().encode("utf-8-sig", errors="replace"))


def _as_text(cell: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
