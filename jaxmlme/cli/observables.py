"""Observables from the command line: named states, Pauli strings, and files."""

import re
from pathlib import Path

import numpy as np
from jaxtyping import Complex

from ..base.checks import require_hermitian
from ..base.choices import TARGETS
from ..base.paulis import pauli_matrix
from ..readers.arrays import parse_npy
from ..readers.cells import text_rows
from ..readers.numerals import parse_numbers
from ..readers.source import decode, read_bytes

Operator = Complex[np.ndarray, "d d"]

_BELL = {
    "bell": (1, 0, 0, 1),
    "phi+": (1, 0, 0, 1),
    "phi-": (1, 0, 0, -1),
    "psi+": (0, 1, 1, 0),
    "psi-": (0, 1, -1, 0),
}


def target(name: str, dim: int) -> Operator:
    """The projector on a named state, or on a ket in a file."""
    qubits, key = dim.bit_length() - 1, name.lower()
    if key in _BELL:
        ket = np.array(_BELL[key])
    elif key in ("ghz", "w"):
        members = [0, 2**qubits - 1] if key == "ghz" else 2 ** np.arange(qubits)
        ket = np.bincount(members, minlength=2**qubits)
    elif Path(name).is_file():
        ket = _read(name, dim)
    else:
        raise ValueError(f"The target {name!r} is unknown. Choose {TARGETS}, or a .npy file.")
    if ket.shape == (dim, dim):
        require_hermitian(ket, name)
        if not np.allclose(ket @ ket, ket, atol=1e-8) or abs(np.trace(ket) - 1) > 1e-8:
            raise ValueError(f"{name} is not a pure state. Fidelity bounds need a pure target.")
        return ket
    if ket.shape not in ((dim,), (dim, 1)) or not ket.any():
        raise ValueError(f"The target {name!r} is not a state of dimension {dim}. Choose another.")
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket).real


def pauli(label: str, dim: int) -> Operator:
    if not re.fullmatch("[IXYZ]+", label.upper()) or 2 ** min(len(label), 40) != dim:
        raise ValueError(
            f"{label!r} is not a Pauli string of dimension {dim}. Write one of I, X, Y and Z for "
            "every qubit."
        )
    return pauli_matrix(label.upper())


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
                return sum(w * pauli(row.cells[0], dim) for w, row in zip(weights, rows))  # type: ignore
        raise ValueError("Give a .npy array, or a table with the header `pauli,coefficient`.")
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from error
