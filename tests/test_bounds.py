import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import problems
from benchmarks.models import UpperBound
from benchmarks.problems import born, random_state
from jaxmlme.physics.paulis import pauli_matrix
from jaxmlme.sdp import interior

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
    assert np.allclose(result.upper, [peer(o) for o in OBSERVABLES], rtol=0, atol=1e-6)
    constraints = operators - counts[:, None, None] * np.eye(4)
    for x, end, bound in [
        (result.lower_certificate, 0, result.lower),
        (result.upper_certificate, -1, result.upper),
    ]:
        assert np.allclose(
            np.linalg.eigvalsh(OBSERVABLES + np.tensordot(x, constraints, 1))[:, end], bound
        )


def test_many_observables_and_clarabel_under_jit_and_vmap():
    m, labels = jm.Pauli(["Z"]), ["X", "Z"] * 9 + ["Y"]
    observables = np.array([pauli_matrix(label) for label in labels])
    expected = np.array([0.6 if label == "Z" else 0.8 for label in labels])
    assert np.allclose(
        jm.bounds(m, [8, 2], observables, confidence=None).upper, expected, atol=1e-7
    )
    mapped = jax.jit(
        jax.vmap(lambda c: jm.bounds(m, c, observables, confidence=None, solver="clarabel"))
    )
    result = mapped(np.array([[8.0, 2], [1, 0], [-1, 1]]))
    assert np.allclose(result.upper[:2], [expected, expected == 0.6], atol=1e-7)
    assert result.converged.tolist() == [True, True, False] and np.isinf(result.upper[2]).all()


def test_a_solver_that_stops_early_says_so_and_still_bounds(monkeypatch):
    monkeypatch.setattr(interior, "_MAX_STEPS", 3)
    m = jm.POVM([np.diag([1.0, 0]), np.diag([0, 0.5]), np.diag([0, 0.5])])  # used nowhere else
    result = jm.bounds(m, [8, 1, 1], pauli_matrix("X"), confidence=None)
    assert result.status == jm.Status.SDP_FAILED and result.upper > 0.8 and result.lower < -0.8


@pytest.mark.parametrize("shots", [10, 1000, 10**5])
def test_region_matches_cvxpy(shots):
    operators, p, _ = problems.full_rank(1, 4)
    counts = np.random.default_rng(shots).multinomial(shots, p)
    result, peer = (
        jm.bounds(jm.POVM(operators), counts, OBSERVABLES),
        UpperBound(operators, counts, 0.95),
    )
    assert result.converged
    assert np.allclose(result.upper, [peer(o) for o in OBSERVABLES], rtol=0, atol=1e-5)
    assert np.allclose(result.lower, [-peer(-o) for o in OBSERVABLES], rtol=0, atol=1e-5)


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
