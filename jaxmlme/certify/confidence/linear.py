"""Confidence bounds on an observable that lies in the measured span.

If O = Σ c_j Π_j with c chosen without looking at the frequencies, each shot of setting s gives an
independent term c_j/N_s, and their sum has mean tr(ρO). Chernoff bounds then apply at any N.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import rel_entr
from jaxtyping import Array, Bool, Complex, Float

from ...likelihood.cost import is_tall
from ...likelihood.problem import Problem
from ...likelihood.span import least_norm_coefficients
from ...linalg.matrices import Scalar, inner
from ...measurements.base import Measurement
from ...measurements.grouping import Outcomes

_MOST_FLOPS = 2e10  # to find the coefficients
# Bets do better, unless the system is small or every term is nearly a coin toss for one stake.
_SMALL, _TIGHT, _IDLE = 4, 0.9, 1e-6


class LinearBound(NamedTuple):
    upper: Float[Array, " k"]
    inequalities: Float[Array, "k m"]  # the d with Σ d_j p_j ≥ 0 that each bound is
    applies: Bool[Array, " k"]  # decided by the operators and the shots alone
    tight: Bool[Array, " k"]  # likewise: bets would gain nothing


def is_affordable(measurement: Measurement) -> bool:
    outcomes, directions = measurement.outcomes, measurement.dim**2
    if is_tall(measurement):
        return outcomes * directions**2 <= _MOST_FLOPS
    return outcomes**2 * (outcomes if measurement._rotates else directions) <= _MOST_FLOPS


def linear_upper_bounds(
    problem: Problem, counts: Outcomes, observables: Complex[Array, "k d d"], risk: float
) -> LinearBound:
    measurement, grouping = problem.measurement, problem.measurement._grouping
    # Least squares in this metric minimises the variance in the maximally mixed state.
    solve = least_norm_coefficients(measurement, problem.weights)
    white = problem.weights * measurement._traces() / problem.dim
    possible, shots, total = white > 0, grouping.totals(counts), counts.sum()
    shares = jnp.maximum(shots / total, 1e-300)

    def one(observable: Array) -> LinearBound:
        c = solve(observable)  # O = Σ c_j w_j Π_j, so the mean of c over all shots estimates it
        rest = observable - measurement._adjoint(problem.weights * c)
        leftover = jnp.sqrt(inner(rest, rest))
        low = jax.ops.segment_min(jnp.where(possible, c, jnp.inf), grouping.index, grouping.count)
        high = jax.ops.segment_max(jnp.where(possible, c, -jnp.inf), grouping.index, grouping.count)
        low, high = (jnp.where(shots > 0, end, 0.0) for end in (low, high))
        mean, ranges = c @ problem.frequencies, high - low
        hoeffding = mean + jnp.sqrt(-jnp.log(risk) / 2 * (shots @ ranges**2)) / total
        # Shifted to start at 0 and scaled by the widest range, every term lies in [0, 1]; so does
        # every term shifted to end at 1. Each bound is a fixed threshold on the same sum for a
        # given true mean, so the least of them costs no further risk.
        width = jnp.maximum(ranges.max(), 1e-300)
        floors = jnp.stack([shots @ low / total, shots @ high / total - width])
        chernoff = floors + width * _kl_inverse((mean - floors) / width, -jnp.log(risk) / total)
        applies = ~problem.lossy & (leftover <= 1e-8 * jnp.sqrt(inner(observable, observable)))
        variance = white @ c**2 - shots @ (grouping.totals(white * c) / shares) ** 2 / total
        used = shots @ (ranges > _IDLE * width) / total
        tight = (variance >= _TIGHT * used * width**2 / 4) | (problem.dim <= _SMALL)
        upper = jnp.minimum(hoeffding, chernoff.min()) + leftover
        return LinearBound(upper, upper - c, applies, tight)

    return jax.vmap(one)(observables)


def _kl_inverse(mean: Float[Array, " n"], level: Scalar) -> Float[Array, " n"]:
    """The largest μ with kl(mean ‖ μ) ≤ level, from above."""
    mean = jnp.clip(mean, 0.0, 1.0)

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        inside = rel_entr(mean, middle) + rel_entr(1 - mean, 1 - middle) <= level
        return jnp.where(inside, middle, bracket[0]), jnp.where(inside, bracket[1], middle)

    return lax.fori_loop(0, 50, halve, (mean, jnp.ones_like(mean)))[1]
