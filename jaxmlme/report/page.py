"""The pictures of an analysis, and one self-contained HTML page that shows them."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from .. import plot
from .._version import __version__
from ..base.files import write_bytes
from ..base.text import abridged, html_table
from ..certify.bounds import bounds
from ..certify.results import conditions_of, findings, headline, level_phrase
from ..estimators.result import certificate_line, state_rows
from ..measurements.data import Data
from ..physics.systems import Mode
from ..plot.canvas import Picture, pyplot
from ..plot.data import elements
from . import summary
from .analysis import Analysis, SummaryOptions, can_certify
from .record import Record, name_of

MARK = "jaxmlme plot, version 1"  # lets a later run replace the file
_METADATA = {"png": "Software", "pdf": "Creator", "svg": "Creator"}
_MOST_BARS = 9  # the dimension beyond which bars hide each other
_MOST_CELLS = 32  # and beyond which a matrix's cells are too small to see
_MOST_PAULIS = 1024  # and beyond which all Pauli means take too long
PAGE_VERSION = 1


_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 58rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
th, td { text-align: left; vertical-align: top; padding-right: 1rem; overflow-wrap: break-word }
.wide { overflow-x: auto } pre { font-size: .85rem; margin: 0 }
.note { color: #555; font-size: .9rem }
@media (max-width: 40rem) { tr { display: block; margin-bottom: .5rem } th, td { display: block } }
img { max-width: 100% } footer { color: #666; margin-top: 2rem; font-size: .85rem }
.lead { background: #eef4fb; padding: .7rem 1rem; border-left: 4px solid #2166ac }
.warning { background: #fdf0e6; padding: .7rem 1rem; border-left: 4px solid #c8500a }
"""
_NOT_TESTED = "Entanglement was not tested. Pass counts; beyond four qubits, use `jaxmlme verify`."


def usual_kind(section: summary.Section) -> str:
    measurement, sides = section.data.measurement, section.fit.sides
    if sides is not None:
        return "matrix" if sides.classical or sides.dim.bit_count() > 1 else "transfer"
    if isinstance(section.data.model.system, Mode):
        return "wigner"
    if measurement.dim <= _MOST_BARS:
        return "bars"
    qubits = measurement.dim.bit_count() == 1
    return "paulis" if qubits and _MOST_CELLS < measurement.dim <= _MOST_PAULIS else "matrix"


def picture(kind: str, section: summary.Section) -> Picture:
    data, rho = section.data, section.fit.rho
    target = section.analysis.target if section.analysis else None
    settings = data.model.grouping.count
    places = settings if settings > 1 else data.measurement.outcomes
    names = data.names if len(data.names) == places else None
    if kind in ("bars", "matrix") and section.fit.sides and section.fit.sides.classical:
        return elements(section.fit.povm)
    return {
        "bars": lambda: plot.bars(rho, target, labels=summary.basis_names(data)),
        "matrix": lambda: plot.density_matrix(rho, labels=summary.basis_names(data)),
        "bloch": lambda: plot.bloch(rho, target, labels=data.letters),
        "paulis": lambda: plot.paulis(rho, target),
        "spectrum": lambda: plot.spectrum(rho),
        "residuals": lambda: plot.residuals(*data.problem, rho, labels=names),
        "transfer": lambda: plot.transfer_matrix(section.fit.ptm),
        "difference": lambda: _difference(section),
        "wigner": lambda: plot.wigner(rho),
    }[kind]()


def _difference(section: summary.Section) -> Picture:
    """A gate's transfer matrix less that of its target."""
    sides, target = section.fit.sides, section.analysis.target if section.analysis else None
    if sides is None or target is None:
        raise ValueError("The picture `difference` is of a gate and its target. Add --target.")
    ideal = section.fit._replace(rho=target, factor=None).ptm
    return plot.transfer_matrix(section.fit.ptm, target=ideal)


def write_figure(path: Path, figure: Picture) -> None:
    write_bytes(path, rendered(figure, path.suffix[1:].lower(), dpi=300))


def rendered(figure: Picture, form: str, dpi: int) -> bytes:
    content = io.BytesIO()
    with pyplot().rc_context({"pdf.fonttype": 42}):  # journals refuse the default fonts
        figure.savefig(content, format=form, dpi=dpi, metadata={_METADATA[form]: MARK})
    pyplot().close(figure)
    return content.getvalue()


def report_page(
    records: Sequence[Record], sweep: Picture | None, request: SummaryOptions, options: str
) -> str:
    """The HTML page for records that each have their analysis, below the picture of any sweep."""
    files = [Path(record.fields["file"]).name for record in records]
    name = abridged(list(dict.fromkeys(files)), 3)
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="jaxmlme-report-version" content="{PAGE_VERSION}">',
        f"<title>{escape(name)}</title><style>{_STYLE}</style></head><body>",
    ]
    if sweep is not None:
        along = f", along {records[0].fields['by']}" if "by" in records[0].fields else ""
        parts += [f"<h1>{escape(name + along)}</h1>", _image(sweep, "The sweep")]
    for file, record in zip(files, records):
        assert record.section is not None
        parts.append(f"<h1>Tomography of {escape(name_of(record.fields | {'file': file}))}</h1>")
        parts += _section(record.section, request, options)
    parts.append(f"<h2>References</h2><ol>{_items(summary.REFERENCES)}</ol>")
    parts.append(f"<footer>jaxmlme {__version__}</footer></body></html>")
    return "\n".join(parts)


def _section(section: summary.Section, request: SummaryOptions, options: str) -> list[str]:
    _, data, fit, facts, analysis = section
    assert analysis is not None
    warnings = facts.warnings if fit.converged else [*facts.warnings, certificate_line(fit)]
    first = next(iter(analysis.figures.values()))
    answer = f"The {first.title} is {summary.with_error(first)}. {_verdict(data, analysis)}"
    matrices = [
        f"<p>{name}</p><div class=wide><pre>{escape(text)}</pre></div>"
        for name, text in summary.matrix_rows(data, fit)
    ]
    residuals, spectrum = [], []
    if data.model.noise.has_cells:
        residuals.append(_image(picture("residuals", section), "Residuals"))
    if not (fit.sides and fit.sides.classical):
        spectrum.append(_image(picture("spectrum", section), "Eigenvalues"))
    if usual_kind(section) == "transfer" and analysis.target is not None:
        spectrum.insert(0, _image(picture("difference", section), "The difference from the target"))
    return [
        _paragraph(answer, "lead"),
        *(_paragraph(warning, "warning") for warning in warnings),
        f"<h2>What was read</h2><ul>{_items(data.notes)}</ul>",
        _table(summary.data_rows(data, facts)),
        "<h2>Figures</h2>",
        _table(summary.figure_cells(analysis)),
        _paragraph(
            " ".join(summary.error_notes(analysis, fit) + summary.claim_notes(analysis)), "note"
        ),
        _image(picture(usual_kind(section), section), "The estimate"),
        *spectrum,
        *matrices,
        "<h2>Claims</h2>",
        *_claims(section, request),
        "<h2>Residuals</h2>",
        *residuals,
        _table(
            [
                *summary.fit_rows(fit, facts),
                *state_rows(fit)[-1:],
                ("certificate", certificate_line(fit)),
            ]
        ),
        "<h2>Methods</h2>",
        _paragraph("A paragraph to adapt for your paper. Its references are at the end.", "note"),
        _paragraph(
            summary.methods_paragraph(
                data, fit, analysis, options, testable=summary.is_testable(fit, facts)
            )
        ),
    ]


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _items(texts: Iterable[str]) -> str:
    return "".join(f"<li>{escape(text)}</li>" for text in texts)


def _table(rows: Iterable[Sequence[str]]) -> str:
    return f"<div class=wide>{html_table(rows)}</div>"


def _image(figure: Any, description: str) -> str:
    width = round(96 * figure.get_figwidth())
    source = base64.b64encode(rendered(figure, "png", dpi=192)).decode()
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{source}">'


def _verdict(data: Data, analysis: Analysis) -> str:
    if analysis.verdict is not None:
        return headline(analysis.verdict, analysis.verdict.entangled, analysis.verdict.claim)
    if data.dims is None or len(data.dims) < 2:
        return ""
    return _NOT_TESTED


def _claims(section: summary.Section, request: SummaryOptions) -> list[str]:
    _, data, _, facts, analysis = section
    assert analysis is not None
    parts = []
    if (verdict := analysis.verdict) is not None:
        sentences = [summary.verdict_sentence(verdict), findings(verdict)["negativity"]]
        if not verdict.converged:
            sentences.append("The solver stopped early, so the test was weaker.")
        parts.append(_paragraph(" ".join(filter(None, sentences))))
    if tally := summary.coverage(data, facts):
        seen, every, noun = tally
        unmeasured = (
            f"{every - seen} of the {every} {noun} were not measured. There the estimate is the "
            "most mixed that the data allow: a choice, not a finding."
        )
        complete = f"All {every} {noun} were measured."
        parts.append(_paragraph(unmeasured if seen < every else complete))
    if data.dims not in ((2,), (2, 2)) or not can_certify(data, request):
        return parts
    labels = list("XYZ") if data.dims == (2,) else [a + b for a in "IXYZ" for b in "IXYZ"][1:]
    result = bounds(*data.problem, labels, **request.level)
    caption = f"Each interval is given {level_phrase(result)}. {conditions_of(result)}"
    return [
        *parts,
        _image(plot.bounds(result, labels), "Bounds on Pauli means"),
        _paragraph(caption, "note"),
    ]
