"""Design eight outcomes for nearly pure two-qubit states: python examples/design.py [PLOT.png]"""

import sys

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmlme as jm

keys = jax.random.split(jax.random.key(0), 23)
train, test = (
    0.95 * jm.random.state(key, 4, rank=1, shape=(count,)) + 0.05 * np.eye(4) / 4
    for key, count in zip(keys, (20_000, 2_000))
)
design = jm.design_povm(train, 8, key=keys[2])


def score(m: jm.POVM | jm.Projectors) -> float:
    """The exact estimate's mean fidelity on simulated states that the design never saw."""
    return float(jm.fidelity(jm.estimate(m, m.probabilities(test)).rho, test).mean())


designed = score(design.measurement)
best_random = max(score(jm.random.povm(key, 4, 8, rank=1)) for key in keys[3:])
print(f"held-out fidelity: designed {designed:.3f}, best of 20 random {best_random:.3f}")

plt.figure(figsize=(5.5, 3.2), layout="constrained")
plt.plot(design.fidelities, color="0.7", label="training batches")
plt.axhline(designed, label="designed, held-out states")
plt.axhline(best_random, color="C1", linestyle="--", label="best of 20 random POVMs")
plt.gca().set(xlabel="step", ylabel="mean fidelity")
plt.legend(loc="lower right")
plt.savefig(sys.argv[1] if len(sys.argv) > 1 else "design.png")
