"""Gates: time beside QICS, Qiskit and a state of the same size; accuracy; and error rates."""

from functools import partial

import numpy as np

import jaxmlme as jm
from jaxmlme.physics.names import named_gate
from jaxmlme.physics.paulis import pauli_matrix

from . import channels, peers, problems
from .channels import dense_operators, standard, state_of
from .common import arguments, duration, header, in_fresh_process, peak_gib, percent, row, timed
from .families import all_settings, sample
from .problems import trace_distance

_SHOTS = 1000


def noisy_gate(name: str, qubits: int, circuits: int) -> tuple[jm.Process, np.ndarray]:
    """A gate with 5% depolarisation, and counts from a random choice of its circuits."""
    rng, m, dim = np.random.default_rng(0), standard(qubits), 2**qubits
    truth = 0.95 * state_of(np.array([named_gate(name, dim, dim)])) + 0.05 * np.eye(m.dim) / m.dim
    counts = sample(rng, m, np.asarray(m.probabilities(truth)), _SHOTS)
    return m, counts * np.isin(m.settings, rng.choice(12**qubits, circuits, replace=False))


def qiskit_fit(counts: np.ndarray) -> np.ndarray:
    """Least squares, which is another problem. Its qubit 0 is our last."""
    from qiskit_experiments.library.tomography import basis, fitters

    table = counts.reshape(-1, 4)
    run = table.any(1)
    circuits = np.array(list(np.ndindex(4, 4, 3, 3)))[run]
    fit = fitters.cvxpy_gaussian_lstsq(
        *(table[None, run], table[run].sum(1), (circuits[:, :1:-1] + 1) % 3, circuits[:, 1::-1]),
        measurement_basis=basis.PauliMeasurementBasis(),
        preparation_basis=basis.PauliPreparationBasis(),
        measurement_qubits=(0, 1),
        preparation_qubits=(0, 1),
    )
    return np.reshape(fit[0], (16, 16)) / 4


def two_qubits(circuits: int) -> None:
    m, counts = noisy_gate("CX", 2, circuits)
    run = np.repeat(counts.reshape(-1, 4).any(1), 4)
    traceless = [np.kron(pauli_matrix(a), np.eye(4)) for a in all_settings(2, "IXYZ")[1:]]
    operators = dense_operators(m)[run] / circuits
    ours = timed(partial(jm.estimate, m, counts))
    assert ours.result.converged
    for name, job in [
        ("QICS", partial(peers.qics_mlme, operators, counts[run], np.array(traceless))),
        ("Qiskit least squares*", partial(qiskit_fit, counts)),
    ]:
        peer = timed(job)
        row(
            f"CX, {circuits} circuits",
            *(duration(ours.seconds), duration(ours.first), float(ours.result.gap)),
            *(name, duration(peer.seconds), f"{peer.seconds / ours.seconds:.1f}"),
            f"distance {trace_distance(peer.result, ours.result.rho):.0e}",
        )


def three_qubits() -> None:
    """Both problems have 2,400 outcomes, to within a setting."""
    ours = timed(partial(jm.estimate, *noisy_gate("CCX", 3, 300)), 3)
    memory = f"peak {peak_gib():.2f} GiB"
    state = timed(partial(jm.estimate, *problems.noisy_pauli(0, 6, 38)), 3)
    assert ours.result.converged and state.result.converged
    row(
        "CCX, 300 circuits",
        *(duration(ours.seconds), duration(ours.first), float(ours.result.gap)),
        *("a six-qubit state", duration(state.seconds), f"{state.seconds / ours.seconds:.2f}"),
        memory,
    )


def structured(qubits: int, size: int) -> None:
    """A quarter have exact probabilities, and every third lacks the inputs with +i."""
    rng, m = np.random.default_rng(qubits), standard(qubits)
    truth = np.array([channels.prepared(rng, kind, qubits) for kind in range(size)])
    exact, complete = np.arange(size) % 4 == 0, np.arange(size) % 3 > 0
    p = np.maximum(m.probabilities(truth), 0)
    counts = [own if e else sample(rng, m, own, 10 ** rng.integers(8)) for own, e in zip(p, exact)]
    counts = np.array(counts) * (complete[:, None] | _real_inputs(m))
    fit = jm.estimate(m, counts)
    wrong = jm.log_likelihood(m, counts, truth) - fit.log_likelihood > 1e-8 * counts.sum(1)
    wrong |= exact & (jm.entropy(truth) > fit.entropy + 1e-6)
    wrong |= exact & complete & (trace_distance(fit.rho, truth) > 1e-7)
    row(qubits, size, int(fit.converged.sum()), int(np.sum(wrong & fit.converged)))


def _real_inputs(m: jm.Process) -> np.ndarray:
    return np.repeat(~np.asarray(m.inputs).imag.any((1, 2)), m.measurement.outcomes)


def error_rates(trials: int) -> None:
    rng, m = np.random.default_rng(0), standard(1)
    gates = np.array([channels.prepared(rng, kind, 1) for kind in range(trials)])
    breaking = np.array([channels.measure_and_prepare(rng, 2) for _ in range(trials)])
    true = np.asarray(jm.fidelity(gates, np.eye(2)))
    for name, mask in (("0, 1, +, +i", True), ("0, 1, +", _real_inputs(m))):
        for shots in (10, 1000, 10**6):
            ours, theirs = (
                mask * sample(rng, m, np.maximum(m.probabilities(truth), 0), shots)
                for truth in (gates, breaking)
            )
            found = jm.fidelity_bounds(m, ours, "identity", tolerance=0)
            held = (found.lower <= true + 1e-12) & (true <= found.upper + 1e-12)
            false = jm.verify_entanglement(m, theirs, tolerance=0).entangled
            row(name, shots, percent(held), percent(false))


def main() -> None:
    args = arguments(__doc__, only={"choices": ["time", "accuracy"]})
    if args.only != "accuracy":
        header("gate", "time", "first call", "gap", "beside", "its time", "ratio", "")
        for job in ["two_qubits(81)"] + ["two_qubits(144)", "three_qubits()"] * (not args.quick):
            in_fresh_process("benchmarks.processes", job)
    if args.only != "time":
        header("qubits", "problems", "converged", "wrong, with a clean status")
        for sizes in [(1, 20)] if args.quick else [(1, 1000), (2, 200)]:
            structured(*sizes)
        header("inputs", "shots", "intervals that hold", "false verdicts")
        error_rates(20 if args.quick else 1000)


if __name__ == "__main__":
    main()
