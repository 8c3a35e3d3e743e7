"""The one derivative rule: differentiate the optimality conditions at the end of the Gibbs path.

    F(u, g) = p − g·f/y = 0,    E(u, g) = tr(ρH) = 0.

The rule is linear in its tangents, so reverse mode follows from it. It costs one factorisation,
however many steps the solver took.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ...likelihood.dual import PathPoint
from ...likelihood.problem import Problem, make_problem
from ...likelihood.span import SUPPORT, unmeasured_part
from ...linalg.matrices import Matrix, Scalar, dagger, hermitian_part, inner
from ...linalg.spectral import clustered_eigh
from ...measurements.base import Measurement
from ...measurements.grouping import Outcomes
from ...runtime.transforms import opaque
from ..gibbs.exact import solve_exactly
from ..gibbs.newton import newton_solver
from ..gibbs.path import MAX_STEPS, follow_path
from .response import Response, response_of


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(
    regularisation: float | None,
    measurement: Measurement,
    counts: Outcomes,
    rho: Matrix,
    point: PathPoint | None,
) -> tuple[Matrix, PathPoint | None]:
    """Return `rho` and `point` unchanged, as differentiable functions of the data."""
    return rho, point


@partial(with_derivative.defjvp, symbolic_zeros=True)
def _jvp(regularisation: float | None, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    measurement, counts, rho, given = primals
    problem = make_problem(measurement, counts)
    point = _find_point(regularisation)(problem) if given is None else given
    rho, point = with_derivative(regularisation, measurement, counts, rho, point)  # for 2nd order
    assert point is not None

    operators_move = not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[0]))
    data_tangent = jax.tree.map(_instantiate, tangents[:2])

    def conditions(measurement: Measurement, counts: Outcomes) -> tuple[Matrix, Outcomes]:
        moved = make_problem(measurement, counts)
        return point.exponent(moved), moved.probabilities(path_rho) - point.wanted(moved)

    gibbs = response_of(point.exponent(problem))
    path_rho, response, lever = gibbs.rho, gibbs.to, gibbs.lever
    d_exponent, d_balance = jax.jvp(conditions, (measurement, counts), data_tangent)[1]
    if operators_move and regularisation is None:
        d_exponent -= _jump(problem, counts, rho, point, data_tangent[0])

    wanted = point.wanted(problem)
    diagonal = problem.on_equalities(point.give(problem), wanted / (point.t * point.y(problem)))
    solve = _balance_solver(problem, gibbs, diagonal)

    def rebalance(d_exponent: Matrix, d_balance: Outcomes) -> tuple[Outcomes, Matrix]:
        """The du that restores F = 0, and the total change of H."""
        du = -solve(d_balance + problem.probabilities(response(d_exponent)))
        return du, d_exponent + problem.combine(du)

    # A regularised estimate has t = 1/(λg), so t moves with g.
    t_rate = 0.0 if regularisation is None else -1.0
    balance_by_g = problem.on_equalities(0.0, -wanted - t_rate * diagonal * point.u)
    du_by_g, exponent_by_g = rebalance(-t_rate * point.t * problem.unobserved, balance_by_g)
    du, d_exponent = rebalance(d_exponent, d_balance)
    d_log_g: Scalar = -inner(lever, d_exponent) / inner(lever, exponent_by_g)
    d_rho = hermitian_part(response(d_exponent + d_log_g * exponent_by_g))
    d_point = PathPoint(du + d_log_g * du_by_g, t_rate * point.t * d_log_g, point.g * d_log_g)
    return ((rho, None), (d_rho, None)) if given is None else ((rho, point), (d_rho, d_point))


def _balance_solver(
    problem: Problem, gibbs: Response, diagonal: Outcomes
) -> Callable[[Outcomes], Outcomes]:
    """Invert ∂F/∂u. Its own derivative comes from the product, not from the factorisation."""
    p = problem.probabilities(gibbs.rho)
    factorised = newton_solver(*lax.stop_gradient((problem, gibbs.state, p, diagonal)))

    def product(du: Outcomes) -> Outcomes:
        own = jnp.where(problem.binding, diagonal, 1.0) * du
        return problem.probabilities(gibbs.to(problem.combine(du))) + own

    return lambda rhs: lax.custom_linear_solve(
        product, rhs, lambda _, b: factorised(b[:, None])[:, 0], symmetric=True
    )


def _jump(
    problem: Problem, counts: Outcomes, rho: Matrix, point: PathPoint, d_measurement: Measurement
) -> Matrix:
    """The part of dH that grows with t: it splits the top eigenvalue of R, so the state jumps.

    It vanishes along every direction in which the exact estimate has a derivative.
    """
    values, basis, _ = clustered_eigh(lambda r: (r > SUPPORT) == (r > SUPPORT)[:, None], rho)
    fitted = problem.shares(rho)
    limit = point._replace(u=point.t * (problem.ratios(fitted) - problem.observed))

    def growing(measurement: Measurement) -> Matrix:
        return limit.exponent(make_problem(measurement, counts))

    change = jax.jvp(growing, (problem.measurement,), (d_measurement,))[1]
    project = unmeasured_part(problem, basis, values > SUPPORT, fitted)
    return problem.is_pressed(rho) * basis @ project(dagger(basis) @ change @ basis) @ dagger(basis)


def _find_point(regularisation: float | None) -> Callable[[Problem], PathPoint]:
    @opaque
    def find(problem: Problem) -> PathPoint:
        if regularisation is None:
            return solve_exactly(problem, jnp.array(False)).point
        return follow_path(problem, jnp.array(False), jnp.int32(0), MAX_STEPS, regularisation).point

    return find


def _instantiate(tangent: jax.Array | SymbolicZero) -> jax.Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent
