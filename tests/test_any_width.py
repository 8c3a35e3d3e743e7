"""One experiment gives the same counts in every layout and at every width."""

import json
import warnings
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxmlme as jm

from .cases import table

WIDTHS = (1, 2, 3, 20, 130)
TO_Z = {"X": "-Y90", "Y": "X90", "Z": "I"}  # the pulse that turns the eigenvalue +1 into a 0
TO_ONE = {"X": "Y90", "Y": "-X90", "Z": "X180"}


def experiment(qubits, seed=0):
    """The counts, by setting and bits. Zeros and ones both lead, as in real data."""
    rng = np.random.default_rng([qubits, seed])
    settings = ["Z" * qubits, "X" * qubits, "Y" + "".join(rng.choice(list("XYZ"), qubits - 1))]
    keys = ["0" * qubits, "1" * qubits, *("".join(rng.choice(["0", "1"], qubits)) for _ in "ab")]
    return {(s, key): int(rng.integers(2, 9)) for s in settings for key in keys}


def found(m, counts):
    """The same, from what was loaded."""
    if isinstance(m, jm.Pauli):
        qubits = len(m.labels[0])
        keys = [(s, f"{k:0{qubits}b}") for s in m.labels for k in range(m.dim)]
    else:
        labels = ["".join("XYZI"[c] for c in row) for row in m.choices]
        bits = ["".join(map(str, column)) for column in m.bits(range(m.qubits)).T]
        keys = [(labels[s], own) for s, own in zip(m.settings, bits)]
    return {key: count for key, count in zip(keys, counts) if count}


def flipped(key):
    return key.translate(str.maketrans("01", "10"))


def as_rows(truth, setting=str, outcome=str, title="setting"):
    totals = Counter()
    for (own, _), count in truth.items():
        totals[own] += count
    rows = [[setting(s), outcome(key), n, totals[s]] for (s, key), n in truth.items()]
    return [[title, "outcome", "count", "shots"], *rows]


def qubit_columns(truth, symbols="01", first=1):
    """In descending order, so that only the titles give the order."""
    numbers = range(first, first + len(next(iter(truth))[0]))[::-1]
    titles = [f"{word} {n}" for word in ("basis", "outcome") for n in numbers]
    cells = [[*s[::-1], *(symbols[int(b)] for b in key[::-1]), n] for (s, key), n in truth.items()]
    totals = [row[3] for row in as_rows(truth)[1:]]
    return [[*titles, "count", "shots"], *([*row, total] for row, total in zip(cells, totals))]


def outcome_columns(truth):
    settings, keys = (list(dict.fromkeys(part)) for part in zip(*truth))
    totals = {row[0]: row[3] for row in as_rows(truth)[1:]}
    keys = sorted({*keys, *(f"{k:03b}" for k in range(8) if len(keys[0]) == 3)})
    rows = [[s, *(truth.get((s, key), 0) for key in keys), totals[s]] for s in settings]
    return [["setting", *(f"N{key}" for key in keys), "shots"], *rows]


TABLES = {
    "bits": as_rows,
    "signs": lambda t: as_rows(t, outcome=lambda key: key.replace("0", "+").replace("1", "-")),
    "numbers": lambda t: as_rows(t, outcome=lambda key: int(key, 2)),
    "hexadecimal": lambda t: as_rows(t, outcome=lambda key: hex(int(key, 2))),
    "eigenvalues": lambda t: as_rows(
        t, outcome=lambda k: " ".join(f"{1 - 2 * int(b):+}" for b in k)
    ),
    "pairs": lambda t: as_rows(t, lambda s: " ".join(dict(X="DA", Y="RL", Z="HV")[c] for c in s)),
    "pulses": lambda t: as_rows(t, lambda s: " ".join(map(TO_Z.get, s)), title="pulse"),
    "opposite pulses": lambda t: as_rows(t, lambda s: " ".join(map(TO_ONE.get, s)), flipped),
    "qubit columns": qubit_columns,
    "eigenvalue columns": lambda t: qubit_columns(t, ("1", "-1"), first=95),
    "outcome columns": outcome_columns,
    "shots": lambda t: [["setting", "outcome"], *([*k] for k, n in t.items() for _ in range(n))],
}


def by_setting(truth, result):
    settings = dict.fromkeys(s for s, _ in truth)
    return {s: result({k: n for (own, k), n in truth.items() if own == s}) for s in settings}


def columns(rows):
    return {title: list(cells) for title, *cells in zip(*rows)}


IN_MEMORY = {
    "dictionaries": lambda t: by_setting(t, dict),
    "lists of shots": lambda t: by_setting(t, lambda own: list(Counter(own).elements())),
    "integer keys": lambda t: by_setting(t, lambda own: {int(k, 2): n for k, n in own.items()}),
    "arrays of shots": lambda t: by_setting(
        t, lambda own: np.array([list(key) for key in Counter(own).elements()], int)
    ),
    "columns": lambda t: columns(as_rows(t)),
    "arrays": lambda t: {k: np.array(own) for k, own in columns(qubit_columns(t)).items()},
    "rows": as_rows,
    "records": lambda t: [dict(zip(as_rows(t)[0], row)) for row in as_rows(t)[1:]],
    "pandas": lambda t: pd.DataFrame(columns(qubit_columns(t))).iloc[::-1],
    "pandas with an index": lambda t: pd.DataFrame(columns(as_rows(t))).set_index("setting"),
    "a series": lambda t: pd.Series(t, name="count").rename_axis(["setting", "outcome"]),
    "polars": lambda t: pl.DataFrame(columns(as_rows(t))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("qubits", WIDTHS)
def test_every_layout_gives_the_same_counts(file, qubits):
    truth = experiment(qubits)
    for name, layout in TABLES.items():
        assert found(*jm.load(file(table("", layout(truth))))) == truth, name
    for name, layout in IN_MEMORY.items():
        assert found(*jm.load(layout(truth))) == truth, name
    reverse = table("", as_rows(truth, outcome=lambda key: key[::-1]))
    assert found(*jm.load(file(reverse), bit_order="reversed")) == truth
    assert found(*jm.load(file(json.dumps(by_setting(truth, dict))))) == truth


def damaged(rows, rng):
    """The table with one cell, row or column removed, renamed or written twice."""
    rows = [list(row) for row in rows]
    row, column = rng.integers(1, len(rows)), rng.integers(len(rows[0]))
    match rng.integers(9):
        case 0:
            del rows[row][column]
        case 1:
            rows[row][column] = ""
        case 2:
            rows[row][column] = rng.choice(["n/a", "Q", "?"])
        case 3:
            rows[row].insert(column, rows[row][column])
        case 4:
            rows[0][column] = "xyzzy"
        case 5:
            del rows[row]
        case 6:
            rows.insert(row, rows[row])
        case 7:
            rows = [own[:column] + own[column + 1 :] for own in rows]
        case 8:
            rows = [[*own, own[column]] for own in rows]
    return rows


@pytest.mark.parametrize("qubits", WIDTHS)
def test_damage_gives_the_truth_a_warning_or_a_refusal(file, qubits):
    rng, outcomes = np.random.default_rng(qubits), Counter()
    # Only a column of shots can show that a row is missing; and a whole setting may be.
    names = [name for name in TABLES if name not in ("shots", "outcome columns")]
    for seed in range(150 if qubits < 100 else 50):
        truth, name = experiment(qubits, seed), names[seed % len(names)]
        text = table("", damaged(TABLES[name](truth), rng))
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            try:
                result = found(*jm.load(file(text)))
            except ValueError:
                outcomes["refused"] += 1
                continue
        assert said or result == truth, text
        outcomes["loaded"] += 1
    assert outcomes["refused"] > outcomes["loaded"] > 0


@pytest.mark.parametrize("qubits", (2, 10, 20))
@pytest.mark.parametrize("listed", (275, 499))
def test_missing_shots_are_noticed(qubits, listed):
    rows = {"setting": "Z" * qubits, "outcome": ["0" * qubits, "1" * qubits], "shots": 1000}
    with pytest.raises(ValueError, match="outcomes are missing"):
        jm.load(rows | {"count": [listed] * 2})
    with pytest.warns(jm.Caution, match="0.1% of the shots"):
        jm.load(rows | {"count": [500, 499]})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("qubits", (1, 20))
def test_runs_are_harmless_only_if_they_agree(qubits):
    runs = {
        "step": [1, 1, 2, 2],
        "setting": "Z" * qubits,
        "outcome": ["0" * qubits, "1" * qubits] * 2,
    }
    assert jm.load(runs | {"count": [900, 100, 880, 120]})[1].tolist() == [1780, 220]
    with pytest.warns(jm.Caution, match="by='step'"):
        jm.load(runs | {"count": [900, 100, 100, 900]})


def test_a_float_that_has_lost_digits_is_refused():
    frame = pd.DataFrame({"setting": "Z" * 70, "outcome": [2.0**69 + 2**20, 5], "count": [4, 6]})
    with pytest.raises(ValueError, match="does not fit 70 qubits"):
        jm.load(frame)


def test_wavelengths_do_not_order_the_photons():
    m, _ = jm.load({"pol 1550": ["H", "V"], "pol 810": ["V", "V"], "count": [3, 4]})
    assert np.abs(m.kets).argmax(axis=1).tolist() == [0b01, 0b11]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (7, "Pass a path"),
        ([], "no counts"),
        ({"projector": ["H", "V"], "count": [1]}, "differ in length"),
        (pd.DataFrame([["H", 1, 2]], columns=["projector", "count", "count"]), "Two columns"),
        (pd.DataFrame({"projector": ["H", "V"], "count": [1, None]}), "Entry 2.*empty"),
        (pl.DataFrame({"projector": ["H", "V"], "count": [1, 2], "gain": [1, 3]}), "'gain'"),
    ],
)
def test_bad_tables_in_memory(given, cause):
    with pytest.raises(ValueError, match=cause):
        jm.load(given)
