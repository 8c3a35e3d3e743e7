"""A level is stated only where its proof holds."""

import json
import warnings

import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import records
from benchmarks.coverage import BELL, repeated, werner
from benchmarks.families import all_settings

from . import cases

NINE = jm.Pauli(all_settings(2))
Z = np.diag([1.0, -1.0])


@pytest.fixture
def load(tmp_path):
    def write_and_load(text, **options):
        (tmp_path / "counts.csv").write_text(text)
        return jm.load(tmp_path / "counts.csv", **options)

    return write_and_load


def test_printed_digits_give_back_the_whole_counts(load):
    for record in (records.probabilities, records.expectations, records.rates):
        for shots in (3, 7, 3000):
            assert not np.any(load(record(np.random.default_rng(0), werner(0), shots))[1] % 1)


def test_fractions_of_a_count_certify_no_white_noise():
    counts = 0.9999 * repeated(np.random.default_rng(0), NINE, werner(0), 3, 20)
    with pytest.warns(UserWarning, match="not whole"):
        verdicts = [jm.verify_entanglement(NINE, own, (2, 2)) for own in counts]
    assert not any(verdict.entangled or verdict.guaranteed for verdict in verdicts)


def test_corrected_counts_get_no_level(file, command):
    rows = zip(cases.SIXTEEN, 2000.3 * records.chances(werner(0.9), cases.SIXTEEN))
    path = file(cases.table("projector,count", rows))
    code, out, _ = command("verify", path)
    assert code == 0 and "not whole" in out and "95%" not in out and "Certified" not in out
    record = json.loads(command("verify", path, "--json")[1])
    assert record["guaranteed"] is False and "not guaranteed" in record["sentence"]


@pytest.mark.parametrize(
    "text",
    [
        "projector,net counts\nH,750\nV,250",
        "projector,corrected count\nH,750\nV,250",
        "projector,counts (x1000)\nH,75\nV,25",
        "setting,outcome,probability,shots\nZ,0,0.75,1000\nZ,1,0.25,1000",
    ],
)
def test_numbers_that_only_look_whole_carry_a_doubt(load, text):
    with pytest.warns(UserWarning, match="no confidence level is guaranteed"):
        assert load(text)[0]._model.caveats.doubts


def test_a_large_uneven_background_keeps_the_level(load):
    missed = 0
    for h, v in np.random.default_rng(0).poisson([750, 5250], (200, 2)):
        found = jm.bounds(*load(f"projector,count,accidentals\nH,{h},0\nV,{v},5000"), Z)
        assert found.guaranteed and found.lower > -1
        missed += not found.lower <= 0.5 <= found.upper
    assert missed <= 10 and "accidentals are exact" in str(found)


def test_loss_that_the_counts_cannot_show_is_named(load):
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="No loss was assumed"):
        load(records.lost_trials("HDR", rng, werner(0.9), 5000))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        m, counts = load(records.lost_trials("HVDR", rng, werner(0.9), 5000))
    found = jm.bounds(m, counts, "ZZ")
    assert found.guaranteed and found.lower < 0.9 < found.upper


def test_a_refuted_tolerance_certifies_nothing():
    counts = repeated(np.random.default_rng(0), NINE, 0.95 * BELL + np.eye(4) / 80, 10**5, 1)[0]
    counts[:4] = np.round(counts[:4] * [1.3, 1, 1, 0.7])
    with pytest.warns(UserWarning, match="refute the stated tolerance"):
        refuted = jm.verify_entanglement(NINE, counts, (2, 2), tolerance=0.001)
    assert not refuted.entangled and not refuted.guaranteed and "Certified" not in str(refuted)
    enough = jm.verify_entanglement(NINE, counts, (2, 2), tolerance=0.15)
    assert enough.entangled and enough.guaranteed
    with pytest.warns(UserWarning, match="refute the stated tolerance"):
        exact = jm.verify_entanglement(NINE, counts, (2, 2), tolerance=0)
    assert not exact.guaranteed and "Certified" not in str(exact) and "95%" not in str(exact)


@pytest.mark.parametrize("contrast", [1e-2, 1e-3, 1e-4])
def test_the_entropy_gap_of_nearly_dependent_operators(contrast):
    m = jm.POVM([(np.eye(2) + sign * contrast * Z) / 2 for sign in (1, -1)])
    rho = (np.eye(2) + 0.009 * Z) / 2
    assert jm.entropy_gap(m, [500, 500], rho) >= np.log(2) - jm.entropy(rho) > 4.05e-5
