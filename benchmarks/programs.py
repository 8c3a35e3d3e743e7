"""Bounds, verdicts and Nelder-Mead, beside loops over cvxpy and SciPy."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxmlme as jm

from . import problems
from .common import arguments, duration, header, in_fresh_process, once, peak_gib, row, timed
from .models import BestWitness, UpperBound


def bounds(side: int, count: int, peer_count: int) -> None:
    dim = side * side
    operators, counts, _ = problems.full_rank(0, dim)
    witnesses = np.asarray(jm.random.witness(jax.random.key(0), (side, side), shape=(count,)))
    peer = UpperBound(operators, counts, None)
    peer(witnesses[-1])
    expected, seconds = once(lambda: [peer(w) for w in witnesses[:peer_count]])
    for solver, chosen in (("jax", witnesses), ("clarabel", witnesses[: 2 * peer_count])):
        ours = timed(
            partial(jm.bounds, jm.POVM(operators), counts, chosen, confidence=None, solver=solver)
        )
        each, loop = ours.seconds / (2 * len(chosen)), seconds / peer_count
        error = float(np.abs(ours.result.upper[:peer_count] - np.array(expected)).max())
        label = f"{dim}, {solver}, {len(chosen)} witnesses" + ", FAILED" * (
            not ours.result.converged
        )
        row(
            label,
            duration(each),
            f"{ours.first - ours.seconds:.0f} s",
            duration(loop),
            f"{loop / each:.1f}",
            error,
            f"{peak_gib():.2f} GiB",
        )


def verdicts(count: int, confidence: float | None) -> None:
    """Over the ML set the peer does the same test. At a level it does a weaker one."""
    keys = jax.random.split(jax.random.key(0), 3)
    m, states = jm.random.povm(keys[0], 4, 8, rank=1), jm.random.state(keys[2], 4, shape=(count,))
    counts = jm.random.counts(keys[1], m, states, 10**5) if confidence else m.probabilities(states)
    peer, few = BestWitness(np.asarray(m.operators), (2, 2), confidence), np.asarray(counts[:50])
    peer(few[-1])
    expected, seconds = once(lambda: [peer(row) for row in few])
    ours = timed(partial(jm.verify_entanglement, m, counts, (2, 2), confidence=confidence), 3)
    each, loop = ours.seconds / count, seconds / len(few)
    error = float(np.abs(ours.result.value[: len(few)] - np.array(expected)).max())
    row(
        f"{count} two-qubit verdicts, confidence {confidence}",
        duration(each),
        f"{ours.first - ours.seconds:.0f} s",
        duration(loop),
        f"{loop / each:.1f}",
        "" if confidence else error,
        "",
    )


def entropy_maximisations(count: int) -> None:
    """The paper's last step: nine two-qubit states, and eight free coefficients."""
    cases = [problems.full_rank(seed, 4) for seed in range(count)]
    centres, axes = [], []
    for seed, case in enumerate(cases):
        free = np.asarray(jm.operator_basis(jm.POVM(case.operators)).unmeasured)
        centres.append(
            case.answer + np.tensordot(np.random.default_rng(seed).normal(size=8) / 300, free, 1)
        )
        axes.append(free)

    def in_jax(centre: jax.Array, free: jax.Array) -> jax.Array:
        def loss(t: jax.Array) -> jax.Array:
            return -jm.conditional_entropy(centre + jnp.tensordot(t, free, 1))

        return jm.optimize.nelder_mead(loss, np.zeros(8), adaptive=True, step=0.01).value

    def in_scipy(centre: np.ndarray, free: np.ndarray) -> float:
        def loss(t: np.ndarray) -> float:
            rho = centre + np.tensordot(t, free, 1)
            try:
                np.linalg.cholesky(rho)
            except np.linalg.LinAlgError:
                return 1.0
            values = np.linalg.eigvalsh(rho)
            return values @ np.log(values)

        options = {"adaptive": True, "xatol": 1e-8, "fatol": 1e-8, "maxfev": 8000}
        options["initial_simplex"] = 0.01 * np.eye(9, 8, -1)
        return scipy.optimize.minimize(loss, np.zeros(8), method="Nelder-Mead", options=options).fun

    _, seconds = once(lambda: list(map(in_scipy, centres, axes)))
    ours = timed(partial(jax.jit(jax.vmap(in_jax)), np.array(centres), np.array(axes)))
    error = float(np.abs(ours.result + jm.entropy(np.array([case.answer for case in cases]))).max())
    times = (
        duration(ours.seconds / count),
        f"{ours.first - ours.seconds:.0f} s",
        duration(seconds / count),
    )
    row(f"{count} entropy maximisations", *times, f"{seconds / ours.seconds:.1f}", error, "")


def main() -> None:
    args = arguments(__doc__, only={"choices": ["bounds", "verdicts", "simplex"]})
    header("job", "each", "compile", "peer, each", "ratio", "difference", "peak memory")
    if args.only in (None, "bounds"):
        for sizes in [(2, 16, 4)] if args.quick else [(2, 256, 128), (3, 256, 16), (4, 256, 2)]:
            in_fresh_process("benchmarks.programs", f"bounds{sizes}")
    if args.only in (None, "verdicts"):
        for confidence in (None, 0.95):
            verdicts(8 if args.quick else 2048, confidence)
    if args.only in (None, "simplex"):
        entropy_maximisations(4 if args.quick else 100)


if __name__ == "__main__":
    main()
