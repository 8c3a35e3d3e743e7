"""Shrink many noisy means, by how large such means turn out to be (empirical Bayes).

The states that people prepare have a few large Pauli means, and many that are 0. A prediction from
few shots is far better if it knows which are which.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

_VARIANCES = np.r_[0.0, 4.0 ** np.arange(-1, 17)]  # of the Gaussians that make up the prior
_ROUNDS = 30  # of expectation and maximisation


def denoised(z: Float[Array, " n"], used: Bool[Array, " n"]) -> Float[Array, " n"]:
    """The posterior means, for values with noise of variance 1. Those `used` shape the prior."""
    chances = jax.nn.softmax(-(z[:, None] ** 2 / (1 + _VARIANCES) + np.log1p(_VARIANCES)) / 2)

    def improve(_: int, prior: Array) -> Array:
        return prior * ((used / (chances @ prior)) @ chances) / jnp.maximum(used.sum(), 1) + 1e-12

    prior = lax.fori_loop(0, _ROUNDS, improve, jnp.ones(len(_VARIANCES)))
    return z * (chances @ (prior * _VARIANCES / (1 + _VARIANCES))) / (chances @ prior)
