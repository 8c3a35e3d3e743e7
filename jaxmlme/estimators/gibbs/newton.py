"""A Gibbs state exp(H)/trace, and the Newton system of the dual problem around it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...base.linalg import (
    Matrix,
    Scalar,
    Spectrum,
    cholesky,
    cholesky_solve,
    compose,
    dagger,
    eigh,
    exp_divided_differences,
    product,
)
from ...likelihood.cost import is_tall
from ...likelihood.problem import Problem
from ...measurements.grouping import Outcomes


class GibbsState(NamedTuple):
    exponents: Spectrum  # eigenvalues of H, ascending
    basis: Matrix
    weights: Spectrum  # eigenvalues of ρ
    log_trace: Scalar  # log tr exp(H)

    @property
    def rho(self) -> Matrix:
        return compose(self.weights, self.basis)

    @property
    def energy(self) -> Scalar:
        """tr(ρH)."""
        return self.weights @ self.exponents

    @property
    def kernel(self) -> Float[Array, "d d"]:
        """K, with dρ = K ∘ (dH − tr ρ dH) in the eigenbasis."""
        return exp_divided_differences(self.exponents, self.weights)

    @property
    def root_kernel(self) -> Float[Array, "d d"]:
        """The same for √ρ."""
        roots = jnp.sqrt(self.weights)
        return self.kernel / jnp.maximum(roots[:, None] + roots, 1e-150)

    def to_eigenbasis(self, a: Matrix) -> Matrix:
        return product(product(dagger(self.basis), a), self.basis)

    def from_eigenbasis(self, a: Matrix) -> Matrix:
        return product(product(self.basis, a), dagger(self.basis))

    def centred(self, change: Matrix) -> Matrix:
        """dH − tr(ρ dH), in the eigenbasis."""
        return change - (self.weights @ jnp.diagonal(change).real) * jnp.eye(len(change))


def gibbs_state(exponent: Matrix) -> GibbsState:
    exponents, basis = eigh(exponent)
    unnormalised = jnp.exp(exponents - exponents[-1])
    size = unnormalised.sum()
    return GibbsState(exponents, basis, unnormalised / size, exponents[-1] + jnp.log(size))


def maximally_mixed(dim: int) -> GibbsState:
    basis = jnp.eye(dim, dtype=complex)
    return GibbsState(
        jnp.zeros(dim), basis, jnp.full(dim, 1 / dim, float), jnp.log(jnp.float64(dim))
    )


def newton_solver(
    problem: Problem, state: GibbsState, p: Outcomes, diagonal: Outcomes
) -> Callable[[Float[Array, "m k"]], Float[Array, "m k"]]:
    """Factorise A = C + diag(diagonal), where C = ∂p/∂u is the Hessian of log tr exp(H)."""
    measurement, weights = problem.measurement, problem.observed_weights
    # The floor keeps the derivative of the root finite, and denormal numbers out of the products.
    roots = jnp.sqrt(jnp.maximum(state.kernel, 1e-60))
    diagonal = jnp.where(problem.observed, diagonal, 1.0)

    if not is_tall(measurement):
        gram = measurement._gram(state.basis, roots) * jnp.outer(weights, weights)
        factor = cholesky(gram - jnp.outer(p, p) + jnp.diag(diagonal))
        return lambda rhs: cholesky_solve(factor, rhs)

    # With C = BBᵀ, Woodbury's identity needs only a D² × D² factor.
    scale = 1 / jnp.sqrt(diagonal)[:, None]
    rows = measurement._packed(state.basis) * weights[:, None]
    rows = (rows - jnp.outer(p, jnp.eye(problem.dim).ravel())) * roots.ravel() * scale
    factor = cholesky(rows.T @ rows + jnp.eye(problem.dim**2))

    def woodbury(rhs: Array) -> Array:
        return rhs - rows @ cholesky_solve(factor, rows.T @ rhs)

    def solve(rhs: Array) -> Array:
        # The subtraction above loses a factor t of accuracy, and one refinement wins it back.
        rhs = rhs * scale
        first = woodbury(rhs)
        return scale * (first + woodbury(rhs - first - rows @ (rows.T @ first)))

    return solve
