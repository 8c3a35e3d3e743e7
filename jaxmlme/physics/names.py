"""States and observables by name: "psi-", "ghz", "HV", "0+i", "XX"."""

import re
from functools import reduce
from typing import Any

import numpy as np
from jaxtyping import Complex

from ..base.choices import TARGETS
from .light import named_mode
from .paulis import pauli_matrix

Ket = Complex[np.ndarray, " d"]

BELL_STATES = {
    "phi+": (1, 0, 0, 1),
    "phi-": (1, 0, 0, -1),
    "psi+": (0, 1, 1, 0),
    "psi-": (0, 1, -1, 0),
}
_SPELLINGS = {
    "0 H Z+ +Z ZP": (1, 0),
    "1 V Z- -Z ZM": (0, 1),
    "+ D X+ +X XP": (1, 1),
    "- A X- -X XM": (1, -1),
    "+I I R Y+ +Y YP": (1, 1j),
    "-I L Y- -Y YM": (1, -1j),
}
_QUBITS = {name: ket for names, ket in _SPELLINGS.items() for name in names.split()}
# The ways to cut a label into qubits. In "+i" the sign belongs to the i, unless that is too few.
_CUTS = ("[XYZ][-+PM]", "[-+][XYZ]", "[-+]I|[-+01HVDARLI]", "[-+01HVDARLI]")
_MOST_INPUT_QUBITS = 8  # more than any process may have, but few enough to form


def qubit_names(label: str) -> list[list[str]]:
    """Each way to read a label as one state for each qubit, the likeliest first."""
    text = label.upper().replace("−", "-").strip()
    words = re.sub(r"[|<>⟩()\[\]']", " ", text).replace("⊗", " ").replace(",", " ")
    parts = words.replace("_", " ").split()
    if len(parts) > 1 and all(part in _QUBITS for part in parts):
        return [parts]
    whole = "".join(parts)
    return [re.findall(cut, whole) for cut in _CUTS if re.fullmatch(f"(?:{cut})+", whole)]


def product_ket(names: list[str], *, plus: bool = True) -> Ket:
    """With `plus`, R is (H + iV)/√2."""
    kets = [np.array(_QUBITS[name], complex) for name in names]
    kets = [ket.conj() if name in "RL" and not plus else ket for name, ket in zip(names, kets)]
    return reduce(np.kron, [ket / np.linalg.norm(ket) for ket in kets])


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


def named_pauli(label: str, dim: int) -> Complex[np.ndarray, "d d"]:
    if not re.fullmatch("[IXYZ]+", label.upper()) or 2 ** min(len(label), 40) != dim:
        raise ValueError(
            f"{label!r} is not a Pauli string of dimension {dim}. Write one of I, X, Y and Z for "
            "every qubit."
        )
    return pauli_matrix(label.upper())


def with_paulis(observables: Any, dim: int) -> Any:
    """A Pauli string, alone or in a list, as its matrix."""
    if isinstance(observables, str):
        return named_pauli(observables, dim)
    if isinstance(observables, list | tuple) or holds_text(observables):
        return [named_pauli(o, dim) if isinstance(o, str) else o for o in observables]
    return observables


def holds_text(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.ndim == 1


def named_inputs(labels: list[str], *, plus: bool = True) -> Complex[np.ndarray, "k d"] | None:
    """Product kets with the same number of qubits, if every label can be read so."""
    readings = [qubit_names(label) for label in labels]
    for size in map(len, readings[0]):
        fitting = [next((names for names in own if len(names) == size), None) for own in readings]
        if None not in fitting and size <= _MOST_INPUT_QUBITS:
            return np.array([product_ket(names or [], plus=plus) for names in fitting])
    return None
