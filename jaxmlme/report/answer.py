"""One state from its data to its record: the fit, the error bars and the claims."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..base.status import Status
from ..base.text import Rows, aligned
from ..certify.results import paper_sentence
from ..estimators.estimate import estimate
from ..estimators.result import SamplingDetails
from ..measurements.data import Data
from ..physics.states import held_factor, is_written_out
from ..plot.canvas import pyplot
from . import summary
from .analysis import (
    DIAMOND,
    Analysis,
    SummaryOptions,
    claims_under_way,
    with_claims,
    with_error_bars,
)
from .hamiltonian import hamiltonian_of, hamiltonian_rows
from .record import Record, TableForm, fields_of

_OF_STATE = ("probabilities", "entropy", "log_likelihood", "deviance", "p_value", "weak_test")
_OF_SOLVER = ("gap", "gamma", "entropy_gap", "steps", "method")
_LEVEL = ("confidence", "tolerance", "tolerance_stated", "guaranteed", "assumptions")
_VERDICT = ("entangled", "break_even", "least_tolerance", "fragile")
_CLAIM_COLUMNS = ("confidence", "tolerance", *_VERDICT, "guaranteed")
# Columns, with their format on the terminal. Those of the first release keep their places in CSV.
_STYLES = {"dim": "d", "counts": ".10g", "entropy": ".6f", "purity": ".6f", "gap": ".1e"}
_BESIDE_VALUE = ("error", "lower", "upper", "fixed")
_STYLES |= {"gamma": ".1e", "misfit": "", "status": "", "entropy_gap": ".1e", "p_value": ".2g"}
_BRIEF = ("counts", "status", "p_value")  # the columns that are printed beside figures
FITS_TABLE = TableForm(
    ["file", *list(_STYLES)[:8], "warnings", "error", "format_version", *_STYLES, "by", "label"],
    "utf-8-sig",
    ("data", "figure", "estimate", "interval", "note"),
)


class Extent(NamedTuple):
    """How much of an answer is wanted."""

    analysis: bool = True  # figures with error bars, and claims
    matrices: bool = True  # among the fields
    hamiltonian: bool = False  # it will be written, with errors
    pictures: bool = False  # some will be drawn


_WHOLE = Extent()


def answer(
    name: str,
    data: Data,
    request: SummaryOptions,
    show: Callable[[Rows], None],
    extent: Extent = _WHOLE,
) -> Record:
    """`show` gets the rows of the summary as they come."""
    fit, analysis = estimate(*data.problem, method=request.method), None
    facts = summary.describe(data, fit)
    show(summary.opening_rows(data, fit, facts))
    if extent.analysis:
        with claims_under_way(data, request) as claims:
            analysis = with_error_bars(data, fit, request)
            show(summary.error_rows(analysis, fit))
            if extent.pictures:
                pyplot()  # its import takes as long as the claims
            analysis = with_claims(analysis, data, claims)
        show(summary.claim_rows(analysis))
        facts.warnings.extend(w for w in analysis.doubts if w not in facts.warnings)
    hamiltonian = hamiltonian_of(data, fit, request)
    show(hamiltonian_rows(hamiltonian, written=extent.hamiltonian))
    show(summary.closing_rows(fit, facts, analysed=extent.analysis))
    record = _record(summary.Section(name, data, fit, facts, analysis), whole=extent.matrices)
    if hamiltonian is not None:
        record.fields["hamiltonian"] = hamiltonian._asdict()
    return record


def _record(section: summary.Section, *, whole: bool) -> Record:
    name, _, fit, facts, analysis = section
    fields = _fields_of_fit(section, whole=whole)
    row: dict[str, Any] = {}
    later: dict[str, Any] = {}  # columns that follow all those of earlier releases
    cells = [["purity", f"{facts.purity:.4f}", "", ""], ["entropy", f"{fit.entropy:.4f}", "", ""]]
    notes = [f"{name}: {warning}" for warning in facts.warnings]
    sampled = fit.status == Status.SAMPLED
    if unfinished := summary.unfinished(fit):
        notes.append(f"{name}: {unfinished}")
    if analysis is not None:
        fields |= _fields_of_analysis(analysis)
        for key, merit in analysis.figures.items():
            own = later if key == DIAMOND else row
            own[key] = merit.value
            own |= {f"{key}_{part}": getattr(merit, part) for part in _BESIDE_VALUE}
        row |= {column: fields[column] for column in _CLAIM_COLUMNS if column in fields}
        row |= {column: fields[column] for column in _STYLES}  # the fit's own entropy and purity
        later["figure_notes"] = " ".join(fields["figure_notes"])
        later["assumptions"] = "; ".join(fields.get("assumptions", ()))
        cells = summary.figure_cells(analysis)
        notes = summary.error_notes(analysis, fit) + summary.claim_notes(analysis) + notes
    paper = [["" if place else name, *own] for place, own in enumerate(cells)]
    converged = (fit.converged or sampled) and (analysis is None or analysis.converged)
    return Record(fields, (), int(not converged), [row | later], paper, notes, section)


def _fields_of_fit(section: summary.Section, *, whole: bool) -> dict[str, Any]:
    """With `whole`, the fields include the matrices."""
    _, data, fit, facts, _ = section
    fields: dict[str, Any] = {"rho": fit.rho if whole and is_written_out(fit) else None}
    if isinstance(fit.details, SamplingDetails):
        fields |= fit.details._asdict()
    if held_factor(fit) is not None:
        fields["factor"] = fit.factor
    fields |= fields_of(fit, *_OF_STATE, *_OF_SOLVER) | facts._asdict()
    fields |= {"misfit": bool(fit.misfit), "conventions": data.notes}
    if whole and (sides := fit.sides) is not None:
        on_qubits = facts.dim.bit_count() == 1
        exists = {"choi": True, "kraus": True, "ptm": on_qubits}
        exists |= {"chi": on_qubits and sides.d_in == sides.d_out, "success": fit.lossy}
        forms = ["povm"] if sides.classical else [form for form in exists if exists[form]]
        fields |= sides._asdict() | {form: getattr(fit, form) for form in forms}
    return fields


def _fields_of_analysis(analysis: Analysis) -> dict[str, Any]:
    figures = {key: merit._asdict() for key, merit in analysis.figures.items()}
    notes = [*analysis.notes, *analysis.findings]
    fields = {"figures": figures, "samples": analysis.samples, "figure_notes": notes}
    if claim := analysis.claim or analysis.verdict:
        fields |= {key: getattr(claim, key) for key in _LEVEL}
    if (verdict := analysis.verdict) is not None:
        fields |= {key: getattr(verdict, key) for key in _VERDICT}
        fields["sentence"] = paper_sentence(verdict) or None
    return fields


def overview(records: list[Record], chosen: Sequence[str] = ()) -> str:
    """One line for each of several fits, and then their warnings."""
    keys = list(dict.fromkeys(key for r in records for key in r.fields.get("figures", ())))
    keys = [key for key in chosen if key in keys] or keys
    columns = _BRIEF if keys else list(_STYLES)
    rows, warnings, doubts, readings = [["file", *keys, *columns]], [], [], []
    analyses = [r.section.analysis for r in records if r.section and r.section.analysis]
    places = {
        key: summary.even_places([a.figures[key] for a in analyses if key in a.figures])
        for key in keys
    }
    for record in records:
        if (section := record.section) is None:
            rows.append([record.name, *("bad input" if c == "status" else "" for c in rows[0][1:])])
            continue
        merits = section.analysis.figures if section.analysis else {}
        cells = [format(record.fields[column], _STYLES[column]) for column in columns]
        if not summary.is_testable(section.fit, section.facts):
            cells[-1] = "not tested"
        elif section.fit.weak_test:
            cells[-1] += " (weak test)"
        values = [
            summary.with_error(merits[key], places[key]) if key in merits else "" for key in keys
        ]
        rows.append([record.name, *values, *cells])
        warnings += [f"{record.name}: {warning}" for warning in section.facts.warnings]
        notes = section.analysis.notes if section.analysis else []
        doubts += [f"{record.fields['file']}: {note}" for note in notes]
        if loose := ", ".join(key for key, merit in merits.items() if not merit.fixed):
            doubts.append(f"{record.fields['file']}: the data may not fix {loose}.")
        readings.append((record.fields["file"], f"Read as: {'; '.join(section.data.notes)}."))
    closing = dict.fromkeys([*doubts, *dict(readings).values()])
    return "\n".join([*aligned(rows), *warnings, *closing]) + "\n"
