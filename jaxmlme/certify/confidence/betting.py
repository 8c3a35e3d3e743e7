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
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...base import policy
from ...base.types import Flag, Key, Matrix, Outcomes, Scalar
from ...likelihood.problem import Problem
from ...matrices import inner, pack, trace, unpack
from ...measurements.model import Grouping, Model
from ...runtime.transforms import select
from ...sdp.nearest import Aim, Cone, all_states, dual_sum, nearest, packed_problem
from .rivals import (
    Divergence,
    Mixture,
    hedged,
    likeliest,
    multiplier_of,
    plain_divergence,
    rival,
    shares_of,
    white_shares,
)

# The log-likelihood that rough solutions may give away.
_PREDICTION_NATS, _BET_NATS, _FIT_NATS = 0.3, 0.1, 1e-3
_COARSER = 30.0  # larger problems may give away this many times more, as their fits are noisier
_UNSEEN_SETTING = 1e-6  # pseudo-counts, which give a setting with no shots yet the white shares
_BLUNTING = 0.3  # the white noise that flattens a tangent, per unit of a prediction's error
# Stadlober's hat for the ratio of uniforms has the width _HAT[0]·√(variance + ½) + _HAT[1].
_HAT = (2 * np.sqrt(2 / np.e), 3 - 2 * np.sqrt(3 / np.e))
_MOST_TRIES = 200  # each is accepted at least a fifth of the time
Tangent = Callable[[Matrix], Matrix]  # from a predicted state to the observable that is bounded


class Stakes(NamedTuple):
    """A bet w is played as 1 + t(w − 1) for each size t, with that share of the risk."""

    sizes: np.ndarray
    shares: np.ndarray


FULL_STAKE = Stakes(np.ones(1), np.ones(1))
# The full stake finds weak entanglement. Small ones measure how strong it is.
MANY_STAKES = Stakes(4.0 ** -np.arange(6), np.array([0.7, 0.1, 0.05, 0.05, 0.05, 0.05]))


class Splits(NamedTuple):
    """The chunks that bet, and what is predicted for each from those before it."""

    chunks: Float[Array, "splits chunks m"]
    predictions: Float[Array, "predictions m"]  # one for each chunk; and last, the frequencies
    states: Any  # that gave them, as matrices or mixtures; the last fits all the counts
    seen: Float[Array, " predictions"]  # the shots behind each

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
    shift: Matrix | float  # along a channel's equalities; it has mean 0, so any is valid


class Inequalities(NamedTuple):
    bets: Proof
    region: Proof | None  # one inequality of the likelihood region, made for the same claim
    solved: Flag


# From predicted shares, their state, its shots and a radius to a bet, its rival's shares, and
# whether that rival was found.
BetRule = Callable[[Outcomes, Any, Scalar, Scalar], tuple[Proof, Outcomes, Array]]


def betting_bytes(model: Model) -> float:
    """The working memory of one member's bets."""
    dim, outcomes = model.dim, model.outcomes
    predictions = (len(policy.CHUNKS) - 1) * policy.splits_for(dim) + 1
    if dim <= policy.NEWTON_BETS_DIM:
        return 8.0 * predictions * 12 * outcomes * policy.NEWTON_BETS_DIM**2
    return 8.0 * outcomes * (40 + 12 * predictions) + 16.0 * dim**2 * (24 + 4 * predictions)


def rough_fit(problem: Problem, counts: Outcomes) -> Matrix:
    """An ML state, good enough to test the fit with."""
    return _as_state(_fit(problem, problem.frequencies, _FIT_NATS / (1 + counts.sum())))


def split_and_predict(problem: Problem, counts: Outcomes, key: Key) -> Splits:
    grouping, white, dim = problem.grouping, white_shares(problem), problem.dim
    pooled = grouping.count >= dim > policy.NEWTON_BETS_DIM
    shares = policy.EARLY_CHUNKS if pooled else policy.CHUNKS
    dealt = deal(key_for(counts, key), grouping, counts, np.array(shares), policy.splits_for(dim))
    earlier = jnp.cumsum(dealt, axis=1)[:, :-1].reshape(-1, len(counts))

    def predict(prediction: tuple[Outcomes, Flag]) -> tuple[Outcomes, Any]:
        seen, last = prediction
        padded, shots = seen + _UNSEEN_SETTING * white, seen.sum()
        within = padded / jnp.maximum(grouping.own_total(padded), 1e-300)
        if dim > policy.DENOISING_DIM:
            within = jnp.where(last, within, problem.operators.denoised(within, seen))
        nats = jnp.where(last, _FIT_NATS, _PREDICTION_NATS)
        state = _fit(problem, within * grouping.own_total(white), nats / (1 + shots))
        if isinstance(state, Mixture):
            state = select(last, state, hedged(problem, state, shots))
            return shares_of(problem.with_kernels(), state), state
        p, noise = problem.weights * problem.operators.forward(state), dim / (shots + dim)
        return (1 - noise) * jnp.maximum(p, 0.0) + noise * white, state

    seen = jnp.vstack([earlier, counts])
    predictions, states = _each(predict, (seen, np.arange(len(seen)) == len(earlier)), dim)
    return Splits(dealt[:, 1:], predictions.at[-1].set(problem.frequencies), states, seen.sum(1))


def _fit(problem: Problem, f: Outcomes, gap: Scalar) -> Matrix | Mixture:
    """A rough ML state of the frequencies f, within about `gap` per count."""
    if problem.dim > policy.NEWTON_BETS_DIM:
        return likeliest(problem.with_kernels(), f, _COARSER * gap)
    return unpack(nearest(packed_problem(problem), all_states(problem.dim), f, gap).parts[0])


def _as_state(state: Matrix | Mixture) -> Matrix:
    sigma = state.matrix() if isinstance(state, Mixture) else state
    return sigma / trace(sigma)


def against_cone(problem: Problem, cone: Cone, shots: Scalar) -> BetRule:
    """The rule that bets against the state of the cone that best explains the prediction."""

    def rule(q: Outcomes, *_: Any) -> tuple[Proof, Outcomes, Array]:
        return _by_newton(problem, cone, q, shots, None)

    return rule


def likelihood_ratios(problem: Problem, q: Outcomes, p: Outcomes) -> Outcomes:
    """The best bet on each outcome, if it has the share q and the rival gives it p."""
    return jnp.where(p > 0, q / jnp.maximum(p, 1e-300), 1.0)


def against_mean(
    problem: Problem,
    observable_at: Tangent,
    shots: Scalar,
    bet_on: Callable = likelihood_ratios,
    divergence: Divergence | None = None,
) -> BetRule:
    """The rule that bets against the state with the largest mean of an observable.

    The observable may depend on the predicted state. With a `divergence` of its own, the bet is
    one less its slope.
    """
    dim, identity = problem.dim, jnp.eye(problem.dim)

    def rule(q: Outcomes, state: Any, seen: Scalar, radius: Scalar) -> tuple:
        noise = _BLUNTING * jnp.sqrt(dim / (seen + dim))
        observable = observable_at((1 - noise) * _as_state(state) + noise / dim * identity)
        observable = problem.reduced(observable)
        centred = observable - trace(observable) / dim * identity
        norm = jnp.maximum(jnp.sqrt(inner(centred, centred)), 1e-100)
        if isinstance(state, Mixture):
            found = rival(
                problem.with_kernels(),
                q,
                state,
                centred / norm,
                radius,
                divergence or plain_divergence(problem),
            )
            y = (
                1 - divergence(found.state, found.p, q)[1]
                if divergence
                else bet_on(problem, q, found.p)
            )
            shift = multiplier_of(problem, found, y, centred / norm)
            proof, p, done = Proof(y, None, None, found.tilt, shift), found.p, jnp.isfinite(y).all()
        else:
            aim = Aim(pack(centred) / norm, radius)
            proof, p, done = _by_newton(problem, all_states(dim), q, shots, aim)
        tilt = proof.tilt / norm
        return proof._replace(duals=None, aimed=tilt * observable, tilt=tilt), p, done

    return rule


def _by_newton(
    problem: Problem, cone: Cone, q: Outcomes, shots: Scalar, aim: Aim | None
) -> tuple[Proof, Outcomes, Array]:
    packed = packed_problem(problem)
    found = nearest(packed, cone, q, _BET_NATS / shots, aim)
    shift = problem.system.along_equalities(dual_sum(cone, found))
    proof = Proof(found.y, found.duals[:, -1], None, found.tilt, shift)
    return proof, packed.rows @ found.parts.sum(0), found.done


def bet(
    problem: Problem, splits: Splits, rule: BetRule, risk: Any, stakes: Stakes, region_radius: Any
) -> Inequalities:
    shape = splits.chunks.shape[:2]
    count = shape[0] * shape[1]
    radii = jnp.full(count, -jnp.log(risk) / splits.staked)
    radii = radii if region_radius is None else jnp.append(radii, region_radius)
    predictions = jax.tree.map(lambda a: a[: len(radii)], (*splits[1:], radii))
    placed, rivals, done = _each(lambda prediction: rule(*prediction), predictions, problem.dim)
    own, rivals = jax.tree.map(lambda a: a[:count].reshape(*shape, *a.shape[1:]), (placed, rivals))
    settle = jax.vmap(lambda size, share: _settle(problem, splits, own, rivals, size, risk * share))
    bets = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), settle(*stakes))
    region = None
    if region_radius is not None:
        last = jax.tree.map(lambda a: a[-1:], placed)
        region = last._replace(d=region_inequality(problem, last.d, region_radius))
    return Inequalities(bets, region, done.mean() > 0.5)


def region_inequality(problem: Problem, z: Float[Array, "*n m"], radius: Scalar) -> Array:
    """The d with Σ d_j p_j ≥ 0 wherever KL(f ‖ p) ≤ radius, for any z ≥ 0.

    By the inequality of the means, Σ z_j p_j ≥ e^(−radius) Π z_j^f_j there.
    """
    logs = jnp.where(problem.observed, xlogy(problem.frequencies, z), 0.0)
    return z - jnp.exp(logs.sum(-1, keepdims=True) - radius)


def _settle(
    problem: Problem, splits: Splits, placed: Proof, rivals: Array, stake: Scalar, risk: Scalar
) -> Proof:
    """From the bets w in `placed.d`, one inequality for each of two weightings of the splits."""
    grouping, total = problem.grouping, splits.staked
    shares = jnp.maximum(grouping.own_total(problem.frequencies), 1e-300)
    sizes = jax.vmap(grouping.own_total)(splits.chunks[0]) / (total * shares)
    gains = stake * (placed.d - 1)
    logs = jnp.sum(splits.chunks * jnp.log1p(gains), axis=(1, 2))  # L for each split
    means = jnp.sum(sizes * gains, axis=1)  # v − a

    # Any weights are valid. Even ones average the noise; the others favour the richest split.
    wealth = logs - total * jnp.log1p(means @ rivals[:, -1].mean(0))
    weights = jax.nn.softmax(np.array([[0.0], [1.0]])[: len(logs)] * jnp.nan_to_num(wealth))
    level = weights @ logs - xlogy(weights, len(logs) * weights).sum(1) + jnp.log(risk)
    d = weights @ means - jnp.expm1(level / total)[:, None] * sizes.sum(0)
    blend = stake * weights[:, :, None] * splits.chunks[0].sum(1) / total
    return Proof(d, *jax.tree.map(lambda a: jnp.tensordot(blend, a), placed[1:]))


def _each(function: Callable[[Any], Any], predictions: Any, dim: int) -> Any:
    """Map a function over the predictions: together if they are tiny, and else in turn."""
    if dim <= policy.NEWTON_BETS_DIM:
        return jax.vmap(function)(predictions)
    return lax.map(function, predictions)


def key_for(counts: Outcomes, key: Key) -> PRNGKeyArray:
    """A key that depends on the counts, since the level is an average over the splits."""
    mixers = np.random.default_rng(0).integers(2**31, size=len(counts), dtype=np.uint32) * 2 + 1
    digest = jnp.sum((counts % 2**32).astype(jnp.uint32) * mixers, dtype=jnp.uint32)
    return jax.random.fold_in(jax.random.key(0) if key is None else key, digest)


def deal(
    key: PRNGKeyArray, grouping: Grouping, counts: Outcomes, shares: np.ndarray, splits: int
) -> Float[Array, "splits chunks m"]:
    """Independent splits of whole counts into chunks with these shares."""
    order = np.argsort(grouping.index, kind="stable")
    edges = np.r_[0, np.cumsum(np.bincount(grouping.index))]
    levels = _halvings(edges)
    ends = jnp.round(np.cumsum(shares)[:, None] * grouping.totals(counts))
    sizes = jnp.diff(ends, axis=0, prepend=0.0)

    def one_chunk(left: Array, job: tuple) -> tuple[Array, Array]:
        # Both are running sums over the outcomes, and what is drawn is known at the edges.
        size, key = job
        known = jnp.zeros(left.shape[1]).at[edges[1:]].set(jnp.cumsum(size))

        def halve(drawn: Array, level: tuple) -> tuple[Array, None]:
            (low, middle, high), key = level
            good, total = (left[:, end] - left[:, low] for end in (middle, high))
            first = hypergeometric(key, good, total, drawn[:, high] - drawn[:, low])
            return drawn.at[:, middle].set(drawn[:, low] + first), None

        start = jnp.broadcast_to(known, left.shape)
        drawn, _ = lax.scan(halve, start, (levels, key))
        return left - drawn, drawn

    running = jnp.tile(jnp.pad(jnp.cumsum(counts[order]), (1, 0)), (splits, 1))
    keys = jax.random.split(key, (len(shares) - 1, len(levels)))
    last, others = lax.scan(one_chunk, running, (sizes[:-1], keys))
    chunks = jnp.diff(jnp.concatenate([others, last[None]]))[..., np.argsort(order)]
    return chunks.swapaxes(0, 1)


def _halvings(edges: Int[np.ndarray, " s+1"]) -> Int[np.ndarray, "levels 3 width"]:
    """The (low, middle, high) of a bisection of each setting, padded with the empty range at 0."""
    levels: list[np.ndarray] = []
    while not levels or np.diff(edges).max() > 1:
        wide = np.diff(edges) > 1
        low, high = edges[:-1][wide], edges[1:][wide]
        levels.append(np.stack([low, (low + high) // 2, high]))
        edges = np.union1d(edges, levels[-1][1])
    width = max(1, *(level.shape[1] for level in levels))
    return np.stack([np.pad(level, [(0, 0), (0, width - level.shape[1])]) for level in levels])


def hypergeometric(key: PRNGKeyArray, good: Array, total: Array, draws: Array) -> Array:
    """How many of the `good` are among `draws` from `total`. It is exact, by rejection."""
    least, most = jnp.maximum(draws + good - total, 0.0), jnp.minimum(good, draws)
    share = good / jnp.maximum(total, 1.0)
    variance = draws * share * (1 - share) * (total - draws) / jnp.maximum(total - 1, 1.0)
    width = _HAT[0] * jnp.sqrt(variance + 0.5) + _HAT[1]
    mode = jnp.clip(jnp.floor((draws + 1) * ((good + 1) / (total + 2))), least, most)

    def log_weight(k: Array) -> Array:
        return -gammaln(1 + jnp.stack([k, good - k, draws - k, total - good - draws + k])).sum(0)

    def attempt(carry: tuple) -> tuple:
        found, done, tries = carry
        u, v = jax.random.uniform(jax.random.fold_in(key, tries), (2, *good.shape))
        k = jnp.floor(draws * share + 0.5 + width * (v - 0.5) / u)
        accepted = ~done & (least <= k) & (k <= most) & (2 * jnp.log(u) <= log_weight(k) - peak)
        return jnp.where(accepted, k, found), done | accepted, tries + 1

    peak, first = log_weight(mode), (mode, least == most, 0)
    return lax.while_loop(lambda c: ~c[1].all() & (c[2] < _MOST_TRIES), attempt, first)[0]
