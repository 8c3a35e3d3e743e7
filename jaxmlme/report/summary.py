"""A fit and its data, in the words of the command and of the HTML page."""

from typing import NamedTuple

import numpy as np

from ..estimators.result import MISFIT_WARNING, Fit, certificate_rows, cutoff_warning, state_rows
from ..io.data import Data


class Facts(NamedTuple):
    dim: int
    counts: float
    measured_directions: int  # of D²
    degrees_of_freedom: int
    purity: float
    warnings: list[str]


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
        degrees_of_freedom=int(free - (directions - 1)),
        purity=float(np.sum(np.abs(np.asarray(fit.rho)) ** 2)),
        warnings=[warning for warning in warnings if warning],
    )


def summary_rows(data: Data, fit: Fit, facts: Facts) -> list[tuple[str, str]]:
    measurement, unmeasured = data.measurement, facts.dim**2 - facts.measured_directions
    settings = measurement._grouping.count
    layout = f"{measurement.outcomes} outcomes of {settings} setting" + "s" * (settings > 1)
    rest = f"{unmeasured} unmeasured, filled by maximum entropy" if unmeasured else "complete"
    rows = [
        ("read as", "; ".join(data.notes)),
        ("dimension", f"{facts.dim}" + (f" ({len(data.dims)}-qubit state)" if data.dims else "")),
        ("counts", f"{facts.counts:.10g} in {layout}"),
        ("measured", f"{facts.measured_directions} of {facts.dim**2} directions ({rest})"),
        *state_rows(fit),
    ]
    if np.isfinite(deviance := float(fit.deviance)):
        goodness = f"deviance {deviance:.1f} on {facts.degrees_of_freedom} degrees of freedom"
        rows.append(("fit", goodness))
    rows += certificate_rows(fit)
    return rows + [("warning", w) for w in facts.warnings if w != MISFIT_WARNING]
