"""A fit and its data, in the words of the command and of the HTML page."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from ..estimators.result import Fit, warning_on
from ..likelihood.misfit import MISFIT
from ..measurements import Measurement
from ..physics.states import with_its_spectrum
from ..readers.data import Data
from ..text.fits import certificate_line, channel_phrase, paper_rows, state_rows
from ..text.tables import MISFIT_WARNING, Rows
from .detectors import unequal_detectors
from .figures import Analysis
from .wording import matrix_rows

_MATCHED = 0.05  # a deviance that prints as 0.0
_SAME_SIGMAS = 0.5  # two p-values this many standard deviations apart tell the same story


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
    used |= measurement._gaussian
    directions, known = measurement._span_dimension(used), _known_directions(measurement)
    free = used.sum() - len(np.unique(measurement.settings[used])) * (not measurement._gaussian)
    warnings = [*data_warnings(data, bool(fit.misfit)), warning_on(measurement, data.counts, fit)]
    return Facts(
        dim=measurement.dim,
        counts=float(data.counts.sum()),
        measured_directions=directions,
        degrees_of_freedom=None if directions is None else int(free - (directions - known)),
        purity=float(np.sum(np.abs(np.asarray(with_its_spectrum(fit))) ** 2)),
        warnings=[warning for warning in warnings if warning],
    )


def _known_directions(measurement: Measurement) -> int:
    """Those that need no data."""
    return 1 if measurement._sides is None or measurement._lossy else measurement._sides.d_in**2


def data_warnings(data: Data, misfit: bool) -> list[str]:
    warnings = [*data.provenance.doubts, *data.provenance.warnings]
    return warnings + ([MISFIT_WARNING, *unequal_detectors(data)] if misfit else [])


def opening_rows(data: Data, fit: Fit, facts: Facts) -> Rows:
    return [("read as", "; ".join(data.notes)), *data_rows(data, facts), *matrix_rows(data, fit)]


def closing_rows(fit: Fit, facts: Facts, *, analysed: bool) -> Rows:
    rows = state_rows(fit)[-1 if analysed else 0 :] + fit_rows(fit, facts)
    rows += [("warning", warning) for warning in facts.warnings]
    return [*rows, ("certificate", certificate_line(fit))]


def coverage(data: Data, facts: Facts) -> tuple[int, int, str] | None:
    """How many directions were measured, and of how many."""
    if (seen := facts.measured_directions) is None:
        return None
    if (sides := data.measurement._sides) is None or data.measurement._lossy:
        return seen, facts.dim**2, "directions"
    return seen - sides.d_in**2, sides.parameters, "parameters"


def data_rows(data: Data, facts: Facts) -> Rows:
    measurement = data.measurement
    settings = measurement._grouping.count
    layout = f"{measurement.outcomes} outcomes of {settings} setting" + "s" * (settings > 1)
    measured = "too many directions to count"
    if tally := coverage(data, facts):
        seen, every, noun = tally
        rest = (
            f"{every - seen} unmeasured, filled by maximum entropy" if seen < every else "complete"
        )
        measured = f"{seen} of {every} {noun} ({rest})"
    size, amount = f"{facts.dim}", ("counts", f"{facts.counts:.10g} in {layout}")
    if data.dims:
        qubits = set(data.dims) == {2}
        size += (
            f" ({len(data.dims)}-qubit state)" if qubits else f" {data.dims}" * (len(data.dims) > 1)
        )
    if measurement._gaussian:
        amount = "values", f"{measurement.outcomes} means"
    return [
        ("dimension", size if measurement._sides is None else channel_phrase(measurement._sides)),
        amount,
        ("measured", measured),
    ]


def is_testable(fit: Fit, facts: Facts) -> bool:
    """With as many parameters as frequencies, only counts that no state can give would show."""
    return facts.degrees_of_freedom != 0 or float(fit.deviance) > _MATCHED


def fit_rows(fit: Fit, facts: Facts) -> Rows:
    if not np.isfinite(deviance := float(fit.deviance)):
        return paper_rows(fit)
    free, p_value = facts.degrees_of_freedom, float(fit.p_value)
    # Sparse counts, or a state on the boundary, do not follow χ². Its degrees would then mislead.
    tails = [p_value, chdtrc(free, deviance) if free else np.nan]
    like_chi2 = np.ptp(ndtri(np.clip(tails, MISFIT / 10, 1 - MISFIT))) < _SAME_SIGMAS
    against = f" on {free} degrees of freedom" * bool(like_chi2)
    test = f"deviance {deviance:.1f}{against}, p-value {p_value:.2g}"
    if not is_testable(fit, facts):
        test = "not tested, as the counts leave no degree of freedom. A fault would not show."
    elif not like_chi2:
        test += " against the scatter that the fitted state would give"
    return [("fit", test), *paper_rows(fit)]
