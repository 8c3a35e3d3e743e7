"""One projected gradient step from σ = TT†, which says what the rank of T should be.

A small state takes that step in the whole space. A large one takes it in the span of T and of a
few Krylov vectors of the gradient, so that no D × D matrix is formed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ...likelihood.certificates import gap_of
from ...likelihood.problem import Problem
from ...likelihood.span import SUPPORT
from ...linalg.matrices import Matrix, Scalar, dagger, eigh, generic_columns, product, trace
from ...measurements.grouping import Outcomes
from ...native.sites import Factor
from ...runtime.transforms import only_if
from .plain import misfit

PROBES = 16  # vectors in a Krylov block, and so the most directions that one step can add
_DEPTH = 10  # blocks; the next step resumes from the best of them
_STIR = 1e-10  # generic noise in each block, so that an invariant subspace does not end the search
_UNDECIDED = 1e-7
_OUTSIDE = 1e3  # the slack given to an unused column of T, far above any true one


class Split(NamedTuple):
    """Eigenpairs of σ − η(G − R). At the optimum these are σ's, and −η times those of G − R."""

    values: Float[Array, " k"]
    basis: Complex[Array, "d k"]
    eta: Scalar
    gap: Scalar  # in a subspace, or while σ is far from settled, only an estimate

    @property
    def slack(self) -> Float[Array, " k"]:
        return jnp.maximum(-self.values, 0.0) / self.eta

    @property
    def face(self) -> Bool[Array, " k"]:
        """The kernel of G − R, as far as the gap and rounding can tell."""
        return self.slack < jnp.clip(1e3 * self.gap, 1e-9, 1e-4) + 1e-14 / self.eta

    @property
    def undecided(self) -> Bool[Array, " k"]:
        """Directions with neither weight nor slack, along which a small gap is no small error."""
        return jnp.maximum(self.values, self.slack) < _UNDECIDED

    @property
    def fills_face(self) -> Bool[Array, ""]:
        return jnp.all(~self.face | (self.values > SUPPORT))


def subspace_size(width: int) -> int:
    return width + _DEPTH * PROBES


def split_of(problem: Problem, sigma: Matrix, exact: Bool[Array, ""], guess: Scalar) -> Split:
    """The gap costs a second diagonalisation, so unless `exact` it is the `guess`."""
    slope = problem.balanced(misfit(problem, sigma)[1], sigma)
    gap = only_if(exact, lambda: gap_of(problem, sigma / trace(sigma)), guess)
    return _split(problem, problem.probabilities(sigma), sigma, slope, gap)


def split_by_krylov(
    problem: Problem, factor: Factor, probes: Complex[Array, "d b"], coarse: Bool[Array, ""]
) -> Split:
    """For a complete measurement. The search for new directions starts from `probes`."""
    (dim, width), p = factor.shape, problem.measurement._of_factor(factor)
    y = problem.weights - problem.ratios(p)
    used = jnp.any(factor != 0, axis=0)
    support, triangle = jnp.linalg.qr(factor)
    support, size = support * used, subspace_size(width)

    def add_block(index: Array, carry: tuple) -> tuple:
        basis, slope, block = carry
        block += _STIR * generic_columns(dim, PROBES, index)
        for _ in range(2):  # the second pass removes the rounding that the first has magnified
            block = jnp.linalg.qr(block - product(basis, product(dagger(basis), block)))[0]
        place = width + index * PROBES
        basis = lax.dynamic_update_slice_in_dim(basis, block, place, 1)
        block = problem.applied(y, block, coarse)
        slope = lax.dynamic_update_slice_in_dim(slope, product(dagger(block), basis), place, 0)
        return basis, slope, block

    own = product(dagger(support), problem.applied(y, support, coarse))
    own += _OUTSIDE * jnp.diag(~used)
    room = (0, size - width)
    first = jnp.pad(support, ((0, 0), room)), jnp.pad(own, room), probes
    basis, slope, _ = lax.fori_loop(0, _DEPTH, add_block, first)
    slope = jnp.tril(slope) + dagger(jnp.tril(slope, -1))
    sigma = jnp.pad(product(triangle, dagger(triangle)), room)
    split = _split(problem, problem.observed_weights * p, sigma, slope, -eigh(slope)[0][0])
    return split._replace(basis=product(basis, split.basis))


def _split(problem: Problem, p: Outcomes, sigma: Matrix, slope: Matrix, gap: Scalar) -> Split:
    # η keeps the gradient step short of the nearest zero of an observed probability.
    eta = 0.1 * jnp.min(jnp.where(problem.observed, p / problem.traces, jnp.inf))
    eta = jnp.maximum(eta, 1e-9)
    return Split(*eigh(sigma - eta * slope), eta, jnp.maximum(gap, 0.0))
