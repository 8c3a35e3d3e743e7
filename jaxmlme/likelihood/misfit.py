"""Whether any state explains the counts: the deviance, against what the fitted state would give.

The deviance follows χ² only at full rank and with many counts in each cell. So its mean and
variance are computed from the fit, cell by cell, and its tail is that of a gamma distribution.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaincc, gammaln, xlogy
from jaxtyping import Array, Bool, Float

from ..linalg.lapack import cholesky, cholesky_inverse, forward_substitute
from ..linalg.matrices import Matrix, Scalar, eigh
from ..measurements.base import Measurement
from ..measurements.grouping import Outcomes
from ..runtime.transforms import only_if, or_else
from .cost import is_quick, is_tall
from .problem import Problem

MISFIT = 1e-3  # the p-value below which the counts are said not to fit
_SIGMAS = 3.09  # the same for a normal tail, which is lighter than the true one
_MATCHED = 1e-6  # a deviance that is zero but for rounding
_SPARSE = 10.0  # expected counts, up to which a cell's moments are summed
_TERMS = np.arange(32.0)  # the counts in those sums; the rest have a probability below 1e-7
_CELLS = 4096  # that are summed at once, which keeps the terms in cache
_LEAST_SLACK = 1e-9  # stands for the zero slack on the support, where the state moves freely
_RIGID = 30.0  # an equality weighs as much as this², times all the counts
_NEGLIGIBLE = 1e-3  # expected counts
# A fit on the boundary can leave less than one degree of freedom, and cells of one count have
# almost no variance. Neither is known well enough to accuse the model.
_LEAST_MEAN, _LEAST_DISPERSION = 1.0, 0.5


class Goodness(NamedTuple):
    p_value: Scalar  # the chance of a deviance this large, if the ML state were the truth
    allowed: Scalar  # a deviance just inside the test's limit


class _Moments(NamedTuple):
    """Each cell's share of the mean and the variance of the deviance, before any fitting."""

    mean: Outcomes
    variance: Outcomes


def deviance_of(measurement: Measurement, counts: Outcomes, p: Outcomes) -> Scalar:
    """2 Σ_s N_s KL(f_s ‖ p_s). For values it is χ². Samples from a continuum have none."""
    if _is_untestable(measurement):
        return jnp.float64(jnp.nan)
    if measurement._gaussian:
        return jnp.sum(measurement._residuals(counts, p) ** 2)
    own_total, seen = measurement._grouping.own_total, counts > 0
    expected = own_total(counts) * p / jnp.where(seen, own_total(p), 1.0)
    ratios = jnp.where(seen, counts, 1.0) / jnp.where(seen, expected, 1.0)
    return jnp.maximum(2 * counts @ jnp.log(ratios), 0.0)


def free_frequencies(measurement: Measurement, counts: Outcomes) -> Scalar:
    """k = Σ_s (possible outcomes of s − 1), over settings that have counts."""
    grouping = measurement._grouping
    return (grouping.totals(counts) > 0) @ (grouping.totals(1.0 * (measurement._traces() > 0)) - 1)


def goodness_of(
    problem: Problem, counts: Outcomes, rho: Matrix | None, p: Outcomes | None = None
) -> Goodness:
    """A state that is too large to form brings its probabilities instead."""
    measurement = problem.measurement
    p = measurement._forward(rho) if p is None else p  # type: ignore[arg-type]
    deviance = deviance_of(measurement, counts, p)
    if _is_untestable(measurement):
        return Goodness(deviance, deviance)
    perfect = Goodness(jnp.float64(1.0), jnp.float64(_LEAST_MEAN))
    tail = _gaussian_tail if measurement._gaussian else _tail
    return or_else(deviance < _MATCHED, perfect, tail, problem, counts, rho, p, deviance)


def _is_untestable(measurement: Measurement) -> bool:
    return measurement._continuous or (measurement._gaussian and measurement._errors is None)


def _gaussian_tail(
    problem: Problem, _: Outcomes, rho: Matrix, p: Outcomes, deviance: Scalar
) -> Goodness:
    absorbed = _leverages(problem, rho, p)[1:].sum() if is_quick(problem.measurement) else 0.0
    mean = jnp.maximum(len(p) - 1 - absorbed, _LEAST_MEAN)
    return Goodness(gammaincc(mean / 2, deviance / 2), mean + _SIGMAS * jnp.sqrt(2 * mean))


def is_misfit(p_value: Scalar) -> Bool[Array, ""]:
    return p_value < MISFIT


def _tail(
    problem: Problem, counts: Outcomes, rho: Matrix | None, born: Outcomes, deviance: Scalar
) -> Goodness:
    measurement, grouping = problem.measurement, problem.measurement._grouping
    detected = problem.weights @ born
    p = problem.weights * jnp.maximum(born, 0.0) / detected
    shares = jnp.clip(p / jnp.maximum(grouping.own_total(p), 1e-300), 1e-30, 1 - 1e-9)
    moments, left = _cell_moments(measurement, grouping.totals(counts), shares), 1.0
    if rho is not None and is_quick(measurement):  # else none is deducted: it errs towards a fit
        # One parameter of σ is its scale, which the totals have already paid for.
        absorbed = _leverages(problem, rho / detected, p + _NEGLIGIBLE / counts.sum()) - p
        left = jnp.clip(1 - absorbed / (1 - shares), 0.0, 1.0)  # type: ignore[assignment]
    mean = jnp.maximum(jnp.sum(left * moments.mean), _LEAST_MEAN)
    dispersion = jnp.maximum(jnp.sum(left * moments.variance) / mean, _LEAST_DISPERSION)
    dispersion = jnp.where(mean > _LEAST_MEAN, dispersion, jnp.maximum(dispersion, 2.0))
    allowed = mean + _SIGMAS * jnp.sqrt(mean * dispersion)
    return Goodness(gammaincc(mean / dispersion, deviance / dispersion), allowed)


def _cell_moments(
    measurement: Measurement, shots: Float[Array, " s"], shares: Outcomes
) -> _Moments:
    """Moments of d = 2(n log(n/μ) − n + μ) for binomial n, given the total of its setting."""
    grouping, n = measurement._grouping, _TERMS
    falling = jnp.log(jnp.maximum(shots[:, None] - n, 1e-300)) @ np.triu(np.ones((len(n),) * 2), 1)
    log_binomials, size = falling - gammaln(n + 1), grouping.spread(shots)
    mu, rest = jnp.maximum(size * shares, 1e-300), 1 - shares

    def sums(cell: tuple[Array, Scalar, Scalar]) -> Float[Array, " 3"]:
        setting, share, mu = cell
        chances = jax.nn.softmax(log_binomials[setting] + n * (jnp.log(share) - jnp.log1p(-share)))
        d = 2 * (xlogy(n, n) - n * jnp.log(mu) - n + mu)
        return jnp.stack([chances @ a for a in (d, d * d, d * (n - mu))])

    def for_all() -> Float[Array, "m 3"]:
        return lax.map(sums, (grouping.index, shares, mu), batch_size=min(_CELLS, len(mu)))

    mean, square, cross = only_if((mu < _SPARSE).any(), for_all, jnp.zeros((len(mu), 3))).T
    sparse, correction = mu < _SPARSE, 1 + 1 / (6 * jnp.maximum(mu, _SPARSE))
    variance = jnp.where(sparse, (square - mean**2) / rest, 2 * rest * correction**2)
    # The part of d that is linear in n cancels within a setting, whose total is fixed.
    cross = jnp.where(sparse, cross / rest, 0.0)
    slope = grouping.own_total(cross) / jnp.maximum(size, 1e-300)
    variance = jnp.maximum(variance - 2 * slope * cross + slope**2 * mu, 0.0)
    return _Moments(jnp.where(sparse, mean, rest * correction), variance)


def _leverages(problem: Problem, sigma: Matrix, p: Outcomes) -> Outcomes:
    """∂(fitted count)/∂(count) for each cell. Their sum is the number of free parameters.

    In the eigenbasis, σ_ab gives way to a push as (σ_a + σ_b)/(w_a + w_b), with w the slack G − R.
    That is free on the support, stiff across its edge, and rigid outside.
    """
    measurement, quick = problem.measurement, problem.for_solver()
    slack = problem.total - quick.combine(quick.ratios(quick.probabilities(sigma)))
    values, basis = eigh(sigma - problem.balanced(slack, sigma))
    weights, slacks = jnp.maximum(values, 0.0), jnp.maximum(-values, 0.0)
    roots = jnp.sqrt((weights + weights[:, None]) / (slacks + slacks[:, None] + _LEAST_SLACK))
    stiffness = measurement._softness**-0.5 if measurement._gaussian else _RIGID
    scales = problem.on_equalities(stiffness, problem.weights / jnp.sqrt(p))
    if is_tall(measurement) and (fisher := measurement._fisher(scales**2)) is not None:
        # The generators are far fewer than the outcomes, so all products are taken among them.
        rows = measurement._generators(basis) * roots.ravel()
        factor = cholesky(rows.T @ (fisher @ rows) + jnp.eye(problem.dim**2))
        half = forward_substitute(factor, rows.T)
        leverages = scales**2 * jax.linear_transpose(measurement._fisher, scales)(half.T @ half)[0]
    elif is_tall(measurement):
        rows = measurement._packed(basis) * roots.ravel() * scales[:, None]
        inverse = cholesky_inverse(rows.T @ rows + jnp.eye(problem.dim**2))[1]
        leverages = jnp.sum((rows @ inverse.T) ** 2, axis=1)
    else:
        gram = measurement._gram(basis, roots) * jnp.outer(scales, scales)
        leverages = 1 - jnp.sum(cholesky_inverse(gram + jnp.eye(len(p)))[1] ** 2, axis=0)
    return jnp.nan_to_num(leverages)
