"""Directions of a face that the ML set barely uses, although the likelihood does not press on them.

Exact probabilities of a singular state have such directions. Matching drives their exponents down
without end, along some D = Σ z_j Π_j with tr(σD) = 0 for every ML state σ. If D has no large
positive eigenvalue, σ has almost no weight where D is very negative.
"""

import jax.numpy as jnp

from ...likelihood.dual import Face, gibbs_state_on
from ...likelihood.problem import Problem
from ...linalg.matrices import Scalar, dagger, eigh
from .exact import Answer
from .matching import LEAST_RIDGE, Target, point_at, rounding, solve_within_constraint

_MOST_LEAK = 1e-12  # the weight that ML states may have on the directions that are dropped
_LEAST_DEPTH = 0.1  # a drift of the exponent that is plainly not rounding
_RIDGE = 10 * LEAST_RIDGE  # there is no second try, so stay clear of a failed factorisation
_REFINEMENTS = 2


def without_thin_directions(problem: Problem, answer: Answer) -> tuple[Face, Scalar]:
    """A smaller face, and a bound on the weight that an ML state has on what was dropped."""
    u, face = answer.witness
    target = Target(face, problem.wanted, jnp.float64(0.0))
    point = point_at(problem, target, u, gibbs_state_on(face, problem.combine(u)))
    state, z = point.state, u
    # Take from the exponent all that the state feels.
    for _ in range(_REFINEMENTS):
        felt = state.kernel * state.centred(state.to_eigenbasis(problem.combine(z)))
        felt *= jnp.outer(face.inside, face.inside)
        rhs = problem.probabilities(state.from_eigenbasis(felt))
        z -= solve_within_constraint(problem, target, point, jnp.float64(_RIDGE), rhs)

    z = jnp.where(answer.matched & jnp.isfinite(z).all(), z, 0.0)
    columns = face.basis * face.inside
    drift = dagger(columns) @ problem.combine(z) @ columns
    depths, turn = eigh(drift - (1 + jnp.linalg.norm(drift)) * jnp.diag(~face.inside))
    excess = jnp.maximum(depths[-1], 0.0) + rounding(problem, z)
    inside = face.inside & (depths > -jnp.maximum(excess / _MOST_LEAK, _LEAST_DEPTH))
    leak = excess / jnp.where(face.inside & ~inside, -depths, jnp.inf).min()
    return Face(face.basis @ turn, inside), leak
