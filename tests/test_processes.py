"""Processes and detectors. Most tests share the shape of one qubit with four inputs."""

import csv

import jax
import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit import quantum_info as qi

import jaxmlme as jm
from benchmarks import channels
from benchmarks.channels import dense_operators, marginal, standard, state_of
from benchmarks.families import polarisers, sample
from benchmarks.problems import born, trace_distance
from jaxmlme.matrices import unpack

KRAUS = np.array([np.diag([1, 0.8j]), 0.6 * np.eye(2, k=1)])
DAMPED, QUBIT = state_of(KRAUS), standard(1)
WITHOUT_Y = np.arange(24) < 18  # the input +i is left out
TRIALS = 200


def test_the_maps_match_dense_operators():
    process, rng = channels.full_rank(0, 2, 3, 3, 4).measurement, np.random.default_rng(0)
    kept = process.settings != 1
    basis, y = np.linalg.qr(channels.ginibre(rng, 6, 6))[0], rng.normal(size=12)
    for m, operators in [
        (process._model.operators, dense_operators(process)),
        (process._model.operators.only(kept), dense_operators(process)[kept]),
    ]:
        rho, own = channels.random_channel(rng, 2, 3, 2), y[: m.outcomes]
        assert np.allclose(jax.jit(type(m).forward)(m, rho), born(operators, rho))
        assert np.allclose(m.on_host(), operators)
        assert np.allclose(jax.jit(type(m).adjoint)(m, own), np.tensordot(own, operators, 1))
        assert np.allclose(
            unpack(jax.jit(type(m).rows)(m, basis)), basis.conj().T @ operators @ basis
        )


def test_planted_channels_of_unequal_dimensions():
    for seed in range(3):
        for case, limit in [
            (channels.full_rank(seed, 2, 3, 4, 9), 1e-9),
            (channels.low_rank(seed, 2, 3, 1 + seed), 1e-7),
        ]:
            fit = jm.estimate(case.measurement, case.counts)
            assert fit.converged and trace_distance(fit.rho, case.answer) < limit
            assert np.allclose(marginal(np.asarray(fit.choi), 2), np.eye(2), 0, 1e-14)
            assert np.allclose(state_of(np.asarray(fit.kraus)), fit.rho, 0, 1e-13)


@pytest.mark.sweep
def test_an_incomplete_planted_channel_by_both_solvers():
    answer = channels.gibbs_channel(np.random.default_rng(0), dense_operators(QUBIT)[:10], 2)
    counts = QUBIT.probabilities(answer) * (np.arange(24) < 10)
    for method, limit in (("auto", 1e-9), ("factored", 1e-6)):
        fit = jm.estimate(QUBIT, counts, method=method)
        assert fit.converged and trace_distance(fit.rho, answer) < limit
    assert jm.uniqueness(QUBIT, counts).dimension == 12 - 5


@pytest.mark.sweep
def test_a_planted_detector_and_its_freedom(tmp_path):
    model, counts, answer = channels.detector(0, 2, 3, 3)
    fit = jm.estimate(model, counts)
    assert fit.converged and trace_distance(fit.rho, answer) < 1e-8
    assert np.allclose(jm.POVM(fit.povm).probabilities(model.inputs).ravel(), counts)
    assert jm.uniqueness(model, counts).dimension == (4 - 3) * (3 - 1)
    jm.save_fit(tmp_path / "fit.npz", fit)
    assert np.array_equal(jm.load_fit(tmp_path / "fit.npz").povm, fit.povm)


@pytest.mark.sweep
def test_gates_that_people_make():
    rng = np.random.default_rng(0)
    truth = np.array([channels.prepared(rng, kind, 1) for kind in range(TRIALS)])
    p, exact = np.maximum(QUBIT.probabilities(truth), 0), np.arange(TRIALS) < 50
    counts = np.array(
        [own if e else sample(rng, QUBIT, own, 10 ** rng.integers(7)) for own, e in zip(p, exact)]
    )
    fit = jm.estimate(QUBIT, counts)
    assert fit.converged.mean() >= 0.99 and trace_distance(fit.rho, truth)[exact].max() < 1e-7
    lost = jm.log_likelihood(QUBIT, counts, truth) - fit.log_likelihood
    assert np.all(lost < 1e-8 * counts.sum(1)) and fit.misfit.mean() <= 0.01


def test_lossy_projectors_share_one_brightness():
    m = jm.Process(list("HVDR"), polarisers("H V D R"))
    fit = jm.estimate(m, 500 * m.probabilities(DAMPED))
    assert fit.converged and trace_distance(fit.rho, DAMPED) < 1e-7 and not m.settings.any()


def test_the_forms_of_a_channel_and_other_libraries():
    fit = jm.estimate(QUBIT, QUBIT.probabilities(DAMPED))
    assert np.allclose(np.diag(fit.choi), [1, 0, 0.36, 0.64]) and np.isclose(fit.choi[0, 3], -0.8j)
    assert np.allclose(fit.ptm[[2, 1, 3, 3], [1, 2, 0, 3]], [0.8, -0.8, 0.36, 0.64])
    assert np.isclose(qi.Chi(jm.interop.to_qiskit(fit)).data[0, 3], 0.18 + 0.8j)
    theirs = qutip.kraus_to_super(list(map(qutip.Qobj, KRAUS)))
    assert np.allclose(jm.interop.to_qutip(fit).full(), theirs.full())
    for channel in (theirs, qi.Kraus(list(KRAUS))):
        assert jm.trace_distance(fit.rho, channel) < 1e-7
    circuit = QuantumCircuit(2)
    circuit.cx(0, 1)
    assert np.isclose(jm.fidelity(qi.PTM(circuit), "CX"), 1) and np.isclose(
        jm.fidelity(qi.Choi(circuit), circuit), 1
    )


def test_derivatives_match_differences():
    rng = np.random.default_rng(0)
    counts, push = (
        sample(rng, QUBIT, np.asarray(QUBIT.probabilities(DAMPED)), 1000),
        rng.normal(size=24),
    )

    @jax.jit
    def figure(step, mask):
        inputs = QUBIT.inputs + (0.01 + 1e-3 * step) * (np.eye(2) / 2 - QUBIT.inputs)
        fit = jm.estimate(
            jm.Process(inputs, QUBIT.measurement), mask * counts * (1 + 0.01 * step * push)
        )
        return jm.fidelity(fit.rho, "S")

    both = jax.jit(jax.value_and_grad(figure))
    for mask in (np.ones(24), 1.0 * WITHOUT_Y):
        difference = (both(1e-3, mask)[0] - both(-1e-3, mask)[0]) / 2e-3
        assert np.isclose(both(0.0, mask)[1], difference, 1e-5, 0)


@pytest.mark.sweep
def test_claims_hold_and_have_power():
    rng = np.random.default_rng(0)
    masks = np.where(np.arange(60)[:, None] % 2, WITHOUT_Y, True)

    def run(truth):
        return masks * sample(rng, QUBIT, np.maximum(QUBIT.probabilities(np.array(truth)), 0), 1000)

    truth = [channels.prepared(rng, kind, 1) for kind in range(60)]
    found, true = jm.fidelity_bounds(QUBIT, run(truth), "identity"), jm.fidelity(truth, np.eye(2))
    assert np.mean((found.lower <= true + 1e-12) & (true <= found.upper + 1e-12)) >= 0.95
    assert found.converged.all() and np.median(found.upper - found.lower) < 0.1
    average = jm.fidelity_bounds(QUBIT, run([DAMPED] * 60), "S", average=True)
    expected = qi.average_gate_fidelity(qi.Kraus(list(KRAUS)), qi.Operator(np.diag([1, 1j])))
    assert abs(np.median(average.lower[::2] + average.upper[::2]) / 2 - expected) < 0.01
    breaking = [channels.measure_and_prepare(rng, 2) for _ in range(60)]
    assert jm.verify_entanglement(QUBIT, run(breaking), tolerance=0).entangled.mean() <= 0.05
    assert jm.verify_entanglement(QUBIT, run([DAMPED] * 60), tolerance=0).entangled.all()


def test_the_teleportation_of_kiktenko_et_al(data):
    m, counts = jm.load(data / "ibm-teleportation/counts.csv")
    inputs, settings = np.divmod(m.settings, 3)
    for mask, expected in [
        (True, (0.778457, 0.733771)),
        (inputs < 2, (0.524655, 1.001550)),
        (inputs < 1, (0.353058, 1.185983)),
        (settings == 2, (0.429916, 1.086669)),
    ]:
        fit = jm.estimate(m, counts * mask)
        assert np.allclose([jm.fidelity(fit.rho, "identity"), fit.entropy], expected, 0, 2e-6)
    ideal = np.asarray(m.measurement._model.operators.dense()).reshape(3, 2, 2, 2)
    zero = np.einsum("sk,skab->sab", [[0.907, 0.028], [0.972, 0.093], [0.972, 0.093]], ideal)
    readout = jm.POVM(
        np.stack([zero, np.eye(2) - zero], 1).reshape(6, 2, 2), m.measurement.settings
    )
    fit = jm.estimate(jm.Process(m.inputs, readout), counts)
    assert np.allclose(
        [jm.fidelity(fit.rho, "identity"), fit.entropy], [0.851203, 0.558096], 0, 2e-6
    )


def test_a_two_qubit_gate_from_qiskit(data):
    m, counts = jm.load(data / "qiskit/process_2q.json")
    fit = jm.estimate(m, counts)
    assert np.allclose([fit.entropy, jm.fidelity(fit.rho, "CX")], [0.358213, 0.892705], 0, 2e-6)
    truth = np.load(data / "qiskit/process_2q_choi.npy")
    assert (
        round(trace_distance(jm.interop.to_qiskit(fit).data, truth) / 4, 4) == 0.0333
        and not fit.misfit
    )
    real = np.abs(np.asarray(m.inputs).imag).max((1, 2)) == 0
    fewer = jm.estimate(m, counts * np.repeat(real, 36))
    assert abs(jm.fidelity(fewer.rho, "CX") - 0.887844) < 2e-6


@pytest.mark.sweep
def test_the_fitter_in_a_process_tomography_experiment():
    from qiskit_aer import AerSimulator
    from qiskit_experiments.library import ProcessTomography

    experiment = ProcessTomography(
        qi.Kraus(list(KRAUS)).to_instruction(), target=qi.Kraus(list(KRAUS))
    )
    experiment.analysis.set_options(fitter=jm.interop.qiskit_fitter)
    run = experiment.run(AerSimulator(seed_simulator=1), shots=20_000).block_for_results()
    choi = run.analysis_results("state", dataframe=True).iloc[0].value
    assert (
        isinstance(choi, qi.Choi) and choi.is_tp() and np.abs(choi.data - 2 * DAMPED).max() < 0.02
    )


def _rows(counts):
    return [
        (name, "XYZ"[j // 2], j % 2, n)
        for name, own in zip(["0", "1", "+", "+i"], counts.reshape(4, 6))
        for j, n in enumerate(own)
    ]


@pytest.mark.parametrize("title", ["input", "Input state", "prep", "state_in", "in"])
def test_tables_of_a_process_never_load_as_a_state(tmp_path, title):
    counts = np.round(1e6 * np.asarray(QUBIT.probabilities(DAMPED))).astype(int)
    rows, letters = _rows(counts), dict(zip(["0", "1", "+", "+i"], "HVDR"))
    projectors = [(letters[i], "DARLHV"["XYZ".index(s) * 2 + o], n) for i, s, o, n in rows]
    tables = [
        [(title, "setting", "outcome", "count"), *rows],
        [(title, "out", "counts"), *projectors],
        [(title, *"DARLHV"), *((a, *own) for a, own in zip("HVDR", counts.reshape(4, 6)))],
        [
            (title, "basis", "0", "1"),
            *((*a[:2], a[3], b[3]) for a, b in zip(rows[::2], rows[1::2])),
        ],
    ]
    for table in tables:
        with open(tmp_path / "gate.csv", "w", newline="") as stream:
            csv.writer(stream).writerows(table)
        m, loaded = jm.load(tmp_path / "gate.csv")
        assert isinstance(m, jm.Process) and np.allclose(
            born(dense_operators(m), DAMPED), loaded / 1e6
        )


def test_bad_input_is_named(tmp_path):
    (tmp_path / "gate.csv").write_text("input,setting,outcome,count\nT0,Z,0,5\nT1,Z,1,7\n")
    for call, cause in [
        (lambda: jm.Process([np.eye(2)], jm.Pauli(["Z"])), "not a state"),
        (lambda: jm.Process([np.diag([1.5, -0.5])], jm.Pauli(["Z"])), "not a state"),
        (lambda: jm.Process(["0", "01"], jm.Pauli(["Z"])), "labels of one size"),
        (lambda: jm.Process(["00000"], jm.Pauli(["ZZZZZ"])), "limit is 256"),
        (lambda: jm.Detector(["0"], 10**9), "limit is 256"),
        (lambda: jm.estimate(QUBIT, np.ones(6)), "input after input"),
        (lambda: jm.estimate(QUBIT, np.ones(24), method="sdp"), "states only"),
        (lambda: jm.fidelity_bounds(QUBIT, np.ones(24), np.ones((2, 2))), "not unitary"),
        (lambda: jm.fidelity_bounds(QUBIT, np.ones(24), "CX"), "not a gate"),
        (lambda: jm.load(tmp_path / "gate.csv"), "Line 2: the input 'T0'"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
    m, _ = jm.load(tmp_path / "gate.csv", inputs={"T0": [1, 0], "T1": np.eye(2) / 2})
    assert np.allclose(m.inputs, [np.diag([1, 0]), np.eye(2) / 2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("input,outcome,count\n0,n/a,98\n0,1,2\n1,0,7\n1,1,93", "'n/a' is an outcome of one input"),
        ("input,outcome,count\nH,clik,9\nH,none,2\nV,click,7\nV,none,9", "Line 2: 'clik'"),
        ("input,outcome\n0,0\n0,1\n1,0\n1,1", "no column holds the counts"),
        ("input,H,V,D\nH,,5,50\nV,3,97,50", "not proportional"),
    ],
)
def test_damaged_tables_of_channels_are_refused(tmp_path, text, cause):
    (tmp_path / "counts.csv").write_text(text)
    with pytest.raises(ValueError, match=cause):
        jm.estimate(*jm.load(tmp_path / "counts.csv"))
