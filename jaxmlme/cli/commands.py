"""Run a command over its files, so that one bad file does not stop the rest."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..readers.data import Conventions, Data
from ..readers.formats.arrays import parse_npy
from ..readers.load import read
from ..readers.source import read_bytes
from ..report.summary import data_warnings
from ..runtime.waiting import progress
from .answer import JSON_VERSION, Answer, name_of, plain
from .arguments import CONVENTIONS
from .claims import bounds_command, verify_command
from .estimate import estimate_command, write_outputs
from .outputs import check_outputs
from .tables import results_table, write_table


def _inspect_command(name: str, data: Data, args: Namespace) -> Answer:
    measurement = data.measurement
    sizes = {"dim": measurement.dim, "outcomes": measurement.outcomes}
    sizes |= {"settings": measurement._grouping.count}
    total = float(data.counts.sum())
    summary = f"{total:.10g} counts; " + ", ".join(f"{key} {size}" for key, size in sizes.items())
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
    files = progress(args.files, len(args.files), "files")
    answers = [answer for path in files for answer in _answers(path, args)]
    many = len(args.files) > 1 or args.by is not None
    if getattr(args, "table", None):
        write_table(args.table, answers)
    if args.json and (many or answers[0].code < 2):
        records = [answer.record for answer in answers]
        document = {"results": records} if many else records[0]
        print(json.dumps({"format_version": JSON_VERSION} | plain(document)))
    elif many and args.command == "estimate":
        print(results_table(answers))
    else:
        for answer in answers:
            print(answer.text, end="\n" * bool(answer.text))
    return max(answer.code for answer in answers)


def _answers(path: Path, args: Namespace) -> list[Answer]:
    """One answer for the file, or one for each member of a sweep."""
    try:
        data = read(path, _conventions(args))
        if data.counts.ndim > 1 and data.by is None:
            raise ValueError(f"The counts are a batch, {data.counts.shape}. Use jm.load in Python.")
        answers = []
        for label, member in zip(data.labels or [None], data.members or [data]):
            origin = {"file": str(path)} | ({"by": data.by, "label": label} if data.by else {})
            answer = _COMMANDS[args.command](name_of(origin), member, args)
            answers.append(answer._replace(record=origin | answer.record))
        if args.command == "estimate":
            write_outputs(path, data, answers, args)
        return answers
    except (ValueError, MemoryError) as error:
        message = str(error) or "Out of memory. Lower JAXMLME_MEMORY_GIB."
        print(f"jaxmlme: {path}: {message}", file=sys.stderr)
        return [Answer("", {"file": str(path), "error": message}, 2)]


def _conventions(args: Namespace) -> Conventions:
    names = (
        *CONVENTIONS,
        "vacuum_variance",
        "efficiency",
        "cutoff",
        "by",
        "sheet",
        "window",
        "register",
        "inputs",
    )
    options: dict[str, Any] = {name: getattr(args, name) for name in names}
    options["columns"] = dict(args.column) | dict.fromkeys(args.ignore, "ignore") or None
    if args.readout:
        try:
            options["readout"] = parse_npy(read_bytes(args.readout), args.readout.name)
        except ValueError as error:
            raise ValueError(f"--readout {args.readout}: {error}") from error
    return Conventions(**options)
