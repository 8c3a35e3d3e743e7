"""How wrong the apparatus may be: what a tolerance ε costs a claim, and the least that fits.

Settings: each true distribution is within total variation ε of the model's, for one common state.
One group that does not sum to 1: each true operator is within ε‖Π_j‖ of the stated one, up to a
common factor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float

from ...likelihood.problem import Problem
from ...linalg.matrices import Matrix, Scalar, dagger, inner, product
from ...measurements.grouping import Outcomes
from .background import Background

_SUMS_TO_ONE = 1e-6
_ROUNDS = 150  # of the search for the least tolerance, which is then right to about 1%
_FIRST_RETREAT = 1e-3  # of ε; it doubles while ε stays too large
_LEVELLINGS = 6  # Newton steps on a piecewise linear function
# A heuristic. The least tolerance is a small part of the true error, and is 0 where none shows.
FRAGILE_BELOW, FRAGILE_FACTOR = 0.005, 3.0


class Line(NamedTuple):
    """Upper bounds on a mean, value + ε·price, that all hold together."""

    value: Float[Array, "*batch n"]
    price: Float[Array, "*batch n"]

    def at(self, tolerance: Scalar | float) -> Float[Array, "*batch n"]:
        return self.value + tolerance * self.price

    def lasts(self) -> Float[Array, "*batch n"]:
        """The tolerance up to which each is negative."""
        return jnp.clip(-self.value / jnp.maximum(self.price, 1e-300), 0.0, 1.0)


class Apparatus(NamedTuple):
    problem: Problem
    by_setting: Bool[Array, ""]  # which of the two meanings ε has
    possible: Bool[Array, " m"]
    norms: Outcomes  # at least ‖Π_j‖, and equal to it at rank 1
    brightest: Scalar  # at least λ_max(G)
    background: Background | None
    allowance: Scalar  # the tolerance that a calibration's error takes, before any other

    def ranges(self, d: Outcomes) -> tuple[Float[Array, " s"], Float[Array, " s"]]:
        """The least and the largest of d in each setting."""
        grouping = self.problem.measurement._grouping
        ends = jnp.where(self.possible[:, None], jnp.stack([-d, d], 1), -jnp.inf)
        largest = jax.ops.segment_max(ends, grouping.index, grouping.count)
        low, high = jnp.where(largest > -jnp.inf, largest, 0.0).T
        return -low, high

    def spread(self, d: Outcomes) -> Scalar:
        """The most that a unit of tolerance moves Σ d_j p_j: in units of tr σG, or else of tr σ."""
        low, high = self.ranges(d)
        shares = self.problem.measurement._grouping.totals(self.problem.frequencies)
        return jnp.where(self.by_setting, shares @ (high - low), jnp.abs(d) @ self.norms)

    def line(self, value: Scalar | float, d: Outcomes) -> Line:
        """A bound that took Σ d_j tr ρΠ_j ≥ 0 as exact, with what the apparatus adds to it."""
        if self.background is not None:
            grouping = self.problem.measurement._grouping
            shifts = self.background.shifts(grouping, d, self.ranges(d))
            value += self.brightest * grouping.totals(self.problem.frequencies) @ shifts
        price = self.spread(d) * jnp.where(self.by_setting, self.brightest, 1.0)
        return Line(value + self.allowance * price, price)

    def operator(self, d: Outcomes, shift: Matrix | None = None) -> Matrix:
        """Σ d_j Π_j, over every outcome. With a shift, its part along the equalities is −shift."""
        operator = self.problem.measurement._adjoint(self.problem.weights * d)
        return operator if shift is None else self.problem.reduced(operator) - shift


def apparatus_of(problem: Problem, background: Background | None, allowance: Scalar) -> Apparatus:
    measurement, identity = problem.measurement, jnp.eye(problem.dim, dtype=complex)
    traces = problem.weights * measurement._traces()
    by_setting, norms, brightest = jnp.array(True), traces, jnp.float64(1.0)
    if not measurement._complete:
        brightest += jnp.linalg.norm(problem.total - identity)
        if measurement._grouping.count == 1 + bool(measurement._equalities):
            by_setting = ~problem.lossy & (jnp.abs(problem.weights[0] - 1) < _SUMS_TO_ONE)
            norms = problem.weights * jnp.linalg.norm(measurement._packed(identity), axis=1)
    return Apparatus(problem, by_setting, traces > 0, norms, brightest, background, allowance)


def is_fragile(break_even: Scalar, least: Scalar) -> Bool[Array, ""]:
    return break_even <= jnp.maximum(FRAGILE_BELOW, FRAGILE_FACTOR * least)


def least_tolerance(apparatus: Apparatus, rho: Matrix, allowed: Scalar, needed: Array) -> Scalar:
    """The least ε at which some state brings KL(f ‖ p′) down to `allowed`; 0 unless `needed`.

    It starts at the ML state. Each round takes a Newton step in ε, and a gradient step in √σ.
    """
    problem, f = apparatus.problem, apparatus.problem.frequencies
    identity = jnp.eye(problem.dim)

    def one_round(carry: tuple) -> tuple:
        sigma, tolerance, count, last = carry
        p = jnp.maximum(problem.weights * problem.measurement._forward(sigma), 0.0)
        reach = tolerance * apparatus.norms * inner(sigma, identity)
        moved = jnp.clip(f, p - reach, p + reach)
        ratios = jnp.where(moved > 0, f / jnp.maximum(moved, 1e-300), 1.0)
        ratios = jnp.where(apparatus.by_setting, _levelled(problem, p, tolerance), ratios)
        leftover = jnp.where(apparatus.by_setting, 0.0, moved.sum() - 1)
        divergence = jnp.maximum(xlogy(f, ratios).sum() + leftover, 0.0)

        shape = jnp.where(apparatus.by_setting, problem.total, identity)
        spread = apparatus.spread(ratios - 1)
        slope = apparatus.operator(ratios - 1) + tolerance * spread * shape
        slope = problem.balanced(slope, sigma)
        turn = identity + slope / (2 * apparatus.brightest + jnp.linalg.norm(slope))
        sigma = problem.feasible(product(product(turn, sigma), dagger(turn)))
        sigma /= jnp.where(apparatus.by_setting, inner(sigma, problem.total), 1.0)
        # √KL is nearly linear in ε.
        step = 2 * (divergence - jnp.sqrt(divergence * allowed)) / (spread * inner(sigma, shape))
        # Past the answer KL is flat. A long way back would only overshoot again.
        back = jnp.minimum(2 * last, -_FIRST_RETREAT * tolerance)
        step = jnp.where(divergence > allowed / 100, step, back)
        next_tolerance = jnp.clip(tolerance + step, tolerance / 2, 1.0)
        return sigma, next_tolerance, count + 1, next_tolerance - tolerance

    zero = jnp.float64(0.0)
    first = (rho / inner(rho, problem.total), zero, jnp.where(needed, 0, _ROUNDS), zero)
    return lax.while_loop(lambda carry: carry[2] < _ROUNDS, one_round, first)[1]


def _levelled(problem: Problem, p: Outcomes, tolerance: Scalar) -> Outcomes:
    """f/p′, for the likeliest p′ within total variation ε of p: f/p, clipped at both ends."""
    f, own_total = problem.frequencies, problem.measurement._grouping.own_total
    mass = tolerance * own_total(f)

    def level(sign: Scalar) -> Outcomes:
        def newton(_: int, scale: Outcomes) -> Outcomes:
            excess = jnp.maximum(sign * (scale * f - p), 0.0)
            rate = jnp.maximum(own_total(f * (excess > 0)), 1e-30)
            return scale - sign * jnp.maximum(own_total(excess) - mass, 0.0) / rate

        return lax.fori_loop(0, _LEVELLINGS, newton, jnp.ones_like(f))

    raised, lowered = jax.vmap(level)(jnp.array([1.0, -1.0]))
    return jnp.clip(f / jnp.maximum(p, 1e-300), 1 / lowered, 1 / jnp.maximum(raised, 1e-300))
