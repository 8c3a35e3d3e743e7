"""Thermal and ground states of spins with local Hamiltonians, built with SciPy alone."""

import itertools
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh
from scipy.special import entr

from .problems import Generator

Bonds = Sequence[tuple[int, int]]
_LETTERS = {"I": np.eye(2), "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": np.diag([1, -1])}


class Planted(NamedTuple):
    strings: list[str]
    h: np.ndarray
    means: np.ndarray
    entropy: float


def chain(qubits: int) -> Bonds:
    return [(j, j + 1) for j in range(qubits - 1)]


def grid(rows: int, columns: int) -> Bonds:
    across = [(j, j + 1) for j in range(rows * columns) if (j + 1) % columns]
    return across + [(j, j + columns) for j in range((rows - 1) * columns)]


def all_pairs(qubits: int) -> Bonds:
    return list(itertools.combinations(range(qubits), 2))


def local_strings(qubits: int, bonds: Bonds) -> list[str]:
    """All strings on one qubit, and on both ends of each bond."""
    return [
        "".join(dict(zip(sites, letters)).get(qubit, "I") for qubit in range(qubits))
        for sites in [*((j,) for j in range(qubits)), *bonds]
        for letters in itertools.product("XYZ", repeat=len(sites))
    ]


def sparse_paulis(strings: Sequence[str]) -> list[sparse.coo_array]:
    def matrix(string: str) -> sparse.coo_array:
        factors = [sparse.coo_array(np.array(_LETTERS[letter], complex)) for letter in string]
        return reduce(lambda a, b: sparse.kron(a, b, "coo"), factors)

    return list(map(matrix, strings))


def summed(paulis: list[sparse.coo_array], h: np.ndarray) -> sparse.csr_array:
    return sum(weight * pauli.tocsr() for weight, pauli in zip(h, paulis))


def means_in(paulis: list[sparse.coo_array], rho: np.ndarray) -> np.ndarray:
    return np.array([(pauli.data @ rho[pauli.col, pauli.row]).real for pauli in paulis])


def thermal_state(paulis: list[sparse.coo_array], h: np.ndarray) -> tuple[np.ndarray, float, float]:
    """exp(−H)/Z, its entropy and log Z, from one eigendecomposition."""
    energies, vectors = np.linalg.eigh(summed(paulis, h).toarray())
    weights = np.exp(energies[0] - energies)
    shares = weights / weights.sum()
    rho = (vectors * shares) @ vectors.conj().T
    return rho, entr(shares).sum(), np.log(weights.sum()) - energies[0]


def planted(rng: Generator, strings: list[str], size: float = 0.3) -> Planted:
    paulis, h = sparse_paulis(strings), size * rng.normal(size=len(strings))
    rho, entropy, _ = thermal_state(paulis, h)
    return Planted(strings, h, means_in(paulis, rho), entropy)


def planted_blocks(rng: Generator, sizes: Sequence[int], size: float = 0.3) -> Planted:
    """A chain of independent blocks. The strings across their ends are measured too, with h = 0."""
    blocks = [planted(rng, local_strings(own, chain(own)), size) for own in sizes]
    strings, ends = local_strings(sum(sizes), chain(sum(sizes))), np.cumsum([0, *sizes])
    h, means = np.zeros(len(strings)), np.ones(len(strings))
    for block, first, last in zip(blocks, ends, ends[1:]):
        for j, string in enumerate(strings):
            if (part := string[first:last]) in block.strings:
                means[j] *= block.means[block.strings.index(part)]
                if set(string[:first] + string[last:]) <= {"I"}:
                    h[j] = block.h[block.strings.index(part)]
    return Planted(strings, h, means, sum(block.entropy for block in blocks))


def ground_state(rng: Generator, strings: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The ground state of a random sum of the strings, and its means."""
    paulis = sparse_paulis(strings)
    hamiltonian = summed(paulis, rng.normal(size=len(strings)))
    ket = eigsh(hamiltonian, 1, which="SA", v0=rng.normal(size=hamiltonian.shape[0]))[1][:, 0]
    return ket, np.array([np.vdot(ket, pauli @ ket).real for pauli in paulis])


def least_squares_gap(strings: list[str], values: np.ndarray, factor: np.ndarray) -> float:
    """How much ½‖values − means‖² could still fall from TT†: λ_max(A) − tr ρA, A = Σ residual·P."""
    paulis = sparse_paulis(strings)
    means = np.array([np.vdot(factor, pauli @ factor).real for pauli in paulis])
    pull = summed(paulis, values - means).toarray()
    return float(np.linalg.eigvalsh(pull)[-1] - (values - means) @ means)
