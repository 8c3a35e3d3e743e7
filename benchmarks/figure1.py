"""The paper's Figure 1: SDP MLME on two-qubit pure states, by the number of boundary states."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmlme as jm
from jaxmlme.runtime.waiting import progress

from .common import arguments, header, percent, row


def main() -> None:
    args = arguments(__doc__, out={"default": "docs/images/figure1.png"})
    numbers, count = ([9], 1) if args.quick else ([1, 2, 3, 5, 7, 8, 9, 12], 100)
    keys = jax.random.split(jax.random.key(0), 3)
    m = jm.random.povm(keys[0], 4, 8, rank=1)
    p = m.probabilities(jm.random.state(keys[1], 4, rank=1, shape=(count,)))
    exact = [jm.estimate(m, one) for one in p]
    shown = progress(p, len(p), "steepest ascent")
    ascent = [jm.estimate(m, one, method="steepest-ascent") for one in shown]
    exact_rho, ascent_rho = (np.array([fit.rho for fit in fits]) for fits in (exact, ascent))
    best = np.array(
        [jm.verify_entanglement(m, one, (2, 2), confidence=None).entangled for one in p]
    )
    ranks = np.linalg.matrix_rank(exact_rho, tol=1e-9)
    print(f"MLME rank 1 to 4: {np.bincount(ranks, minlength=5)[1:]}; best witness: {percent(best)}")
    print(f"steepest ascent converged for {sum(bool(fit.converged) for fit in ascent)} of {count}")

    header(
        "boundary states",
        "converged",
        "mean γ",
        "median γ",
        "detected",
        "to steepest ascent",
        "to exact: mean",
        "median",
    )
    curves = []
    for number in progress(numbers, len(numbers), "boundary states"):
        method = jm.SDP(boundary_states=number)
        fits = [
            jm.estimate(m, one, method=method, key=key)
            for one, key in zip(p, jax.random.split(keys[2], count))
        ]
        fit = jax.tree.map(lambda *parts: np.array(parts), *fits)
        detected, errors = fit.details.entangled_if_exact, jm.trace_distance(fit.rho, exact_rho)
        assert not (detected & ~best).any(), "a random witness beat the best one"
        apart = float(jm.trace_distance(fit.rho, ascent_rho).mean())
        gammas = (float(fit.gamma.mean()), float(np.median(fit.gamma)))
        row(
            number,
            percent(fit.converged),
            *gammas,
            percent(detected),
            apart,
            float(errors.mean()),
            float(np.median(errors)),
        )
        curves.append((*gammas, detected.mean(), apart, errors.mean()))

    mean_gamma, median_gamma, detection, to_ascent, to_exact = np.array(curves).T
    figure, (a, b, c) = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    a.semilogy(numbers, mean_gamma, "o-", label="mean")
    a.semilogy(numbers, median_gamma, "s-", label="median")
    b.plot(numbers, detection, "o-", label="random witnesses")
    b.axhline(best.mean(), color="C1", label="best witness (one SDP)")
    b.set_ylim(0, 1)
    c.semilogy(numbers, to_ascent, "o-", label="to steepest ascent")
    c.semilogy(numbers, to_exact, "s-", label="to the exact state")
    for ax, label in zip((a, b, c), ("γ", "detection ratio", "mean trace distance")):
        ax.set(xlabel="boundary states", ylabel=label)
        ax.legend()
    figure.savefig(args.out)


if __name__ == "__main__":
    main()
