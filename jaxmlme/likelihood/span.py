"""The operator directions that the data fix, restricted to the support of a state."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..base.checks import GIB, memory_limit
from ..base.linalg import Matrix, cholesky, cholesky_solve, dagger, inner, pack, trace, unpack
from ..measurements.base import Measurement, Outcomes
from .problem import Problem

SUPPORT = 1e-9  # eigenvalues above this count as the support of a state
_RIDGE = 1e-12
_REFINEMENTS = 3


def is_tall(measurement: Measurement) -> bool:
    """Whether linear systems are cheaper in the D² operator directions than in the outcomes."""
    return measurement.outcomes > max(2 * measurement.dim**2, 48)


def is_tiny(measurement: Measurement) -> bool:
    """Whether a step's arithmetic costs less than its calls, so members should share calls."""
    return measurement.dim <= 4 and measurement.outcomes <= 64


def unmeasured_part(
    problem: Problem, basis: Matrix, support: Bool[Array, " d"], fitted: Outcomes
) -> Callable[[Matrix], Matrix]:
    """Return the projection off span{1, Π_j − q_j G}, for matrices written in `basis`.

    j runs over observed outcomes, q is `fitted`, and every operator is cut to `support`. A small
    ridge stands in for a rank decision, and refinement removes its bias.
    """
    mask = jnp.outer(support, support).astype(float)
    unit = jnp.diag(support) / jnp.sqrt(support.sum())
    weights = problem.observed_weights
    sizes = jnp.where(problem.observed, problem.traces, 1.0)

    def traceless(a: Matrix) -> Matrix:
        return a * mask - trace(a * unit) * unit

    def overlaps(a: Matrix) -> Outcomes:
        return problem.probabilities(basis @ a @ dagger(basis))

    total = traceless(dagger(basis) @ problem.total @ basis)
    along_unit = overlaps(unit.astype(complex))

    if is_tall(problem.measurement):
        rows = problem.measurement._packed(basis) * weights[:, None] * mask.ravel()
        rows -= jnp.outer(along_unit, unit.ravel()) + jnp.outer(fitted, pack(total))
        rows /= sizes[:, None]
        normal = rows.T @ rows
        ridge = _RIDGE * (1 + jnp.trace(normal) / 100)
        factor = cholesky(normal + ridge * jnp.eye(len(normal)))

        def measured(a: Matrix) -> Matrix:
            return unpack(rows.T @ (rows @ cholesky_solve(factor, pack(a))))
    else:
        cross = jnp.outer(overlaps(total) - fitted * inner(total, total) / 2, fitted)
        gram = problem.measurement._gram(basis, mask) * jnp.outer(weights, weights)
        gram -= jnp.outer(along_unit, along_unit) + cross + cross.T
        ridge = jnp.where(problem.observed, _RIDGE * (sizes + fitted * problem.dim) ** 2, 1.0)
        factor = cholesky(gram + jnp.diag(ridge))

        def measured(a: Matrix) -> Matrix:
            y = cholesky_solve(factor, overlaps(a) - fitted * inner(total, a))
            return traceless(dagger(basis) @ problem.combine(y) @ basis) - (y @ fitted) * total

    def project(a: Matrix) -> Matrix:
        a = traceless(a)
        for _ in range(_REFINEMENTS):
            a = a - measured(a)
        return a

    return project


def span_bytes(measurement: Measurement) -> float:
    """Peak memory of one linear system over the measured span, such as a Newton step."""
    outcomes, directions = measurement.outcomes, measurement.dim**2
    if is_tall(measurement):
        return 8.0 * directions * (6 * outcomes + 4 * directions)
    return 8.0 * (7 * measurement._generator_count * directions + 5 * outcomes**2 + 40 * directions)


def least_norm_coefficients(
    measurement: Measurement, weights: Outcomes
) -> Callable[[Matrix], Outcomes]:
    """Return A ↦ c that fits A = Σ c_j w_j Π_j with the least Σ c_j² w_j tr Π_j."""
    identity, traces = jnp.eye(measurement.dim, dtype=complex), weights * measurement._traces()
    roots = jnp.where(traces > 0, traces, jnp.inf) ** -0.5
    scales = weights * roots
    if is_tall(measurement):
        rows = measurement._packed(identity) * scales[:, None]
        normal = rows.T @ rows
    else:
        normal = measurement._gram(identity, jnp.ones_like(identity.real)) * jnp.outer(
            scales, scales
        )
    factor = cholesky(normal + 1e-9 * jnp.trace(normal) / len(normal) * jnp.eye(len(normal)))

    def coefficients(a: Matrix) -> Outcomes:
        c = jnp.zeros_like(weights)
        for _ in range(_REFINEMENTS):
            rest = a - measurement._adjoint(scales * c)
            if is_tall(measurement):
                c += rows @ cholesky_solve(factor, pack(rest))
            else:
                c += cholesky_solve(factor, scales * measurement._forward(rest))
        return c * roots

    return coefficients


def matrix_free_bytes(measurement: Measurement) -> float:
    return 16.0 * 80 * measurement.dim**2 + 8.0 * 200 * measurement.outcomes


def span_flops(measurement: Measurement) -> float:
    """The arithmetic of one linear system over the measured span."""
    outcomes, directions = measurement.outcomes, measurement.dim**2
    if is_tall(measurement):
        return 2.0 * outcomes * directions**2
    return 2.0 * measurement._generator_count**2 * directions + outcomes**3 / 3


def is_affordable(measurement: Measurement) -> bool:
    """Whether to form linear systems over the span at all: a second or so each, within 2 GiB."""
    fits = span_bytes(measurement) <= min(2 * GIB, memory_limit())
    return fits and span_flops(measurement) <= 5e10
