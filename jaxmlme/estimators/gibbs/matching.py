"""The short way to the MLME state, when a full-rank state matches the frequencies.

The answer is then exp(Σ u_j Π_j)/trace at the minimiser of

    ψ(u) = log tr exp(Σ u_j Π_j) − Σ u_j f_j,

which Newton's method finds in a few steps, with no path to follow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ...base import lanes
from ...base.linalg import Matrix, Scalar
from ...likelihood.cost import is_cheap
from ...likelihood.problem import Problem
from ...likelihood.span import SUPPORT
from ...measurements.grouping import Outcomes
from .newton import GibbsState, gibbs_state, maximally_mixed, newton_solver

_MAX_TRIALS = 40
# Levels of χ² = Σ (f − p)²/f.
_GOAL = 1e-28
_ROUNDING = 1e-26  # accepted where rounding stalls Newton's method short of the goal
_NEAR = 1e-9  # from here on, it must converge fast


class Match(NamedTuple):
    found: Bool[Array, ""]
    near: Bool[Array, ""]  # u is a good start for the path, if not the answer
    rho: Matrix
    u: Outcomes
    steps: Int[Array, ""]


class _Trial(NamedTuple):
    u: Outcomes
    move: Outcomes  # from the best point to u
    state: GibbsState
    rho: Matrix
    p: Outcomes
    best: Scalar  # the lowest ψ so far
    overshot: Bool[Array, ""]
    chi_squared: Scalar
    hopeless: Bool[Array, ""]
    steps: Int[Array, ""]


def match_frequencies(problem: Problem, skip: Bool[Array, ""], t: Scalar, max_steps: int) -> Match:
    """Look for the state. A ridge f/t keeps the Hessian regular, and does not move the answer.

    Where many u give one state, this ridge picks the path's u, on which derivatives rely.
    """
    origin, mixed = jnp.zeros_like(problem.frequencies), maximally_mixed(problem.dim)
    first = _Trial(
        u=origin,
        move=origin,
        state=mixed,
        rho=mixed.basis / problem.dim,
        p=problem.traces / problem.dim,
        best=mixed.log_trace,
        overshot=jnp.array(False),
        chi_squared=jnp.float64(jnp.inf),
        hopeless=skip | jnp.any(problem.unobserved != 0) | problem.lossy,
        steps=jnp.int32(0),
    )

    def running(_: tuple[Problem, Scalar], last: _Trial) -> Bool[Array, ""]:
        unmatched = last.chi_squared > _GOAL
        return unmatched & ~last.hopeless & (last.steps < min(max_steps, _MAX_TRIALS))

    last = lanes.while_loop(running, _step, (problem, t), first)
    # A weight too small to tell from zero may lie outside the ML set, which only the path can show.
    found = (last.chi_squared <= _ROUNDING) & (last.state.weights[0] > SUPPORT)
    near = ~last.hopeless | (last.chi_squared < _NEAR)
    return Match(found, near, last.rho, last.u, last.steps)


def _step(fixed: tuple[Problem, Scalar], last: _Trial) -> _Trial:
    """Take a Newton step, or take back half of one that raised ψ."""
    problem, t = fixed
    f = problem.frequencies

    def newton() -> Outcomes:
        solve = newton_solver(problem, last.state, last.p, f / t)
        return solve((f - last.p)[:, None])[:, 0]

    if is_cheap(problem.measurement):
        move = jnp.where(last.overshot, last.move / 2, newton())
    else:
        move = lax.cond(last.overshot, lambda: last.move / 2, newton)
    u = last.u + jnp.where(last.overshot, -move, move)

    state = gibbs_state(problem.combine(u))
    rho = state.rho
    p = problem.probabilities(rho)
    p /= p.sum()
    value = state.log_trace - jnp.sum(u * f)
    chi_squared = jnp.sum((f - p) ** 2 / jnp.where(problem.observed, f, 1.0))
    overshot = value > last.best + 1e-12
    # ψ is at least the entropy of any matching state, so ψ < 0 proves that there is none. Slow
    # convergence means that u has no finite limit, or that the outcomes barely fix it.
    slow = (chi_squared < _NEAR) & (chi_squared > last.chi_squared / 100)
    hopeless = ~(value > -1e-3) | slow
    best = jnp.minimum(value, last.best)
    return _Trial(u, move, state, rho, p, best, overshot, chi_squared, hopeless, last.steps + 1)
