"""The test of fit: the deviance, against what the fitted state would give.

The deviance follows χ² only at full rank and with many counts in each cell. So the noise model
computes its mean and variance from the fit, and its tail is that of a gamma distribution.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc

from ..base import policy
from ..base.types import Flag, Matrix, Outcomes, Scalar
from ..linalg import eigh
from ..matrices import transposed
from ..measurements.calibration import profiled_deviance
from ..measurements.cost import fits_lanes, is_quick, is_tall, quickest
from ..measurements.counts import LEAST_MEAN
from ..native import lanes
from ..native.factorisations import cholesky, cholesky_inverse, forward_substitute
from ..runtime.transforms import or_else
from .problem import Problem

_SIGMAS = 3.09  # where a normal tail, which is lighter than the true one, has a misfit's p-value
_MATCHED = 1e-6  # a deviance that is zero but for rounding
_LEAST_SLACK = 1e-9  # stands for the zero slack on the support, where the state moves freely
_RIGID = 30.0  # an exact equality weighs as much as this², times all the counts


class Goodness(NamedTuple):
    p_value: Scalar  # the chance of a deviance this large, if the ML state were the truth
    allowed: Scalar  # a deviance just inside the test's limit


def is_misfit(p_value: Scalar) -> Flag:
    return p_value < policy.MISFIT


def goodness_of(problem: Problem, data: Outcomes, rho: Matrix | None, p: Outcomes) -> Goodness:
    """The test of a fit with the probabilities p. `rho` is None if it is too large to form."""
    deviance = problem.noise.deviance(problem.grouping, data, p)
    if problem.noise.why_no_level:
        return Goodness(deviance, deviance)
    perfect = Goodness(jnp.float64(1.0), jnp.float64(LEAST_MEAN))
    return or_else(deviance < _MATCHED, perfect, _tail, problem, data, rho, p, deviance)


def _tail(
    problem: Problem, data: Outcomes, rho: Matrix | None, born: Outcomes, deviance: Scalar
) -> Goodness:
    detected = problem.total_weights @ born
    p, leverages = problem.weights * jnp.maximum(born, 0.0) / detected, None
    if rho is not None and is_quick(problem.operators):  # else the test errs towards a fit
        precisions = problem.noise.precisions(problem.weights, data, p)
        scales = problem.on_exact_equalities(_RIGID, precisions)
        leverages = _leverages(problem, rho / detected, scales)
    mean, dispersion = problem.noise.deviance_moments(problem.grouping, data, p, leverages)
    allowed = mean + _SIGMAS * jnp.sqrt(mean * dispersion)
    deviance = profiled_deviance(problem.model, data, born, deviance)
    return Goodness(gammaincc(mean / dispersion, deviance / dispersion), allowed)


def _leverages(problem: Problem, sigma: Matrix, scales: Outcomes) -> Outcomes:
    """∂(fitted count)/∂(count) for each cell. Their sum is the number of free parameters.

    In the eigenbasis, σ_ab gives way to a push as (σ_a + σ_b)/(w_a + w_b), with w the slack G − R.
    That is free on the support, stiff across its edge, and rigid outside.
    """
    operators, quick = problem.operators, problem._replace(model=quickest(problem.model))
    slack = problem.total - quick.combine(quick.ratios(quick.probabilities(sigma)))
    values, basis = eigh(sigma - problem.balanced(slack, sigma))
    weights, slacks = jnp.maximum(values, 0.0), jnp.maximum(-values, 0.0)
    roots = jnp.sqrt((weights + weights[:, None]) / (slacks + slacks[:, None] + _LEAST_SLACK))
    if fits_lanes(operators):
        leverages = lanes.leverages(operators.rows(), basis, roots, scales)
    elif is_tall(operators) and (fisher := operators.fisher(scales**2)) is not None:
        # The generators are far fewer than the outcomes, so all products are taken among them.
        rows = operators.generators(basis) * roots.ravel()
        columns = transposed(rows)
        factor = cholesky(columns @ (fisher @ rows) + jnp.eye(problem.dim**2))
        half = forward_substitute(factor, columns)
        responses = transposed(half) @ half
        leverages = scales**2 * jax.linear_transpose(operators.fisher, scales)(responses)[0]
    elif is_tall(operators):
        leverages = lanes.leverages_of(operators.rows(basis) * roots.ravel() * scales[:, None])
    else:
        gram = operators.gram(basis, roots) * jnp.outer(scales, scales)
        leverages = 1 - jnp.sum(cholesky_inverse(gram + jnp.eye(len(scales)))[1] ** 2, axis=0)
    return jnp.nan_to_num(leverages)
