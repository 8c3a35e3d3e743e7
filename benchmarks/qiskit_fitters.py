"""Qiskit Experiments' fitters beside jaxmlme's, on simulated counts with bases missing.

Qiskit's solve other problems (linear inversion, least squares), and ignore entropy.
"""

from functools import partial

import numpy as np
from qiskit_experiments.library.tomography import fitters
from qiskit_experiments.library.tomography.basis import PauliMeasurementBasis

import jaxmlme as jm

from .common import arguments, duration, header, row, timed
from .problems import random_state

FITTERS = {
    "jaxmlme": jm.interop.qiskit_fitter,
    "linear_inversion (default)": fitters.linear_inversion,
    "cvxpy_gaussian_lstsq": fitters.cvxpy_gaussian_lstsq,
}


def main() -> None:
    quick, rng = arguments(__doc__).quick, np.random.default_rng(0)
    header(
        "qubits, bases",
        "fitter",
        "time",
        "first call",
        "deviance",
        "entropy",
        "fidelity to the truth",
    )
    for qubits, count in [(2, 2)] if quick else [(2, 2), (3, 9), (4, 20)]:
        bases = np.array(
            np.unravel_index(rng.choice(3**qubits, count, replace=False), (3,) * qubits)
        ).T
        m = jm.Pauli(["".join("ZXY"[i] for i in basis[::-1]) for basis in bases])
        rho = 0.95 * random_state(rng, m.dim, 1) + 0.05 * np.eye(m.dim) / m.dim
        counts = rng.multinomial(2000, np.reshape(m.probabilities(rho), (count, -1)))
        data = (counts[None], counts.sum(axis=1), bases, np.zeros((count, 0), int))
        for name, fitter in FITTERS.items():
            fit = timed(
                partial(
                    fitter,
                    *data,
                    measurement_basis=PauliMeasurementBasis(),
                    measurement_qubits=tuple(range(qubits)),
                )
            )
            state = fitters.postprocess_fitter(*fit.result, make_positive=True, trace=1)[0][0].data
            n = counts.ravel()[counts.ravel() > 0]
            deviance = abs(2 * (n @ np.log(n / 2000) - jm.log_likelihood(m, counts.ravel(), state)))
            figures = (
                f"{deviance:.1f}",
                f"{jm.entropy(state):.3f}",
                f"{jm.fidelity(state, rho):.3f}",
            )
            row(f"{qubits}, {count}", name, duration(fit.seconds), duration(fit.first), *figures)


if __name__ == "__main__":
    main()
