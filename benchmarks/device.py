"""Check a GPU's answers against the CPU's, and time both. Please send us the table.

Each device works in a process of its own. Where there is no GPU, its plan runs on the CPU, which
checks the answers and says nothing about speed.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxmlme as jm

from . import problems, spins
from .common import duration, hardware, header, row, timed

Answer = tuple[Any, Any]  # numbers to compare, and whether each solve converged


class Job(NamedTuple):
    prepare: Callable[[], Callable[[], Answer]]
    tolerance: float  # for the largest difference, relative to the largest number
    quick: bool = False


def _counts(qubits: int, settings: int | None, members: int | None) -> tuple[jm.Pauli, np.ndarray]:
    """Nearly pure states, with 1,000 shots in each setting."""
    m, counts = problems.noisy_pauli(0, qubits, settings)
    if members is None:
        return m, counts
    rng = np.random.default_rng(0)
    states = np.array([problems.random_state(rng, m.dim, 1) for _ in range(members)])
    p = np.asarray(m.probabilities(0.9 * states + 0.1 * np.eye(m.dim) / m.dim))
    return m, 1.0 * rng.multinomial(1000, p.reshape(members, -1, m.dim)).reshape(members, -1)


def _fit(m: jm.Measurement, counts: np.ndarray) -> Answer:
    fit = jm.estimate(m, counts)
    return (fit.probabilities, fit.entropy), fit.converged


def _gradient(m: jm.Measurement, counts: np.ndarray) -> Answer:
    def purity(counts: Any) -> Answer:
        fit = jm.estimate(m, counts)
        return jm.purity(fit).sum(), fit.converged

    slopes, converged = jax.grad(purity, has_aux=True)(counts)
    return (slopes,), converged


def _interval(m: jm.Measurement, counts: np.ndarray) -> Answer:
    found = jm.fidelity_bounds(m, counts, "bell")
    return (found.lower, found.upper), found.converged


def _on_counts(task: Any, qubits: int, settings: int | None, members: int | None = None) -> Any:
    return lambda: partial(task, *_counts(qubits, settings, members))


def _on_means(qubits: int) -> Callable[[], Answer]:
    planted = spins.planted_blocks(np.random.default_rng(0), [qubits // 2, qubits - qubits // 2])
    return partial(_fit, jm.Values(planted.strings, 0.01), planted.means)


_STATES, _SLOPES, _BETS = 1e-7, 1e-5, 1e-4  # a bet stops searching once it has little to gain
JOBS = {
    "one fit, 2 qubits": Job(_on_counts(_fit, 2, None), _STATES),
    "one fit, 7 qubits": Job(_on_counts(_fit, 7, 50), _STATES),
    "1,000 fits, 2 qubits": Job(_on_counts(_fit, 2, None, 1000), _STATES, quick=True),
    "100,000 fits, 2 qubits": Job(_on_counts(_fit, 2, None, 100_000), _STATES),
    "1,000 fits, 4 qubits": Job(_on_counts(_fit, 4, 20, 1000), _STATES),
    "one fit, 10 qubits": Job(_on_counts(_fit, 10, 100), _STATES),
    "one fit, 12 qubits": Job(_on_counts(_fit, 12, 100), _STATES),
    "one fit to means, 12 qubits": Job(partial(_on_means, 12), _STATES),
    "1,000 gradients, 2 qubits": Job(_on_counts(_gradient, 2, None, 1000), _SLOPES, quick=True),
    "one gradient, 10 qubits": Job(_on_counts(_gradient, 10, 100), _SLOPES),
    "1,000 intervals, 2 qubits": Job(_on_counts(_interval, 2, None, 1000), _BETS),
}


def work(folder: str, names: list[str]) -> None:
    """Run these jobs on the default device, and leave their answers and times in the folder."""
    print(hardware(), flush=True)
    for index, name in enumerate(names):
        (numbers, converged), warm, first = timed(JOBS[name].prepare())
        answer = np.concatenate([np.ravel(a) for a in numbers])
        times = np.array([warm, first])
        np.savez(Path(folder, str(index)), answer=answer, converged=converged, times=times)


def _python(code: str, **settings: str) -> subprocess.CompletedProcess:
    return subprocess.run([sys.executable, "-c", code], env=os.environ | settings)


def _results(names: list[str], **settings: str) -> list[dict[str, np.ndarray]]:
    with tempfile.TemporaryDirectory() as folder:
        code = f"from benchmarks.device import work; work({folder!r}, {names!r})"
        _python(code, **settings).check_returncode()
        return [dict(np.load(Path(folder, f"{index}.npz"))) for index in range(len(names))]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small slice, to check that it runs")
    parser.add_argument("--only", default="", help="the jobs whose names hold this text")
    args = parser.parse_args()
    has_gpu = _python("import jax; exit(jax.default_backend() == 'cpu')").returncode == 0
    if not has_gpu:
        print('JAX finds no GPU, so its plan runs on the CPU. Try `pip install ".[cuda]"`.')
    few = args.quick or not (has_gpu or args.only)
    names = [name for name, job in JOBS.items() if args.only in name and (job.quick or not few)]
    sys.stdout.flush()
    on_cpu = _results(names, JAX_PLATFORMS="cpu", JAXMLME_PLAN="")
    on_gpu = _results(names, JAXMLME_PLAN="gpu")  # which keeps the small problems there too

    other, wrong = "GPU" if has_gpu else "GPU's plan on the CPU", []
    header("job", "CPU", "first call", other, "first call", "CPU ÷ that", "difference", "converged")
    for name, cpu, gpu in zip(names, on_cpu, on_gpu):
        difference = float(
            np.abs(cpu["answer"] - gpu["answer"]).max() / np.abs(cpu["answer"]).max()
        )
        times = [duration(seconds) for own in (cpu, gpu) for seconds in own["times"]]
        solved = [int(own["converged"].sum()) for own in (cpu, gpu)]
        ratio = f"{cpu['times'][0] / gpu['times'][0]:.3g}"
        row(name, *times, ratio, difference, f"{solved[0]} and {solved[1]}")
        if not difference <= JOBS[name].tolerance or solved[0] != solved[1]:
            wrong.append(name)
    print(f"\nThe answers differ for: {'; '.join(wrong)}." if wrong else "\nThe answers agree.")
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
