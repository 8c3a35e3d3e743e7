"""A list of Pauli strings of any width, and its linear maps on matrices and on factors."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..base.checks import require_host_memory
from ..base.types import Factor, Matrix
from ..native.strings import PauliTerms, Weights, column_means, diagonals, parity_signs
from .paulis import holds_text, pauli_matrix


class Distinct(NamedTuple):
    strings: "Strings"  # each once, and without the identity
    places: Int[np.ndarray, " m"]  # of each string among those; an identity comes after them all


@dataclass(frozen=True)
class Strings:
    """Labels such as "XZI", with the first qubit leftmost. It is static under jit."""

    labels: tuple[str, ...]
    qubits: int

    @staticmethod
    def of(labels: Iterable[str], qubits: int | None = None) -> "Strings":
        """The checked labels. By default the first one gives the number of qubits."""
        texts = tuple(str(label).upper() for label in labels)
        qubits = qubits or max(len(texts[0]), 1)
        for text in texts:
            if len(text) != qubits or not re.fullmatch("[IXYZ]+", text):
                raise ValueError(
                    f"{text[:60]!r} is not a Pauli string of {qubits} qubits. Write one of I, X, Y "
                    "and Z for every qubit."
                )
        return Strings(texts, qubits)

    @staticmethod
    def on(kept: Sequence[int], qubits: int) -> "Strings":
        """All strings that act on these qubits alone, in the order II, IX, IY, IZ, XI and so on."""
        letters = ["IXYZ" if qubit in kept else "I" for qubit in range(qubits)]
        return Strings(tuple(map("".join, itertools.product(*letters))), qubits)

    def __len__(self) -> int:
        return len(self.labels)

    def __add__(self, other: "Strings") -> "Strings":
        return Strings(self.labels + other.labels, self.qubits)

    def __reduce__(self) -> tuple:
        return Strings, (self.labels, self.qubits)

    @property
    def dim(self) -> int:
        return 2**self.qubits

    @cached_property
    def letters(self) -> np.ndarray:
        """The letters as bytes, with a row for each string."""
        return np.frombuffer("".join(self.labels).encode(), "S1").reshape(-1, self.qubits)

    @property
    def is_identity(self) -> Bool[np.ndarray, " m"]:
        return np.all(self.letters == b"I", axis=1)

    @cached_property
    def after_identity(self) -> "Strings":
        return Strings(("I" * self.qubits, *self.labels), self.qubits)

    @cached_property
    def distinct(self) -> Distinct:
        labels = dict.fromkeys(itertools.compress(self.labels, ~self.is_identity))
        place_of = {label: place for place, label in enumerate(labels)}
        places = np.array([place_of.get(label, len(labels)) for label in self.labels])
        return Distinct(Strings(tuple(labels), self.qubits), places)

    @cached_property
    def terms(self) -> PauliTerms:
        """X flips a bit and Z gives it a sign. Y does both, with the phase −i."""
        x, y, z = (self.letters == letter for letter in (b"X", b"Y", b"Z"))
        bits = 1 << np.arange(self.qubits)[::-1]
        return PauliTerms(self.qubits, (x | y) @ bits, (z | y) @ bits, -y.sum(axis=1) % 4)

    def matrices(self) -> Complex[np.ndarray, "m d d"]:
        needed = 32.0 * len(self) * 4.0 ** min(self.qubits, 100)
        require_host_memory(needed, "The matrices of these strings", "Use jm.expectation")
        return np.array(list(map(pauli_matrix, self.labels)))

    def entries(self) -> Complex[Array, "m d"]:
        """The one entry in each row of each string's matrix, P[k, k ⊕ flips]."""
        terms, rows = self.terms, jnp.arange(self.dim, dtype=jnp.int32)
        return terms.phases[:, None] * parity_signs(terms.signs, rows)

    def means_of_matrix(self, rho: Matrix) -> Float[Array, " m"]:
        """tr(ρP_j)."""
        rows = jnp.arange(self.dim, dtype=jnp.int32)
        return jnp.sum((self.entries() * rho[rows ^ self.terms.flips[:, None], rows]).real, axis=1)

    def means_of_factor(self, factor: Factor) -> Float[Array, " m"]:
        """tr(TT†P_j)."""
        return column_means(self.terms, factor).sum(axis=1)

    def matrix_of_sum(self, weights: Weights) -> Matrix:
        """Σ_j weights_j P_j."""
        flips, rows = self.terms.groups.flips, jnp.arange(self.dim, dtype=jnp.int32)
        group_of = np.full(self.dim, len(flips), np.int32)
        group_of[flips] = np.arange(len(flips))
        padded = jnp.pad(diagonals(self.terms, weights), ((0, 1), (0, 0)))
        return padded[jnp.asarray(group_of)[rows[:, None] ^ rows], rows[:, None]]


def as_strings(observables: Any, qubits: int | None = None) -> Strings | None:
    """The checked strings, if this is a list of text alone."""
    listed = isinstance(observables, list | tuple) or holds_text(observables)
    if not listed or not len(observables) or not all(isinstance(own, str) for own in observables):
        return None
    return Strings.of(observables, qubits)
