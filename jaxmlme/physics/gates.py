"""Gates by name or as matrices, and the pure state J/d_in of each."""

from typing import Any

import numpy as np
from jaxtyping import Complex

from ..base.checks import is_traced
from ..base.choices import GATES
from .paulis import pauli_matrix

_NOT_UNITARY = 1e-5

# The first qubit is the control.
_MATRICES = {
    **{letter.lower(): pauli_matrix(letter) for letter in "XYZ"},
    "h": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "s": np.diag([1, 1j]),
    "t": np.diag([1, np.sqrt(1j)]),
    "cx": np.eye(4)[[0, 1, 3, 2]],
    "cnot": np.eye(4)[[0, 1, 3, 2]],
    "cz": np.diag([1, 1, 1, -1]),
    "swap": np.eye(4)[[0, 2, 1, 3]],
    "iswap": np.diag([1, 1j, 1j, 1])[[0, 2, 1, 3]],
    "ccx": np.eye(8)[[0, 1, 2, 3, 4, 5, 7, 6]],
}


def is_gate(name: str, dim: int) -> bool:
    """Whether the name is that of a gate whose state has this dimension."""
    return (
        name.lower() in (*_MATRICES, "identity", "id", "i")
        and _matrix(name, round(dim**0.5)).size == dim
    )


def named_gate(name: str, d_in: int, d_out: int) -> Complex[np.ndarray, "d d"]:
    if d_in != d_out or not is_gate(name, d_in * d_out):
        raise ValueError(
            f"{name!r} is not a gate from dimension {d_in} to {d_out}. Choose among {GATES}, or "
            "pass a matrix."
        )
    return _matrix(name, d_in) + 0j


def _matrix(name: str, dim: int) -> np.ndarray:
    return _MATRICES.get(name.lower(), np.eye(dim))


def gate_ket(unitary: Any) -> Any:
    """Σ_i |i> ⊗ U|i>, normalised. An isometry will do."""
    if not is_traced(unitary):
        defect = np.abs(np.conj(unitary).T @ np.asarray(unitary) - np.eye(unitary.shape[1])).max()
        if not defect < _NOT_UNITARY:
            raise ValueError(
                f"The target has the shape of a gate, {unitary.shape}, but is not unitary. Pass a "
                f"unitary matrix, or states of one system: both of dimension {unitary.size}."
            )
    return unitary.T.ravel() / unitary.shape[1] ** 0.5


def average_gate_fidelity(process_fidelity: Any, dim: int) -> Any:
    """The mean fidelity over pure inputs, for a gate of this dimension."""
    return (dim * process_fidelity + 1) / (dim + 1)
