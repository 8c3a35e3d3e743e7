"""The second stage: the largest entropy on the face of the ML set."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ...likelihood.dual import gibbs_state
from ...likelihood.matrix_free import by_rank, face_constraints
from ...likelihood.problem import Problem
from ...linalg.matrices import Matrix, Scalar, dagger, hermitian_part, inner, product
from ...native.descent import Rows
from ...optimize.lbfgs import Search, resume

_MEMORY = 40  # of L-BFGS, whose vectors here are only as long as the counts
_ROUGH = 100  # the first leg ends at a gradient this many times that of the second


class Mixed(NamedTuple):
    rho: Matrix
    moved: Scalar  # in the last leg
    arrived: Bool[Array, ""]  # if so, the error is a tenth of that, even at a singular face
    steps: Int[Array, ""]


def maximise_entropy(
    problem: Problem,
    rho: Matrix,
    basis: Matrix,
    face: Bool[Array, " d"],
    tolerance: float,
    budget: Int[Array, ""],
) -> Mixed:
    """Minimise the dual, log tr exp(Σ u_j (Π_j − q_j G)), on the face."""
    projector = (basis * face) @ dagger(basis)

    def on_face(width: int) -> Mixed:
        constraints = face_constraints(problem, projector @ rho @ projector, basis, face, width)
        outside = jnp.diag(~constraints.face)

        def gibbs(u: Rows) -> tuple[Scalar, Matrix]:
            exponent = constraints.combine(u[0])
            state = gibbs_state(exponent - (800 + jnp.sqrt(inner(exponent, exponent))) * outside)
            return state.log_trace, state.rho

        def evaluate(u: Rows) -> tuple[Scalar, Rows]:
            value, block = gibbs(u)
            return value, constraints.overlaps(block)[None]

        def leg(search: Search, goal: Scalar) -> tuple[Search, Matrix]:
            search = resume(evaluate, search, goal, budget)
            return search, gibbs(search.descent.point)[1]

        origin, goal = jnp.zeros((1, len(problem.frequencies))), tolerance / 1e3
        found, blocks = lax.scan(leg, Search.at(origin, _MEMORY), goal * jnp.array([_ROUGH, 1]))
        rough, block = blocks
        mixed = product(product(constraints.columns, block), dagger(constraints.columns))
        moved, arrived = jnp.linalg.norm(block - rough), found.descent.norm <= goal
        return Mixed(hermitian_part(mixed), moved, arrived, found.steps)

    return by_rank(face.sum(), problem.dim, on_face)
