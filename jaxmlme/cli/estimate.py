"""`jaxmlme estimate`."""

import sys
from argparse import Namespace

from ..base.text import Rows, lines_of
from ..estimators.estimate import estimate
from ..estimators.gibbs.exact import Gibbs
from ..measurements.cost import passes_fits
from ..measurements.data import Data
from ..report import outputs
from ..report.analysis import SummaryOptions
from ..report.answer import Extent, answer
from ..report.record import Record
from ..runtime.waiting import without_progress
from ..storage.fits import save_fit
from .arguments import is_sweep, options_of
from .inputs import target_of


def estimate_command(name: str, data: Data, args: Namespace) -> Record:
    """Fit one state. A lone file's summary is printed as it comes: state, error bars, claims."""
    if args.hamiltonian:
        data.model.require_strings(
            "--hamiltonian needs a table of `pauli,value,error`. Take counts to such means with "
            "jm.means."
        )
    if passes_fits(data.model.operators) and (args.report or (args.plot and not is_sweep(args))):
        raise ValueError("Pictures of means stop at ten qubits. Choose a few with --qubits.")
    title = [name]

    def show(rows: Rows) -> None:
        if not (args.json or is_sweep(args)):
            with without_progress():
                sys.stdout.writelines(f"{line}\n" for line in (*title, *lines_of(rows)))
                sys.stdout.flush()
            title.clear()

    asked = args.target or args.figures or args.figure
    extent = Extent(
        analysis=bool(asked or args.report or (args.plot and is_sweep(args))),
        matrices=args.json,
        hamiltonian=bool(args.hamiltonian),
        pictures=bool(args.plot or args.report),
    )
    targets = [target_of(own, data, args) for own in args.target]
    samples = args.samples if asked or args.samples or args.plot or args.hamiltonian else 0
    request = _request(args)._replace(targets=targets, samples=samples)
    return answer(name, data, request, show, extent)._replace(lines=())


def _request(args: Namespace) -> SummaryOptions:
    if args.trace_samples and args.method not in ("auto", "gibbs"):
        raise ValueError("--trace-samples is for the Gibbs method. Leave --method out.")
    method = Gibbs(samples=args.trace_samples) if args.trace_samples else args.method
    return SummaryOptions([], args.confidence, args.tolerance, args.samples, method)


def write_states(data: Data, records: list[Record], args: Namespace) -> None:
    """The outputs that are for one file."""
    if not (args.out or args.save):
        return
    section = records[0].section
    assert section is not None
    fit = section.fit if data.by is None else estimate(*data.problem, method=_request(args).method)
    if args.out:
        outputs.write_state(args.out, fit)
    if args.save:
        save_fit(args.save, fit)


def write_pictures(records: list[Record], args: Namespace) -> None:
    if not any(record.section for record in records):
        return
    if args.report:
        outputs.write_report(args.report, records, _request(args), args.figure, options_of(args))
    if args.plot:
        outputs.write_picture(args.plot, records, args.kind, args.figure)
