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
from ...linalg.matrices import Matrix, Scalar, inner, pack, trace, unpack
from ...measurements.base import Measurement
from ...measurements.grouping import Outcomes
from ...runtime.transforms import select
from ...sdp.nearest import Aim, Cone, all_states, dual_sum, model_of, nearest
from .rivals import (
    Mixture,
    divergence,
    hedged,
    likeliest,
    multiplier_of,
    rival,
    shares_of,
    white_shares,
)
from .splitting import deal, key_for

# The first chunk does not bet. It may be small where many settings pool their shots.
CHUNKS, _EARLY_CHUNKS = np.array([[0.1, 0.15, 0.25, 0.5], [0.03, 0.12, 0.3, 0.55]])
# The log-likelihood that rough solutions may give away.
_PREDICTION_NATS, _BET_NATS, _FIT_NATS = 0.3, 0.1, 1e-3
_COARSER = 30.0  # times as much for larger problems, whose fits have far more noise
_UNSEEN_SETTING = 1e-6  # pseudo-counts, which give a setting with no shots yet the white shares
_TINY = 4  # the dimension up to which the lanes run together
_SPARSE = 32  # the dimension beyond which a fit to one chunk would mostly follow its noise
_BLUNTING = 0.3  # of a prediction's error: white noise that keeps a tangent from being too steep


class Stakes(NamedTuple):
    """A bet w is played as 1 + t(w − 1) for each size t, with that share of the risk."""

    sizes: np.ndarray
    shares: np.ndarray


FULL_STAKE = Stakes(np.ones(1), np.ones(1))
# The full stake finds weak entanglement. Small ones measure how strong it is.
MANY_STAKES = Stakes(4.0 ** -np.arange(6), np.array([0.7, 0.1, 0.05, 0.05, 0.05, 0.05]))


class Table(NamedTuple):
    """The chunks that bet, and what is predicted for each from those before it."""

    chunks: Float[Array, "splits chunks m"]
    predictions: Float[Array, "lanes m"]  # one for each chunk; and last, the frequencies
    states: Any  # that gave them, as matrices or mixtures; the last fits all the counts
    seen: Float[Array, " lanes"]  # the shots behind each

    @property
    def staked(self) -> Scalar:
        return jnp.maximum(self.chunks[0].sum(), 1.0)

    @property
    def rho(self) -> Matrix:
        """A rough ML state."""
        return _as_state(jax.tree.map(lambda a: a[-1], self.states))


class Proof(NamedTuple):
    """An inequality, and what its bets were made for. Each field blends as the bets do."""

    d: Float[Array, "*n m"]
    duals: Array | None  # of bets against a cone
    aimed: Array | None  # of bets against a mean: the observable, times the tilt
    tilt: Float[Array, " *n"]
    shift: Array | None  # along a channel's equalities; it has mean 0, so any is valid


class Winnings(NamedTuple):
    bets: Proof
    region: Proof | None  # one inequality of the likelihood region, made for the same claim
    solved: Bool[Array, ""]


# From a lane's prediction, state, shots and radius to its bet, its rival's shares, and its success.
Place = Callable[[Outcomes, Any, Scalar, Scalar], tuple[Proof, Outcomes, Array]]


def splits_for(dim: int) -> int:
    """More splits leave less to chance. Large problems have enough outcomes to average over."""
    return 8 if dim <= 8 else 4 if dim <= 16 else 2 if dim <= 64 else 1


def betting_bytes(measurement: Measurement) -> float:
    """The working memory of one member's bets."""
    dim, outcomes = measurement.dim, measurement.outcomes
    lanes = (len(CHUNKS) - 1) * splits_for(dim) + 1
    if dim <= _TINY:
        return 8.0 * lanes * 12 * outcomes * _TINY**2
    return 8.0 * outcomes * (40 + 12 * lanes) + 16.0 * dim**2 * (24 + 4 * lanes)


def rough_fit(problem: Problem, counts: Outcomes) -> Matrix:
    """An ML state, good enough to test the fit with."""
    return _as_state(_fit(problem, problem.frequencies, _FIT_NATS / (1 + counts.sum())))


def lay_table(problem: Problem, counts: Outcomes, key: PRNGKeyArray | None) -> Table:
    grouping, white, dim = problem.measurement._grouping, white_shares(problem), problem.dim
    shares = _EARLY_CHUNKS if grouping.count >= dim > _TINY else CHUNKS
    dealt = deal(key_for(counts, key), grouping, counts, shares, splits_for(dim))
    earlier = jnp.cumsum(dealt, axis=1)[:, :-1].reshape(-1, len(counts))

    def predict(lane: tuple[Outcomes, Bool[Array, ""]]) -> tuple[Outcomes, Any]:
        seen, last = lane
        padded, shots = seen + _UNSEEN_SETTING * white, seen.sum()
        within = padded / jnp.maximum(grouping.own_total(padded), 1e-300)
        if dim > _SPARSE:
            within = jnp.where(last, within, problem.measurement._smoothed(within, seen))
        nats = jnp.where(last, _FIT_NATS, _PREDICTION_NATS)
        state = _fit(problem, within * grouping.own_total(white), nats / (1 + shots))
        if isinstance(state, Mixture):
            state = select(last, state, hedged(problem, state, shots))
            return shares_of(problem.for_solver(), state), state
        p, noise = problem.weights * problem.measurement._forward(state), dim / (shots + dim)
        return (1 - noise) * jnp.maximum(p, 0.0) + noise * white, state

    seen = jnp.vstack([earlier, counts])
    predictions, states = _each(predict, (seen, np.arange(len(seen)) == len(earlier)), dim)
    return Table(dealt[:, 1:], predictions.at[-1].set(problem.frequencies), states, seen.sum(1))


def _fit(problem: Problem, f: Outcomes, gap: Scalar) -> Matrix | Mixture:
    """Tiny problems take Newton steps, which are sure at any number of counts."""
    if problem.dim > _TINY:
        return likeliest(problem.for_solver(), f, _COARSER * gap)
    return unpack(nearest(model_of(problem), all_states(problem.dim), f, gap).parts[0])


def _as_state(state: Matrix | Mixture) -> Matrix:
    sigma = state.matrix() if isinstance(state, Mixture) else state
    return sigma / trace(sigma)


def against_cone(problem: Problem, cone: Cone, shots: Scalar) -> Place:
    """The rival is the state of the cone that best explains the prediction."""

    def place(q: Outcomes, *_: Any) -> tuple[Proof, Outcomes, Array]:
        return _by_newton(problem, cone, q, shots, None)

    return place


def against_mean(
    problem: Problem, observable_at: Callable[[Matrix], Matrix], shots: Scalar
) -> Place:
    """The rival has the largest mean of an observable, which may depend on the predicted state."""
    dim, identity = problem.dim, jnp.eye(problem.dim)

    def place(q: Outcomes, state: Any, seen: Scalar, radius: Scalar) -> tuple:
        noise = _BLUNTING * jnp.sqrt(dim / (seen + dim))
        observable = observable_at((1 - noise) * _as_state(state) + noise / dim * identity)
        observable = problem.reduced(observable)
        centred = observable - trace(observable) / dim * identity
        norm = jnp.maximum(jnp.sqrt(inner(centred, centred)), 1e-100)
        if isinstance(state, Mixture):
            found = rival(problem.for_solver(), q, state, centred / norm, radius)
            y = jnp.where(found.p > 0, q / jnp.maximum(found.p, 1e-300), 1.0)
            if problem.targets is not None:
                y = -divergence(problem, found.p, q)[1]
            shift = multiplier_of(problem, found, y, centred / norm)
            proof, p, done = Proof(y, None, None, found.tilt, shift), found.p, jnp.isfinite(y).all()
        else:
            aim = Aim(pack(centred) / norm, radius)
            proof, p, done = _by_newton(problem, all_states(dim), q, shots, aim)
        tilt = proof.tilt / norm
        return proof._replace(duals=None, aimed=tilt * observable, tilt=tilt), p, done

    return place


def _by_newton(
    problem: Problem, cone: Cone, q: Outcomes, shots: Scalar, aim: Aim | None
) -> tuple[Proof, Outcomes, Array]:
    model, sides = model_of(problem), problem.measurement._sides
    found = nearest(model, cone, q, _BET_NATS / shots, aim)
    shift = None if sides is None else sides.along(dual_sum(cone, found))
    proof = Proof(found.y, found.duals[:, -1], None, found.tilt, shift)
    return proof, model.rows @ found.parts.sum(0), found.done


def bet(
    problem: Problem,
    table: Table,
    place: Place,
    risk: Scalar | float,
    stakes: Stakes,
    region_radius: Scalar | None = None,
) -> Winnings:
    shape = table.chunks.shape[:2]
    count = shape[0] * shape[1]
    radii = jnp.full(count, -jnp.log(risk) / table.staked)
    radii = radii if region_radius is None else jnp.append(radii, region_radius)
    lanes = jax.tree.map(lambda a: a[: len(radii)], (*table[1:], radii))
    placed, rivals, done = _each(lambda lane: place(*lane), lanes, problem.dim)
    own, rivals = jax.tree.map(lambda a: a[:count].reshape(*shape, *a.shape[1:]), (placed, rivals))
    settle = jax.vmap(lambda size, share: _settle(problem, table, own, rivals, size, risk * share))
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


def _settle(
    problem: Problem, table: Table, placed: Proof, rivals: Array, stake: Scalar, risk: Scalar
) -> Proof:
    """From the bets w in `placed.d`, one inequality for each of two weightings of the splits."""
    grouping, total = problem.measurement._grouping, table.staked
    shares = jnp.maximum(grouping.own_total(problem.frequencies), 1e-300)
    sizes = jax.vmap(grouping.own_total)(table.chunks[0]) / (total * shares)
    gains = stake * (placed.d - 1)
    logs = jnp.sum(table.chunks * jnp.log1p(gains), axis=(1, 2))  # L for each split
    means = jnp.sum(sizes * gains, axis=1)  # v − a

    # Any weights are valid. Even ones average the noise; the others favour the richest split.
    wealth = logs - total * jnp.log1p(means @ rivals[:, -1].mean(0))
    weights = jax.nn.softmax(np.array([[0.0], [1.0]])[: len(logs)] * jnp.nan_to_num(wealth))
    level = weights @ logs - xlogy(weights, len(logs) * weights).sum(1) + jnp.log(risk)
    d = weights @ means - jnp.expm1(level / total)[:, None] * sizes.sum(0)
    blend = stake * weights[:, :, None] * table.chunks[0].sum(1) / total
    return Proof(d, *jax.tree.map(lambda a: jnp.tensordot(blend, a), placed[1:]))


def _each(function: Callable[[Any], Any], lanes: Any, dim: int) -> Any:
    """Tiny problems share their calls. Larger ones would only wait for the slowest."""
    return jax.vmap(function)(lanes) if dim <= _TINY else lax.map(function, lanes)
