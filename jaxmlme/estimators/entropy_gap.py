"""The entropy's certificate for any state.

A small likelihood gap does not show that a state is near the ML set: nearly dependent operators
hardly tell states apart. So the bound comes from the estimate's own certificate.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..base.status import GAP_TOLERANCE
from ..kernels import entropy
from ..likelihood.certificates import Counts, States, gap
from ..linalg.matrices import EPS
from ..measurements.base import Measurement
from .estimate import estimate


def entropy_gap(measurement: Measurement, counts: Counts, rho: States) -> Float[Array, "..."]:
    """An upper bound on the entropy of the MLME state, less that of ρ. Leading axes broadcast.

    For a state in the ML set, the trace distance to the MLME state is at most √(entropy_gap/2).
    A state whose `gap` is above 1e-8 is not in that set, and gets log D − S(ρ).

    Examples:
        >>> m, counts = jm.Pauli(["Z"]), [50, 50]
        >>> plus = np.full((2, 2), 0.5)
        >>> print(f"{jm.entropy_gap(m, counts, plus):.4f}")
        0.6931
    """
    own_gap, most = gap(measurement, counts, rho), math.log(measurement.dim) * (1 + 4 * EPS)
    fit = estimate(measurement, counts)
    usable = (own_gap <= GAP_TOLERANCE) & fit.converged
    bound = jnp.where(usable, jnp.minimum(fit.entropy + fit.entropy_gap, most), most)
    excess = jnp.maximum(bound - entropy(rho), 0.0)
    return jax.lax.stop_gradient(jnp.where(jnp.isnan(own_gap), jnp.nan, excess))
