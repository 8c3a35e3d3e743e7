"""Fit parameters of the apparatus together with the unknown states."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ..base.checks import is_traced, require_whole
from ..estimators.estimate import estimate
from ..estimators.gibbs.method import Gibbs
from ..estimators.result import Fit
from ..likelihood.problem import as_counts, looks_like_probabilities
from ..linalg.matrices import Scalar
from ..measurements.base import Measurement
from ..optimize.lbfgs import lbfgs
from ..optimize.minimum import as_start

Parameters = Float[Array, " k"]

_METHOD = Gibbs(regularisation=1e-9)  # smooth in the operators, with a negligible bias
# A direction is blind if refitting the states cancels all but this share of its information.
_BLIND = 1e-6
_SETTLED = 1e-2  # standard errors from the optimum


class Calibration(NamedTuple):
    parameters: Parameters
    errors: Parameters  # one standard error; infinite where not identifiable
    identifiable: Bool[Array, " k"]
    blind_directions: Float[Array, "k k"]  # unit rows that the data cannot see, then zero rows
    fit: Fit  # the states, under the calibrated measurement
    converged: Bool[Array, ""]


def calibrate(
    build: Callable[[Parameters], Measurement],
    counts: Float[ArrayLike, "*batch m"],
    initial: Float[ArrayLike, " k"],
    *,
    max_steps: int = 200,
) -> Calibration:
    """Maximise the likelihood over the parameters of `build`, refitting the states at each step.

    `build` must be traceable. Each batch member is another unknown state, measured by the same
    apparatus. The search is local, so start near the truth.

    Examples:
        >>> def build(x):  # two pairs of detectors, of which the last has efficiency x[0]
        ...     return jm.Projectors(jax.numpy.array([[1, 0], [0, 1], [1, 0], [0, x[0] ** 0.5]]))
        >>> print(jm.calibrate(build, [600, 400, 600, 320], [1.0]).parameters.round(3))
        [0.8]
    """
    start = as_start(initial, "initial")
    require_whole(max_steps, "max_steps")
    measurement = build(start)
    counts = as_counts(measurement, counts)
    if measurement._gaussian:
        raise ValueError("Calibration needs counts. For values, minimise the fit's `deviance`.")
    if not is_traced(counts) and looks_like_probabilities(counts).any():
        raise ValueError("These look like probabilities. Scale them by the shots.")
    rho = estimate(measurement, counts, method=_METHOD).rho  # also raises on bad input
    return jax.jit(lambda *data: _calibrate(build, max_steps, *data))(start, counts, rho)


def _calibrate(
    build: Callable[[Parameters], Measurement],
    max_steps: int,
    start: Parameters,
    counts: Array,
    rho: Array,
) -> Calibration:
    own_total = jnp.vectorize(build(start)._grouping.own_total, signature="(m)->(m)")

    def roots(p: Array) -> Array:
        """2√(expected counts), whose squared slope is the Fisher information."""
        return 2 * jnp.sqrt(own_total(counts) * p / own_total(p) + 1e-9).ravel()

    # Units in which each parameter would have an error of 1 if the states were known.
    slopes = jax.jacfwd(lambda theta: roots(build(theta).probabilities(rho)))(start)
    sizes = jnp.linalg.norm(slopes, axis=0)
    units = 1 / jnp.where(sizes > 1e-9 * sizes.max(), sizes, 1.0)

    def residuals(x: Parameters) -> tuple[tuple[Scalar, Array], Fit]:
        fit = estimate(build(start + units * x), counts, method=_METHOD)
        return (fit.deviance.sum() / 2, roots(fit.probabilities)), fit

    def evaluate(x: Parameters) -> tuple[Scalar, Parameters]:
        def loss(x: Parameters) -> Scalar:
            (value, _), fit = residuals(x)
            return jnp.where(fit.converged.all(), value, jnp.inf)

        return jax.value_and_grad(loss)(x)

    x, _, _ = lbfgs(evaluate, 0 * start, tolerance=1e-5, max_steps=max_steps)

    # The fitted counts move only by what the states cannot absorb: the profile information.
    (gradient, slopes), fit = jax.jacfwd(residuals, has_aux=True)(x)
    values, vectors = jnp.linalg.eigh(slopes.T @ slopes)
    blind = values < _BLIND
    covariance = (vectors * ~blind / jnp.where(blind, 1.0, values)) @ vectors.T
    identifiable = (vectors**2) @ blind < 1e-3
    directions = vectors.T * units
    directions *= blind[:, None] / jnp.linalg.norm(directions, axis=1, keepdims=True)
    errors = jnp.where(identifiable, units * jnp.sqrt(jnp.diag(covariance)), jnp.inf)
    settled = gradient @ covariance @ gradient < _SETTLED**2
    return Calibration(
        start + units * x, errors, identifiable, directions, fit, settled & fit.converged.all()
    )
