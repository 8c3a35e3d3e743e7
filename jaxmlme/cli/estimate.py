"""`jaxmlme estimate`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.files import atomic_write
from ..estimators.estimate import estimate
from ..physics.states import ALWAYS_FORMED, held_factor
from ..readers.data import Data
from ..report.figures import Analysis, Request, analyse
from ..report.page import write_report
from ..report.pictures import write_plot
from ..report.summary import Section, describe, summary_rows
from ..storage.fits import save_fit
from ..text.claims import conditional_sentence
from ..text.tables import table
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
    request = request_of(data, args)
    fit = estimate(data.measurement, data.counts, method=args.method)
    facts, analysis = describe(data, fit), None
    record: dict[str, Any] = {"rho": fit.rho if args.json and facts.dim <= ALWAYS_FORMED else None}
    record |= {} if held_factor(fit) is None else {"factor": fit.factor}
    record |= record_of(fit, *_FIELDS, "method") | facts._asdict()
    record |= {"misfit": bool(fit.misfit), "conventions": data.notes}
    if fit.sides is not None:
        forms = (
            ["povm"]
            if fit.sides.classical
            else ["choi", "kraus", "ptm"][: 2 + (facts.dim.bit_count() == 1)]
        )
        record |= fit.sides._asdict() | {form: getattr(fit, form) for form in forms}
    if args.target or args.figures or args.report or (args.plot and args.by):
        analysis = analyse(data, fit, request)
        record |= _record_of_analysis(analysis)
        facts.warnings.extend(w for w in analysis.doubts if w not in facts.warnings)
    section = Section(name, data, fit, facts, analysis)
    converged = fit.converged and (analysis is None or analysis.converged)
    return Answer(table(name, summary_rows(section)), record, int(not converged), section)


def request_of(data: Data, args: Namespace) -> Request:
    targets = [observables.target_of(name, data, args) for name in args.target]
    samples = args.samples if args.target or args.figures or args.samples or args.plot else 0
    return Request(targets, args.confidence, args.tolerance, samples, args.method)


def _record_of_analysis(analysis: Analysis) -> dict[str, Any]:
    figures = {key: figure._asdict() for key, figure in analysis.figures.items()}
    record = {"figures": figures, "samples": analysis.samples, "figure_notes": analysis.notes}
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
