"""Products, GHZ, W and nearly pure states, with symmetries and zeros that random ones lack."""

import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import families, structured
from benchmarks.families import GHZ_SETTINGS, all_settings
from benchmarks.problems import born, trace_distance
from jaxmlme.physics.paulis import pauli_matrix

XZ = jm.Pauli(all_settings(2, "XZ"))
RARE_COUNTS = [4949621, 4946125, 20195125, 0, 40686873, 1, 3, 20341665]
RARE_WEIGHT = 0.0670263865


def exact(family):
    rng = np.random.default_rng(0)
    states = np.array([family(rng, 2).rho for _ in range(320)])
    return states, np.asarray(XZ.probabilities(states))


@pytest.mark.parametrize("solver", ["jax", "clarabel"])
@pytest.mark.parametrize("family", [families.real_product, families.near_products])
@pytest.mark.sweep
def test_claims_on_real_products_hold_the_truth(family, solver):
    states, p = exact(family)
    observables = np.array([pauli_matrix("XY"), pauli_matrix("YY")])
    found = jm.bounds(XZ, p, observables, confidence=None, solver=solver)
    truth = born(observables, states)
    assert (found.lower <= truth + 1e-6).all() and (found.upper >= truth - 1e-6).all()
    # X and Z pin a pure real product down. A mixture of two has room along XY.
    assert family is families.near_products or np.median(found.upper - found.lower) < 1e-5
    verdict = jm.verify_entanglement(XZ, p, (2, 2), confidence=None, solver=solver)
    assert not verdict.entangled.any()
    assert found.converged.mean() >= 0.95 and verdict.converged.mean() >= 0.95


@pytest.mark.parametrize("labels", [all_settings(3), GHZ_SETTINGS], ids=["all", "five"])
def test_named_states_converge(labels):
    rng, m = np.random.default_rng(0), jm.Pauli(labels)
    named = (families.ghz, families.w_state, families.product)
    ideal = [named[i % 3](rng, 3).rho for i in range(256)]
    # The hardest noise is near 1e-8, where it meets the solver's own tolerances.
    faint = [(1 - e) * rho + e * np.eye(8) / 8 for e, rho in zip(np.logspace(-9, -7, 30), ideal)]
    states = np.array([*faint, *(families.with_white_noise(rng, rho) for rho in ideal[30:])])
    fit = jm.estimate(m, m.probabilities(states))
    assert fit.converged.mean() >= 0.99
    assert (fit.entropy + fit.entropy_gap >= jm.entropy(states) - 1e-6).all()
    assert len(labels) == 5 or trace_distance(fit.rho, states).max() < 1e-7


def test_a_spent_budget_keeps_the_best_state():
    rng = np.random.default_rng(0)
    m = jm.Pauli(["ZZZZZ", "XXXXX", *map(str, rng.choice(all_settings(5), 18))])
    rho = 0.99 * families.pure(np.eye(32)[0] + np.eye(32)[-1]) + 0.01 * np.eye(32) / 32
    counts = families.sample(rng, m, np.asarray(m.probabilities(rho)), 10**6)
    fit = jm.estimate(m, counts, method=jm.Factored(max_steps=200))
    assert jm.purity(fit.rho) > 0.9 and fit.status == jm.Status.BUDGET_EXHAUSTED


@pytest.mark.parametrize("name", ["2 qubits, X and Z", "8 projectors, lossy"])
@pytest.mark.sweep
def test_a_slice_of_the_structured_sweep(name):
    results = structured.check(structured.designs()[name], 320, seed=0)
    assert not any(map(structured.faults, results.values()))
    assert results["estimate"].converged.mean() >= 0.99
    assert all(result.converged.mean() >= 0.9 for result in results.values())


@pytest.mark.sweep
def test_the_factored_method_is_right_or_flagged_on_nearly_singular_counts():
    m = jm.Pauli(["ZZZZ", "XXXX", "XYXY", "YYXX"])
    # Faint weights, a second stage that still moves, a faint slack, and a flat valley.
    for seed, member in [(1, 124), (1, 160), (2, 48), (4, 72)]:
        counts = structured.draw(m, 200, seed).counts[member]
        fit, exact = (jm.estimate(m, counts, method=name) for name in ("factored", "gibbs"))
        assert exact.converged
        assert not fit.converged or trace_distance(fit.rho, exact.rho) < 1e-6


def test_a_tiny_weight_that_the_counts_allow_stays_on_the_face():
    # The answer is from Newton's method in 70 digits, at t = 1e22.
    m = structured.designs()["8 projectors, lossy"].measurement
    fit = jm.estimate(m, np.tile(RARE_COUNTS, (320, 1)))
    assert fit.converged[0] and abs(np.linalg.eigvalsh(fit.rho[0])[-2] - RARE_WEIGHT) < 1e-7


def test_the_papers_verdict_pays_for_the_fit_too():
    p = exact(families.near_products)[1][:20]
    fit = jax.tree.map(np.asarray, jm.estimate(XZ, p, method="sdp"))
    assert not fit.details.entangled_if_exact.any()


def test_a_state_that_is_decided_very_far_along_the_path():
    counts = [3450379, 2982421, 1913269, 1653931, 3999429, 1403842, 3404023, 1192706, 3453610]
    counts += [2981968, 1913276, 1651146, 5060404, 340005, 4309149, 290442, 3998209, 1403802]
    fit = jm.estimate(jm.Pauli(["ZZ", "XX", "ZZ", "XY", "XX"]), [*counts, 3404119, 1193870])
    # The largest eigenvalue, from Newton's method on the dual in 60 digits, up to t = 1e22.
    assert fit.converged and abs(np.linalg.eigvalsh(fit.rho)[-1] - 0.6713178114) < 1e-6
