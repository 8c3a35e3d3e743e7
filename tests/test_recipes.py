"""Twins of public laboratory files: each loads with its roles, or after a few lines of Python."""

import itertools
import json
import re
import tomllib
from collections import Counter

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import loadmat

import jaxmlme as jm
from benchmarks.problems import trace_distance
from jaxmlme.physics.alphabet import PULSES


@pytest.fixture(scope="module")
def folder(data):
    return data.parent / "cases" / "laboratories"


@pytest.fixture(scope="module")
def expected(folder):
    return json.loads((folder / "expected.json").read_text())


def tagged_titles(path, facts):
    row = pd.read_csv(path).iloc[0]
    return jm.load({a + b: row[f"{a}_red{b}_blue"] for a in "HVDARL" for b in "HVDARL"})


def motor_log(path, facts):
    return jm.load(path, **facts["options"])


def random_unitaries(path, facts):
    saved = loadmat(path)
    unitaries = np.array(saved["rotations"].tolist())
    return jm.from_shots(unitaries, [Counter(row.tolist()) for row in saved["readings"]])


def parity_grid(path, facts):
    grid = pd.read_csv(path, index_col=0).rename_axis(index="im", columns="re")
    return jm.load(grid.stack().rename("parity"), cutoff=4)


def parity_raw(path, facts):
    with h5py.File(path) as saved:
        parity = (saved["signal"][..., 0] - saved["signal"][..., 1]) / facts["gain"]
        real, imag = np.meshgrid(*(facts["scale"] * saved[f"drive_{axis}"][:] for axis in "iq"))
    return jm.load({"re": real.ravel(), "im": imag.ravel(), "parity": parity.ravel()}, cutoff=4)


def gate_strings(path, facts):
    names = {"": "I", "Gp": "X90", "Gq": "Y90", "GpGp": "X180"}
    rows = []
    for line in path.read_text().splitlines()[1:]:
        circuit, zeros, ones = line.split()
        before, after = circuit.split("(Gu)")
        rows.append({"input": names[before], "pulse": names[after], "0": zeros, "1": ones})
    return jm.load(rows)


def joined_keys(path, facts):
    rows = []
    for length, runs in json.loads(path.read_text()).items():
        for key, counts in runs.items():
            state, basis = key.split(",")
            rows.append({"ns": length, "input": facts["inputs"][state], "basis": basis} | counts)
    m, counts = jm.load(rows, by="ns")
    return m, counts[-1]


def voltages(path, facts):
    with h5py.File(path) as saved:
        _, a, b = saved["run/trace"][:].T
    cycle = [f"{p} {q}" for p in ("I", "X90", "Y90") for q in ("I", "X90", "Y90")]
    cycle += ["cal 00", "cal 01", "cal 10", "cal 11"]
    pulses = cycle * (len(a) // len(cycle))
    return jm.load({"pulse": pulses, "signal a": a, "signal b": b, "signal ab": a * b})


def mean_error_pairs(path, facts):
    pairs = json.loads(path.read_text())
    return jm.load([{"pauli": key, "value": v, "error": e} for key, (v, e) in pairs.items()])


def lines(path, facts):
    files = (path.with_name(f"lines-{part}.txt") for part in ("re", "im"))
    values = np.ravel([np.loadtxt(own, delimiter=";", usecols=range(1, 5)) for own in files])
    turns = [
        np.kron(PULSES[a], PULSES[b]) for a, b in itertools.product(["I", "X90", "Y90"], repeat=2)
    ]
    peaks = np.array(
        [np.outer(u[j].conj(), u[i]) for u in turns for i, j in [(0, 2), (1, 3), (0, 1), (2, 3)]]
    )
    adjoints = peaks.conj().swapaxes(1, 2)
    return jm.Values(np.concatenate([(peaks + adjoints) / 2, (peaks - adjoints) / 2j])), values


def maps(path, facts):
    rows = [
        {"pixel": pixel, "input": own.stem[0], "projector": own.stem[1], "probability": p}
        for own in sorted(path.glob("*.txt"))
        for pixel, p in enumerate(np.loadtxt(own).ravel())
    ]
    opposite = dict(zip("HDR", "VAL"))
    rows += [
        r | {"projector": opposite[r["projector"]], "probability": 1 - r["probability"]}
        for r in rows
    ]
    m, counts = jm.load(rows, by="pixel")
    return m, counts[0]


def own_basis(path, facts):
    with pytest.warns(jm.Caution, match="taken as Z, X and Y"):
        jm.load(path)
    return jm.load(path, bases=facts["bases"])


def prerotation(path, facts):
    with pytest.raises(ValueError, match=r"(?s)ambiguous as a pulse.*\[pulses\]"):
        jm.load(path)
    return jm.load(path, pulses={"X": "X90", "Y": PULSES["Y90"]})


def rows_prepared(path, facts):
    with pytest.warns(jm.Caution, match="seems transposed"):
        jm.load(path, **facts["options"])
    return jm.load(path, readout=np.swapaxes(facts["options"]["readout"], 1, 2))


def from_its_draft(path, facts):
    with pytest.raises(ValueError) as refusal:
        jm.load(path)
    asked = tomllib.loads(str(refusal.value).split("\n", 1)[1])
    assert list(asked) == ["columns"]
    roles = facts["works_today"]["columns"]
    return jm.load(path, columns={title: roles[title] for title in asked["columns"]})


RECIPES = {
    "tagged-titles.csv": tagged_titles,
    "logger.csv": from_its_draft,
    "motor-log.csv": motor_log,
    "random-unitaries.mat": random_unitaries,
    "parity-grid.csv": parity_grid,
    "parity-raw.h5": parity_raw,
    "gate-strings.txt": gate_strings,
    "joined-keys.json": joined_keys,
    "voltages.h5": voltages,
    "mean-error-pairs.json": mean_error_pairs,
    "lines-re.txt": lines,
    "maps": maps,
    "own-basis.json": own_basis,
    "prerotation.csv": prerotation,
    "rows-prepared.csv": rows_prepared,
}


@pytest.mark.sweep
@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_reaches_the_truth(folder, expected, name):
    facts = expected[name]
    fit, truth = jm.estimate(*RECIPES[name](folder / name, facts)), np.load(folder / facts["truth"])
    assert fit.converged
    assert trace_distance(fit.rho, truth / np.trace(truth)) < facts["trace_distance_below"]


def test_a_stated_count_settles_which_column_it_is(folder, expected):
    path, facts = folder / "polariser-scan.csv", expected["polariser-scan.csv"]
    roles = {"CountsSI": "count", "PolS": "projector", "PolI": "projector"}
    (m, counts), (_, same) = jm.load(path, columns=roles), from_its_draft(path, facts)
    in_z = np.isclose(np.abs(np.asarray(m.kets)).max(axis=1), 1)
    signs = np.abs(np.asarray(m.kets)[in_z]) ** 2 @ [1, -1, -1, 1]
    mean = signs @ counts[in_z] / counts[in_z].sum()
    assert np.array_equal(counts, same) and abs(mean - facts["value"]["ZZ"]) < facts["within_value"]


def test_wide_files(folder, expected):
    ((string, truth),) = expected["wide-means.csv"]["value"].items()
    found = jm.bounds(*jm.load(folder / "wide-means.csv"), [string])
    assert found.lower < truth < found.upper

    rows = []
    for job, result in json.loads((folder / "ghz-keys.json").read_text())["data"].items():
        step = re.search(r"step(\d+)", job)
        setting = {"setting": "X", "phase": int(step[1]) * np.pi / 18} if step else {"setting": "Z"}
        rows += [setting | {"outcome": shot} for shot in result["meas"]]
    found = jm.fidelity_bounds(*jm.load(rows), "ghz")
    assert 0.8 < found.lower < expected["ghz-keys.json"]["value"]["fidelity"] < found.upper
