"""`jaxmlme estimate`."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.files import atomic_write
from ..estimators.estimate import estimate
from ..physics.states import ALWAYS_FORMED, held_factor
from ..plot.library import pyplot
from ..readers.data import Data
from ..report.figures import Analysis, Request, claims_under_way, with_claims, with_error_bars
from ..report.page import write_report
from ..report.pictures import write_plot
from ..report.summary import Section, closing_rows, describe, opening_rows
from ..report.wording import claim_rows, error_rows
from ..runtime.waiting import without_progress
from ..storage.fits import save_fit
from ..text.claims import conditional_sentence
from ..text.tables import Rows, lines_of
from . import observables
from .answer import Answer, record_of
from .arguments import options_of

_FIELDS = (
    "probabilities",
    "entropy",
    "log_likelihood",
    "gap",
    "gamma",
    "steps",
    "deviance",
    "entropy_gap",
    "p_value",
)
_LEVEL = ("confidence", "tolerance", "tolerance_stated", "guaranteed", "assumptions")
_VERDICT = ("entangled", "break_even", "least_tolerance", "fragile")


def estimate_command(name: str, data: Data, args: Namespace) -> Answer:
    """One file's summary is printed as it comes: the state, the error bars, and the claims."""
    request, analysis = request_of(data, args), None
    analysed = bool(args.target or args.figures or args.report or (args.plot and args.by))
    show = _show if len(args.files) == 1 and not (args.json or args.by) else lambda *_: None
    fit = estimate(data.measurement, data.counts, method=args.method)
    facts = describe(data, fit)
    show(opening_rows(data, fit, facts), name)
    if analysed:
        with claims_under_way(data, request) as claims:
            analysis = with_error_bars(data, fit, request)
            show(error_rows(analysis, fit))
            if args.plot or args.report:
                pyplot()  # its import takes as long as the claims
            analysis = with_claims(analysis, data, claims)
        show(claim_rows(analysis))
        facts.warnings.extend(w for w in analysis.doubts if w not in facts.warnings)
    show(closing_rows(fit, facts, analysed=analysed))
    section = Section(name, data, fit, facts, analysis)
    converged = fit.converged and (analysis is None or analysis.converged)
    return Answer("", _record(section, whole=args.json), int(not converged), section)


def _show(rows: Rows, *title: str) -> None:
    with without_progress():
        sys.stdout.writelines(f"{line}\n" for line in (*title, *lines_of(rows)))
        sys.stdout.flush()


def _record(section: Section, *, whole: bool) -> dict[str, Any]:
    _, data, fit, facts, analysis = section
    record: dict[str, Any] = {"rho": fit.rho if whole and facts.dim <= ALWAYS_FORMED else None}
    record |= {} if held_factor(fit) is None else {"factor": fit.factor}
    record |= record_of(fit, *_FIELDS, "method") | facts._asdict()
    record |= {"misfit": bool(fit.misfit), "conventions": data.notes}
    if whole and (sides := fit.sides) is not None:
        forms = ["choi", "kraus"] + ["ptm"] * (facts.dim.bit_count() == 1)
        forms += ["chi"] * ("ptm" in forms and sides.d_in == sides.d_out) + ["success"] * fit.lossy
        record |= sides._asdict()
        record |= {form: getattr(fit, form) for form in (["povm"] if sides.classical else forms)}
    return record if analysis is None else record | _record_of_analysis(analysis)


def request_of(data: Data, args: Namespace) -> Request:
    targets = [observables.target_of(name, data, args) for name in args.target]
    samples = args.samples if args.target or args.figures or args.samples or args.plot else 0
    return Request(targets, args.confidence, args.tolerance, samples, args.method)


def _record_of_analysis(analysis: Analysis) -> dict[str, Any]:
    figures = {key: figure._asdict() for key, figure in analysis.figures.items()}
    notes = [*analysis.notes, *analysis.findings]
    record = {"figures": figures, "samples": analysis.samples, "figure_notes": notes}
    if basis := analysis.claim or analysis.verdict:
        record |= {key: getattr(basis, key) for key in _LEVEL}
    if (verdict := analysis.verdict) is not None:
        record |= {key: getattr(verdict, key) for key in _VERDICT} | {
            "sentence": conditional_sentence(verdict) or None
        }
    return record


def write_outputs(path: Path, data: Data, answers: list[Answer], args: Namespace) -> None:
    sections = [answer.result for answer in answers if isinstance(answer.result, Section)]
    fit = sections[0].fit
    if data.by is not None and (args.out or args.save):
        fit = estimate(data.measurement, data.counts, method=args.method)
    if args.out:
        with atomic_write(args.out) as stream:
            np.save(stream, np.asarray(fit.rho))
    if args.save:
        save_fit(args.save, fit)
    if args.report:
        write_report(
            args.report, path.name, data, sections, request_of(data, args), options_of(args)
        )
    if args.plot:
        write_plot(args.plot, args.kind, data, sections)
