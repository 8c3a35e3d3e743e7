"""Time and error of a warm `jm.estimate` beside its peers, with D²/2 outcomes."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

import jaxmlme as jm

from . import peers, problems
from .common import arguments, duration, header, once, row, timed
from .problems import Case, trace_distance

_PATIENCE = 60.0  # seconds; a peer is dropped once its next size would take longer


def product_rate() -> float:
    """The machine's float64 matrix-product rate, in flop/s."""
    a = np.random.default_rng(0).normal(size=(1500, 1500))
    b = a.copy()
    return 2 * 1500**3 / timed(lambda: a @ b).seconds


def newton_flops(dim: int, outcomes: int) -> float:
    """One step: rotate the operators, take their Gram product, and factorise it."""
    return 12 * outcomes * dim**3 + 2 * outcomes**2 * dim**2 + outcomes**3 / 3


def race(peer: Callable[..., np.ndarray], case: Case) -> tuple[float, float, float]:
    """Our time, the peer's, and its error. Each side keeps its best of five alternating rounds.

    A shared machine's speed drifts, so the two must be timed close together. A slow peer runs once.
    """
    ours = partial(jm.estimate, jm.POVM(case.operators), case.counts)
    own: list[float] = []
    theirs: list[float] = []
    while not theirs or (len(theirs) < 5 and min(theirs) < 2):
        rho, seconds = once(partial(peer, case.operators, case.counts))
        theirs.append(seconds)
        own.append(timed(ours, budget=0.2).seconds)
    return min(own), min(theirs), float(trace_distance(rho, case.answer))


def compare(build: Callable[[int, int], Case], dims: list[int], seeds: int, rate: float) -> None:
    header(
        f"D ({build.__name__})",
        *("jaxmlme", "error", "compile", "memory", "of product rate"),
        *("QICS", "error", "ratio", "cvxpy", "error", "RρR", "error"),
    )
    cvxpy_seconds = 0.0
    for dim in dims:
        cases = [build(seed, dim) for seed in range(seeds)]
        fits, first = zip(*(once(partial(jm.estimate, jm.POVM(o), n)) for o, n, _ in cases))
        assert all(fit.converged for fit in fits)
        error = max(trace_distance(fit.rho, case.answer) for fit, case in zip(fits, cases))
        races = np.array([race(peers.qics_mlme, case) for case in cases])
        seconds, qics = np.median(races[:, 0]), (np.median(races[:, 1]), float(races[:, 2].max()))
        steps = np.median([fit.steps for fit in fits]) + 1  # γ costs one more
        share = steps * newton_flops(dim, dim * dim // 2) / seconds / rate
        cvxpy: tuple = ("-", "-")
        if 30 * cvxpy_seconds < _PATIENCE:  # doubling D costs it more than a factor of 30
            _, cvxpy_seconds, cvxpy_error = race(peers.cvxpy_mlme, cases[0])
            cvxpy = (duration(cvxpy_seconds), cvxpy_error)
        rho, plain_seconds = once(partial(peers.rrr, *cases[0][:2]))
        plain = (plain_seconds, float(trace_distance(rho, cases[0].answer)))
        extra = first[0] - seconds
        compiling = f"{extra:.0f} s" if extra > 0.5 else "reused"
        program = jax.jit(jm.estimate).lower(jm.POVM(cases[0].operators), cases[0].counts).compile()
        memory = program.memory_analysis().temp_size_in_bytes
        row(
            *(
                dim,
                duration(seconds),
                float(error),
                compiling,
                f"{memory / 2**20:.2g} MiB",
                f"{share:.0%}",
            ),
            *(duration(qics[0]), qics[1], f"{qics[0] / seconds:.0f}", *cvxpy),
            *(duration(plain[0]), plain[1]),
        )


def main() -> None:
    quick, rate = arguments(__doc__).quick, product_rate()
    print(f"Matrix products run at {rate / 1e9:.0f} Gflop/s. RρR solves ML only, not MLME.")
    for build in [problems.full_rank] + [problems.rank_deficient] * (not quick):
        compare(
            build, [2] if quick else [4, 8, 16, 32], 3 if build is problems.full_rank else 1, rate
        )


if __name__ == "__main__":
    main()
