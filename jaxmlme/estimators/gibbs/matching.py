"""The state of largest entropy on a face V among those with given shares q.

It is exp(V†HV)/trace, with H = Σ u_j Π_j, at the minimiser of

    ψ(u) = log tr exp(V†HV)    subject to    Σ u_j q_j = 0.

The constraint makes the probabilities proportional to q, so loss needs no special care. Where only
a singular state has those shares, u grows without end, and its weights fall by e in each step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...base.types import Flag, Integer, Matrix, Outcomes, Scalar
from ...likelihood.dual import Face, GibbsState, gibbs_state_on, rounding
from ...likelihood.problem import Problem
from ...matrices import EPS
from ...runtime.transforms import batched_while_loop, select
from .newton import newton_solver

MAX_STEPS = 120  # a pure state takes about 40
# The ridge is damping × ‖residual‖, which keeps Newton's method fast at a singular Hessian.
_FIRST_DAMPING, _EASE, _STIFFEN = 1e-5, 4.0, 10.0
LEAST_RIDGE = 1e-15  # below this the rounding of the Hessian breaks its Cholesky factor
_NOISE_RIDGE = 1e6  # hides the constraints that are only an error of the face
_RARE = 1e-2  # rounding is absolute, so rarer outcomes than this are not weighed any higher
_SUFFICIENT, _GOOD = 1e-4, 0.25  # shares of the predicted fall of ψ
_PROGRESS = 0.8  # a step that shrinks nothing by this factor is idle
_PATIENCE = 3  # idle steps at rounding level, after which nothing more can be had
# ψ is at least the entropy of any state with these shares, so ψ < 0 proves that there is none.
_IMPOSSIBLE = -1e-3
_UNDETECTED = 1e-9  # the state is escaping into the kernel of G, which matches any shares


class SharesOnFace(NamedTuple):
    face: Face
    shares: Outcomes  # q
    noise: Scalar  # the residual that an error of the face can cause


class Point(NamedTuple):
    u: Outcomes
    state: GibbsState
    rho: Matrix
    p: Outcomes
    detected: Scalar  # Σ p_j
    excess: Outcomes  # p, scaled to the sum of q, less q
    residual: Scalar  # the largest excess, relative to tr Π_j


class Match(NamedTuple):
    point: Point
    damping: Scalar
    error: Scalar  # an estimate of the distance to the answer
    least: Array  # the lowest residual and Newton decrement so far
    idle: Integer
    hopeless: Flag
    done: Flag
    spent: Flag  # the budget ran out
    steps: Integer


def match_shares(
    problem: Problem, target: SharesOnFace, skip: Flag, spent: Integer, max_steps: int
) -> Match:
    """Damped Newton steps from the most mixed state on the face."""
    inside, unknown = target.face.inside, jnp.float64(jnp.inf)
    rank = jnp.maximum(inside.sum(), 1)
    mixed = GibbsState(0.0 * inside, target.face.basis, inside / rank, jnp.log(1.0 * rank))
    start = point_at(problem, target, jnp.zeros_like(target.shares), mixed)
    hopeless = skip | ~jnp.isfinite(start.residual)
    allowed = jnp.where(rank == 1, target.noise + rounding(problem, start.u), 2 * EPS)
    done = start.residual <= allowed
    first = Match(
        point=start,
        damping=jnp.float64(_FIRST_DAMPING),
        error=jnp.where(done, 0.0, unknown),
        least=jnp.full(2, unknown),
        idle=jnp.int32(0),
        hopeless=hopeless,
        done=done,
        spent=jnp.array(False),
        steps=spent,
    )

    def running(fixed: tuple[Problem, SharesOnFace, Array], match: Match) -> Flag:
        return ~match.done & ~match.hopeless & (match.steps < fixed[2])

    limit = jnp.minimum(max_steps, spent + MAX_STEPS)
    match = batched_while_loop(running, _step, (problem, target, limit), first)
    return match._replace(spent=~match.done & (match.steps >= max_steps))


def _step(fixed: tuple[Problem, SharesOnFace, Array], match: Match) -> Match:
    """Try a Newton step. The damping eases where ψ falls as predicted, and else stiffens."""
    problem, target, _ = fixed
    point = match.point
    misfit = _norm(problem, target, point)
    ridge = match.damping * misfit + LEAST_RIDGE + _NOISE_RIDGE * target.noise**2
    move = solve_within_constraint(problem, target, point, ridge, -point.detected * point.excess)
    decrement = -point.detected * point.excess @ move
    u = point.u + move
    trial = point_at(problem, target, u, gibbs_state_on(target.face, problem.combine(u)))

    noise = rounding(problem, u)
    fall = point.state.log_trace - trial.state.log_trace
    level = (fall > -4 * noise) & (_norm(problem, target, trial) < 2 * misfit)
    accepted = (fall > _SUFFICIENT * decrement) | level
    eased = jnp.where(fall > _GOOD * decrement - 4 * noise, match.damping / _EASE, match.damping)
    reached = select(accepted, trial, point)

    measures = jnp.stack([reached.residual, jnp.where(accepted, jnp.abs(decrement), jnp.inf)])
    progress = measures < _PROGRESS * match.least
    at_rounding = reached.residual < rounding(problem, reached.u) + target.noise
    idle = jnp.where(progress.any(), 0, match.idle + at_rounding)
    exact = reached.residual <= 2 * EPS
    error = jnp.linalg.norm(trial.rho - point.rho) + jnp.abs(decrement)
    return Match(
        point=reached,
        damping=jnp.where(accepted, eased, _STIFFEN * ridge / misfit),
        error=jnp.where(exact, 0.0, jnp.where(accepted, error, match.error)),
        least=jnp.where(progress, measures, match.least),
        idle=idle,
        hopeless=(reached.state.log_trace < _IMPOSSIBLE) | (reached.detected < _UNDETECTED),
        done=exact | (idle >= _PATIENCE),
        spent=match.spent,
        steps=match.steps + 1,
    )


def solve_within_constraint(
    problem: Problem, target: SharesOnFace, point: Point, ridge: Scalar, rhs: Outcomes
) -> Outcomes:
    """The du with Σ du_j q_j = 0 that changes p by `rhs`, up to a multiple of q."""
    q, state = target.shares, point.state
    on_face = state._replace(basis=state.basis * target.face.inside)
    diagonal = ridge * point.detected * _metric(problem, target)
    solve = newton_solver(problem, on_face, point.p, diagonal)
    free, along = solve(jnp.stack([rhs, q], axis=1)).T
    du = free - along * (q @ free) / (q @ along)
    return du - (q @ du) / (q @ problem.observed) * problem.observed


def point_at(problem: Problem, target: SharesOnFace, u: Outcomes, state: GibbsState) -> Point:
    rho = state.rho
    p = problem.probabilities(rho)
    detected = problem.on_equalities(0.0, p).sum()
    excess = p * (target.shares @ problem.observed / detected) - target.shares
    residual = jnp.max(jnp.abs(excess) / jnp.where(problem.binding, problem.traces, 1.0))
    return Point(u, state, rho, p, detected, excess, jnp.where(detected > 0, residual, jnp.inf))


def _norm(problem: Problem, target: SharesOnFace, point: Point) -> Scalar:
    return jnp.sqrt(jnp.sum(point.excess**2 / _metric(problem, target)))


def _metric(problem: Problem, target: SharesOnFace) -> Outcomes:
    """The shape of the ridge."""
    floor = _RARE * jnp.where(problem.binding, problem.traces, 1.0) / problem.dim
    return problem.on_equalities(0.0, target.shares) + floor
