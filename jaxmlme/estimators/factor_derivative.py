"""The derivative of a fit on its factor T, by conjugate gradients and with no D × D system.

The Gibbs path's conditions part into two at their limit. The likelihood keeps (G − R)T = 0. Where
that leaves the state free, the entropy keeps log ρ in the measured span.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..base import speed
from ..base.types import Factor, Flag, Matrix, Outcomes, Parts, Spectrum
from ..likelihood.certificates import pins_the_state
from ..likelihood.problem import Problem
from ..likelihood.span import SUPPORT, Block, FaceConstraints, by_rank
from ..linalg import eigh, exp_divided_differences
from ..matrices import dagger, from_parts, hermitian_part, outer, pack, product, to_parts, unpack
from ..measurements.model import Model
from ..measurements.operators import OperatorMap
from ..optimize.cg import conjugate_gradients, refined_solve
from ..physics.thermal import FIRST_ORDER_ONLY
from ..runtime.transforms import (
    has_tangent,
    instantiated,
    only_if,
    symmetric_map,
    without_derivative,
)
from .factored.descent import FISHER, LEAST_CURVATURE, stiffness_of

_STEPS, _TOLERANCE = 20_000, 1e-8
_RIDGE = 1e-9  # holds the directions that the likelihood leaves free
_SHORT_STEP = 1e-8  # where the rounding of T and the bend of the slope are both small
_SLACK_SHARE = 0.12  # of the mean slack: the curvature that even a faint column has


class Known(NamedTuple):
    """What is known of all members before a derivative is compiled, which outside `jit` is more."""

    pinned: bool = False  # each ML set is a point
    width: int | None = None  # no rank is above this


class Moving(NamedTuple):
    """A problem's model and data, with their tangents."""

    primals: tuple[Model, Outcomes]
    tangents: tuple[Model, Outcomes]
    operators_move: bool

    @staticmethod
    def of(primals: tuple, tangents: tuple) -> "Moving":
        guarded = without_derivative(primals[:2], FIRST_ORDER_ONLY)
        return Moving(guarded, instantiated(tangents[:2]), has_tangent(tangents[0].operators))

    @property
    def problem(self) -> Problem:
        return _problem_of(*self.primals)

    def change(self, function: Callable[[Problem], Any]) -> Any:
        return jax.jvp(lambda *own: function(_problem_of(*own)), self.primals, self.tangents)[1]


def _problem_of(model: Model, data: Outcomes) -> Problem:
    return Problem.of(model, data).for_factor()[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_factor_derivative(
    known: Known, model: Model, data: Outcomes, factor: Factor, can_jump: Flag
) -> Factor:
    """Return the factor of an MLME state unchanged, as a differentiable function of the data."""
    return factor


@partial(with_factor_derivative.defjvp, symbolic_zeros=True)
def _factor_jvp(known: Known, primals: tuple, tangents: tuple) -> tuple[Factor, Factor]:
    factor, can_jump = without_derivative(primals[2:], FIRST_ORDER_ONLY)
    start = jnp.where(jnp.any(factor != 0), factor, jnp.eye(*factor.shape))  # in place of none
    weights, turn = _descending(product(dagger(start), start), known.width)
    columns = product(start, turn) * (weights > 0)
    change = _change_of(Moving.of(primals, tangents), columns, weights, can_jump, known)
    return factor, product(change, dagger(turn))


def change_of_matrix(moving: Moving, rho: Matrix, can_jump: Flag, known: Known) -> Matrix:
    """The same derivative for a state that is held as its matrix."""
    weights, basis = _descending(without_derivative(rho, FIRST_ORDER_ONLY), known.width)
    factor = basis * jnp.sqrt(weights)
    change = _change_of(moving, factor, weights, can_jump, known)
    return 2 * hermitian_part(product(change, dagger(factor)))


def _descending(a: Matrix, count: int | None) -> tuple[Spectrum, Factor]:
    """So many eigenpairs, with the largest first, and 0 for the eigenvalues off the support."""
    values, vectors = eigh(a)
    return jnp.where(values > SUPPORT, values, 0.0)[::-1][:count], vectors[:, ::-1][:, :count]


def _change_of(
    moving: Moving, factor: Factor, weights: Spectrum, can_jump: Flag, known: Known
) -> Factor:
    """dT for a factor of norm 1 with orthogonal columns, whose squared norms are the weights."""
    problem = moving.problem.with_kernels()
    size = jnp.sqrt(problem.detected(factor))
    raw = problem.operators.factor_probabilities(factor / size)
    change = size * _keep_likelihood(moving, factor / size, weights / size**2, raw, known)
    change -= factor * jnp.sum(factor.real * change.real + factor.imag * change.imag)
    if known.pinned:
        return change
    columns, fitted = factor * _inverse_roots(weights), problem.observed_weights * raw
    constraints = FaceConstraints(problem, columns, weights > 0, fitted)
    pinned = problem.differs_from_data(fitted) & ~can_jump
    pinned |= problem.operators.determines(problem.observed)
    if speed.STATIC_RANKS_DIM <= problem.dim < speed.FACTOR_ONLY_DIM:  # the fit did not check it
        pinned = only_if(~pinned, partial(pins_the_state, constraints), pinned)
    correction = partial(_keep_entropy, moving, constraints, factor, weights, change)
    return change + only_if(~pinned, correction, jnp.zeros_like(change))


def _inverse_roots(weights: Spectrum) -> Spectrum:
    return (weights > 0) * lax.rsqrt(jnp.where(weights > 0, weights, 1.0))


def _pulls(problem: Problem, raw: Outcomes) -> Outcomes:
    """The y with −R = Σ y_j Π_j, at the means `raw` of the unweighted operators."""
    slopes = problem.noise.loss(problem.observed_weights * raw, problem.wanted)[1]
    return problem.observed_weights * (slopes - problem.observed)


def _maps_of(problem: Problem, width: int) -> OperatorMap:
    """The operators in the form whose derivative is the cheapest."""
    quick = problem.operators.with_kernels()
    return quick if quick.prefers_factor(width) else problem.operators


def _keep_likelihood(
    moving: Moving, factor: Factor, weights: Spectrum, raw: Outcomes, known: Known
) -> Factor:
    """Some dT that keeps (G − R)T = 0, for a factor with tr(TT†G) = 1."""
    problem, width = moving.problem, factor.shape[1]
    y, curvature = jax.linearize(partial(_pulls, problem), raw)
    dy, push = moving.change(lambda own: (_pulls(own, raw), own.total_times(factor)))
    if moving.operators_move:
        dy += curvature(
            moving.change(lambda own: _maps_of(own, width).factor_probabilities(factor))
        )
        push += moving.change(lambda own: _maps_of(own, width).apply(y, factor))

    # The push is Σ dy_j Π_j T and the rest. With the transpose of the first part as a result too,
    # the whole map is symmetric, so reverse mode needs no transpose of a kernel.
    def solve(both: Outcomes) -> Outcomes:
        dy, push = both[: len(y)], both[len(y) :].reshape(width, -1)

        def on_columns(count: int) -> Outcomes:
            hessian = _Hessian(
                problem.with_kernels(), factor[:, :count], weights[:count], y, curvature
            )
            change = hessian.solve(from_parts(push[:count]) + hessian.pushed_by(dy))
            rest = jnp.pad(to_parts(change), ((0, width - count), (0, 0)))
            return jnp.concatenate([hessian.overlaps(change), rest.ravel()])

        if known.width:
            return on_columns(width)
        return by_rank(jnp.sum(weights > 0), width, on_columns, speed.NARROW_DERIVATIVE_WIDTH)

    solved = symmetric_map(solve, jnp.concatenate([dy, to_parts(push).ravel()]))
    return -from_parts(solved[len(y) :].reshape(width, -1))


class _Hessian:
    """dT ↦ (G − R)dT − dR·T, with the products that the solver has."""

    def __init__(
        self, problem: Problem, factor: Factor, weights: Spectrum, y: Outcomes, curvature: Callable
    ) -> None:
        self.problem, self.operators = problem, problem.operators
        self.factor, self.weights, self.y, self.curvature = factor, weights, y, curvature
        self.on_factor = self.operators.prefers_factor(len(weights))
        self.slack = None if self.on_factor else problem.total + self.operators.adjoint(y)
        large = problem.dim >= speed.FACTOR_ONLY_DIM  # else it would only add compile time
        self.stiffness = stiffness_of(problem, factor, to_parts(factor)) if large else weights

    def pushed_by(self, dy: Outcomes) -> Factor:
        return self.operators.apply(dy, self.factor)

    def overlaps(self, change: Factor) -> Outcomes:
        """Re tr(dT†Π_j T), which is the transpose of `pushed_by`."""
        if not self.on_factor:
            return self.operators.forward(hermitian_part(product(change, dagger(self.factor))))
        size = jnp.linalg.norm(change) + 1e-300
        ahead, behind = (self.factor + sign * change / size for sign in (1, -1))
        measure = self.operators.factor_probabilities
        return (measure(ahead) - measure(behind)) * size / 4

    def times(self, change: Factor) -> Factor:
        pushed = self.pushed_by(self.curvature(2 * self.overlaps(change)))
        if self.slack is not None:
            return pushed + product(self.slack, change)
        return pushed + self.problem.total_times(change) + self.operators.apply(self.y, change)

    def in_float32(self) -> Callable[[Factor], Factor]:
        """`times` at a fifth of its cost, from the change of the slope over a very short step."""
        origin = to_parts(self.factor)
        around = self.problem.corrections_around(origin)

        def times(change: Factor) -> Factor:
            length = _SHORT_STEP / (jnp.linalg.norm(change) + 1e-100)
            slope = around.evaluate(origin + length * to_parts(change))[1]
            return from_parts(slope - around.slope) / length

        return times

    def turn_of(self, change: Factor) -> Block:
        """The K = −K† for which TK is the part of dT along T ↦ TU, which keeps the state."""
        inner, sums = product(dagger(self.factor), change), self.weights[:, None] + self.weights
        return (inner - dagger(inner)) / jnp.where(sums > 0, sums, 1.0)

    def without_turns(self, change: Factor) -> Factor:
        return (change - product(self.factor, self.turn_of(change))) * (self.weights > 0)

    def resisting_turns(self, times: Callable[[Factor], Factor]) -> Callable[[Factor], Factor]:
        """The map with a curvature for the turns too, along which rounding would else gather."""
        curvatures = FISHER * jnp.minimum(self.stiffness[:, None], self.stiffness)
        return lambda own: times(own) + product(self.factor, curvatures * self.turn_of(own))

    def solve(self, push: Factor) -> Factor:
        """The dT that gives this push, or NaN if conjugate gradients fail."""
        # A column's curvature is its stiffness, plus the slack of the directions it may turn to.
        used, dim = self.weights > 0, self.problem.dim
        slack = jnp.abs(dim + self.y @ self.operators.traces()) / jnp.maximum(dim - used.sum(), 1)
        scales = used * lax.rsqrt(self.stiffness + _SLACK_SHARE * slack + LEAST_CURVATURE)
        # Within the support there is no slack.
        within = used * lax.rsqrt(FISHER * self.stiffness + LEAST_CURVATURE)
        extra, support = (
            jnp.maximum(within - scales, 0.0),
            self.factor * _inverse_roots(self.weights),
        )

        def eased(change: Factor) -> Factor:
            """The root of the preconditioner."""
            return scales * change + product(support, extra * product(dagger(support), change))

        def scaled(times: Callable[[Factor], Factor]) -> Callable[[Parts], Parts]:
            return jax.jit(lambda x: to_parts(eased(times(eased(from_parts(x))))) + _RIDGE * x)

        target, exact = to_parts(eased(self.without_turns(push))), scaled(self.times)
        if self.problem.corrects_in_float32(len(used)):
            rough = scaled(self.resisting_turns(self.in_float32()))
            x = refined_solve(exact, rough, target, _STEPS, _TOLERANCE)
        else:
            x = conjugate_gradients(exact, target, _STEPS, _TOLERANCE)
        return self.without_turns(eased(from_parts(x)))


def _keep_entropy(
    moving: Moving, constraints: FaceConstraints, factor: Factor, weights: Spectrum, change: Factor
) -> Factor:
    """The move within the ML set that brings log ρ back into the measured span."""
    columns, face, width = constraints.columns, constraints.face, len(weights)
    inverse_roots, logs = _inverse_roots(weights), jnp.log(jnp.where(face, weights, 1.0))
    u = constraints.fit(jnp.diag(logs).astype(complex), _TOLERANCE / 10)[0] * constraints.scales

    def exponent_on_face(problem: Problem, operators: OperatorMap, factor: Factor) -> Factor:
        """Σ u_j (Π_j − q_j G)V, less any multiple of V."""
        pushed = operators.apply(problem.observed_weights * u, columns)
        if problem.total_is_identity:
            return pushed
        return pushed - (u @ problem.shares(outer(factor))) * problem.total_times(columns)

    def on_face(model: Model, data: Outcomes, factor: Factor) -> Block:
        problem = _problem_of(model, data)
        return product(dagger(columns), exponent_on_face(problem, _maps_of(problem, width), factor))

    inside = product(dagger(columns), change)
    turn = (change - product(columns, inside)) * inverse_roots
    pushed = exponent_on_face(constraints.problem, constraints.problem.operators, factor)
    forced = 2 * hermitian_part(product(dagger(pushed), turn))
    if moving.operators_move or not constraints.problem.total_is_identity:
        forced += jax.jvp(on_face, (*moving.primals, factor), (*moving.tangents, change))[1]
    kernel = exp_divided_differences(logs, weights) * jnp.outer(face, face)

    def response(a: Block) -> Block:
        return kernel * (a - (weights @ jnp.diagonal(a).real) * jnp.eye(width))

    def restoring(excess: Outcomes) -> Outcomes:
        """The packed sum of the constraints whose response has the shares of this excess."""
        du = conjugate_gradients(
            lambda du: constraints.overlaps(response(constraints.combine(du))),
            constraints.overlaps(unpack(excess)),
            _STEPS,
            10 * _TOLERANCE,
        )
        return pack(constraints.combine(du))

    block = 2 * hermitian_part(inside * jnp.sqrt(weights))
    forced += unpack(symmetric_map(restoring, pack(block - response(forced))))
    return product(columns, response(forced) - block) * inverse_roots / 2
