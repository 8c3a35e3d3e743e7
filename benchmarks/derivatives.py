"""What a gradient adds to the cost of an estimate, and what float32 adds to a call.

The function is the fidelity to a ket, and the gradient is in the counts. Calls are eager unless a
row says otherwise. The error is that of the slope along one direction, against central differences.
Each large case, and each first call, runs in a process of its own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxmlme as jm

from . import problems
from .common import arguments, duration, header, in_fresh_process, once, peak_gib, row
from .families import all_settings, sample

_STEP = 1e-5  # of each count; a longer step would change the rank of some member of a batch
_BATCH = 4096


def fidelity(m: jm.Measurement, counts: jax.Array) -> jax.Array:
    ket = np.cos(np.arange(m.dim) ** 2)
    return jm.fidelity(jm.estimate(m, counts), ket).sum()


def best_times(rounds: int, *jobs: Callable[[], Any]) -> np.ndarray:
    """The jobs take turns, so that a busy moment slows all alike."""
    return np.min([[once(job)[1] for job in jobs] for _ in range(rounds)], axis=0)


def compare(
    name: str, m: jm.Measurement, counts: np.ndarray, rounds: int, jit: bool = False
) -> None:
    value, both = partial(fidelity, m), jax.value_and_grad(partial(fidelity, m))
    value, both = map(jax.jit, (value, both)) if jit else (value, both)
    ((_, slopes), first), memory = once(partial(both, counts)), peak_gib()
    step = _STEP * counts * np.sin(np.arange(counts.size)).reshape(counts.shape)
    behind = value(counts - step)  # which compiles what the value alone needs
    ahead, seconds = once(partial(value, counts + step))
    error = float(abs(2 * np.sum(slopes * step) / (ahead - behind) - 1))
    warm, with_gradient = best_times(rounds, partial(both, counts), partial(value, counts))[::-1]
    warm = min(warm, seconds)
    ratios = f"{with_gradient / warm:.2f}", duration(first), f"{first / warm:.1f}"
    row(name, duration(warm), *ratios, error, f"{memory:.1f}")


def qubits(count: int, settings: int | None) -> None:
    m, counts = problems.noisy_pauli(0, count, settings)
    rounds = 20 if count < 8 else 3 if count < 10 else 1
    compare(f"{count} qubits, {len(m.labels)} settings", m, counts, rounds)


def two_qubit_batch() -> tuple[jm.Pauli, np.ndarray]:
    rng, m = np.random.default_rng(0), jm.Pauli(all_settings(2))
    states = [0.9 * problems.random_state(rng, 4, 1) + np.eye(4) / 40 for _ in range(_BATCH)]
    return m, sample(rng, m, np.asarray(m.probabilities(np.array(states))), 1000)


def batch(jit: bool) -> None:
    name = f"{_BATCH} states of 2 qubits{', under jit' if jit else ''}"
    compare(name, *two_qubit_batch(), 5, jit)


def both_passes(count: int, settings: int) -> None:
    """The fit, and then its gradient, each with the peak memory so far."""
    m, counts = problems.noisy_pauli(0, count, settings)
    (value, pull_back), seconds = once(partial(jax.vjp, partial(fidelity, m), counts))
    row(f"{count} qubits, {settings} settings: the fit", duration(seconds), f"{peak_gib():.1f}")
    slopes, seconds = once(partial(pull_back, np.ones_like(value)))
    assert np.isfinite(slopes).all()
    row("its gradient", duration(seconds), f"{peak_gib():.1f}")


def float32() -> None:
    header("warm call", "float64", "float32 ÷ float64", "difference")
    single, many = problems.noisy_pauli(0, 2, None), two_qubit_batch()
    for name, (m, counts) in [("one state", single), (f"{_BATCH} states", many)]:
        value, both = partial(fidelity, m), jax.value_and_grad(partial(fidelity, m))
        for kind, job in [("value", value), ("gradient, under jit", jax.jit(both))]:
            jobs = [partial(_with_x64, x64, job, counts) for x64 in (True, False)]
            wide, narrow = (np.asarray(jax.tree.leaves(own())[-1]) for own in jobs)
            times = best_times(200 if counts.ndim == 1 else 5, *jobs)
            difference = float(np.abs(narrow - wide).max() / np.abs(wide).max())
            row(f"{name}, {kind}", duration(times[0]), f"{times[1] / times[0]:.2f}", difference)


def _with_x64(x64: bool, job: Callable[[Any], Any], counts: np.ndarray) -> Any:
    with jax.enable_x64(x64):
        return job(counts)


JOBS = {
    "small": ["qubits(2, None)", "batch(False)", "batch(True)"],
    "middle": ["qubits(6, None)", "qubits(6, 40)", "qubits(8, 100)", "qubits(10, 100)"],
    "eleven": ["qubits(11, 100)"],
    "twelve": ["qubits(12, 100)"],
}


def main() -> None:
    args = arguments(__doc__, only={"choices": [*JOBS, "float32", "fourteen"], "nargs": "+"})
    names = args.only or [*JOBS, "float32", "fourteen"]
    jobs = ["qubits(2, None)"] if args.quick else [own for n in names for own in JOBS.get(n, ())]
    header("problem", "value", "with gradient ÷ value", "first gradient", "÷ value", "error", "GiB")
    for job in jobs:
        in_fresh_process("benchmarks.derivatives", job)
    if "float32" in names and not args.quick:
        float32()
    if "fourteen" in names and not args.quick:
        header("first call", "time", "GiB")
        in_fresh_process("benchmarks.derivatives", "both_passes(14, 20)")


if __name__ == "__main__":
    main()
