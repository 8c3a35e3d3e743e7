"""What the flags name: targets, observables, and a laboratory's file of options."""

import inspect
import re
import tomllib
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex

from ..base.checks import require_hermitian, require_memory
from ..files.arrays import parse_npy
from ..files.cells import titles_and_rows
from ..files.numerals import parse_numbers
from ..files.source import decode, read_bytes
from ..measurements.data import Data
from ..physics.names import BELL_STATES
from ..physics.paulis import named_pauli
from ..physics.systems import Mode
from ..physics.targets import projector_on, resolve_target
from ..readers.data import Conventions
from ..readers.load import load
from ..report.analysis import Target

Operator = Complex[np.ndarray, "d d"]

_ROUNDING = 1e-8
_COPIES = 6  # of a target's matrix, or of a state beside it, that are held at once
_OPTIONS = list(inspect.signature(load).parameters)[1:]
_PATHS = ("readout", "inputs")


def as_generators(name: str) -> str | list[str]:
    """A list of stabiliser generators, if commas separate them, and else the name as it is."""
    listed = re.fullmatch(r"[+-]?[IXYZ]{2,}(, ?[+-]?[IXYZ]{2,})+", name)
    return name.split(",") if listed else name


def read_target(name: str, data: Data, args: Namespace) -> Operator:
    """The density matrix of a state or a gate, by name or from a file."""
    dim, gate, plus = data.model.dim, data.model.system.shape, args.handedness != "minus"
    require_memory(_COPIES * 16.0 * dim**2, "A target", "Use jm.fidelity(fit, target) in Python")
    try:
        state = resolve_target(as_generators(name), name, dim, gate, plus=plus)
    except ValueError as error:
        if not Path(name).is_file():
            raise ValueError(f"{error} A .npy file will do too.") from None
        state = resolve_target(_read(name, dim), name, dim, gate)
    if state.shape == (dim,) and state.any():
        return projector_on(state)
    if state.shape != (dim, dim):
        raise ValueError(f"The target {name!r} is not a state of dimension {dim}. Choose another.")
    require_hermitian(state, name)
    if abs(np.trace(state) - 1) > _ROUNDING or np.linalg.eigvalsh(state)[0] < -_ROUNDING:
        raise ValueError(f"{name} is not a state. Give a ket, or a positive matrix of trace 1.")
    return state


def target_of(name: str, data: Data, args: Namespace) -> Target:
    """A target of `estimate`, which may be mixed. Those of `bounds` and `verify` must be pure."""
    estimating, system = args.command == "estimate", data.model.system
    names = tuple(BELL_STATES) if estimating and name.lower() == "best-bell" else (name,)
    states = np.array([read_target(own, data, args) for own in names])
    pure = bool(np.vdot(states[0], states[0]).real > 1 - _ROUNDING)
    if not (pure or estimating):
        raise ValueError(f"{name} is not a pure state. Fidelity bounds need a pure target.")
    up_to_phase = estimating and args.up_to_phase
    if up_to_phase and (data.model.dim.bit_count() > 1 or isinstance(system, Mode) or not pure):
        raise ValueError(
            "--up-to-phase turns each qubit about Z, so it needs a pure state of qubits."
        )
    return Target(states, names, name, pure, up_to_phase, system.shape is not None)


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
