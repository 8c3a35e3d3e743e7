"""`estimate`: validate, batch, solve, then certify."""

import math
import warnings
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from ..base.batching import is_eager, run
from ..base.checks import is_traced, require_memory
from ..base.linalg import Scalar
from ..base.status import ENTROPY_TOLERANCE, Status, first_failure, raise_on_bad_input
from ..base.transforms import opaque, without_derivative
from ..kernels import entropy_of
from ..likelihood.certificates import Certificate, certify, log_likelihood_of
from ..likelihood.misfit import deviance_of, goodness_of, is_misfit
from ..likelihood.problem import Problem, as_counts, make_problem, screen, without_empty_settings
from ..measurements.base import Measurement
from ..measurements.grouping import Outcomes
from .choice import choose
from .derivatives.matrix_free import with_matrix_free_derivative
from .derivatives.on_path import with_derivative
from .entropy_gap import entropy_gap_alone
from .protocol import Method, Solution
from .result import Fit, cutoff_warning


def estimate(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    *,
    method: str | Method = "auto",
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> Fit:
    """Return the state of largest entropy among those of largest likelihood.

    Args:
        measurement: The outcomes, such as `POVM`, `Projectors` or `Pauli`; or a `Process` or
            a `Detector`.
        counts: One number per outcome; leading axes are a batch. Fractional counts and exact
            probabilities are fine.
        method: A name, or a method object that carries options.
        key: Randomness for the methods that draw witnesses. The default is a fixed key.
        mesh: Devices over which to split the batch.

    Raises:
        ValueError: On bad concrete input. Under a trace, the member's `status` says it instead.

    Examples:
        >>> fit = jm.estimate(jm.Pauli(["ZZ", "XX"]), [50, 0, 0, 50, 50, 0, 0, 50])
        >>> print(fit.converged, f"{jm.fidelity(fit.rho, 'bell'):.6f}")
        True 1.000000
    """
    counts = as_counts(measurement, counts)
    fewer, kept = without_empty_settings(measurement, counts)
    fit = _estimate(fewer, kept, choose(method, fewer), key, mesh)
    if fewer is not measurement:
        fit = replace(fit, probabilities=jnp.maximum(measurement.probabilities(fit.rho), 0.0))
    if not is_traced(fit.status):
        raise_on_bad_input(fit.status)
        if warning := cutoff_warning(measurement, fit):
            warnings.warn(warning, stacklevel=2)
    return fit


def _estimate(
    measurement: Measurement,
    counts: Array,
    chosen: Method,
    key: PRNGKeyArray | None,
    mesh: Mesh | None,
) -> Fit:
    work_bytes = chosen._work_bytes(measurement)
    task = f"Fitting {measurement.outcomes} outcomes in dimension {measurement.dim}"
    require_memory(work_bytes, f"{task} by {chosen._name}", "Use method='auto' or fewer outcomes")
    if chosen._random and key is None:
        key = jax.random.key(0)
    alone = counts.ndim == 1 and not is_traced(measurement, counts)
    for attempt in chosen._attempts() if alone and is_eager() else (chosen,):
        fit = run(
            _estimate_one,
            (attempt, measurement._validated),
            (measurement, key if chosen._random else None),
            counts,
            counts.shape[:-1],
            work_bytes=work_bytes,
            result_bytes=16 * measurement.dim**2 + 8 * measurement.outcomes + 64,
            mesh=mesh,
        )
        if not is_traced(fit.status) and not np.asarray(fit.status).any():
            break
    return fit


def _estimate_one(options: tuple[Method, bool], shared: tuple, counts: Outcomes) -> Fit:
    (method, validated), (measurement, key) = options, shared
    if not method._unique:
        message = "Plain ML has no derivative, as its state is not unique. Use method='auto'."
        measurement, counts = without_derivative((measurement, counts), message)
    measurement, counts, input_status = screen(measurement, counts, validated=validated)
    bad = input_status != 0

    @partial(opaque, in_turn=method._in_turn(measurement))
    def solve(
        problem: Problem, counts: Outcomes, skip: Bool[Array, ""], key: PRNGKeyArray
    ) -> tuple[Solution, Certificate, Scalar]:
        solution = method._solve(problem, skip, key)
        p_value = goodness_of(problem, counts, solution.rho).p_value
        return solution, _certify(problem, solution), p_value

    # Repeats that disagree would only add rounding, as the path pushes against both.
    pooled = measurement._pooled(counts)
    solution, certificate, p_value = solve(make_problem(measurement, pooled), counts, bad, key)
    if method._matrix_free and measurement._sides is None:
        rho = with_matrix_free_derivative(measurement, pooled, solution.rho)
    else:
        rho, _ = with_derivative(
            method._regularisation, measurement, pooled, solution.rho, solution.point
        )
    # Taken before the swap below, so that it shares the certificate's diagonalisation.
    entropy = jnp.where(bad, math.log(measurement.dim), entropy_of(rho))
    rho = jnp.where(bad, jnp.eye(measurement.dim) / measurement.dim, rho)
    p = measurement._forward(rho)
    certified = method._regularisation is not None or (
        (certificate.gap <= method._gap_tolerance)
        & ~(certificate.gamma > method._gamma_tolerance)
        & ((certificate.entropy_gap <= ENTROPY_TOLERANCE) | (not method._proves_entropy))
    )
    status = first_failure(
        (bad, input_status),
        (solution.status != 0, solution.status),
        (jnp.logical_not(certified), Status.REDUCED_ACCURACY),
    )
    deviance = jnp.where(bad, 0.0, deviance_of(measurement, counts, p))
    clipped = jnp.where(p < 0, p - lax.stop_gradient(p), p)  # rounding can give −1e-17
    return Fit(
        rho=rho,
        probabilities=clipped[: measurement.outcomes - measurement._equalities],
        entropy=entropy,
        log_likelihood=jnp.where(bad, 0.0, log_likelihood_of(measurement, counts, p)),
        gap=jnp.where(bad, jnp.inf, certificate.gap),
        gamma=jnp.where(bad, jnp.inf, certificate.gamma),
        converged=status == 0,
        status=status,
        steps=solution.steps,
        deviance=deviance,
        misfit=is_misfit(p_value) & ~bad,
        can_jump=certificate.can_jump & ~bad & (method._regularisation is None),
        details=solution.details,
        method=method._name,
        entropy_gap=jnp.where(bad, jnp.inf, certificate.entropy_gap),
        p_value=jnp.where(bad, jnp.nan, p_value),
        sides=measurement._sides,
    )


def _certify(problem: Problem, solution: Solution) -> Certificate:
    if solution.certificate is not None:
        return solution.certificate
    certificate = certify(problem, solution.rho, solution.witness)
    if solution.witness is not None:
        return certificate
    return certificate._replace(entropy_gap=entropy_gap_alone(problem, solution.rho))
