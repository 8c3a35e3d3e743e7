"""Pauli strings, as matrices and as the generators of a stabiliser state.

The first qubit is the first Kronecker factor. Generators need nothing of size 2^n.
"""

import itertools
import re
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Int

_PAULI = {
    "I": np.eye(2),
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}


def pauli_matrix(label: str) -> Complex[np.ndarray, "d d"]:
    return reduce(np.kron, [_PAULI[letter] for letter in label]).astype(complex)


def pauli_labels(dim: int) -> list[str]:
    """All strings of this dimension, in the order II, IX, IY, IZ, XI and so on."""
    return list(map("".join, itertools.product("IXYZ", repeat=dim.bit_length() - 1)))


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
    return isinstance(value, np.ndarray) and value.dtype.kind == "U" and value.ndim > 0


class Generators(NamedTuple):
    letters: Int[np.ndarray, "k n"]  # places in "XYZI"
    negative: Bool[np.ndarray, " k"]

    @staticmethod
    def of(strings: Sequence[str], qubits: int) -> "Generators":
        texts = [text.strip().upper().replace("−", "-") for text in strings]
        for text in texts:
            if not re.fullmatch(f"[+-]?[IXYZ]{{{qubits}}}", text):
                raise ValueError(
                    f"{text[:40]!r} is not a Pauli string of {qubits} qubits. Write one of I, X, Y "
                    "and Z for every qubit, after a sign if need be."
                )
        letters = [list(map("XYZI".index, text.lstrip("+-"))) for text in texts]
        return Generators(np.array(letters), np.array([text[0] == "-" for text in texts]))

    def name(self, index: int) -> str:
        return "".join("XYZI"[code] for code in self.letters[index])

    @property
    def binary(self) -> Bool[np.ndarray, "k n 2"]:
        """For each letter, whether it holds X and whether it holds Z."""
        return np.stack([self.letters < 2, (self.letters == 1) | (self.letters == 2)], axis=2)

    def require_one_state(self) -> None:
        count, qubits = self.letters.shape
        x, z = np.moveaxis(self.binary.astype(np.float32), 2, 0)
        for first, second in np.argwhere((x @ z.T + z @ x.T) % 2)[:1]:
            raise ValueError(f"Generators {first} and {second} do not commute. Correct one.")
        independent = len(echelon(self.binary.reshape(count, -1), 2 * qubits))
        if not count == independent == qubits:
            raise ValueError(
                f"A state of {qubits} qubits needs {qubits} independent generators, and these "
                f"{count} hold {independent}. List each once."
            )

    def is_connected(self) -> bool:
        """Whether the state is entangled across every cut: its reduced rows link all qubits."""
        count, qubits = self.letters.shape
        reduced = echelon(self.binary.reshape(count, -1), 2 * qubits)
        rows = reduced[:, ::2] | reduced[:, 1::2]
        reached = np.arange(qubits) == 0
        while np.any((grown := rows[(rows & reached).any(1)].any(0)) & ~reached):
            reached |= grown
        return bool(reached.all())

    def ket(self) -> Complex[np.ndarray, " d"]:
        """The state's ket, which is affordable for a few qubits only."""
        places = np.arange(2 ** self.letters.shape[1])
        ket = np.random.default_rng(0).normal(size=(len(places), 2)) @ [1, 1j]
        for (x, z), negative in zip(self.binary.swapaxes(1, 2), self.negative):
            flips, signs = (int("".join("01"[int(bit)] for bit in bits), 2) for bits in (x, z))
            phase = (-1) ** int(negative) * 1j ** int(np.sum(x & z))
            ket = ket + phase * ((-1.0) ** np.bitwise_count(places & signs) * ket)[places ^ flips]
        return ket / np.linalg.norm(ket)


def are_generators(target: Any) -> bool:
    listed = isinstance(target, list | tuple | np.ndarray) and np.ndim(target[:1]) == 1
    return listed and len(target) > 0 and all(isinstance(item, str) for item in target)


def ghz_generators(qubits: int) -> Generators:
    pairs = ["I" * j + "ZZ" + "I" * (qubits - j - 2) for j in range(qubits - 1)]
    return Generators.of([*pairs, "X" * qubits], qubits)


def echelon(rows: Bool[np.ndarray, "k n"], columns: int) -> Bool[np.ndarray, "r n"]:
    """The reduced row echelon form modulo 2, with pivots among the first columns."""
    rows, rank = rows.copy(), 0
    for column in range(columns):
        if rank < len(rows) and rows[rank:, column].any():
            pivot = rank + int(np.argmax(rows[rank:, column]))
            rows[[rank, pivot]] = rows[[pivot, rank]]
            rows[rows[:, column] & (np.arange(len(rows)) != rank)] ^= rows[rank]
            rank += 1
    return rows[:rank]
