"""One self-contained HTML page for a fit."""

import base64
import io
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import plot
from .._version import __version__
from ..base.figures import pyplot
from ..base.files import atomic_write
from ..base.paulis import pauli_matrix
from ..certify.bounds import bounds
from ..certify.entanglement import verify_entanglement
from ..estimators.result import Fit
from ..readers.data import Data
from ..text.claims import headline, level_phrase
from .summary import Facts, summary_rows

PAGE_VERSION = 1
_MOST_QUBITS = 4  # beyond this the search for a witness takes minutes

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
th { text-align: left; vertical-align: top; padding-right: 1.5rem; white-space: nowrap }
img { max-width: 100% } footer { color: #666; margin-top: 2rem; font-size: .85rem }
.lead { background: #eef4fb; padding: .7rem 1rem; border-left: 4px solid #2166ac }
.warning { background: #fdf0e6; padding: .7rem 1rem; border-left: 4px solid #c8500a }
"""


class Section(NamedTuple):
    """One state: the whole file, or a member of a sweep."""

    name: str
    data: Data
    fit: Fit
    facts: Facts


def write_report(target: Path, name: str, sections: list[Section], confidence: float) -> None:
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="jaxmlme-report-version" content="{PAGE_VERSION}">',
        f"<title>{escape(name)}</title><style>{_STYLE}</style></head><body>",
    ]
    for own, *rest in sections:
        parts.append(f"<h1>State tomography of {escape(name + own.partition(name)[2])}</h1>")
        parts += _section(*rest, confidence)  # type: ignore[arg-type, call-arg]
    parts.append(f"<footer>jaxmlme {__version__}</footer></body></html>")
    with atomic_write(target) as stream:
        stream.write("\n".join(parts).encode(errors="replace"))


def _section(data: Data, fit: Fit, facts: Facts, confidence: float) -> list[str]:
    rows = [row for row in summary_rows(data, fit, facts) if row[0] not in ("read as", "warning")]
    warnings = facts.warnings + [text for _, text in rows if text.startswith("NOT CONVERGED")]
    pictures = [_image(plot.density_matrix(fit.rho), "Density matrix")]
    if data.measurement._truncated:
        pictures.append(_image(plot.wigner(fit.rho), "Wigner function"))
    pictures.append(_image(plot.spectrum(fit.rho), "Eigenvalues"))
    if not data.measurement._continuous:
        figure = plot.counts(data.measurement, data.counts, fit.rho)
        pictures.append(_image(figure, "Observed against fitted counts"))
    return [
        *(_paragraph(warning, "warning") for warning in warnings),
        _paragraph(_verdict(data, confidence), "lead"),
        "<h2>Estimate and certificates</h2><table>",
        *(f"<tr><th>{escape(label)}</th><td>{escape(text)}</td></tr>" for label, text in rows),
        "</table>",
        _paragraph(
            "The gap bounds how far the log-likelihood per count is from its maximum. The entropy "
            "gap bounds how much more entropy an equally likely state can have."
        ),
        "<h2>The state</h2>",
        *pictures,
        "<h2>What was left unmeasured</h2>",
        *_unmeasured(data, facts, confidence),
        "<h2>What was read</h2><ul>",
        *(f"<li>{escape(note)}</li>" for note in data.notes),
        "</ul>",
    ]


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _image(figure: Any, description: str) -> str:
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=192, metadata={"Software": None})
    pyplot().close(figure)
    source, width = base64.b64encode(png.getvalue()).decode(), round(96 * figure.get_figwidth())
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{source}">'


def _verdict(data: Data, confidence: float) -> str:
    if data.dims is None or len(data.dims) < 2:
        return "Entanglement was not tested: the file does not describe several subsystems."
    if len(data.dims) > _MOST_QUBITS:
        return "Entanglement was not tested at this size. Use jaxmlme verify with a witness."
    try:
        verdict = verify_entanglement(
            data.measurement, data.counts, data.dims, confidence=confidence
        )
    except ValueError as error:
        return f"Entanglement was not tested. {error}"
    detail = f" The negativity is at least {np.floor(1e4 * verdict.negativity) / 1e4:.4f}."
    failure = "" if verdict.converged else " The solver stopped early, so the test was weaker."
    return headline(verdict) + detail * bool(verdict.entangled) + failure


def _unmeasured(data: Data, facts: Facts, confidence: float) -> list[str]:
    if facts.measured_directions is None:
        return [_paragraph("There are too many directions to count.")]
    missing = facts.dim**2 - facts.measured_directions
    parts = [
        _paragraph(
            f"{missing} of the {facts.dim**2} operator directions were not measured. Along them "
            "the estimate is the most mixed state that the data allow: a choice, not a finding."
            if missing
            else f"Nothing: the outcomes span all {facts.dim**2} operator directions."
        )
    ]
    if data.dims not in ((2,), (2, 2)):
        return parts
    labels = list("XYZ") if data.dims == (2,) else [a + b for a in "IXYZ" for b in "IXYZ"][1:]
    try:
        observables = np.array([pauli_matrix(label) for label in labels])
        result = bounds(data.measurement, data.counts, observables, confidence=confidence)
    except ValueError:  # probabilities in place of counts, which the verdict already explains
        return parts
    caption = (
        f"Each interval holds {level_phrase(confidence)}, with nothing assumed about the state."
    )
    return [
        *parts,
        _image(plot.bounds(result, labels), "Bounds on Pauli means"),
        _paragraph(caption),
    ]
