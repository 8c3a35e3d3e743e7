"""Bets that allow for the tolerance ε, and so aim at the bound that will be reported.

Their rival may move its probabilities by ε towards the prediction. The bets are then likelihood
ratios that are clipped at both ends, so the tolerance costs them little. They share the risk
with the plain bets, or with a direct bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...base import policy
from ...base.types import Flag, Matrix, Outcomes, Scalar
from ...linalg import eigh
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


def leeway_of(stated: Scalar, least: Scalar, allowance: Scalar, shots: Scalar, dim: int) -> Leeway:
    """`stated` is NaN if the tolerance is inferred.

    An inferred tolerance depends on the counts, which no bet may do. So each point of a grid has
    its own share of the risk, and only the bets at the nearest point are worked out.
    """
    wanted = allowance + jnp.where(jnp.isnan(stated), least, stated)
    nearest = jnp.asarray(_GRID)[jnp.argmin(jnp.abs(jnp.log(_GRID / jnp.maximum(wanted, 1e-300))))]
    # For the smallest systems, they gain nothing at the tolerances that a misfit shows.
    other = policy.SPARE_RISK if dim > policy.NEWTON_BETS_DIM else 0.0
    inferred = jnp.array([nearest * (wanted * other > 0), other / len(_GRID), 1 - other, 0.0])
    share = policy.SPARE_RISK * (wanted > 0)
    leads = (dim > policy.NEWTON_BETS_DIM) & (wanted * jnp.sqrt(shots) > policy.LEEWAY_LEADS)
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

    def rule(q: Outcomes, state: Any, seen: Scalar, radius: Scalar) -> tuple:
        wider = jnp.maximum(radius, _LEAST_RADIUS * tolerance**2)
        proof, p, done = plain(q, _as_mixture(problem.total, state), seen, wider)
        stake = jnp.sqrt(radius / wider)
        scaled = jax.tree.map(lambda a: stake * a, proof)
        return scaled._replace(d=1 + stake * (proof.d - 1)), p, done

    return betting.bet(problem, splits, rule, risk, betting.FULL_STAKE, None)


def _as_mixture(total: Matrix, state: Matrix | Mixture) -> Mixture:
    if isinstance(state, Mixture):
        return state
    values, vectors = eigh(state)
    factor = vectors * jnp.sqrt(jnp.maximum(values, 0.0) + policy.FAINTEST_COLUMN)
    return Mixture(factor / jnp.sqrt(jnp.vdot(factor, total @ factor).real), jnp.float64(0.0))
