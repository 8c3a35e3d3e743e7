"""What the flags name: targets, observables, and a laboratory's file of options."""

import inspect
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex

from ..base.checks import TooLarge, require_hermitian
from ..files.arrays import parse_npy
from ..files.cells import titles_and_rows
from ..files.numerals import parse_numbers
from ..files.source import decode, read_bytes
from ..measurements.data import Data
from ..physics.paulis import named_pauli
from ..readers.data import Conventions
from ..readers.load import load
from ..report.analysis import Target
from ..report.targets import as_target

Operator = Complex[np.ndarray, "d d"]

_OPTIONS = list(inspect.signature(load).parameters)[1:]
_PATHS = ("readout", "inputs")


def target_of(name: str, data: Data, args: Namespace) -> Target:
    """A target of `estimate`, which may be mixed. Those of `bounds` and `verify` must be pure."""
    estimating, plus = args.command == "estimate", args.handedness != "minus"
    up_to_phase = estimating and args.up_to_phase
    try:
        target = as_target(name, name, data, up_to_phase, plus=plus)
    except TooLarge:
        raise
    except ValueError as error:
        if not Path(name).is_file():
            raise ValueError(f"{error} A .npy file will do too.") from None
        target = as_target(name, _read(name, data.model.dim), data, up_to_phase, plus=plus)
    if not (estimating or (target.pure and len(target.names) == 1)):
        raise ValueError(f"{name} is not a pure state. Fidelity bounds need a pure target.")
    return target


def read_matrix(name: str, dim: int) -> Operator:
    operator = _read(name, dim)
    if operator.shape != (dim, dim):
        raise ValueError(f"{name} has shape {operator.shape}. Give a {dim} x {dim} matrix.")
    require_hermitian(operator, name)
    return operator


def _read(name: str, dim: int) -> Complex[np.ndarray, "..."]:
    """A .npy array, or a table of `pauli,coefficient`."""
    try:
        content = read_bytes(Path(name))
        if content.startswith(b"\x93NUMPY"):
            return parse_npy(content, name).astype(complex)
        text = decode(content)
        for mark in ",;\t":
            titles, rows = titles_and_rows(text, mark)
            if titles == ["pauli", "coefficient"] and rows:
                cells = [(f"Line {row.line}", mark.join(row.cells[1:])) for row in rows]
                weights = parse_numbers(cells, "coefficient", "." if mark == "," else None, mark)
                return np.tensordot(weights, [named_pauli(row.cells[0], dim) for row in rows], 1)
        raise ValueError("Give a .npy array, or a table with the header `pauli,coefficient`.")
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error


def conventions_of(args: Namespace) -> Conventions:
    """What the reader is told. A flag wins over the file of options."""
    options = options_in(args.options) if args.options else {}
    flags = {name: getattr(args, name, None) for name in _OPTIONS}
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
    for name in options.keys() - set(_OPTIONS):
        raise ValueError(
            f"--options {path}: {name!r} is no option. Choose among {', '.join(_OPTIONS)}."
        )
    if not isinstance(options.get("columns", {}), dict):
        raise ValueError(f"--options {path}: list the columns as TITLE = ROLE below [columns].")
    paths = [name for name in _PATHS if isinstance(options.get(name), str)]
    beside = {name: path.parent / options[name] for name in paths}
    return options | beside
