"""Recover planted errors of a simulated polarimeter: python examples/calibration.py [PLOT.png]"""

import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmlme as jm

QUARTER, HALF = np.radians(np.meshgrid(np.arange(0, 180, 22.5), np.arange(0, 90, 15))).reshape(
    2, -1
)
NAMES = ["QWP offset", "HWP offset", "beam-splitter offset", "relative efficiency"]


def plate(angle: jax.Array, z: complex) -> jax.Array:
    slow = jnp.stack([-jnp.sin(angle), jnp.cos(angle)], axis=-1)
    return np.eye(2) + (z - 1) * slow[:, :, None] * slow[:, None, :]


def polarimeter(parameters: jax.Array) -> jm.Projectors:
    """Light passes a QWP and an HWP, then meets a detector in each port of a beam splitter."""
    quarter, half, splitter, efficiency = parameters
    c, s = jnp.cos(splitter), jnp.sin(splitter)
    ports = jnp.array([[c, s], [-s * jnp.sqrt(efficiency), c * jnp.sqrt(efficiency)]])
    return jm.Projectors(
        (ports @ plate(HALF + half, -1) @ plate(QUARTER + quarter, 1j)).conj().reshape(-1, 2)
    )


planted = jnp.array([0.03, -0.02, 0.01, 0.8])
states = 0.9 * jm.random.state(jax.random.key(0), 2, rank=1, shape=(4,)) + 0.05 * np.eye(2)
counts = jm.random.counts(jax.random.key(1), polarimeter(planted), states, 10**6)

# With unknown states only relative angles show, so take the QWP and the splitter as references...
anchored = jm.calibrate(lambda x: polarimeter(planted.at[1::2].set(x)), counts, [0.0, 1.0])
# ...or let everything float, and be told what the data cannot identify.
floating = jm.calibrate(polarimeter, counts, [0.0, 0.0, 0.0, 1.0])

for name, value, error, truth in zip(
    NAMES[1::2], anchored.parameters, anchored.errors, planted[1::2]
):
    print(f"{name}: {value:.5f} +- {error:.5f} (planted {truth})")
print(
    "not identifiable when all float:", [n for n, ok in zip(NAMES, floating.identifiable) if not ok]
)

plt.figure(figsize=(5.5, 2.0), layout="constrained")
plt.errorbar(anchored.parameters - planted[1::2], NAMES[1::2], xerr=anchored.errors, fmt="o")
plt.axvline(0, color="0.5")
plt.gca().set(xlabel="fitted − planted, with one standard error", ylim=(-0.5, 1.5))
plt.savefig(sys.argv[1] if len(sys.argv) > 1 else "calibration.png")
