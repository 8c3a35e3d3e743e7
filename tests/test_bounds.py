import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import problems
from benchmarks.models import UpperBound
from benchmarks.problems import born, random_state
from jaxmlme.physics.paulis import pauli_matrix

RNG = np.random.default_rng(0)
OBSERVABLES = np.array([random_state(RNG, 4, 1) for _ in range(3)])
BELL = np.array([1, 0, 0, 1]) / np.sqrt(2)
WERNER = 0.95 * np.outer(BELL, BELL) + 0.05 * np.eye(4) / 4


def cases():
    yield from (build(seed, 4) for build in problems.KNOWN_ANSWERS.values() for seed in range(3))
    yield from (problems.rank_deficient(seed, 4, 8, rank=3) for seed in range(3))
    yield from (problems.sampled(seed, 4, 8) for seed in range(20))


def test_back_ends_agree_on_every_kind_of_ml_set():
    for operators, counts, _ in cases():
        m = jm.POVM(operators)
        ours, other = (
            jm.bounds(m, counts, OBSERVABLES, confidence=None, solver=s)
            for s in ("jax", "clarabel")
        )
        assert ours.converged and other.converged
        assert np.allclose([ours.lower, ours.upper], [other.lower, other.upper], rtol=0, atol=1e-6)
        for result in (ours, other):
            attained = np.diag(born(OBSERVABLES, result.upper_state))
            assert np.allclose(attained, result.upper, rtol=0, atol=1e-6)
        assert (jm.gap(m, counts, ours.lower_state) < 1e-5).all()


def test_ml_set_matches_cvxpy_and_its_own_certificate():
    operators, counts, _ = problems.full_rank(0, 4)
    result = jm.bounds(jm.POVM(operators), counts, OBSERVABLES, confidence=None)
    peer = UpperBound(operators, counts, None)
    widths = np.array([peer(o) + peer(-o) for o in OBSERVABLES])
    assert np.all(result.upper - result.lower <= widths + 1e-5)


@pytest.mark.sweep
def test_intervals_hold_the_truth_and_certify_a_bell_state():
    m = jm.Pauli(["XX", "ZZ"])
    observables = np.array(
        [np.outer(BELL, BELL), pauli_matrix("XX") + pauli_matrix("ZI"), pauli_matrix("ZZ")]
    )
    for shots in (5, 2000):
        counts = jm.random.counts(jax.random.key(0), m, np.tile(WERNER, (200, 1, 1)), shots)
        result, truth = jm.bounds(m, counts, observables), born(observables, WERNER)
        assert result.converged.all()
        assert (((result.lower <= truth) & (truth <= result.upper)).mean(axis=0) >= 0.95).all()
    assert np.median(result.lower[:, 0]) > 0.9
    assert np.max(result.upper[:, 2] - result.lower[:, 2]) < 0.05  # Hoeffding alone gives 0.12


def test_the_in_span_bound_has_its_closed_form():
    # With n of n shots on outcome 0, Chernoff's bound is p ≥ risk^(1/n).
    result = jm.fidelity_bounds(jm.Pauli(["Z"]), [50, 0], [2, 0], confidence=0.9)
    assert np.isclose(result.lower, 0.05 ** (1 / 50)) and np.isclose(result.upper, 1)
    assert "90% confidence" in repr(result)


def test_uniqueness_and_the_next_setting():
    # At <Z> = 0.6 the ML set is a disc of Bloch radius 0.8. At <Z> = 1 it is a point.
    found = jm.uniqueness(jm.Pauli(["Z"]), [[8, 2], [1, 0]])
    assert found.unique.tolist() == [False, True] and found.dimension.tolist() == [2, 0]
    assert np.isclose(found.width[0], 0.8 * np.sqrt(2)) and found.width_bound[0] >= found.width[0]
    advice = jm.suggest_setting(jm.Pauli(["Z", "X"]), [8, 2, 5, 5], [jm.Pauli([s]) for s in "XYZ"])
    assert advice.converged and advice.best == 1
    assert np.allclose(advice.widths, [0.8 * np.sqrt(2), 0, 0.8 * np.sqrt(2)], atol=1e-6)


def test_bootstrap_gives_the_binomial_error():
    result = jm.bootstrap(
        jm.Pauli(["Z"]), [[800, 200], [50, 50]], lambda rho: rho[0, 0].real, samples=1000
    )
    assert result.converged.all() and np.allclose(result.value, [0.8, 0.5])
    assert np.allclose(result.error, [np.sqrt(0.16 / 1000), 0.05], rtol=0.1)


@pytest.mark.parametrize(
    ("counts", "observable", "options", "cause"),
    [
        ([8, 2], np.eye(2), {"confidence": 1.0}, "between 0 and 1"),
        ([8, 2], np.eye(2), {"confidence": 95}, "between 0 and 1"),
        ([0.8, 0.2], np.eye(2), {"confidence": 0.9}, "confidence=None"),
        ([8, 2], np.tri(2), {}, "not Hermitian"),
        ([8, 2], np.eye(3), {}, "dimension 2"),
        ([8, 2], np.eye(2), {"solver": "scs"}, "'jax' or 'clarabel'"),
    ],
)
def test_bad_input(counts, observable, options, cause):
    with pytest.raises(ValueError, match=cause):
        jm.bounds(jm.Pauli(["Z"]), counts, observable, **options)
