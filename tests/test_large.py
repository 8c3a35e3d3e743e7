"""Nine qubits, from which a fit keeps only its factor. All problems share one shape."""

import json
from dataclasses import replace
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import problems
from benchmarks.apg import PauliMap
from jaxmlme.likelihood.certificates import certify_factor
from jaxmlme.likelihood.problem import Problem
from jaxmlme.measurements.counts import draw_counts
from jaxmlme.physics import states
from jaxmlme.physics.names import named_ket
from jaxmlme.physics.states import held_factor
from jaxmlme.runtime import waiting

from .test_measurements import dense_pauli

QUBITS, SETTINGS, DIM = 9, 24, 512
GHZ = named_ket("ghz", DIM)


@pytest.fixture(scope="module")
def noisy():
    m, counts = problems.noisy_pauli(0, QUBITS, SETTINGS)
    return m, counts, jm.estimate(m, counts)


def gap_in_numpy(m, counts, rho):
    pauli = PauliMap(m.labels)
    ratios = counts / counts.sum() / np.where(counts > 0, pauli.forward(np.asarray(rho)), 1)
    return np.linalg.eigvalsh(pauli.adjoint(ratios))[-1] - 1


def test_the_default_keeps_the_factor_and_proves_its_gap(noisy):
    m, counts, fit = noisy
    assert fit.converged and held_factor(fit) is not None and fit.factor.shape[1] < 40
    assert gap_in_numpy(m, counts, fit.rho) <= fit.gap < 1e-10 and fit.entropy_gap < 1e-9
    assert np.allclose(
        fit.probabilities, PauliMap(m.labels).forward(np.asarray(fit.rho)), atol=1e-14
    )
    values = np.linalg.eigvalsh(fit.rho)[-fit.factor.shape[1] :]
    assert np.isclose(fit.entropy, -values @ np.log(values), rtol=1e-10)
    assert "dimension 512, by factored" in repr(fit) and f"rank {len(values)}" in repr(fit)


def test_a_gap_that_is_too_hopeful_is_not_proved(noisy, monkeypatch):
    m, counts, fit = noisy
    monkeypatch.setattr(
        "jaxmlme.likelihood.certificates._PANEL", 192
    )  # three, as in a larger state

    @jax.jit
    def certify(factor, suggested):
        problem = Problem.of(m._model.with_kernels(), counts)
        return certify_factor(problem, factor, suggested, 1e-5, True)

    moved = np.asarray(fit.factor) * (1 + 1e-5 * np.eye(1, fit.factor.shape[1]))
    moved /= np.linalg.norm(moved)
    true = gap_in_numpy(m, counts, moved @ moved.conj().T)
    assert 1e-8 < true < certify(moved, true).gap < 3 * true
    assert certify(moved, true / 3).gap > 1


def test_a_product_with_readout_errors_is_solved_like_the_pauli_settings(noisy):
    m, counts, _ = noisy
    flip = np.array([[0.97, 0.05], [0.03, 0.95]])
    site = np.einsum("ij,cjab->ciab", flip, dense_pauli("XYZ").reshape(3, 2, 2, 2))
    choices = [["XYZ".index(letter) for letter in label] for label in m.labels]
    fit = jm.estimate(jm.Product([site] * QUBITS, choices), counts)
    assert fit.converged and held_factor(fit) is not None
    pauli, confusion = PauliMap(m.labels), reduce(np.kron, [flip] * QUBITS)
    p = pauli.forward(np.asarray(fit.rho)).reshape(-1, DIM) @ confusion.T
    ratios = (counts.reshape(-1, DIM) / counts.sum() / p) @ confusion
    assert np.linalg.eigvalsh(pauli.adjoint(ratios.ravel()))[-1] - 1 <= fit.gap < 1e-10


@pytest.mark.sweep
def test_a_wide_ml_set_goes_on_to_the_entropy():
    # Z alone fixes the diagonal, and the most mixed state with that diagonal has nothing else.
    m, counts = jm.Pauli(["Z" * QUBITS] * SETTINGS), np.zeros((SETTINGS, DIM))
    counts[:, [0, 5, -1]] = 50, 20, 30
    fit = jm.estimate(m, counts.ravel())
    assert fit.converged and np.abs(fit.rho - np.diag(counts[0] / 100)).max() < 1e-8
    assert fit.factor.shape == (DIM, 3)


def test_exact_probabilities_of_ghz():
    rng = np.random.default_rng(0)
    m = jm.Pauli(["Z" * QUBITS, "X" * QUBITS, *problems.random_pauli(rng, QUBITS, 22).labels])
    fit = jm.estimate(m, problems.pauli_probabilities(m.labels, GHZ).ravel())
    assert fit.converged and jm.trace_distance(fit, "ghz") < 1e-7


def test_a_fit_goes_wherever_a_state_goes(noisy):
    m, counts, fit = noisy
    fit = jax.tree.map(lambda a: a, fit)  # which has not formed its matrix yet
    other, ket = jm.estimate(m, counts + (counts > 0)), np.asarray(fit.factor[:, 0])
    functions = [
        jm.entropy,
        jm.purity,
        m.probabilities,
        lambda state: jm.fidelity(state, "ghz"),
        lambda state: jm.fidelity(ket, state),
        lambda state: jm.fidelity(state, other),
        lambda state: jm.trace_distance(state, other),
        lambda state: jm.partial_trace(state, (2,) * QUBITS, (7, 2)),
    ]
    found = [function(fit) for function in functions]
    assert not any(np.shape(a) == (DIM, DIM) for a in vars(fit).values())
    for value, function in zip(found, functions):
        assert np.allclose(value, function(fit.rho), rtol=0, atol=1e-10)
    assert np.isclose(jm.purity(replace(fit, rho=np.eye(DIM) / DIM)), 1 / DIM)


def test_a_small_fit_has_a_factor_too():
    m = jm.Pauli(["ZZ", "XX"])
    fit = jm.estimate(m, [50, 0, 0, 50, 50, 0, 0, 50])
    assert np.allclose(fit.factor @ fit.factor.conj().T, fit.rho, atol=1e-14)
    assert jm.fidelity(fit, "bell") > 1 - 1e-7 and jm.concurrence(fit) > 1 - 1e-7

    def population(x):
        return abs(replace(fit, rho=x[0] * np.diag([1, 0]) + x[1] * np.eye(2)).factor[0] ** 2).sum()

    assert np.allclose(jax.grad(population)(np.array([0.2, 0.4])), [1, 1])


@pytest.mark.parametrize("with_rho", [True, False])
def test_a_saved_fit_holds_the_factor(noisy, tmp_path, monkeypatch, with_rho):
    monkeypatch.setattr(states, "ALWAYS_FORMED", DIM if with_rho else DIM - 1)
    jm.save_fit(tmp_path / "fit.npz", noisy[2])
    stored, again = np.load(tmp_path / "fit.npz"), jm.load_fit(tmp_path / "fit.npz")
    assert ("rho" in stored) == with_rho and np.array_equal(stored["factor"], noisy[2].factor)
    assert np.array_equal(again.rho, noisy[2].rho) and again.converged


@pytest.mark.sweep
def test_batches_studies_and_resamples(noisy, tmp_path):
    m, counts, fit = noisy
    rows = np.array([counts, counts * (counts > 3)])
    for batch in (jm.run_study(m, rows, tmp_path, chunk_size=1) for _ in range(2)):
        assert batch.converged.all() and batch.factor.shape[:2] == (2, DIM)
        assert jm.trace_distance(batch[0], fit) < 1e-9 < jm.trace_distance(batch[1], fit)
    found = jm.bootstrap(m, counts, jm.purity, samples=2, key=jax.random.key(0))
    redrawn = draw_counts(
        jax.random.key(0), m._model.grouping, np.tile(fit.probabilities, (2, 1)), np.array(1000)
    )
    assert found.converged and np.isclose(found.samples[1], jm.purity(jm.estimate(m, redrawn[1])))


def test_with_no_room_for_the_proof_the_gap_is_called_an_estimate(noisy, monkeypatch):
    m, counts, fit = noisy
    monkeypatch.setenv("JAXMLME_MEMORY_GIB", "0.028")
    monkeypatch.setattr(waiting.sys.stderr, "isatty", lambda: True)
    stages = []
    monkeypatch.setattr("jaxmlme.estimators.estimate.say", stages.append)
    rough = jm.estimate(m, counts)
    assert rough.status == jm.Status.GAP_ESTIMATED and "estimate and no proof" in repr(rough)
    assert jm.trace_distance(rough, fit) < 1e-9
    assert f"rank {fit.factor.shape[1]}, gap" in stages[-1]


@pytest.mark.sweep
def test_the_command(noisy, command, tmp_path):
    m, counts, fit = noisy
    table = dict(zip(m.labels, counts.reshape(SETTINGS, -1).tolist(), strict=True))
    (tmp_path / "counts.json").write_text(json.dumps(table))
    words = "--target", "ghz", "--samples", 2, "--json"
    code, out, _ = command("estimate", tmp_path / "counts.json", *words)
    record = json.loads(out)
    assert code == 0 and np.shape(record["factor"]["real"]) == fit.factor.shape
    assert np.allclose(record["rho"]["real"], fit.rho.real, atol=1e-9)
    assert np.isclose(record["figures"]["fidelity"]["value"], (GHZ @ fit.rho @ GHZ).real)
    assert np.isclose(record["figures"]["entropy"]["value"], fit.entropy)


def test_it_lowers_for_cuda_with_no_kernel(noisy):
    program = jax.jit(jax.value_and_grad(lambda counts: jm.estimate(noisy[0], counts).entropy))
    text = jax.export.export(program, platforms=["cuda"])(noisy[1]).mlir_module()
    assert "cusolver" in text and "jaxmlme_" not in text and "callback" not in text


@pytest.mark.sweep
def test_the_derivative_on_the_factor_in_the_counts_and_the_readout(noisy):
    m, counts, fit = noisy
    shift, ket = np.sin(np.arange(m.outcomes)), np.asarray(fit.factor[:, 0] + fit.factor[:, 1])

    def figure(h):
        flips = jnp.array([[[1 - h[0], 0.002], [h[0], 0.998]]] * len(m.labels[0]))
        fit = jm.estimate(jm.Pauli(m.labels, readout=flips), counts * (1 + h[1] * shift))
        assert held_factor(fit) is not None
        return jm.fidelity(fit, ket) + fit.entropy

    at, steps = np.array([0.002, 0.0]), np.diag([1e-6, 1e-4])
    expected = [(figure(at + h) - figure(at - h)) / (2 * h.sum()) for h in steps]
    assert np.allclose(jax.grad(figure)(at), expected, rtol=1e-3)


@pytest.mark.sweep
def test_the_derivative_on_the_factor_follows_the_entropy_in_a_wide_set():
    # Only Z is measured, so the state is diag(p), and its coherences must stay 0.
    m, counts = jm.Pauli(["Z" * 9]), np.zeros(512)
    counts[[0, 5, 511]] = 50, 30, 20
    ket = 1.0 * (counts > 0) * np.arange(1, 513)
    slope = jax.grad(lambda counts: jm.fidelity(jm.estimate(m, counts), ket))(counts)
    weights = ket**2 / (ket @ ket)
    expected = (counts > 0) * (weights - weights @ counts / 100) / 100
    assert np.allclose(slope, expected, rtol=0, atol=1e-8)


def counts_near(m, ket, noise, shots):
    rho = (1 - noise) * np.outer(ket, ket.conj()) + noise * np.eye(DIM) / DIM
    p = np.maximum(m.probabilities(rho), 0.0)
    return np.random.default_rng(0).poisson(shots * SETTINGS * p / p.sum()).astype(float)


@pytest.mark.sweep
def test_a_nearly_pure_ghz_state_with_many_shots_converges(noisy):
    # Its noise falls on dark outcomes, so the faint columns are far stiffer than their weights.
    m = noisy[0]
    counts = counts_near(m, GHZ, noise=1e-3, shots=1e6)
    fit = jm.estimate(m, counts)
    assert fit.converged and fit.steps < 5000
    assert gap_in_numpy(m, counts, fit.rho) < 1e-9


@pytest.mark.sweep
def test_the_derivative_on_a_factor_with_faint_columns(noisy):
    # Many shots of a pure state leave weights below 1e-6, which magnify float32's rounding.
    m, ket = noisy[0], np.exp(1j * np.arange(DIM) ** 2) / DIM**0.5
    counts = counts_near(m, ket, noise=0.0, shots=1e5)
    shift = 1e-5 * counts * np.sin(np.arange(m.outcomes))

    def figure(counts):
        return jm.fidelity(jm.estimate(m, counts), ket)

    expected = (figure(counts + shift) - figure(counts - shift)) / 2
    assert np.isclose(jax.grad(figure)(counts) @ shift, expected, rtol=1e-4, atol=0)
