"""What a claim pays for not knowing how much of each setting is background.

The expected background B is known, and the signal is not. Given its total N, a setting's Poisson
counts are multinomial, with shares (1 − β)·p + β·b, where β = B/E[N] and b sums to 1. The operators
hold the guess B/N, which depends on the totals alone, so bets stay fair. The true β lies in the
range that a Poisson interval for E[N] gives.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ...measurements.grouping import Grouping, Outcomes

NUISANCE_RISK = 0.2  # the share of a claim's risk that goes to those intervals, or to a calibration


class Background(NamedTuple):
    shape: Outcomes  # b
    errors: Float[Array, "2 s"]  # the true β less the guess, at both ends of its range

    def shifts(self, grouping: Grouping, d: Outcomes, ranges: tuple[Array, Array]) -> Array:
        """How much larger Σ d_j p_j can be in each setting than the operators say."""
        contrasts = grouping.totals(d * self.shape) - jnp.stack(ranges)
        return jnp.maximum((self.errors[:, None] * contrasts).max(axis=(0, 1)), 0.0)


def poisson_range(count: Any, nats: Any) -> tuple[Any, Any]:
    """The mean Λ of a count N. Each end fails with probability e^(−nats), for a binomial too.

    Chernoff: that bounds the chance of (N − Λ)²/(2 max(N, Λ)) exceeding those nats.
    """
    return count - (2 * count * nats) ** 0.5, count + nats + (nats**2 + 2 * count * nats) ** 0.5


def background_of(
    given: Float[Array, "2 m"], grouping: Grouping, counts: Outcomes, risk: Array
) -> Background:
    expected, guess = jnp.pad(given, [(0, 0), (0, len(counts) - given.shape[1])])  # for equalities
    shots, total = grouping.totals(counts), grouping.totals(expected)
    nats = jnp.log(2 * jnp.maximum(jnp.sum((shots > 0) & (total > 0)), 1) / risk)
    ends = jnp.stack(poisson_range(shots, nats))
    fractions = total / jnp.maximum(ends, jnp.maximum(total, 1e-300))
    shape = expected / jnp.maximum(grouping.spread(total), 1e-300)
    return Background(shape, fractions - grouping.totals(shape * guess))
