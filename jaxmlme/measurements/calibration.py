"""The error of a readout calibration, in error bars and in the test of fit.

If the estimated readout M were M′ instead, each setting's probabilities p would be M′M⁻¹p.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.types import Outcomes, Scalar
from ..runtime.members import unmarked
from .model import Model, readout_ndim


def _readouts(model: Model) -> tuple[Float[Any, "*batch n k k"], Float[Any, "*batch n k"]]:
    """The matrices and their shots, with an axis of qubits even if one matrix serves them all."""
    matrices, shots = unmarked(model.caveats.calibration)
    if readout_ndim(matrices, model.system.shape.d_out if model.system.shape else model.dim) == 3:
        return matrices, shots
    return matrices[..., None, :, :], shots[..., None, :]


def _by_reading(values: Any, sites: int, site: int, size: int) -> Float[Any, "*batch a k b"]:
    """The outcomes, with the reading of one site along an axis of its own."""
    return values.reshape(*values.shape[:-1], -1, size, size ** (sites - 1 - site))


def recalibrated(
    source: Any, model: Model, p: Float[Any, "r *batch m"]
) -> Float[Any, "r *batch m"]:
    """The probabilities with a calibration drawn anew for each row, from a key or a generator."""
    if model.caveats.calibration is None:
        return p
    matrices, shots = _readouts(model)
    sites, size = matrices.shape[-3:-1]
    xp: Any = np if isinstance(source, np.random.Generator) else jnp
    chances = xp.broadcast_to(xp.asarray(matrices).mT, (*p.shape[:-1], sites, size, size))
    shots = xp.broadcast_to(xp.asarray(shots), chances.shape[:-1])
    if xp is np:
        counts = source.multinomial(shots.astype(np.int64), chances)
    else:
        counts = jax.random.multinomial(jax.random.fold_in(source, 1), shots, chances)
    changes = (counts / shots[..., None]).mT @ xp.linalg.pinv(xp.asarray(matrices))
    for site in range(sites):
        before = _by_reading(p, sites, site, size)
        after = changes[..., site, None, :, :] @ before
        if size == 2:  # a qubit that was not measured always reads 0
            after = xp.where(before[..., 1:, :] > 0, after, before)
        p = after.reshape(p.shape)
    return xp.maximum(p, 0.0)


def profiled_deviance(model: Model, counts: Outcomes, p: Outcomes, deviance: Scalar) -> Scalar:
    """A lower estimate of the deviance when the readout is fitted to all the counts too.

    Let g be the slope of log L in the readout, and Σ the calibration's covariance. Moving the
    readout by θ lowers √D by at most gθ/√D and costs θΣ⁻¹θ, which leaves D²/(D + gΣg).
    """
    if model.caveats.calibration is None:
        return deviance
    matrices, shots = _readouts(model)
    sites, size = matrices.shape[:2]
    own_total, outcomes = model.grouping.own_total, len(p) - model.equalities
    shares = jnp.maximum(p, 0.0) / jnp.maximum(own_total(jnp.maximum(p, 0.0)), 1e-300)
    slopes = (counts / jnp.maximum(shares, 1e-300) - own_total(counts)) * (shares > 0)

    def in_changes(site: int) -> Float[Any, "k k"]:
        parts = (_by_reading(own[:outcomes], sites, site, size) for own in (slopes, shares))
        return jnp.einsum("aib,ajb->ij", *parts)

    g = jnp.stack([in_changes(site) for site in range(sites)]) @ jnp.linalg.pinv(matrices).mT
    # Half a count in each cell, as an error that was never seen can still occur.
    chances = (matrices * shots[:, None] + 0.5) / (shots[:, None] + size / 2)
    centred = g - jnp.sum(chances * g, axis=1, keepdims=True)
    spread = jnp.sum(chances * centred**2 / shots[:, None])
    return deviance**2 / jnp.maximum(deviance + spread, math.ulp(1.0))
