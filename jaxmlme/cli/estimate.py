"""`jaxmlme estimate`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.files import atomic_write, write_bytes
from ..base.status import Status
from ..base.text import Rows, aligned, lines_of
from ..certify.results import paper_sentence
from ..estimators.estimate import estimate
from ..estimators.gibbs.exact import Gibbs
from ..estimators.result import SamplingDetails
from ..measurements.cost import passes_fits
from ..measurements.data import Data
from ..physics.states import held_factor, is_written_out
from ..plot.canvas import pyplot
from ..report import summary
from ..report.analysis import (
    Analysis,
    SummaryOptions,
    claims_under_way,
    with_claims,
    with_error_bars,
)
from ..report.hamiltonian import hamiltonian_of, hamiltonian_rows
from ..report.page import report_page, write_plot
from ..report.record import Record, TableForm, fields_of
from ..runtime.waiting import without_progress
from ..storage.fits import save_fit
from .arguments import options_of
from .inputs import target_of

_OF_STATE = ("probabilities", "entropy", "log_likelihood", "deviance", "p_value")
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


def estimate_command(name: str, data: Data, args: Namespace) -> Record:
    """Fit one state. A lone file's summary is printed as it comes: state, error bars, claims."""
    if args.hamiltonian:
        data.model.require_strings(
            "--hamiltonian needs a table of `pauli,value,error`. Take counts to such means with "
            "jm.means."
        )
    if passes_fits(data.model.operators) and (args.report or (args.plot and not args.by)):
        raise ValueError("Pictures of means stop at ten qubits. Choose a few with --qubits.")
    request, analysis = request_of(data, args), None
    analysed = bool(args.target or args.figures or args.report or (args.plot and args.by))
    show = _show if len(args.files) == 1 and not (args.json or args.by) else lambda *_: None
    fit = estimate(*data.problem, method=request.method)
    facts = summary.describe(data, fit)
    show(summary.opening_rows(data, fit, facts), name)
    if analysed:
        with claims_under_way(data, request) as claims:
            analysis = with_error_bars(data, fit, request)
            show(summary.error_rows(analysis, fit))
            if args.plot or args.report:
                pyplot()  # its import takes as long as the claims
            analysis = with_claims(analysis, data, claims)
        show(summary.claim_rows(analysis))
        facts.warnings.extend(w for w in analysis.doubts if w not in facts.warnings)
    samples = args.samples if args.hamiltonian else request.samples
    hamiltonian = hamiltonian_of(data, fit, request._replace(samples=samples))
    show(hamiltonian_rows(hamiltonian, written=bool(args.hamiltonian)))
    show(summary.closing_rows(fit, facts, analysed=analysed))
    record = _record(summary.Section(name, data, fit, facts, analysis), whole=args.json)
    if hamiltonian is not None:
        record.fields["hamiltonian"] = hamiltonian._asdict()
    return record


def _record(section: summary.Section, *, whole: bool) -> Record:
    name, _, fit, facts, analysis = section
    fields, row = _fields_of_fit(section, whole=whole), {}
    cells = [["purity", f"{facts.purity:.4f}", "", ""], ["entropy", f"{fit.entropy:.4f}", "", ""]]
    notes = [f"{name}: {warning}" for warning in facts.warnings]
    sampled = fit.status == Status.SAMPLED
    if not fit.converged:
        notes.append(f"{name}: {'Sampled, so not certified' if sampled else 'Not converged'}.")
    if analysis is not None:
        fields |= _fields_of_analysis(analysis)
        for key, merit in analysis.figures.items():
            row[key] = merit.value
            row |= {f"{key}_{part}": getattr(merit, part) for part in _BESIDE_VALUE}
        row |= {column: fields[column] for column in _CLAIM_COLUMNS if column in fields}
        row |= {column: fields[column] for column in _STYLES}  # the fit's own entropy and purity
        cells = summary.figure_cells(analysis)
        notes = summary.error_notes(analysis, fit) + summary.claim_notes(analysis) + notes
    paper = [["" if place else name, *own] for place, own in enumerate(cells)]
    converged = (fit.converged or sampled) and (analysis is None or analysis.converged)
    return Record(fields, (), int(not converged), [row], paper, notes, section)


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


def overview(records: list[Record]) -> str:
    """One line for each of several fits, and then their warnings."""
    keys = list(dict.fromkeys(key for r in records for key in r.fields.get("figures", ())))
    columns = _BRIEF if keys else list(_STYLES)
    rows, warnings, doubts, readings = [["file", *keys, *columns]], [], [], []
    for record in records:
        if (section := record.section) is None:
            rows.append([record.name, *("bad input" if c == "status" else "" for c in rows[0][1:])])
            continue
        merits = section.analysis.figures if section.analysis else {}
        cells = [format(record.fields[column], _STYLES[column]) for column in columns]
        if not summary.is_testable(section.fit, section.facts):
            cells[-1] = "not tested"
        values = [summary.with_error(merits[key]) if key in merits else "" for key in keys]
        rows.append([record.name, *values, *cells])
        warnings += [f"{record.name}: {warning}" for warning in section.facts.warnings]
        if loose := ", ".join(key for key, merit in merits.items() if not merit.fixed):
            doubts.append(f"{record.fields['file']}: the data may not fix {loose}.")
        readings.append((record.fields["file"], f"Read as: {'; '.join(section.data.notes)}."))
    closing = dict.fromkeys([*doubts, *dict(readings).values()])
    return "\n".join([*aligned(rows), *warnings, *closing]) + "\n"


def _show(rows: Rows, *title: str) -> None:
    with without_progress():
        sys.stdout.writelines(f"{line}\n" for line in (*title, *lines_of(rows)))
        sys.stdout.flush()


def request_of(data: Data, args: Namespace) -> SummaryOptions:
    targets = [target_of(name, data, args) for name in args.target]
    samples = args.samples if args.target or args.figures or args.samples or args.plot else 0
    return SummaryOptions(targets, args.confidence, args.tolerance, samples, _method_of(args))


def _method_of(args: Namespace) -> str | Gibbs:
    if args.trace_samples and args.method not in ("auto", "gibbs"):
        raise ValueError("--trace-samples is for the Gibbs method. Leave --method out.")
    return Gibbs(samples=args.trace_samples) if args.trace_samples else args.method


def write_outputs(path: Path, data: Data, records: list[Record], args: Namespace) -> None:
    sections = [record.section for record in records if record.section]
    fit = sections[0].fit
    if data.by is not None and (args.out or args.save):
        fit = estimate(*data.problem, method=_method_of(args))
    if args.out:
        with atomic_write(args.out) as stream:
            np.save(stream, np.asarray(fit.rho))
    if args.save:
        save_fit(args.save, fit)
    if args.report:
        page = report_page(path.name, data, sections, request_of(data, args), options_of(args))
        write_bytes(args.report, page.encode(errors="replace"))
    if args.plot:
        write_plot(args.plot, args.kind, data, sections)
