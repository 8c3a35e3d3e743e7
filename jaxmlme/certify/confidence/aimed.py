"""Bets that allow for the tolerance ε, and so aim at the bound that will be reported.

Their rival may move its probabilities by ε towards the prediction. The bets are then likelihood
ratios that are clipped at both ends, so the tolerance costs them little. They share the risk
with the plain bets, or with a direct bound.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base import policy
from ...base.types import Flag, Outcomes, Scalar
from . import betting
from .rivals import Mixture
from .tolerance import Apparatus

_GRID = 2.0 ** np.arange(-10, -1.0, 0.5)  # the tolerances that bets on an inferred one may aim at
# A rival at this many ε² of divergence is well conditioned. The stake is lowered to match.
_LEAST_RADIUS = 0.02


class Leeway(NamedTuple):
    tolerance: Scalar  # that the bets aim at; 0 if there are none
    share: Scalar  # of the risk, for the bets at that tolerance
    left: Scalar  # for the plain bets
    leads: Scalar  # 1 if those two shares change places, unless the plain bound is a direct one

    def shares(self, is_direct: Flag) -> tuple[Scalar, Scalar]:
        """Those of the plain bound and of the bets at the tolerance."""
        swapped = (self.leads > 0) & ~is_direct
        return jnp.where(swapped, self.share, self.left), jnp.where(swapped, self.left, self.share)


def leeway_of(stated: Scalar, least: Scalar, allowance: Scalar, shots: Scalar) -> Leeway:
    """`stated` is NaN if the tolerance is inferred.

    An inferred tolerance depends on the counts, which no bet may do. So each point of a grid has
    its own share of the risk, and only the bets at the nearest point are worked out.
    """
    wanted = allowance + jnp.where(jnp.isnan(stated), least, stated)
    nearest = jnp.asarray(_GRID)[jnp.argmin(jnp.abs(jnp.log(_GRID / jnp.maximum(wanted, 1e-300))))]
    spare = policy.SPARE_RISK
    inferred = jnp.array([nearest * (wanted > 0), spare / len(_GRID), 1 - spare, 0.0])
    share, leads = spare * (wanted > 0), wanted * jnp.sqrt(shots) > policy.LEEWAY_LEADS
    known = jnp.array([wanted, share, 1 - share, leads])
    return Leeway(*jnp.where(jnp.isnan(stated), inferred, known))


def bets(
    apparatus: Apparatus,
    splits: betting.Splits,
    observable_at: betting.Tangent,
    risk: Scalar,
    tolerance: Scalar,
) -> betting.Inequalities:
    problem = apparatus.problem

    def divergence(state: Mixture, p: Outcomes, q: Outcomes) -> tuple[Scalar, Outcomes, Scalar]:
        return apparatus.divergence(p, q, tolerance, state.trace)

    plain = betting.against_mean(problem, observable_at, splits.seen[-1], divergence=divergence)

    def rule(q: Outcomes, state: Mixture, seen: Scalar, radius: Scalar) -> tuple:
        wider = jnp.maximum(radius, _LEAST_RADIUS * tolerance**2)
        proof, p, done = plain(q, state, seen, wider)
        stake = jnp.sqrt(radius / wider)
        scaled = jax.tree.map(lambda a: stake * a, proof)
        return scaled._replace(d=1 + stake * (proof.d - 1)), p, done

    return betting.bet(problem, splits, rule, risk, betting.FULL_STAKE, None)
