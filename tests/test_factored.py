import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import problems
from benchmarks.problems import KNOWN_ANSWERS, trace_distance
from jaxmlme.estimators import auto
from jaxmlme.estimators.choice import choose


@pytest.mark.parametrize("kind", KNOWN_ANSWERS)
def test_known_answers(kind):
    for seed in range(6):
        case = KNOWN_ANSWERS[kind](seed, 6)
        fit = jm.estimate(jm.POVM(case.operators), case.counts, method="factored")
        assert fit.converged and trace_distance(fit.rho, case.answer) < 1e-6


def test_agrees_with_the_gibbs_path_or_says_that_it_failed():
    converged = []
    for seed in range(40):
        operators, counts, _ = problems.sampled(seed, 6, 18, loss=seed % 4 == 0)
        fit, exact = (
            jm.estimate(jm.POVM(operators), counts, method=m) for m in ("factored", "gibbs")
        )
        assert not fit.converged or trace_distance(fit.rho, exact.rho) < 1e-6
        converged.append(bool(fit.converged))
    assert np.mean(converged) >= 0.9


def test_seven_qubits_go_matrix_free_and_find_a_planted_state():
    m, counts, answer = problems.planted_pauli(0, 7, 20)
    fit = jm.estimate(m, counts)
    assert fit.method == "factored" and fit.converged and trace_distance(fit.rho, answer) < 1e-6


def test_auto_keeps_small_problems_on_the_gibbs_path():
    assert isinstance(choose("auto", jm.Pauli(["XYZ"])), jm.Gibbs)


def test_the_middle_range_falls_back_on_the_gibbs_path(monkeypatch):
    monkeypatch.setattr(auto, "_TRIAL", jm.Factored(max_steps=2))
    case = problems.full_rank(0, 2)
    fit = jm.estimate(jm.POVM(case.operators), case.counts, method=auto.FactoredFirst())
    assert fit.converged and trace_distance(fit.rho, case.answer) < 1e-10


def test_an_exhausted_budget_is_reported():
    case = problems.rank_deficient(0, 2)
    fit = jm.estimate(jm.POVM(case.operators), case.counts, method=jm.Factored(max_steps=2))
    assert fit.status == jm.Status.BUDGET_EXHAUSTED


def test_matrix_free_derivative_matches_central_differences():
    rng = np.random.default_rng(0)
    turn, shift, probe = (
        problems.ginibre(rng, 6, 6),
        rng.normal(size=18),
        problems.random_state(rng, 6),
    )

    def along(h, operators, counts, method):
        mixing = np.eye(6) + h[0] * turn
        m = jm.POVM(mixing @ operators @ mixing.conj().T)
        return (jm.estimate(m, counts * (1 + h[1] * shift), method=method).rho @ probe).trace().real

    gradient = jax.jit(jax.grad(along), static_argnums=3)
    for build in KNOWN_ANSWERS.values():
        for seed in (0, 1):
            data = build(seed, 6)[:2]
            steps = 1e-4 * np.eye(2)
            expected = [
                (along(h, *data, "gibbs") - along(-h, *data, "gibbs")) / 2e-4 for h in steps
            ]
            error = np.linalg.norm(gradient(np.zeros(2), *data, "factored") - np.array(expected))
            assert error < 1e-3 * np.linalg.norm(expected)
