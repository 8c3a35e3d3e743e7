"""`jm.summary` gives what the command does, and a sweep goes into one table and one picture."""

import csv
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import jaxmlme as jm
from jaxmlme.report.latex import escaped
from jaxmlme.report.record import Record
from jaxmlme.report.sweep import in_natural_order

from .cases import table

LABELS = ["θ1", "φ1", "5 µs", "45°", "Řž 10⁻³", "中", "a_b&[c]"]


def qubit(ones):
    return [["X", 0, 520], ["X", 1, 480], ["Z", 0, 1000 - ones], ["Z", 1, ones]]


def test_a_summary_is_what_the_command_prints_and_writes(command, root, tmp_path):
    path = root / "examples" / "simulated_qubit.csv"
    found = jm.summary(*jm.load(path), "0", tolerance=0.01)
    words = "estimate", path, "--target", "0", "--tolerance", "0.01"
    assert command(*words, "--table", tmp_path / "theirs.tex")[1] == f"{found}\n"
    for ending in ("tex", "csv", "json", "html", "npy", "npz", "png"):
        found.save(tmp_path / f"ours.{ending}")
    assert (tmp_path / "ours.tex").read_text() == (tmp_path / "theirs.tex").read_text()
    assert (tmp_path / "ours.json").read_text() == command(*words, "--json")[1]
    assert np.array_equal(np.load(tmp_path / "ours.npy"), jm.load_fit(tmp_path / "ours.npz").rho)
    assert found.figures["fidelity"].lower < jm.fidelity(found.fit, "0")
    for text in ((tmp_path / "ours.html").read_text(), found._repr_html_()):
        assert "<table>" in text and "95% confidence" in text and "within 1%" in text
    with pytest.raises(ValueError, match="ending"):
        found.save(tmp_path / "ours.xlsx")


def test_every_format_carries_the_level_and_the_assumptions(tmp_path):
    m, counts = jm.load([["setting", "outcome", "count"], *qubit(100)], readout=np.eye(2))
    found = jm.summary(m, [counts, counts[::-1]], {"<up>": [1, 0]}, labels=["a", "b"])
    for own, ending in [(s, e) for s in (found, found[0]) for e in ("tex", "csv", "json", "html")]:
        own.save(path := tmp_path / f"own.{ending}")
        text = path.read_text()
        assert "readout matrices are exact" in text and re.search(r"95\\?%|0\.95", text), ending
    assert "<up>" not in found._repr_html_() and found.fit.rho.shape == (2, 2, 2)


def test_files_are_put_in_natural_order():
    names = ["t_10.csv", "b.csv", "t_2.csv", "a.csv", "t_-3.csv", "t_0.5.csv", "r-2.csv", "r-1.csv"]
    ordered = [own.name for own in in_natural_order([Record({"file": name}) for name in names])]
    assert ordered == [names[place] for place in (4, 1, 5, 3, 2, 0, 7, 6)]


def test_several_files_make_one_table_and_one_picture(command, file, tmp_path):
    files = [
        file(table("setting,outcome,count", qubit(9 * n)), f"run_{n}.csv") for n in (1, 10, 2, 40)
    ]
    shutil.copy(
        Path(__file__).parent / "formats/a414886/simulated_table_sweep.tex", tmp_path / "t.tex"
    )
    words = "estimate", *files, "--target", "0", "--figure", "fidelity", "--figure", "entropy"
    assert command(*words, "--table", tmp_path / "t.tex", "--plot", tmp_path / "p.svg")[0] == 0
    head, *rows = (
        line.split(" & ") for line in (tmp_path / "t.tex").read_text().splitlines() if " & " in line
    )
    assert [row[0] for row in rows] == [rf"run\_{n}" for n in (1, 2, 10, 40)]
    assert head[1::2] == ["fidelity to 0", "entropy"]
    for column in list(zip(*rows))[1:]:
        assert len({len(digits) for cell in column for digits in re.findall(r"\.(\d+)", cell)}) == 1
    picture = (tmp_path / "p.svg").read_text()
    assert "certified 95% interval" in picture and "one standard deviation" in picture

    results = json.loads(command(*words, "--json", "--table", tmp_path / "t.csv")[1])["results"]
    assert [own["file"] for own in results] == list(map(str, files))
    listed = csv.DictReader((tmp_path / "t.csv").read_text("utf-8-sig").splitlines())
    for row, exact in zip(rows, listed):  # rounded outwards
        lower, upper = map(float, row[2].split("--"))
        assert lower <= float(exact["fidelity_lower"]) < float(exact["fidelity_upper"]) <= upper
    assert (
        "no concurrence"
        in command(*words, "--figure", "concurrence", "--plot", tmp_path / "p.svg")[2]
    )


def test_labels_stay_intact_in_latex():
    texts = list(map(escaped, LABELS))
    assert texts[:4] == [r"$\theta$1", r"$\phi$1", r"5 $\mu$s", r"45$^\circ$"]
    assert len(set(texts)) == len(texts) and all(map(str.isascii, texts))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_sweep_compiles_and_fits_the_page(tmp_path):
    rows = [[label, *row] for n, label in enumerate(LABELS) for row in qubit(50 + 60 * n)]
    m, counts = jm.load([["sample", "setting", "outcome", "count"], *rows], by="sample")
    jm.summary(m, counts, "0").save(tmp_path / "t.tex")
    (tmp_path / "d.tex").write_text(
        r"\documentclass{article}\begin{document}\input{t}\end{document}"
    )
    words = ["pdflatex", "-interaction=nonstopmode", "d.tex"]
    log = subprocess.run(words, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert "Overfull" not in log


@pytest.mark.sweep
def test_a_gate_gets_its_diamond_distance(root, tmp_path):
    m, _ = jm.load(root / "examples" / "simulated_gate.csv")
    choi = 0.9 * np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2 + 0.1 * np.eye(4) / 4
    found = jm.summary(m, np.round(2000 * m.probabilities(choi)), "identity")
    distance = found.figures["diamond_distance"]
    assert distance.value == pytest.approx(0.075, abs=1e-6) and 0 < distance.error < 0.02
    assert distance.lower < 0.075 < distance.upper
    found.save(tmp_path / "difference.png", "difference")
    drawn = jm.plot.transfer_matrix(found.fit.ptm, target=np.eye(4)).axes[0].images[0].get_array()
    assert np.allclose(drawn, np.diag([0, -0.1, -0.1, -0.1]), atol=1e-6)
