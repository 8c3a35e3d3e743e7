"""From the flags, and a laboratory's file of options, to what a reader is told."""

import inspect
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

from ..readers.data import Conventions
from ..readers.formats.arrays import parse_npy
from ..readers.load import load
from ..readers.source import decode, read_bytes

_DEFAULTS = {
    name: own.default for name, own in list(inspect.signature(load).parameters.items())[1:]
}
_PATHS = ("readout", "inputs")


def conventions_of(args: Namespace) -> Conventions:
    """A flag wins over the file."""
    options = options_in(args.options) if args.options else {}
    flags = {name: getattr(args, name, None) for name in _DEFAULTS}
    options |= {name: value for name, value in flags.items() if value is not None}
    columns = dict(args.column) | dict.fromkeys(args.ignore, "ignore")
    if columns:
        options["columns"] = {**options.get("columns", {}), **columns}
    if isinstance(path := options.get("readout"), Path):
        try:
            options["readout"] = parse_npy(read_bytes(path), path.name)
        except ValueError as error:
            raise ValueError(f"--readout {path}: {error}") from error
    return Conventions(**options)


def options_in(path: Path) -> dict[str, Any]:
    try:
        given = tomllib.loads(decode(read_bytes(path)))
    except (ValueError, RecursionError) as error:
        raise ValueError(
            f"--options {path}: {str(error).rstrip('.')}. Correct that file."
        ) from None
    options = {name.replace("-", "_"): value for name, value in given.items()}
    for name in options.keys() - _DEFAULTS.keys():
        raise ValueError(
            f"--options {path}: {name!r} is no option. Choose among {', '.join(_DEFAULTS)}."
        )
    if not isinstance(options.get("columns", {}), dict):
        raise ValueError(f"--options {path}: list the columns as TITLE = ROLE below [columns].")
    beside = {
        name: path.parent / options[name] for name in _PATHS if isinstance(options.get(name), str)
    }
    return options | beside
