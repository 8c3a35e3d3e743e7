"""Claims at a confidence level: their power, their error rates, and the tolerance."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmlme as jm
from benchmarks import coverage
from benchmarks.coverage import BELL, repeated, werner
from benchmarks.families import SIXTEEN, all_settings, polarisers
from jaxmlme.certify.confidence.betting import deal, hypergeometric
from jaxmlme.matrices import partial_transpose
from jaxmlme.measurements.model import Grouping
from jaxmlme.physics.paulis import pauli_matrix

NINE, LOSSY, TRIALS = jm.Pauli(all_settings(2)), polarisers(SIXTEEN), 40


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("good", "total", "draws"), [(1, 5, 2), (30, 100, 10), (4e5, 1e6, 1e5)])
def test_draws_follow_the_hypergeometric_law(good, total, draws):
    found = hypergeometric(
        jax.random.key(0), *(np.full(20000, 1.0 * a) for a in (good, total, draws))
    )
    law = stats.hypergeom(int(total), int(good), int(draws))
    points = np.unique(law.ppf(np.linspace(0.02, 0.98, 25)))
    assert np.abs((np.asarray(found)[:, None] <= points).mean(0) - law.cdf(points)).max() < 0.012


def test_a_split_keeps_every_count_and_fixes_the_sizes():
    settings, counts = np.array([1, 0, 1, 0, 1]), np.array([30.0, 7, 0, 13, 10])
    chunks = deal(jax.random.key(0), Grouping(settings, 5), counts, np.array([0.25, 0.75]), 8)
    assert (chunks >= 0).all() and (chunks.sum(1) == counts).all() and chunks[:, 0, 0].std() > 0
    assert (chunks[:, 0] @ np.eye(2)[settings] == np.array([5, 10])).all()


@pytest.mark.parametrize(("weight", "shots"), [(0.45, 1000), (0.95, 20), (0.345, 10**6)])
@pytest.mark.sweep
def test_weak_entanglement_and_few_shots_are_found(rng, weight, shots):
    counts = repeated(rng, NINE, werner(weight), shots, TRIALS)
    verdict = jm.verify_entanglement(NINE, counts, (2, 2))
    assert verdict.converged.all() and verdict.entangled.mean() >= 0.95
    assert np.linalg.eigvalsh(partial_transpose(verdict.witness, (2, 2), [0])).min() > -1e-12
    assert (verdict.negativity <= (3 * weight - 1) / 4).mean() >= 0.95
    again = jm.verify_entanglement(NINE, counts[::-1], (2, 2))
    assert np.allclose(again.value[::-1], verdict.value, rtol=0, atol=1e-9)


def test_sixteen_projectors_bound_the_fidelity_tightly(rng):
    found = jm.bounds(LOSSY, repeated(rng, LOSSY, werner(0.95), 20000, TRIALS), BELL, tolerance=0)
    assert found.converged.all() and 0.9 < np.median(found.lower) < 0.9625


@pytest.mark.parametrize("m", [NINE, LOSSY], ids=["settings", "lossy"])
@pytest.mark.parametrize(("shots", "tolerance"), [(10, 0.0), (10**6, 0.0), (10**6, 0.02)])
@pytest.mark.sweep
def test_the_level_holds_at_the_full_tolerance(rng, m, shots, tolerance):
    def failures():
        *verdicts, (_, high), (_, low) = coverage.error_rates(rng, m, shots, tolerance, TRIALS)
        return [*(verdict.entangled for verdict in verdicts), high, low]

    # In 240 trials, a true rate of 10% would pass less than once in 200 times.
    assert np.mean([failures() for _ in range(6)], axis=(0, 2)).max() <= 0.05


@pytest.mark.parametrize("m", [NINE, LOSSY], ids=["settings", "lossy"])
def test_break_even_is_below_an_error_that_fakes_the_verdict(rng, m):
    p = coverage.pushed(m, np.tile(werner(1 / 3), (TRIALS, 1, 1)), BELL, 0.02)
    verdict = jm.verify_entanglement(m, coverage.sample(rng, m, p, 10**8), (2, 2), tolerance=0)
    assert verdict.entangled.all() and (verdict.break_even < 0.02).all()


def test_miscalibrated_products_are_not_called_entangled(rng):
    counts = coverage.miscalibrated(rng, SIXTEEN, TRIALS)
    default, exact, wide = (
        jm.verify_entanglement(LOSSY, counts, (2, 2), tolerance=t) for t in (None, 0.0, 0.12)
    )
    assert default.entangled.mean() <= 0.05 < exact.entangled.mean() and not wide.entangled.any()


def test_tolerance_and_simultaneous_in_closed_form():
    m, z = jm.Pauli(["Z"]), pauli_matrix("Z")
    found = jm.bounds(m, [50, 0], [z, z], confidence=0.9, tolerance=0.1, simultaneous=True)
    assert np.allclose(found.lower, 2 * (0.025 ** (1 / 50) - 0.1) - 1) and found.tolerance == 0.1
    assert "all statements together" in repr(found) and "within 10%" in repr(found)


@pytest.mark.parametrize("half", [0.01, 0.1, 0.3, 0.45])
def test_the_least_tolerance_in_closed_form(half):
    # Two runs of one setting that lie apart: a common state is half that far from each.
    counts = np.round(1e8 * (0.5 + half * np.array([1, -1, -1, 1])))
    found = jm.bounds(jm.Pauli(["Z", "Z"]), counts, pauli_matrix("Z"))
    assert found.misfit and abs(found.tolerance - half) < 2e-3 and "a floor" in repr(found)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"tolerance": -0.1}, "from 0 to 1"),
        ({"tolerance": 5}, "0.02 for 2%"),
        ({"tolerance": 0.1, "confidence": None}, "confidence level"),
        ({"key": 3}, "jax.random.key"),
    ],
)
def test_bad_terms(options, cause):
    with pytest.raises(ValueError, match=cause):
        jm.bounds(jm.Pauli(["Z"]), [8, 2], np.eye(2), **options)


@pytest.mark.parametrize(
    ("name", "least"), [("james2001/projectors.csv", 0.05), ("spdc-36/projectors.csv", 0.1)]
)
def test_real_pairs_are_certified_with_a_sentence(data, command, name, least):
    record = json.loads(command("verify", data / name, "--json")[1])
    assert record["entangled"] and not record["fragile"] and record["break_even"] > least
    assert record["sentence"].startswith("Entangled at 95% confidence, as long as each projector")
    beyond = f"{100 * record['break_even'] + 0.1}%"
    assert "Not certified" in command("verify", data / name, "--tolerance", beyond)[1]


@pytest.mark.parametrize("name", ["calibrated", "miscalibrated"])
def test_a_real_product_state_is_not_certified(data, name):
    assert not jm.verify_entanglement(
        *jm.load(data / f"waveplates-2q/{name}.csv"), (2, 2)
    ).entangled
