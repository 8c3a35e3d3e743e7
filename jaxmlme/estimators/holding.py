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
from .factor_derivative import Known, with_factor_derivative
from .gibbs.hamiltonian import distinct_means, exponent_on_path
from .protocol import Solution
from .thermal_derivative import AtMeans, with_thermal_derivative


class Held(NamedTuple):
    probabilities: Outcomes  # of the solver's rows
    entropy: Scalar
    hamiltonian: Outcomes | None = None
    rho: Matrix | Any = None
    factor: Factor | Any = None
    thermal: Thermal | None = None

    def fields(self, model: Model, counts: Outcomes, bad: Flag) -> dict[str, Any]:
        """The fields of a `Fit` that have a derivative."""
        noise, grouping, p = model.noise, model.grouping, self.probabilities
        return {
            "rho": self.rho,
            "factor": self.factor,
            "_thermal": self.thermal,
            "hamiltonian": self.hamiltonian,
            "probabilities": noise.outcomes_of(model, p),
            "entropy": self.entropy,
            "log_likelihood": jnp.where(bad, 0.0, noise.log_likelihood(grouping, counts, p)),
            "deviance": jnp.where(bad, 0.0, noise.deviance(grouping, counts, p)),
        }


class Rule(NamedTuple):
    """How a state that is held as a matrix or a factor is differentiated."""

    on_path: bool  # else on its factor, which a state without a matrix always is
    regularisation: float | None = None
    twice: bool = False  # whether the path stands behind the factor for a second derivative
    known: Known = Known()


def held_state(rule: Rule, model: Model, data: Outcomes, found: Solution, bad: Flag) -> Held:
    """The state of a solution. If the input was `bad`, that is the maximally mixed one."""
    if found.thermal is not None:
        return _thermal(rule, model, data, found, found.thermal)
    if found.rho is None:
        return _factor(rule, model, data, found.factor, found.certificate.can_jump)

    rho, point, dim, hamiltonian = found.rho, found.point, model.dim, None
    if rule.on_path:
        rho, point = with_derivative(rule.regularisation, model, data, rho, point)
    else:
        given = model, data, rho, found.certificate.can_jump
        rho = with_matrix_free_derivative(rule.known, rule.twice, *given)
    if model.noise.has_hamiltonian and point is not None:
        u, full_rank = exponent_on_path(Problem.of(model, data), point, rho)
        hamiltonian = model.noise.hamiltonian(_or_nan(full_rank & ~bad, u))
    # Taken before the swap below, so that it shares the certificate's diagonalisation.
    entropy = jnp.where(bad, math.log(dim), entropy_of(rho))
    rho = jnp.where(bad, jnp.eye(dim) / dim, rho)
    return Held(model.operators.forward(rho), entropy, hamiltonian, rho=rho)


def _factor(rule: Rule, model: Model, data: Outcomes, factor: Factor, can_jump: Flag) -> Held:
    factor = with_factor_derivative(rule.known, model, data, factor, can_jump)
    p = model.operators.with_kernels().factor_probabilities(factor)
    hamiltonian = model.noise.hamiltonian(jnp.full(len(p), jnp.nan))
    return Held(p, entropy_of(product(dagger(factor), factor)), hamiltonian, factor=factor)


def _thermal(rule: Rule, model: Model, data: Outcomes, found: Solution, state: Thermal) -> Held:
    means = distinct_means(Problem.of(model, data))
    low_rank = jnp.array(False) if state.factor is None else jnp.any(state.factor != 0)
    fitted = means.of_distinct(found.probabilities[1:])
    at = AtMeans(state.u, state.log_trace, state.log_trace - state.u @ fitted, fitted)
    at = with_thermal_derivative(state.strings, at, state.columns, ~low_rank, means.values)
    hamiltonian = _or_nan(found.full_rank, means.shared_out(-at.u))
    held = Held(jnp.append(1.0, means.for_each(at.means)), at.entropy, hamiltonian)
    state = replace(state, u=at.u, log_trace=at.log_trace)
    if state.factor is not None:
        other = _factor(rule, model, data, state.factor, found.certificate.can_jump)
        held = select(low_rank, other._replace(factor=None), held)
        state = replace(state, factor=other.factor)
    return held._replace(thermal=state)


def _or_nan(exists: Flag, values: Outcomes) -> Outcomes:
    return jnp.where(exists, values, jnp.nan)
