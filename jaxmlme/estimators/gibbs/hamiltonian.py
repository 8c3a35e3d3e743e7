"""The Hamiltonian of a fit to measured means: the h with ρ = exp(−Σ h_j O_j)/Z.

Where several h give the same state, as with a repeated observable, it is the shortest. Where ρ
lacks full rank there is none. Some sum of the observables then has no variance.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ...base.types import Flag, Matrix, Outcomes
from ...likelihood.dual import PathPoint, gibbs_state
from ...likelihood.problem import Problem
from ...likelihood.span import least_norm_coefficients
from ...matrices import generic_hermitian, trace
from ...physics.strings import Strings
from ...physics.traces import Means
from .newton import newton_solver

LEAST_VARIANCE = 1e-9  # with less, rounding in the means would move h by more than 1e-6
_RIDGE = 1e-12  # stands for a variance of 0
_IN_SPAN = 1e-6  # what the coefficients may miss of H, in each eigenvalue


class DistinctMeans(NamedTuple):
    """The means of Pauli strings, with the repeats of each string averaged."""

    strings: Strings
    places: Int[np.ndarray, " m"]  # of the user's strings among these
    values: Means
    weights: Means  # 1/(Nσ²)

    def for_each(self, own: Means) -> Float[Array, " m"]:
        """From one number for each distinct string to one for each of the user's; 0 for 1."""
        return jnp.append(own, 0.0)[self.places]

    def of_distinct(self, each: Float[Array, " m"]) -> Means:
        """The reverse of `for_each`."""
        return each[np.unique(self.places, return_index=True)[1][: len(self.strings)]]

    def shared_out(self, u: Means) -> Float[Array, " m"]:
        """The coefficients of the user's strings, where repeats take equal parts."""
        return self.for_each(u) / np.bincount(self.places)[self.places]


def distinct_means(problem: Problem) -> DistinctMeans:
    rows: Any = problem.operators.strings  # the identity, and then the user's strings
    strings, places = rows.distinct
    weights = 1 / jnp.asarray(problem.noise.scaled_variances)[1:]

    def summed(each: Float[Array, " m"]) -> Means:
        return jax.ops.segment_sum(each, places[1:], len(strings) + 1)[:-1]

    values = summed(weights * problem.wanted[1:]) / summed(weights)
    return DistinctMeans(strings, places[1:], values, summed(weights))


def exponent_on_path(problem: Problem, point: PathPoint, rho: Matrix) -> tuple[Outcomes, Flag]:
    """The shortest u that gives ρ, from the path's last point; and whether ρ has full rank."""
    operators, dim = problem.operators, problem.dim
    rest, full_rank = _rest_of_the_way(*lax.stop_gradient((problem, point, rho)))
    exponent = point.exponent(problem) + rest
    traceless = exponent - trace(exponent) / dim * jnp.eye(dim)
    u = least_norm_coefficients(operators, problem.weights, problem.traces)(traceless)
    missed = jnp.linalg.norm(lax.stop_gradient(operators.adjoint(u) - traceless)) / dim**0.5
    return u, full_rank & (missed < _IN_SPAN)


def _rest_of_the_way(problem: Problem, point: PathPoint, rho: Matrix) -> tuple[Matrix, Flag]:
    """The Newton step of H from the point's means to those of ρ, and whether ρ has full rank.

    It has if a generic change of the means needs only a moderate change of H.
    """
    state, dim = gibbs_state(point.exponent(problem)), problem.dim
    p, probe = map(problem.probabilities, (state.rho, generic_hermitian(dim)))
    changes = jnp.stack([problem.probabilities(rho) - p, probe], axis=1).at[0].set(0.0)
    ridge = jnp.full_like(probe, _RIDGE).at[0].set(1.0)
    step, response = map(problem.combine, newton_solver(problem, state, p, ridge)(changes).T)
    size = jnp.linalg.norm(response) / dim**0.5
    full_rank = LEAST_VARIANCE * size <= jnp.abs(changes[:, 1]).max()
    return jnp.where(full_rank, step, 0.0), full_rank
