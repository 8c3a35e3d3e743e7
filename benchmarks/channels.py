"""Channels and detectors whose answers are known by construction. J is on input ⊗ output."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm, logm

import jaxmlme as jm
from jaxmlme.physics.names import named_gate

from .families import all_settings
from .problems import Generator, born, ginibre, random_povm, random_state, random_unitary

QUBIT_INPUTS = ["0", "1", "+", "+i"]


class Planted(NamedTuple):
    measurement: jm.Process
    counts: np.ndarray
    answer: np.ndarray  # J/d_in


def standard(qubits: int, inputs: list[str] = QUBIT_INPUTS, letters: str = "XYZ") -> jm.Process:
    labels = [",".join(inputs[i] for i in row) for row in np.ndindex((len(inputs),) * qubits)]
    return jm.Process(labels, jm.Pauli(all_settings(qubits, letters)))


def dense_operators(process: jm.Process) -> np.ndarray:
    """d_in·ρᵀ ⊗ Π, written out."""
    after = process.measurement
    outcomes = np.asarray(after._model.operators.dense())
    return np.array(
        [len(rho) * np.kron(rho.T, o) for rho in np.asarray(process.inputs) for o in outcomes]
    )


def marginal(choi: np.ndarray, d_in: int) -> np.ndarray:
    d_out = choi.shape[-1] // d_in
    return np.einsum("...iaja->...ij", choi.reshape(*choi.shape[:-2], d_in, d_out, d_in, d_out))


def state_of(kraus: np.ndarray) -> np.ndarray:
    kets = np.swapaxes(kraus, 1, 2).reshape(len(kraus), -1)
    return kets.T @ kets.conj() / np.shape(kraus)[2]


def random_channel(rng: Generator, d_in: int, d_out: int, rank: int) -> np.ndarray:
    return state_of(np.linalg.qr(ginibre(rng, rank * d_out, d_in))[0].reshape(rank, d_out, d_in))


def gibbs_channel(rng: Generator, operators: np.ndarray, d_in: int) -> np.ndarray:
    """exp(Σ θ_j A_j + Λ ⊗ 1), with Λ set by repeated scaling to preserve the trace."""
    dim = operators.shape[-1]
    exponent = np.tensordot(rng.normal(size=len(operators)), operators, 1)
    exponent *= 3 / np.ptp(np.linalg.eigvalsh(exponent))
    for _ in range(20_000):
        choi = expm(exponent)
        if np.abs(marginal(choi, d_in) - np.eye(d_in)).max() < 1e-13:
            return choi / d_in
        exponent -= np.kron(logm(marginal(choi, d_in)), np.eye(dim // d_in))
    raise RuntimeError("The scaling did not converge.")


def _random_process(
    rng: Generator, d_in: int, d_out: int, inputs: int, outcomes: int
) -> jm.Process:
    states = [random_state(rng, d_in, 1 + k % 2) for k in range(inputs)]
    return jm.Process(np.array(states), jm.POVM(random_povm(rng, d_out, outcomes)))


def full_rank(seed: int, d_in: int, d_out: int, inputs: int, outcomes: int) -> Planted:
    rng = np.random.default_rng([8, seed])
    process = _random_process(rng, d_in, d_out, inputs, outcomes)
    operators = dense_operators(process)
    answer = gibbs_channel(rng, operators, d_in)
    return Planted(process, born(operators, answer), answer)


def low_rank(seed: int, d_in: int, d_out: int, rank: int) -> Planted:
    """Complete data that no channel matches: R − G + Λ ⊗ 1 is negative off the answer's support."""
    rng = np.random.default_rng([9, seed])
    process = _random_process(rng, d_in, d_out, d_in**2, d_out**2)
    operators, answer = dense_operators(process), random_channel(rng, d_in, d_out, rank)
    kernel = np.linalg.eigh(answer)[1][:, :-rank]
    press = -kernel @ kernel.conj().T
    p, rows = born(operators, answer), operators.reshape(len(operators), -1).T
    z = np.linalg.solve(rows, press.ravel()).real
    return Planted(process, p * (1 + 0.5 * z / np.abs(z).max()), answer)


def detector(seed: int, dim: int, inputs: int, outcomes: int) -> Planted:
    rng = np.random.default_rng([10, seed])
    model = jm.Detector(np.array([random_state(rng, dim, 1) for _ in range(inputs)]), outcomes)
    operators = dense_operators(model)
    answer = gibbs_channel(rng, operators, dim)
    return Planted(model, born(operators, answer), answer)


def prepared(rng: Generator, kind: int, qubits: int) -> np.ndarray:
    """In turn a named gate, the identity, damping, dephasing and a random unitary."""
    dim, strength = 2**qubits, rng.choice([1e-6, 1e-3, 0.1, 0.5, 1.0])
    names = ["X", "H", "S", "T"] if qubits == 1 else ["CX", "CZ", "SWAP", "iSWAP"]
    kept, lost = np.sqrt([1 - strength, strength])
    local = [np.diag([1, kept]), lost * (np.eye(2, k=1) if kind % 5 == 2 else np.diag([0, 1]))]
    noisy = local if qubits == 1 else [np.kron(a, b) for a in local for b in local]
    gates = [named_gate(rng.choice(names), dim, dim)], [np.eye(dim)]
    return state_of(np.array([*gates, noisy, noisy, [random_unitary(rng, dim)]][kind % 5]))


def measure_and_prepare(rng: Generator, dim: int) -> np.ndarray:
    """A channel that breaks entanglement, with pure states on both sides."""
    elements = random_povm(rng, dim, rng.integers(dim, 2 * dim + 1), 1)
    return sum(np.kron(e.T, random_state(rng, dim, 1)) for e in elements) / dim
