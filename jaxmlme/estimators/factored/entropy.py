"""The second stage: the largest entropy on the face of the ML set."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...base.linalg import Matrix, Scalar, dagger, hermitian_part, inner
from ...likelihood.dual import gibbs_state
from ...likelihood.matrix_free import by_rank, face_constraints
from ...likelihood.problem import Problem
from ...measurements.grouping import Outcomes
from ...optimize.lbfgs import lbfgs


def maximise_entropy(
    problem: Problem,
    rho: Matrix,
    basis: Matrix,
    face: Bool[Array, " d"],
    tolerance: float,
    budget: Int[Array, ""],
) -> tuple[Matrix, Int[Array, ""]]:
    """Minimise the dual, log tr exp(Σ u_j (Π_j − q_j G)), on the face."""
    projector = (basis * face) @ dagger(basis)

    def on_face(width: int) -> tuple[Matrix, Int[Array, ""]]:
        constraints = face_constraints(problem, projector @ rho @ projector, basis, face, width)
        outside = jnp.diag(~constraints.face)

        def gibbs(u: Outcomes) -> tuple[Scalar, Matrix]:
            exponent = constraints.combine(u)
            state = gibbs_state(exponent - (800 + jnp.sqrt(inner(exponent, exponent))) * outside)
            return state.log_trace, state.rho

        def evaluate(u: Outcomes) -> tuple[Scalar, Outcomes]:
            value, block = gibbs(u)
            return value, constraints.overlaps(block)

        origin = jnp.zeros_like(problem.frequencies)
        u, _, steps = lbfgs(
            evaluate, origin, tolerance=tolerance / 1e3, max_steps=budget, memory=40
        )
        return hermitian_part(
            constraints.columns @ gibbs(u)[1] @ dagger(constraints.columns)
        ), steps

    return by_rank(face.sum(), problem.dim, on_face)
