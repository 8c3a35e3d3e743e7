"""Means with Gaussian errors, and the states of light that they and heterodyne samples show."""

import json

import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import values as models
from benchmarks.coverage import BELL, werner
from benchmarks.problems import born, random_state, trace_distance
from benchmarks.values import PAULIS
from jaxmlme.physics.names import named_ket

from . import cases

FIFTEEN = jm.Values(PAULIS, 0.02)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_complete_means_give_the_nearest_state(rng):
    # With equal errors, that is the linear inversion with its spectrum projected on the simplex.
    for rank, scale in [(1, 1e-6), (1, 0.02), (2, 0.02), (4, 1e-3), (1, 3.0), (1, 0.0)]:
        means = rng.normal(born(PAULIS, random_state(rng, 4, rank)), scale)
        spectrum, basis = np.linalg.eigh((np.eye(4) + np.tensordot(means, PAULIS, 1)) / 4)
        shift = np.max((np.cumsum(spectrum[::-1]) - 1) / np.arange(1, 5))
        expected = basis * np.maximum(spectrum - shift, 0) @ basis.conj().T
        fit = jm.estimate(FIFTEEN, means)
        assert fit.converged and trace_distance(fit.rho, expected) < 1e-7
        assert np.allclose(fit.probabilities, born(PAULIS, expected), atol=1e-7)
        chi2 = np.sum((fit.probabilities - means) ** 2) / 0.02**2
        assert np.isclose(fit.deviance, chi2, atol=1e-9) and fit.misfit == (scale > 1)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("kept", "rank"), [(7, 4), (13, 1)])
def test_against_two_stages_in_cvxpy(rng, kept, rank):
    observables, means, errors = models.problem(rng, kept, rank)
    padded = np.r_[np.arange(kept), np.zeros(15 - kept, int)]  # repeats share the first's weight
    spread = errors[padded] * np.sqrt(np.bincount(padded)[padded])
    fit = jm.estimate(jm.Values(observables[padded], spread), means[padded])
    assert fit.converged and fit.entropy_gap < 1e-6
    assert trace_distance(fit.rho, models.two_stages(observables, means, errors)) < 1e-6


def test_means_that_no_state_matches_leave_a_gap_of_rounding(rng):
    for _ in range(30):
        observables, values, errors = models.problem(rng, 12, 1)
        fit = jm.estimate(jm.Values(observables, errors), values)
        assert fit.converged and fit.gap < 1e-12


def test_derivatives_error_bars_and_the_ml_set():
    m, z = jm.Values([np.diag([3.0, -1.0]), "X"], [0.2, 0.05]), np.diag([1.0, -1.0])

    def height(means):
        return np.ones(1) @ jm.Pauli(["Z"]).probabilities(jm.estimate(m, means).rho)[:1]

    slope = jax.jit(jax.grad(height))
    assert np.allclose(slope(np.array([1.4, 0.3])), [1 / 4, 0], atol=1e-7)
    outside, steps = np.array([2.9, 0.6]), 1e-5 * np.eye(2)
    differences = [(height(outside + h) - height(outside - h)) / 2e-5 for h in steps]
    assert np.allclose(slope(outside), differences, atol=1e-5)
    found = jm.bounds(m, [1.4, 0.3], [z, "Y"], confidence=None)
    assert np.allclose(found.upper, [0.2, (1 - 0.2**2 - 0.3**2) ** 0.5], atol=1e-6)


def test_claims_keep_their_level_and_have_power(rng):
    for rho in (BELL, werner(1 / 3)):
        assert models.misses(rng, FIFTEEN, rho, 200).mean(axis=0).max() <= 0.05
    means = rng.normal(born(PAULIS, werner(0.9)), 0.02)
    verdict = jm.verify_entanglement(FIFTEEN, means, (2, 2))
    assert verdict.entangled and 0.37 < verdict.negativity < 0.425 and "Gaussian" in repr(verdict)


def test_a_table_with_errors_and_one_without(file, command, tmp_path):
    path = file(cases.values())
    record = json.loads(command("estimate", path, "--target", "HH", "--json")[1])
    own = record["figures"]["fidelity"]  # (1 + ZI + IZ + ZZ)/4, each with an error of 0.01
    assert abs(own["error"] / (0.01 * 3**0.5 / 4) - 1) < 0.3 and own["lower"] < own["value"]
    rows = [line.rpartition(",")[0] for line in path.read_text().splitlines()]
    (tmp_path / "bare.csv").write_text("\n".join(rows))
    m, means = jm.load(tmp_path / "bare.csv")
    with pytest.raises(ValueError, match="no errors"):
        jm.bounds(m, means, "XX")


def test_a_wigner_function_in_each_convention(rng, tmp_path):
    alphas, parities = models.wigner_grid(rng, "odd-cat:1+0.5j", 2.5, 15, 0.01)
    layouts = {
        "x,p,W,error": (2**0.5, 1 / np.pi),
        "Re alpha,Im alpha,wigner,sigma": (1, 2 / np.pi),
        "re,im,parity,std_err": (1, 1),
    }
    for header, (stretch, scale) in layouts.items():
        table = np.c_[stretch * alphas.real, stretch * alphas.imag, scale * parities]
        table = np.c_[table, np.full(len(table), 0.01 * scale)]
        np.savetxt(tmp_path / "w.csv", table, delimiter=",", header=header, comments="")
        fit = jm.estimate(*jm.load(tmp_path / "w.csv", cutoff=8))
        assert fit.converged and not fit.misfit and jm.fidelity(fit, "odd-cat:1+0.5j") > 0.98
    np.savetxt(tmp_path / "w.csv", table, delimiter=",", header="x,p,W,error", comments="")
    with pytest.warns(UserWarning, match="integrates to"):
        assert jm.load(tmp_path / "w.csv")[0].dim >= 6


def test_heterodyne_samples_keep_the_sign_of_their_phase(rng, tmp_path):
    samples = rng.normal(0.8**0.5 * np.array([0.6, -0.8]), 0.5**0.5, (20_000, 2))
    np.savetxt(tmp_path / "iq.csv", samples, delimiter=",", header="I,Q", comments="")
    m, ones = jm.load(tmp_path / "iq.csv", efficiency=0.8, cutoff=8)
    fit = jm.estimate(m, ones)
    assert isinstance(m, jm.Heterodyne) and fit.converged
    assert jm.fidelity(fit, "coherent:0.6-0.8j") > 0.98 > 5 * jm.fidelity(fit, "coherent:0.6+0.8i")


def test_named_states_of_light():
    levels = np.arange(30)
    assert np.isclose(levels @ abs(named_ket("coherent:1+1j", 30)) ** 2, 2)
    assert np.isclose(levels @ abs(named_ket("cat:2", 30)) ** 2, 4 * np.tanh(4))
    assert not named_ket("odd-cat:2", 30)[::2].any() and named_ket("fock:3", 5)[3] == 1
    with pytest.raises(ValueError, match="cut-off"):
        named_ket("coherent:3", 6)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jm.Values(["X", "Z"], [0.1, 0]), "positive"),
        (lambda: jm.Values([np.tri(2)], 0.1), "Hermitian"),
        (lambda: jm.estimate(FIFTEEN, np.full(15, np.nan)), "not finite"),
        (lambda: jm.estimate(FIFTEEN, np.zeros(15), method="ml"), "counts only"),
        (lambda: jm.bootstrap(jm.Values(["X"]), [0.2], jm.purity), "no errors"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
