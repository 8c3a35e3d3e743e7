import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmlme as jm
from jaxmlme.files import source

from .cases import workbook

CLEAN = (
    "setting,outcome,count\nZZ,00,1200\nZZ,01,0\nZZ,10,7.5\nZZ,11,30\nXY,00,4\nXY,01,5\nXY,11,6\n"
)
COUNTS = [1200, 0, 7.5, 30, 4, 5, 0, 6]
H, V, D, R, L = np.array([[1, 0], [0, 1], [1, 1], [1, 1j], [1, -1j]]) / np.sqrt(
    [[1], [1], [2], [2], [2]]
)


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("readers") / "counts"

    def write_and_load(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return jm.load(path, **options)

    return write_and_load


def archive(**arrays):
    content = io.BytesIO()
    np.savez(content, **arrays)
    return content.getvalue()


def same_rays(kets, expected):
    return np.allclose(np.abs(np.sum(np.conj(kets) * np.array(expected), axis=1)), 1)


ROWS = [line.split(",") for line in CLEAN.splitlines()]
VARIANTS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Zählraten für µ\r\n" + CLEAN.replace("\n", "\r\n")).encode("cp1252"),
    "semicolons": CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "units row": CLEAN.replace("count\n", "count\n,,[counts]\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "thousands": CLEAN.replace("1200", '"1,200"'),
    "case and synonyms": CLEAN.replace(
        "setting,outcome,count", "Basis, Result, COINCIDENCES"
    ).lower(),
    "order": "\n".join(",".join(row[::-1]) for row in ROWS),
    "title, comments, gaps": "Run 5\n\n"
    + CLEAN.replace("XY,00", "# next\n,,\n\nXY,00")
    + "Total,,1252.5",
    "lost zeros": CLEAN.replace(",00,", ",0,").replace(",01,", ",1,"),
    "numbered": CLEAN.replace(",00,", ",0,")
    .replace(",01,", ",1,")
    .replace(",10,", ",2,")
    .replace(",11,", ",3,"),
    "repeats": CLEAN.replace("1200", "1000") + "ZZ,00,200\n",
    "even exposure": "\n".join(f"{','.join(r)},{t}" for r, t in zip(ROWS, ["time", *"1111222"])),
    "wide": "basis,11,10,1,0\nZZ,30,7.5,,1200\nXY,6,0,5,4",
    "xlsx": workbook([["Run 5"], [], ROWS[0], *[[s, int(o), float(c)] for s, o, c in ROWS[1:]]]),
    "json": '{"ZZ": {"00": 1200, "10": 7.5, "11": 30}, "XY": [4, 5, 0, 6]}',
    "json repeats": '{"ZZ": {"00": 1200}, "XY": [4, 5, 0, 6], "ZZ": {"10": 7.5, "11": 30}}',
    "json records": json.dumps(
        [{"basis": s, "outcome": o, "count": float(c)} for s, o, c in ROWS[1:]]
    ),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_result(load, name):
    m, counts = load(VARIANTS[name])
    assert m.labels == ("ZZ", "XY") and counts.tolist() == COUNTS


def test_reversed_bit_order(load):
    assert load(CLEAN, bit_order="reversed")[1].tolist() == [1200, 7.5, 0, 30, 4, 0, 5, 6]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        ("a,b\n1,2", "No known header"),
        (CLEAN.replace("7.5", "-7"), "Line 4.*negative"),
        (CLEAN.replace("7.5", "nan"), "Line 4.*not a finite number"),
        (CLEAN.replace("7.5", "10²"), "Line 4.*not a finite number"),
        (CLEAN.replace("7.5", ""), "Line 4.*empty"),
        (CLEAN.replace("7.5", "7,5"), "Line 4 has more cells"),
        (CLEAN.replace("ZZ,10", "ZZ,102"), "Line 4.*does not fit 2 qubits"),
        (CLEAN.replace("ZZ,10", "ZZZ,10"), "Line 4.*not a Pauli label"),
        ("setting;outcome;count\nZ;0;1.234\nZ;1;5", "Line 2.*decimal mark or a thousands"),
        ("setting,outcome,count,coincidences\nZ,0,1,2", "both be the count"),
        ("setting,outcome,count\nZ,0,0", "all zero"),
        ("setting,outcome,count\n" + "Z" * 50 + ",0,1", "GiB"),
        ("setting,outcome,count,time\nZZ,00,1,1\nZZ,01,1,2", "no known exposure"),
        ("projector,count\nH,1\nQ,2", "Line 3.*not a projector"),
        ("pauli,expectation\nX,0.1", "shots"),
        ("pauli,expectation,shots\nX,1.1,10", r"Line 2.*outside \[-1, 1\]"),
        ("qwp,hwp,count\n0,0.785,1", "angle_unit"),
        ("phase,quadrature\n90,0.1", "angle_unit"),
        ('{"Z": {"0": 1,}}', "Line 1 is not valid JSON"),
        ("tomo_input = __import__('os').getcwd()", "Line 1 does not assign a plain value"),
        (archive(operators=np.array([{}]), counts=[1]), "never unpickled"),
        (b"PK\x03\x04 cut short", "damaged"),
    ],
    ids=lambda value: str(value)[-24:].replace("\\", ""),
)
def test_errors_name_the_line_and_the_cause(load, content, cause):
    with pytest.raises(ValueError, match=cause):
        load(content)


def test_an_option_that_cannot_apply_is_refused(load):
    with pytest.raises(ValueError, match="no meaning"):
        load(CLEAN, handedness="minus")


def test_size_limits_hold_before_parsing(tmp_path, load):
    with open(tmp_path / "huge.csv", "wb") as sparse:
        sparse.truncate(source.MAX_FILE + 1)
    with pytest.raises(ValueError, match="limit is 256 MiB"):
        jm.load(tmp_path / "huge.csv")
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as book:
        book.writestr("xl/workbook.xml", bytes(source.MAX_TEXT + 1))
    with pytest.raises(ValueError, match="limit is 64 MiB"):
        load(content.getvalue())


@pytest.mark.parametrize(
    "content",
    [
        "projector,count,exposure (s)\nH,300,1\nV,200,2",
        "basis,outcome,count,time\nZ,0,300,1\nZ,1,200,2",
    ],
)
def test_exposure_time_is_used(load, content):
    assert np.allclose(jm.estimate(*load(content)).rho, np.diag([0.75, 0.25]))


def test_an_absent_projector_was_not_measured(load):
    assert load("projector,count\nH,3\nD,2")[0].outcomes == 2


def test_wave_plate_vectors(load):
    table = "qwp,hwp,count\n0,0,1\n0,45,1\n45,22.5,1\n45,0,1\n-45,0,1\n0,22.5,1"
    assert same_rays(load(table)[0].kets, [H, V, D, R, L, L])
    assert same_rays(load(table, handedness="minus")[0].kets[-1:], [R])
    assert same_rays(load(table, plate_order="hwp-first")[0].kets[-1:], [D])
    two = load("hwp2 (rad),qwp2 (rad),hwp1 (rad),qwp1 (rad),n\n0.785398163,0,0,0,1")
    assert same_rays(two[0].kets, [np.kron(H, V)])


def test_homodyne_conventions(load):
    expected = jm.Homodyne([-np.pi / 2], [np.sqrt(2)], 5)
    m, _ = load("theta (deg),x\n90,2", phase_sign=-1, vacuum_variance=1.0, cutoff=5)
    assert np.allclose(m.kets, expected.kets)


KWIAT_ROW = """tomo_input = np.array([[2, 1000,2000,3000,5000, 1,2,3,4, 1,0,0,1]])
conf['NQubits'] = 2
conf['NDetectors'] = 2
conf['Window'] = [10,10,10,10]
conf['DoAccidentalCorrection'] = 'yes'"""


def test_kwiat_vectors(load):
    kets = ["1,0", "0,1", "1,1", "1,-1", "1,1j", "1,-1j"]
    rows = [f"[1,0,{n},{ket}]" for n, ket in zip([500, 500, 500, 500, 1000, 0], kets)]
    assert np.isclose(jm.estimate(*load(f"tomo_input = [{','.join(rows)}]")).rho[0, 1], -0.5j)

    m, counts = load(KWIAT_ROW)
    accidentals = np.array([0.01, 0.025, 0.03, 0.075])
    for outcome, level in enumerate([1, 0, 3, 2]):  # HV, HH, VV, VH
        p = m.probabilities(np.diag(np.eye(4)[level]))
        signal = (10 - accidentals.sum()) * np.eye(4)[outcome]
        assert np.allclose(counts.sum() * p / p.sum(), signal + accidentals)


def test_kwiat_configuration_is_found_beside_the_data(tmp_path):
    (tmp_path / "run_data.txt").write_text("tomo_input=[[1,0,0,30,10,1,0]]\nintensity=[2]")
    (tmp_path / "run_conf.txt").write_text(
        "conf['Efficiency']=[1,0.5]\nconf['Crosstalk']=[[9,1],[0,4]]"
    )
    assert np.allclose(
        jm.load(tmp_path / "run_data.txt")[0].operators, [np.diag([1.8, 0.2]), np.diag([0, 1])]
    )


QISKIT = json.dumps(
    [{"counts": {"010": 3, "01 0": 4, "0x2": 1}, "metadata": {"m_idx": [0, 2], "clbits": [1, 2]}}]
)


def test_qiskit_experiments_vector(load):
    m, counts = load(QISKIT)
    ket = np.kron(V, R)
    assert np.allclose(8 * m.probabilities(np.outer(ket, ket.conj())), counts)


SAMPLES = [
    *(v.encode() if isinstance(v, str) else v for v in VARIANTS.values()),
    KWIAT_ROW.encode(),
    QISKIT.encode(),
    b"projector,count,time\nHV,1,2\nRL,3,4",
    b"pauli,expectation,shots\nXI,0.5,10",
    b"phase,quadrature\n0.5,1.5",
    b'{"n_qubits":1,"measurement_states":{"H":[1,0]},"data":[{"basis":["H"],"counts":[5]}]}',
    archive(operators=[np.eye(2)], counts=[1], settings=[0]),
]


@settings(max_examples=1500)
@given(
    st.sampled_from(SAMPLES),
    st.floats(0, 1),
    st.integers(0, 6),
    st.binary(max_size=3) | st.text(',;"[]{}:-.e019\nZ ', max_size=4).map(str.encode),
)
def test_damaged_files_give_a_result_or_a_clear_error(load, sample, place, length, patch):
    start = int(place * len(sample))
    try:
        m, counts = load(sample[:start] + patch + sample[start + length :])
    except ValueError as error:
        assert str(error).endswith(".") and "counts: " in str(error)
    else:
        assert counts.shape == (m.outcomes,) and counts.min() >= 0 and counts.sum() > 0
