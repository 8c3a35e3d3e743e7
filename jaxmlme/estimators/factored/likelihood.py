"""The first stage: maximum likelihood on ρ ∝ TT†, with an adaptive rank."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...base.linalg import Matrix, Scalar, Spectrum, dagger, eigh, product, trace
from ...base.waiting import is_watched, say
from ...likelihood.certificates import gap_of
from ...likelihood.matrix_free import MANY_WIDTHS, by_rank
from ...likelihood.problem import Problem
from ...optimize.lbfgs import lbfgs
from .plain import misfit, misfit_of_factor

# L-BFGS steps in a round: at first, while the rank changes, and once it is steady.
_FIRST_ROUND, _ROUND, _STEADY_ROUND = 20, 60, 500
STILL = 1e-9
# Real counts give a low rank. So a large problem starts narrow, and at most doubles in a round.
_FIRST_RANK, _STRAY = 16, 0.1
_SLOW = 512  # the dimension from which a round is worth a word of progress


class Split(NamedTuple):
    """Eigenpairs of σ − η(G − R). At the optimum these are σ's, and −η times those of G − R."""

    values: Spectrum
    basis: Matrix
    eta: Scalar

    @property
    def slack(self) -> Spectrum:
        return jnp.maximum(-self.values, 0.0) / self.eta


class Round(NamedTuple):
    sigma: Matrix
    gap: Scalar
    moved: Scalar  # how far the round moved σ
    rank: Int[Array, ""]
    length: Int[Array, ""]
    steps: Int[Array, ""]


def split_of(problem: Problem, sigma: Matrix) -> Split:
    # η keeps the gradient step short of the nearest zero of an observed probability.
    p = problem.probabilities(sigma)
    eta = 0.1 * jnp.min(jnp.where(problem.observed, p / problem.traces, jnp.inf))
    eta = jnp.maximum(eta, 1e-9)
    return Split(*eigh(sigma - eta * problem.balanced(misfit(problem, sigma)[1], sigma)), eta)


def step_scales(weights: Spectrum, slack: Spectrum, floor: Scalar | float) -> Float[Array, "d r"]:
    """1/√(curvature) of T_ab in the eigenbasis: weight b, plus the slack of direction a."""
    return lax.rsqrt(weights + slack[:, None] + floor)


def maximise_likelihood(
    problem: Problem, tolerance: float, stillness: float, budget: Int[Array, ""]
) -> Round:
    memory = 5 if problem.dim > 64 else 30  # of L-BFGS; each entry is as large as T

    def one_round(last: Round) -> Round:
        # A projected gradient step drops spent directions and adds new ones, which sets the rank.
        split = split_of(problem, last.sigma)
        weights = jnp.maximum(split.values, 0.0)
        # A column that is exactly zero has no gradient, so those that may return start small.
        seed = 1e-3 * split.eta * jnp.minimum(last.gap, 1.0) * (split.slack < last.gap)

        def descend(width: int) -> tuple[Matrix, Int[Array, ""]]:
            own = (weights + seed)[-width:]
            own /= jnp.where(rank < wanted, own.sum(), 1.0)
            start = jnp.eye(problem.dim, width, width - problem.dim) * jnp.sqrt(own)
            # What is cut off could be all that an outcome sees, so a little of it stays.
            stray = jnp.cos(jnp.arange(start.size, dtype=float) ** 2).reshape(start.shape)
            start += (rank < wanted) * _STRAY / start.size**0.5 * stray
            scales = step_scales(own, split.slack, jnp.minimum(last.gap, 1.0) / 100 + 1e-7)

            def factor_at(x: Float[Array, "2 d r"]) -> Array:
                return product(split.basis, lax.complex(start + scales * x[0], scales * x[1]))

            def evaluate(x: Float[Array, "2 d r"]) -> tuple[Scalar, Float[Array, "2 d r"]]:
                value, pulled = misfit_of_factor(problem, factor_at(x))
                gradient = 2 * scales * product(adjoint_basis, pulled)
                return value, jnp.stack([gradient.real, gradient.imag])

            origin, allowed = (
                jnp.zeros((2, problem.dim, width)),
                jnp.minimum(last.length, budget - last.steps),
            )
            x, _, steps = lbfgs(
                evaluate,
                origin,
                tolerance=min(tolerance / 30, stillness * 1e-4),
                max_steps=allowed,
                memory=memory,
            )
            factor = factor_at(x)
            return problem.feasible(factor @ dagger(factor)), steps

        adjoint_basis = dagger(split.basis)
        wanted = jnp.sum(weights > 0)
        rank = wanted if problem.dim < MANY_WIDTHS else jnp.minimum(wanted, 2 * last.rank)
        sigma, steps = by_rank(rank, problem.dim, descend)
        gap = gap_of(problem, sigma / trace(sigma))
        length = jnp.minimum(2 * last.length, jnp.where(rank == last.rank, _STEADY_ROUND, _ROUND))
        moved = jnp.linalg.norm(sigma - last.sigma)
        if problem.dim >= _SLOW and is_watched():
            jax.debug.callback(_report, last.steps + steps, rank, gap)
        return Round(sigma, gap, moved, rank, length, last.steps + steps + 1)

    def running(last: Round) -> Bool[Array, ""]:
        return ((last.gap > tolerance) | (last.moved > stillness)) & (last.steps < budget)

    mixed = jnp.eye(problem.dim, dtype=complex) / problem.dim
    one = jnp.float64(1.0)
    first = Round(mixed, one, one, jnp.array(_FIRST_RANK), jnp.int32(_FIRST_ROUND), jnp.int32(0))
    return lax.while_loop(running, one_round, first)


def _report(steps: int, rank: int, gap: float) -> None:
    say(f"solving: step {steps}, rank {rank}, gap {gap:.0e}")
