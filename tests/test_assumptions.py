"""A claim names all that it assumes, and its level covers all that it says."""

import itertools
from functools import reduce

import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks.assumptions import READOUT, calibrations, noisy_ghz
from benchmarks.families import all_settings, pure, sample
from jaxmlme.certify.confidence.aimed import leeway_of
from jaxmlme.physics.paulis import Generators, pauli_matrix
from jaxmlme.physics.stabilisers import products

ONE = jm.Pauli(["Z"])


def test_a_simultaneous_level_is_shared_by_a_batch():
    counts = np.tile([520.0, 480.0], (5, 1))
    record, means = jm.from_shots(["Z"], [{"0": 1, "1": 1}])[0], jm.Values(["Z" * 12], 0.01)
    for m, data, string in [
        (ONE, counts, "Z"),
        (record, counts, "Z"),
        (means, counts[:, :1] / 1e3, "Z" * 12),
    ]:
        together = jm.bounds(m, data, [string], simultaneous=True)
        alone = jm.bounds(m, data[0], [string], confidence=0.99)
        assert np.allclose(together.lower, alone.lower) and np.allclose(together.upper, alone.upper)
        assert "all statements together" in repr(together)
    assert "each statement on its own" in repr(jm.bounds(record, counts, "Z"))
    mapped = jax.vmap(lambda own: jm.bounds(means, own, ["Z" * 12], simultaneous=True))(data)
    assert "each member on its own" in repr(mapped)


def test_the_cutoff_and_equal_inputs_are_named():
    m = jm.DisplacedParity([0], 2)
    found = jm.bounds(m, [520, 480], np.diag([0, 1.0]))
    assert "in the lowest 2 Fock levels" in repr(found)
    process = jm.Process(["0", "1"], m, lossy=True)._model
    assert "cut-off" in process.caveats.assumptions[0]
    assert "equally often" in process.system.assumptions(4)[0]


@pytest.mark.parametrize("key", [None, jax.random.key(0)])
def test_error_bars_count_the_calibration(key):
    shots, calibrated, (wrong_0, wrong_1), ones = 10_000, 1000, READOUT[[1, 0], [0, 1]], 0.1
    seen = ones * (1 - wrong_1) + (1 - ones) * wrong_0
    of_readout = (1 - ones) ** 2 * wrong_0 * (1 - wrong_0) + ones**2 * wrong_1 * (1 - wrong_1)
    scatter = (seen * (1 - seen) / shots + of_readout / calibrated) ** 0.5 / (1 - wrong_0 - wrong_1)
    m, counts = jm.Pauli(["Z"], readout=[calibrated * READOUT]), [shots * (1 - seen), shots * seen]
    found = jm.bootstrap(m, counts, lambda rho: rho[1, 1].real, key=key)
    assert found.error == pytest.approx(scatter, rel=0.15)  # three times the error of 200 samples
    with pytest.warns(jm.Caution, match="leave out that of the readout calibration"):
        jm.means(m, counts, ["Z"])


def test_the_test_of_fit_allows_for_the_calibration_and_no_more():
    rng = np.random.default_rng(0)
    m = jm.Pauli(["Z"], readout=calibrations(rng, 1, 1000, 200))
    assert jm.estimate(m, rng.multinomial(10_000, READOUT[:, 0], 200)).misfit.sum() <= 2
    # The calibration says that a tenth is misread, and the counts allow at most a fiftieth.
    m = jm.Pauli(["Z"], readout=np.tile([[900, 40], [100, 960]], (200, 1, 1, 1)))
    assert jm.estimate(m, rng.multinomial(10_000, READOUT[:, 0], 200)).misfit.all()


def test_an_error_bar_at_a_pure_state_is_warned_of():
    with pytest.warns(jm.Caution, match="cannot be told from a pure state"):
        jm.bootstrap(jm.Pauli(["Z"], readout=[1000 * READOUT]), [9900, 100], jm.purity)


@pytest.mark.sweep
def test_a_large_fit_says_what_is_weak(tmp_path):
    rng = np.random.default_rng(1)
    m = jm.Pauli(["Z" * 6, "X" * 6, *rng.choice(all_settings(6), 10, replace=False)])
    counts = sample(rng, m, np.asarray(m.probabilities(noisy_ghz(6, 0.9))), 1000)
    jm.save_fit(tmp_path / "fit.npz", jm.estimate(m, counts))
    assert "test of fit is weak" in repr(jm.load_fit(tmp_path / "fit.npz"))
    with pytest.warns(jm.Caution, match="entropy"):
        jm.bootstrap(m, counts, jm.purity, samples=2)
    assert not jm.estimate(ONE, [5, 5]).weak_test


@pytest.mark.sweep
def test_bets_allow_for_the_tolerance():
    """ce12a8f proved 0.692 here, and a414886 0.653. The truth is 0.859."""
    m, ket = jm.Pauli(all_settings(4)), np.eye(16)[[1, 2, 4, 8]].sum(axis=0) / 2
    p = np.asarray(m.probabilities(0.85 * pure(ket) + 0.15 * np.eye(16) / 16))
    assert 0.692 < jm.fidelity_bounds(m, np.round(8000 * p), ket, tolerance=0.05).lower < 0.859
    # A tenth of the weight moves each setting by less than a tenth, so this state must be allowed.
    found = jm.fidelity_bounds(m, np.round(8000 * p), ket, tolerance=0.1)
    assert found.lower < 0.9 * 0.859 and found.upper > 0.9 * 0.859 + 0.1


def test_the_shares_of_the_risk_add_up_to_one():
    least = np.geomspace(1e-5, 1, 200)
    inferred = jax.vmap(lambda own: leeway_of(np.nan, own, 0.0, 1e4))(least)
    aims = len(np.unique(inferred.tolerance))
    assert aims > 10 and np.all(aims * inferred.share + inferred.left <= 1 + 1e-15)
    for stated, is_direct in itertools.product((0.0, 1e-4, 0.05), (False, True)):
        assert sum(leeway_of(stated, 0.0, 0.0, 1e4).shares(np.bool_(is_direct))) == 1


def test_products_of_generators_have_the_right_signs():
    strings = ["-YYX", "ZZI", "IZZ"]
    matrices = [(-1 if s[0] == "-" else 1) * pauli_matrix(s[-3:]) for s in strings]
    found = products(Generators.of(strings, 3), list(range(1, 8)))
    for element in range(1, 8):
        expected = reduce(np.matmul, [own for k, own in enumerate(matrices) if element >> k & 1])
        sign = -1 if found.negative[element - 1] else 1
        assert np.allclose(sign * pauli_matrix(found.name(element - 1)), expected)


def random_stabilisers(rng, qubits, coherence):
    """GHZ with the other sign mixed in, in Z and in strings with an even number of Y."""
    ys = rng.integers(2, size=(30, qubits))
    ys[:, 0] ^= ys.sum(axis=1) % 2
    results = [np.repeat(rng.integers(2, size=(1500, 1)), qubits, axis=1)]
    for own in ys:
        bits = rng.integers(2, size=(50, qubits))
        odd = (own.sum() // 2 + (rng.random(50) > (1 + coherence) / 2)) % 2
        bits[:, 0] ^= (bits.sum(axis=1) + odd) % 2
        results.append(bits)
    return ["Z" * qubits, *("".join("XY"[y] for y in own) for own in ys)], results


def test_any_settings_that_generate_the_group():
    rng = np.random.default_rng(0)
    settings, results = random_stabilisers(rng, 40, 0.8)
    found = jm.fidelity_bounds(*jm.from_shots(settings, results), "ghz")
    assert 0.86 < found.lower < 0.9 < found.upper < 0.94 and found.entangled
    product = [0 * results[0], *(rng.integers(2, size=(50, 40)) for _ in settings[1:])]
    found = jm.fidelity_bounds(*jm.from_shots(settings, product), "ghz")
    assert found.lower < 0.5 < found.upper and not found.entangled
    with pytest.warns(jm.Caution, match="missing"):
        assert jm.fidelity_bounds(*jm.from_shots(settings[1:], results[1:]), "ghz").lower == 0

    pairs = ["Z" + "I" * k + "Z" + "I" * (18 - k) for k in range(19)]
    found = jm.fidelity_bounds(jm.Values([*pairs, "YY" + "X" * 18], 1e-4), [1] * 19 + [-0.8], "ghz")
    assert 0.899 < found.lower < 0.9 < found.upper < 0.901


def test_random_stabilisers_from_a_file(data):
    record = jm.load(data.parent / "cases" / "laboratories" / "random-stabilisers.json")
    found, truth = jm.fidelity_bounds(*record, "ghz"), 0.92079
    assert truth - 0.08 < found.lower < truth < found.upper
