"""From a solver's answer to the state that a fit holds, as a differentiable function of the data.

It is held as a matrix, as a factor, or as exp(H)/Z.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from ..base.types import Factor, Flag, Matrix, Outcomes, Scalar
from ..likelihood.problem import Problem
from ..matrices import dagger, product
from ..measurements.model import Model
from ..physics.measures import entropy_of
from ..physics.thermal import Thermal
from ..runtime.transforms import select
from .derivatives import with_derivative, with_matrix_free_derivative
from .gibbs.hamiltonian import distinct_means, exponent_on_path
from .large_derivatives import AtMeans, with_factor_derivative, with_thermal_derivative
from .protocol import Method, Solution


class Held(NamedTuple):
    probabilities: Outcomes  # of the solver's rows
    entropy: Scalar
    hamiltonian: Outcomes | None = None
    rho: Matrix | Any = None
    factor: Factor | Any = None
    thermal: Thermal | None = None


def held_state(method: Method, model: Model, data: Outcomes, found: Solution, bad: Flag) -> Held:
    """The state of a solution. If the input was `bad`, that is the maximally mixed one."""
    if found.thermal is not None:
        return _thermal(model, data, found, found.thermal)
    if found.rho is None:
        return _factor(method._derivative == "without a matrix", model, data, found.factor)

    rho, point, dim, hamiltonian = found.rho, found.point, model.dim, None
    if method._derivative == "matrix-free" and not model.system.equalities:
        rho = with_matrix_free_derivative(model, data, rho)
    else:
        rho, point = with_derivative(method._regularisation, model, data, rho, point)
    if model.noise.has_hamiltonian and point is not None:
        u, full_rank = exponent_on_path(Problem.of(model, data), point)
        hamiltonian = model.noise.hamiltonian(_or_nan(full_rank & ~bad, u))
    # Taken before the swap below, so that it shares the certificate's diagonalisation.
    entropy = jnp.where(bad, math.log(dim), entropy_of(rho))
    rho = jnp.where(bad, jnp.eye(dim) / dim, rho)
    return Held(model.operators.forward(rho), entropy, hamiltonian, rho=rho)


def _factor(differentiable: bool, model: Model, data: Outcomes, factor: Factor) -> Held:
    if differentiable:
        factor = with_factor_derivative(model, data, factor)
    p = model.operators.with_kernels().factor_probabilities(factor)
    hamiltonian = model.noise.hamiltonian(jnp.full(len(p), jnp.nan))
    return Held(p, entropy_of(product(dagger(factor), factor)), hamiltonian, factor=factor)


def _thermal(model: Model, data: Outcomes, found: Solution, state: Thermal) -> Held:
    means = distinct_means(Problem.of(model, data))
    low_rank = jnp.array(False) if state.factor is None else jnp.any(state.factor != 0)
    fitted = means.of_distinct(found.probabilities[1:])
    at = AtMeans(state.u, state.log_trace, state.log_trace - state.u @ fitted, fitted)
    at = with_thermal_derivative(state.strings, at, state.columns, ~low_rank, means.values)
    hamiltonian = _or_nan(found.full_rank, means.shared_out(-at.u))
    held = Held(jnp.append(1.0, means.for_each(at.means)), at.entropy, hamiltonian)
    state = replace(state, u=at.u, log_trace=at.log_trace)
    if state.factor is not None:
        other = _factor(True, model, data, state.factor)
        held = select(low_rank, other._replace(factor=None), held)
        state = replace(state, factor=other.factor)
    return held._replace(thermal=state)


def _or_nan(exists: Flag, values: Outcomes) -> Outcomes:
    return jnp.where(exists, values, jnp.nan)
