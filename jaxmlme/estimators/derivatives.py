"""The derivative of a fit, from its optimality conditions. Reverse mode follows by linearity.

The usual rule differentiates the end of the Gibbs path, at the cost of one factorisation:

    F(u, g) = p − g·f/y = 0,    E(u, g) = tr(ρH) = 0.

Problems too large for a Newton matrix take the rule in `factor_derivative`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from ..base.types import Flag, Matrix, Outcomes, Scalar, Spectrum
from ..likelihood.dual import GibbsState, PathPoint, with_exponents
from ..likelihood.problem import Problem
from ..likelihood.span import SUPPORT, FaceConstraints, unmeasured_part
from ..linalg import CLOSE, clustered_eigh
from ..matrices import EPS, dagger, hermitian_part, inner, product
from ..measurements.model import Model
from ..physics.thermal import FIRST_ORDER_ONLY
from ..runtime.operations import with_meaning
from ..runtime.transforms import has_tangent, instantiated, only_if, opaque, without_derivative
from .factor_derivative import Known, Moving, change_of_matrix
from .gibbs.exact import derivative_t, solve_exactly
from .gibbs.newton import newton_solver
from .gibbs.path import MAX_STEPS, follow_path

_SERIES = 1e-4  # below this gap, two terms of a series are more exact than a difference
_IN_SPAN = 1e-9  # what a fit of log ρ may leave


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

    operators_move, data_tangent = has_tangent(tangents[0]), instantiated(tangents[:2])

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


def knows_its_point(model: Model) -> bool:
    """Whether `on_path` applies, which knows neither equalities nor measured means."""
    return not model.equalities


def with_offset(point: Any, dim: int) -> PathPoint:
    """The point with an offset in any case, as all branches of a program need the same arrays."""
    return point._replace(offset=jnp.zeros((dim, dim), complex)) if point.offset is None else point


def on_path(problem: Problem, rho: Matrix, u: Outcomes | None = None) -> PathPoint:
    """The point of the Gibbs path whose state is this MLME state, without following the path.

    On its support, log ρ is Σ u_j (Π_j − q_j G). At a large t the error of R would swamp that, so
    the point's offset takes it out again.
    """
    t, shares, (values, basis) = derivative_t(problem), problem.shares(rho), problem.split(rho)
    logs = jnp.log(jnp.maximum(values, EPS))
    if u is None:
        constraints = FaceConstraints(problem, basis * (values > SUPPORT), values > SUPPORT, shares)
        fit = partial(constraints.fit, jnp.diag(logs * constraints.face).astype(complex), _IN_SPAN)
        unique = problem.operators.determines(problem.observed)
        u = only_if(jnp.logical_not(unique), lambda: fit()[0] * constraints.scales, 0 * shares)
    u -= (u @ shares) * problem.observed  # G is Σ Π_j + Z
    pulls = problem.ratios(shares) - problem.observed
    point = PathPoint(u + t * pulls, t, inner(rho, problem.total))
    # The part of Σ u_j Π_j that joins the support to the rest is felt when the support turns.
    across = (values > SUPPORT) != (values > SUPPORT)[:, None]
    exponents = logs + t * jnp.minimum(values, 0.0) - jnp.maximum(values, 0.0) @ logs
    exponent = jnp.diag(exponents) + across * product(
        product(dagger(basis), problem.combine(u)), basis
    )
    exponent = product(product(basis, exponent), dagger(basis))
    return point._replace(offset=exponent - point.exponent(problem))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def with_matrix_free_derivative(
    known: Known, twice: bool, model: Model, counts: Outcomes, rho: Matrix, can_jump: Flag
) -> Matrix:
    """Return `rho` unchanged, with the factor's derivative; and if `twice`, the path's second."""
    return rho


@partial(with_matrix_free_derivative.defjvp, symbolic_zeros=True)
def _matrix_free_jvp(known: Known, twice: bool, primals: tuple, tangents: tuple) -> tuple:
    operators_move, arrays = has_tangent(tangents[0].operators), instantiated(tangents[:2])

    def on_factor(primals: tuple, tangents: tuple) -> Matrix:
        moving = Moving(without_derivative(primals[:2], FIRST_ORDER_ONLY), tangents, operators_move)
        return change_of_matrix(moving, primals[2], primals[3], known)

    def by_path(primals: tuple, tangents: tuple) -> Matrix:
        def state(model: Model, counts: Outcomes) -> Matrix:
            rho = lax.stop_gradient(primals[2])
            point = opaque(on_path)(Problem.of(model, counts), rho)
            return with_derivative(None, model, counts, rho, point)[0]

        return jax.jvp(state, primals[:2], tangents)[1]

    rho = with_matrix_free_derivative(known, twice, *primals)
    if twice:
        return rho, with_meaning(on_factor, by_path, rho, primals, arrays)
    return rho, on_factor(primals, arrays)
