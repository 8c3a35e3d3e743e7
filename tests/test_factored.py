from functools import cache

import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import problems
from benchmarks.apg import PauliMap, apg
from benchmarks.families import all_settings
from benchmarks.problems import KNOWN_ANSWERS, trace_distance
from jaxmlme.base import speed
from jaxmlme.estimators import attempts, estimate
from jaxmlme.native import call
from jaxmlme.native.library import Library

from .test_measurements import dense_pauli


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


@pytest.mark.sweep
def test_seven_qubits_go_matrix_free_and_find_a_planted_state():
    m, counts, answer = problems.planted_pauli(0, 7, 20)
    fit = jm.estimate(m, counts)
    assert fit.method == "factored" and fit.converged and trace_distance(fit.rho, answer) < 1e-6


def test_auto_keeps_small_problems_on_the_gibbs_path():
    small = attempts.plan_for("auto", jm.Pauli(["XYZ"])._model)
    assert small == ("gibbs", (attempts.AcrossLanes(), jm.Gibbs()))
    first, last = attempts.plan_for("auto", jm.Pauli(["XYZXY"])._model).attempts
    assert isinstance(first, jm.Factored) and last == jm.Gibbs()


def test_the_middle_range_falls_back_on_the_gibbs_path(monkeypatch):
    monkeypatch.setattr(speed, "TRIAL_STEPS", 2)
    case = problems.full_rank(0, 2)
    fit = jm.estimate(jm.POVM(case.operators), case.counts, method="factored or gibbs")
    assert fit.converged and trace_distance(fit.rho, case.answer) < 1e-10


def test_a_fallback_that_fails_does_not_replace_a_likelier_state(monkeypatch):
    monkeypatch.setattr(attempts, "_TRIAL_GAP", 0.0)
    monkeypatch.setattr(attempts, "Gibbs", lambda: jm.Gibbs(max_steps=2))
    case = problems.rank_deficient(0, 2)
    fit = jm.estimate(jm.POVM(case.operators), case.counts, method="factored or gibbs")
    assert not fit.converged and trace_distance(fit.rho, case.answer) < 1e-6


def test_complete_counts_agree_with_projected_gradients_alone_and_in_a_batch():
    m, rows = (
        jm.Pauli(all_settings(3)),
        [problems.noisy_pauli(seed, 3, None)[1] for seed in range(4)],
    )
    batch = jm.estimate(m, np.reshape(rows, (2, 2, -1)))
    assert batch.converged.all() and np.array_equal(batch.rho[1, 0], jm.estimate(m, rows[2]).rho)
    for rho, counts in zip(batch.rho.reshape(4, 8, 8), rows):
        assert trace_distance(rho, apg(PauliMap(m.labels), counts, gap=1e-13)) < 1e-10


def test_a_study_joins_chunks_that_took_different_methods(tmp_path):
    m, counts = problems.noisy_pauli(0, 2, None)
    fit = jm.run_study(m, [counts] * 3, tmp_path, chunk_size=2)
    assert fit.converged.all() and trace_distance(fit.rho[0], fit.rho[2]) < 1e-10


def test_counts_are_said_to_determine_a_state_only_if_they_span_everything():
    rng, labels, said = np.random.default_rng(0), all_settings(2), []
    determines = jax.jit(lambda m, observed: m.determines(observed))
    for trial in range(300):
        own = [rng.choice([*labels, "XI"]) if rng.random() < 0.03 else label for label in labels]
        operators = dense_pauli(own).reshape(36, -1)
        observed = (rng.random(36) > trial / 600) & operators.any(axis=1)
        said.append(bool(determines(jm.Pauli(own)._model.operators, observed)))
        assert (
            not said[-1] or np.linalg.matrix_rank([*operators[observed], np.eye(4).ravel()]) == 16
        )
    assert 0.3 < np.mean(said) < 0.8


@pytest.mark.sweep
def test_a_large_problem_on_the_slow_path_says_so_once(monkeypatch):
    monkeypatch.setattr(call, "is_native", lambda: False)
    monkeypatch.setattr(call, "library", lambda: Library(None, "it is absent"))
    monkeypatch.setattr(estimate, "warn_if_slow", cache(call.warn_if_slow.__wrapped__))
    with pytest.warns(UserWarning, match="slow path.*since it is absent. Install") as caught:
        for _ in range(2):
            jm.estimate(*problems.noisy_pauli(0, 7, 20))
    assert len(caught) == 1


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


@pytest.mark.sweep
def test_after_a_trial_the_derivative_is_the_factors_and_the_second_the_paths(monkeypatch):
    monkeypatch.setattr(attempts, "is_quick", lambda _: False)  # as from five qubits on
    m, counts = problems.noisy_pauli(0, 2, 5)
    shift = counts * np.sin(np.arange(m.outcomes))

    def purity(h):
        return jm.purity(jm.estimate(m, counts + h * shift, method="factored or gibbs"))

    ahead, here, behind = (purity(h) for h in (1e-3, 0.0, -1e-3))
    slope, curvature = jax.jit(jax.value_and_grad(jax.grad(purity)))(0.0)
    assert np.isclose(slope, (ahead - behind) / 2e-3, rtol=1e-4)
    assert np.isclose(curvature, (ahead - 2 * here + behind) / 1e-6, rtol=1e-3)
