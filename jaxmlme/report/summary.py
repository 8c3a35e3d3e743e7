"""A fit and its data, in the words of the command and of the HTML page."""

from typing import NamedTuple

import numpy as np

from ..estimators.result import Fit, cutoff_warning
from ..readers.data import Data
from ..text.fits import certificate_line, paper_rows, state_rows
from ..text.tables import MISFIT_WARNING, Rows
from .figures import Analysis
from .wording import figure_rows, matrix_rows


class Facts(NamedTuple):
    dim: int
    counts: float
    measured_directions: int | None  # of D²; None if too many to count
    degrees_of_freedom: int | None
    purity: float
    warnings: list[str]


class Section(NamedTuple):
    """One state: the whole file, or a member of a sweep."""

    name: str
    data: Data
    fit: Fit
    facts: Facts
    analysis: Analysis | None


def describe(data: Data, fit: Fit) -> Facts:
    measurement = data.measurement
    used = (np.bincount(measurement.settings, data.counts) > 0)[measurement.settings]
    directions = measurement._span_dimension(used)
    free = used.sum() - len(np.unique(measurement.settings[used]))
    warnings = [MISFIT_WARNING if fit.misfit else None, cutoff_warning(measurement, fit)]
    return Facts(
        dim=measurement.dim,
        counts=float(data.counts.sum()),
        measured_directions=directions,
        degrees_of_freedom=None if directions is None else int(free - (directions - 1)),
        purity=float(np.sum(np.abs(np.asarray(fit.rho)) ** 2)),
        warnings=[warning for warning in warnings if warning],
    )


def summary_rows(section: Section) -> Rows:
    _, data, fit, facts, analysis = section
    rows = [("read as", "; ".join(data.notes)), *data_rows(data, facts), *matrix_rows(data, fit)]
    state = state_rows(fit)
    rows += state if analysis is None else figure_rows(analysis, fit) + state[-1:]
    rows += fit_rows(fit, facts) + [("warning", warning) for warning in facts.warnings]
    return [*rows, ("certificate", certificate_line(fit))]


def data_rows(data: Data, facts: Facts) -> Rows:
    measurement = data.measurement
    settings = measurement._grouping.count
    layout = f"{measurement.outcomes} outcomes of {settings} setting" + "s" * (settings > 1)
    measured = "too many directions to count"
    if facts.measured_directions is not None:
        missing = facts.dim**2 - facts.measured_directions
        rest = f"{missing} unmeasured, filled by maximum entropy" if missing else "complete"
        measured = f"{facts.measured_directions} of {facts.dim**2} directions ({rest})"
    return [
        ("dimension", f"{facts.dim}" + (f" ({len(data.dims)}-qubit state)" if data.dims else "")),
        ("counts", f"{facts.counts:.10g} in {layout}"),
        ("measured", measured),
    ]


def fit_rows(fit: Fit, facts: Facts) -> Rows:
    if not np.isfinite(deviance := float(fit.deviance)):
        return paper_rows(fit)
    free = facts.degrees_of_freedom
    against = "" if free is None else f" on {free} degrees of freedom"
    test = f"deviance {deviance:.1f}{against}, p-value {float(fit.p_value):.2g}"
    return [("fit", test), *paper_rows(fit)]
