"""States and gates by name: "psi-", "ghz", "HV", "fock:1" and "CZ"."""

import re
from typing import Any

import numpy as np
from jaxtyping import Complex

from ..base.checks import is_traced
from ..base.choices import GATES, TARGETS
from .alphabet import product_ket, qubit_names
from .paulis import pauli_matrix

Ket = Complex[np.ndarray, " d"]

BELL_STATES = {
    "phi+": (1, 0, 0, 1),
    "phi-": (1, 0, 0, -1),
    "psi+": (0, 1, 1, 0),
    "psi-": (0, 1, -1, 0),
}
_MODE_NAME = re.compile(r"(fock|coherent|cat|cat\+|even.?cat|cat-|odd.?cat) ?[:=( ] ?([^()]+)\)?")
_MOST_LOST = 1e-2  # of a state's weight, beyond the cut-off
_NOT_UNITARY = 1e-5

# In a controlled gate, the first qubit is the control.
_GATES = {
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


def named_ket(name: str, dim: int, *, plus: bool = True) -> Ket:
    key, qubits = name.lower().replace("−", "-"), dim.bit_length() - 1
    products = [names for names in qubit_names(name) if len(names) == qubits]
    if key == "bell" or key in BELL_STATES:
        ket = np.array(BELL_STATES.get(key, BELL_STATES["phi+"]))
    elif key in ("ghz", "w"):
        members = [0, 2**qubits - 1] if key == "ghz" else 2 ** np.arange(qubits)
        ket = np.bincount(members, minlength=2**qubits)
    elif (mode := named_mode(key, dim)) is not None:
        ket = mode
    elif products:
        ket = product_ket(products[0], plus=plus)
    else:
        raise ValueError(f"The target {name!r} is unknown in dimension {dim}. Choose {TARGETS}.")
    if len(ket) != dim:
        raise ValueError(f"The target {name!r} is not a state of dimension {dim}. Choose another.")
    return ket / np.linalg.norm(ket) + 0j


def coherent_kets(alphas: Complex[Any, " m"], cutoff: int, xp: Any = np) -> Complex[Any, "m d"]:
    steps = alphas[:, None] / np.sqrt(np.arange(1, cutoff))[None]
    vacuum = xp.exp(-(abs(alphas[:, None]) ** 2) / 2)
    return xp.cumprod(xp.concatenate([vacuum, steps], axis=1), axis=1)


def named_mode(name: str, dim: int) -> Complex[np.ndarray, " d"] | None:
    """The Fock amplitudes of a state of light, or None if the name is of another kind."""
    if not (match := _mode_match(name)):
        return None
    kind, text = match[1], match[2].replace(" ", "").replace("i", "j")
    try:
        value = int(text) if kind == "fock" else complex(text)
    except ValueError:
        raise ValueError(
            f"{name!r} has no number. Write, say, fock:1 or coherent:1+0.5j."
        ) from None
    if kind == "fock":
        ket = 1.0 * (np.arange(dim) == value)
    else:
        ket, opposite = coherent_kets(np.array([value, -value]), dim)
        if kind != "coherent":
            sign = -1 if kind.startswith(("odd", "cat-")) else 1
            overlap = np.exp(-2 * abs(value) ** 2)
            ket = (ket + sign * opposite) / np.sqrt(2 + 2 * sign * overlap + 1e-300)
    if not np.vdot(ket, ket).real > 1 - _MOST_LOST:
        raise ValueError(f"The target {name!r} does not fit into {dim} levels. Raise the cut-off.")
    return ket


def is_gate(name: str, dim: int) -> bool:
    """Whether the name is that of a gate whose state has this dimension."""
    known = name.lower() in (*_GATES, "identity", "id", "i")
    return known and _gate_matrix(name, round(dim**0.5)).size == dim


def named_gate(name: str, d_in: int, d_out: int) -> Complex[np.ndarray, "d d"]:
    if d_in != d_out or not is_gate(name, d_in * d_out):
        raise ValueError(
            f"{name!r} is not a gate from dimension {d_in} to {d_out}. Choose among {GATES}, or "
            "pass a matrix."
        )
    return _gate_matrix(name, d_in) + 0j


def _gate_matrix(name: str, dim: int) -> np.ndarray:
    return _GATES.get(name.lower(), np.eye(dim))


def gate_ket(unitary: Any) -> Any:
    """The state Σ_i |i> ⊗ U|i> of a unitary or an isometry, normalised."""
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


def _mode_match(name: str) -> re.Match | None:
    return _MODE_NAME.fullmatch("fock:0" if name.lower() == "vacuum" else name.lower())


def names_light(target: Any) -> bool:
    """Whether a target is the name of a state of one mode, such as "coherent:0.8"."""
    return isinstance(target, str) and _mode_match(target) is not None
