"""Means of Pauli strings, fitted with no matrix: against planted states and the dense path."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmlme as jm
from benchmarks import spins
from benchmarks.families import pure
from benchmarks.problems import ginibre, trace_distance
from jaxmlme.estimators.gibbs.matrix_free import MatrixFreeGibbs
from jaxmlme.physics.exponential import exponential_of
from jaxmlme.physics.names import named_ket
from jaxmlme.physics.strings import Strings
from jaxmlme.physics.traces import Columns, traces_of

seeds = st.integers(0, 10**6)
NINE = spins.local_strings(9, spins.chain(9))
WIDE = jm.Values(NINE, 0.003)
NO_MATRIX = MatrixFreeGibbs()  # the default's first attempt, at any size
SIZES = [3, 5, *(pytest.param(n, marks=pytest.mark.sweep) for n in (4, 6, 7))]


@cache
def awkward(qubits):
    """A chain's strings, with repeats, the identity, products of others, and heavy ones."""
    rng, strings = np.random.default_rng(qubits), spins.local_strings(qubits, spins.chain(qubits))
    heavy = ["".join(rng.choice(list("XYZ"), qubits)) for _ in range(3)]
    strings += [*strings[:3], "I" * qubits, "ZIZ".ljust(qubits, "I"), "X" * qubits, *heavy]
    return strings, jm.Values(strings, rng.uniform(0.01, 0.03, len(strings)))


@cache
def warm():
    case = spins.planted(np.random.default_rng(0), NINE)
    return case, spins.thermal_state(spins.sparse_paulis(NINE), case.h)[0]


@cache
def warm_fit():
    return jm.estimate(WIDE, warm()[0].means)


@cache
def cold():
    rng = np.random.default_rng(1)
    ket, means = spins.ground_state(rng, NINE)
    values = rng.normal(means, 0.01)
    return ket, values, jm.estimate(WIDE, values)


def assert_agree(fit, dense):
    assert dense.converged and trace_distance(fit.rho, dense.rho) < 1e-6
    assert abs(fit.entropy - dense.entropy) < 1e-6
    if np.isfinite(fit.hamiltonian + dense.hamiltonian).all():
        size = max(1, np.abs(dense.hamiltonian).max())
        assert np.abs(fit.hamiltonian - dense.hamiltonian).max() < 1e-6 * size


@pytest.mark.parametrize("qubits", SIZES)
@settings(max_examples=12)
@given(seed=seeds, size=st.sampled_from([0.01, 0.3, 1.0, 3.0, 10.0]), noise=st.booleans())
def test_from_hot_to_cold_it_agrees_with_the_dense_path_or_says_so(qubits, seed, size, noise):
    rng, (strings, m) = np.random.default_rng(seed), awkward(qubits)
    values = spins.planted(rng, strings, size).means + noise * rng.normal(0, 0.003, len(strings))
    fit = jm.estimate(m, values, method=NO_MATRIX)
    assert fit.converged or size > 1 or (noise and size > 0.01)
    if fit.converged:
        assert_agree(fit, jm.estimate(m, values))
        assert jm.gap(m, values, fit.rho) <= fit.gap <= 1e-8


@pytest.mark.parametrize("name", ["ghz", "w", "00000", "+0R1-"])
@pytest.mark.parametrize("white", [0, 1e-6, 1e-3, 0.1])
def test_the_states_that_people_prepare(name, white):
    strings, m = awkward(5)
    rho = (1 - white) * pure(named_ket(name, 32)) + white * np.eye(32) / 32
    values = spins.means_in(spins.sparse_paulis(strings), rho)
    fit, dense = jm.estimate(m, values, method=NO_MATRIX), jm.estimate(m, values)
    assert fit.converged or white < 1e-3
    if fit.converged:
        assert_agree(fit, dense)
        assert np.isnan(fit.hamiltonian).all() or white
    assert np.isnan(dense.hamiltonian).all() or white
    assert np.isfinite(dense.hamiltonian).all() or white < 1e-3


def figures(m, method, ket, values):
    fit, qubits = jm.estimate(m, values, method=method), len(ket).bit_length() - 1
    pair = jm.partial_trace(fit, (2,) * qubits, (0, qubits - 1))
    others = jm.expectation(fit, ["Y" * qubits, "XI".ljust(qubits, "Z")])
    parts = fit.entropy, jm.purity(fit), jm.fidelity(fit, ket), pair[0, 1].imag, fit.rho[1, 2].real
    return jnp.hstack([*parts, others, fit.hamiltonian[:4], fit.probabilities[:2]])


@cache
def slopes(qubits, method):
    ket = ginibre(np.random.default_rng(0), 2**qubits)

    def both(values, direction, weights):
        def function(values):
            return figures(awkward(qubits)[1], method, ket, values)

        forward = jax.jvp(function, (values,), (direction,))[1]
        return forward, jax.grad(lambda values: weights @ function(values))(values)

    return jax.jit(both)


@pytest.mark.parametrize("qubits", [3, *(pytest.param(n, marks=pytest.mark.sweep) for n in (5, 7))])
@settings(max_examples=5)
@given(seed=seeds, size=st.sampled_from([0.01, 0.3, 0.8]))
def test_derivatives_agree_with_the_dense_path(qubits, seed, size):
    rng, strings = np.random.default_rng(seed), awkward(qubits)[0]
    given = spins.planted(rng, strings, size).means, rng.normal(size=len(strings))
    given += (rng.normal(size=13),)
    for ours, dense in zip(*(slopes(qubits, method)(*given) for method in (NO_MATRIX, "gibbs"))):
        assert np.abs(ours - dense).max() < 1e-6 * np.abs(dense).max()


def test_the_default_finds_a_planted_hamiltonian_with_no_matrix():
    (case, rho), fit = warm(), warm_fit()
    assert fit.converged and "rho" not in vars(fit) and "exp(-H)/Z" in repr(fit)
    assert np.abs(fit.hamiltonian - case.h).max() < 1e-6 and abs(fit.entropy - case.entropy) < 1e-6
    assert fit.gap < 1e-8 and fit.entropy_gap < 1e-6 and not fit.misfit
    assert np.abs(fit.rho - rho).max() < 1e-9


def test_what_is_read_off_a_fit_without_its_matrix():
    (case, rho), ket = warm(), ginibre(np.random.default_rng(0), 512)
    fit = jax.tree.map(lambda a: a, warm_fit())  # a copy that has formed nothing
    others = ["XYZXYZXYZ", "ZIIIIIIIZ", "I" * 9]
    pairs = [
        (jm.entropy(fit), case.entropy),
        (jm.purity(fit), np.vdot(rho, rho).real),
        (jm.fidelity(fit, ket), np.vdot(pure(ket), rho).real),
        (jm.fidelity("ghz", fit), np.vdot(pure(named_ket("ghz", 512)), rho).real),
        (jm.expectation(fit, others), spins.means_in(spins.sparse_paulis(others), rho)),
        (WIDE.probabilities(fit), case.means),
        (
            jm.partial_trace(fit, (2, 4, 32, 2), (1, 3)),
            jm.partial_trace(rho, (2, 4, 32, 2), (1, 3)),
        ),
    ]
    assert all(np.abs(found - expected).max() < 1e-7 for found, expected in pairs)
    assert not [name for name in vars(fit) if name.startswith(("rho", "factor"))]


def test_means_that_no_state_matches_go_to_the_factored_solver():
    ket, values, fit = cold()
    assert fit.converged and fit.factor.shape[1] < 8 and jm.fidelity(fit, ket) > 0.9
    assert spins.least_squares_gap(NINE, values, np.asarray(fit.factor)) < 1e-9
    assert np.isnan(fit.hamiltonian).all() and jm.gap(WIDE, values, fit.rho) <= fit.gap


def test_a_batch_may_hold_both_kinds_and_be_saved(tmp_path):
    fits = jm.estimate(WIDE, [warm()[0].means, cold()[1]])
    jm.save_fit(tmp_path / "fit.npz", fits)
    loaded, alone = jm.load_fit(tmp_path / "fit.npz"), [warm_fit(), cold()[2]]
    assert "rho" not in vars(loaded) and loaded.converged.all()
    assert np.array_equal(loaded.hamiltonian, fits.hamiltonian, equal_nan=True)
    assert np.allclose(jm.purity(loaded), [jm.purity(own) for own in alone], atol=1e-9)
    assert np.allclose(loaded.rho, [own.rho for own in alone], atol=1e-9)
    assert "rank" in repr(loaded[1]) and np.load(tmp_path / "fit.npz")["rho"].shape == (2, 512, 512)


@pytest.mark.sweep
def test_under_jit_both_kinds_have_gradients_and_bad_input_has_a_status():
    ket, values, _ = cold()

    def figure(values):
        fit = jm.estimate(WIDE, values)
        return jm.fidelity(fit, ket) + jm.expectation(fit, "ZIZIIIIII") + fit.entropy, fit.status

    slope = jax.jit(jax.grad(figure, has_aux=True))
    direction, step = np.random.default_rng(0).normal(size=len(NINE)), 1e-5
    for own in (warm()[0].means, values):
        gradient, status = slope(own)
        change = figure(own + step * direction)[0] - figure(own - step * direction)[0]
        assert status == 0 and gradient @ direction == pytest.approx(
            float(change) / (2 * step), rel=1e-3
        )
    assert slope(values * np.nan)[1] == jm.Status.INVALID_COUNTS


def test_a_second_derivative_is_refused():
    strings, m = awkward(3)
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(lambda y: jm.estimate(m, y, method=NO_MATRIX).entropy)(np.zeros(len(strings)))


def test_a_sampled_fit_says_so_and_knows_its_error(tmp_path):
    case, method = warm()[0], jm.Gibbs(samples=24)
    fit = jm.estimate(WIDE, case.means, method=method, key=1)
    assert fit.status == jm.Status.SAMPLED and not fit.converged and "SAMPLED" in repr(fit)
    assert np.isinf(fit.gap) and np.isinf(fit.entropy_gap)
    paulis = spins.sparse_paulis(NINE)
    truly = spins.means_in(paulis, spins.thermal_state(paulis, np.asarray(fit.hamiltonian))[0])
    ratio = np.linalg.norm(fit.details.sampling_error) / np.linalg.norm(truly - fit.probabilities)
    assert 0.5 < ratio < 2 and np.std(fit.hamiltonian - case.h) < 0.1
    other = jm.estimate(WIDE, case.means, method=method, key=2)
    assert np.abs(other.hamiltonian - fit.hamiltonian).max() > 1e-3
    jm.save_fit(tmp_path / "fit.npz", fit)
    loaded = jm.load_fit(tmp_path / "fit.npz")
    assert np.array_equal(loaded.details.sampling_error, fit.details.sampling_error)
    assert np.allclose(jm.expectation(loaded, NINE), fit.probabilities, atol=1e-12)


def test_a_short_budget_is_reported():
    strings, m = awkward(3)
    values = spins.planted(np.random.default_rng(0), strings).means
    fit = jm.estimate(m, values, method=jm.Gibbs(samples=64, max_steps=2))
    assert fit.status == jm.Status.BUDGET_EXHAUSTED


def test_a_series_knows_when_its_interval_is_wrong():
    strings = Strings.of(awkward(5)[0]).distinct.strings
    right = exponential_of(strings, jnp.linspace(-3, 3, len(strings)))
    narrow, wide = (right._replace(weights=scale * right.weights) for scale in (1.5, 0.1))
    errors = [traces_of(strings, strings, own, Columns()).error for own in (right, narrow, wide)]
    assert errors[0] < 1e-10 and min(errors[1:]) > 1e-8


@pytest.mark.parametrize(
    ("qubits", "method", "remedy"),
    [(15, "auto", r"Gibbs\(samples=16\)"), (23, jm.Gibbs(samples=16), "jm.marginal")]
    + [(2000, "auto", "stabiliser"), (22, jm.Gibbs(samples=16), "JAXMLME_MEMORY_GIB")],
)
def test_too_much_is_refused_with_the_way_forward(qubits, method, remedy, monkeypatch):
    monkeypatch.setenv("JAXMLME_MEMORY_GIB", "1")
    m = jm.Values(["X" * qubits, "Z".ljust(qubits, "I")], 0.01)
    with pytest.raises(ValueError, match=remedy):
        jm.estimate(m, [0.1, 0.2], method=method)
    with pytest.raises(ValueError, match=r"jm\.expectation"):
        _ = m.observables


def test_samples_are_for_strings_alone():
    for m in (jm.Pauli(["Z"]), jm.Values(np.array([np.eye(2), np.diag([1, -1])]))):
        with pytest.raises(ValueError, match=r"jm\.means"):
            jm.estimate(m, [1, 1], method=jm.Gibbs(samples=4))
    with pytest.raises(ValueError, match="at least 2"):
        jm.Gibbs(samples=1)


def test_any_observables_have_a_hamiltonian():
    rng = np.random.default_rng(0)
    observables = [a + a.conj().T + 2 * np.eye(3) for a in ginibre(rng, 4, 3, 3)]
    h = 0.3 * rng.normal(size=4)
    rho = jax.scipy.linalg.expm(-np.tensordot(h, observables, 1))
    m = jm.Values(observables, 0.01)
    assert np.allclose(
        jm.estimate(m, m.probabilities(rho / np.trace(rho))).hamiltonian, h, atol=1e-8
    )
    assert jm.estimate(jm.Pauli(["Z"]), [3, 1]).hamiltonian is None


def test_repeats_share_their_coefficient_and_a_pure_state_has_none():
    m = jm.Values(["Z", "Z", "X"], [0.01, 0.02, 0.01])
    fits = jm.estimate(m, [[0.5, 0.6, 0.0], [1.1, 1.0, 0.0], [0.6, 0.6, 0.8]])
    assert np.allclose(fits.hamiltonian[0], np.arctanh(0.52) * np.array([-0.5, -0.5, 0]), atol=1e-7)
    assert np.isnan(fits.hamiltonian[1:]).all()


@pytest.mark.parametrize("qubits", [3, pytest.param(9, marks=pytest.mark.sweep)])
def test_error_bars_of_the_hamiltonian_match_its_scatter(qubits):
    rng, strings = np.random.default_rng(0), spins.local_strings(qubits, spins.chain(qubits))
    case, m = spins.planted(rng, strings), jm.Values(strings, 0.003)
    found = jm.bootstrap(m, rng.normal(case.means, 0.003), "hamiltonian", samples=400)
    repeats = 400 if qubits == 3 else 30
    fits = jm.estimate(m, rng.normal(case.means, 0.003, (repeats, len(strings))))
    ratios = found.error / np.sqrt(np.mean((fits.hamiltonian - case.h) ** 2, axis=0))
    assert found.converged and abs(np.median(ratios) - 1) < 0.1
    assert np.abs(ratios - 1).max() < 0.25 or repeats < 400  # 30 repeats scatter by 13% themselves


def test_linear_refits_are_near_exact_ones():
    values = warm()[0].means
    linear = jm.bootstrap(WIDE, values, lambda rho: (jm.purity(rho), rho[0, 0].real), samples=3)
    exact = jm.estimate(WIDE, np.random.default_rng(0).normal(values, 0.003, (3, len(values))))
    moved = jm.bootstrap(WIDE, values, "hamiltonian", samples=3).samples - warm_fit().hamiltonian
    truly = exact.hamiltonian - warm_fit().hamiltonian
    assert np.linalg.norm(moved - truly) < 0.15 * np.linalg.norm(truly)
    assert np.allclose(linear.samples[0], jm.purity(exact), rtol=0.02)
