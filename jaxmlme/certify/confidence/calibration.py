"""What a claim pays for readout matrices that were estimated from a calibration's counts."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...linalg.matrices import Scalar
from .background import poisson_range


def calibration_tolerance(
    matrices: Float[Array, "*n k k"], shots: Float[Array, "*n k"], risk: Any
) -> Scalar:
    """A total variation within which every setting's probabilities are right, but for `risk`."""
    size = matrices.shape[-1]
    misread = matrices * shots[..., None, :] * (1 - np.eye(size))
    nats = jnp.log(max(2, size) * shots.size / risk)
    # A column gains at most on its misreadings together, and loses at most on each of them.
    gain = poisson_range(misread.sum(-2), nats)[1] - misread.sum(-2)
    loss = (misread - jnp.maximum(poisson_range(misread, nats)[0], 0.0)).sum(-2)
    return jnp.sum(jnp.max((gain + loss * (size > 2)) / shots, axis=-1))
