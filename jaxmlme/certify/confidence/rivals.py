"""Predictions and rivals for bets, from products with the measurement alone.

A state is a factor plus white noise, σ = TT† + u·1/D, and L-BFGS moves both. Nothing here needs to
be exact: a rough bet costs power, and never validity.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...base import policy
from ...base.types import Factor, Flag, Integer, Matrix, Outcomes, Scalar
from ...likelihood.problem import Problem
from ...linalg import eigh
from ...matrices import dagger, from_parts, generic_columns, inner, outer, product, to_parts
from ...native.descent import RowArray
from ...optimize.lbfgs import LBFGSState, resume

_MEMORY = 8
_FIT_STEPS, _FIT_ROUNDS, _BET_STEPS = 60, 12, 100  # the steps are those of one round
_TILT_ROUNDS, _TILT_CHANGE, _TILT_SETTLED, _MOST_TILT = 8, 4.0, 0.15, 1e2
_ROUGHNESS = 0.1  # of the radius: the slope that a rival may have left, for each √D
_HEDGE = 0.7  # of the noise in a fit's eigenvalues
_MOST_HEDGE = 0.1  # more would predict a state that incomplete data say nothing about


class Mixture(NamedTuple):
    """The state σ = TT† + white·1/D, with tr σG = 1."""

    factor: Factor
    white: Scalar

    def matrix(self) -> Matrix:
        dim = len(self.factor)
        return outer(self.factor) + self.white / dim * jnp.eye(dim)

    @property
    def trace(self) -> Scalar:
        return jnp.vdot(self.factor, self.factor).real + self.white


# From a state, its shares and the predicted ones: a value, and its slopes in shares and trace.
Divergence = Callable[[Mixture, Outcomes, Outcomes], tuple[Scalar, Outcomes, Scalar | float]]


def plain_divergence(problem: Problem) -> Divergence:
    return lambda _, p, q: (*problem.noise.divergence(p, q), 0.0)


class Rival(NamedTuple):
    state: Mixture
    p: Outcomes
    tilt: Scalar
    done: Flag
    rounds: Integer


def white_shares(problem: Problem) -> Outcomes:
    return problem.weights * problem.operators.traces() / problem.dim


def shares_of(problem: Problem, state: Mixture) -> Outcomes:
    born = problem.operators.factor_probabilities(state.factor)
    born = problem.on_equalities(born, jnp.maximum(born, 0.0))
    return problem.weights * born + state.white * white_shares(problem)


def likeliest(problem: Problem, f: Outcomes, gap: Scalar) -> Mixture:
    """A state whose log-likelihood per count is about `gap` below the largest."""
    dim = problem.dim
    full = dim <= policy.FULL_RANK_DIM
    columns = jnp.eye(dim, dtype=complex) if full else generic_columns(dim, policy.RIVAL_RANK)
    first = _normalised(problem, Mixture(columns, jnp.float64(1.0)))
    slope = gap**0.5 / 10

    def one_round(carry: tuple) -> tuple:
        state, last, _, rounds = carry
        state, value, _ = _descend(
            problem, plain_divergence(problem), f, state, None, slope, slope, _FIT_STEPS
        )
        return state, value, last - value, rounds + 1

    def running(carry: tuple) -> Array:
        return (carry[2] > gap) & (carry[3] < _FIT_ROUNDS)

    return lax.while_loop(running, one_round, (first, jnp.inf, jnp.inf, 0))[0]


def hedged(problem: Problem, state: Mixture, shots: Scalar) -> Mixture:
    """The state with noise for the eigenvalues that its fit has lost, so no bet relies on that."""
    dim, (basis, triangle) = problem.dim, jnp.linalg.qr(state.factor)
    values, turn = eigh(outer(triangle))
    impurity = 1 - values[-1] / state.trace
    noise = dim / (shots + dim) + _HEDGE * jnp.minimum(impurity, dim / jnp.sqrt(shots + 1))
    noise, held = jnp.minimum(noise, _MOST_HEDGE), len(values) / dim
    white = (1 - noise) * state.white + noise
    weights = (1 - noise) * jnp.maximum(values, 0.0) + white / dim
    factor = product(basis, turn) * jnp.sqrt(weights)
    return _normalised(problem, Mixture(factor, white * (1 - held)))


def rival(
    problem: Problem,
    q: Outcomes,
    start: Mixture,
    aim: Matrix,
    radius: Scalar,
    divergence: Divergence,
) -> Rival:
    """Push the mean of `aim`, which has norm 1, up until KL(q ‖ p) reaches `radius`."""
    goal = _ROUGHNESS * radius * problem.dim**0.5
    steps = _BET_STEPS if problem.dim <= policy.FULL_RANK_DIM else _BET_STEPS // 2

    def one_round(last: Rival) -> Rival:
        reached = jnp.maximum(divergence(last.state, last.p, q)[0], 1e-300)
        change = jnp.clip(jnp.sqrt(radius / reached), 1 / _TILT_CHANGE, _TILT_CHANGE)
        tilt = jnp.minimum(last.tilt * jnp.where(last.rounds > 0, change, 1.0), _MOST_TILT)
        state, _, slope = _descend(
            problem, divergence, q, last.state, tilt * aim, tilt / 10, goal, steps
        )
        p = shares_of(problem, state)
        miss = jnp.abs(jnp.log(divergence(state, p, q)[0] / radius)) / 2
        done = ((miss < _TILT_SETTLED) & (slope <= goal)) | (tilt == _MOST_TILT)
        return Rival(state, p, tilt, done, last.rounds + 1)

    first = Rival(start, q, 2 * jnp.sqrt(2 * radius), jnp.array(False), jnp.int32(0))
    found = lax.while_loop(lambda r: ~r.done & (r.rounds < _TILT_ROUNDS), one_round, first)
    return found._replace(tilt=found.tilt / found.state.trace)


def _normalised(problem: Problem, state: Mixture) -> Mixture:
    factor = problem.system.project_factor(state.factor)
    detected = problem.detected(factor) + state.white
    return Mixture(factor * lax.rsqrt(detected), state.white / detected)


def _descend(
    problem: Problem,
    divergence: Divergence,
    q: Outcomes,
    start: Mixture,
    pull: Matrix | None,
    floor: Scalar,
    tolerance: Scalar,
    steps: int,
) -> tuple[Mixture, Scalar, Scalar]:
    """Minimise KL(q ‖ p) − <pull>, and give the value and the slope that are left.

    `floor` is the curvature that even a faint column has.
    """
    white = white_shares(problem)

    def state_at(x: RowArray) -> Mixture:  # the last row holds √u
        return _normalised(problem, Mixture(from_parts(x[:-1]), x[-1, 0] ** 2))

    def evaluate(x: RowArray) -> tuple[Scalar, RowArray]:
        state, pull_back = jax.vjp(state_at, x)
        value, y, in_trace = divergence(state, shares_of(problem, state), q)
        turned = problem.operators.apply(problem.weights * y, state.factor)
        turned, on_white = turned + in_trace * state.factor, y @ white + in_trace
        if pull is not None:  # it is traceless
            pulled = product(pull, state.factor) / state.trace
            mean = jnp.vdot(state.factor, pulled).real
            value, on_white = value - mean, on_white + mean / state.trace
            turned += mean / state.trace * state.factor - pulled
        return value, pull_back(Mixture(2 * turned.conj(), on_white))[0]

    # A column's curvature is about its weight, once the columns are orthogonal.
    weights, turn = eigh(product(dagger(start.factor), start.factor))
    rows = jnp.pad(to_parts(product(start.factor, turn)), [(0, 1), (0, 0)])
    rows = rows.at[-1, 0].set(jnp.sqrt(start.white))
    metric = 1 / (jnp.append(jnp.maximum(weights, 0.0), start.white) + floor)
    found = resume(evaluate, LBFGSState.at(rows, _MEMORY, 0.05), tolerance, steps, metric)
    return state_at(found.descent.point), found.value, found.descent.norm


def multiplier_of(problem: Problem, found: Rival, y: Outcomes, aim: Matrix) -> Matrix | float:
    """The part of the rival's dual G − Σ y_j Π_j − tilt·aim along a channel's equalities."""
    sigma = found.state.matrix()
    centred = aim - inner(aim, sigma) / found.state.trace * jnp.eye(problem.dim)
    slope = problem.operators.adjoint(problem.weights * (y - 1)) + found.tilt * centred
    return -problem.system.along_equalities(problem.balanced(slope, sigma))
