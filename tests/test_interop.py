import json

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import DensityMatrix, Statevector, state_fidelity
from qiskit_aer import AerSimulator
from qiskit_experiments.framework import ExperimentData
from qiskit_experiments.library import StateTomography

import jaxmlme as jm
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
        jm.POVM([(1 + qutip.sigmay()) / 2]).operators, jm.Pauli(["Y"])._adjoint(np.array([1.0, 0]))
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
