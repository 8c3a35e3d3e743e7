"""Every tool against the number of qubits, on simulated Pauli counts with bases missing.

Each row runs in its own process. A tool is dropped once it runs out of patience.
"""

import subprocess
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import jaxmlme as jm
from jaxmlme.base.linalg import unpack

from . import peers
from .common import arguments, duration, header, in_fresh_process, peak_gib, row, timed
from .problems import random_state

_BASES = {2: 2, 3: 9, 4: 20, 5: 30, 6: 40, 7: 50}
_SHOTS = 2000
_PATIENCE = 90.0  # seconds for a row: imports, the first call and a warm one


class Experiment(NamedTuple):
    bases: np.ndarray  # in Qiskit's numbering and order
    measurement: jm.Pauli
    counts: np.ndarray  # one row for each basis
    truth: np.ndarray


Job = Callable[[], np.ndarray]


def simulate(qubits: int) -> Experiment:
    """A pure state with 5% white noise."""
    rng, count = np.random.default_rng(qubits), _BASES[qubits]
    chosen = rng.choice(3**qubits, count, replace=False)
    bases = np.array(np.unravel_index(chosen, (3,) * qubits)).T
    m = jm.Pauli(["".join("ZXY"[i] for i in basis[::-1]) for basis in bases])
    rho = 0.95 * random_state(rng, m.dim, 1) + 0.05 * np.eye(m.dim) / m.dim
    counts = rng.multinomial(_SHOTS, np.reshape(m.probabilities(rho), (count, -1)))
    return Experiment(bases, m, counts, rho)


def ours(data: Experiment) -> Job:
    def job() -> np.ndarray:
        fit = jm.estimate(data.measurement, data.counts.ravel())
        assert fit.converged
        return np.asarray(fit.rho)

    return job


def dense(peer: Callable[..., np.ndarray], data: Experiment) -> Job:
    m = data.measurement
    operators = np.asarray(unpack(m._packed(np.eye(m.dim, dtype=complex)))) / len(data.bases)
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


# A star marks a tool that solves a different problem.
TOOLS: dict[str, Callable[[Experiment], Job]] = {
    "jaxmlme": ours,
    "QICS": partial(dense, peers.qics_mlme),
    "cvxpy": partial(dense, peers.cvxpy_mlme),
    "RρR*": partial(dense, peers.rrr),
    "Qiskit inversion*": partial(qiskit, "linear_inversion"),
    "Qiskit least squares*": partial(qiskit, "cvxpy_gaussian_lstsq"),
}


def measure(qubits: int, tool: str) -> None:
    data = simulate(qubits)
    rho, seconds, first = timed(TOOLS[tool](data))
    memory = f"{peak_gib():.2f} GiB"
    rho = (rho + rho.conj().T) / 2
    gap = float(jm.gap(data.measurement, data.counts.ravel(), rho))
    quality = (gap, f"{jm.entropy(rho):.4f}", f"{jm.fidelity(rho, data.truth):.3f}")
    row(f"{qubits}, {len(data.bases)}", tool, duration(seconds), duration(first), memory, *quality)


def main() -> None:
    quick, tools = arguments(__doc__).quick, list(TOOLS)
    header(
        "qubits, bases", "tool", "time", "first call", "peak memory", "gap", "entropy", "fidelity"
    )
    for qubits in [2] if quick else _BASES:
        for tool in list(tools):
            try:
                in_fresh_process("benchmarks.qubits", f"measure({qubits}, {tool!r})", _PATIENCE)
            except subprocess.SubprocessError as error:
                late = isinstance(error, subprocess.TimeoutExpired)
                row(f"{qubits}, {_BASES[qubits]}", tool, "stopped" if late else "failed", *[""] * 5)
                tools.remove(tool)


if __name__ == "__main__":
    main()
