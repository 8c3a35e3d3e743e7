"""What release a414886 offered and wrote still works. `tests/released.py` recorded it."""

import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxmlme as jm

from . import released

STORED = Path(__file__).parent / "formats" / "a414886"
KINDS = released.measurements()
# Sentences may be reworded, and a solver's own account of its work may change.
PROSE = {"warnings", "conventions", "sentence", "error", "figure_notes", "assumptions"}
EFFORT = {"steps", "kraus"}  # Kraus operators are fixed only up to a phase


def stored(name):
    return json.loads((STORED / name).read_text())


def test_every_name_argument_field_and_flag_is_still_there():
    old, new = stored("interface.json"), json.loads(json.dumps(released.interface()))
    assert set(old["names"]) <= set(new["names"])
    assert old["statuses"].items() <= new["statuses"].items()
    for name, before in old["signatures"].items():
        now = new["signatures"][name]
        positional = [own for own in before if own[1] != "KEYWORD_ONLY"]
        assert [own for own in now if own[1] != "KEYWORD_ONLY"][: len(positional)] == positional
        assert all(own in now for own in before), name
        assert all(own in before for own in now if "empty" in own[2]), name
    for name, before in old["results"].items():
        now = new["results"][name]
        assert [own for own in now["fields"] if own in before["fields"]] == before["fields"]
        assert set(before["properties"]) <= set(now["properties"])
    for command, flags in old["flags"].items():
        assert flags.items() <= new["flags"][command].items()


@pytest.mark.parametrize("kind", KINDS)
def test_a_study_still_knows_its_measurement(kind):
    assert released.study_digest(KINDS[kind]) == stored("study_digests.json")[kind]


@pytest.mark.filterwarnings("ignore:The state leans", "ignore:The inputs' totals")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep
def test_estimates_are_unchanged(kind):
    fit = jm.estimate(KINDS[kind], released.data_for(KINDS[kind])[0])
    assert np.abs(fit.rho - np.load(STORED / "simulated_estimates.npz")[kind]).max() < 1e-9


def test_a_half_done_study_resumes(tmp_path):
    m, folder = KINDS["Pauli, calibrated"], tmp_path / "study"
    shutil.copytree(STORED / "simulated_study", folder)
    counts = released.data_for(m, 4)
    fit = jm.run_study(m, counts, folder, chunk_size=2)
    assert np.allclose(fit.rho, jm.estimate(m, counts).rho, rtol=0, atol=1e-9)
    first = "chunk-000000.npz"
    assert (folder / first).read_bytes() == (STORED / "simulated_study" / first).read_bytes()


def assert_kept(old, new, key=""):
    """Every old key is there, with a value of the same type and meaning."""
    assert type(new) is type(old), key
    if isinstance(old, dict):
        for name in old:
            assert_kept(old[name], new[name], key if key in EFFORT else name)
    elif key in EFFORT or (key in PROSE and not isinstance(old, float)):
        assert bool(new) >= bool(old) or key in EFFORT, key
    elif isinstance(old, list):
        assert len(new) == len(old), key
        for pair in zip(old, new):
            assert_kept(*pair, key)
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=1e-5, abs=1e-6), key
    else:
        assert new == old, key


def table_in(path):
    def value(cell):
        return float(cell) if re.fullmatch(r"-?[\d.]+(e[-+]\d+)?", cell) else cell

    rows = csv.DictReader(path.read_text("utf-8-sig").splitlines())
    return [{title: value(cell) for title, cell in row.items()} for row in rows]


@pytest.mark.parametrize("name", released.COMMANDS)
@pytest.mark.sweep
def test_outputs_keep_their_keys_columns_and_values(name, tmp_path):
    old = STORED / f"simulated_{name}"
    shutil.copy(old, tmp_path)  # which the new output must recognise, and replace
    (tmp_path / old.name).chmod(0o644)
    before = (tmp_path / old.name).stat().st_ino
    new = released.run_command(name, tmp_path)
    assert old.suffix == ".json" or new.stat().st_ino != before
    if old.suffix == ".json":
        assert_kept(json.loads(old.read_text()), json.loads(new.read_text()))
    elif old.suffix == ".csv":
        assert_kept(table_in(old), table_in(new))
        titles = list(table_in(old)[0])
        assert list(table_in(new)[0])[: len(titles)] == titles
    elif old.suffix == ".tex":
        tabular = old.read_text().partition(r"\end{tabular}")[0]
        assert new.read_text().startswith(tabular)
    elif old.suffix == ".html":
        assert re.findall("<h[12]>.*", old.read_text())[0] in new.read_text()
        assert re.findall("<h2>[^<]*", old.read_text()) == re.findall("<h2>[^<]*", new.read_text())
    else:
        assert set(np.load(old)) <= set(np.load(new))
        assert np.allclose(jm.load_fit(old).choi, jm.load_fit(new).choi, rtol=0, atol=1e-9)
