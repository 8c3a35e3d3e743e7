"""Seeded problems for benchmarks and tests.

Those with an `answer` know it by construction, not from any solver.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

import jaxmlme as jm

Generator = np.random.Generator


class Case(NamedTuple):
    operators: np.ndarray
    counts: np.ndarray
    answer: np.ndarray | None


def ginibre(rng: Generator, *shape: int) -> np.ndarray:
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def random_state(rng: Generator, dim: int, rank: int | None = None) -> np.ndarray:
    x = ginibre(rng, dim, rank or dim)
    return x @ x.conj().T / np.sum(np.abs(x) ** 2)


def random_unitary(rng: Generator, dim: int) -> np.ndarray:
    return np.linalg.qr(ginibre(rng, dim, dim))[0]


def complete(operators: np.ndarray) -> np.ndarray:
    """Rescale operators so that they sum to the identity."""
    values, vectors = np.linalg.eigh(operators.sum(axis=0))
    root = (vectors / np.sqrt(values)) @ vectors.conj().T
    return root @ operators @ root


def random_povm(rng: Generator, dim: int, outcomes: int, rank: int | None = None) -> np.ndarray:
    rank = max(rank or dim, -(-dim // outcomes))
    operators = np.array([random_state(rng, dim, rank) for _ in range(outcomes)])
    return complete(complete(operators))  # the second pass removes the rounding of the first


def born(operators: np.ndarray, rho: np.ndarray) -> np.ndarray:
    return np.einsum("jab,...ba->...j", operators, rho).real


def gibbs(exponent: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(exponent)
    weights = np.exp(values - values[-1])
    return (vectors * weights / weights.sum()) @ vectors.conj().T


def trace_distance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.eigvalsh(np.asarray(a) - np.asarray(b))).sum(axis=-1) / 2


def _exponent(rng: Generator, operators: np.ndarray) -> np.ndarray:
    """A random member of the span, whose eigenvalues spread over 3."""
    exponent = np.tensordot(rng.normal(size=len(operators)), operators, 1)
    spread = np.ptp(np.linalg.eigvalsh(exponent))
    return exponent * (3 / spread if spread > 1e-9 else 1)


def full_rank(seed: int, dim: int, outcomes: int | None = None, spread: float = 3) -> Case:
    rng = np.random.default_rng([1, seed, dim])
    operators = random_povm(rng, dim, outcomes or dim * dim // 2)
    rho = gibbs(_exponent(rng, operators) * (spread / 3))
    return Case(operators, born(operators, rho), rho)


def _with_blind_outcome(
    rng: Generator, dim: int, outcomes: int, rank: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A POVM whose first element has a kernel, and a basis of that kernel."""
    rank = rank or rng.integers(1, dim)
    others = [random_state(rng, dim) for _ in range(outcomes - 1)]
    operators = complete(np.array([random_state(rng, dim, dim - rank), *others]))
    return operators, np.linalg.eigh(operators[0])[1][:, :rank]


def _gibbs_on(rng: Generator, operators: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return basis @ gibbs(_exponent(rng, basis.conj().T @ operators @ basis)) @ basis.conj().T


def rank_deficient(
    seed: int, dim: int, outcomes: int | None = None, rank: int | None = None
) -> Case:
    """Counts that no state matches, with R = 1 − 0.2·E for an operator E ⪰ 0 that has a kernel."""
    rng, outcomes = np.random.default_rng([2, seed, dim]), outcomes or dim * dim // 2
    elements, kernel = _with_blind_outcome(rng, dim, outcomes, rank)
    mixing = 0.7 * np.eye(outcomes) + 0.3 * rng.dirichlet(np.ones(outcomes), outcomes).T
    operators = np.tensordot(mixing, elements, 1)
    y = np.linalg.solve(mixing.T, np.r_[0.8, np.ones(outcomes - 1)])
    rho = _gibbs_on(rng, operators, kernel)
    return Case(operators, y * born(operators, rho), rho)


def zero_count(seed: int, dim: int, outcomes: int | None = None) -> Case:
    rng = np.random.default_rng([3, seed, dim])
    operators, kernel = _with_blind_outcome(rng, dim, outcomes or dim * dim // 2)
    rho = _gibbs_on(rng, operators, kernel)
    return Case(operators, np.r_[0.0, born(operators, rho)[1:]], rho)


def lossy(seed: int, dim: int, outcomes: int | None = None) -> Case:
    """ρ ∝ exp(H), with H = Σ θ_j Π_j − cG and c such that tr(ρH) = 0."""
    rng, outcomes = np.random.default_rng([4, seed, dim]), outcomes or dim * dim // 2
    unitary = random_unitary(rng, dim)
    loss = (unitary * np.sqrt(rng.uniform(0.1, 1, dim))) @ unitary.conj().T
    operators = loss @ random_povm(rng, dim, outcomes) @ loss
    exponent, total = _exponent(rng, operators), operators.sum(axis=0)

    def energy(c: float) -> float:
        return np.trace(gibbs(exponent - c * total) @ (exponent - c * total)).real

    rho = gibbs(exponent - brentq(energy, -1e6, 1e6, xtol=1e-15) * total)
    return Case(operators, born(operators, rho), rho)


KNOWN_ANSWERS = {f.__name__: f for f in (full_rank, rank_deficient, zero_count, lossy)}


def sampled(seed: int, dim: int, outcomes: int, *, loss: bool = False) -> Case:
    """Any rank of state and outcome; 10 to 1e9 counts, or exact probabilities of a pure state."""
    rng = np.random.default_rng([5, seed, dim, outcomes])
    operators = random_povm(rng, dim, outcomes, rng.choice([1, rng.integers(1, dim + 1)]))
    if loss:
        operators = operators * rng.uniform(0.05, 1, outcomes)[:, None, None]
    if rng.random() < 0.2:
        return Case(operators, born(operators, random_state(rng, dim, 1)), None)
    p = born(operators, random_state(rng, dim, rng.integers(1, dim + 1)))
    return Case(operators, rng.multinomial(int(10 ** rng.uniform(1, 9)), p / p.sum()) * 1.0, None)


def random_pauli(rng: Generator, qubits: int, settings: int) -> jm.Pauli:
    return jm.Pauli(["".join(rng.choice(list("XYZ"), qubits)) for _ in range(settings)])


def pauli_probabilities(labels: list[str], ket: np.ndarray) -> np.ndarray:
    """A row for each setting, with no matrix formed."""
    bras = {"X": [[1, 1], [1, -1]] / np.sqrt(2), "Y": [[1, -1j], [1, 1j]] / np.sqrt(2)}
    rows = []
    for label in labels:
        turned = ket
        for letter in label:
            turned = (bras.get(letter, np.eye(2)) @ turned.reshape(2, -1)).T
        rows.append(np.abs(turned.ravel()) ** 2)
    return np.array(rows)


def noisy_pauli(seed: int, qubits: int, settings: int | None) -> tuple[jm.Pauli, np.ndarray]:
    """A pure state with 10% white noise, and 1,000 shots in each of some settings, or of all."""
    rng, dim, every = np.random.default_rng([6, seed, qubits]), 2**qubits, 3**qubits
    chosen = np.arange(every) if settings is None else rng.choice(every, settings, replace=False)
    letters = np.array(list("XYZ"))[np.transpose(np.unravel_index(chosen, (3,) * qubits))]
    labels, ket = list(map("".join, letters)), ginibre(rng, dim)
    p = 0.9 * pauli_probabilities(labels, ket / np.linalg.norm(ket)) + 0.1 / dim
    return jm.Pauli(labels), rng.multinomial(1000, p).ravel() * 1.0


def planted_pauli(seed: int, qubits: int, settings: int) -> tuple[jm.Pauli, np.ndarray, np.ndarray]:
    """Exact probabilities of a Gibbs state in the measured span, whose ML set is wide."""
    rng = np.random.default_rng([7, seed, qubits])
    m = random_pauli(rng, qubits, settings)
    exponent = np.asarray(m._model.operators.adjoint(rng.normal(size=m.outcomes)))
    rho = gibbs(exponent * 3 / np.ptp(np.linalg.eigvalsh(exponent)))
    return m, np.asarray(m.probabilities(rho)), rho


def wide_face(seed: int, dim: int) -> Case:
    """A rank-deficient answer of rank D − 1, with so few outcomes that the ML set is no point."""
    return rank_deficient(seed, dim, 3, rank=dim - 1)
