"""What counts say at a confidence level before any bet: their fit, and bounds in their span."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import rel_entr
from jaxtyping import Array, Bool, Complex, Float
from scipy import special

from ...base import policy
from ...base.checks import array_module
from ...base.status import Status, first_failure
from ...base.types import Flag, Integer, Key, Matrix, Outcomes, Scalar
from ...likelihood.misfit import goodness_of, is_misfit
from ...likelihood.problem import Problem
from ...likelihood.span import least_norm_coefficients
from ...matrices import inner
from ...measurements.cost import overlap_flops
from ...measurements.counts import ROUNDING
from ...measurements.model import Model
from .aimed import Leeway, leeway_of
from .betting import Splits, rough_fit, split_and_predict
from .tolerance import (
    Apparatus,
    apparatus_of,
    background_of,
    calibration_tolerance,
    least_tolerance,
)

_NEARLY_EMPTY = 0.9  # the share of the region's radius that the best fit may use up
_SURELY = 0.95  # of the least tolerance, whose search is right to about 1%
WHOLE = 1e-6  # a count this near a whole number, as from p × shots, is that number
_TIGHT = 0.9  # of a coin toss's variance: with terms as noisy as that, bets would gain nothing
_IDLE = 1e-6  # of the widest range: a setting with less adds nothing to the sum
_HALVINGS = 50
_IN_SPAN = 1e-8  # the relative remainder of an observable that counts as measured


class Terms(NamedTuple):
    """The options that are arrays, so that a new value compiles nothing."""

    tolerance: Any  # NaN if it is to be inferred
    key: Key
    background: tuple[Float[Array, "2 m"], Any] | None  # with the risk that goes to it
    calibration: tuple[Any, Any, Any] | None  # likewise


class CountStatistics(NamedTuple):
    problem: Problem
    counts: Outcomes
    terms: Terms
    splits: Splits | None
    rho: Matrix  # an ML state
    apparatus: Apparatus
    deviance: Scalar
    misfit: Flag
    least: Scalar  # the least tolerance that explains the counts
    whole: Flag  # the counts needed no rounding
    status: Integer
    leeway: Leeway | None = None  # None if no bets allow for a tolerance

    @property
    def refuted(self) -> Flag:
        return self.terms.tolerance < _SURELY * self.least

    @property
    def stated(self) -> Flag:
        return ~jnp.isnan(self.terms.tolerance)

    @property
    def tolerance(self) -> Scalar:
        return jnp.where(self.stated, self.terms.tolerance, self.least)

    def conditions(self) -> dict[str, Any]:
        """The fields that every claim at a level has."""
        own = {name: getattr(self, name) for name in ("tolerance", "whole", "refuted")}
        return own | {"by_setting": self.apparatus.by_setting}

    def radius(self, risk: float) -> Scalar:
        """The radius that KL(f ‖ p) passes, for the true p, with probability at most `risk`."""
        totals, possible = self.problem.grouping.totals, 1.0 * (self.problem.operators.traces() > 0)
        free = jnp.maximum((totals(self.counts) > 0) @ (totals(possible) - 1), 1.0)  # frequencies
        threshold, least = kl_threshold(free, risk), self.deviance / 2
        # Under a wrong model the region shrinks to nothing, and would prove anything. Instead,
        # scale the threshold by the excess scatter, and measure it from the best fit.
        widened = least + threshold * jnp.maximum(1.0, 2 * least / free)
        shrunk = self.misfit | (least > _NEARLY_EMPTY * threshold)
        return jnp.where(shrunk, widened, threshold) / self.counts.sum()


def summarise_counts(
    model: Model, counts: Outcomes, status: Integer, terms: Terms, betting: bool
) -> CountStatistics:
    """The statistics of screened counts. With `betting`, their splits give the ML state too."""
    probabilities = model.noise.lacks_statistics(counts)
    status = first_failure(status, (probabilities, Status.NOT_COUNTS))
    # Every proof takes the counts as independent shots. A fraction of one cannot be dealt.
    whole = jnp.all(jnp.abs(counts - jnp.round(counts)) <= WHOLE + ROUNDING * counts)
    counts = jnp.where(probabilities, jnp.ceil(counts), jnp.round(counts))
    problem = Problem.of(model, counts)
    splits = split_and_predict(problem, counts, terms.key) if betting else None
    rho = splits.rho if splits else rough_fit(problem, counts)
    p = model.operators.forward(rho)
    goodness = goodness_of(problem, counts, rho, p)
    misfit = is_misfit(goodness.p_value) & (status == 0)

    background = None
    if terms.background is not None:
        background = background_of(terms.background[0], model.grouping, counts, terms.background[1])
    allowance = calibration_tolerance(*terms.calibration) if terms.calibration else 0.0
    apparatus = apparatus_of(problem, background, jnp.asarray(allowance))
    least = least_tolerance(apparatus, rho, goodness.allowed / (2 * counts.sum()), misfit)
    least = jnp.maximum(least - allowance, 0.0)
    deviance = model.noise.deviance(model.grouping, counts, p)
    leeway = None
    if model.dim > policy.NEWTON_BETS_DIM:  # smaller systems gain almost nothing from such bets
        leeway = leeway_of(terms.tolerance, least, apparatus.allowance, counts.sum())
    return CountStatistics(
        problem,
        counts,
        terms,
        splits,
        rho,
        apparatus,
        deviance,
        misfit,
        least,
        whole,
        status,
        leeway,
    )


def kl_threshold(free: Scalar, risk: float) -> Scalar:
    """The τ > k at which Agrawal's bound P(T ≥ τ) ≤ (eτ/k)^k e^(−τ) equals `risk`."""
    # x = τ/k solves x − 1 − log x = c. Newton's method falls to it from above, so it stays valid.
    c = -jnp.log(risk) / free
    x = 1 + c + jnp.sqrt(2 * c)
    for _ in range(4):
        x -= (x - 1 - jnp.log(x) - c) / (1 - 1 / x)
    return free * x


class LinearBound(NamedTuple):
    upper: Float[Array, " k"]
    inequalities: Float[Array, "k m"]  # the d with Σ d_j p_j ≥ 0 that each bound is
    applies: Bool[Array, " k"]  # decided by the operators and the shots alone
    tight: Bool[Array, " k"]  # likewise: bets would gain nothing


def tries_chernoff(model: Model) -> bool:
    """Whether means in the measured span get a Chernoff bound. If not, all are bounded by bets."""
    outcomes, dim = model.outcomes, model.dim
    if model.system.equalities:  # a channel's inputs are far from orthogonal, so terms range widely
        return False
    if model.grouping.count == 1 and outcomes > dim:  # so do the terms of one large group
        return outcomes <= min(policy.FEW_OUTCOMES, dim**2 // 2)
    return overlap_flops(model.operators) <= policy.DIRECT_BOUND_FLOPS


def chernoff_bounds(
    statistics: CountStatistics, observables: Complex[Array, "k d d"], risk: float
) -> LinearBound:
    """Upper bounds on observables that lie in the measured span, with no split of the shots.

    If O = Σ c_j Π_j with c chosen without looking at the frequencies, each shot of setting s gives
    an independent term c_j/N_s, and their sum has mean tr(ρO). Chernoff bounds then apply at any N.
    """
    problem, counts = statistics.problem, statistics.counts
    operators, grouping = problem.operators, problem.grouping
    # Least squares in this metric minimises the variance in the maximally mixed state.
    solve = least_norm_coefficients(operators, problem.weights)
    white = problem.weights * operators.traces() / problem.dim
    possible, shots, total = white > 0, grouping.totals(counts), counts.sum()
    shares = jnp.maximum(shots / total, 1e-300)

    def one(observable: Array) -> LinearBound:
        c = solve(observable)  # O = Σ c_j w_j Π_j, so the mean of c over all shots estimates it
        rest = observable - operators.adjoint(problem.weights * c)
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
        chernoff = floors + width * kl_inverse((mean - floors) / width, -jnp.log(risk) / total)
        in_span = leftover <= _IN_SPAN * jnp.sqrt(inner(observable, observable))
        applies = ~problem.loses_counts & in_span
        variance = white @ c**2 - shots @ (grouping.totals(white * c) / shares) ** 2 / total
        used = shots @ (ranges > _IDLE * width) / total
        noisy = variance >= _TIGHT * used * width**2 / 4
        tight = noisy | (problem.dim <= policy.DIRECT_BOUND_DIM)
        upper = jnp.minimum(hoeffding, chernoff.min()) + leftover
        return LinearBound(upper, upper - c, applies, tight)

    return jax.vmap(one)(observables)


def kl_inverse(mean: Float[Any, " n"], level: Any) -> Float[Any, " n"]:
    """The largest μ with kl(mean ‖ μ) ≤ level, from above, for traced or NumPy arrays."""
    xp = array_module(mean, level)
    mean, relative_entropy = xp.clip(mean, 0.0, 1.0), rel_entr if xp is jnp else special.rel_entr

    def halve(bracket: tuple[Array, Array], _: int) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        inside = relative_entropy(mean, middle) + relative_entropy(1 - mean, 1 - middle) <= level
        return xp.where(inside, middle, bracket[0]), xp.where(inside, bracket[1], middle)

    whole = mean, xp.ones_like(mean)
    if xp is np:
        return reduce(halve, range(_HALVINGS), whole)[1]
    return lax.fori_loop(0, _HALVINGS, lambda step, bracket: halve(bracket, step), whole)[1]
