"""Batches of small states, beside projected gradient in batched NumPy and beside QICS.

Times are for the whole warm call, divided by the members. The two sides take turns, and each keeps
its best time. The error is the largest trace distance to the Gibbs path's state.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxmlme as jm
from jaxmlme.native.library import library

from . import peers
from .apg import PauliMap, batched_apg
from .common import arguments, header, once, row
from .families import all_settings, sample
from .problems import ginibre, trace_distance

_CHECKED = 256  # members that the Gibbs path solves too
_ROUNDS = 3
# Qubits, purity, shots in each setting, and members.
PAULI_CASES = [
    (2, 0.9, 1000, 8192),
    (3, 0.9, 1000, 2048),
    (2, 0.99, 5000, 8192),
    (3, 0.99, 5000, 2048),
]


def best_times(*jobs: Callable[[], Any]) -> np.ndarray:
    return np.min([[once(job)[1] for job in jobs] for _ in range(_ROUNDS)], axis=0)


def microseconds(seconds: float, members: int) -> str:
    return f"{1e6 * seconds / members:.3g} µs"


def error_of(rho: np.ndarray, m: jm.Measurement, counts: np.ndarray) -> float:
    exact = jm.estimate(m, counts[:_CHECKED], method="gibbs")
    return float(trace_distance(rho[:_CHECKED], exact.rho)[np.asarray(exact.converged)].max())


def complete_pauli(qubits: int, purity: float, shots: int, members: int) -> None:
    rng, m = np.random.default_rng(0), jm.Pauli(all_settings(qubits))
    kets = ginibre(rng, members, m.dim, 1)
    pure = kets * kets.conj().swapaxes(1, 2) / np.sum(abs(kets) ** 2, axis=1, keepdims=True)
    states = purity * pure + (1 - purity) * np.eye(m.dim) / m.dim
    counts = sample(rng, m, np.asarray(m.probabilities(states)), shots)
    jobs = partial(jm.estimate, m, counts), partial(batched_apg, PauliMap(m.labels), counts)
    (fit, first), theirs = once(jobs[0]), jobs[1]()
    assert fit.converged.all()
    ours, peer = best_times(*jobs)
    cells = microseconds(ours, members), f"{first - ours:.0f} s", error_of(fit.rho, m, counts)
    others = microseconds(peer, members), error_of(theirs, m, counts), f"{peer / ours:.1f}"
    row(f"{qubits} qubits, {purity} pure, {shots} shots", *cells, *others)


def random_outcomes(members: int) -> None:
    """Two qubits of every rank, in eight outcomes of rank 1 with 1,000 shots."""
    ranks = [jm.random.state(rank, 4, rank=rank, shape=(members // 4,)) for rank in (1, 2, 3, 4)]
    states = np.stack(ranks, axis=1).reshape(members, 4, 4)
    each = jm.random.povm(0, 4, 8, rank=1, shape=(members,))
    shared = each[0]
    counts, own = (np.asarray(jm.random.counts(0, m, states, 1000)) for m in (shared, each))
    solve = partial(jm.estimate, shared, counts)
    jobs = {
        "one POVM for all": solve,
        "a POVM for each": partial(jm.estimate, each, own),
        "one POVM, under jit": partial(jax.jit(partial(jm.estimate, shared)), counts),
    }
    fits, firsts = zip(*map(once, jobs.values()))
    assert all(fit.converged.all() for fit in fits)
    operators = np.asarray(shared.operators)
    *times, qics = best_times(
        *jobs.values(), lambda: [peers.qics_mlme(operators, one) for one in counts[:20]]
    )
    problems = (shared, counts), (each[:_CHECKED], own), (shared, counts)
    for name, fit, first, seconds, problem in zip(jobs, fits, firsts, times, problems):
        ratios = f"{seconds / times[0]:.2f}", f"{qics / 20 * members / seconds:.0f}"
        cells = microseconds(seconds, members), f"{first - seconds:.0f} s"
        row(name, *cells, error_of(fit.rho, *problem), *ratios)


def main() -> None:
    args = arguments(__doc__)
    print(library())
    header("complete Pauli counts", "jaxmlme", "compile", "error", "APG", "error", "APG ÷ jaxmlme")
    for *case, members in PAULI_CASES[: 1 if args.quick else None]:
        complete_pauli(*case, _CHECKED if args.quick else members)
    header("eight random outcomes", "jaxmlme", "compile", "error", "÷ the first", "QICS ÷ jaxmlme")
    random_outcomes(_CHECKED if args.quick else 16384)


if __name__ == "__main__":
    main()
