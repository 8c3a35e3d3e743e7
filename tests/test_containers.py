"""MATLAB, HDF5, NumPy and workbook files: nothing is dropped, and damage cannot hurt us."""

import io
import json
import resource
import struct
import warnings
import zlib

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import jaxmlme as jm
from jaxmlme.physics.paulis import pauli_matrix

from .cases import long_rows, workbook

KETS, COUNTS = np.array([[1, 0], [0, 1], [0.6, 0.8], [0.8, -0.6]]), np.array([90, 10, 40, 60])
DATA = {"kets": KETS, "counts": COUNTS}


def hdf5(arrays, attributes=(), **options):
    with h5py.File(stream := io.BytesIO(), "w") as saved:
        for name, array in arrays.items():
            saved.create_dataset(name, data=array, **(options if np.ndim(array) else {}))
        saved.attrs.update(attributes)
    return stream.getvalue()


def matlab(arrays, **options):
    savemat(stream := io.BytesIO(), arrays | {"kets": KETS.T}, **options)
    return stream.getvalue()


def npz(arrays):
    np.savez_compressed(stream := io.BytesIO(), **arrays)
    return stream.getvalue()


@pytest.mark.parametrize(("name", "power"), [("sigma", 1), ("std_err", 1), ("variance", 2)])
def test_error_bars_are_used_under_any_name(file, name, power):
    errors, arrays = np.array([0.001, 0.1]), {"observables": [pauli_matrix(c) for c in "XZ"]}
    arrays |= {"values": [0.98, 0.1], name: errors**power}
    assert np.allclose(jm.load(file(npz(arrays)))[0].errors, errors)
    with pytest.raises(ValueError, match="not understood"):
        jm.load(file(npz(arrays | {"uncertainty": 2 * errors})))


def test_the_unit_of_a_column_of_errors(file):
    text = "pauli,expectation,error {}\nX,0.98,1\nZ,0.1,100"
    assert np.allclose(jm.load(file(text.format("(1e-3)")))[0].errors, [0.001, 0.1])
    with pytest.raises(ValueError, match="not understood"):  # times 1000, or in units of it?
        jm.load(file(text.format("x1000")))


@pytest.mark.parametrize(
    "extra",
    [
        {"sample_b/counts": COUNTS[::-1]},
        {"delay_5/counts": COUNTS[::-1]},
        {"intensity": [1, 0.2, 1, 0.5]},
        {"run": [3, 1, 4, 1]},
        {"notes/background": 25},
    ],
)
def test_an_entry_is_not_harmless_by_its_name(file, extra):
    with pytest.raises(ValueError, match="not understood"):
        jm.load(path := file(hdf5(DATA | extra)), columns={"counts": "counts"})
    (group,) = (name.partition("/")[0] for name in extra)
    assert np.array_equal(jm.load(path, columns={group: "ignore"})[1], COUNTS)


def test_entries_that_are_harmless_by_their_content(file, command):
    extra = {
        "power": [2, 2, 2, 2],
        "timestamps": [1, 5, 6, 9],
        "wavelength": np.arange(9),
        "by": "me",
    }
    path = file(hdf5(DATA | extra, {"qubits": 1, "settings": [0, 0, 1, 1], "efficiency": 0.8}))
    assert jm.load(path)[0].settings.tolist() == [0, 0, 1, 1]
    assert all(name in command("inspect", path)[1] for name in (*extra, "@qubits", "@efficiency"))
    for attribute in ({"efficiency": [1, 0.5, 1, 0.5]}, {"background": 25}, {"gain": COUNTS}):
        with pytest.raises(ValueError, match="not understood"):
            jm.load(file(hdf5(DATA, attribute)))


def test_a_second_state_in_json_is_not_dropped():
    counts = {"Z": {"0": 7, "1": 3}}
    assert jm.load({"data": counts, "metadata": {"seed": 1, "qubits": [3]}})[1].tolist() == [7, 3]
    with pytest.raises(ValueError, match="'sample 2'"):
        jm.load({"data": counts, "sample 2": counts})


@pytest.mark.parametrize("pairs", [[[0.2, 0.003], [0.3, 0.003]], [[0.57, 0.01]]])
def test_a_mean_and_its_error_are_not_two_counts(file, pairs):
    text = "\n".join(f"{axis} {mean} {error}" for axis, (mean, error) in zip("XY", pairs))
    for content in (dict(zip("XY", pairs)), text):
        with pytest.raises(ValueError, match="mean and its error"):
            jm.load(file(content))
    with pytest.warns(jm.Caution, match="do not look like the counts"):
        jm.load({"X": [600, 1000], "Y": [480, 1000], "Z": [910, 1000]})


def test_the_order_of_a_qiskit_calibration(file):
    def entry(counts, **metadata):
        return {"counts": counts, "metadata": metadata}

    entries = [entry({"00": 90, "01": 10}, state_label="00"), entry({"11": 100}, state_label="11")]
    path = file(json.dumps([entry({"00": 5}, m_idx=[0, 0], clbits=[0, 1]), *entries]))
    m, _ = jm.load(path)
    assert np.allclose(m.readout[:, 1, 0], [0.1, 0]) and "order" in m._model.caveats.assumptions[0]
    m, _ = jm.load(path, calibration_order=[1, 0])
    assert np.allclose(m.readout[:, 1, 0], [0, 0.1]) and not m._model.caveats.assumptions


def test_the_vacuum_variance_is_used_and_checked():
    x, p = (own.ravel() for own in np.meshgrid(*[np.linspace(-4, 4, 17)] * 2))
    wigner = np.exp(-(x**2) - p**2) / np.pi
    stated = jm.load({"I": x, "Q": p, "wigner": wigner}, vacuum_variance=0.5, cutoff=4)
    assert stated[1].max() == pytest.approx(1)
    with pytest.warns(jm.Caution, match="parity reaches 2.00"):
        jm.load({"x": x / 2**0.5, "p": p / 2**0.5, "W": 2 * wigner}, cutoff=4)


def element(tag, body):
    return struct.pack("<II", tag, len(body)) + body + bytes(-len(body) % 8)


def matlab_object(name, kind):
    def array(flags, *parts):
        return element(14, element(6, struct.pack("<II", flags, 0)) + b"".join(parts))

    sizes, numbers = (
        element(5, struct.pack("<ii", 6, 1)),
        struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1),
    )
    inner = array(13, sizes, element(1, b""), element(6, numbers))
    return array(17, element(1, name), element(1, b"MCOS"), element(1, kind), inner)


def test_sound_matlab_files_load(file, tmp_path):
    beside = {
        "info": np.array([{"a": 1}, {"b": "two"}], object),
        "names": np.array(["a", "bc"], object),
    }
    content = matlab(DATA | beside) + matlab_object(b"who", b"string")
    content += matlab_object(b"began", b"datetime")
    assert np.array_equal(jm.load(file(content))[1], COUNTS)
    with pytest.raises(ValueError, match="'log' is not understood"):
        jm.load(file(content + matlab_object(b"log", b"table")))

    operators = KETS[:, :, None] * KETS[:, None]
    with h5py.File(path := tmp_path / "new.mat", "w", userblock_size=512) as saved:
        saved["counts"], saved["who"] = [COUNTS], np.array([[109], [101]], np.uint16)
        saved["who"].attrs["MATLAB_class"] = np.bytes_("char")
        parts = [saved.create_dataset(f"#refs#/{n}", data=own) for n, own in enumerate(operators)]
        saved["operators"] = np.array([[part.ref] for part in parts], h5py.ref_dtype)
    content = b"MATLAB 7.3".ljust(126) + b"IM" + path.read_bytes()[128:]
    assert np.allclose(jm.load(file(content))[0].operators, operators)


def test_a_crash_and_a_bomb_are_refused(file):
    content = bytearray(matlab(DATA))
    content[content.index(struct.pack("<II", 9, 64))] = 255  # the type of the kets' numbers
    with h5py.File(bomb := io.BytesIO(), "w") as saved:
        packer = zlib.compressobj(9)
        first, more = (
            packer.compress(bytes(2**24)) + packer.flush(zlib.Z_FULL_FLUSH) for _ in "ab"
        )
        chunked = saved.create_dataset("counts", (4,), float, chunks=(4,), compression="gzip")
        chunked.id.write_direct_chunk((0,), first + more * 79 + packer.flush())
    for own in (bytes(content), bomb.getvalue()):
        with pytest.raises(ValueError, match="damaged, or too large"):
            jm.load(file(own))
    assert np.array_equal(jm.load(file(matlab(DATA)))[1], COUNTS)


SAMPLES = {
    "MATLAB": lambda: matlab(DATA | {"info": {"who": "me", "n": [[1, 2]]}}),
    "packed MATLAB": lambda: matlab(DATA, do_compression=True),
    "HDF5": lambda: hdf5(DATA | {"notes/who": "me"}, {"date": "today"}, compression="gzip"),
    "NumPy": lambda: npz(DATA),
    "workbook": lambda: workbook([("setting", "outcome", "count"), *long_rows()]),
}


@pytest.mark.sweep
@pytest.mark.parametrize("kind", SAMPLES)
def test_a_damaged_byte_gives_a_result_or_a_refusal(file, kind):
    rng, sound, refused = np.random.default_rng(0), SAMPLES[kind](), 0
    used = np.flatnonzero(np.convolve(np.frombuffer(sound, np.uint8), np.ones(8), "same"))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    for place in rng.choice(used, 200):  # not in the long runs of zeros
        content = bytearray(sound)
        content[place] ^= rng.integers(1, 256)
        try:
            with warnings.catch_warnings(action="ignore"):
                m, counts = jm.load(file(bytes(content)))
            assert counts.shape[-1] == m.outcomes
        except ValueError:
            refused += 1
    assert refused > 10 and resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before < 2**19
