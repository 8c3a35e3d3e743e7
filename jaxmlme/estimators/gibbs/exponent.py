"""The Gibbs state of H = Σ u_j Π_j − tZ, also where tZ is large enough to drown the rest.

An eigensolver errs by 1e-16·‖H‖ in every eigenvalue. With Z = BB†, the block of H near the kernel
of Z can be formed without that error, so a second diagonalisation of that block removes it.
"""

import jax.numpy as jnp

from ...likelihood.dual import GibbsState, PathPoint, gibbs_state, with_exponents
from ...likelihood.problem import Problem
from ...linalg.matrices import EPS, Matrix, Scalar, dagger, eigh
from ...runtime.transforms import only_if

KERNEL = 1e-13  # eigenvalues of Z or G below this, relative to 1, are rounding
_DROWNING = 1e7  # the size of H from which the second pass is made
_NEAR = 1e-5  # of that size: the exponents that it treats


def root_of_unobserved(problem: Problem) -> Matrix:
    """B, whose kernel is exact."""
    values, vectors = eigh(problem.unobserved)
    return vectors * jnp.sqrt(jnp.where(values > KERNEL, values, 0.0))


def state_at(problem: Problem, root: Matrix, point: PathPoint) -> GibbsState:
    observed = problem.combine(point.u)
    first = gibbs_state(observed - point.t * problem.unobserved)
    size = first.exponents[-1] - first.exponents[0]

    def second_pass() -> GibbsState:
        near = first.exponents > first.exponents[-1] - _NEAR * size
        columns = first.basis * near
        pressed = dagger(root) @ columns
        block = dagger(columns) @ observed @ columns - point.t * dagger(pressed) @ pressed
        floor = first.exponents[-1] - 2 * _NEAR * size
        exponents, turn = eigh(block + floor * jnp.diag(~near))
        # The far columns come first in both passes, and stay as they were.
        basis = jnp.where(near, first.basis @ turn, first.basis)
        return with_exponents(jnp.where(near, exponents, first.exponents), basis)

    return only_if(size > _DROWNING, second_pass, first)


def rounding_of(problem: Problem, point: PathPoint, state: GibbsState) -> Scalar:
    """The rounding error of H, which grows with t wherever the data cannot be matched."""
    terms = jnp.abs(point.u) @ problem.traces / problem.dim
    size = jnp.abs(state.exponents).max()
    return EPS * (1 + terms + jnp.where(size > _DROWNING, terms + _NEAR * size, size))
