"""What a file says is used, refused or warned of, and no advice leads to a wrong state."""

import io
import zipfile

import numpy as np
import openpyxl
import pytest
import qutip

import jaxmlme as jm
from benchmarks.coverage import werner
from benchmarks.families import all_settings
from benchmarks.records import chances
from jaxmlme.readers.data import Conventions
from jaxmlme.readers.load import read
from jaxmlme.report.detectors import unequal_detectors

from . import cases


def test_lost_digits_and_lost_shots_are_warned_of(file):
    rows = [(label, round(cases.seen(label) / 1000)) for label in cases.THIRTY_SIX]
    with pytest.warns(jm.Caution, match="too few digits"):
        counts = jm.load(file(cases.table("projector,counts (x1000)", rows)))[1]
    assert counts.sum() == pytest.approx(9 * cases.SHOTS, rel=0.01)
    with pytest.warns(jm.Caution, match="2% of the shots"):
        jm.load(file(cases.leaked_shots()))


def test_labels_and_plates_must_agree(file):
    rows = "projector,qwp,hwp,count\nH,0,0,9\nV,0,45,1\n{},45,22.5,5"
    assert jm.load(file(rows.format("D")))[1].tolist() == [9, 1, 5]
    with pytest.raises(ValueError, match="Line 4.*not what this row's plates detect"):
        jm.load(file(rows.format("A")))


def test_the_reflected_port_is_orthogonal_to_the_transmitted_one(file):
    m, _ = jm.load(file("qwp,hwp,outcome,count\n0,0,T,9\n0,0,R,1\n45,22.5,T,6\n45,22.5,R,4"))
    assert m.settings.tolist() == [0, 0, 1, 1]
    assert np.allclose(m.probabilities(np.full((2, 2), 0.5)), [0.5, 0.5, 1, 0])


@pytest.mark.parametrize("title", ["counts (x1000)", "counts (×1000)", "counts (x10^3)", "kcounts"])
def test_a_scale_in_the_title_is_used(file, title):
    assert jm.load(file(f"projector,{title}\nH,1.234\nV,0.567"))[1].tolist() == [1234, 567]


@pytest.mark.parametrize(
    "shots", [["00", "11"], ["01", "10", "10", "11"], [[0, 1]] * 4, ["11"] * 5]
)
def test_a_list_of_shots_is_counted(file, shots):
    places = [int("".join(map(str, shot)), 2) for shot in shots]
    assert np.array_equal(jm.load(file({"ZZ": shots}))[1], np.bincount(places, minlength=4))


def test_integer_keys_have_one_reading():
    given = {"ZI": {0: 50, 1: 50}, "XI": {0: 25, 1: 25, 2: 25, 3: 25}}
    assert jm.interop.from_counts(given, source="cirq")[1].tolist() == [100, 0, 0, 0, 50, 0, 50, 0]


@pytest.mark.parametrize("source", ["braket", "qiskit", "pennylane", "cirq"])
def test_short_keys_are_refused(source):
    with pytest.raises(ValueError, match="does not fit 3 qubits"):
        jm.interop.from_counts({"ZZZ": {"00": 10, "11": 90}}, source=source)


@pytest.mark.parametrize("role", ["qwp", "phase", "expectation", "window", "singles", "outcome"])
def test_a_stated_role_is_used_or_refused(file, role):
    with pytest.raises(ValueError, match="no use for the role|two plates|does not fit"):
        jm.load(file("projector,count,extra\nH,300,3\nV,200,4"), columns={"extra": role})


def test_advice_does_not_lead_to_a_wrong_state(file):
    with pytest.raises(ValueError, match="not a finite number") as refusal:
        jm.load(file("setting,outcome,count\nZ,0,NaN\nZ,1,50"))
    assert "delete the row" not in str(refusal.value)
    with pytest.raises(ValueError) as refusal:
        jm.load(file("Alice,Bob,count\nH,H,5\nH,V,7\nQ,H,3\nQ,V,9"))
    assert "--ignore" not in str(refusal.value)


def test_unequal_detectors_are_named_and_can_be_modelled(file):
    labels = all_settings(2, "HVDARL")
    gains = np.array([(0.8 if a in "VAL" else 1) * (0.9 if b in "VAL" else 1) for a, b in labels])
    counts = np.round(1e6 * gains * chances(werner(0.9), labels))
    path = file("\n".join(["projector,count", *(f"{a},{n:.0f}" for a, n in zip(labels, counts))]))
    (finding,) = unequal_detectors(read(path, Conventions()))
    assert "--efficiency 1,0.8,1,0.9" in finding
    m, _ = jm.load(path, efficiency=[[1, 0.8], [1, 0.9]])
    assert np.allclose(m.probabilities(werner(0.9)), counts / 1e6, atol=1e-6)


def test_the_kets_that_qutip_returns():
    kets = qutip.sigmax().eigenstates()[1]
    assert np.allclose(jm.Projectors(kets).probabilities(np.full((2, 2), 0.5)), [0, 1])


def test_a_far_away_cell_is_refused_before_it_takes_memory(file):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["projector", "count"])
    for row in range(2, 3000):
        book.active.cell(row, 16384, " ")
    book.save(content)
    with pytest.raises(ValueError, match="stray cells"):
        jm.load(file(content.getvalue()))


@pytest.mark.parametrize("packing", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA, zipfile.ZIP_DEFLATED])
def test_an_archive_is_not_unpacked_beyond_its_declared_size(file, packing):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", packing) as archive:
        archive.writestr("counts.npy", bytes(2**20))
        archive.getinfo("counts.npy").file_size = 144
    with pytest.raises(ValueError, match=r"bzip2|damaged"):
        jm.load(file(content.getvalue()))
