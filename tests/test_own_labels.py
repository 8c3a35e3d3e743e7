"""A laboratory's own labels, files of options, containers of arrays, and lossy gates."""

import io
import json
import struct
import tomllib
import warnings
import zlib

import h5py
import numpy as np
import pytest
from qiskit import quantum_info as qi
from scipy.io import savemat
from scipy.linalg import expm

import jaxmlme as jm
from benchmarks.families import pure
from benchmarks.problems import born, random_state, trace_distance
from jaxmlme.measurements.process import loss_warning
from jaxmlme.physics.paulis import pauli_matrix

X, Y, Z = map(pauli_matrix, "XYZ")


def test_pulses_and_levels_of_a_qubit_and_a_qutrit(file):
    turn, fourier = (
        np.array([[1, 1j], [1, -1j]]),
        np.exp(2j * np.pi / 3) ** np.outer(*[range(3)] * 2),
    )
    states = {
        "Id": np.eye(2),
        "X90": turn,
        "F": fourier,
        "g": [1, 0, 0],
        "e": [0, 1, 0],
        "f": [0, 0, 1],
    }
    rho = random_state(np.random.default_rng(0), 6)
    rows = ["pulse 1,pulse 2,state,count"]
    for name, basis in [("Id", np.eye(2)), ("X90", turn)]:
        for i, j in np.ndindex(2, 3):
            p = np.vdot(pure(basis[i], fourier[j]), rho).real
            rows.append(f"{name},F,{'gef'[i]}{'gef'[j]},{1e9 * p:.0f}")
    m, counts = jm.load(file("\n".join(rows)), states=states)
    assert m.dim == 6 and np.allclose(m.probabilities(rho), counts / 1e9, atol=1e-8)


@pytest.mark.parametrize(
    ("states", "cause"),
    [
        ({"a": [1, 0]}, "'b' is not a ket"),
        ({"a": [1, 0], "b": [1, 0, 0]}, "another dimension"),
        ({"a": [[1, 0], [1, 1]]}, "not orthogonal"),
        ({"a": []}, "neither a ket nor a basis"),
        ({"a": [0, 0]}, "neither a ket nor a basis"),
        ({"c": [1, 0]}, "not a projector"),
    ],
)
def test_bad_labels(file, states, cause):
    with pytest.raises(ValueError, match=cause):
        jm.load(file("projector,count\na,5\nb,7"), states=states)


def test_a_refusal_prints_the_file_of_options_that_mends_it(file, command):
    counts = file("early or late,Anzahl,count\nearly,1,700\nlate,2,300\nboth,7,500")
    code, _, error = command("inspect", counts)
    draft = tomllib.loads(error[error.index("[columns]") :])
    assert code == 2 and list(draft["states"]) == ["early", "late", "both"]
    assert list(draft["columns"]) == ["early or late", "Anzahl"]
    options = (
        '[columns]\nAnzahl = "ignore"\n[states]\nearly = [1, 0]\nlate = [0, 1]\nboth = [1, "1i"]'
    )
    code, out, _ = command("inspect", counts, "--options", file(options, "lab.toml"), "--json")
    assert code == 0 and json.loads(out)["counts"] == 1500
    code, _, error = command("inspect", counts, "--options", file("bit_ordre = 1", "lab.toml"))
    assert code == 2 and "'bit_ordre' is no option" in error


def test_a_printed_dictionary_is_not_evaluated(file, tmp_path):
    text = "{'Z': Counter({'0': np.int64(5), '1': 2, '0': 1})}"
    assert jm.load(file(text))[1].tolist() == [6, 2]
    with pytest.raises(ValueError, match="not valid JSON"):
        jm.load(file(f"{{'Z': open({str(tmp_path / 'made')!r}, 'w')}}"))
    assert not (tmp_path / "made").exists()


def test_matlab_keeps_the_outcome_last_in_each_of_its_forms(file, tmp_path):
    operators = np.array([pure(ket) for ket in ([1, 1j], [1, -1j])])  # as many as their dimension
    cells = np.empty(2, object)
    cells[0], cells[1] = operators
    last = np.moveaxis(operators, 0, -1)
    for content in ({"operators": last}, {"run": {"operators": cells}}):
        savemat(stream := io.BytesIO(), content | {"counts": [[7, 3]]}, do_compression=True)
        m, counts = jm.load(file(stream.getvalue()))
        assert np.allclose(m.operators, operators) and counts.tolist() == [7, 3]
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as new:
        new["operators"] = np.rec.fromarrays([last.T.real, last.T.imag], names="real,imag")
        new["counts"] = [[7.0], [3.0]]
    content = b"MATLAB 7.3".ljust(126) + b"IM" + (tmp_path / "new.mat").read_bytes()[128:]
    assert np.allclose(jm.load(file(content))[0].operators, operators)


def test_containers_are_refused_before_they_are_unpacked(file, tmp_path):
    with h5py.File(tmp_path / "large.h5", "w") as large:
        large.create_dataset("counts", (2**20, 2**20), float, compression="gzip")
    with h5py.File(tmp_path / "outside.h5", "w") as outside:
        outside.create_dataset("counts", (4,), float, external=[(str(file(bytes(32))), 0, 32)])
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + bytes(1000))
    bomb = b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed
    for path, cause in [
        (tmp_path / "large.h5", "limit is"),
        (tmp_path / "outside.h5", "other files"),
        (file(bomb, "bomb.mat"), "limit is"),
        (file(bomb[:-9], "cut.mat"), "damaged"),
    ]:
        with pytest.raises(ValueError, match=cause):
            jm.load(path)


def test_a_lossy_gate_comes_back_with_its_success(tmp_path):
    kraus = expm(-0.4j * (X + Z)) @ np.diag([1, 0.6]) @ expm(0.3j * Y + 0.2j * X)
    labels, outcomes = ["0", "1", "+", "-", "+i", "-i"], jm.Pauli(["X", "Y", "Z"])
    m = jm.Process(labels, outcomes, lossy=True)
    counts = 1e4 * np.ravel(outcomes.probabilities(kraus @ np.asarray(m.inputs) @ kraus.conj().T))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jm.save_fit(tmp_path / "fit.npz", jm.estimate(m, counts))
    fit = jm.load_fit(tmp_path / "fit.npz")
    assert fit.converged and trace_distance(fit.rho, pure(kraus.T.ravel())) < 1e-6
    assert np.allclose(fit.success, kraus.conj().T @ kraus, atol=1e-6)
    weights = born(np.array([np.eye(2), X, Y, Z]), (kraus + kraus.conj().T) / 4) + 0j
    weights += 1j * born(np.array([np.eye(2), X, Y, Z]), (kraus - kraus.conj().T) / 4j)
    assert np.allclose(fit.chi, np.outer(weights, weights.conj()), atol=1e-6)
    found, truth = jm.fidelity_bounds(m, np.round(counts), "H"), jm.fidelity(fit, "H")
    assert truth - 0.03 < found.lower < truth < found.upper < truth + 0.03
    with pytest.warns(UserWarning, match="--lossy"):
        jm.estimate(jm.Process(labels, outcomes), counts)


def test_even_and_arbitrary_totals_are_not_taken_for_loss():
    m, rng = jm.Process(list("HVDR"), jm.Pauli(["X", "Y", "Z"])), np.random.default_rng(0)
    for means in (np.full(24, 500), np.repeat(np.tile([500, 1000, 4000], 4), 2)):
        assert not any(loss_warning(m._model, rng.poisson(means)) for _ in range(200))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_diamond_distance_in_closed_form_and_against_qiskit():
    angles, strengths = np.array([0, 1e-4, 0.3, 2, np.pi]), np.array([1e-6, 0.1, 0.5, 1, 4 / 3])
    chois = [2 * pure(expm(-0.5j * angle * (0.6 * X + 0.8 * Y)).T.ravel()) for angle in angles]
    assert np.allclose(jm.diamond_distance(chois, "identity"), np.sin(angles / 2), 0, 1e-9)
    ideal, p = 2 * pure([1, 0, 0, 1]), strengths[:, None, None]
    found = jm.diamond_distance((1 - p) * ideal + p * np.eye(4) / 2, np.eye(2))
    assert np.allclose(found, 3 * strengths / 4, 0, 1e-9)
    pairs = [
        [qi.Choi(qi.random_quantum_channel(2, seed=2 * s + k)) for k in (0, 1)] for s in range(5)
    ]
    found = jm.diamond_distance(*(np.array([pair[k].data for pair in pairs]) for k in (0, 1)))
    expected = [qi.diamond_norm(a - b, solver="CLARABEL") / 2 for a, b in pairs]
    assert np.allclose(found, expected, 0, 1e-6)
    with pytest.raises(ValueError, match="fit.choi"):
        jm.diamond_distance(ideal / 2, "H")


def test_qiskit_processes_with_six_inputs_and_a_readout_calibration(file):
    inputs = [pure(ket) for ket in ([1, 0], [0, 1], [1, 1], [1, -1], [1, 1j], [1, -1j])]
    confusion, gate = np.array([[0.9, 0.2], [0.1, 0.8]]), np.diag([1, 1j])

    def entry(metadata, p):
        counts = dict(zip("01", np.round(1e6 * confusion @ p).tolist()))
        return {"counts": counts, "metadata": {"composite_metadata": [metadata]}}

    entries = [entry({"state_label": str(bit)}, np.eye(2)[bit]) for bit in (0, 1)]
    for k, axis in np.ndindex(6, 3):
        mean = np.trace([Z, X, Y][axis] @ gate @ inputs[k] @ gate.conj().T).real
        metadata = {"clbits": [0], "m_idx": [axis], "p_idx": [k]}
        entries.append(entry(metadata, [(1 + mean) / 2, (1 - mean) / 2]))
    m, counts = jm.load(file(json.dumps(entries)))
    assert np.allclose(m.probabilities(pure(gate.T.ravel())), counts / 1e6, atol=1e-6)
    assert np.array_equal(m._model.caveats.calibration[1], [[1e6, 1e6]])


def test_a_row_of_units_below_projectors_is_not_their_header(tmp_path):
    (path := tmp_path / "runs.csv").write_text("run,H,V,D\n-,-,-,-\n1,70,30,55\n2,72,29,51\n")
    m, counts = jm.load(path)
    assert counts.sum() == 307 and counts @ m.probabilities(np.diag([1.0, 0])) == pytest.approx(195)
