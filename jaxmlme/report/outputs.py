"""The files of an estimate, for one state or for a sweep."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..base.choices import PLOTS
from ..base.files import atomic_write, write_bytes
from ..estimators.result import Fit
from .analysis import SummaryOptions
from .answer import FITS_TABLE
from .page import picture, report_page, usual_kind, write_figure
from .record import Record, write_table
from .sweep_picture import sweep_picture
from .sweep_table import paper_table


def write_fits_table(path: Path, records: Sequence[Record], chosen: Sequence[str]) -> None:
    if len(records) > 1 and path.suffix.lower() == ".tex":
        write_table(path, *paper_table(records, chosen))
    else:
        write_table(path, records, FITS_TABLE)


def write_picture(
    path: Path, records: Sequence[Record], kind: str | None, chosen: Sequence[str]
) -> None:
    section = next(record.section for record in records if record.section)
    if kind in PLOTS and len(records) > 1:
        raise ValueError(f"A sweep plots a figure of merit, and {kind} is of one state. Take one.")
    if kind in PLOTS or not (kind or len(records) > 1 or "by" in records[0].fields):
        write_figure(path, picture(kind or usual_kind(section), section))
    else:
        write_figure(path, sweep_picture(records, [kind] if kind else chosen))


def write_report(
    path: Path,
    records: Sequence[Record],
    request: SummaryOptions,
    chosen: Sequence[str],
    options: str,
) -> None:
    records = [record for record in records if record.section]
    overall = sweep_picture(records, chosen) if len(records) > 1 else None
    write_bytes(path, report_page(records, overall, request, options).encode(errors="replace"))


def write_state(path: Path, fit: Fit) -> None:
    with atomic_write(path) as stream:
        np.save(stream, np.asarray(fit.rho))
