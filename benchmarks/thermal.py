"""Maximum entropy at full rank: local Pauli means of exp(−H)/Z, with random terms of size 0.3.

The peer is SciPy's BFGS, with one eigendecomposition for each step. "eigh" is the time of one
complex eigendecomposition of the same size. Each large case runs in a process of its own.
"""

import json
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
from scipy.optimize import minimize

import jaxmlme as jm
from jaxmlme.native.library import library
from jaxmlme.physics.exponential import exponential_of
from jaxmlme.physics.traces import Columns, traces_of

from . import spins
from .common import arguments, duration, header, once, peak_gib, row
from .problems import ginibre

_ERROR = 0.01  # of each mean
_PEER_GRADIENT = 1e-9  # which leaves the peer about as exact as we are


def bfgs(case: spins.Planted) -> np.ndarray:
    paulis = spins.sparse_paulis(case.strings)

    def dual(h: np.ndarray) -> tuple[float, np.ndarray]:
        rho, _, log_trace = spins.thermal_state(paulis, h)
        return log_trace + h @ case.means, case.means - spins.means_in(paulis, rho)

    return minimize(dual, -case.means / 2, jac=True, options={"gtol": _PEER_GRADIENT}).x


def eigh_seconds(qubits: int) -> float:
    a = ginibre(np.random.default_rng(0), 2**qubits, 2**qubits)
    return min(once(partial(np.linalg.eigh, a + a.conj().T))[1] for _ in range(1 + (qubits < 12)))


def race(qubits: int, bonds: spins.Bonds, name: str, *, peer: bool = True) -> None:
    case = spins.planted(np.random.default_rng(0), spins.local_strings(qubits, bonds))
    solve = partial(jm.estimate, jm.Values(case.strings, _ERROR), case.means)
    first, (fit, warm) = once(solve)[1], once(solve)
    assert fit.converged
    ours = duration(first), duration(warm), float(np.abs(fit.hamiltonian - case.h).max())
    theirs = ["", "", ""]
    if peer:
        h, seconds = once(partial(bfgs, case))
        theirs = [duration(seconds), f"{np.abs(h - case.h).max():.1e}", f"{seconds / warm:.0f}"]
    row(f"{qubits}, {name}", len(case.h), *ours, f"{warm / eigh_seconds(qubits):.1f}", *theirs)


def fit_alone(path: str) -> None:
    """Fit what the parent process sends, save the fit, and print the time and the memory."""
    strings, values, samples = json.load(sys.stdin)
    method = jm.Gibbs(samples=samples) if samples else "auto"
    fit, seconds = once(partial(jm.estimate, jm.Values(strings, _ERROR), values, method=method))
    print(seconds, peak_gib())
    jm.save_fit(path, fit)


def in_own_process(strings: list[str], values: np.ndarray, samples: int = 0) -> tuple:
    with tempfile.TemporaryDirectory() as folder:
        path, sent = f"{folder}/fit.npz", json.dumps([strings, values.tolist(), samples])
        words = [sys.executable, "-c", f"from benchmarks.thermal import *; fit_alone({path!r})"]
        printed = subprocess.check_output(words, input=sent, text=True)
        return jm.load_fit(path), *map(float, printed.split())


def large() -> None:
    rng, eigh = np.random.default_rng(0), eigh_seconds(12)
    cases = {
        "12, chain": spins.planted(rng, spins.local_strings(12, spins.chain(12))),
        "12, 3 × 4 grid": spins.planted(rng, spins.local_strings(12, spins.grid(3, 4))),
        "14, two blocks": spins.planted_blocks(rng, [7, 7]),
    }
    print(f"\nOne eigh of twelve qubits takes {duration(eigh)}.")
    header("qubits", "first call", "÷ twelve's", "÷ eigh of 12", "GiB", "error in h", "in entropy")
    twelve = 0.0
    for name, case in cases.items():
        fit, seconds, memory = in_own_process(case.strings, case.means)
        assert fit.converged
        twelve = twelve or seconds
        errors = np.abs(fit.hamiltonian - case.h).max(), abs(fit.entropy - case.entropy)
        ratios = f"{seconds / twelve:.1f}", f"{seconds / eigh:.2f}"
        row(name, duration(seconds), *ratios, f"{memory:.1f}", *map(float, errors))
    sampled(rng, twelve)


def sampled(rng: np.random.Generator, twelve: float) -> None:
    case = spins.planted_blocks(rng, [5] * 4)
    fit, seconds, memory = in_own_process(case.strings, case.means, 16)
    assert fit.status == jm.Status.SAMPLED
    # No exact trace is in reach. Means from a fresh sample differ by the errors of both samples.
    state = vars(fit)["_thermal"]
    series, fresh = exponential_of(state.strings, state.u), Columns(48, np.uint32(1))
    again = traces_of(state.strings, state.strings, series, fresh).means
    found = _rms(again - fit.probabilities) / (1 + 16 / 48) ** 0.5
    header(
        "qubits", "first call", "÷ twelve's", "GiB", "rms error in h", "of means: stated", "found"
    )
    errors = _rms(fit.hamiltonian - case.h), _rms(fit.details.sampling_error), found
    row("20, four blocks", duration(seconds), f"{seconds / twelve:.1f}", f"{memory:.1f}", *errors)


def unmatched(qubits: int) -> None:
    rng, strings = np.random.default_rng(0), spins.local_strings(qubits, spins.chain(qubits))
    header("noisy ground state", "first call", "÷ eigh", "rank", "fidelity", "gap, by NumPy")
    eigh = eigh_seconds(qubits)
    for trial in range(3):
        ket, means = spins.ground_state(rng, strings)
        values = rng.normal(means, _ERROR)
        fit, seconds, _ = in_own_process(strings, values)
        assert fit.converged
        gap = spins.least_squares_gap(strings, values, np.asarray(fit.factor))
        shown = f"{seconds / eigh:.1f}", fit.factor.shape[1], f"{jm.fidelity(fit, ket):.3f}"
        row(f"{qubits} qubits, trial {trial}", duration(seconds), *shown, gap)


def error_bars(qubits: int, repeats: int) -> None:
    rng = np.random.default_rng(0)
    case = spins.planted(rng, spins.local_strings(qubits, spins.chain(qubits)))
    m, values = jm.Values(case.strings, _ERROR / 3), rng.normal(case.means, _ERROR / 3)
    bars, seconds = once(lambda: jm.bootstrap(m, values, "hamiltonian").error)
    fits = jm.estimate(m, rng.normal(case.means, _ERROR / 3, (repeats, len(values))))
    ratios = bars / np.std(fits.hamiltonian, axis=0, ddof=1)
    header("error bars of h", "first call", f"÷ scatter of {repeats} repeats: median", "range")
    span = f"{ratios.min():.2f} to {ratios.max():.2f}"
    row(f"{qubits} qubits", duration(seconds), f"{np.median(ratios):.2f}", span)


def _rms(a: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(a))))


def main() -> None:
    args = arguments(__doc__, only={"choices": ["race", "large", "unmatched", "bars"]})
    print(library())
    if args.only in (None, "race"):
        ours = "first call", "warm", "error in h", "warm ÷ eigh"
        header("qubits", "strings", *ours, "BFGS", "error in h", "BFGS ÷ jaxmlme")
        race(9, spins.chain(9), "chain")
        if args.quick:
            return
        race(10, spins.chain(10), "chain")
        race(10, spins.all_pairs(10), "all pairs", peer=False)
    for name, job in [
        ("large", large),
        ("unmatched", partial(unmatched, 11)),
        ("bars", partial(error_bars, 9, 300)),
    ]:
        if args.only in (None, name):
            job()


if __name__ == "__main__":
    main()
