"""The first stage: maximum likelihood on σ = TT†, where the rank of T adapts.

Each round takes one projected gradient step, which drops spent directions and adds new ones. Then
L-BFGS moves T at that rank. Sizes are static, so T has a fixed width and ends in zero columns.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from ...likelihood.matrix_free import by_rank
from ...likelihood.problem import Problem
from ...linalg.matrices import EPS, Matrix, Scalar, dagger, generic_columns, product
from ...native.sites import Factor, from_parts, to_parts
from ...optimize.lbfgs import Search, resume
from ...physics.states import with_width
from ...runtime.transforms import only_if
from ...runtime.waiting import is_watched, say
from .plain import misfit_of_factor
from .split import PROBES, Split, split_by_krylov, split_of, subspace_size

STILL = 1e-9
# L-BFGS steps in a round: at first, while the rank changes, and once it is steady.
_FIRST_ROUND, _ROUND, _STEADY_ROUND = 10, 80, 500
# Real counts give a low rank. So a large problem starts narrow, and at most doubles in a round.
_STARTS_NARROW, _FIRST_RANK = 64, 8
_GRADIENT = 1e-13  # near its rounding, unless D is large
# A descent this long shows a flat direction, where only the least gradient is a small error.
_FLAT_STEPS, _FLAT_GRADIENT = 600, 1e-15
_GAP_PER_GRADIENT = 5.0  # as a rule
_SETTLED = 20.0  # with a gap below this many times that, another round could not move σ
_CLEAR_GAP = 1e-10  # a smaller gap would say no more about the face
_COARSE_GAP, _COARSE_SEARCH = 3e-5, 3e-2  # above these, float32 does for L-BFGS and for Krylov
_COARSE_GRADIENT, _COARSE_NOISE = 1e-6, 1e-7  # what its rounding leaves of a slope and of a value
_SLACK_SHARE = 0.12  # of the mean slack: the curvature that even a faint column has
_SEED = 0.03  # of its slope: the weight that a new column is given
_CROWDED_ROUNDS = 3  # with every column in use and more wanted, after which T is too narrow
_SLOW = 256  # the dimension from which a round is worth a word of progress


class Round(NamedTuple):
    factor: Factor  # with tr σG = 1
    split: Split  # at that factor
    moved: Scalar  # how far the last round moved σ
    gradient: Scalar  # the norm with which it ended
    rank: Int[Array, ""]
    length: Int[Array, ""]
    crowded: Int[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]

    def sigma(self, problem: Problem) -> Matrix:
        return problem.feasible(product(self.factor, dagger(self.factor)))


def maximise_likelihood(
    problem: Problem,
    tolerance: float,
    stillness: float,
    budget: Int[Array, ""],
    width: int | None = None,
    start: Factor | None = None,
) -> Round:
    """Given a `width`, T is that narrow and σ is never formed. `start` is used if it helps."""
    size = problem.dim if width is None else subspace_size(width)
    usual = min(tolerance / 30, max(_GRADIENT, EPS * problem.dim) * stillness / STILL)

    def one_round(last: Round) -> Round:
        flat = (last.steps > _FLAT_STEPS) & (width is None) & (stillness < math.inf)
        goal = jnp.where(flat, _FLAT_GRADIENT, usual)
        arrived, still = last.gradient <= goal, last.moved <= stillness
        spent = (last.steps >= budget) | (last.crowded >= _CROWDED_ROUNDS)
        if width is None:
            guess = _GAP_PER_GRADIENT * last.gradient
            split = split_of(problem, last.sigma(problem), arrived | still | spent, guess)
        else:
            unused = size - last.rank - PROBES  # the best directions that T does not have
            probes = lax.dynamic_slice_in_dim(last.split.basis, unused, PROBES, 1)
            split = split_by_krylov(problem, last.factor, probes, last.split.gap > _COARSE_SEARCH)
        if problem.dim >= _SLOW and is_watched():
            jax.debug.callback(_report, last.steps, last.rank, split.gap)
        settled = still | (arrived & (split.gap < _SETTLED * goal))
        if width is not None:  # a doubt about the face would cost a dense solve
            settled &= split.fills_face | (split.gap < _CLEAR_GAP)
        done = spent | (~(split.gap > tolerance) & settled)
        last = last._replace(split=split, done=done)
        return only_if(~done, partial(_improve, problem, last, goal, budget), last)

    factor, one, zero = _first_factor(problem, width, start), jnp.float64(1.0), jnp.int32(0)
    unknown = jnp.zeros(size), generic_columns(problem.dim, size), one, one
    rank = jnp.any(factor != 0, axis=0).sum(dtype=jnp.int32)
    no, length = jnp.array(False), jnp.int32(_FIRST_ROUND)
    first = Round(factor, Split(*unknown), one, one, rank, length, zero, zero, no)
    return lax.while_loop(lambda last: ~last.done, one_round, first)


def _first_factor(problem: Problem, width: int | None, start: Factor | None) -> Factor:
    dim, width = problem.dim, width or problem.dim
    cold = jnp.eye(dim, dtype=complex)
    if dim >= _STARTS_NARROW:
        cold = with_width(generic_columns(dim, _FIRST_RANK), width)
    if start is None:
        return _normalised(problem, cold)
    # A start that is zero, or that has lost what an outcome sees, explains the counts worse.
    both = jnp.stack([cold / jnp.linalg.norm(cold), with_width(start, width)])
    values = lax.map(lambda factor: misfit_of_factor(problem, to_parts(factor))[0], both)
    return _normalised(problem, jnp.where(values[1] < values[0], both[1], both[0]))


def _improve(problem: Problem, last: Round, goal: Scalar, budget: Int[Array, ""]) -> Round:
    split, (dim, width) = last.split, last.factor.shape
    gap, slack = jnp.minimum(split.gap, 1.0), split.slack
    # A column that is exactly zero has no gradient, so those that may return start small.
    weights = jnp.maximum(split.values, 1e-3 * split.eta * gap * (slack < gap))
    if width < dim:  # η is then so small that a new column would have no gradient to grow by
        weights += _SEED * jnp.clip(split.values / split.eta, 0.0, gap)
    wanted = jnp.sum(weights > 0, dtype=jnp.int32)
    rank = jnp.minimum(
        wanted, jnp.minimum(width, 2 * last.rank) if dim >= _STARTS_NARROW else width
    )
    weights = weights[::-1][:width] * (jnp.arange(width) < rank)
    start = to_parts(split.basis[:, ::-1][:, :width] * jnp.sqrt(weights))

    # A column's curvature is its weight, plus the slack of the directions that it may turn to.
    pressed = (slack > 0) & (slack < 2)
    floor = _SLACK_SHARE * (slack @ pressed) / jnp.maximum(pressed.sum(), 1) + gap / 100 + 1e-7
    metric = (weights > 0) / (weights + floor)
    rough = (gap > _COARSE_GAP) & (last.gradient > _COARSE_GRADIENT)
    allowed = jnp.minimum(last.length, budget - last.steps)

    def descend(columns: int) -> tuple[Array, Scalar, Int[Array, ""]]:
        coarse = problem.measurement._prefers_factor(columns) & rough
        found = resume(
            partial(misfit_of_factor, problem, coarse=coarse),
            Search.at(start[:columns], _memory(dim), 0.3),
            jnp.where(coarse, jnp.maximum(goal, _COARSE_GRADIENT), goal),
            allowed,
            metric[:columns],
            coarse * _COARSE_NOISE,
        )
        parts = jnp.pad(found.descent.point, ((0, width - columns), (0, 0)))
        return parts, found.descent.norm, found.steps

    parts, gradient, steps = by_rank(rank, width, descend)
    shifts = jnp.linalg.norm(parts - start, axis=1)
    steady = jnp.where(rank == last.rank, _STEADY_ROUND, _ROUND)
    return last._replace(
        factor=_normalised(problem, from_parts(parts)),
        moved=jnp.linalg.norm(shifts * (2 * jnp.sqrt(weights) + shifts)),
        gradient=gradient,
        rank=rank,
        length=jnp.minimum(2 * last.length, steady),
        crowded=jnp.where((wanted > width) & (last.rank == width), last.crowded + 1, 0),
        steps=last.steps + steps + 1,
    )


def _memory(dim: int) -> int:
    """The pairs that L-BFGS remembers. Each is as large as two factors."""
    return 5 if dim > 64 else 10


def _normalised(problem: Problem, factor: Factor) -> Factor:
    if sides := problem.measurement._sides:
        factor = sides.preserving_factor(factor)
    seen = factor if problem.measurement._complete else product(problem.total, factor)
    return factor * lax.rsqrt(jnp.vdot(factor, seen).real)


def _report(steps: int, rank: int, gap: float) -> None:
    say(f"solving: step {steps}, rank {rank}, gap {gap:.0e}")
