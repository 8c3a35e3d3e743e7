"""The default beside the fastest peer, accelerated projected gradient, and beside QICS.

All states are pure with 10% white noise, and each setting has 1,000 shots.
"""

import time
from functools import partial

import numpy as np

import jaxmlme as jm
from jaxmlme.native.library import library

from . import peers
from .apg import PauliMap, apg
from .common import arguments, duration, header, once, row
from .problems import noisy_pauli, trace_distance

# Qubits and settings, where None is all of them.
CASES = [(2, None), (3, None), (4, None), (4, 20), (6, None), (6, 40), (8, None)]
_QICS_OUTCOMES = 320  # beyond this it takes minutes
_REFERENCE_GAP = 1e-13


def race(qubits: int, settings: int | None, problems: int) -> None:
    """The two take turns, and each keeps its best time on each problem."""
    rounds = 20 if qubits < 6 else 5 if qubits < 8 else 1
    times, errors, gaps, first = [], [], [], None
    for seed in range(problems):
        m, counts = noisy_pauli(seed, qubits, settings)
        pauli = PauliMap(m.labels)
        jobs = partial(jm.estimate, m, counts), partial(apg, pauli, counts)
        fit, seconds = once(jobs[0])
        assert fit.converged
        first, best = first or seconds, np.full(2, np.inf)
        for _ in range(rounds):
            for side, job in enumerate(jobs):
                time.sleep(0.15 * (qubits >= 6))  # the other's idle threads spin for a moment
                for _ in range(2 if qubits < 8 else 1):
                    rho, seconds = once(job)
                    best[side] = min(best[side], seconds)
        exact = apg(pauli, counts, _REFERENCE_GAP)
        times.append(best)
        errors.append([trace_distance(own, exact) for own in (fit.rho, rho)])
        gaps.append(float(fit.gap))

    (ours, theirs), ratios = np.median(times, axis=0), [b / a for a, b in times]
    spread = f" ({min(ratios):.1f} to {max(ratios):.1f})" * (problems > 1)
    error, their_error = map(float, np.max(errors, axis=0))
    cells = [duration(ours), f"{first:.0f} s", max(gaps), error, duration(theirs), their_error]
    cells += [f"{np.median(ratios):.1f}{spread}"]
    if m.outcomes <= _QICS_OUTCOMES:
        operators = np.asarray(m._model.operators.dense()) / len(m.labels)
        runs = [once(partial(peers.qics_mlme, operators, counts)) for _ in range(2)]
        cells += [f"{runs[1][1] / times[-1][0]:.0f}", float(trace_distance(runs[1][0], exact))]
    row(f"{qubits}, {len(m.labels)}", *cells, *[""] * (9 - len(cells)))


def main() -> None:
    args = arguments(__doc__, qubits={"type": int, "nargs": "+"})
    print(library())
    ours = "jaxmlme", "first call", "gap", "error"
    header("qubits, settings", *ours, "APG", "error", "APG ÷ jaxmlme", "QICS ÷ jaxmlme", "error")
    for qubits, settings in CASES[:1] if args.quick else CASES:
        if qubits in (args.qubits or [qubits]):
            race(qubits, settings, 1 if args.quick else 5 if qubits < 8 else 2)


if __name__ == "__main__":
    main()
