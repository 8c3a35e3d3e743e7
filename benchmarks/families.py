"""The states that people prepare, and the measurements that they make of them."""

import itertools
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

import jaxmlme as jm

from .problems import Generator, ginibre

LETTERS = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}
SIXTEEN = "HH HV VV VH RH RV DV DH DR DD RD HD VD VL HL RL"  # of James et al. (2001)
GHZ_SETTINGS = ["XXX", "ZZZ", "XYY", "YXY", "YYX"]


class Prepared(NamedTuple):
    rho: np.ndarray
    separable: bool  # False where that is not known


def pure(*factors: np.ndarray) -> np.ndarray:
    ket = reduce(np.kron, map(np.asarray, factors))
    return np.outer(ket, ket.conj()) / np.vdot(ket, ket).real + 0j


def _real_product(angles: np.ndarray) -> np.ndarray:
    return pure(*np.c_[np.cos(angles), np.sin(angles)])


def product(rng: Generator, qubits: int) -> Prepared:
    """Each qubit is random, or an eigenstate of a Pauli operator."""
    named = np.array(list(LETTERS.values()))[rng.integers(6, size=qubits)]
    return Prepared(
        pure(*np.where(rng.random((qubits, 1)) < 0.5, named, ginibre(rng, qubits, 2))), True
    )


def real_product(rng: Generator, qubits: int) -> Prepared:
    return Prepared(_real_product(rng.uniform(0, np.pi, qubits)), True)


def near_products(rng: Generator, qubits: int) -> Prepared:
    """An uneven mixture of two real product states, 1e-3 to 1e-1 apart."""
    angles, weight = rng.uniform(0, np.pi, qubits), rng.uniform(0.05, 0.95)
    other = angles + 10 ** rng.uniform(-3, -1) * rng.normal(size=qubits)
    return Prepared(weight * _real_product(angles) + (1 - weight) * _real_product(other), True)


def ghz(rng: Generator, qubits: int) -> Prepared:
    """For two qubits, a Bell state. The phase is 1, −1, i or random."""
    ket, first = np.zeros(2**qubits, complex), rng.choice([0, 0, 1])
    ket[first], ket[-1 - first] = 1, rng.choice([1, 1, -1, 1j, np.exp(1j * rng.uniform(0, 7))])
    return Prepared(pure(ket), False)


def w_state(rng: Generator, qubits: int) -> Prepared:
    ket = np.zeros(2**qubits, complex)
    ket[2 ** np.arange(qubits)] = np.exp(1j * rng.uniform(0, 7, qubits) * (rng.random() < 0.3))
    return Prepared(pure(ket), False)


def werner(rng: Generator, qubits: int) -> Prepared:
    """GHZ plus white noise, which is separable up to a weight of 1/(1 + 2^(n−1))."""
    dim, edge = 2**qubits, 1 / (1 + 2 ** (qubits - 1))
    weight = rng.choice([edge, rng.random()])
    return Prepared(
        weight * ghz(rng, qubits).rho + (1 - weight) * np.eye(dim) / dim, weight <= edge
    )


def stabiliser(rng: Generator, qubits: int) -> Prepared:
    """A graph state, with random local Clifford gates."""
    bits = np.array(list(itertools.product((0, 1), repeat=qubits)))
    edges = np.triu(rng.random((qubits, qubits)) < 0.6, 1)
    ket = (-1.0) ** np.einsum("ka,ab,kb->k", bits, edges * 1, bits)
    gates = np.array([[[1, 1], [1, -1]] / np.sqrt(2), [[1, 0], [0, 1j]]])
    local = [reduce(np.matmul, gates[rng.integers(2, size=5)]) for _ in range(qubits)]
    return Prepared(pure(reduce(np.kron, local) @ ket), not edges.any())


def real(rng: Generator, qubits: int) -> Prepared:
    factor = rng.normal(size=(2**qubits, rng.integers(1, 3)))
    return Prepared(factor @ factor.T / np.sum(factor**2) + 0j, False)


Family = Callable[[Generator, int], Prepared]
FAMILIES = (product, real_product, near_products, ghz, w_state, werner, stabiliser, real)


def with_white_noise(rng: Generator, rho: np.ndarray) -> np.ndarray:
    """None, a third of the time, and else 1e-9 to 1e-2 of it."""
    noise = 10 ** rng.uniform(-9, -2) * (rng.random() > 1 / 3)
    return (1 - noise) * rho + noise * np.eye(len(rho)) / len(rho)


def all_settings(qubits: int, letters: str = "XYZ") -> list[str]:
    return ["".join(label) for label in itertools.product(letters, repeat=qubits)]


def polarisers(labels: str) -> jm.Projectors:
    kets = np.array([reduce(np.kron, [LETTERS[c] for c in label]) for label in labels.split()])
    return jm.Projectors(kets / np.linalg.norm(kets, axis=1, keepdims=True))


def sample(rng: Generator, m: jm.Pauli | jm.Projectors, p: np.ndarray, shots: int) -> np.ndarray:
    """Counts from the probabilities of equally long settings, with any leading axes."""
    rows = np.where(p > 1e-15, p, 0.0).reshape(*p.shape[:-1], m.settings.max() + 1, -1)
    return rng.multinomial(shots, rows / rows.sum(-1, keepdims=True)).reshape(p.shape) * 1.0
