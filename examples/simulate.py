"""Write the simulated example file: python examples/simulate.py > examples/simulated_bell.csv"""

import jax
import numpy as np

import jaxmlme as jm

bell = np.array([1, 0, 0, 1]) / np.sqrt(2)
rho = 0.95 * np.outer(bell, bell) + 0.05 * np.eye(4) / 4
m = jm.Pauli(["ZZ", "XX"])
counts = jm.random.counts(jax.random.key(1), m, rho, 2000)

print("# Simulated, not measured: 95% of (|00> + |11>)/sqrt 2 and 5% white noise.")
print("setting,outcome,count")
for j, count in enumerate(counts):
    print(f"{m.labels[j // 4]},{j % 4:02b},{count:.0f}")
