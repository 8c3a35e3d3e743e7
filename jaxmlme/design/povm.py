"""Optimise a POVM for the fidelity of the MLME estimate."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PRNGKeyArray

from ..base.checks import as_numbers, require_hermitian, require_positive, require_whole
from ..estimators.estimate import estimate
from ..estimators.gibbs.method import Gibbs
from ..kernels import fidelity
from ..linalg.matrices import Scalar
from ..measurements import Projectors


class Design(NamedTuple):
    measurement: Projectors
    fidelities: Float[Array, " steps"]  # the mean over each step's states, before that step
    converged: Bool[Array, ""]  # every estimate along the way did


def design_povm(
    states: Complex[ArrayLike, "n d d"],
    outcomes: int,
    *,
    key: PRNGKeyArray | None = None,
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
    key = jax.random.key(0) if key is None else key
    method, batch_size = Gibbs(regularisation=regularisation), min(batch_size, len(ensemble))
    kets, fidelities, converged = _climb(
        ensemble.astype(complex), key, outcomes, steps, batch_size, learning_rate, method
    )
    return Design(Projectors(kets), fidelities, converged)


def _complete_kets(parameters: Float[Array, "2 m d"]) -> Complex[Array, "m d"]:
    """The rows of an isometry always form a POVM."""
    free = lax.complex(parameters[0], parameters[1])
    factor = jnp.linalg.cholesky(free.T @ free.conj())
    return jax.scipy.linalg.solve_triangular(factor, free.T, lower=True).T


@partial(jax.jit, static_argnums=range(2, 7))
def _climb(
    states: Array,
    key: PRNGKeyArray,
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
        (loss, converged), gradient = jax.value_and_grad(infidelity, has_aux=True)(
            parameters, batch
        )
        update, memory = optimiser.update(gradient, memory)
        return (parameters + update, memory), (1 - loss, converged)

    keys = jax.random.split(key, steps + 1)
    start = jax.random.normal(keys[0], (2, outcomes, states.shape[-1]))
    (found, _), (fidelities, converged) = lax.scan(step, (start, optimiser.init(start)), keys[1:])
    return _complete_kets(found), fidelities, converged.all()
