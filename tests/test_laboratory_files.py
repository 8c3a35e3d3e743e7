"""Every cell is used, or known to be harmless, or the file is refused."""

import csv
import json

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmlme as jm
from benchmarks.problems import trace_distance
from jaxmlme.measurements.union import operators_of

from . import cases, readings
from .layouts import LAYOUTS, STATE, STRANGE, written

READABLE = cases.readable()


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("laboratory") / "counts"

    def write_and_load(content, **options):
        path.write_text(content if isinstance(content, str) else json.dumps(content))
        return jm.load(path, **options)

    return write_and_load


def solved(m, counts):
    """Linear inversion of noiseless counts, which needs no compiling."""
    operators = operators_of(m)
    sums = np.array([operators[m.settings == s].sum(axis=0) for s in m.settings])
    totals = np.bincount(m.settings, counts)[m.settings]
    rows = (totals[:, None, None] * operators - counts[:, None, None] * sums)[totals > 0]
    rho = np.linalg.svd(rows.reshape(len(rows), -1))[2][-1].reshape(m.dim, m.dim)
    return rho / rho.trace()


@pytest.mark.parametrize("name", READABLE)
def test_an_awkward_file_gives_its_state(file, name):
    content, options, truth, within = READABLE[name]
    m, counts = jm.load(file(content), **options)
    linear = isinstance(m, jm.POVM | jm.Pauli | jm.Projectors) and name != "polarisers"
    rho = solved(m, counts) if linear else jm.estimate(m, counts).rho
    assert trace_distance(rho, truth) < within
    assert name != "probabilities" or counts.sum() == sum(row[2] for row in cases.long_rows())


def test_spoiled_cells_and_several_states_are_refused(file):
    for cause, content in cases.refused().items():
        with pytest.raises(ValueError, match=cause):
            jm.load(file(content))
    content, options, truth, within = cases.sweep()
    fit = jm.estimate(*jm.load(file(content), **options))
    assert trace_distance(fit.rho, truth).max() < within


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_state(load, layout):
    for seed in range(25):
        text, _ = written(np.random.default_rng(seed), layout, strange=False)
        assert trace_distance(solved(*load(text)), STATE) < 1e-4, text


@pytest.mark.filterwarnings("ignore:.*shots gave no outcome")
@settings(max_examples=300)
@given(st.integers(0, 10**9), st.sampled_from(list(LAYOUTS)))
@pytest.mark.sweep
def test_the_state_or_a_refusal_and_no_count_is_lost(load, seed, layout):
    text, changed = written(np.random.default_rng(seed), layout, strange=True)
    try:
        m, counts = load(text)
    except ValueError:
        return
    assert trace_distance(solved(m, counts), STATE) < 1e-4, text
    try:
        assert not np.array_equal(load(changed)[1], counts), changed
    except ValueError as error:
        assert str(error).endswith(".")


@pytest.mark.filterwarnings("ignore:.*shots gave no outcome")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_strange_file_is_refused_only_for_its_strange_titles(load, layout):
    for seed in range(25):
        text, _ = written(np.random.default_rng(seed), layout, strange=True)
        if not any(word in text for word in STRANGE):
            assert trace_distance(solved(*load(text)), STATE) < 1e-4, text


def test_an_unknown_column_is_named_and_settled(load):
    text = "projector,count,fudge\nH,300,1\nV,200,2"
    with pytest.raises(ValueError, match="Line 3.*'fudge'.*--column.*--ignore"):
        load(text)
    assert np.allclose(load(text, columns={"Fudge": "ignore"})[0].kets, np.eye(2))
    assert np.allclose(load(text, columns={"fudge": "time"})[0].kets ** 2, np.diag([0.5, 1]))
    for columns, cause in [({"fudg": "time"}, "no column"), ({"fudge": "tim"}, "not a role")]:
        with pytest.raises(ValueError, match=cause):
            load(text, columns=columns)


def test_repeated_runs_add_up_but_other_states_do_not(load):
    rows = "\nZ,0,5,{}\nZ,1,3,{}\nZ,0,1,{}\nZ,1,1,{}"
    assert load("setting,outcome,count,run" + rows.format(*"1122"))[1].tolist() == [6, 4]
    for title, values in [("delay", "1122"), ("crystal", "ppqq"), ("temperature", "3344")]:
        with pytest.raises(ValueError, match=f"Line 4.*{title}.*--by"):
            load(f"setting,outcome,count,{title}" + rows.format(*values))
    with pytest.raises(ValueError, match="Line 3.*another state"):
        load("projector,count\nH,1\n# delay = 5\nH,2")


def test_members_of_a_sweep_may_differ_in_their_operators(load):
    m, counts = load("x,setting,outcome,count\n2,Z,0,5\n1,X,1,3\n2.0,Z,1,1", by="x")
    assert m.labels == ("Z", "X") and counts.tolist() == [[5, 1, 0, 0], [0, 0, 0, 3]]
    text = "delay,projector,count,time\n0,H,30,1\n0,V,10,1\n1,V,60,2\n1,H,10,1"
    fit = jm.estimate(*load(text, by="delay"))
    assert np.allclose(fit.rho[:, 0, 0], [0.75, 0.25])


def test_the_command_labels_a_sweep_and_says_what_it_read(command, tmp_path):
    path = tmp_path / "sweep.csv"
    path.write_text(
        "delay,setting,outcome,count,gizmo\n-1,Z,0,3,7\n-1,Z,1,1,7\n=2,Z,0,1,7\n=2,Z,1,1,7"
    )
    words = [path, "--by", "delay", "--ignore", "gizmo"]
    outputs = ["--table", tmp_path / "t.csv", "--out", tmp_path / "rho.npy"]
    code, out, _ = command("estimate", *words, "--json", *outputs)
    assert code == 0 and [r["label"] for r in json.loads(out)["results"]] == ["-1", "=2"]
    rows = csv.DictReader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines())
    assert [row["label"] for row in rows] == ["-1", "'=2"]
    assert np.allclose(np.load(tmp_path / "rho.npy")[:, 0, 0], [0.75, 0.5])
    code, out, _ = command("inspect", *words)
    assert code == 0 and "'count' = count" in out and "'gizmo' (as asked)" in out


@pytest.mark.parametrize(
    "text",
    [
        "setting,outcome,probability\nZ,0,1\nZ,1,0",
        "setting,outcome,percent\nZ,0,75\nZ,1,25",
        "projector,rate (Hz)\nH,300\nV,100",
    ],
)
def test_without_shots_there_is_no_claim(load, text):
    m, counts = load(text)
    with pytest.raises(ValueError, match="needs counts"):
        jm.bootstrap(m, counts, jm.purity)


def test_trials_are_binomial_unless_most_are_lost(load):
    m, counts = load("projector,count,trials\nH,30,100\nV,140,200")
    assert counts.tolist() == [30, 70, 140, 60] and m.settings.tolist() == [0, 0, 1, 1]
    m, counts = load("projector,count,trials\nH,30,10000\nV,140,20000")
    assert counts.tolist() == [30, 140] and np.allclose(m.kets**2, np.diag([0.5, 1]))
    assert load("setting,outcome,count,shots\nZ,0,30,100\nX,1,10,50")[1].tolist() == [
        30,
        70,
        40,
        10,
    ]


def test_a_named_sheet(tmp_path):
    book = openpyxl.Workbook()
    for name, count in (("before", 1), ("after", 2)):
        sheet = book.create_sheet(name)
        for row in (["projector", "count"], ["H", count]):
            sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    assert jm.load(tmp_path / "book.xlsx", sheet="After")[1].tolist() == [2]
    with pytest.raises(ValueError, match="--sheet"):
        jm.load(tmp_path / "book.xlsx")


def test_json_entries_are_accounted_for(load):
    counts = {"Z": {"0": 0.75, "1": 0.25}}
    assert load({"counts": counts, "shots": 100, "date": "today"})[1].tolist() == [75, 25]
    with pytest.raises(ValueError, match="'readout'.*--ignore"):
        load({"counts": counts, "readout": [[1, 0], [0, 1]]})
    records = [{"basis": "Z", "delay": d, "counts": {"0": d, "1": 1}} for d in (2, 3)]
    with pytest.raises(ValueError, match="delay"):
        load(records)
    assert load(records, by="delay")[1].tolist() == [[2, 1], [3, 1]]


def test_a_short_key_that_may_have_lost_a_zero_is_refused(load):
    with pytest.raises(ValueError, match="Line 3.*leading zero"):
        load("setting,outcome,count\nZZ,1,5\nZI,1,5")


def test_kwiat_accidentals_are_off_unless_set(load):
    text = "tomo_input=[[2,1000,2000,50,1,0,1,0]]\nconf['nqubits']=2\nconf['WINDOW']=10\n"
    text += "conf['Crosstalk']=-1\nconf['Efficiency']=0\n"
    assert isinstance(load(text)[0], jm.Projectors)
    assert isinstance(load(text + "conf['doaccidentalcorrection']=1")[0], jm.POVM)
    with pytest.raises(ValueError, match="darkcounts"):
        load(text + "conf['DarkCounts']=[1,2]")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("HH n/a\nHV 5\nVH 7", "Line 1.*not a finite number"),
        ("setting,00,01,10\n" + "ZZ,1,2,3\n" * 5, "no column"),
        (
            "setting,outcome\n"
            + "".join(f"{s},{b}\n" for s in ("XX", "YY", "ZZ") for b in range(4)),
            "counts",
        ),
        ("setting,outcome,count\nZ,1,5\nZ,(1),7", "Line 3"),
        ('[{"setting": "Z", "0": 5, "1": null}]', "null"),
    ],
)
def test_damage_that_looks_like_another_layout_is_refused(load, text, cause):
    with pytest.raises(ValueError, match=cause):
        load(text)


def test_a_row_of_dashes_under_a_matrix_header_is_not_the_header(tmp_path):
    rows = ["H,10,2,6,5", "V,1,12,7,4", "D,5,6,11,3", "R,6,5,4,1"]
    (tmp_path / "plain.csv").write_text("\n".join([",H,V,D,R", *rows]))
    (tmp_path / "units.csv").write_text("\n".join([",H,V,D,R", ",-,-,-,-", *rows]))
    (plain, counts), (m, same) = (jm.load(tmp_path / f"{n}.csv") for n in ("plain", "units"))
    assert np.array_equal(same, counts)
    assert np.allclose(operators_of(m), operators_of(plain))


def test_every_sample_is_read_as_it_was_released(tmp_path):
    recorded, samples = json.loads(readings.RECORD.read_text()), readings.samples()
    assert len(recorded) > 70
    for name, (kind, *sums) in recorded.items():
        found_kind, *found = readings.reading(tmp_path, *samples[name])
        assert found_kind == kind and found == pytest.approx(sums, rel=1e-9, abs=1e-9), name
