"""Every tool on real files, and on simulated Pauli counts with bases missing.

Each row runs in its own process. A tool is dropped once it runs out of patience.
"""

import itertools
import subprocess
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import NamedTuple

import numpy as np

import jaxmlme as jm
from jaxmlme.physics.names import named_ket

from . import peers
from .apg import PauliMap, apg
from .common import DATA, arguments, duration, header, in_fresh_process, peak_gib, row, timed
from .problems import random_state

_BASES = {2: 2, 4: 20, 6: 40}
_FILES = ["spdc-36/pauli.csv", "ions-3q-6q/3q_024_a1.csv"]
_SHOTS = 2000
_PATIENCE = 60.0  # seconds for a row: imports, the first call and a warm one


class Experiment(NamedTuple):
    bases: np.ndarray  # in Qiskit's numbering and order
    measurement: jm.Pauli
    counts: np.ndarray  # one row for each basis
    truth: np.ndarray | None


Job = Callable[[], np.ndarray]


def simulate(qubits: int, count: int) -> Experiment:
    """A pure state with 5% white noise."""
    rng = np.random.default_rng(qubits)
    chosen = rng.choice(3**qubits, count, replace=False)
    bases = np.array(np.unravel_index(chosen, (3,) * qubits)).T
    m = jm.Pauli(["".join("ZXY"[i] for i in basis[::-1]) for basis in bases])
    rho = 0.95 * random_state(rng, m.dim, 1) + 0.05 * np.eye(m.dim) / m.dim
    counts = rng.multinomial(_SHOTS, np.reshape(m.probabilities(rho), (count, -1)))
    return Experiment(bases, m, counts, rho)


def read(name: str) -> Experiment:
    m, counts = jm.load(DATA / name)
    bases = np.array([["ZXY".index(letter) for letter in label[::-1]] for label in m.labels])
    return Experiment(bases, m, np.reshape(counts, (len(bases), -1)), None)


def ours(data: Experiment) -> Job:
    def job() -> np.ndarray:
        fit = jm.estimate(data.measurement, data.counts.ravel())
        assert fit.converged
        return np.asarray(fit.rho)

    return job


def dense(peer: Callable[..., np.ndarray], data: Experiment) -> Job:
    m = data.measurement
    operators = np.asarray(m._model.operators.dense()) / len(data.bases)
    return partial(peer, operators, data.counts.ravel() * 1.0)


def qiskit(name: str, data: Experiment) -> Job:
    from qiskit_experiments.library.tomography import basis, fitters

    def job() -> np.ndarray:
        fit = getattr(fitters, name)(
            *(data.counts[None], data.counts.sum(axis=1), data.bases, data.bases[:, :0]),
            measurement_basis=basis.PauliMeasurementBasis(),
            measurement_qubits=tuple(range(data.bases.shape[1])),
        )
        return fitters.postprocess_fitter(*fit, make_positive=True, trace=1)[0][0].data

    return job


def kwiat(data: Experiment) -> Job:
    import QuantumTomography

    pairs, labels = {"Z": "HV", "X": "DA", "Y": "RL"}, data.measurement.labels
    names = [name for label in labels for name in itertools.product(*map(pairs.get, label))]
    kets = np.array([np.ravel([named_ket(letter, 2) for letter in name]) for name in names])

    def job() -> np.ndarray:
        tomography = QuantumTomography.Tomography(len(labels[0]))
        return tomography.StateTomography(kets, data.counts.ravel() * 1.0)[0]

    return job


def forest(data: Experiment) -> Job:
    """It takes the mean of each Pauli string that a setting measures."""
    from forest.benchmarking import observable_estimation as records
    from forest.benchmarking.tomography import iterative_mle_state_estimate
    from pyquil.paulis import PauliTerm
    from scipy.linalg import hadamard

    qubits, results = list(range(data.bases.shape[1])), []
    for label, counts in zip(data.measurement.labels, data.counts):
        for mask, signed in list(enumerate(hadamard(len(counts)) @ counts))[1:]:
            term = PauliTerm.from_list([(label[q], q) for q in qubits if mask >> qubits[~q] & 1])
            setting = records.ExperimentSetting(records.zeros_state(qubits), term)
            results.append(records.ExperimentResult(setting, signed / counts.sum(), counts.sum()))
    return partial(iterative_mle_state_estimate, results, qubits)


# A star marks a tool that solves a different problem.
TOOLS: dict[str, Callable[[Experiment], Job]] = {
    "jaxmlme": ours,
    "APG*": lambda data: partial(apg, PauliMap(data.measurement.labels), data.counts.ravel()),
    "QICS": partial(dense, peers.qics_mlme),
    "Quantum-Tomography*": kwiat,
    "forest-benchmarking*": forest,
    "Qiskit inversion*": partial(qiskit, "linear_inversion"),
    "Qiskit least squares*": partial(qiskit, "cvxpy_gaussian_lstsq"),
}


def measure(case: str | int, tool: str) -> None:
    data = read(case) if isinstance(case, str) else simulate(case, _BASES[case])
    rho, seconds, first = timed(TOOLS[tool](data))
    memory = f"{peak_gib():.2f} GiB"
    rho = (rho + rho.conj().T) / 2
    gap = float(jm.gap(data.measurement, data.counts.ravel(), rho))
    fidelity = "" if data.truth is None else f"{jm.fidelity(rho, data.truth):.3f}"
    row(_name(case), tool, duration(seconds), duration(first), memory, gap, fidelity)


def _name(case: str | int) -> str:
    return case if isinstance(case, str) else f"{case} qubits, {_BASES[case]} bases"


def compare(cases: list) -> None:
    header("counts", "tool", "time", "first call", "peak memory", "gap", "fidelity")
    absent = {"Quantum-Tomography*": "QuantumTomography", "forest-benchmarking*": "forest"}
    tools = [tool for tool in TOOLS if tool not in absent or find_spec(absent[tool])]
    for case in cases:
        for tool in list(tools):
            try:
                in_fresh_process("benchmarks.qubits", f"measure({case!r}, {tool!r})", _PATIENCE)
            except subprocess.SubprocessError as error:
                late = isinstance(error, subprocess.TimeoutExpired)
                row(_name(case), tool, "stopped" if late else "failed", *[""] * 4)
                if late:
                    tools.remove(tool)


def main() -> None:
    args = arguments(__doc__)
    compare([2] if args.quick else [*_FILES * DATA.is_dir(), *_BASES])


if __name__ == "__main__":
    main()
