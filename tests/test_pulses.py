"""Settings that are pulses before a Z readout, and signals with their calibration points."""

import itertools
import tomllib

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import unitary_group

import jaxmlme as jm
from benchmarks.problems import born
from jaxmlme.measurements.union import operators_of
from jaxmlme.physics.paulis import pauli_matrix

from .layouts import STATE

X, Y = map(pauli_matrix, "XY")
TURNS = {"I": 0 * X, "X90": X / 4, "Y90": Y / 4, "-Y90": -Y / 4, "mX90": -X / 4, "X180": X / 2}
TURNS = {name: expm(-1j * np.pi * generator) for name, generator in TURNS.items()}
KEYS = ("00", "01", "10", "11")


def populations(first, second):
    unitary = np.kron(first, second)
    return np.diag(unitary @ STATE @ unitary.conj().T).real


def assert_follows(m, counts):
    totals = np.bincount(m.settings, counts)[m.settings]
    assert np.allclose(born(operators_of(m), STATE), counts / totals, atol=1e-6)


def records(pulses, gap=" ", readout=None):
    mixing = np.eye(4) if readout is None else readout
    return [
        {"pulse": f"{a}{gap}{b}", **dict(zip(KEYS, np.round(1e7 * mixing @ populations(u, v))))}
        for (a, u), (b, v) in itertools.product(pulses.items(), repeat=2)
    ]


def test_pulses_by_name_and_as_matrices():
    assert_follows(*jm.load(records(TURNS)))
    own = dict(zip("abc", unitary_group.rvs(2, 3, random_state=0)))
    assert_follows(*jm.load(records(own, ""), pulses=own))
    pairs = np.array(list(itertools.product(own.values(), repeat=2)))
    assert_follows(*jm.load([row | {"pulse": pair} for row, pair in zip(records(own), pairs)]))
    results = [{key: row[key] for key in KEYS} for row in records(own)]
    assert_follows(*jm.marginal(*jm.from_shots(pairs, results), (0, 1)))
    results = [{key: row[key] for key in KEYS} for row in records(TURNS)]
    for names in ([row["pulse"] for row in records(TURNS)], list(itertools.product(TURNS, TURNS))):
        assert_follows(*jm.marginal(*jm.from_shots(names, results), (0, 1)))


def test_readout_errors_act_after_the_pulse():
    each = np.array([[[0.95, 0.2], [0.05, 0.8]], [[0.9, 0.03], [0.1, 0.97]]])
    for readout in (each, np.kron(*each)):
        assert_follows(*jm.load(records(TURNS, readout=np.kron(*each)), readout=readout))


@pytest.mark.parametrize("title", ["pulse", "Tomo gate", "pre-rotation", "setting", "Einstellung"])
def test_a_bare_pulse_is_refused_with_its_remedy(title):
    table = {title: list("IIXXYY"), "outcome": [0, 1] * 3, "count": [9, 1, 5, 5, 2, 8]}
    with pytest.raises(ValueError, match="pulses={'X': 'X90'"):
        jm.load(table)
    m, counts = jm.load(table, pulses={"X": "X90", "Y": "Y90"})
    assert m.labels == ("Z", "Y", "X") and counts.tolist() == [9, 1, 5, 5, 8, 2]
    assert jm.load(table, columns={title: "setting"})[0].labels == ("I", "X", "Y")


def test_a_file_of_pulses_with_a_column_for_each_outcome(file):
    m, counts = jm.load(file("Run 5\nprerotation;0;1\nId;9;1\nX90;5;4\nmY90;2;8"))
    assert m.labels == ("Z", "Y", "X") and counts.tolist() == [9, 1, 5, 4, 2, 8]


def test_bad_pulses():
    with pytest.raises(ValueError, match="look like pulses"):
        jm.load({"setting": list("IXY"), "value": [0.7, 0.2, 0.3], "error": 0.01})
    with pytest.raises(ValueError, match="ambiguous as a pulse"):
        jm.from_shots(["I X90", "I X"], [["00"], ["01"]])
    with pytest.raises(ValueError, match="not unitary"):
        jm.from_shots(np.ones((1, 1, 2, 2)), [["0"]])
    with pytest.raises(ValueError, match="not a unitary"):
        jm.load(records(TURNS), pulses={"a": [[1, 1], [0, 1]]})
    with pytest.raises(ValueError, match="two readings"):  # X90 -Y90, or X90 and Y90?
        jm.load(records(TURNS, gap=""))


def test_the_name_of_the_gate_under_test_is_no_setting():
    rows = [("X90", i, s, o, 5) for i in "01" for s in "XZ" for o in "01"]
    assert isinstance(
        jm.load([("gate", "input", "setting", "outcome", "count"), *rows])[0], jm.Process
    )


def signals(rng, repeats, calibrations):
    """Two channels with correlated noise, which see both qubits."""
    levels = np.array([[3.0, -1.0], [2.1, 0.7], [1.2, -0.6], [1.0, 0.1]])
    pairs = list(itertools.product(["I", "X90", "Y90", "X180"], repeat=2))
    means = [populations(TURNS[a], TURNS[b]) @ levels for a, b in pairs]
    names = np.repeat(
        [*map(" ".join, pairs), *(f"cal {k}" for k in KEYS)], [repeats] * 16 + [calibrations] * 4
    )
    values = np.r_[np.repeat(means, repeats, axis=0), np.repeat(levels, calibrations, axis=0)]
    values += rng.normal(size=values.shape) @ [[0.2, 0.15], [0, 0.1]]
    return {"pulse": names, "I": values[:, 0], "Q": values[:, 1]}


def test_the_errors_of_signals_count_the_calibration():
    """Its error is the larger here. χ² of the 32 means has the mean 32 and the variance 64."""
    rng, squares = np.random.default_rng(0), []
    for _ in range(40):
        m, values = jm.load(signals(rng, 200, 50))
        squares.append(np.sum(((values - born(operators_of(m), STATE)) / m.errors) ** 2))
    assert isinstance(m, jm.Values) and abs(np.mean(squares) - 32) < 4 * (2 * 32 / 40) ** 0.5
    assert "calibration points" in " ".join(m._model.caveats.assumptions)


def test_signals_with_few_or_stated_errors():
    table = {"pulse": ["cal_g", "cal_e", "I", "X90", "Y90"], "voltage": [10, 4, 9.4, 7, 5.5]}
    m, values = jm.load(table)
    assert m.errors is None and np.allclose(values, [0.8, 0, -0.5])
    assert np.allclose(m.observables, [pauli_matrix("Z"), Y, -X])
    assert np.all(jm.load(table | {"error": 0.3})[0].errors > 0.1)
    with pytest.raises(ValueError, match="`cal 1` is missing"):
        jm.load({title: own[:1] + own[2:] for title, own in table.items()})
    with pytest.warns(jm.Caution, match="fewer than 50 repeats"):
        jm.load(signals(np.random.default_rng(0), 5, 5))


def test_the_draft_asks_for_exactly_the_missing_roles():
    table = {
        "Nr": range(6),
        "Farbe": list("HVDARL"),
        "Treffer": [5, 3, 4, 4, 6, 2],
        "time": [2] * 6,
    }
    table |= {"Arm 1": [91, 90, 93, 92, 95, 91], "who": "me", "date": ["2024-03-01"] * 6}
    with pytest.raises(ValueError) as refusal:
        jm.load(table)
    assert list(tomllib.loads(str(refusal.value).split("\n", 1)[1])["columns"]) == [
        "Treffer",
        "Arm 1",
    ]
    assert jm.load(table, columns={"Treffer": "count", "Arm 1": "ignore"})[1].sum() == 24
