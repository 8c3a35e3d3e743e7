"""Records of many qubits: their marginals, and bounds with no state."""

import itertools
import json

import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import registers
from benchmarks.families import all_settings, sample
from benchmarks.problems import random_state
from benchmarks.registers import cluster_shots, ghz_shots, line_generators, misread
from jaxmlme.certify.scores import scores_of
from jaxmlme.certify.sums import Term
from jaxmlme.physics.paulis import Generators, pauli_matrix


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def strings(bits):
    return ["".join(map(str, shot)) for shot in bits]


def test_sixty_qubits_are_bounded_tightly_and_a_product_is_not(rng):
    axes, results = ghz_shots(rng, 60, 0.8)
    found = jm.fidelity_bounds(*jm.from_shots(axes, results), "ghz")
    assert 0.775 < found.lower < 0.8 < found.upper and found.entangled and found.guaranteed
    assert "proves genuine multipartite" in repr(found)
    for kept in (np.arange(61), np.r_[0, 60], np.r_[0, 2:61:2]):
        record = jm.from_shots(axes[kept], registers.plus_shots(rng, axes[kept]))
        assert jm.fidelity_bounds(*record, "ghz").lower < 0.05


def test_missing_settings_are_named(rng):
    axes, results = ghz_shots(rng, 20, 0.9)
    with pytest.warns(UserWarning, match="phase 20π/20"):
        found = jm.fidelity_bounds(*jm.from_shots(axes[:-1], results[:-1]), "ghz")
    assert (found.lower, found.upper, found.entangled) == (0, 1, False)
    settings, results = cluster_shots(rng, 20, 0.9)
    with pytest.warns(UserWarning, match="ZX" * 10):
        jm.fidelity_bounds(*jm.from_shots(settings[:1], results[:1]), line_generators(20))


def test_opposite_axes_and_other_grids_of_phases(rng):
    axes, results = ghz_shots(rng, 9, 0.9)
    plain = jm.fidelity_bounds(*jm.from_shots(axes, results), "ghz")
    flips = rng.integers(2, size=axes.shape[:2])
    turned = jm.from_shots(
        axes * (1 - 2 * flips[..., None]), [*map(np.bitwise_xor, results, flips)]
    )
    assert np.isclose(jm.fidelity_bounds(*turned, "ghz").lower, plain.lower)

    # Exact counts of any state give its fidelity, here from 2n + 2 phases around the circle.
    rho, axes = random_state(rng, 8), registers.scan_axes(3, np.pi * np.arange(8) / 4)
    m, _ = jm.marginal(*jm.from_shots(axes, [["000"]] * 9), (0, 1, 2))
    rows = np.round(1e12 * np.reshape(m.probabilities(rho), (9, 8)))
    order = np.lexsort(jm.from_shots(axes, [["000"]] * 9)[0].choices.T)
    record = jm.from_shots(axes[order], [dict(enumerate(row)) for row in rows])
    found, truth = jm.fidelity_bounds(*record, "ghz"), jm.fidelity(rho, "ghz")
    assert truth - 1e-5 < found.lower <= truth <= found.upper < truth + 1e-5


def test_a_cluster_of_a_hundred_qubits(rng):
    found = jm.fidelity_bounds(*jm.from_shots(*cluster_shots(rng, 100, 0.8)), line_generators(100))
    assert 0.74 < found.lower < 0.8 < found.upper and found.entangled
    record = jm.from_shots(["XXXX", "ZZZZ"], [["0000"] * 500] * 2)
    two_pairs = jm.fidelity_bounds(*record, ["XXII", "ZZII", "IIXX", "IIZZ"])
    assert two_pairs.lower > 0.98 and not two_pairs.entangled
    assert jm.fidelity_bounds(*record, ["XXII", "-ZZII", "IIXX", "IIZZ"]).upper < 0.02
    assert np.isclose(
        jm.fidelity_bounds(*record, "ghz", tolerance=0.1).lower, two_pairs.lower - 0.2
    )


@pytest.mark.parametrize(
    ("simulate", "target"), [(ghz_shots, "ghz"), (cluster_shots, line_generators(16))]
)
def test_the_level_holds_with_a_short_calibration(rng, simulate, target):
    records = [jm.from_shots(*misread(rng, *simulate(rng, 16, 0.9))) for _ in range(40)]
    found = [jm.fidelity_bounds(*record, target) for record in records]
    assert np.mean([not own.lower <= 0.9 <= own.upper for own in found]) <= 0.05
    assert np.mean([own.entangled for own in found]) > 0.9


def test_scores_undo_the_readout_exactly(rng):
    qubits, keys = 5, all_settings(5, "01")
    wrong = rng.uniform(0, 0.2, (qubits, 2))
    readout = np.where(np.eye(2, dtype=bool), 1 - wrong[:, None], wrong[:, None])
    bits, truth = np.array([list(key) for key in keys], int), rng.dirichlet(np.ones(32))
    seen = np.prod(readout[np.arange(qubits), bits[:, None], bits], axis=2) @ truth
    shots, counts = jm.from_shots(["Z" * qubits], [dict(zip(keys, seen))], readout)
    for checks in ([[1, 1, 0, 0, 0], [1, 0, 1, 0, 1], [0, 1, 0, 1, 1]], [[1, 0, 1, 1, 0]]):
        odd = rng.integers(2, size=(1, len(checks)))
        scores = scores_of(shots, counts, Term(1, np.array([0]), np.array(checks) > 0, odd > 0))
        passing = np.all(bits @ np.transpose(checks) % 2 == odd, axis=1)
        assert np.isclose(scores.values @ scores.counts, truth @ passing)
        assert np.ptp(scores.values) <= scores.spread + 1e-12


def test_a_calibration_is_charged_on_the_dense_route_too(rng):
    misses, z = np.zeros(2), pauli_matrix("Z")
    for _ in range(60):
        wrong = rng.binomial(200, 0.05, 2)
        calibration = np.where(np.eye(2, dtype=bool), 200 - wrong, wrong)[None]
        counts = rng.multinomial(10**6, [0.77, 0.23])  # ⟨Z⟩ = 0.6, read with 5% errors
        for place, readout in enumerate([calibration, calibration / 200]):
            found = jm.bounds(jm.Pauli(["Z"], readout=readout), counts, z)
            misses[place] += not found.lower <= 0.6 <= found.upper
    assert misses[0] <= 3 and misses[1] > 30


@pytest.mark.parametrize("source", ["qiskit", "cirq", "pennylane", "braket"])
def test_marginals_and_bounds_agree_with_the_dense_route(rng, source):
    labels = ["".join(rng.choice(list("XYZ"), 5)) for _ in range(12)] + ["ZXZZY"]
    dense, rho = jm.Pauli(labels), random_state(rng, 32, 1)
    counts = sample(rng, dense, np.asarray(dense.probabilities(rho)), 10**7).reshape(-1, 32)
    order = -1 if source == "qiskit" else 1
    given = {
        label + "Z" * 15: {
            (key + "0" * 15)[::order]: n for key, n in zip(all_settings(5, "01"), row)
        }
        for label, row in zip(labels, counts)
    }
    wide = jm.interop.from_counts(given, source=source)
    m, kept = jm.marginal(*wide, (3, 1))
    swapped = np.asarray(jm.partial_trace(rho, (2,) * 5, (1, 3))).reshape(2, 2, 2, 2)
    expected = m.probabilities(swapped.transpose(1, 0, 3, 2).reshape(4, 4))
    assert np.allclose(kept / np.bincount(m.settings, kept)[m.settings], expected, atol=1e-3)
    assert np.array_equal(jm.marginal(dense, counts.ravel(), (3, 1))[1], kept)
    found, truth = jm.bounds(*wide, "ZXIIY" + "I" * 15), np.trace(rho @ pauli_matrix("ZXIIY")).real
    assert truth - 2e-3 < found.lower < truth < found.upper < truth + 2e-3


def test_batches_and_conditions():
    record = jm.from_shots(["ZZZ", "ZXX", "IIZ"], [{"000": 5, "111": 7}, ["011"] * 2, [[0, 0, 1]]])
    m, counts = jm.marginal(*record, [(0, 1), (1, 2)])
    tallies = [dict(zip(m.labels, row.reshape(-1, 4).tolist())) for row in counts]
    assert tallies[0]["ZX"] == [0, 2, 0, 0] and tallies[1]["IZ"] == [0, 1, 0, 0]
    assert jm.marginal(*record, 1, given={0: 1})[1].tolist() == [0, 0, 0, 7]
    assert jm.marginal(*record, 0, given={2: "X1"})[1].tolist() == [2, 0]
    with pytest.raises(ValueError, match="differ on the given qubit 2"):
        jm.marginal(*record, 0, given={2: 1})


def test_generators_give_their_state():
    for generators in (["XZI", "ZXZ", "-IZX"], ["-YYX", "ZZI", "IZZ"]):
        ket = Generators.of(generators, 3).ket()
        for text in generators:
            sign = -1 if text[0] == "-" else 1
            assert np.allclose(sign * pauli_matrix(text[-3:]) @ ket, ket)


WIDE = jm.from_shots(["Z" * 20], [["0" * 20]])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jm.from_shots(["ZZZ"], [{"000": 1, "01": 1}]), "length of 2 bits"),
        (lambda: jm.from_shots(["ZZZ"], [["0000", "01"]]), "length of 4 bits"),
        (lambda: jm.from_shots(["ZZZ"], [["0x0", "012"]]), "symbol '2'"),
        (lambda: jm.from_shots(["ZZZ"], [[[0, 1, 2]]]), "Give 0 or 1"),
        (lambda: jm.from_shots(["ZZZ"], [{"000": -1}]), "negative"),
        (lambda: jm.from_shots(["ZZZ", "XX"], [[], []]), "3 and 2 letters"),
        (lambda: jm.from_shots(np.ones((1, 2, 3)), [["00"]]), "length 1"),
        (lambda: jm.marginal(*WIDE, (3, 20)), "out of range"),
        (lambda: jm.marginal(*WIDE, (3, 3)), "twice"),
        (lambda: jm.estimate(*WIDE), "jm.marginal"),
        (lambda: jm.uniqueness(*WIDE), "jm.marginal"),
        (lambda: jm.fidelity_bounds(*WIDE, ["X" * 20, "Z" + "I" * 19]), "commute"),
        (lambda: jm.fidelity_bounds(*WIDE, ["Z" * 20]), "20 independent"),
    ],
)
def test_bad_input(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_a_parity_scan_from_files(rng, tmp_path, command):
    axes, results = ghz_shots(rng, 20, 0.9, 50)
    expected = jm.fidelity_bounds(*jm.from_shots(axes, results), "ghz").lower
    phases = [f"{np.pi * k / 20:.6f}" for k in range(1, 21)]
    layouts = {
        "setting,phase,outcome": ["Z,", *(f"X,{phase}" for phase in phases)],
        "phase (deg),bitstring": ["Z", *(9 * k for k in range(1, 21))],
    }
    for header, names in layouts.items():
        rows = [f"{name},{shot}" for name, bits in zip(names, results) for shot in strings(bits)]
        (tmp_path / "scan.csv").write_text("\n".join([header, *rows]))
        code, out, _ = command("verify", tmp_path / "scan.csv", "--target", "ghz", "--json")
        record = json.loads(out)
        assert code == 0 and record["entangled"] and abs(record["lower"] - expected) < 1e-4
    code, _, error = command("estimate", tmp_path / "scan.csv")
    assert code == 2 and "--qubits" in error


def test_a_sweep_of_states_is_no_parity_scan(tmp_path):
    rows = [f"{s},{phase},00,5" for s, phase in itertools.product(("XX", "ZZ"), (0, 1))]
    (tmp_path / "sweep.csv").write_text("\n".join(["setting,phase,outcome,count", *rows]))
    with pytest.raises(ValueError, match="--by"):
        jm.load(tmp_path / "sweep.csv")


@pytest.mark.sweep
def test_pairs_from_the_command(rng, tmp_path, command):
    # Bell pairs on 0-1, 2-3 and so on.
    record = {}
    for a, b in all_settings(2):
        bits = rng.integers(2, size=(500, 16))
        bits[:, 1::2] = bits[:, ::2] ^ (a == "Y") if a == b else bits[:, 1::2]
        record[(a + b) * 8] = strings(bits)
    (path := tmp_path / "chip.json").write_text(json.dumps(record))
    outputs = "--plot", tmp_path / "map.png", "--table", tmp_path / "pairs.csv"
    code, out, _ = command("verify", path, "--pairs", *outputs, "--json")
    rows = json.loads(out)["pairs"]
    assert code == 0 and [row["entangled"] for row in rows] == [j % 2 == 0 for j in range(15)]
    assert all(0.45 < row["lower"] <= 0.5 for row in rows[::2])
    assert len((tmp_path / "pairs.csv").read_text().splitlines()) == 16
    out = command("estimate", path, "--qubits", "4,5", "--json")[1]
    assert json.loads(out)["rho"]["real"][0][3] > 0.49
