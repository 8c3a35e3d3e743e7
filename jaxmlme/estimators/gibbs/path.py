"""The Gibbs path: Newton's method on the dual of max S(ρ) + t·log L(ρ)/N, as t grows."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from ...likelihood.cost import is_cheap
from ...likelihood.dual import Face, GibbsState, PathPoint, gibbs_state
from ...likelihood.problem import Problem
from ...linalg.matrices import EPS, Matrix, Scalar, dagger, hermitian_part, inner, trace
from ...measurements.grouping import Outcomes
from ...runtime import lanes
from ...runtime.transforms import only_if, select
from .exponent import root_of_unobserved, rounding_of
from .linearisation import Direction, Local, linearise, try_move

MAX_STEPS = 300
_T_START = 10.0  # in units of the t at which the likelihood starts to outweigh the entropy
# Between these the diagonal p/t drowns in the rounding of the Hessian, and any step may break down.
# A ridge would prevent that, but it would also hide the bias that is left.
_T_RISKY, _T_LAST = 3e14, 1e16

# When a point is on the path.
_DECREMENT, _IMBALANCE = 1e-13, 1e-5
_NOISE = 1e3  # a Newton step this many times the rounding may be nothing but rounding
_NEAR = 0.03  # a decrement below which t may grow before the point is on the path
_NEAR_IMBALANCE = 0.3  # the decrement hardly sees rare outcomes, and one left behind only crawls

# When the path may stop. Its bias falls as 1/t, which the last step removes.
_REMAINDER = 1e-13  # the second-order remainder of that extrapolation
_COARSE_REMAINDER = 1e-8  # the most that rounding can excuse
_SURPRISE = 1e-8  # the departure from a 1/t law
_NOT_WORTH_RISK = 1e-8  # an error at which the path ends rather than take a risky step
_DRIFT_NOISE = 10.0  # the rounding of the drift, in units of that of H
_MOST_ROUNDING = 1e-4  # of H; the last Newton step leaves its square in the probabilities

# How fast t grows.
_LEAST_GROWTH, _MOST_GROWTH, _REGULARISED_GROWTH, _RISKY_GROWTH = 8.0, 1e3, 20.0, 4.0
_TRUST, _TRUSTED_DECREMENT = 3.0, 0.3  # the second-order term that a growth step may have
_OVERSHOOT = 2.0  # aim past the t that is needed, so that one more step is enough
_ARRIVED = 1e-11  # the relative error of t at which a regularised path ends
_SHORTEST = 1e-12  # a step cut to this length means that the Newton system has broken down

# The face. A weight can be tiny and still belong to it. The logarithm of one outside falls as t.
_FALLING = 0.7  # the least power of t that counts as that
_UNSEEN = 1e-13  # a weight that no probability can show
_CORRECTABLE = 1e-2  # a last correction of √ρ that is larger than this does more harm than good


class PathEnd(NamedTuple):
    rho: Matrix
    point: PathPoint  # the last point, where derivatives are taken
    tangent: Outcomes  # du/dlog t, which tends to t·(f/p − 1)
    face: Face  # holds every ML state
    tilt: Scalar  # the error of that face
    error: Scalar  # of ρ along measured directions
    rounding: Scalar  # its error along the others
    finished: Bool[Array, ""]
    steps: Int[Array, ""]


class _Walk(NamedTuple):
    point: PathPoint
    state: GibbsState
    local: Local
    length: Scalar  # of the next trial; below 1 while backtracking
    last_drift: Matrix  # t·dρ/dlog t when t last grew: constant if the path goes as 1/t
    last_decrement: Scalar
    error: Scalar
    done: Bool[Array, ""]
    steps: Int[Array, ""]


class _Decision(NamedTuple):
    advance: Bool[Array, ""]  # whether t grows in this step
    growth: Scalar  # by this factor
    done: Bool[Array, ""]
    error: Scalar  # of the state, if the path ends here
    drift: Matrix  # dρ/dlog t


def follow_path(
    problem: Problem,
    skip: Bool[Array, ""],
    spent: Int[Array, ""],
    max_steps: int,
    regularisation: float | None = None,
) -> PathEnd:
    """Return the limit t → ∞, or the state at t = 1/regularisation."""
    t = _T_START * natural_t(problem)
    t = t if regularisation is None else jnp.minimum(t, 1 / regularisation)
    one, unknown, zero = jnp.float64(1.0), jnp.float64(jnp.inf), jnp.zeros_like(problem.total)
    start = PathPoint(jnp.zeros_like(problem.frequencies), t, one)
    still = Direction(start.u, 0 * one)
    local = Local(still, still, unknown, unknown, unknown, zero)
    state = gibbs_state(start.exponent(problem))
    walk = lanes.while_loop(
        lambda _, walk: ~walk.done & (walk.steps < max_steps),
        partial(_step, regularisation),
        (problem, root_of_unobserved(problem)),
        _Walk(start, state, local, one, zero, unknown, unknown, skip, spent),
    )
    change = _last_change(problem, walk, extrapolate=regularisation is None)
    rho, second_order = _corrected(walk.state, change)
    rounding = rounding_of(problem, walk.point, walk.state)
    face, tilt = _face(walk, change, rounding)
    return PathEnd(
        rho=rho,
        point=walk.point,
        tangent=walk.local.tangent.u,
        face=face,
        tilt=tilt,
        error=walk.error + second_order,
        rounding=rounding,
        finished=walk.done,
        steps=walk.steps,
    )


def natural_t(problem: Problem) -> Scalar:
    """Operators of size 1/k need t of order k before the likelihood outweighs the entropy."""
    if problem.targets is not None:
        return 1 / jnp.mean(1 / problem.measurement._softness[1:])
    return problem.dim**0.5 / (problem.frequencies @ problem.traces)


def _step(regularisation: float | None, fixed: tuple[Problem, Matrix], walk: _Walk) -> _Walk:
    """Linearise, decide, move. Backtracking shares this loop, so a batch has no inner loop."""
    (problem, root), point, state = fixed, walk.point, walk.state
    afresh = partial(linearise, problem, point, state)
    cheap = is_cheap(problem.measurement)
    local = afresh() if cheap else only_if(walk.length == 1, afresh, walk.local)

    decision = _decide(walk, local, rounding_of(problem, point, state), regularisation)

    *trial, accepted = try_move(problem, root, point, state, local, walk.length, decision.growth)
    accepted &= ~decision.done
    grown = accepted & decision.advance
    broken = ~accepted & ((walk.length < _SHORTEST) | ~jnp.isfinite(local.decrement))
    decrement = jnp.where(accepted, local.decrement, walk.last_decrement)
    return _Walk(
        *select(accepted, tuple(trial), (point, state)),
        local=local,
        length=jnp.where(accepted, 1.0, walk.length / 2),
        last_drift=jnp.where(grown, decision.drift * point.t, walk.last_drift),
        last_decrement=jnp.where(grown, jnp.inf, decrement),
        error=jnp.where(decision.done, decision.error, jnp.inf),
        done=decision.done | broken,
        steps=walk.steps + (accepted | decision.done),
    )  # type: ignore[misc]


def _decide(walk: _Walk, local: Local, rounding: Scalar, regularisation: float | None) -> _Decision:
    """Whether to stop, to let t grow, or to come closer to the path first."""
    point, state = walk.point, walk.state
    drift = state.from_eigenbasis(state.kernel * local.exponent_drift)
    speed = jnp.sqrt(inner(drift, drift))

    # On the path: the Newton step is negligible, or has stopped shrinking at rounding level.
    noise = (_NOISE * rounding) ** 2 + _NOISE * EPS**2 * point.t
    stalled = (local.decrement > walk.last_decrement / 2) & (local.decrement < noise)
    on_path = ((local.decrement < _DECREMENT) & (local.imbalance < _IMBALANCE)) | stalled

    risky = point.t > _T_RISKY / _RISKY_GROWTH
    if regularisation is None:
        root_drift = state.root_kernel * local.exponent_drift
        remainder = 4 * inner(root_drift, root_drift)
        surprise = jnp.linalg.norm(drift - walk.last_drift / point.t)
        surprise = jnp.maximum(surprise - _DRIFT_NOISE * rounding, 0.0)
        goal = jnp.clip((_DRIFT_NOISE * rounding) ** 2, _REMAINDER, _COARSE_REMAINDER)
        settled = (remainder < goal) & (surprise < _SURPRISE)
        error = surprise + remainder
        settled |= risky & (error < _NOT_WORTH_RISK)
        arrived = settled | (point.t >= _T_LAST) | (rounding > _MOST_ROUNDING)
        trusted = jnp.minimum(_TRUST * speed / remainder, _TRUSTED_DECREMENT / local.decrement)
        growth = _growth(point.t, trusted, jnp.sqrt(remainder / goal), rounding)
    else:
        growth = jnp.minimum(1 / (regularisation * point.g * point.t), _REGULARISED_GROWTH)
        arrived, error = jnp.abs(growth - 1) < _ARRIVED, rounding
    near = (local.decrement < _NEAR * jnp.minimum(speed, 1.0)) & (local.imbalance < _NEAR_IMBALANCE)
    advance = ~arrived & (on_path | (near & ~risky))
    return _Decision(advance, jnp.where(advance, growth, 1.0), on_path & arrived, error, drift)


def _growth(t: Scalar, trusted: Scalar, needed: Scalar, rounding: Scalar) -> Scalar:
    """As far as the tangent can be trusted, accuracy needs and rounding allows."""
    growth = jnp.clip(jnp.minimum(trusted, _OVERSHOOT * needed), _LEAST_GROWTH, _MOST_GROWTH)
    growth = jnp.minimum(growth, _OVERSHOOT * _MOST_ROUNDING / rounding)
    most = jnp.maximum(_T_RISKY / t, _RISKY_GROWTH)
    return jnp.minimum(jnp.nan_to_num(growth, nan=_LEAST_GROWTH), most)


def _last_change(problem: Problem, walk: _Walk, *, extrapolate: bool) -> Matrix:
    """The change of H in the last Newton step, and in ρ(∞) = ρ + dρ/dlog t."""
    state, local = walk.state, walk.local
    change = state.centred(state.to_eigenbasis(problem.combine(local.newton.u)))
    if extrapolate:
        change += jnp.where(walk.error < _CORRECTABLE, local.exponent_drift, 0.0)
    return change


def _corrected(state: GibbsState, change: Matrix) -> tuple[Matrix, Scalar]:
    """Apply the change to √ρ, which keeps ρ positive. Return ρ and its second-order error."""
    change *= state.root_kernel
    second_order = inner(change, change)
    change = jnp.where(second_order < _CORRECTABLE**2, change, 0.0)
    root = state.basis @ (jnp.diag(jnp.sqrt(state.weights)) + change)
    rho = hermitian_part(root @ dagger(root))
    return rho / trace(rho), second_order


def _face(walk: _Walk, change: Matrix, rounding: Scalar) -> tuple[Face, Scalar]:
    """The support of the ML set, with the eigenvectors corrected like the state; its error."""
    state = walk.state
    depths = state.exponents - state.exponents[-1]
    falling = jnp.diagonal(walk.local.exponent_drift).real < _FALLING * depths
    inside = jnp.cumsum(~falling | (state.weights > _UNSEEN)) > 0
    gaps = jnp.where(~inside[:, None] & inside, state.exponents - state.exponents[:, None], jnp.inf)
    turn = jnp.nan_to_num(change / gaps)
    # Rounding turns the face too, and the data correct only the turns that they can see.
    tilt = jnp.max(jnp.abs(turn) ** 2 + rounding / gaps)
    turn = jnp.where(jnp.abs(turn) < _CORRECTABLE, turn, 0.0)
    return Face(state.basis + state.basis @ (turn - dagger(turn)), inside), tilt
