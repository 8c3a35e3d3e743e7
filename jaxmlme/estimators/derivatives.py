"""The derivative of a fit, from its optimality conditions. Reverse mode follows by linearity.

The usual rule differentiates the end of the Gibbs path, at the cost of one factorisation:

    F(u, g) = p − g·f/y = 0,    E(u, g) = tr(ρH) = 0.

Problems too large for a Newton matrix use conjugate gradients, which cannot cope with the
conditioning at large t. So they take the same conditions at their limit, where these part into two
systems: likelihood, then entropy.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float

from ..base.types import Matrix, Outcomes, Scalar, Spectrum
from ..likelihood.dual import GibbsState, PathPoint, with_exponents
from ..likelihood.problem import Problem
from ..likelihood.span import SUPPORT, face_constraints, unmeasured_part
from ..linalg import CLOSE, clustered_eigh, eigh, exp_divided_differences
from ..matrices import dagger, hermitian_part, inner, trace
from ..measurements.model import Model
from ..optimize.cg import solve_symmetric
from ..runtime.transforms import opaque, without_derivative
from .factored.likelihood import loss_and_slope
from .gibbs.exact import solve_exactly
from .gibbs.newton import newton_solver
from .gibbs.path import MAX_STEPS, follow_path

_SERIES = 1e-4  # below this gap, two terms of a series are more exact than a difference
_CG_STEPS = 20_000


class Response(NamedTuple):
    """How a Gibbs state responds to its exponent H, in a form that can be differentiated again.

    Every function of H below is written to first order in X, which is zero but has a slope.
    """

    state: GibbsState
    within: Matrix  # X

    def function(self, values: Spectrum, slopes: Spectrum) -> Matrix:
        return self.state.from_eigenbasis(jnp.diag(values) + slopes * self.within)

    @property
    def rho(self) -> Matrix:
        return self.function(self.state.weights, self.state.weights)

    @property
    def lever(self) -> Matrix:
        """ρ(1 + H − tr ρH), with d tr(ρH) = tr(lever·dH)."""
        weights, spread = self.state.weights, self.state.spread
        return self.function(weights * (1 + spread), weights * (2 + spread))

    def to(self, d_exponent: Matrix) -> Matrix:
        """The change dρ for this change of H."""
        state, x = self.state, self.within
        change = state.to_eigenbasis(d_exponent)
        change = state.centred(change) - inner(state.weights * x, change) * jnp.eye(len(x))
        # ∂K_ab/∂h_a, the second divided difference of the exponential.
        gaps, weights = state.exponents[:, None] - state.exponents, state.weights[:, None]
        small = jnp.abs(gaps) < _SERIES
        quotients = (weights - state.kernel) / jnp.where(small, 1.0, gaps)
        bend = jnp.where(small, weights * (1 / 2 - gaps / 6), quotients)
        response = state.kernel * change + bend * (x @ change) + bend.T * (change @ x)
        return state.from_eigenbasis(response)


def response_of(exponent: Matrix) -> Response:
    exponents, basis, within = clustered_eigh(_clusters, exponent)
    return Response(with_exponents(exponents, basis), within)


def _clusters(exponents: Spectrum) -> Bool[Array, "d d"]:
    depths = exponents[-1] - exponents
    return jnp.abs(depths[:, None] - depths) <= CLOSE * (1 + jnp.maximum(depths[:, None], depths))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_derivative(
    regularisation: float | None, model: Model, counts: Outcomes, rho: Matrix, point: Any
) -> tuple[Matrix, PathPoint | None]:
    """Return `rho` and `point` unchanged, as differentiable functions of the data."""
    return rho, point


@partial(with_derivative.defjvp, symbolic_zeros=True)
def _path_jvp(regularisation: float | None, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    model, counts, rho, given = primals
    problem = Problem.of(model, counts)
    point = _find_point(regularisation)(problem) if given is None else given
    rho, point = with_derivative(regularisation, model, counts, rho, point)  # for 2nd order
    assert point is not None

    operators_move = not all(isinstance(t, SymbolicZero) for t in jax.tree.leaves(tangents[0]))
    data_tangent = jax.tree.map(_instantiate, tangents[:2])

    def conditions(model: Model, counts: Outcomes) -> tuple[Matrix, Outcomes]:
        moved = Problem.of(model, counts)
        return point.exponent(moved), moved.probabilities(path_rho) - point.wanted(moved)

    gibbs = response_of(point.exponent(problem))
    path_rho, response, lever = gibbs.rho, gibbs.to, gibbs.lever
    d_exponent, d_balance = jax.jvp(conditions, (model, counts), data_tangent)[1]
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
    changes = du + d_log_g * du_by_g, t_rate * point.t * d_log_g, point.g * d_log_g
    d_point = PathPoint(*changes, jax.tree.map(jnp.zeros_like, point.offset))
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
    problem: Problem, counts: Outcomes, rho: Matrix, point: PathPoint, d_model: Model
) -> Matrix:
    """The part of dH that grows with t: it splits the top eigenvalue of R, so the state jumps.

    It vanishes along every direction in which the exact estimate has a derivative.
    """
    values, basis, _ = clustered_eigh(lambda r: (r > SUPPORT) == (r > SUPPORT)[:, None], rho)
    fitted = problem.shares(rho)
    limit = point._replace(u=point.t * (problem.ratios(fitted) - problem.observed))

    def growing(model: Model) -> Matrix:
        return limit.exponent(Problem.of(model, counts))

    change = jax.jvp(growing, (problem.model,), (d_model,))[1]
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


@jax.custom_jvp
def with_matrix_free_derivative(model: Model, counts: Outcomes, rho: Matrix) -> Matrix:
    """Return `rho` unchanged, as a differentiable function of the data."""
    return rho


@with_matrix_free_derivative.defjvp
def _matrix_free_jvp(primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    message = "The factored method has first derivatives only. Use method='gibbs'."
    model, counts, rho = without_derivative(primals, message)
    problem, d_problem = jax.jvp(Problem.of, (model, counts), tangents[:2])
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
    turned = dagger(columns) @ whole @ turn
    forced = dagger(columns) @ (d_whole @ columns) + 2 * hermitian_part(turned)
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
    slope = dagger(basis) @ loss_and_slope(problem, rho / detected)[1] @ basis
    # The curvature of T_ab in the eigenbasis is weight b, plus the slack of direction a.
    scales = lax.rsqrt(values + jnp.abs(jnp.diagonal(slope).real)[:, None] + SUPPORT) * (values > 0)

    def factor_at(x: Float[Array, "2 d d"]) -> Matrix:
        return basis @ lax.complex(root + scales * x[0], scales * x[1])

    def gradient(x: Float[Array, "2 d d"], problem: Problem) -> Float[Array, "2 d d"]:
        factor = factor_at(x)
        slope = loss_and_slope(problem, factor @ dagger(factor))[1]
        rotated = scales * (dagger(basis) @ slope @ factor)
        return jnp.stack([rotated.real, rotated.imag])

    def state(x: Float[Array, "2 d d"]) -> Matrix:
        sigma = factor_at(x) @ dagger(factor_at(x))
        return sigma / trace(sigma)

    origin = jnp.zeros((2, *rho.shape))
    push = jax.jvp(lambda problem: gradient(origin, problem), (problem,), (d_problem,))[1]
    hessian = jax.linearize(lambda x: gradient(x, problem), origin)[1]
    dx = solve_symmetric(lambda x: hessian(x) + 1e-7 * x, -push, max_steps=_CG_STEPS)
    return jax.jvp(state, (origin,), (dx,))[1]
