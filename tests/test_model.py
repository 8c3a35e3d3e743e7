"""What is known of a measurement travels with it, and every function treats it alike."""

import json
import pickle
import subprocess
import sys
from functools import reduce

import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks.families import all_settings, pure

from .test_measurements import FLIPS, dense_pauli

NET = "setting,outcome,net counts\nZ,0,480\nZ,1,520\nX,0,990\nX,1,10"
NINE = jm.Pauli(all_settings(2))
COUNTS = np.round(1000 * np.asarray(NINE.probabilities(np.diag([0.7, 0.1, 0.1, 0.1]))))
RECORD = jm.from_shots(["ZZ", "XX"], [{"00": 50, "11": 50}] * 2)
COHERENT = np.array([1, 0.8, 0.8**2 / 2**0.5, 0.8**3 / 6**0.5])
JOURNEYS = {
    "device_put": jax.device_put,
    "tree.map": lambda m: jax.tree.map(lambda a: a, m),
    "jit": jax.jit(lambda m: m),
    "pickle": lambda m: pickle.loads(pickle.dumps(m)),  # as multiprocessing does
}


@pytest.mark.parametrize("journey", JOURNEYS)
@pytest.mark.parametrize("raw", [True, False])
def test_a_doubt_survives_every_journey(file, journey, raw):
    m, counts = jm.load(file(NET.replace("net ", "") if raw else NET))
    found = jm.bounds(JOURNEYS[journey](m), counts, "X")
    assert bool(found.guaranteed) == raw and ("at 95% confidence" in str(found)) == raw


@pytest.mark.parametrize("raw", [True, False])
def test_a_claim_has_the_same_level_in_and_out_of_jit(file, raw):
    m, counts = jm.load(file(NET.replace("net ", "") if raw else NET))
    plain, traced = jm.bounds(m, counts, "X"), jax.jit(lambda *a: jm.bounds(*a, "X"))(m, counts)
    assert bool(plain.guaranteed) == bool(traced.guaranteed) == raw
    assert np.isclose(plain.lower, traced.lower, rtol=0, atol=1e-9)


def test_a_process_inherits_the_doubts_of_its_measurement(file):
    m, counts = jm.load(file(NET))
    process = jm.Process(["0", "1"], m)
    assert not jm.fidelity_bounds(process, np.tile(counts, 2), "H").guaranteed


def test_a_doubt_stays_with_its_member_of_a_sweep(file, command):
    # The first member's probabilities are too coarse to give its counts back.
    rows = [(0, 10**6), (1, 4), (2, 4)]
    lines = [f"{x},Z,{bit},{p},{shots}" for x, shots in rows for bit, p in enumerate((0.75, 0.25))]
    path = file("\n".join(["x,setting,outcome,probability,shots", *lines]))
    answer = json.loads(command("bounds", path, "--by", "x", "--pauli", "Z", "--json")[1])
    assert [member["guaranteed"] for member in answer["results"]] == [False, True, True]


@pytest.mark.parametrize("full", [False, True])
def test_the_bit_of_an_idle_qubit_is_never_misread(file, full):
    both = reduce(np.kron, FLIPS[:2])
    seen = np.round(10**4 * both[:, 0])  # the state |00>, with both bits written down every time
    rows = [f"{s},{k:02b},{n:.0f}" for s in ("ZZ", "ZI", "IZ") for k, n in enumerate(seen)]
    path = file("\n".join(["setting,outcome,count", *rows]))
    m, counts = jm.load(path, readout=both if full else FLIPS[:2])
    assert np.allclose(10**4 * m.probabilities(np.diag([1.0, 0, 0, 0])), counts, atol=1)
    for method in ("gibbs", "factored"):
        fit = jm.estimate(m, counts, method=method)
        assert not fit.misfit and jm.fidelity(fit, "00") > 1 - 1e-6


@pytest.mark.parametrize("target", ["coherent:0.8", COHERENT], ids=["name", "ket"])
def test_a_fidelity_proves_nothing_about_unknown_subsystems(target):
    m = jm.POVM([pure(COHERENT), np.eye(4) - pure(COHERENT)])
    found = jm.fidelity_bounds(m, [10**6, 0], target)
    assert found.lower > 0.9999 and not found.entangled and "entanglement" not in str(found)


def test_five_fock_levels_are_no_qubits():
    found = jm.fidelity_bounds(jm.POVM(list(map(np.diag, np.eye(5)))), [5, 90, 3, 1, 1], "fock:1")
    assert found.lower < 0.9 < found.upper and not found.entangled


@pytest.mark.parametrize("dims", [None, (2, 2)])
def test_one_mode_has_no_subsystems(dims):
    m = jm.DisplacedParity([0, 0.5, 0.5j], 4)
    with pytest.raises(ValueError, match="one mode"):
        jm.verify_entanglement(m, np.full(6, 100), dims)
    with pytest.raises(ValueError, match="one mode|two qubits"):
        jm.bounds(m, np.full(6, 100), "concurrence", dims=dims)


def test_guessed_subsystems_are_named_as_an_assumption():
    m = jm.POVM([pure([1, 0, 0, 1]), np.eye(4) - pure([1, 0, 0, 1])])
    guessed, stated = (jm.verify_entanglement(m, [990, 10], dims) for dims in (None, (2, 2)))
    by_fidelity = jm.fidelity_bounds(m, [990, 10], "bell")
    assert guessed.entangled and stated.entangled and by_fidelity.entangled
    assert "2 qubits" in str(guessed) and "2 qubits" in str(by_fidelity)
    assert not stated.assumptions and not jm.verify_entanglement(NINE, COUNTS).assumptions


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda basis: jm.Product([dense_pauli(basis)]), "sites"),
        (lambda basis: jm.POVM(dense_pauli(basis)), "operators"),
        (lambda basis: jm.Projectors(np.linalg.eigh(dense_pauli(basis))[1][..., -1]), "kets"),
    ],
)
def test_replaced_arrays_are_the_ones_in_use(build, name):
    m, rho = build("Z"), np.diag([0.8, 0.2])
    assert np.allclose(m.probabilities(rho), [0.8, 0.2])
    setattr(m, name, getattr(build("X"), name))
    assert np.allclose(m.probabilities(rho), 0.5)
    assert np.allclose(jm.estimate(m, [80, 20]).rho, [[0.5, 0.3], [0.3, 0.5]])


def test_the_memory_guard_is_the_same_for_equal_operators():
    for m in (jm.Pauli(["Z" * 6]), jm.Product([dense_pauli("Z")] * 6)):
        with pytest.raises(ValueError, match="GiB"):
            jm.verify_entanglement(m, np.full(64, 10), (2,) * 6, cut="genuine")


def test_a_fit_does_not_depend_on_how_it_was_called():
    alone, batch = jm.estimate(NINE, COUNTS), jm.estimate(NINE, [COUNTS, COUNTS])
    assert jax.tree.structure(alone) == jax.tree.structure(batch[0])
    assert jax.eval_shape(jm.estimate, NINE, COUNTS).method == alone.method
    assert np.allclose(jm.estimate(NINE, COUNTS, method=alone.method).rho, alone.rho)


def test_seeds_kets_and_records_are_taken_everywhere():
    keys = 0, jax.random.key(0)
    by_seed, by_key = (jm.bootstrap(NINE, COUNTS, jm.purity, key=k, samples=4) for k in keys)
    assert np.array_equal(by_seed.samples, by_key.samples)
    bell = np.array([1, 0, 0, 1]) / 2**0.5
    assert np.allclose([jm.purity(bell), jm.entropy(bell)], [1, 0])
    assert jm.uniqueness(*RECORD).unique


def test_a_target_that_is_no_state_is_refused():
    with pytest.raises(ValueError, match="'H'"):
        jm.fidelity(jm.estimate(NINE, COUNTS), "H")
    for pair in [(np.eye(2), np.eye(2) / 2), (np.eye(2) / 2, np.eye(2)), (np.eye(2), "0")]:
        with pytest.raises(ValueError, match="trace 2"):
            jm.fidelity(*pair)


@pytest.mark.parametrize(
    ("option", "cause"),
    [({"solver": "none"}, "solver"), ({"key": 3}, "key"), ({"average": True}, "jm.Process")],
)
def test_a_record_checks_its_options_as_a_measurement_does(option, cause):
    for data in (RECORD, (NINE, COUNTS)):
        with pytest.raises(ValueError, match=cause):
            jm.fidelity_bounds(*data, "ghz", **option)


@pytest.mark.parametrize("name", ["out.txt", "out", "out.dat"])
def test_a_table_is_csv_under_any_plain_ending(command, root, tmp_path, name):
    words = "estimate", root / "examples/simulated_bell.csv", "--table", tmp_path / name
    assert command(*words)[0] == 0
    assert (tmp_path / name).read_text("utf-8-sig").startswith("file,dim,counts")


def test_one_category_catches_every_doubt(file):
    with pytest.warns(jm.Caution, match="raw counts"):
        m, counts = jm.load(file(NET))
    with pytest.warns(jm.Caution, match="raw counts"):
        jm.bounds(m, counts, "X")
    with pytest.warns(jm.Caution, match="cut-off"):
        jm.estimate(jm.DisplacedParity([0], 2), [50, 50])


def test_building_a_measurement_starts_no_backend():
    program = (
        "import jaxmlme as jm, numpy as np; from jax._src import xla_bridge;"
        "jm.Pauli(['Z'], readout=[[[9, 1], [1, 9]]]); jm.POVM([np.eye(2)]); jm.Values(['X'], 0.1);"
        "assert not xla_bridge.backends_are_initialized()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
