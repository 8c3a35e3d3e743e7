import itertools
from functools import reduce

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.stats

import jaxmlme as jm
from benchmarks.problems import born, ginibre, random_povm, random_state, random_unitary
from jaxmlme.matrices import pack

PAULI = {"I": np.eye(2), "X": [[0, 1], [1, 0]], "Y": [[0, -1j], [1j, 0]], "Z": np.diag([1, -1])}
LABELS = ["XYZ", "YYI", "ZXY"]
FLIPS = np.array([[[1 - a, b], [a, 1 - b]] for a, b in [(0.1, 0.2), (0.03, 0.0), (0.3, 0.05)]])


def products(factors):
    return np.array([reduce(np.kron, choice) for choice in itertools.product(*factors)])


def dense_pauli(labels):
    local = {c: [(np.eye(2) + s * np.array(p)) / 2 for s in (1, -1)] for c, p in PAULI.items()}
    return np.concatenate([products([local[c] for c in label]) for label in labels])


def structured(kind):
    """A measurement, and its operators built the slow and obvious way."""
    rng = np.random.default_rng(0)
    if kind == "povm":
        operators = random_povm(rng, 3, 5)
        return jm.POVM(operators), operators
    if kind == "projectors":
        kets = ginibre(rng, 5, 3)
        return jm.Projectors(kets), np.einsum("ja,jb->jab", kets, kets.conj())
    if kind == "pauli":
        return jm.Pauli(LABELS), dense_pauli(LABELS)
    if kind == "product":
        sites = [np.array([random_povm(rng, d, k) for _ in range(2)]) for d, k in [(2, 3), (3, 2)]]
        choices = [[0, 1], [1, 1]]
        dense = [products([site[c] for site, c in zip(sites, row)]) for row in choices]
        return jm.Product(sites, choices), np.concatenate(dense)
    full = reduce(np.kron, FLIPS)
    operators = np.einsum("ij,sjab->siab", full, dense_pauli(LABELS).reshape(3, 8, 8, 8))
    operators[1, ::2] += operators[1, 1::2]  # the last qubit of YYI is idle, so its bit is 0
    operators[1, 1::2] = 0
    return jm.Pauli(LABELS, readout=FLIPS if kind == "flips" else full), operators.reshape(-1, 8, 8)


@pytest.mark.parametrize("kind", ["povm", "projectors", "pauli", "flips", "confusion", "product"])
def test_structure_matches_dense_operators(kind):
    (m, operators), rng = structured(kind), np.random.default_rng(1)
    states = np.array([random_state(rng, m.dim) for _ in range(2)])
    y, u = rng.normal(size=m.outcomes), random_unitary(rng, m.dim)
    adjoint, packed, traces = jax.jit(lambda a: (a.adjoint(y), a.rows(u), a.traces()))(
        m._model.operators
    )
    assert np.allclose(m.probabilities(states), born(operators, states), atol=1e-13)
    assert np.allclose(adjoint, np.tensordot(y, operators, 1), atol=1e-13)
    assert np.allclose(packed, pack(u.conj().T @ operators @ u), atol=1e-13)
    assert np.allclose(traces, born(operators, np.eye(m.dim)), atol=1e-13)


def test_pauli_conventions():
    ket = np.kron([0, 1], np.array([1, 1j]) / np.sqrt(2))
    assert np.allclose(jm.Pauli(["ZY"]).probabilities(np.outer(ket, ket.conj())), [0, 0, 1, 0])


def test_readout_errors_are_undone():
    rho = random_state(np.random.default_rng(2), 2)
    m = jm.Pauli(["X", "Y", "Z"], readout=FLIPS[:1])
    assert jm.trace_distance(jm.estimate(m, m.probabilities(rho)).rho, rho) < 1e-10
    with pytest.raises(ValueError, match="Transpose"):
        jm.Pauli(["Z"], readout=FLIPS[0].T)


def lowering(levels):
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


def displacement(alpha, levels=80):
    return scipy.linalg.expm(alpha * lowering(levels).T - np.conj(alpha) * lowering(levels))


@pytest.mark.parametrize(("variance", "efficiency"), [(0.5, 1.0), (1.0, 0.6), (0.25, 0.9)])
def test_homodyne_density_of_a_coherent_state(variance, efficiency):
    ket, x = displacement(1j)[:20, 0], np.linspace(-2, 4, 7)
    m = jm.Homodyne(np.full(7, np.pi / 2), x, 20, efficiency=efficiency, vacuum_variance=variance)
    density = scipy.stats.norm.pdf(x, 2 * np.sqrt(variance * efficiency), np.sqrt(variance))
    p = m.probabilities(np.outer(ket, ket.conj()))
    assert np.allclose(p, density * np.sqrt(2 * variance), atol=1e-8)


@pytest.mark.parametrize("cat", [False, True])
def test_homodyne_samples_return_the_state_with_its_phase(cat):
    # Samples come from Gaussian wave functions, which share nothing with the Fock-basis operators.
    alpha, rng = 1.1 * np.exp(0.7j), np.random.default_rng(3)
    parts = [alpha, -alpha] if cat else [alpha]
    grid, angles = np.linspace(-6, 6, 4001), np.arange(12) * np.pi / 12
    samples = []
    for angle in angles:
        betas = np.array(parts)[:, None] * np.exp(-1j * angle)
        density = np.abs(np.exp(-(grid**2) / 2 + 2**0.5 * betas * grid - betas**2 / 2).sum(0)) ** 2
        samples.append(rng.choice(grid, 2000, p=density / density.sum()))
    m = jm.Homodyne(np.repeat(angles, 2000), np.concatenate(samples), 9)
    fit, ket = jm.estimate(m, np.ones(24_000)), sum(displacement(a)[:9, 0] for a in parts)
    assert fit.converged and jm.fidelity(fit.rho, ket) > 0.97
    assert jm.fidelity(fit.rho, ket.conj()) < 0.5


def test_displaced_parity_and_the_cutoff_warning():
    alphas = np.array([0, 0.4 - 0.9j, -1.2 + 0.3j])
    m, parity = jm.DisplacedParity(alphas, 4), np.diag((-1.0) ** np.arange(80))
    exact = [(displacement(a) @ parity @ displacement(-a))[:4, :4] for a in alphas]
    assert np.allclose(m.operators[::2] - m.operators[1::2], exact, atol=1e-12)
    with pytest.warns(UserWarning, match="leans on the cut-off"):
        jm.estimate(m, m.probabilities(np.eye(4) / 4))


def test_generators_are_seeded_and_valid():
    key = jax.random.key(0)
    rho, m = jm.random.state(key, 3, rank=2), jm.random.povm(key, 3, 5, rank=1)
    assert np.array_equal(rho, jm.random.state(key, 3, rank=2))
    assert np.linalg.matrix_rank(rho, tol=1e-12) == 2 and np.isclose(np.trace(rho), 1)
    assert np.allclose(m.operators.sum(axis=0), np.eye(3), atol=1e-14)
    mixed = jm.POVM(np.concatenate([m.operators, m.operators / 2]), [0, 0, 0, 0, 0, 1, 1, 1, 1, 1])
    counts = np.asarray(jm.random.counts(key, mixed, rho, [10**6, 10**8])).reshape(2, 5)
    assert counts.sum(axis=1).tolist() == [10**6, 10**8]
    assert np.allclose(counts / counts.sum(axis=1, keepdims=True), m.probabilities(rho), atol=3e-3)
