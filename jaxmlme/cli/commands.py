"""Run a command over its files, so that one bad file does not stop the rest."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..base.batching import progress
from ..readers.arrays import parse_npy
from ..readers.data import Conventions
from ..readers.load import read
from ..readers.source import read_bytes
from .answer import JSON_VERSION, Answer, plain
from .arguments import CONVENTIONS
from .claims import bounds_command, verify_command
from .estimate import estimate_command, results_table, write_table
from .outputs import check_outputs

_COMMANDS = {"estimate": estimate_command, "bounds": bounds_command, "verify": verify_command}


def run_command(args: Namespace) -> int:
    check_outputs(args)
    many = len(args.files) > 1
    answers = [_answer(path, args) for path in progress(args.files, len(args.files), "files")]
    if getattr(args, "table", None):
        write_table(args.table, args.files, answers)
    if args.json and (many or answers[0].code < 2):
        records = [{"file": str(path)} | answer.record for path, answer in zip(args.files, answers)]
        document = {"results": records} if many else records[0]
        print(json.dumps({"format_version": JSON_VERSION} | plain(document)))
    elif many and args.command == "estimate":
        print(results_table(args.files, answers))
    else:
        for answer in answers:
            print(answer.text, end="\n" * bool(answer.text))
    return max(answer.code for answer in answers)


def _answer(path: Path, args: Namespace) -> Answer:
    try:
        return _COMMANDS[args.command](path, read(path, _conventions(args)), args)
    except (ValueError, MemoryError) as error:
        message = str(error) or "Out of memory. Lower JAXMLME_MEMORY_GIB."
        print(f"jaxmlme: {path}: {message}", file=sys.stderr)
        return Answer("", {"error": message}, 2)


def _conventions(args: Namespace) -> Conventions:
    names = (*CONVENTIONS, "vacuum_variance", "efficiency", "cutoff")
    options: dict[str, Any] = {name: getattr(args, name) for name in names}
    if args.readout:
        try:
            options["readout"] = parse_npy(read_bytes(args.readout), args.readout.name)
        except ValueError as error:
            raise ValueError(f"--readout {args.readout}: {error}") from error
    return Conventions(**options)
