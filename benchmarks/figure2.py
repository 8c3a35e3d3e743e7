"""The paper's Figure 2: time and accuracy against dimension, with ⌊D²/2⌋ outcomes."""

from functools import partial

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmlme as jm
from jaxmlme.runtime.waiting import progress

from .common import arguments, duration, header, once, row

METHODS = ("pattern-search", "steepest-ascent", "gibbs")


def main() -> None:
    args = arguments(__doc__, out={"default": "docs/images/figure2.png"})
    dims, count = ([2], 3) if args.quick else ([2, 3, 4, 5, 6], 50)
    header("D", "method", "converged", "mean time", "compile", "mean γ", "mean distance to gibbs")
    curves: dict[str, list] = {method: [] for method in METHODS}
    for dim in dims:
        keys = jax.random.split(jax.random.key(dim))
        m = jm.random.povm(keys[0], dim, dim * dim // 2)
        p = np.asarray(m.probabilities(jm.random.state(keys[1], dim, shape=(count,))))
        exact = None
        for method in METHODS[::-1]:
            solve = partial(jm.estimate, m, method=method)
            first = once(partial(solve, p[0]))[1]
            shown = progress(p, len(p), f"D = {dim}, {method}")
            fits, times = zip(*(once(partial(solve, one)) for one in shown))
            rho, gamma = (
                np.array([fit.rho for fit in fits]),
                float(np.mean([fit.gamma for fit in fits])),
            )
            distance = "-" if exact is None else float(jm.trace_distance(rho, exact).mean())
            exact = rho if exact is None else exact
            converged = sum(bool(fit.converged) for fit in fits)
            row(
                dim,
                method,
                converged,
                duration(np.mean(times)),
                f"{first - times[0]:.0f} s",
                gamma,
                distance,
            )
            curves[method].append((np.mean(times), gamma, np.nan if distance == "-" else distance))

    figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="constrained")
    for column, label in enumerate(("mean time (s)", "mean γ", "mean trace distance to gibbs")):
        for method, marker in zip(METHODS, "^so"):
            axes[column].semilogy(
                dims, np.array(curves[method])[:, column], marker + "-", label=method
            )
        axes[column].set(xlabel="D", ylabel=label, xticks=dims)
    axes[0].legend()
    figure.savefig(args.out)


if __name__ == "__main__":
    main()
