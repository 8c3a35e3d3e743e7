"""The operator directions that the data fix, restricted to the support of a state."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..linalg.matrices import Matrix, cholesky, cholesky_solve, dagger, pack, product, unpack
from ..measurements.base import Measurement
from ..measurements.grouping import Outcomes
from .cost import is_tall
from .problem import Problem

SUPPORT = 1e-9  # eigenvalues above this count as the support of a state
_RIDGE = 1e-12
_REFINEMENTS = 3


def unmeasured_part(
    problem: Problem, basis: Matrix, support: Bool[Array, " d"], fitted: Outcomes
) -> Callable[[Matrix], Matrix]:
    """Return the projection off span{1, Π_j − q_j G}, for matrices written in `basis`.

    j runs over observed outcomes, q is `fitted`, and every operator is cut to `support`. A small
    ridge stands in for a rank decision, and refinement removes its bias.
    """
    mask, unit = jnp.outer(support, support).ravel(), jnp.diag(support).ravel()

    def traceless(packed: Float[Array, "*k d*d"]) -> Float[Array, "*k d*d"]:
        return packed * mask - jnp.sum(packed * unit, -1, keepdims=True) / support.sum() * unit

    sizes = jnp.where(problem.binding, problem.traces + abs(fitted) * problem.dim, 1.0)

    def mix(parts: Float[Array, "g+1 k"]) -> Float[Array, "m k"]:
        """From the generators and G to each Π_j − q_j G."""
        outcomes = problem.measurement._mix(parts[:-1]) * problem.observed_weights[:, None]
        return (outcomes - jnp.outer(fitted, parts[-1])) / sizes[:, None]

    total = pack(product(product(dagger(basis), problem.total), basis))
    generators = traceless(jnp.vstack([problem.measurement._generators(basis), total]))
    rows = mix(generators)

    if is_tall(problem.measurement):
        normal = rows.T @ rows
        ridge = _RIDGE * (1 + jnp.trace(normal) / 100)
        factor = cholesky(normal + ridge * jnp.eye(len(normal)))

        def measured(packed: Float[Array, " d*d"]) -> Float[Array, " d*d"]:
            return (rows @ cholesky_solve(factor, packed)) @ rows
    else:
        gram = mix(mix(generators @ generators.T).T)  # Pauli settings share most generators
        factor = cholesky(gram + _RIDGE * jnp.eye(len(rows)))

        def measured(packed: Float[Array, " d*d"]) -> Float[Array, " d*d"]:
            return cholesky_solve(factor, rows @ packed) @ rows

    def project(a: Matrix) -> Matrix:
        return unpack(
            lax.fori_loop(0, _REFINEMENTS, lambda _, x: x - measured(x), traceless(pack(a)))
        )

    return project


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
        normal = measurement._overlaps() * jnp.outer(scales, scales)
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
