"""The Gibbs path: Newton's method on the dual of max S(ρ) + t·log L(ρ)/N, as t grows.

    φ(u) = log tr exp(H) − t·g·Σ f_j log y_j,   H = Σ u_j Π_j − tZ,   y = 1 + u/t.

The gradient is p − g·f/y. The detected fraction g is 1 unless the measurement is lossy; then it
is one more unknown, fixed by tr(ρH) = 0. An equality has a u_j, but no term in the sum. A
measured mean with target m_j and scaled variance s_j has the term s_j u_j²/2t − m_j u_j instead.
docs/methods.md has the derivation.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp

from ...base import speed
from ...base.types import Flag, Integer, Matrix, Outcomes, Scalar
from ...likelihood.dual import Face, GibbsState, PathPoint, gibbs_state
from ...likelihood.problem import Problem
from ...matrices import EPS, compose, dagger, hermitian_part, inner, trace
from ...measurements.cost import span_flops
from ...runtime.transforms import batched_while_loop, only_if, select
from .newton import newton_solver, root_of_unobserved, rounding_of, state_at

_LEAST_SHARE = 1e-3  # of its wanted probability, below which an outcome's curvature is held
_G_WAITS_FOR = 0.1  # g moves only once the Newton decrement is this small
_G_STEP, _G_FALL = 0.3, 0.5  # the largest relative changes of g, in a Newton step and in all
_G_STIFFNESS = 0.25  # the least share of the Gauss-Newton curvature that g is given
_SUFFICIENT = 1e-4  # share of the predicted fall of φ that a Newton step must reach
_OFF_PATH = 0.5  # how far above its minimum φ may land when t grows
_Y_FALL = 0.01  # y stays above this share of its last value, inside the logarithm's domain
_PHI_ROUNDING = 30.0  # the rounding of φ, in units of that of H
MAX_STEPS = 300
_T_START = 10.0  # in units of the t at which the likelihood starts to outweigh the entropy
# Between these the diagonal p/t drowns in the rounding of the Hessian, and any step may break down.
# A ridge would prevent that, but it would also hide the bias that is left.
_T_RISKY, _T_LAST = 3e14, 1e16
_DAMPING, _MOST_DAMPING = 4.0, 100.0  # of that diagonal, for one step after a breakdown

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


def linearise(problem: Problem, point: PathPoint, state: GibbsState, damping: Scalar) -> Local:
    spread = state.spread
    p = problem.probabilities(state.rho)
    b = problem.probabilities(compose(state.weights * spread, state.basis))  # dp as H is scaled
    y, wanted = point.y(problem), point.wanted(problem)

    # The primal-dual diagonal p/(t·y) equals the Hessian's on the path, and is better off it.
    diagonal = damping * jnp.maximum(p, _LEAST_SHARE * wanted) / (point.t * y)
    diagonal = problem.on_equalities(point.give(problem), diagonal)
    solve = newton_solver(problem, state, p, diagonal)
    newton, w, per_log_g = solve(jnp.stack([wanted - p, -b, wanted], axis=1)).T

    # Lossy: move g to keep tr(ρH) = 0, whose gradient in u is p + b.
    stiffness = jnp.maximum((p + b) @ per_log_g, _G_STIFFNESS * p @ per_log_g)
    gain = jnp.where(problem.loses_counts, -1 / stiffness, 0.0)
    newton_g = gain * (state.energy + (p + b) @ newton)
    near = (wanted - p) @ newton < _G_WAITS_FOR
    newton_g = jnp.where(near, jnp.clip(newton_g, -_G_STEP, _G_STEP), 0.0)
    tangent_g = gain * (state.energy + state.weights @ spread**2 + (p + b) @ w)
    newton, w = newton + newton_g * per_log_g, w + tangent_g * per_log_g

    drift = state.centred(state.to_eigenbasis(problem.combine(w))) + jnp.diag(spread)
    decrement = jnp.abs((wanted * (1 + newton_g) - p) @ newton)
    imbalance = jnp.max(jnp.abs(wanted - p) / jnp.where(problem.observed, wanted, 1.0))
    towards, along = Direction(newton, newton_g), Direction(point.u + w, tangent_g)
    return Local(towards, along, decrement, imbalance, -b @ newton, drift)


def try_move(
    problem: Problem, root: Matrix, walk: "_Walk", local: Local, growth: Scalar
) -> tuple[PathPoint, GibbsState, Flag]:
    """Go part of the way along the Newton step, and along the tangent to t·growth. Judge by φ."""
    point, state, length = walk.point, walk.state, walk.length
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
    barrier += problem.noise.dual_terms(problem.wanted, point.u, point.t, point.g)[0]
    return state.log_trace - point.t * point.g * barrier


class PathEnd(NamedTuple):
    rho: Matrix
    point: PathPoint  # the last point, where derivatives are taken
    tangent: Outcomes  # du/dlog t, which tends to t·(f/p − 1)
    face: Face  # holds every ML state
    tilt: Scalar  # the error of that face
    error: Scalar  # of ρ along measured directions
    rounding: Scalar  # its error along the others
    finished: Flag
    steps: Integer


class _Walk(NamedTuple):
    point: PathPoint
    state: GibbsState
    local: Local
    length: Scalar  # of the next trial; below 1 while backtracking
    damping: Scalar  # of the next Newton step; above 1 after a factorisation has broken down
    last_drift: Matrix  # t·dρ/dlog t when t last grew: constant if the path goes as 1/t
    last_decrement: Scalar
    error: Scalar
    done: Flag
    steps: Integer


class _Decision(NamedTuple):
    advance: Flag  # whether t grows in this step
    growth: Scalar  # by this factor
    done: Flag
    error: Scalar  # of the state, if the path ends here
    drift: Matrix  # dρ/dlog t


def follow_path(
    problem: Problem,
    skip: Flag,
    spent: Integer,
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
    walk = batched_while_loop(
        lambda _, walk: ~walk.done & (walk.steps < max_steps),
        partial(_step, regularisation),
        (problem, root_of_unobserved(problem)),
        _Walk(start, state, local, one, one, zero, unknown, unknown, skip, spent),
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
    return problem.noise.natural_t(problem.frequencies, problem.traces, problem.dim)


def _step(regularisation: float | None, fixed: tuple[Problem, Matrix], walk: _Walk) -> _Walk:
    """Linearise, decide, move. Backtracking shares this loop, so a batch has no inner loop."""
    (problem, root), point, state = fixed, walk.point, walk.state
    afresh = partial(linearise, problem, point, state, walk.damping)
    # XLA does not move a loop's constant work, such as packing the operators, out of a branch.
    cheap = span_flops(problem.operators) < speed.CHEAP_FLOPS
    local = afresh() if cheap else only_if(walk.length == 1, afresh, walk.local)

    decision = _decide(walk, local, rounding_of(problem, point, state), regularisation)

    trial, trial_state, accepted = try_move(problem, root, walk, local, decision.growth)
    accepted &= ~decision.done
    grown = accepted & decision.advance
    # Whether a factorisation breaks down is a matter of rounding, which one damped step changes.
    unfactorised = ~jnp.isfinite(local.decrement)
    broken = ~accepted & ((walk.length < _SHORTEST) | (walk.damping > _MOST_DAMPING))
    decrement = jnp.where(accepted, local.decrement, walk.last_decrement)
    return _Walk(
        point=select(accepted, trial, point),
        state=select(accepted, trial_state, state),
        local=local,
        length=jnp.where(accepted | unfactorised, 1.0, walk.length / 2),
        damping=jnp.where(accepted, 1.0, walk.damping * jnp.where(unfactorised, _DAMPING, 1.0)),
        last_drift=jnp.where(grown, decision.drift * point.t, walk.last_drift),
        last_decrement=jnp.where(grown, jnp.inf, decrement),
        error=jnp.where(decision.done, decision.error, jnp.inf),
        done=decision.done | broken,
        steps=walk.steps + (accepted | decision.done),
    )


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
    on_path, near = (own & (walk.damping == 1) for own in (on_path, near))  # damping hides the bias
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
