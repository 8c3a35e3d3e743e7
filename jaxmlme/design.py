"""Tools that differentiate through the estimator: calibration, and the design of a POVM."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PRNGKeyArray

from .base.checks import (
    as_key,
    as_numbers,
    is_traced,
    require_hermitian,
    require_positive,
    require_whole,
)
from .base.types import Counts, Flag, Key, Scalar
from .estimators.estimate import estimate
from .estimators.gibbs.exact import Gibbs
from .estimators.result import Fit
from .measurements.base import Measurement, as_counts
from .measurements.povm import Projectors
from .optimize.direct_search import as_start
from .optimize.lbfgs import lbfgs
from .physics.measures import fidelity
from .runtime.precision import any_precision

Parameters = Float[Array, " k"]
Builder = Callable[[Parameters], Measurement]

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
    converged: Flag


@any_precision
def calibrate(
    build: Builder, counts: Counts, initial: Float[ArrayLike, " k"], *, max_steps: int = 200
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
    model = measurement._model
    model.require_counts("Calibration needs counts. For values, minimise the fit's `deviance`.")
    if not is_traced(counts) and model.noise.lacks_statistics(counts).any():
        raise ValueError("These look like probabilities. Scale them by the shots.")
    rho = estimate(measurement, counts, method=_METHOD).rho  # also raises on bad input
    return jax.jit(lambda *data: _calibrate(build, max_steps, *data))(start, counts, rho)


def _calibrate(
    build: Builder, max_steps: int, start: Parameters, counts: Array, rho: Array
) -> Calibration:
    own_total = jnp.vectorize(build(start)._model.grouping.own_total, signature="(m)->(m)")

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
    converged = settled & fit.converged.all()
    return Calibration(start + units * x, errors, identifiable, directions, fit, converged)


class Design(NamedTuple):
    measurement: Projectors
    fidelities: Float[Array, " steps"]  # the mean over each step's states, before that step
    converged: Flag  # every estimate along the way did


@any_precision
def design_povm(
    states: Complex[ArrayLike, "n d d"],
    outcomes: int,
    *,
    key: Key = None,
    steps: int = 400,
    batch_size: int = 64,
    learning_rate: float = 0.1,
    regularisation: float = 1e-4,
) -> Design:
    """Find rank-one outcomes from whose exact probabilities `states` are best reconstructed.

    Adam climbs the mean fidelity from a random POVM, so the result is a local optimum. The estimate
    is regularised, which makes it smooth in the operators.

    Examples:
        >>> key = jax.random.key(0)
        >>> design = jm.design_povm(jm.random.state(key, 2, shape=(64,)), 3, steps=5)
        >>> print(design.measurement.kets.shape)
        (3, 2)
    """
    ensemble = as_numbers(states, "states")
    if ensemble.ndim != 3 or ensemble.shape[1] != ensemble.shape[2] or not ensemble.size:
        raise ValueError(f"`states` has shape {ensemble.shape}. Pass density matrices, (n, D, D).")
    require_hermitian(ensemble, "states")
    require_whole(outcomes, "outcomes", least=ensemble.shape[1])
    require_whole(steps, "steps")
    require_whole(batch_size, "batch_size")
    require_positive(learning_rate, "learning_rate")
    key = as_key(0 if key is None else key)
    method, batch_size = Gibbs(regularisation=regularisation), min(batch_size, len(ensemble))
    options = outcomes, steps, batch_size, learning_rate, method
    kets, fidelities, converged = _climb(ensemble.astype(complex), key, *options)
    return Design(Projectors(kets), fidelities, converged)


def _complete_kets(parameters: Float[Array, "2 m d"]) -> Complex[Array, "m d"]:
    """The rows of the isometry that these parameters span, which always form a POVM."""
    free = lax.complex(parameters[0], parameters[1])
    factor = jnp.linalg.cholesky(free.T @ free.conj())
    return jax.scipy.linalg.solve_triangular(factor, free.T, lower=True).T


@partial(jax.jit, static_argnums=range(2, 7))
def _climb(
    states: Array,
    key: Array,
    outcomes: int,
    steps: int,
    batch_size: int,
    rate: float,
    method: Gibbs,
) -> tuple[Array, Array, Array]:
    import optax

    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps))

    def infidelity(parameters: Array, batch: Array) -> tuple[Scalar, Array]:
        measurement = Projectors(_complete_kets(parameters))
        fit = estimate(measurement, measurement.probabilities(batch), method=method)
        return 1 - fidelity(fit.rho, batch).mean(), fit.converged.all()

    def step(carry: tuple[Array, Any], key: PRNGKeyArray) -> tuple[tuple, tuple]:
        parameters, memory = carry
        batch = jax.random.choice(key, states, (batch_size,), replace=False)
        evaluate = jax.value_and_grad(infidelity, has_aux=True)
        (loss, converged), gradient = evaluate(parameters, batch)
        update, memory = optimiser.update(gradient, memory)
        return (parameters + update, memory), (1 - loss, converged)

    keys = jax.random.split(key, steps + 1)
    start = jax.random.normal(keys[0], (2, outcomes, states.shape[-1]))
    (found, _), (fidelities, converged) = lax.scan(step, (start, optimiser.init(start)), keys[1:])
    return _complete_kets(found), fidelities, converged.all()
