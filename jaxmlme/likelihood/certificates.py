"""Checks on a state that use only the state and the data, and none of a solver's workings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..base.batching import run
from ..base.checks import is_traced, require_memory
from ..base.linalg import Matrix, Scalar, eigh, generic_hermitian, inner, inverse_root
from ..base.status import raise_on_bad_input
from ..measurements.base import Measurement, require_measurement
from ..measurements.grouping import Outcomes
from .cost import is_affordable, matrix_free_bytes, span_bytes
from .matrix_free import by_rank, face_constraints
from .problem import Problem, as_counts, make_problem, screen
from .span import SUPPORT, unmeasured_part

Counts = Float[ArrayLike, "*batch m"]
States = Complex[ArrayLike, "*batch d d"]


class Certificate(NamedTuple):
    gap: Scalar
    gamma: Scalar
    can_jump: Bool[Array, ""]


def log_likelihood(measurement: Measurement, counts: Counts, rho: States) -> Float[Array, "..."]:
    """Σ_j n_j log(tr(ρΠ_j)/tr(ρG_s)). Leading axes broadcast."""
    counts = as_counts(measurement, counts)
    return _log_likelihoods(measurement, counts, measurement.probabilities(rho))


def gap(measurement: Measurement, counts: Counts, rho: States) -> Float[Array, "..."]:
    """λ_max(R) − 1, an upper bound on (log L_max − log L(ρ))/N. Leading axes broadcast."""
    return _evaluate(gap_of, measurement, counts, rho, certificate_bytes(measurement))


def gamma(measurement: Measurement, counts: Counts, rho: States) -> Float[Array, "..."]:
    """The norm of the part of log ρ outside the measured span, on the support of ρ."""
    return _evaluate(_gamma_of, measurement, counts, rho, certificate_bytes(measurement))


def certificate_bytes(measurement: Measurement) -> float:
    require_measurement(measurement)
    return (span_bytes if is_affordable(measurement) else matrix_free_bytes)(measurement)


def log_likelihood_of(measurement: Measurement, counts: Outcomes, p: Outcomes) -> Scalar:
    seen = counts > 0
    totals = 1.0 if measurement._continuous else measurement._grouping.own_total(p)
    # Masking before the division keeps the gradient finite where count and probability are 0.
    shares = jnp.where(seen, jnp.maximum(p, 0.0), 1.0) / jnp.where(seen, totals, 1.0)
    return jnp.sum(counts * jnp.log(shares))


def deviance_of(measurement: Measurement, counts: Outcomes, p: Outcomes) -> Scalar:
    """2 Σ_s N_s KL(f_s ‖ p_s). Samples from a continuum have none."""
    if measurement._continuous:
        return jnp.float64(jnp.nan)
    own_total, seen = measurement._grouping.own_total, counts > 0
    expected = own_total(counts) * p / jnp.where(seen, own_total(p), 1.0)
    ratios = jnp.where(seen, counts, 1.0) / jnp.where(seen, expected, 1.0)
    return jnp.maximum(2 * counts @ jnp.log(ratios), 0.0)


def free_frequencies(measurement: Measurement, counts: Outcomes) -> Scalar:
    """k = Σ_s (outcomes of s − 1), over settings that have counts."""
    grouping = measurement._grouping
    return (grouping.totals(counts) > 0) @ (np.bincount(grouping.index) - 1.0)


def is_misfit(deviance: Scalar, free: Scalar) -> Bool[Array, ""]:
    """Whether the deviance passes the 0.999 quantile of χ², by Wilson and Hilferty's formula.

    Sparse counts raise the mean deviance of one frequency to as much as 1.4, so that many degrees
    of freedom are allowed for each, and none is deducted for the fit.
    """
    dof = 1.4 * jnp.maximum(free, 1.0)
    return deviance > dof * (1 - 2 / (9 * dof) + 3.09 * jnp.sqrt(2 / (9 * dof))) ** 3


def gap_of(problem: Problem, rho: Matrix) -> Scalar:
    p = problem.probabilities(rho)
    r = problem.combine(problem.ratios(p))

    def whiten(r: Matrix) -> Matrix:
        root = inverse_root(problem.total)
        return root @ r @ root * inner(rho, problem.total)

    largest = eigh(lax.cond(problem.lossy, whiten, lambda r: r, r))[0][-1]
    possible = jnp.all((p > 0) | ~problem.observed)
    return jnp.where(possible, jnp.maximum(largest - 1, 0.0), jnp.inf)


def certify(problem: Problem, rho: Matrix) -> Certificate:
    values, basis = eigh(rho)
    support = values > SUPPORT
    fitted = problem.shares(rho)
    log_rho = jnp.diag(jnp.log(jnp.where(support, values, 1.0))).astype(complex)
    probes = jnp.stack([log_rho, generic_hermitian(problem.dim)])
    outside = jax.vmap(unmeasured_part(problem, basis, support, fitted))(probes)
    gamma, freedom = jnp.sqrt(inner(outside, outside))
    # The state can jump if it is not pinned down, although the counts press on it.
    return Certificate(gap_of(problem, rho), gamma, problem.is_pressed(rho) & (freedom > 1e-4))


def certify_matrix_free(problem: Problem, rho: Matrix) -> Certificate:
    """`certify` by conjugate gradients. Here γ and `can_jump` err on the high side."""
    values, basis = eigh(rho)
    support = values > SUPPORT

    def gamma_within(width: int) -> Scalar:
        log_rho = jnp.diag(jnp.log(jnp.where(support, values, 1.0))[-width:]).astype(complex)
        return jnp.linalg.norm(
            face_constraints(problem, rho, basis, support, width).fit(log_rho, 1e-6)[1]
        )

    gamma = by_rank(support.sum(), problem.dim, gamma_within)
    return Certificate(gap_of(problem, rho), gamma, problem.is_pressed(rho))


def _gamma_of(problem: Problem, rho: Matrix) -> Scalar:
    return (certify if is_affordable(problem.measurement) else certify_matrix_free)(
        problem, rho
    ).gamma


@jax.jit
def _log_likelihoods(measurement: Measurement, counts: Array, p: Array) -> Array:
    def one(counts: Outcomes, p: Outcomes) -> Scalar:
        return log_likelihood_of(measurement, counts, p)

    return jnp.vectorize(one, signature="(m),(m)->()")(counts.astype(float), p)


def _evaluate(
    check: Callable[[Problem, Matrix], Scalar],
    measurement: Measurement,
    counts: Any,
    rho: Any,
    work_bytes: float,
) -> Array:
    counts, rho = as_counts(measurement, counts), measurement._as_states(rho)
    require_memory(work_bytes, "This certificate", "Use fewer outcomes")
    shape = np.broadcast_shapes(counts.shape[:-1], rho.shape[:-2])
    members = (
        jnp.broadcast_to(counts, shape + counts.shape[-1:]),
        jnp.broadcast_to(rho, shape + rho.shape[-2:]),
    )
    options = (check, measurement._validated)
    value, status = run(
        _check_one, options, measurement, members, shape, work_bytes=work_bytes, result_bytes=12
    )
    if not is_traced(status):
        raise_on_bad_input(status)
    return value


def _check_one(options: tuple, measurement: Measurement, member: tuple) -> tuple[Scalar, Array]:
    check, validated = options
    measurement, (counts, rho) = lax.stop_gradient((measurement, member))
    measurement, counts, status = screen(measurement, counts, validated=validated)
    value = check(make_problem(measurement, counts), rho)
    return jnp.where(status == 0, value, jnp.nan), status
