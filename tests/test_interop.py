import json

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit, transpile
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import DensityMatrix, Operator, SparsePauliOp, Statevector, state_fidelity
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentData
from qiskit_experiments.library import StateTomography

import jaxmlme as jm
from jaxmlme.base.foreign import from_library
from jaxmlme.interop import from_counts, from_shadow, qiskit_fitter, to_qiskit, to_qutip


@pytest.mark.parametrize(
    ("source", "key"),
    [
        ("qiskit", "01"),
        ("qiskit", "0 1"),
        ("qiskit", "0x1"),
        ("cirq", 2),
        ("cirq", (1, 0)),
        ("pennylane", "10"),
        ("braket", "10"),
    ],
)
def test_x_on_the_first_qubit(source, key):
    assert from_counts({"ZZ": {key: np.int64(5)}}, source=source)[1].tolist() == [0, 0, 5, 0]


@pytest.mark.parametrize("key", ["0 01", "0x1", "001"])
def test_qiskit_keys_with_two_registers(key):
    assert from_counts({"ZZZ": {key: 1}}, source="qiskit")[1].argmax() == 0b100


def test_counts_from_a_real_qiskit_sampler():
    circuit = QuantumCircuit(10)
    circuit.x([0, 8])
    circuit.measure_all()
    counts = StatevectorSampler().run([circuit], shots=3).result()[0].data.meas.get_counts()
    assert from_counts({"Z" * 10: counts}, source="qiskit")[1][0b1000000010] == 3


def test_shadow_of_one_and_plus_i():
    m, counts = from_shadow(np.array([[[1, 0]] * 3, [[2, 1]] * 3], np.int8))
    assert m.labels == ("ZY",) and counts.tolist() == [0, 0, 3, 0]


def test_qutip_objects_go_in_and_come_out():
    ket = qutip.tensor(qutip.basis(2, 1), qutip.basis(3, 0))
    rho = np.diag(np.eye(6)[3])
    assert to_qutip(rho, (2, 3)) == ket.proj() and np.isclose(jm.fidelity(rho, ket), 1)
    assert (
        jm.Projectors([ket]).probabilities(rho)
        == jm.POVM([ket.proj()]).probabilities(ket.proj())
        == 1
    )
    assert np.allclose(
        jm.POVM([(1 + qutip.sigmay()) / 2]).operators,
        jm.Pauli(["Y"])._model.operators.adjoint(np.array([1.0, 0])),
    )


def test_qiskit_states_come_out_in_its_order():
    ket = np.kron([0, 1], np.array([1, 1j]) / np.sqrt(2))
    assert to_qiskit(np.outer(ket, ket.conj())) == DensityMatrix(
        np.array([0, 1, 0, 1j]) / np.sqrt(2)
    )


def analyse(entries, qubits, fitter=qiskit_fitter):
    experiment = StateTomography(QuantumCircuit(qubits))
    experiment.analysis.set_options(fitter=fitter)
    results = ExperimentData(experiment)
    results.add_data(entries)
    return states_of(experiment.analysis.run(results))[0]


def states_of(results):
    results.block_for_results()
    assert results.analysis_status().name == "DONE", results.errors()
    return list(results.analysis_results("state", dataframe=True).value)


def test_fitter_on_recorded_experiments(data):
    state = analyse(json.loads((data / "qiskit/experiment_3q.json").read_text()), 3)
    assert (
        state_fidelity(state, Statevector(np.load(data / "qiskit/experiment_3q_state.npy"))) > 0.99
    )
    entries = json.loads((data / "qiskit/incomplete_2q.json").read_text())
    state, hadamards = analyse(entries, 2), QuantumCircuit(2)
    hadamards.h([0, 1])
    for entry, turned in zip(entries, (state, state.evolve(hadamards))):
        measured = np.array([entry["counts"][f"{i:02b}"] for i in range(4)]) / 2000
        assert np.allclose(turned.probabilities(), measured, atol=1e-9)


@pytest.mark.sweep
def test_fitter_on_aer_with_a_conditional_bit():
    circuit = QuantumCircuit(2, 1)
    circuit.h([0, 1])
    circuit.s(1)
    circuit.measure(0, 0)
    experiment = StateTomography(circuit, conditional_circuit_clbits=True)
    experiment.analysis.set_options(fitter=qiskit_fitter)
    states = states_of(experiment.run(AerSimulator(seed_simulator=1), shots=4000))
    for state, label in zip(states, ("r0", "r1"), strict=True):
        assert state_fidelity(state, Statevector.from_label(label)) > 0.99


# A state that changes under a reversal of the qubits and under conjugation, and its counts.
KET = np.array([3, 1j, 2 - 1j, 0.5 + 2j]) / np.sqrt(19.25)
SETTINGS = [a + b for a in "XYZ" for b in "XYZ"]


def assert_counts_follow(m, counts):
    shots = np.bincount(m.settings, counts)[m.settings]
    expected = shots * np.asarray(m.probabilities(np.outer(KET, KET.conj())))
    assert shots.min() >= 4000 and (np.abs(counts - expected) <= 5 * np.sqrt(expected) + 1e-6).all()


def qiskit_circuits(*, spare_bits=0):
    for setting in SETTINGS:
        circuit = QuantumCircuit(2, spare_bits) if spare_bits else QuantumCircuit(2)
        circuit.name = f"tomography_{setting}"
        circuit.prepare_state(KET, [1, 0])
        for qubit, axis in enumerate(setting):
            if axis == "Y":
                circuit.sdg(qubit)
            if axis != "Z":
                circuit.h(qubit)
        circuit.measure_all()
        yield transpile(circuit, basis_gates=["u", "cx"])


def test_qiskit_objects_keep_their_meaning():
    state, rho = Statevector(KET).reverse_qargs(), np.outer(KET, KET.conj())
    for target in (state, DensityMatrix(state), to_qiskit(rho)):
        assert np.isclose(jm.fidelity(rho, target), 1)
    observable = SparsePauliOp(["XY", "ZI"], [1, 0.3])
    for operator in (observable, Operator(observable)):
        assert np.isclose(
            np.trace(rho @ from_library(operator)), state.expectation_value(observable)
        )
    assert np.isclose(jm.Projectors([state]).probabilities(rho), 1)
    qutrit_first = Statevector.from_int(2, dims=(3, 2))
    assert np.isclose(jm.fidelity(np.diag(np.eye(6)[4]), qutrit_first), 1)


def test_qiskit_results_with_a_spare_register(tmp_path):
    result = (
        AerSimulator(seed_simulator=0).run([*qiskit_circuits(spare_bits=2)], shots=4000).result()
    )
    (tmp_path / "result.json").write_text(json.dumps(result.to_dict(), default=str))
    assert_counts_follow(*jm.load(tmp_path / "result.json"))
    assert_counts_follow(*from_counts(result, source="qiskit"))
    assert_counts_follow(*from_counts(dict(zip(SETTINGS, result.get_counts())), source="qiskit"))
    with pytest.raises(ValueError, match="register"):
        from_counts({"ZZ": {"01 10": 1}}, source="qiskit")
    assert from_counts({"ZZ": {"01 10": 1}}, source="qiskit", register=1)[1].argmax() == 0b10


def test_qiskit_bit_arrays():
    results = StatevectorSampler(seed=0).run([*qiskit_circuits()], shots=4000).result()
    for part in (lambda result: result, lambda result: result.data.meas):
        assert_counts_follow(*from_counts(dict(zip(SETTINGS, map(part, results))), source="qiskit"))


def test_qiskit_experiments_on_an_asymmetric_state(tmp_path):
    circuit = QuantumCircuit(2)
    circuit.prepare_state(KET, [1, 0])
    experiment = StateTomography(transpile(circuit, basis_gates=["u", "cx"]))
    entries = experiment.run(AerSimulator(seed_simulator=0), shots=4000, analysis=None)
    kept = [
        {k: entry[k] for k in ("counts", "metadata")}
        for entry in entries.block_for_results().data()
    ]
    (tmp_path / "data.json").write_text(json.dumps(kept))
    assert_counts_follow(*jm.load(tmp_path / "data.json"))


def test_qutip_kets_keep_their_order():
    ket = sum(
        a * qutip.tensor(qutip.basis(2, i // 2), qutip.basis(2, i % 2)) for i, a in enumerate(KET)
    )
    assert np.isclose(jm.fidelity(np.outer(KET, KET.conj()), ket), 1)


def test_a_lone_eigenvalue_is_not_a_bit():
    assert from_counts({"Z": {1.0: 5}}, source="pennylane")[1].tolist() == [5, 0]
    assert from_counts({"Z": {1: 5}, "X": {"1": 2}}, source="pennylane")[1].tolist() == [5, 0, 0, 2]


def test_pennylane_bits_and_eigenvalues():
    qml = pytest.importorskip("pennylane")
    paulis = {"X": qml.X, "Y": qml.Y, "Z": qml.Z}

    def run(label, *, bits):
        @qml.set_shots(4000)
        @qml.qnode(qml.device("default.qubit", wires=2, seed=0))
        def circuit():
            qml.StatePrep(KET, wires=[0, 1])
            factors = [paulis[axis](wire) for wire, axis in enumerate(label) if axis != "I"]
            if not bits:
                return qml.counts(qml.prod(*factors) if len(factors) > 1 else factors[0])
            for factor in factors:
                factor.diagonalizing_gates()
            return qml.counts(wires=[0, 1])

        return circuit()

    for labels, bits in [(SETTINGS, True), ([*SETTINGS, "YI", "IY"], False)]:
        assert_counts_follow(
            *from_counts({s: run(s, bits=bits) for s in labels}, source="pennylane")
        )


def test_cirq_histograms():
    cirq = pytest.importorskip("cirq")
    qubits, turns = cirq.LineQubit.range(2), {"X": [cirq.H], "Y": [cirq.S**-1, cirq.H], "Z": []}

    def run(label):
        gates = [gate(q) for q, axis in zip(qubits, label) for gate in turns[axis]]
        prepare = cirq.StatePreparationChannel(KET)(*qubits)
        circuit = cirq.Circuit(prepare, gates, cirq.measure(*qubits, key="m"))
        return cirq.Simulator(seed=0).run(circuit, repetitions=4000).histogram(key="m")

    assert_counts_follow(*from_counts({s: run(s) for s in SETTINGS}, source="cirq"))
