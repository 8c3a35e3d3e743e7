"""Accuracy on problems with a known answer, and robustness on 10,000 without one."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

import jaxmlme as jm
from jaxmlme.runtime.waiting import progress

from .common import arguments, header, row
from .problems import KNOWN_ANSWERS, Case, born, sampled, trace_distance


class Outcome(NamedTuple):
    valid: bool
    converged: bool
    gap: float
    steps: int


def numpy_gap(case: Case, rho: np.ndarray) -> float:
    p, seen = born(case.operators, rho), case.counts > 0
    r = np.tensordot(case.counts[seen] / case.counts.sum() / p[seen], case.operators[seen], 1)
    return scipy.linalg.eigvalsh(r * p.sum(), case.operators.sum(axis=0))[-1] - 1


def solve_one(seed: int, dim: int, *, loss: bool = False) -> Outcome:
    """Solve a problem with 1 to 2D² outcomes. Zero operators pad it, to reuse compiled code."""
    most = 2 * dim * dim
    case = sampled(seed, dim, 1 + seed % most, loss=loss)
    spare = most - len(case.counts)
    operators = np.pad(case.operators, [(0, spare), (0, 0), (0, 0)])
    fit = jm.estimate(jm.POVM(operators), np.pad(case.counts, (0, spare)))
    rho = np.asarray(fit.rho)
    valid = (
        np.abs(rho - rho.conj().T).max() < 1e-15
        and abs(np.trace(rho) - 1) < 1e-14
        and np.linalg.eigvalsh(rho)[0] > -1e-14
    )
    return Outcome(bool(valid), bool(fit.converged), numpy_gap(case, rho), int(fit.steps))


def known_answers(dims: Iterable[int], seeds: int) -> None:
    header("problem", "solved", "converged", "largest trace distance", "median steps")
    for name, build in KNOWN_ANSWERS.items():
        cases = [build(seed, dim) for dim in dims for seed in range(seeds)]
        fits = [jm.estimate(jm.POVM(case.operators), case.counts) for case in cases]
        worst = max(trace_distance(fit.rho, case.answer) for fit, case in zip(fits, cases))
        steps = int(np.median([fit.steps for fit in fits]))
        row(name, len(fits), sum(bool(fit.converged) for fit in fits), float(worst), steps)


def main() -> None:
    quick = arguments(__doc__).quick
    known_answers([2] if quick else range(2, 17), 2 if quick else 20)
    dims = [2] if quick else range(2, 10)
    header("sweep", "solved", "valid", "converged", "largest gap if so", "median, most steps")
    for name, loss, each in (("POVMs", False, 1250), ("lossy", True, 250)):
        jobs = [(seed, dim) for dim in dims for seed in range(10 if quick else each)]
        results = [solve_one(*job, loss=loss) for job in progress(jobs, len(jobs), name)]
        valid, converged, gaps, steps = map(np.array, zip(*results))
        spread = f"{np.median(steps):.0f}, {steps.max()}"
        row(name, len(jobs), valid.sum(), converged.sum(), gaps[converged].max(), spread)
        if not converged.all():
            print("not converged (seed, D):", [job for job, ok in zip(jobs, converged) if not ok])


if __name__ == "__main__":
    main()
