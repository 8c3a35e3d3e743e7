"""The Gibbs path: Newton's method on the dual of max S(ρ) + t·log L(ρ)/N, as t grows.

    φ(u) = log tr exp(H) − t·g·Σ f_j log y_j,   H = Σ u_j Π_j − tZ,   y = 1 + u/t.

The gradient is p − g·f/y. The detected fraction g is 1 unless the measurement is lossy; then it
is one more unknown, fixed by tr(ρH) = 0. docs/methods.md has the derivation.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ...base import lanes
from ...base.linalg import EPS, Matrix, Scalar, compose, dagger, hermitian_part, inner, trace
from ...base.status import Status, first_failure
from ...base.transforms import select, unless
from ...likelihood.cost import is_cheap
from ...likelihood.dual import PathPoint
from ...likelihood.problem import Problem
from ...measurements.grouping import Outcomes
from .matching import match_frequencies
from .newton import GibbsState, gibbs_state, maximally_mixed, newton_solver

MAX_STEPS = 300
_T_START, _T_SHORTCUT, _T_LAST = 10.0, 1e9, 1e14
_SHORTCUT_STEPS = 40
_REMAINDER = 1e-13  # second-order remainder of the extrapolation, at which the path may stop
_SURPRISE = 1e-8  # departure from a 1/t law, at which the path may stop
_ACCURACY = 1e-6  # a larger estimated error is reported as reduced accuracy


class PathResult(NamedTuple):
    rho: Matrix
    point: PathPoint  # the last point, where derivatives are taken
    basis: Matrix
    face: Bool[Array, " d"]  # the columns of `basis` that some ML state uses
    status: Int[Array, ""]
    steps: Int[Array, ""]


class _Direction(NamedTuple):
    u: Outcomes
    log_g: Scalar


class _Local(NamedTuple):
    """What one factorisation tells about the path near a point."""

    newton: _Direction  # towards the path
    tangent: _Direction  # along it, per unit of log t
    decrement: Scalar  # the squared length of the Newton step
    imbalance: Scalar  # the largest relative error of an observed probability
    entropy_gain: Scalar  # over the Newton step
    exponent_drift: Matrix  # dH/dlog t, centred and in the eigenbasis


class _Walk(NamedTuple):
    point: PathPoint
    state: GibbsState
    local: _Local
    length: Scalar  # of the next trial; below 1 while backtracking
    last_drift: Matrix  # t·dρ/dlog t when t last grew: constant if the path goes as 1/t
    last_decrement: Scalar
    error: Scalar
    shortcut: Bool[Array, ""]
    done: Bool[Array, ""]
    steps: Int[Array, ""]


def follow_path(
    problem: Problem, skip: Bool[Array, ""], *, max_steps: int, regularisation: float | None = None
) -> PathResult:
    """Return the limit t → ∞, or the state at t = 1/regularisation."""
    start = _start(problem, regularisation)
    walk = partial(_walk, max_steps=max_steps, regularisation=regularisation)
    if regularisation is not None:
        return walk(problem, start, jnp.array(False), skip, jnp.int32(0))

    t = start.t * (_T_SHORTCUT / _T_START)
    match = match_frequencies(problem, skip, t, max_steps)
    point = PathPoint(match.u, t, start.g)
    basis, face = jnp.eye(problem.dim, dtype=complex), jnp.ones(problem.dim, bool)
    matched = PathResult(hermitian_part(match.rho), point, basis, face, jnp.int32(0), match.steps)
    # A near match is a shortcut to large t.
    first = select(match.near, point, start)
    return unless(
        match.found, matched, walk, problem, first, match.near, skip | match.found, match.steps
    )


def _walk(
    problem: Problem,
    first: PathPoint,
    shortcut: Bool[Array, ""],
    skip: Bool[Array, ""],
    steps: Int[Array, ""],
    *,
    max_steps: int,
    regularisation: float | None,
) -> PathResult:
    still, unknown = _Direction(0 * first.u, 0 * first.g), jnp.float64(jnp.inf)
    zero = jnp.zeros_like(problem.total)
    local = _Local(still, still, unknown, unknown, unknown, zero)
    state = gibbs_state(first.exponent(problem))
    walk = lanes.while_loop(
        lambda _, walk: ~walk.done & (walk.steps < max_steps),
        partial(_step, regularisation),
        problem,
        _Walk(first, state, local, first.g, zero, unknown, unknown, shortcut, skip, steps),
    )
    status = first_failure(
        (~walk.done, Status.BUDGET_EXHAUSTED),
        (~(walk.error < _ACCURACY), Status.REDUCED_ACCURACY),
    )
    rho = _finish(problem, walk, extrapolate=regularisation is None)
    return PathResult(rho, walk.point, *_face(walk), status, walk.steps)


def _start(problem: Problem, regularisation: float | None) -> PathPoint:
    # Operators of size 1/k need t of order k before the likelihood outweighs the entropy.
    t = _T_START * problem.dim**0.5 / (problem.frequencies @ problem.traces)
    t = t if regularisation is None else jnp.minimum(t, 1 / regularisation)
    return PathPoint(jnp.zeros_like(problem.frequencies), t, jnp.float64(1.0))


def _step(regularisation: float | None, problem: Problem, walk: _Walk) -> _Walk:
    """One trial step. Backtracking shares this loop, so a batch does not wait on inner loops."""
    point, state = walk.point, walk.state
    relinearise = partial(_linearise, problem, point, state)
    if is_cheap(problem.measurement):
        local = relinearise()
    else:
        local = lax.cond(walk.length == 1, relinearise, lambda: walk.local)
    rounding = _rounding(problem, point, state)
    drift = state.from_eigenbasis(state.kernel * local.exponent_drift)
    speed = jnp.sqrt(inner(drift, drift))
    root_drift = state.root_kernel * local.exponent_drift
    remainder = 4 * inner(root_drift, root_drift)

    # On the path: the Newton step is negligible, or has stopped shrinking at rounding level.
    stalled = (local.decrement > walk.last_decrement / 2) & (
        local.decrement < (1e3 * rounding) ** 2 + 1e3 * EPS**2 * point.t
    )
    on_path = ((local.decrement < 1e-13) & (local.imbalance < 1e-5)) | stalled

    if regularisation is None:
        surprise = jnp.linalg.norm(drift - walk.last_drift / point.t)
        target = jnp.maximum(_REMAINDER, rounding / 1e3)
        settled = (remainder < target) & (surprise < jnp.maximum(_SURPRISE, 10 * rounding))
        arrived = settled | (point.t >= _T_LAST) | (rounding > _ACCURACY / 10)
        # Grow t as far as the tangent can be trusted, and no further than accuracy needs.
        trusted = jnp.minimum(3 * speed / remainder, 0.3 / local.decrement)
        # The remainder falls as 1/t², while rounding may grow as t.
        needed = jnp.minimum(
            2 * jnp.sqrt(remainder / target), 1.3 * jnp.cbrt(1e3 * remainder / rounding)
        )
        growth = jnp.clip(jnp.minimum(trusted, needed), 8, 1e3)
        growth = jnp.minimum(growth, 0.3 * _ACCURACY / rounding)
        growth = jnp.minimum(jnp.nan_to_num(growth, nan=8.0), _T_LAST / point.t)
        error = surprise + remainder + rounding
    else:
        growth = jnp.minimum(1 / (regularisation * point.g * point.t), 20.0)
        arrived = jnp.abs(growth - 1) < 1e-11
        error = rounding
    near_path = on_path | (local.decrement < jnp.minimum(0.03, 0.03 * speed))
    advance = near_path & ~arrived
    done = on_path & arrived

    trial, trial_state, accepted = _try_move(
        problem, walk, local, jnp.where(advance, growth, 1.0), rounding
    )
    accepted &= ~done
    moved = select(accepted, (trial, trial_state), (point, state))

    # φ < 0 proves that no state matches the frequencies, so the shortcut cannot work.
    hopeless = (_dual(problem, *moved) < -1e-3) | (~accepted & (walk.length < 0.04))
    restart = walk.shortcut & ~done & (hopeless | (walk.steps >= _SHORTCUT_STEPS))
    broken = ~restart & ~accepted & ((walk.length < 1e-12) | ~jnp.isfinite(local.decrement))
    return _Walk(
        point=select(restart, _start(problem, regularisation), moved[0]),
        state=select(restart, maximally_mixed(problem.dim), moved[1]),
        local=local,
        length=jnp.where(accepted | restart, 1.0, walk.length / 2),
        last_drift=jnp.where(
            restart, 0.0, jnp.where(accepted & advance, drift * point.t, walk.last_drift)
        ),
        last_decrement=jnp.where(
            accepted | restart,
            jnp.where(advance | restart, jnp.inf, local.decrement),
            walk.last_decrement,
        ),
        error=jnp.where(done, error, jnp.inf),
        shortcut=walk.shortcut & ~restart,
        done=done | broken,
        steps=walk.steps + (accepted | restart | done),
    )


def _face(walk: _Walk) -> tuple[Matrix, Bool[Array, " d"]]:
    """The support of the ML set, with the eigenvectors extrapolated like the state."""
    state, drift = walk.state, walk.local.exponent_drift
    # A weight can be tiny and still belong to the ML set. One outside it keeps falling with t.
    face = (jnp.diagonal(drift).real > -0.01) | (state.weights > 1e-6)
    gaps = state.exponents - state.exponents[:, None]
    across = (face != face[:, None]) & (jnp.abs(gaps) > 1e4 * jnp.abs(drift))
    return state.basis + state.basis @ jnp.where(
        across, drift / jnp.where(across, gaps, 1.0), 0
    ), face


def _dual(problem: Problem, point: PathPoint, state: GibbsState) -> Scalar:
    barrier = problem.frequencies @ jnp.log1p(point.u / point.t)
    return state.log_trace - point.t * point.g * barrier


def _rounding(problem: Problem, point: PathPoint, state: GibbsState) -> Scalar:
    """The rounding error of H, which grows with t wherever the data cannot be matched."""
    terms = jnp.abs(point.u) @ problem.traces / problem.dim
    return EPS * (1 + terms + jnp.abs(state.exponents).max())


def _linearise(problem: Problem, point: PathPoint, state: GibbsState) -> _Local:
    spread = state.exponents - state.energy
    p = problem.probabilities(state.rho)
    b = problem.probabilities(compose(state.weights * spread, state.basis))  # dp as H is scaled
    wanted = point.g * problem.frequencies / point.y

    # The primal-dual diagonal p/(t·y) equals the Hessian's on the path, and is better off it.
    solve = newton_solver(problem, state, p, jnp.maximum(p, 1e-3 * wanted) / (point.t * point.y))
    newton, w, per_log_g = solve(jnp.stack([wanted - p, -b, wanted], axis=1)).T

    # Lossy: move g to keep tr(ρH) = 0, whose gradient in u is p + b.
    stiffness = jnp.maximum((p + b) @ per_log_g, p @ per_log_g / 4)
    gain = jnp.where(problem.lossy, -1 / stiffness, 0.0)
    newton_g = gain * (state.energy + (p + b) @ newton)
    near = (wanted - p) @ newton < 0.1
    newton_g = jnp.where(near, jnp.clip(newton_g, -0.3, 0.3), 0.0)
    tangent_g = gain * (state.energy + state.weights @ spread**2 + (p + b) @ w)
    newton, w = newton + newton_g * per_log_g, w + tangent_g * per_log_g

    drift = state.centred(state.to_eigenbasis(problem.combine(w))) + jnp.diag(spread)
    return _Local(
        _Direction(newton, newton_g),
        _Direction(point.u + w, tangent_g),
        jnp.abs((wanted * (1 + newton_g) - p) @ newton),
        jnp.max(jnp.abs(wanted - p) / jnp.where(problem.observed, wanted, 1.0)),
        -b @ newton,
        drift,
    )


def _try_move(
    problem: Problem, walk: _Walk, local: _Local, growth: Scalar, rounding: Scalar
) -> tuple[PathPoint, GibbsState, Bool[Array, ""]]:
    """Go part of the way along the Newton step, and along the tangent to t·growth. Judge by φ."""
    point, state, length = walk.point, walk.state, walk.length
    factor = growth**length
    log_g = length * local.newton.log_g + (1 - 1 / factor) * local.tangent.log_g
    u = point.u + length * local.newton.u + (factor - 1) * local.tangent.u
    trial = PathPoint(u, point.t * factor, point.g * (1 + jnp.maximum(log_g, -0.5)))
    trial_state = gibbs_state(trial.exponent(problem))

    # Compare with the old φ, carried to the trial's t and g by dφ/dlog t = φ − S.
    before = _dual(problem, point, state)
    barrier = state.log_trace - before
    slope = state.energy - barrier - local.entropy_gain
    expected = before + (factor - 1) * slope - (trial.g / point.g - 1) * factor * barrier
    allowance = jnp.where(growth != 1, 0.5, -1e-4 * length * local.decrement)
    excess = _dual(problem, trial, trial_state) - expected - allowance
    inside = jnp.all(trial.y > 0.01 * point.y)
    return trial, trial_state, inside & (excess <= 30 * factor * rounding)


def _finish(problem: Problem, walk: _Walk, *, extrapolate: bool) -> Matrix:
    """Apply the last Newton step and ρ(∞) = ρ + dρ/dlog t to √ρ, which keeps ρ positive."""
    state, local = walk.state, walk.local
    change = state.centred(state.to_eigenbasis(problem.combine(local.newton.u)))
    if extrapolate:
        change += local.exponent_drift
    change = jnp.where(walk.error < 1e2 * _ACCURACY, state.root_kernel * change, 0.0)
    root = state.basis @ (jnp.diag(jnp.sqrt(state.weights)) + change)
    rho = hermitian_part(root @ dagger(root))
    return rho / trace(rho)
