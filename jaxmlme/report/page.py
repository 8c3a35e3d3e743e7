"""One self-contained HTML page for a fit."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

from .. import plot
from .._version import __version__
from ..base.files import atomic_write
from ..certify.bounds import bounds
from ..likelihood.problem import lacks_statistics
from ..readers.data import Data
from ..text import claims
from ..text.fits import certificate_line, state_rows
from . import wording
from .figures import Analysis, Request
from .pictures import picture, rendered, sweep_picture, usual_kind
from .summary import Section, coverage, data_rows, fit_rows, is_testable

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


def write_report(
    target: Path, name: str, whole: Data, sections: list[Section], request: Request, options: str
) -> None:
    """Every section must have its analysis."""
    parts = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="jaxmlme-report-version" content="{PAGE_VERSION}">',
        f"<title>{escape(name)}</title><style>{_STYLE}</style></head><body>",
    ]
    if whole.by is not None:
        parts.append(f"<h1>{escape(name)}, along {escape(whole.by)}</h1>")
        parts.append(_image(sweep_picture(None, whole, sections), "The sweep"))
    for section in sections:
        title = name + section.name.partition(name)[2]
        parts += [f"<h1>Tomography of {escape(title)}</h1>", *_section(section, request, options)]
    parts.append(f"<h2>References</h2><ol>{_items(wording.REFERENCES)}</ol>")
    parts.append(f"<footer>jaxmlme {__version__}</footer></body></html>")
    with atomic_write(target) as stream:
        stream.write("\n".join(parts).encode(errors="replace"))


def _section(section: Section, request: Request, options: str) -> list[str]:
    _, data, fit, facts, analysis = section
    assert analysis is not None
    warnings = facts.warnings + [certificate_line(fit)] * (not fit.converged)
    first = next(iter(analysis.figures.values()))
    answer = f"The {first.title} is {wording.with_error(first)}. {_verdict(data, analysis)}"
    matrices = [
        f"<p>{name}</p><div class=wide><pre>{escape(text)}</pre></div>"
        for name, text in wording.matrix_rows(data, fit)
    ]
    residuals = (
        [] if data.measurement._continuous else [_image(picture("residuals", section), "Residuals")]
    )
    return [
        _paragraph(answer, "lead"),
        *(_paragraph(warning, "warning") for warning in warnings),
        f"<h2>What was read</h2><ul>{_items(data.notes)}</ul>",
        _table(data_rows(data, facts)),
        "<h2>Figures</h2>",
        _table(wording.figure_cells(analysis)),
        _paragraph(
            " ".join(wording.error_notes(analysis, fit) + wording.claim_notes(analysis)), "note"
        ),
        _image(picture(usual_kind(section), section), "The estimate"),
        *(
            []
            if fit.sides and fit.sides.classical
            else [_image(picture("spectrum", section), "Eigenvalues")]
        ),
        *matrices,
        "<h2>Claims</h2>",
        *_claims(section, request),
        "<h2>Residuals</h2>",
        *residuals,
        _table(
            [*fit_rows(fit, facts), *state_rows(fit)[-1:], ("certificate", certificate_line(fit))]
        ),
        "<h2>Methods</h2>",
        _paragraph("A paragraph to adapt for your paper. Its references are at the end.", "note"),
        _paragraph(
            wording.methods_paragraph(
                data, fit, analysis, options, testable=is_testable(fit, facts)
            )
        ),
    ]


def _paragraph(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _items(texts: Iterable[str]) -> str:
    return "".join(f"<li>{escape(text)}</li>" for text in texts)


def _table(rows: Iterable[Iterable[str]]) -> str:
    lines = (
        f"<tr><th>{escape(name)}</th>" + "".join(f"<td>{escape(c)}</td>" for c in cells)
        for name, *cells in rows
    )
    return f"<div class=wide><table>{'</tr>'.join(lines)}</tr></table></div>"


def _image(figure: Any, description: str) -> str:
    width = round(96 * figure.get_figwidth())
    source = base64.b64encode(rendered(figure, "png", dpi=192)).decode()
    return f'<img alt="{description}" width="{width}" src="data:image/png;base64,{source}">'


def _verdict(data: Data, analysis: Analysis) -> str:
    if analysis.verdict is not None:
        return claims.headline(analysis.verdict)
    if data.dims is None or len(data.dims) < 2:
        return ""
    return (
        "Entanglement was not tested. That needs counts, and beyond four qubits `jaxmlme verify`."
    )


def _claims(section: Section, request: Request) -> list[str]:
    _, data, _, facts, analysis = section
    assert analysis is not None
    parts = []
    if (verdict := analysis.verdict) is not None:
        least = f" The negativity is at least {claims.down(verdict.negativity, 4)}."
        weaker = " The solver stopped early, so the test was weaker." * (not verdict.converged)
        parts.append(
            _paragraph(wording.verdict_sentence(verdict) + least * bool(verdict.entangled) + weaker)
        )
    if tally := coverage(data, facts):
        seen, every, noun = tally
        unmeasured = (
            f"{every - seen} of the {every} {noun} were not measured. There the estimate is the "
            "most mixed that the data allow: a choice, not a finding."
        )
        parts.append(
            _paragraph(unmeasured if seen < every else f"All {every} {noun} were measured.")
        )
    counted = not lacks_statistics(data.measurement, data.counts)
    if data.dims not in ((2,), (2, 2)) or not (counted or request.confidence is None):
        return parts
    labels = list("XYZ") if data.dims == (2,) else [a + b for a in "IXYZ" for b in "IXYZ"][1:]
    tolerance = request.tolerance
    result = bounds(
        data.measurement, data.counts, labels, confidence=request.confidence, tolerance=tolerance
    )
    level = claims.level_phrase(result)
    caption = f"Each interval is given {level}. {claims.tolerance_sentence(result)}"
    return [
        *parts,
        _image(plot.bounds(result, labels), "Bounds on Pauli means"),
        _paragraph(caption, "note"),
    ]
