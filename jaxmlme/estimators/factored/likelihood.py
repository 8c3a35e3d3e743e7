"""The first stage: maximum likelihood on σ = TT†, where the rank of T adapts.

Each round takes one projected gradient step, which drops spent directions and adds new ones. A
large state takes it in the span of T and a few Krylov vectors, and forms no D × D matrix. Then
L-BFGS moves T at that rank. Sizes are static, so T has a fixed width and ends in zero columns.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ...base import speed
from ...base.status import Status, first_failure
from ...base.types import Factor, Flag, Integer, Matrix, Outcomes, Parts, Scalar
from ...likelihood.certificates import gap_of
from ...likelihood.problem import Problem
from ...likelihood.span import SUPPORT, by_rank
from ...linalg import eigh
from ...matrices import (
    EPS,
    dagger,
    from_parts,
    generic_columns,
    hermitian_part,
    outer,
    product,
    to_parts,
    trace,
    transposed,
)
from ...measurements.cost import span_bytes
from ...measurements.operators import OperatorMap
from ...native.call import uses_kernels
from ...optimize.lbfgs import lbfgs
from ...physics.states import with_width
from ...runtime.transforms import only_if
from ..protocol import Method, Rounds, Solution, Start
from .descent import Curvature, descend, loss_and_slope, loss_of_factor, stiffness_of

PROBES = 16  # vectors in a Krylov block, and so the most directions that one step can add
_DEPTH = 10  # blocks; the next step resumes from the best of them
_STIR = 1e-10  # generic noise in each block, so that an invariant subspace does not end the search
_UNDECIDED = 1e-7
_OUTSIDE = 1e3  # the slack given to an unused column of T, far above any true one
STILL = 1e-9
# L-BFGS steps in a round: at first, while the rank changes, and once it is steady.
_FIRST_ROUND, _ROUND, _STEADY_ROUND = 10, 80, 500
_FIRST_RANK = 8  # real counts give a low rank, so a large problem starts here and at most doubles
_GRADIENT = 1e-13  # near its rounding, unless D is large
# A descent this long shows a flat direction, where only the least gradient is a small error.
_FLAT_STEPS, _FLAT_GRADIENT = 600, 1e-15
_GAP_PER_GRADIENT = 5.0  # the usual ratio; a wrong guess only costs a round
_SETTLED = 20.0  # with a gap below this many times that, another round could not move σ
_CLEAR_GAP = 1e-10  # a smaller gap would say no more about the face
_FLOAT32_SEARCH = 3e-2  # above this gap, float32 does for the Krylov space
_SLACK_SHARE = 0.12  # of the mean slack: the curvature that even a faint column has
_UNSURE = 5.0  # gaps: the error of a slack
_SEED = 0.03  # of its slope: the weight that a new column is given
_CROWDED_ROUNDS = 3  # with every column in use and more wanted, after which T is too narrow


class Split(NamedTuple):
    """Eigenpairs of σ − η(G − R). At the optimum these are σ's, and −η times those of G − R."""

    values: Float[Array, " k"]
    basis: Complex[Array, "d k"]
    eta: Scalar
    gap: Scalar  # in a subspace, or while σ is far from settled, only an estimate

    @property
    def slack(self) -> Float[Array, " k"]:
        return jnp.maximum(-self.values, 0.0) / self.eta

    @property
    def face(self) -> Bool[Array, " k"]:
        """The kernel of G − R, as far as the gap and rounding can tell."""
        return self.slack < jnp.clip(1e3 * self.gap, 1e-9, 1e-4) + 1e-14 / self.eta

    @property
    def undecided(self) -> Bool[Array, " k"]:
        """Directions with neither weight nor slack, along which a small gap is no small error."""
        return jnp.maximum(self.values, self.slack) < _UNDECIDED

    @property
    def fills_face(self) -> Flag:
        return jnp.all(~self.face | (self.values > SUPPORT))


def subspace_size(width: int) -> int:
    return width + _DEPTH * PROBES


def split_of(problem: Problem, sigma: Matrix, exact: Flag, guess: Scalar) -> Split:
    """The step in the whole space. The gap is only the `guess`, unless `exact` asks for more."""
    slope = problem.balanced(loss_and_slope(problem, sigma)[1], sigma)
    gap = only_if(exact, lambda: gap_of(problem, sigma / trace(sigma)), guess)
    return _split(problem, problem.probabilities(sigma), sigma, slope, gap)


def split_by_krylov(
    problem: Problem, factor: Factor, probes: Complex[Array, "d b"], float32: Flag
) -> Split:
    """The step in a Krylov space that starts from `probes`, for a complete measurement."""
    (dim, width), p = factor.shape, problem.operators.factor_probabilities(factor)
    y = problem.total_weights - problem.ratios(p)
    used = jnp.any(factor != 0, axis=0)
    support, triangle = jnp.linalg.qr(factor)
    support, size = support * used, subspace_size(width)

    def add_block(index: Array, carry: tuple) -> tuple:
        basis, slope, block = carry
        block += _STIR * generic_columns(dim, PROBES, index)
        for _ in range(2):  # the second pass removes the rounding that the first has magnified
            block = jnp.linalg.qr(block - _combined(basis, _overlaps(basis, block)))[0]
        place = width + index * PROBES
        basis = lax.dynamic_update_slice_in_dim(basis, to_parts(block), place, 0)
        block = problem.operators.apply(y, block, float32)
        slope = lax.dynamic_update_slice_in_dim(slope, dagger(_overlaps(basis, block)), place, 0)
        return basis, slope, block

    own = product(dagger(support), problem.operators.apply(y, support, float32))
    own += _OUTSIDE * jnp.diag(~used)
    room = (0, size - width)
    first = jnp.pad(to_parts(support), (room, (0, 0))), jnp.pad(own, room), probes
    basis, slope, _ = lax.fori_loop(0, _DEPTH, add_block, first)
    slope = jnp.tril(slope) + dagger(jnp.tril(slope, -1))
    sigma = jnp.pad(outer(triangle), room)
    split = _split(problem, problem.observed_weights * p, sigma, slope, -eigh(slope)[0][0])
    return split._replace(basis=_combined(basis, split.basis))


def _overlaps(basis: Parts, columns: Factor) -> Complex[Array, "k b"]:
    """V†·columns, as one real product that does not copy the long V."""
    both = to_parts(jnp.hstack([columns, -1j * columns]))
    return lax.complex(*jnp.split(basis @ both.T, 2, axis=1))


def _combined(basis: Parts, weights: Complex[Array, "k b"]) -> Factor:
    """V·weights, likewise."""
    real, imag = jnp.split(transposed(jnp.hstack([weights.real, weights.imag])) @ basis, 2)
    return from_parts(real) + 1j * from_parts(imag)


def _split(problem: Problem, p: Outcomes, sigma: Matrix, slope: Matrix, gap: Scalar) -> Split:
    # η keeps the gradient step short of the nearest zero of an observed probability.
    eta = 0.1 * jnp.min(jnp.where(problem.observed, p / problem.traces, jnp.inf))
    eta = jnp.maximum(eta, 1e-9)
    return Split(*eigh(sigma - eta * slope), eta, jnp.maximum(gap, 0.0))


class Round(NamedTuple):
    factor: Factor  # with tr σG = 1
    split: Split  # at that factor
    moved: Scalar  # how far the last round moved σ
    gradient: Scalar  # the norm with which it ended
    rank: Integer
    length: Integer
    crowded: Integer
    steps: Integer
    done: Flag

    def sigma(self, problem: Problem) -> Matrix:
        return problem.system.project(outer(self.factor))

    def progress(self) -> str:
        return f"step {self.steps}, rank {self.rank}, gap {float(self.split.gap):.0e}"


def maximise_likelihood(
    problem: Problem,
    tolerance: float,
    stillness: float,
    budget: Integer,
    width: int | None,
    start: Factor | None,
) -> Rounds:
    """The search for an ML factor. Given a `width`, it is that narrow and σ is never formed."""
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
            split = split_by_krylov(problem, last.factor, probes, last.split.gap > _FLOAT32_SEARCH)
        settled = still | (arrived & (split.gap < _SETTLED * goal))
        if width is not None:  # a doubt about the face would cost a dense solve
            settled &= split.fills_face | (split.gap < _CLEAR_GAP)
        done = spent | (~(split.gap > tolerance) & settled)
        last = last._replace(split=split, done=done)
        return only_if(~done, partial(_improve, problem, last, goal, budget), last)

    def first() -> Round:
        factor, one, zero = _first_factor(problem, width, start), jnp.float64(1.0), jnp.int32(0)
        unknown = jnp.zeros(size), generic_columns(problem.dim, size), one, one
        rank = jnp.any(factor != 0, axis=0).sum(dtype=jnp.int32)
        no, length = jnp.array(False), jnp.int32(_FIRST_ROUND)
        return Round(factor, Split(*unknown), one, one, rank, length, zero, zero, no)

    return Rounds(first, one_round)


def _first_factor(problem: Problem, width: int | None, start: Factor | None) -> Factor:
    dim, width = problem.dim, width or problem.dim
    cold = jnp.eye(dim, dtype=complex)
    if dim >= speed.NARROW_START_DIM:
        cold = with_width(generic_columns(dim, _FIRST_RANK), width)
    if start is None:
        return _normalised(problem, cold)
    # A start that is zero, or that has lost what an outcome sees, explains the counts worse.
    both = jnp.stack([cold / jnp.linalg.norm(cold), with_width(start, width)])
    values = lax.map(lambda factor: loss_of_factor(problem, to_parts(factor))[0], both)
    return _normalised(problem, jnp.where(values[1] < values[0], both[1], both[0]))


def _improve(problem: Problem, last: Round, goal: Scalar, budget: Integer) -> Round:
    split, (dim, width) = last.split, last.factor.shape
    gap, slack = jnp.minimum(split.gap, 1.0), split.slack
    # A column that is exactly zero has no gradient, so those that may return start small.
    weights = jnp.maximum(split.values, 1e-3 * split.eta * gap * (slack < gap))
    if width < dim:  # η is then so small that a new column would have no gradient to grow by
        weights += _SEED * jnp.clip(split.values / split.eta, 0.0, gap)
    wanted = jnp.sum(weights > 0, dtype=jnp.int32)
    room = jnp.minimum(width, 2 * last.rank) if dim >= speed.NARROW_START_DIM else width
    rank = jnp.minimum(wanted, room)
    weights = weights[::-1][:width] * (jnp.arange(width) < rank)
    start = to_parts(split.basis[:, ::-1][:, :width] * jnp.sqrt(weights))

    # A column's curvature is its stiffness, plus the slack of the directions that it may turn to.
    stiffness = stiffness_of(problem, last.factor, start) if width < dim else weights
    pressed = (slack > 0) & (slack < 2)
    floor = _SLACK_SHARE * (slack @ pressed) / jnp.maximum(pressed.sum(), 1) + gap / 100 + 1e-7
    allowed = jnp.minimum(last.length, budget - last.steps)

    def on_columns(columns: int) -> tuple[Parts, Scalar, Integer]:
        soft = columns if width < dim else 0
        basis, slacks = split.basis[:, ::-1][:, :soft], slack[::-1][:soft] + _UNSURE * gap
        curvature = Curvature(stiffness[:columns], floor, basis, slacks)
        parts, gradient, steps = descend(problem, start[:columns], curvature, goal, allowed)
        return jnp.pad(parts, ((0, width - columns), (0, 0))), gradient, steps

    ranks = speed.STATIC_RANKS if uses_kernels() else speed.TWIN_RANKS
    parts, gradient, steps = by_rank(rank, width, on_columns, ranks=ranks)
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


def _normalised(problem: Problem, factor: Factor) -> Factor:
    factor = problem.system.project_factor(factor)
    return factor * lax.rsqrt(problem.detected(factor))


def state_of(factor: Factor) -> Matrix:
    rho = hermitian_part(factor @ dagger(factor))
    return rho / trace(rho)


@dataclass(frozen=True, kw_only=True)
class MaximumLikelihood(Method):
    """Some ML state, with no regard to entropy. It is not unique, so it has no derivative.

    Examples:
        >>> method = jm.MaximumLikelihood(max_steps=500)  # for estimate(m, counts, method=method)
    """

    max_steps: int = 20_000

    _name = "ml"
    _derivative = "Plain ML has no derivative, as its state is not unique. Use method='auto'."

    def _solve(self, problem: Problem, start: Start) -> Solution:
        evaluate = partial(loss_of_factor, problem.with_kernels())
        mixed = jnp.eye(problem.dim, 2 * problem.dim) / problem.dim**0.5
        budget = jnp.where(start.skip, 0, self.max_steps)
        parts, norm, steps = lbfgs(evaluate, mixed, tolerance=5e-16, max_steps=budget, memory=20)
        exhausted = (steps >= self.max_steps) & (norm > 1e-11)
        status = first_failure((exhausted, Status.BUDGET_EXHAUSTED))
        return Solution(state_of(from_parts(parts)), status, steps)

    def _work_bytes(self, operators: OperatorMap) -> float:
        return 16.0 * 100 * operators.dim**2 + span_bytes(operators)
