"""The Hamiltonian of a fit to the means of Pauli strings, with its errors, for the command."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..base import policy
from ..base.text import Rows, aligned
from ..certify.bootstrap import resample
from ..estimators.attempts import MOST_EXACT_QUBITS
from ..estimators.result import Fit
from ..measurements.cost import usual_resamples
from ..measurements.data import Data
from ..measurements.values import strings_of
from .analysis import Merit, SummaryOptions
from .record import Record, TableForm
from .summary import with_error

_SHOWN = 8  # terms on the terminal
_THERMAL = "These are the true coefficients only if the state is thermal in these strings."
_NO_HAMILTONIAN = "The state lacks full rank, so it has no Hamiltonian."
_UNSTEADY = "Some resamples lack full rank or did not converge, so the Hamiltonian has no errors."
HAMILTONIAN_TABLE = TableForm(
    ["pauli", "coefficient", "standard_error", "file", "by", "label", "format_version"],
    "utf-8",
    ("data", "string", "coefficient"),
)


class Hamiltonian(NamedTuple):
    """h, with ρ = exp(−Σ h_j P_j)/Z."""

    strings: tuple[str, ...]
    coefficients: Float[np.ndarray, " m"]
    errors: Float[np.ndarray, " m"]  # NaN if there are none
    notes: list[str]


def hamiltonian_of(data: Data, fit: Fit, request: SummaryOptions) -> Hamiltonian | None:
    if (strings := strings_of(data.measurement)) is None:
        return None
    h, errors = np.asarray(fit.hamiltonian), np.full(len(strings), np.nan)
    notes = [_NO_HAMILTONIAN if np.isnan(h).any() else _THERMAL]
    wanted = request.samples != 0 and not np.isnan(h).any()
    if wanted and data.model.noise.lacks_statistics(data.counts):
        notes.append("The means have no errors, so the Hamiltonian has none.")
    elif wanted and request.samples is None and strings.qubits > MOST_EXACT_QUBITS:
        notes.append("At this size errors take some dozens of fits. Add --samples 200 for them.")
    elif wanted:
        samples = request.samples or usual_resamples(data.model)
        linear = request.samples or policy.RESAMPLES  # such refits cost next to nothing
        found: Any = resample(*data.problem, fit, None, samples, request.method, linear)
        scatter = np.std(np.asarray(found.fits.hamiltonian), axis=0, ddof=1)
        if found.converged and np.isfinite(scatter).all():
            errors = scatter
            notes.append(f"± is the scatter of {len(found.fits.status)} resamples.")
        else:
            notes.append(_UNSTEADY)
    return Hamiltonian(strings.labels, h, errors, notes)


def _cells(found: Hamiltonian) -> list[list[str]]:
    errors = [None if np.isnan(error) else error for error in found.errors.tolist()]
    terms = map(Merit, found.strings, found.coefficients.tolist(), errors)
    return [[term.title, with_error(term)] for term in terms if np.isfinite(term.value)]


def hamiltonian_rows(found: Hamiltonian | None, *, written: bool) -> Rows:
    """The largest terms, if there are any or if they were asked for."""
    if found is None or not ((cells := _cells(found)) or written):
        return []
    largest = np.argsort(-np.abs(found.coefficients), kind="stable")[: min(_SHOWN, len(cells))]
    lines = aligned([cells[index] for index in sorted(largest)], "   ")
    if len(cells) > _SHOWN:
        lines.append(f"These are the largest of {len(cells)} terms of H, where rho = exp(-H)/Z.")
    if not written:
        lines.append("--hamiltonian FILE.csv writes them all, with errors.")
    return [("hamiltonian", "\n".join(lines + found.notes))]


def as_table(record: Record) -> Record:
    """The record with one row for each term of its Hamiltonian."""
    found = Hamiltonian(**record.fields["hamiltonian"])
    numbers = [[None if np.isnan(x) else x for x in a.tolist()] for a in found[1:3]]
    rows = [dict(zip(HAMILTONIAN_TABLE.columns, row)) for row in zip(found.strings, *numbers)]
    paper = [["" if place else record.name, *own] for place, own in enumerate(_cells(found))]
    return record._replace(rows=rows, paper_rows=paper, paper_notes=found.notes)
