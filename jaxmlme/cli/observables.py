"""Observables from the command line: named states, Pauli strings, and files."""

import re
from argparse import Namespace
from pathlib import Path

import numpy as np
from jaxtyping import Complex

from ..base.checks import require_hermitian, require_memory
from ..kernels import pure_target
from ..physics.gates import gate_ket, named_gate
from ..physics.names import BELL_STATES, named_ket, named_pauli
from ..readers.data import Data
from ..readers.formats.arrays import parse_npy
from ..readers.source import decode, read_bytes
from ..readers.table.cells import text_rows
from ..readers.table.numerals import parse_numbers
from ..report.targets import Target

Operator = Complex[np.ndarray, "d d"]

_ROUNDING = 1e-8
_COPIES = 6  # of a target's matrix, or of a state beside it, that are held at once


def as_generators(name: str) -> str | list[str]:
    """Stabiliser generators are separated by commas. Any other name is left as it is."""
    listed = re.fullmatch(r"[+-]?[IXYZ]{2,}(, ?[+-]?[IXYZ]{2,})+", name)
    return name.split(",") if listed else name


def target(name: str, data: Data, args: Namespace, *, mixed: bool = False) -> Operator:
    """The density matrix of a state or a gate, by name or from a file."""
    dim, sides = data.measurement.dim, data.measurement._sides
    require_memory(_COPIES * 16.0 * dim**2, "A target", "Use jm.fidelity(fit, target) in Python")
    if sides is None and (generators := as_generators(name)) is not name:
        return np.asarray(pure_target(generators, dim, None))
    try:
        plus = args.handedness != "minus"
        state = named_ket(name, dim, plus=plus) if sides is None else named_gate(name, *sides[:2])
    except ValueError as error:
        if not Path(name).is_file():
            raise ValueError(f"{error} A .npy file will do too.") from None
        state = _read(name, dim)
    if sides is not None and state.shape == (sides.d_out, sides.d_in):
        state = gate_ket(state)
    if state.shape == (dim, dim):
        require_hermitian(state, name)
        if abs(np.trace(state) - 1) > _ROUNDING or np.linalg.eigvalsh(state)[0] < -_ROUNDING:
            raise ValueError(f"{name} is not a state. Give a ket, or a positive matrix of trace 1.")
        if not (mixed or is_pure(state)):
            raise ValueError(f"{name} is not a pure state. Fidelity bounds need a pure target.")
        return state
    if state.shape not in ((dim,), (dim, 1)) or not state.any():
        raise ValueError(f"The target {name!r} is not a state of dimension {dim}. Choose another.")
    return np.outer(state, state.conj()) / np.vdot(state, state).real


def target_of(name: str, data: Data, args: Namespace) -> Target:
    dim, names = (
        data.measurement.dim,
        tuple(BELL_STATES) if name.lower() == "best-bell" else (name,),
    )
    states = np.array([target(own, data, args, mixed=True) for own in names])
    pure = is_pure(states[0])
    if args.up_to_phase and (dim.bit_count() > 1 or data.measurement._truncated or not pure):
        raise ValueError(
            "--up-to-phase turns each qubit about Z, so it needs a pure state of qubits."
        )
    return Target(states, names, name, pure, args.up_to_phase, data.measurement._sides is not None)


def is_pure(state: Operator) -> bool:
    return bool(np.vdot(state, state).real > 1 - _ROUNDING)


def matrix(name: str, dim: int) -> Operator:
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
            header, *rows = [row for row in text_rows(text, mark)] or [None]  # type: ignore[list-item]
            if (
                header
                and [cell.lower() for cell in header.cells] == ["pauli", "coefficient"]
                and rows
            ):
                cells = [(f"Line {row.line}", mark.join(row.cells[1:])) for row in rows]
                weights = parse_numbers(
                    cells, "coefficient", "." if mark == "," else None, comma_delimited=mark == ","
                )
                return sum(w * named_pauli(row.cells[0], dim) for w, row in zip(weights, rows))  # type: ignore
        raise ValueError("Give a .npy array, or a table with the header `pauli,coefficient`.")
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
