"""Run a command over its files, so that one bad file does not stop the rest."""

import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from ..measurements.data import Data
from ..measurements.shots import as_one_problem, is_wide, marginal
from ..readers.load import read
from ..report.answer import overview
from ..report.hamiltonian import HAMILTONIAN_TABLE, as_table
from ..report.outputs import write_fits_table
from ..report.record import Record, name_of, render_json, render_text, write_table
from ..report.summary import data_warnings
from ..report.sweep import in_natural_order
from ..runtime.devices import placed
from ..runtime.precision import on_host
from ..runtime.waiting import progress, without_progress
from . import claims
from .arguments import is_sweep
from .estimate import estimate_command, write_pictures, write_states
from .inputs import conventions_of
from .outputs import check_outputs


def _inspect_command(_: str, data: Data, args: Namespace) -> Record:
    model, total = data.model, float(data.counts.sum())
    qubits = getattr(data.measurement, "qubits", 0)
    sizes = {"qubits": qubits} if qubits else {"dim": model.dim}
    sizes |= {"outcomes": model.outcomes, "settings": model.grouping.count}
    summary = ", ".join(f"{key} {size}" for key, size in sizes.items())
    if model.noise.unit == "counts":
        summary = f"{total:.10g} counts; {summary}"
    warnings = data_warnings(data, misfit=False)
    fields = {**sizes, "counts": total, "conventions": data.notes, "warnings": warnings}
    return Record(fields, [summary, *data.notes, *(f"Warning: {w}" for w in warnings)])


_COMMANDS = {
    "estimate": estimate_command,
    "bounds": claims.bounds_command,
    "verify": claims.verify_command,
    "inspect": _inspect_command,
}


@on_host
def run_command(args: Namespace) -> int:
    check_outputs(args)
    # Names of targets follow the same convention as the file.
    args.handedness = args.handedness or (conventions_of(args).handedness if args.options else None)
    files = progress(args.files, len(args.files), "file")
    records = [record for path in files for record in _records(path, args)]
    many, failed = is_sweep(args), "error" in records[0].fields
    pairs = getattr(args, "pairs", None) is not None
    ordered, fits = in_natural_order(records), args.command == "estimate" and not pairs
    if getattr(args, "table", None) and pairs and not failed:
        write_table(args.table, records, claims.PAIRS_TABLE)
    if fits:
        if args.table:
            write_fits_table(args.table, ordered, args.figure)
        write_pictures(ordered, args)
    fitted = [as_table(record) for record in ordered if "hamiltonian" in record.fields]
    if getattr(args, "hamiltonian", None) and fitted:
        write_table(args.hamiltonian, fitted, HAMILTONIAN_TABLE)
    if args.json and (many or not failed):
        sys.stdout.write(render_json(records, many=many))
    elif many and fits:
        sys.stdout.write(overview(ordered, args.figure))
    else:
        sys.stdout.write(render_text(records))
    return max(record.exit_status for record in records)


def _records(path: Path, args: Namespace) -> list[Record]:
    """One record for the file, or one for each member of a sweep."""
    try:
        data, command = _narrowed(read(path, conventions_of(args)), args)
        if data.counts.ndim > 1 and data.by is None:
            raise ValueError(f"The counts are a batch, {data.counts.shape}. Use jm.load in Python.")
        records = []
        for label, member in zip(data.labels or [None], data.members or [data]):
            origin = {"file": str(path)} | ({"by": data.by, "label": label} if data.by else {})
            with nullcontext() if command is _inspect_command else placed(*member.problem):
                record = command(name_of(origin), member, args)
            records.append(record._replace(fields=origin | record.fields))
        if command is estimate_command:
            with placed(*data.problem):
                write_states(data, records, args)
        return records
    except (ValueError, MemoryError) as error:
        message = str(error) or "Out of memory. Lower JAXMLME_MEMORY_GIB."
        with without_progress():
            print(f"jaxmlme: {path}: {message}", file=sys.stderr)
        failure = {"file": str(path), "error": message}
        return [Record(failure, exit_status=2, paper_notes=[f"{path} could not be read."])]


def _narrowed(data: Data, args: Namespace) -> tuple[Data, Callable[..., Record]]:
    """The qubits that were asked for, and the command that can answer for them."""
    if getattr(args, "pairs", None) is not None:
        return data, claims.pairs_command
    if is_wide(data.measurement) and not args.qubits:
        if claims.needs_no_state(args):
            return data, claims.shots_command
        if args.command != "inspect":
            measurement, counts = as_one_problem(*data.problem)
            data = replace(data, measurement=measurement, counts=counts)
    return _of_qubits(data, args.qubits) if args.qubits else data, _COMMANDS[args.command]


def _of_qubits(data: Data, qubits: tuple[int, ...]) -> Data:
    measurement, counts = marginal(*data.problem, qubits)
    members = tuple(_of_qubits(member, qubits) for member in data.members)
    data = replace(data, measurement=measurement, counts=counts, members=members, names=())
    return replace(data, dims=(2,) * len(qubits)).noting(f"qubits {list(qubits)} alone")
