"""Bets on later shots, placed from earlier ones, and the inequality that their winnings prove.

Each result is a d with Σ d_j p_j ≥ 0 for the true shares p, except with the stated risk. That
holds for any bets that do not look ahead, so they may be rough. docs/claims.md has the proof.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ...likelihood.problem import Problem
from ...linalg.matrices import Matrix, Scalar, trace, unpack
from ...measurements.base import Measurement
from ...measurements.grouping import Outcomes
from ...sdp.nearest import (
    Aim,
    Cone,
    Model,
    Nearest,
    all_states,
    dual_sum,
    is_wide,
    model_of,
    nearest,
)
from .splitting import deal, key_for

CHUNKS = np.array([0.1, 0.15, 0.25, 0.5])  # the first does not bet
# The log-likelihood that rough solutions may give away.
_PREDICTION_NATS, _BET_NATS, _FIT_NATS = 0.3, 0.1, 1e-3
_UNSEEN_SETTING = 1e-6  # pseudo-counts, which give a setting with no shots yet the white shares
_TINY = 4  # the dimension up to which the lanes run together
_MOST_FLOPS = 2e9  # for one Newton step towards a bound


class Stakes(NamedTuple):
    """A bet w is played as 1 + t(w − 1) for each size t, with that share of the risk."""

    sizes: np.ndarray
    shares: np.ndarray


FULL_STAKE = Stakes(np.ones(1), np.ones(1))
# The full stake finds weak entanglement. Small ones measure how strong it is.
MANY_STAKES = Stakes(4.0 ** -np.arange(6), np.array([0.7, 0.1, 0.05, 0.05, 0.05, 0.05]))


class Table(NamedTuple):
    """The chunks that bet, and what is predicted for each from those before it."""

    problem: Problem
    model: Model
    chunks: Float[Array, "splits chunks m"]
    predictions: Float[Array, "splits chunks m"]
    rho: Matrix  # a rough ML state of all the counts
    shots: Scalar

    @property
    def staked(self) -> Scalar:
        return jnp.maximum(self.chunks[0].sum(), 1.0)


class Proof(NamedTuple):
    """Inequalities, each with the duals and the tilt that its bets were made for."""

    d: Float[Array, "n m"]
    duals: Array
    tilt: Float[Array, " n"]
    shift: Array | None  # along a channel's equalities; it has mean 0, so any is valid


class Winnings(NamedTuple):
    bets: Proof
    region: Proof | None  # one inequality of the likelihood region, made for the same claim
    solved: Bool[Array, ""]


def splits_for(dim: int) -> int:
    """More splits leave less to chance. Large problems have enough outcomes to average over."""
    return 8 if dim <= 8 else 4


def can_bet_on_bounds(measurement: Measurement) -> bool:
    outcomes, dim = measurement.outcomes, measurement.dim
    if is_wide(outcomes, dim):
        return 16 * outcomes * dim**3 + 2 * outcomes**2 * dim**2 < _MOST_FLOPS / 10
    return 2 * outcomes * dim**4 + dim**6 / 3 < _MOST_FLOPS


def betting_bytes(measurement: Measurement, confidence: float | None) -> float:
    """What the lanes of one member add to the memory of a program."""
    lanes = 3 * splits_for(measurement.dim) if measurement.dim <= _TINY else 1
    return 0.0 if confidence is None else 8.0 * lanes * 12 * measurement.outcomes * _TINY**2


def rough_fit(problem: Problem, counts: Outcomes) -> Matrix:
    """An ML state, good enough to test the fit with."""
    gap = _FIT_NATS / (1 + counts.sum())
    return _state(nearest(model_of(problem), all_states(problem.dim), problem.frequencies, gap))


def lay_table(problem: Problem, counts: Outcomes, key: PRNGKeyArray | None) -> Table:
    grouping, model, dim = problem.measurement._grouping, model_of(problem), problem.dim
    dealt = deal(key_for(counts, key), grouping, counts, CHUNKS, splits_for(dim))
    earlier = jnp.cumsum(dealt, axis=1)[:, :-1]

    def predict(lane: tuple[Outcomes, Scalar]) -> tuple[Outcomes, Matrix]:
        seen, nats = lane
        padded, shots = seen + _UNSEEN_SETTING * model.white, seen.sum()
        within = padded / jnp.maximum(grouping.own_total(padded), 1e-300)
        f = within * grouping.own_total(model.white)
        found, noise = nearest(model, all_states(dim), f, nats / (1 + shots)), dim / (shots + dim)
        p = jnp.maximum(model.rows @ found.parts[0], 0.0)
        return (1 - noise) * p + noise * model.white, _state(found)

    # The last lane fits all the counts.
    seen = jnp.vstack([earlier.reshape(-1, len(counts)), counts])
    nats = np.append(np.full(len(seen) - 1, _PREDICTION_NATS), _FIT_NATS)
    predictions, states = _each(predict, (seen, nats), dim)
    predictions = predictions[:-1].reshape(earlier.shape)
    return Table(problem, model, dealt[:, 1:], predictions, states[-1], counts.sum())


def _state(found: Nearest) -> Matrix:
    sigma = unpack(found.parts[0])
    return sigma / trace(sigma)


def bet(
    table: Table,
    cone: Cone,
    observable: Float[Array, " d*d"] | None,
    risk: float,
    stakes: Stakes,
    region_radius: Scalar | None = None,
) -> Winnings:
    """Bet against the cone, or against a large mean of the packed observable."""
    problem, shape = table.problem, table.chunks.shape[:2]
    count = shape[0] * shape[1]
    lanes = table.predictions.reshape(count, -1), jnp.full(count, -np.log(risk) / table.staked)
    if region_radius is not None:
        lanes = jnp.vstack([lanes[0], problem.frequencies]), jnp.append(lanes[1], region_radius)

    def place(lane: tuple[Outcomes, Scalar]) -> tuple[Proof, Outcomes, Array]:
        aim = None if observable is None else Aim(observable, lane[1])
        found = nearest(table.model, cone, lane[0], _BET_NATS / table.shots, aim)
        sides = problem.measurement._sides
        shift = None if sides is None else sides.along(dual_sum(cone, found))
        proof = Proof(found.y, found.duals[:, -1], found.tilt, shift)
        return proof, table.model.rows @ found.parts.sum(0), found.done

    placed, rivals, done = _each(place, lanes, problem.dim)
    own, rivals = jax.tree.map(lambda a: a[:count].reshape(*shape, *a.shape[1:]), (placed, rivals))
    settle = jax.vmap(lambda size, share: _settle(table, own, rivals, size, risk * share))
    bets = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), settle(*stakes))
    region = None
    if region_radius is not None:
        last = jax.tree.map(lambda a: a[-1:], placed)
        region = last._replace(d=region_inequality(problem, last.d, region_radius))
    return Winnings(bets, region, done.mean() > 0.5)


def region_inequality(problem: Problem, z: Float[Array, "*n m"], radius: Scalar) -> Array:
    """KL(f ‖ p) ≤ radius gives Σ z_j p_j ≥ e^(−radius) Π z_j^f_j for every z ≥ 0."""
    logs = jnp.where(problem.observed, xlogy(problem.frequencies, z), 0.0)
    return z - jnp.exp(logs.sum(-1, keepdims=True) - radius)


def _settle(table: Table, placed: Proof, rivals: Array, stake: Scalar, risk: Scalar) -> Proof:
    """From the bets w in `placed.d`, one inequality for each of two weightings of the splits."""
    grouping, total = table.problem.measurement._grouping, table.staked
    shares = jnp.maximum(grouping.own_total(table.problem.frequencies), 1e-300)
    sizes = jax.vmap(grouping.own_total)(table.chunks[0]) / (total * shares)
    gains = stake * (placed.d - 1)
    logs = jnp.sum(table.chunks * jnp.log1p(gains), axis=(1, 2))  # L for each split
    means = jnp.sum(sizes * gains, axis=1)  # v − a

    # Any weights are valid. Even ones average the noise; the others favour the richest split.
    wealth = logs - total * jnp.log1p(means @ rivals[:, -1].mean(0))
    weights = jax.nn.softmax(np.array([[0.0], [1.0]]) * jnp.nan_to_num(wealth))
    level = weights @ logs - xlogy(weights, len(logs) * weights).sum(1) + jnp.log(risk)
    d = weights @ means - jnp.expm1(level / total)[:, None] * sizes.sum(0)
    blend = stake * weights[:, :, None] * table.chunks[0].sum(1) / total
    return Proof(d, *jax.tree.map(lambda a: jnp.tensordot(blend, a), placed[1:]))


def _each(function: Callable[[Any], Any], lanes: Any, dim: int) -> Any:
    """Tiny problems share their calls. Larger ones would only wait for the slowest."""
    return jax.vmap(function)(lanes) if dim <= _TINY else lax.map(function, lanes)
