"""The entropy gap, and the test of fit."""

import numpy as np
import pytest
from scipy.stats import chi2

import jaxmlme as jm
from benchmarks import families, problems
from benchmarks.problems import KNOWN_ANSWERS, random_state

from .test_measurements import dense_pauli

THREE = jm.Pauli(families.all_settings(3))


def test_a_state_with_no_gap_and_no_gamma_can_lack_entropy():
    m, plus = jm.Pauli(["Z"]), np.ones((2, 2)) / 2
    assert jm.gap(m, [50, 50], plus) < 1e-15 and jm.gamma(m, [50, 50], plus) < 1e-15
    gaps = jm.entropy_gap(m, [50, 50], np.array([plus, np.eye(2) / 2, np.diag([0.9, 0.1])]))
    assert np.log(2) <= gaps[0] < np.log(2) + 1e-9 and gaps[1] < 1e-9
    assert np.isclose(gaps[2], np.log(2) + 0.9 * np.log(0.9) + 0.1 * np.log(0.1))


@pytest.mark.parametrize("build", [*KNOWN_ANSWERS.values(), None])
def test_the_entropy_gap_is_tight_at_the_answer_and_covers_what_plain_ml_loses(build):
    for seed in range(10):
        case = build(seed, 4) if build else problems.rank_deficient(seed, 4, 8, rank=3)
        m = jm.POVM(case.operators)
        assert jm.entropy_gap(m, case.counts, case.answer) <= 1e-6
        assert jm.estimate(m, case.counts).entropy_gap <= 1e-6
        plain = jm.estimate(m, case.counts, method="ml")
        lost = jm.entropy(case.answer) - plain.entropy
        assert lost <= plain.entropy_gap <= lost + 1e-6
        assert lost <= jm.entropy_gap(m, case.counts, plain.rho)
        assert ("not certified" in repr(plain)) == (plain.entropy_gap > 1e-6)


def experiments(rank, shots, trials=256):
    rng = np.random.default_rng([rank, shots])
    if rank:
        states = np.array([random_state(rng, 8, rank) for _ in range(trials)])
    else:
        states = np.array([families.FAMILIES[i % 8](rng, 3).rho for i in range(trials)])
    return families.sample(rng, THREE, np.asarray(THREE.probabilities(states)), shots)


@pytest.mark.parametrize("shots", [12, 2000])
@pytest.mark.parametrize("rank", [8, 1, 0], ids=["mixed", "pure", "prepared"])
def test_right_models_are_rarely_accused(rank, shots):
    assert jm.estimate(THREE, experiments(rank, shots)).misfit.mean() <= 0.01


@pytest.mark.parametrize("rank", [8, 1])
def test_twice_the_scatter_is_noticed(rank):
    fit = jm.estimate(THREE, 2 * experiments(rank, 1000))
    assert fit.misfit.mean() >= 0.9 and (fit.misfit == (fit.p_value < 1e-3)).all()
    assert "drifted" in repr(fit)


def test_the_p_value_is_that_of_chi_squared_at_full_rank():
    p = np.asarray(THREE.probabilities(np.tile(np.eye(8) / 8, (256, 1, 1))))
    fit = jm.estimate(THREE, families.sample(np.random.default_rng(0), THREE, p, 10**5))
    assert np.allclose(fit.p_value, chi2.sf(fit.deviance, 27 * 7 - 63), atol=1e-3)


def test_parameters_that_were_not_measured_are_not_deducted():
    # Z twice leaves one degree of freedom, though a qubit has three parameters.
    fit = jm.estimate(jm.Pauli(["Z", "Z"]), [5000, 5000, 5150, 4850])
    assert np.isclose(fit.p_value, chi2.sf(fit.deviance, 1), rtol=1e-2)


def test_pauli_settings_deduct_as_many_parameters_as_their_operators_do():
    counts = experiments(1, 2000, trials=1)[0]
    dense = jm.POVM(dense_pauli(THREE.labels), THREE.settings)
    assert np.isclose(jm.estimate(THREE, counts).p_value, jm.estimate(dense, counts).p_value)
