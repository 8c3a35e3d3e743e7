"""Gibbs states, and the bound on the entropy of the ML set that each of them gives."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..base.types import Matrix, Outcomes, Scalar, Spectrum
from ..linalg import eigh, exp_divided_differences
from ..matrices import EPS, compose, dagger, product
from .problem import Problem

_UNDERFLOW = 800.0  # exp(−800) is exactly 0


class PathPoint(NamedTuple):
    """A point of the dual of max S(ρ) + t·log L(ρ)/N."""

    u: Outcomes
    t: Scalar
    g: Scalar
    offset: Matrix | None = None  # a constant in H, which makes up for the error of u

    def y(self, problem: Problem) -> Outcomes:
        return problem.on_equalities(1.0, 1 + self.u / self.t)

    def wanted(self, problem: Problem) -> Outcomes:
        """The probabilities at which this point lies on the path."""
        of_means = problem.noise.dual_terms(problem.wanted, self.u, self.t, self.g)[1]
        return self.g * problem.frequencies / self.y(problem) + of_means

    def give(self, problem: Problem) -> Outcomes:
        """How much less an equality wants for each unit of its u."""
        return problem.noise.scaled_variances / (self.t * self.g)

    def exponent(self, problem: Problem) -> Matrix:
        exponent = problem.combine(self.u) - self.t * problem.unobserved
        return exponent if self.offset is None else exponent + self.offset


class Face(NamedTuple):
    """A subspace. Sizes are static, so it is a mask over the last columns of a unitary matrix."""

    basis: Matrix
    inside: Bool[Array, " d"]

    @staticmethod
    def whole(dim: int) -> "Face":
        return Face(jnp.eye(dim, dtype=complex), jnp.ones(dim, bool))


class Witness(NamedTuple):
    """H = Σ u_j Π_j, and a face that holds the ML set. Any such pair bounds the set's entropy."""

    u: Outcomes
    face: Face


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
    def spread(self) -> Spectrum:
        """The exponents less the energy, computed so that its rounding does not shift them all."""
        depths = self.exponents - self.exponents[-1]
        return depths - self.weights @ depths

    @property
    def kernel(self) -> Float[Array, "d d"]:
        """The divided differences K, with dρ = K ∘ (dH − tr ρ dH) in the eigenbasis."""
        return exp_divided_differences(self.exponents, self.weights)

    @property
    def root_kernel(self) -> Float[Array, "d d"]:
        """The matrix like `kernel` that gives d√ρ."""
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
    return with_exponents(*eigh(exponent))


def with_exponents(exponents: Spectrum, basis: Matrix) -> GibbsState:
    unnormalised = jnp.exp(exponents - exponents[-1])
    size = unnormalised.sum()
    return GibbsState(exponents, basis, unnormalised / size, exponents[-1] + jnp.log(size))


def gibbs_state_on(face: Face, exponent: Matrix) -> GibbsState:
    """exp(V†HV)/trace. The columns off the face come first, with no weight."""
    columns = face.basis * face.inside
    block = product(product(dagger(columns), exponent), columns)
    depth = _UNDERFLOW + jnp.linalg.norm(block)
    state = gibbs_state(block - depth * jnp.diag(~face.inside))
    return state._replace(basis=product(face.basis, state.basis))


def rounding(problem: Problem, u: Outcomes) -> Scalar:
    """The rounding error of Σ u_j Π_j, and so of its Gibbs state."""
    return EPS * (4 + jnp.abs(u) @ problem.traces / problem.dim)
