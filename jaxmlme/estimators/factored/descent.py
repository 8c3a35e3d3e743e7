"""The loss of a factor T, and its descent at a fixed rank by preconditioned L-BFGS."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from ...base import speed
from ...base.types import Factor, Flag, Integer, Matrix, Parts, Scalar
from ...likelihood.problem import Problem
from ...matrices import from_parts, inner, outer, product, to_parts
from ...native.descent import RowArray
from ...optimize.lbfgs import Evaluate, LBFGSState, resume

FISHER = 2.0  # the curvature that the counts give a column, for each unit of its weight
LEAST_CURVATURE = 1e-7
_FLOAT32_NOISE = 1e-7  # what float32 leaves of a value
_FLOAT32_GAIN = 1e-5  # by which a gradient can shrink on corrections around one point


def loss_and_slope(problem: Problem, sigma: Matrix) -> tuple[Scalar, Matrix]:
    """The loss and its gradient G − R, for σ of any trace. It is least at tr(σG) = 1."""
    value, slopes = problem.noise.loss(problem.probabilities(sigma), problem.wanted)
    return value + inner(sigma, problem.unobserved), problem.combine(slopes) + problem.unobserved


def loss_of_factor(problem: Problem, parts: Parts) -> tuple[Scalar, Parts]:
    """Half the loss of σ = TT† and its gradient (G − R)T, once T meets the equalities."""
    if problem.operators.sitewise:
        data = problem.wanted, problem.weights
        value, slope = problem.noise.factor_loss(problem.operators, parts, *data)
        return value / 2, slope
    factor, pull_back = jax.vjp(problem.system.project_factor, from_parts(parts))
    value, slope = loss_and_slope(problem, outer(factor))
    return value / 2, to_parts(pull_back(product(slope, factor).conj())[0].conj())


def stiffness_of(problem: Problem, factor: Factor, columns: Parts) -> Float[Array, " r"]:
    """How firmly the counts hold each column t near TT†: Σ_j f_j/p_j² · t†Π_j t · tr Π_j/D.

    Where all outcomes are about as likely, that is the column's weight. The noise of a nearly pure
    GHZ state falls on outcomes that are else dark, and is held a thousand times as firmly.
    """
    operators, weights = problem.operators, jnp.sum(columns**2, axis=1)
    if not problem.noise.has_poisson_loss:
        return weights
    p = operators.factor_probabilities(factor)
    y = problem.ratios(p) * operators.traces() / (problem.dim * jnp.where(p > 0, p, 1.0))
    pushed = to_parts(operators.apply(y, from_parts(columns)))
    return jnp.maximum(jnp.sum(columns * pushed, axis=1), weights)


class Curvature(NamedTuple):
    """A model of the Hessian. A column turns to a direction against its stiffness and its slack."""

    stiffness: Float[Array, " r"]  # 0 for a column that is not in use
    floor: Scalar  # stands for the slack of all directions but the soft ones
    soft: Complex[Array, "d k"]  # the support, and the directions of least slack
    slacks: Float[Array, " k"]


class _Coordinates:
    """T = X + V·C, with the soft directions V. Each row holds a column of X and then one of C.

    A faint column hardly resists a move along V. So that move has coordinates of its own, which
    are scaled to the curvature of the others. At twelve qubits this saves two steps in three.
    """

    def __init__(self, curvature: Curvature) -> None:
        stiffness, floor, soft, slacks = curvature
        self.metric = (stiffness > 0) / (stiffness + floor)
        softness = 1 / (FISHER * stiffness[:, None] + slacks + LEAST_CURVATURE)
        excess = jnp.maximum(softness * (stiffness + floor)[:, None] - 1, 0.0)
        self.scales = jnp.tile((stiffness > 0)[:, None] * jnp.sqrt(excess), 2)
        self.directions = to_parts(jnp.hstack([soft, 1j * soft]))

    def of(self, parts: Parts) -> RowArray:
        return jnp.hstack([parts, jnp.zeros_like(self.scales)])

    def factor(self, x: RowArray) -> Parts:
        parts, along = jnp.split(x, [self.directions.shape[1]], axis=1)
        return parts + (self.scales * along) @ self.directions

    def gradient(self, slope: Parts) -> RowArray:
        return jnp.hstack([slope, self.scales * (slope @ self.directions.T)])

    def loss(self, loss_of_parts: Evaluate, share: float = 1.0) -> Evaluate:
        def evaluate(x: RowArray) -> tuple[Scalar, RowArray]:
            value, slope = loss_of_parts(self.factor(x))
            return share * value, self.gradient(slope)

        return evaluate


def descend(
    problem: Problem, start: Parts, curvature: Curvature, goal: Scalar, allowed: Integer
) -> tuple[Parts, Scalar, Integer]:
    """Descend until the gradient meets the goal. Return T, the gradient's norm and the steps."""
    coordinates = _Coordinates(curvature)
    memory = 5 if problem.dim > speed.LONG_MEMORY_DIM else 10  # steps, each as large as two factors
    search = LBFGSState.at(coordinates.of(start), memory, 0.3)
    if problem.corrects_in_float32(len(start)):
        found, steps = _by_corrections(problem, coordinates, search, goal, allowed)
    else:
        loss = coordinates.loss(partial(loss_of_factor, problem))
        found = resume(loss, search, goal, allowed, coordinates.metric)
        steps = found.steps
    return coordinates.factor(found.descent.point), found.descent.norm, steps


def _by_corrections(
    problem: Problem, coordinates: _Coordinates, search: LBFGSState, goal: Scalar, allowed: Integer
) -> tuple[LBFGSState, Integer]:
    """Descend in legs, each in float32 around its start, until a start itself meets the goal."""
    metric = coordinates.metric

    def leg(carry: tuple[LBFGSState, Integer, Flag]) -> tuple[LBFGSState, Integer, Flag]:
        search, steps, _ = carry
        around = problem.corrections_around(coordinates.factor(search.descent.point))
        norm = jnp.sqrt(metric @ jnp.sum(coordinates.gradient(around.slope) ** 2, axis=1))
        reachable = jnp.maximum(goal, _FLOAT32_GAIN * norm)
        loss = coordinates.loss(around.evaluate, share=0.5)  # as in `loss_of_factor`
        found = resume(loss, search.reopened(), reachable, allowed - steps, metric, _FLOAT32_NOISE)
        onward = (found.steps > 0) & (found.descent.norm <= reachable)
        return found, steps + found.steps, onward & (steps + found.steps < allowed)

    return lax.while_loop(lambda carry: carry[2], leg, (search, jnp.int32(0), jnp.array(True)))[:2]
