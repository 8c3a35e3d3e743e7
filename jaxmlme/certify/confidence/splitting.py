"""Deal each setting's shots into chunks, at random and without replacement."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...measurements.grouping import Grouping, Outcomes

# Stadlober's hat for the ratio of uniforms has the width _HAT[0]·√(variance + ½) + _HAT[1].
_HAT = (2 * np.sqrt(2 / np.e), 3 - 2 * np.sqrt(3 / np.e))
_MOST_TRIES = 200  # each is accepted at least a fifth of the time


def key_for(counts: Outcomes, key: PRNGKeyArray | None) -> PRNGKeyArray:
    """The level is an average over splits, so other counts must get another split."""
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
