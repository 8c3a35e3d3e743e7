"""The Gibbs path near one point: its Newton step, its tangent, and a trial move along both.

    φ(u) = log tr exp(H) − t·g·Σ f_j log y_j,   H = Σ u_j Π_j − tZ,   y = 1 + u/t.

The gradient is p − g·f/y. The detected fraction g is 1 unless the measurement is lossy; then it
is one more unknown, fixed by tr(ρH) = 0. An equality has a u_j, but no term in the sum. A
measured mean with target m_j and softness s_j has the term s_j u_j²/2t − m_j u_j instead.
docs/methods.md has the derivation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...likelihood.dual import GibbsState, PathPoint
from ...likelihood.problem import Problem
from ...linalg.matrices import Matrix, Scalar, compose
from ...measurements.grouping import Outcomes
from .exponent import rounding_of, state_at
from .newton import newton_solver

_LEAST_SHARE = 1e-3  # of its wanted probability, below which an outcome's curvature is held
_G_WAITS_FOR = 0.1  # g moves only once the Newton decrement is this small
_G_STEP, _G_FALL = 0.3, 0.5  # the largest relative changes of g, in a Newton step and in all
_G_STIFFNESS = 0.25  # the least share of the Gauss-Newton curvature that g is given
_SUFFICIENT = 1e-4  # share of the predicted fall of φ that a Newton step must reach
_OFF_PATH = 0.5  # how far above its minimum φ may land when t grows
_Y_FALL = 0.01  # y stays above this share of its last value, inside the logarithm's domain
_PHI_ROUNDING = 30.0  # the rounding of φ, in units of that of H


class Direction(NamedTuple):
    u: Outcomes
    log_g: Scalar


class Local(NamedTuple):
    """What one factorisation tells about the path near a point."""

    newton: Direction  # towards the path
    tangent: Direction  # along it, per unit of log t
    decrement: Scalar  # the squared length of the Newton step
    imbalance: Scalar  # the largest relative error of an observed probability
    entropy_gain: Scalar  # over the Newton step
    exponent_drift: Matrix  # dH/dlog t, centred and in the eigenbasis


def linearise(problem: Problem, point: PathPoint, state: GibbsState) -> Local:
    spread = state.spread
    p = problem.probabilities(state.rho)
    b = problem.probabilities(compose(state.weights * spread, state.basis))  # dp as H is scaled
    y, wanted = point.y(problem), point.wanted(problem)

    # The primal-dual diagonal p/(t·y) equals the Hessian's on the path, and is better off it.
    diagonal = jnp.maximum(p, _LEAST_SHARE * wanted) / (point.t * y)
    diagonal = problem.on_equalities(point.give(problem), diagonal)
    solve = newton_solver(problem, state, p, diagonal)
    newton, w, per_log_g = solve(jnp.stack([wanted - p, -b, wanted], axis=1)).T

    # Lossy: move g to keep tr(ρH) = 0, whose gradient in u is p + b.
    stiffness = jnp.maximum((p + b) @ per_log_g, _G_STIFFNESS * p @ per_log_g)
    gain = jnp.where(problem.lossy, -1 / stiffness, 0.0)
    newton_g = gain * (state.energy + (p + b) @ newton)
    near = (wanted - p) @ newton < _G_WAITS_FOR
    newton_g = jnp.where(near, jnp.clip(newton_g, -_G_STEP, _G_STEP), 0.0)
    tangent_g = gain * (state.energy + state.weights @ spread**2 + (p + b) @ w)
    newton, w = newton + newton_g * per_log_g, w + tangent_g * per_log_g

    drift = state.centred(state.to_eigenbasis(problem.combine(w))) + jnp.diag(spread)
    return Local(
        Direction(newton, newton_g),
        Direction(point.u + w, tangent_g),
        jnp.abs((wanted * (1 + newton_g) - p) @ newton),
        jnp.max(jnp.abs(wanted - p) / jnp.where(problem.observed, wanted, 1.0)),
        -b @ newton,
        drift,
    )


def try_move(
    problem: Problem,
    root: Matrix,
    point: PathPoint,
    state: GibbsState,
    local: Local,
    length: Scalar,
    growth: Scalar,
) -> tuple[PathPoint, GibbsState, Bool[Array, ""]]:
    """Go part of the way along the Newton step, and along the tangent to t·growth. Judge by φ."""
    factor = growth**length
    log_g = length * local.newton.log_g + (1 - 1 / factor) * local.tangent.log_g
    u = point.u + length * local.newton.u + (factor - 1) * local.tangent.u
    trial = PathPoint(u, point.t * factor, point.g * (1 + jnp.maximum(log_g, -_G_FALL)))
    trial_state = state_at(problem, root, trial)

    # Compare with the old φ, carried to the trial's t and g by dφ/dlog t = φ − S.
    before = _phi(problem, point, state)
    barrier = state.log_trace - before
    slope = state.energy - barrier - local.entropy_gain
    expected = before + (factor - 1) * slope - (trial.g / point.g - 1) * factor * barrier
    allowance = jnp.where(growth != 1, _OFF_PATH, -_SUFFICIENT * length * local.decrement)
    excess = _phi(problem, trial, trial_state) - expected - allowance
    inside = jnp.all(trial.y(problem) > _Y_FALL * point.y(problem))
    noise = _PHI_ROUNDING * factor * rounding_of(problem, point, state)
    return trial, trial_state, inside & (excess <= noise)


def _phi(problem: Problem, point: PathPoint, state: GibbsState) -> Scalar:
    barrier = problem.frequencies @ jnp.log1p(problem.on_equalities(0.0, point.u) / point.t)
    if problem.targets is not None:
        barrier += (problem.targets - point.give(problem) * point.u / 2) @ point.u / point.t
    return state.log_trace - point.t * point.g * barrier
