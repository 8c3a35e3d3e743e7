"""Pauli strings as matrices, with the first qubit as the first Kronecker factor."""

from functools import reduce

import numpy as np
from jaxtyping import Complex

_PAULI = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


def pauli_matrix(label: str) -> Complex[np.ndarray, "d d"]:
    return reduce(np.kron, [_PAULI[letter] for letter in label]).astype(complex)
