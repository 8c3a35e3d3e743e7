"""How often verdicts and intervals at 0.95 are wrong, and how often they find something."""

import itertools

import jax
import numpy as np

import jaxmlme as jm

from .common import arguments, header, percent, row
from .problems import born, random_povm, random_state

BELL = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2


def main() -> None:
    quick, rng = arguments(__doc__).quick, np.random.default_rng(0)
    trials, keys = 20 if quick else 1000, map(jax.random.key, itertools.count())
    pure = np.array([random_state(rng, 4, 1) for _ in range(trials)])
    products = np.array([np.kron(random_state(rng, 2, 1), random_state(rng, 2, 1)) for _ in pure])
    lowest = np.linalg.eigvalsh(pure.reshape(-1, 2, 2, 2, 2).swapaxes(1, 3).reshape(-1, 4, 4))[
        :, :1, None
    ]
    boundary = (pure - lowest * np.eye(4)) / (1 - 4 * lowest)  # just enough noise to be separable
    eight = random_povm(rng, 4, 8, 1)
    measurements = {
        "8 outcomes": jm.POVM(eight),
        "8 lossy outcomes": jm.POVM(eight * np.linspace(0.3, 1, 8)[:, None, None]),
        "9 Pauli settings": jm.Pauli([a + b for a in "XYZ" for b in "XYZ"]),
    }
    observables = np.array([BELL, eight[0]])  # outside, and inside, the span of the eight outcomes
    header(
        "measurement",
        "shots per setting",
        "false, product",
        "false, boundary",
        "pure found",
        "least coverage",
        "unconverged",
    )
    for name, m in list(measurements.items())[: 1 if quick else None]:
        for shots in [1000] if quick else [10, 1000, 10**5, 10**6]:
            counts = [
                jm.random.counts(next(keys), m, states, shots)
                for states in (products, boundary, pure)
            ]
            verdicts = [jm.verify_entanglement(m, c, (2, 2)) for c in counts]
            result, truth = jm.bounds(m, counts[2], observables), born(observables, pure)
            held = (result.lower <= truth) & (truth <= result.upper)
            failures = sum(int((~r.converged).sum()) for r in (*verdicts, result))
            rates = [percent(verdict.entangled) for verdict in verdicts]
            row(name, shots, *rates, percent(held.mean(axis=0).min()), failures)

    m, werner = jm.Pauli(["XX", "ZZ"]), 0.95 * BELL + 0.05 * np.eye(4) / 4
    counts = jm.random.counts(next(keys), m, np.tile(werner, (trials, 1, 1)), 2000)
    lower = jm.fidelity_bounds(m, counts, [1, 0, 0, 1]).lower
    print(
        f"\nXX and ZZ, 2,000 shots each: median certified fidelity {np.median(lower):.3f}, "
        f"above 0.9 in {percent(lower > 0.9)}"
    )


if __name__ == "__main__":
    main()
