"""Run a command over its files, so that one bad file does not stop the rest."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ..readers.data import Data
from ..readers.load import read
from ..registers.marginals import marginal, ordinary
from ..registers.shots import Shots
from ..report.summary import data_warnings
from ..runtime.waiting import progress
from .answer import JSON_VERSION, Answer, name_of, plain
from .claims import bounds_command, verify_command
from .estimate import estimate_command, write_outputs
from .options import conventions_of
from .outputs import check_outputs
from .pairs import pairs_command
from .register import needs_no_state, register_command
from .tables import results_table, write_table


def _inspect_command(name: str, data: Data, args: Namespace) -> Answer:
    measurement = data.measurement
    sizes = {"dim": measurement.dim, "outcomes": measurement.outcomes}
    if isinstance(measurement, Shots):
        sizes = {"qubits": measurement.qubits, "outcomes": measurement.outcomes}
    sizes |= {"settings": measurement._grouping.count}
    total = float(data.counts.sum())
    summary = f"{total:.10g} counts; " * (not measurement._gaussian) + ", ".join(
        f"{key} {size}" for key, size in sizes.items()
    )
    warnings = data_warnings(data, misfit=False)
    record = {**sizes, "counts": total, "conventions": data.notes, "warnings": warnings}
    lines = [name, summary, *data.notes, *(f"Warning: {warning}" for warning in warnings)]
    return Answer("\n  ".join(lines), record, 0)


_COMMANDS = {
    "estimate": estimate_command,
    "bounds": bounds_command,
    "verify": verify_command,
    "inspect": _inspect_command,
}


def run_command(args: Namespace) -> int:
    check_outputs(args)
    # Names of targets follow the same convention as the file.
    args.handedness = args.handedness or (conventions_of(args).handedness if args.options else None)
    files = progress(args.files, len(args.files), "files")
    answers = [answer for path in files for answer in _answers(path, args)]
    many = len(args.files) > 1 or args.by is not None
    plain_rows = getattr(args, "pairs", None) is None
    if getattr(args, "table", None) and plain_rows:
        write_table(args.table, answers)
    if args.json and (many or answers[0].code < 2):
        records = [answer.record for answer in answers]
        document = {"results": records} if many else records[0]
        print(json.dumps({"format_version": JSON_VERSION} | plain(document)))
    elif many and args.command == "estimate" and plain_rows:
        print(results_table(answers))
    else:
        for answer in answers:
            print(answer.text, end="\n" * bool(answer.text))
    return max(answer.code for answer in answers)


def _answers(path: Path, args: Namespace) -> list[Answer]:
    """One answer for the file, or one for each member of a sweep."""
    try:
        data, command = _narrowed(read(path, conventions_of(args)), args)
        if data.counts.ndim > 1 and data.by is None:
            raise ValueError(f"The counts are a batch, {data.counts.shape}. Use jm.load in Python.")
        answers = []
        for label, member in zip(data.labels or [None], data.members or [data]):
            origin = {"file": str(path)} | ({"by": data.by, "label": label} if data.by else {})
            answer = command(name_of(origin), member, args)
            answers.append(answer._replace(record=origin | answer.record))
        if command is estimate_command:
            write_outputs(path, data, answers, args)
        return answers
    except (ValueError, MemoryError) as error:
        message = str(error) or "Out of memory. Lower JAXMLME_MEMORY_GIB."
        print(f"jaxmlme: {path}: {message}", file=sys.stderr)
        return [Answer("", {"file": str(path), "error": message}, 2)]


def _narrowed(data: Data, args: Namespace) -> tuple[Data, Callable[..., Answer]]:
    """The qubits that were asked for, and the command that can answer for them."""
    if getattr(args, "pairs", None) is not None:
        return data, pairs_command
    if isinstance(data.measurement, Shots) and not args.qubits:
        if needs_no_state(args):
            return data, register_command
        if args.command != "inspect":
            measurement, counts = ordinary(data.measurement, data.counts)
            data = replace(data, measurement=measurement, counts=counts)
    return _of_qubits(data, args.qubits) if args.qubits else data, _COMMANDS[args.command]


def _of_qubits(data: Data, qubits: tuple[int, ...]) -> Data:
    measurement, counts = marginal(data.measurement, data.counts, qubits)
    members = tuple(_of_qubits(member, qubits) for member in data.members)
    data = replace(data, measurement=measurement, counts=counts, members=members, names=())
    return replace(data, dims=(2,) * len(qubits)).noting(f"qubits {list(qubits)} alone")
