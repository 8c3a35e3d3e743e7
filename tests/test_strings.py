"""Means of Pauli strings around the fit: `means`, `expectation`, wide claims and the command."""

import csv
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import spins
from benchmarks.families import all_settings, pure
from benchmarks.problems import born, ginibre, random_state
from jaxmlme.physics.paulis import pauli_matrix

FORMATS = Path(__file__).parent / "formats"
CLUSTER = [("I" * j + "ZXZ" + "I" * 40)[1:41] for j in range(40)]
THREE = spins.local_strings(3, spins.chain(3))


def table(strings, values, error=0.003):
    rows = (f"{string},{value},{error}" for string, value in zip(strings, values))
    return "\n".join(["pauli,value,error", *rows])


def test_strings_become_matrices_only_when_read():
    m = jm.Values(["xy", "ZI"], 0.1)
    assert [leaf.shape for leaf in jax.tree.leaves(m)] == [(2,)]
    assert np.array_equal(m.observables, [pauli_matrix("XY"), pauli_matrix("ZI")])
    m.operators = -m.operators
    assert m.probabilities(np.diag([1.0, 0, 0, 0]))[1] == -1
    with pytest.raises(ValueError, match="'XQ' is not a Pauli string of 2 qubits"):
        jm.Values(["ZZ", "XQ"])


def test_expectation_takes_every_form_of_state_and_observable():
    rng, strings = np.random.default_rng(0), ["XYZ", "IIY", "III"]
    matrices, ket = np.array(list(map(pauli_matrix, strings))), ginibre(rng, 8)
    states = np.array([random_state(rng, 8) for _ in range(2)])
    for observables in (strings, matrices, [strings[0], *matrices[1:]]):
        assert np.allclose(jm.expectation(ket, observables), born(matrices, pure(ket)))
        assert np.allclose(jm.expectation(states, observables), [born(matrices, a) for a in states])
    assert jm.expectation(states, "XYZ").shape == jm.expectation(states, matrices[0]).shape == (2,)
    assert jm.expectation("ghz", "X" * 18) == pytest.approx(1)
    slope = jax.grad(lambda t: jm.expectation(jax.numpy.array([1, t]), "X"))(0.5)
    assert slope == pytest.approx(2 * (1 - 0.25) / 1.25**2)
    with pytest.raises(ValueError, match="dimension 4, and the state 8"):
        jm.expectation(ket, "XX")


@pytest.mark.parametrize("readout", [None, [[[0.95, 0.1], [0.05, 0.9]]] * 3])
def test_means_of_counts_are_unbiased_and_know_their_covariance(readout):
    rng, m = np.random.default_rng(0), jm.Pauli(all_settings(3, "XYZ")[::2], readout=readout)
    rho, strings = (
        0.7 * pure(np.eye(8)[0]) + 0.3 * random_state(rng, 8),
        ["ZII", "ZIZ", "IIZ", "XYI"],
    )
    chances = np.asarray(m.probabilities(rho)).reshape(-1, 8)
    counts = rng.multinomial(200, chances, (1000, len(chances))).reshape(1000, -1)
    values_m, values = jm.means(m, counts, strings)
    truth = born(np.array(list(map(pauli_matrix, strings))), rho)
    assert np.all(np.abs(values.mean(axis=0) - truth) < 4 * values_m.errors / 1000**0.5)
    assert np.allclose(values.std(axis=0), values_m.errors, rtol=0.1)
    redrawn = values_m._model.noise.resample(rng, None, None, np.tile(truth, (4000, 1)))
    assert np.corrcoef(values.T)[0, 1] > 0.2
    assert np.abs(np.corrcoef(redrawn.T) - np.corrcoef(values.T)).max() < 0.12


def test_means_of_a_wide_record_state_no_level():
    record = jm.from_shots(["Z" * 40, "X" * 40], [{"0" * 40: 70, "1" * 40: 30}, {"0" * 40: 50}])
    strings = ["Z".ljust(40, "I"), "ZZ".ljust(40, "I"), "X" * 40]
    m, values = jm.means(*record, strings)
    assert np.allclose(values, [0.4, 1, 1]) and np.all(m.errors > 0.01)
    with pytest.warns(jm.Caution, match="share their shots"):
        found = jm.bounds(m, values, strings[0])
    assert not found.guaranteed and "95%" not in repr(found)
    assert jm.marginal(m, values, [0, 1])[0]._model.caveats.doubts
    with pytest.raises(ValueError, match="No setting measures YI"):
        jm.means(*record, ["Y".ljust(40, "I")])


def test_error_bars_of_a_hamiltonian_from_shared_shots():
    rng, m = np.random.default_rng(0), jm.Pauli([a + b + a for a, b in all_settings(2, "XYZ")])
    h = 0.2 * rng.normal(size=len(THREE)) + 0.6 * np.isin(THREE, ["ZZI", "IZZ", "ZII"])
    rho = spins.thermal_state(spins.sparse_paulis(THREE), h)[0]
    chances = np.asarray(m.probabilities(rho)).reshape(9, 8)
    counts = rng.multinomial(10**5, chances, (400, 9)).reshape(400, -1)
    scatter = np.std(jm.estimate(*jm.means(m, counts, THREE)).hamiltonian, axis=0)
    found = jm.bootstrap(*jm.means(m, counts[0], THREE), "hamiltonian", samples=400)
    assert np.abs(found.error / scatter - 1).max() < 0.25


def test_wide_means_bound_their_strings_at_the_stated_level():
    m, truth = jm.Values([*CLUSTER, CLUSTER[0]], 0.01), np.full(41, 0.9)
    values = np.random.default_rng(0).normal(truth, 0.01, (4000, 41))
    found = jm.bounds(m, values, [CLUSTER[0], "-" + CLUSTER[1], "I" * 40])
    missed = (found.lower > [0.9, -0.9, 1]) | (found.upper < [0.9, -0.9, 1])
    assert 0.01 < missed[:, :2].mean() < 0.05 and not missed[:, 2].any()
    widths = (found.upper - found.lower).mean(axis=0)
    assert widths[0] == pytest.approx(widths[1] / 2**0.5) and "Gaussian" in found.assumptions[0]
    loose = jax.jit(lambda y: jm.bounds(m, y, CLUSTER[0], tolerance=0.02).lower)(values[0])
    assert loose == pytest.approx(found.lower[0, 0] - 0.02)
    with pytest.warns(jm.Caution, match="missing: YYY"):
        assert jm.bounds(m, values[0], "Y" * 40).lower == -1
    with pytest.warns(jm.Caution, match="refute"):
        assert jm.bounds(m, truth + 0.3, CLUSTER[0]).misfit


def test_generators_bound_the_fidelity_of_a_wide_stabiliser_state():
    # One Z error, on a random qubit, with chance 0.2: the fidelity is 0.8, and the bound is tight.
    m, rng = jm.Values(CLUSTER, 0.002), np.random.default_rng(0)
    found = jm.fidelity_bounds(m, rng.normal(1 - 2 * 0.2 / 40, 0.002, (2000, 40)), CLUSTER)
    assert np.mean(found.lower > 0.8) < 0.025 and found.lower.min() > 0.75 and found.entangled.all()
    product = jm.fidelity_bounds(m, np.arange(40) % 2.0, CLUSTER)  # of 0+0+…
    assert product.lower == 0 and product.upper < 0.51 and not product.entangled
    with pytest.warns(jm.Caution, match="missing"):
        assert jm.fidelity_bounds(m, np.ones(40), "ghz").lower == 0
    with pytest.raises(ValueError, match="too large"):
        jm.verify_entanglement(m, np.ones(40))
    with pytest.raises(ValueError, match="Bound a measured string"):
        jm.bounds(jm.Values(["X" * 16], 0.1), [0.0], "purity")


def test_marginals_of_means_keep_the_strings_within():
    strings = spins.local_strings(30, spins.chain(30))
    m, values = jm.Values(strings, 0.01), np.arange(len(strings)) / 1000
    pair, kept = jm.marginal(m, values, (5, 4))
    labels = pair._model.operators.strings.labels
    assert (
        len(labels) == 15 and kept[labels.index("XZ")] == values[strings.index("IIIIZX" + "I" * 24)]
    )
    batch, both = jm.marginal(m, values, [(5, 4), (8, 9)])
    assert both.shape == (2, 15) and batch.dim == 4 and set(both[0]) == set(kept)
    with pytest.raises(ValueError, match="one at a time"):
        jm.marginal(m, values, [(5, 4), (8, 20)])


def test_the_command_reads_means_of_any_width(command, file):
    path = file(table(CLUSTER, np.full(40, 0.99), 0.002))
    shown = json.loads(command("bounds", path, "--pauli", CLUSTER[3], "--json")[1])
    assert shown["lower"][0] < 0.99 < shown["upper"][0] < 0.995
    assert "40 qubits are genuinely" in command("verify", path, "--target", ",".join(CLUSTER))[1]
    for words in (["estimate"], ["verify"], ["bounds", "--figure", "purity"]):
        code, _, complaint = command(words[0], path, *words[1:])
        assert code == 2 and "--qubits" in complaint
    assert command("inspect", path)[0] == 0


@pytest.mark.parametrize("sizes", [[3], pytest.param([6, 5], marks=pytest.mark.sweep)])
def test_the_command_writes_the_hamiltonian_with_its_errors(command, file, tmp_path, sizes):
    rng = np.random.default_rng(0)
    case, out = spins.planted_blocks(rng, sizes), tmp_path / "h.csv"
    path = file(table(case.strings, rng.normal(case.means, 0.003)))
    for words in (["--json"], ["--target", "ghz", "--samples", "3"] if sum(sizes) > 3 else []):
        code, printed, _ = command("estimate", path, "--hamiltonian", out, *words)
        assert code == 0 and "only if the state is thermal" in printed
        rows = list(csv.DictReader(out.read_text().splitlines()))
        assert [row["pauli"] for row in rows] == case.strings and rows[0]["format_version"] == "1"
        if words == ["--json"]:
            h, errors = np.array([[r["coefficient"], r["standard_error"]] for r in rows], float).T
            assert 0.6 < np.sqrt(np.mean(((h - case.h) / errors) ** 2)) < 1.4
            assert json.loads(printed)["hamiltonian"]["errors"] == errors.tolist()


def test_the_command_says_when_there_is_no_hamiltonian(command, file, root, tmp_path):
    out = tmp_path / "h.csv"
    code, printed, _ = command("estimate", file(table("XZ", [0, 1.01])), "--hamiltonian", out)
    assert code == 0 and "lacks full rank" in printed and "\nX,,," in out.read_text()
    code, _, complaint = command(
        "estimate", root / "examples/simulated_bell.csv", "--hamiltonian", out
    )
    assert code == 2 and "pauli,value,error" in complaint


@pytest.mark.sweep
def test_the_command_samples_traces_and_maps_pairs(command, file):
    case = spins.planted_blocks(np.random.default_rng(0), [4, 4, 4])
    path = file(table(case.strings, case.means))
    code, printed, _ = command("estimate", path, "--trace-samples", 16, "--json")
    shown = json.loads(printed)
    assert code == 0 and shown["status"] == "sampled" and shown["rho"] is None
    assert np.std(shown["hamiltonian"]["coefficients"] - case.h) < 10 * max(shown["sampling_error"])
    assert "of 2 pairs are certified" in command("verify", path, "--pairs", "0-1,3-4")[1]


def test_a_released_study_of_a_file_of_means_resumes(file, tmp_path):
    shutil.copytree(FORMATS / "a414886" / "simulated_study_of_means", tmp_path / "study")
    m, values = jm.load(file(table(["XY", "YZ", "ZI"], [0.1, 0.2, 0.3], 0.01)))
    fits = jm.run_study(m, [values, 2 * values], tmp_path / "study", chunk_size=1)
    assert np.allclose(fits.probabilities, [values, 2 * values])
    assert np.isnan(fits.hamiltonian[0]).all() and np.isfinite(fits.hamiltonian[1]).all()
