"""The derivative rule for problems too large for a Newton matrix.

Conjugate gradients cannot cope with the conditioning at large t, so the same optimality
conditions are taken at their limit, where they part into two systems: likelihood, then entropy.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...likelihood.matrix_free import face_constraints
from ...likelihood.problem import Problem, make_problem
from ...likelihood.span import SUPPORT
from ...linalg.matrices import (
    Matrix,
    dagger,
    eigh,
    exp_divided_differences,
    hermitian_part,
    inner,
    trace,
)
from ...measurements.base import Measurement
from ...measurements.grouping import Outcomes
from ...optimize.cg import solve_symmetric
from ...runtime.transforms import without_derivative
from ..factored.plain import misfit

_CG_STEPS = 20_000


@jax.custom_jvp
def with_matrix_free_derivative(measurement: Measurement, counts: Outcomes, rho: Matrix) -> Matrix:
    """Return `rho` unchanged, as a differentiable function of the data."""
    return rho


@with_matrix_free_derivative.defjvp
def _jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    message = "The factored method has first derivatives only. Use method='gibbs'."
    measurement, counts, rho = without_derivative(primals, message)
    problem, d_problem = jax.jvp(make_problem, (measurement, counts), tangents[:2])
    values, basis = eigh(rho)
    face = values > SUPPORT
    d_rho = _keep_likelihood(problem, d_problem, rho, values * face, basis)

    # Within the ML set, move until log ρ is back in the measured span.
    constraints = face_constraints(problem, rho, basis, face, problem.dim)
    columns, logs = constraints.columns, jnp.log(jnp.where(face, values, 1.0))
    u = constraints.fit(jnp.diag(logs).astype(complex), 1e-9)[0] * constraints.scales

    def exponent(problem: Problem, rho: Matrix) -> Matrix:
        return problem.combine(u) - (u @ problem.shares(rho)) * problem.total

    whole, d_whole = jax.jvp(exponent, (problem, rho), (d_problem, d_rho))
    turn = (basis * ~face) @ dagger(basis) @ d_rho @ columns / jnp.where(face, values, 1.0)
    forced = dagger(columns) @ (d_whole @ columns) + 2 * hermitian_part(
        dagger(columns) @ whole @ turn
    )
    kernel = exp_divided_differences(logs, values * face) * jnp.outer(face, face)

    def response(a: Matrix) -> Matrix:
        return kernel * (a - (values @ jnp.diagonal(a).real) * jnp.eye(len(a)))

    block = dagger(columns) @ d_rho @ columns
    du = solve_symmetric(
        lambda du: constraints.overlaps(response(constraints.combine(du))),
        constraints.overlaps(block - response(forced)),
        max_steps=_CG_STEPS,
    )
    correction = response(forced + constraints.combine(du)) - block
    return rho, hermitian_part(d_rho + columns @ correction @ dagger(columns))


def _keep_likelihood(
    problem: Problem, d_problem: Problem, rho: Matrix, values: Float[Array, " d"], basis: Matrix
) -> Matrix:
    """Some dρ that stays within the moving ML set."""
    detected = inner(rho, problem.total)
    root = jnp.diag(jnp.sqrt(values / detected))
    slope = dagger(basis) @ misfit(problem, rho / detected)[1] @ basis
    # The curvature of T_ab in the eigenbasis is weight b, plus the slack of direction a.
    scales = lax.rsqrt(values + jnp.abs(jnp.diagonal(slope).real)[:, None] + SUPPORT) * (values > 0)

    def factor_at(x: Float[Array, "2 d d"]) -> Matrix:
        return basis @ lax.complex(root + scales * x[0], scales * x[1])

    def gradient(x: Float[Array, "2 d d"], problem: Problem) -> Float[Array, "2 d d"]:
        factor = factor_at(x)
        rotated = scales * (dagger(basis) @ misfit(problem, factor @ dagger(factor))[1] @ factor)
        return jnp.stack([rotated.real, rotated.imag])

    def state(x: Float[Array, "2 d d"]) -> Matrix:
        sigma = factor_at(x) @ dagger(factor_at(x))
        return sigma / trace(sigma)

    origin = jnp.zeros((2, *rho.shape))
    push = jax.jvp(lambda problem: gradient(origin, problem), (problem,), (d_problem,))[1]
    hessian = jax.linearize(lambda x: gradient(x, problem), origin)[1]
    dx = solve_symmetric(lambda x: hessian(x) + 1e-7 * x, -push, max_steps=_CG_STEPS)
    return jax.jvp(state, (origin,), (dx,))[1]
