"""How wrong the apparatus may be: what a tolerance ε costs a claim, and the least that fits.

Settings: each true distribution is within total variation ε of the model's, for one common state.
One group that does not sum to 1: each true operator is within ε‖Π_j‖ of the stated one, up to a
common factor.

A background and a calibration of the readout have errors of their own, which a claim pays for too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import xlogy
from jaxtyping import Array, Bool, Float

from ...base import policy
from ...base.types import Flag, Matrix, Outcomes, Scalar
from ...likelihood.problem import Problem
from ...matrices import dagger, inner, product
from ...measurements.model import Grouping

_SUMS_TO_ONE = 1e-6
_ROUNDS = 150  # of the search for the least tolerance, which is then right to about 1%
_FIRST_RETREAT = 1e-3  # of ε; it doubles while ε stays too large
_LEVELLINGS = 6  # Newton steps on a piecewise linear function


class Background(NamedTuple):
    """How far the share β of each setting that is background may be from its guess.

    The expected background B is known, and the signal is not. Given its total N, a setting's
    Poisson counts are multinomial, with shares (1 − β)·p + β·b, where β = B/E[N] and b sums to 1.
    The operators hold the guess B/N, which depends on the totals alone, so bets stay fair. The true
    β lies in the range that a Poisson interval for E[N] gives.
    """

    shape: Outcomes  # b
    errors: Float[Array, "2 s"]  # the true β less the guess, at both ends of its range

    def shifts(self, grouping: Grouping, d: Outcomes, ranges: tuple[Array, Array]) -> Array:
        """How much larger Σ d_j p_j can be in each setting than the operators say."""
        contrasts = grouping.totals(d * self.shape) - jnp.stack(ranges)
        return jnp.maximum((self.errors[:, None] * contrasts).max(axis=(0, 1)), 0.0)


def poisson_range(count: Any, nats: Any) -> tuple[Any, Any]:
    """A range for the mean Λ of a Poisson or binomial count N. Each end fails with e^(−nats).

    Chernoff: that bounds the chance of (N − Λ)²/(2 max(N, Λ)) exceeding those nats.
    """
    return count - (2 * count * nats) ** 0.5, count + nats + (nats**2 + 2 * count * nats) ** 0.5


def background_of(
    given: Float[Array, "2 m"], grouping: Grouping, counts: Outcomes, risk: Array
) -> Background:
    expected, guess = jnp.pad(given, [(0, 0), (0, len(counts) - given.shape[1])])  # for equalities
    shots, total = grouping.totals(counts), grouping.totals(expected)
    nats = jnp.log(2 * jnp.maximum(jnp.sum((shots > 0) & (total > 0)), 1) / risk)
    ends = jnp.stack(poisson_range(shots, nats))
    fractions = total / jnp.maximum(ends, jnp.maximum(total, 1e-300))
    shape = expected / jnp.maximum(grouping.spread(total), 1e-300)
    return Background(shape, fractions - grouping.totals(shape * guess))


def calibration_tolerance(
    matrices: Float[Array, "*n k k"], shots: Float[Array, "*n k"], risk: Any
) -> Scalar:
    """A total variation within which every setting's probabilities are right, but for `risk`."""
    size = matrices.shape[-1]
    misread = matrices * shots[..., None, :] * (1 - np.eye(size))
    nats = jnp.log(max(2, size) * shots.size / risk)
    # A column gains at most on its misreadings together, and loses at most on each of them.
    gain = poisson_range(misread.sum(-2), nats)[1] - misread.sum(-2)
    loss = (misread - jnp.maximum(poisson_range(misread, nats)[0], 0.0)).sum(-2)
    return jnp.sum(jnp.max((gain + loss * (size > 2)) / shots, axis=-1))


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
    by_setting: Flag  # which of the two meanings ε has
    possible: Bool[Array, " m"]
    norms: Outcomes  # at least ‖Π_j‖, and equal to it at rank 1
    brightest: Scalar  # at least λ_max(G)
    background: Background | None
    allowance: Scalar  # the tolerance that a calibration's error takes, before any other

    def ranges(self, d: Outcomes) -> tuple[Float[Array, " s"], Float[Array, " s"]]:
        """The least and the largest of d in each setting."""
        grouping = self.problem.grouping
        ends = jnp.where(self.possible[:, None], jnp.stack([-d, d], 1), -jnp.inf)
        largest = jax.ops.segment_max(ends, grouping.index, grouping.count)
        low, high = jnp.where(largest > -jnp.inf, largest, 0.0).T
        return -low, high

    def spread(self, d: Outcomes) -> Scalar:
        """The most that a unit of tolerance moves Σ d_j p_j: in units of tr σG, or else of tr σ."""
        low, high = self.ranges(d)
        shares = self.problem.grouping.totals(self.problem.frequencies)
        return jnp.where(self.by_setting, shares @ (high - low), jnp.abs(d) @ self.norms)

    def divergence(
        self, p: Outcomes, q: Outcomes, tolerance: Scalar, size: Scalar
    ) -> tuple[Scalar, Outcomes, Scalar]:
        """The least KL(q ‖ p′) for p′ within the tolerance of p, the shares of a σ of this trace.

        Also its slopes: in p, which is 1 − q/p′, and in the trace.
        """
        reach = tolerance * self.norms * size
        moved = jnp.clip(q, p - reach, p + reach)
        ratios = jnp.where(moved > 0, q / jnp.maximum(moved, 1e-300), 1.0)
        ratios = jnp.where(
            self.by_setting, _levelled(self.problem.grouping, q, p, tolerance), ratios
        )
        gains = self.problem.on_equalities(0.0, ratios - 1)
        price = tolerance * self.spread(gains)
        in_trace = jnp.where(self.by_setting, 0.0, -price)
        value = (
            xlogy(q, 1 + gains).sum() - p @ gains - jnp.where(self.by_setting, 1.0, size) * price
        )
        return value, -gains, in_trace

    def line(self, value: Scalar | float, d: Outcomes) -> Line:
        """A bound that took Σ d_j tr ρΠ_j ≥ 0 as exact, with what the apparatus adds to it."""
        if self.background is not None:
            grouping = self.problem.grouping
            shifts = self.background.shifts(grouping, d, self.ranges(d))
            value += self.brightest * grouping.totals(self.problem.frequencies) @ shifts
        price = self.spread(d) * jnp.where(self.by_setting, self.brightest, 1.0)
        return Line(value + self.allowance * price, price)

    def operator(self, d: Outcomes, shift: Matrix | float | None = None) -> Matrix:
        """Σ d_j Π_j, over every outcome. With a shift, its part along the equalities is −shift."""
        operator = self.problem.operators.adjoint(self.problem.weights * d)
        return operator if shift is None else self.problem.reduced(operator) - shift


def apparatus_of(problem: Problem, background: Background | None, allowance: Scalar) -> Apparatus:
    operators, identity = problem.operators, jnp.eye(problem.dim, dtype=complex)
    traces = problem.weights * operators.traces()
    by_setting, norms, brightest = jnp.array(True), traces, jnp.float64(1.0)
    if not operators.complete:
        brightest += jnp.linalg.norm(problem.total - identity)
        if problem.grouping.count == 1 + bool(problem.model.equalities):
            by_setting = ~problem.loses_counts & (jnp.abs(problem.weights[0] - 1) < _SUMS_TO_ONE)
            norms = problem.weights * jnp.linalg.norm(operators.rows(), axis=1)
    return Apparatus(problem, by_setting, traces > 0, norms, brightest, background, allowance)


def is_fragile(break_even: Scalar, least: Scalar) -> Flag:
    return break_even <= jnp.maximum(policy.FRAGILE_BELOW, policy.FRAGILE_FACTOR * least)


def least_tolerance(apparatus: Apparatus, rho: Matrix, allowed: Scalar, needed: Array) -> Scalar:
    """The least ε at which some state brings KL(f ‖ p′) down to `allowed`; 0 unless `needed`.

    It starts at the ML state. Each round takes a Newton step in ε, and a gradient step in √σ.
    """
    problem, f = apparatus.problem, apparatus.problem.frequencies
    identity = jnp.eye(problem.dim)

    def one_round(carry: tuple) -> tuple:
        sigma, tolerance, count, last = carry
        p = jnp.maximum(problem.weights * problem.operators.forward(sigma), 0.0)
        reach = tolerance * apparatus.norms * inner(sigma, identity)
        moved = jnp.clip(f, p - reach, p + reach)
        ratios = jnp.where(moved > 0, f / jnp.maximum(moved, 1e-300), 1.0)
        ratios = jnp.where(
            apparatus.by_setting, _levelled(problem.grouping, f, p, tolerance), ratios
        )
        leftover = jnp.where(apparatus.by_setting, 0.0, moved.sum() - 1)
        divergence = jnp.maximum(xlogy(f, ratios).sum() + leftover, 0.0)

        shape = jnp.where(apparatus.by_setting, problem.total, identity)
        spread = apparatus.spread(ratios - 1)
        slope = apparatus.operator(ratios - 1) + tolerance * spread * shape
        slope = problem.balanced(slope, sigma)
        turn = identity + slope / (2 * apparatus.brightest + jnp.linalg.norm(slope))
        sigma = problem.system.project(product(product(turn, sigma), dagger(turn)))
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


def _levelled(grouping: Grouping, f: Outcomes, p: Outcomes, tolerance: Scalar) -> Outcomes:
    """f/p′, for the likeliest p′ within total variation ε of p: f/p, clipped at both ends."""
    own_total = grouping.own_total
    mass = tolerance * own_total(f)

    def level(sign: Scalar) -> Outcomes:
        def newton(_: int, scale: Outcomes) -> Outcomes:
            excess = jnp.maximum(sign * (scale * f - p), 0.0)
            rate = jnp.maximum(own_total(f * (excess > 0)), 1e-30)
            return scale - sign * jnp.maximum(own_total(excess) - mass, 0.0) / rate

        return lax.fori_loop(0, _LEVELLINGS, newton, jnp.ones_like(f))

    raised, lowered = jax.vmap(level)(jnp.array([1.0, -1.0]))
    return jnp.clip(f / jnp.maximum(p, 1e-300), 1 / lowered, 1 / jnp.maximum(raised, 1e-300))
