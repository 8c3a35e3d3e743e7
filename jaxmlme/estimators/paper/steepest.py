"""Steepest ascent of λS(ρ) + log L(ρ)/N, the approximate method of Teo et al.

Each step is ρ ← (1 + εA) ρ (1 + εA)/trace, with A = R − 1 − λ(log ρ − tr ρ log ρ). A fixed ε needs
about 1/λ steps, so ε follows Barzilai and Borwein, with a check that the functional keeps rising.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...base.checks import require_positive
from ...base.status import Status, first_failure
from ...base.types import Flag, Integer, Matrix, Scalar
from ...likelihood.problem import Problem
from ...linalg.lapack import svd
from ...linalg.matrices import compose, dagger, inner
from ...runtime.transforms import select
from ..factored.plain import loss_and_slope, state_of
from ..protocol import Method, Solution, Start

_DISTANCE = 1e-7  # the functional's curvature is at least λ, so a slope of λ·this is that close
_WINDOW = 50  # a step may lose ground, but not below the worst of this many before it


class _Climb(NamedTuple):
    factor: Matrix  # T, with ρ = TT†
    direction: Matrix  # AT
    length: Scalar  # ε
    recent_values: Float[Array, " window"]
    recent_lengths: Float[Array, " 9"]
    steps: Integer


@dataclass(frozen=True, kw_only=True)
class SteepestAscent(Method):
    """Maximise λS + log L/N, with λ = `regularisation`. The bias is of order λ.

    Examples:
        >>> method = jm.SteepestAscent(regularisation=1e-4)  # for `estimate`
    """

    regularisation: float = 1e-5
    max_steps: int = 500_000

    _name = "steepest-ascent"

    def __post_init__(self) -> None:
        require_positive(self.regularisation, "regularisation")
        super().__post_init__()

    def _evaluate(self, problem: Problem, factor: Matrix) -> tuple[Scalar, Matrix]:
        rho = factor @ dagger(factor)
        detected = inner(rho, problem.total)
        loss, slope = loss_and_slope(problem, rho / detected)
        vectors, roots, _ = svd(factor)  # far more exact than ρ's own small eigenvalues
        logs = 2 * jnp.log(jnp.maximum(roots, 1e-30))
        entropy = -(roots**2) @ logs
        ascent = -slope / detected - self.regularisation * compose(logs + entropy, vectors)
        return self.regularisation * entropy - loss, ascent @ factor

    def _solve(self, problem: Problem, start: Start) -> Solution:
        def step(climb: _Climb) -> _Climb:
            factor = climb.factor + climb.length * climb.direction
            factor /= jnp.linalg.norm(factor)
            value, direction = self._evaluate(problem, factor)
            moved, turned = factor - climb.factor, climb.direction - direction
            curvature = inner(moved, turned)
            long, short = inner(moved, moved) / curvature, curvature / inner(turned, turned)
            shorts = jnp.roll(climb.recent_lengths, 1).at[0].set(jnp.abs(short))
            length = jnp.where(short < 0.8 * long, shorts.min(), long)
            length = jnp.where(curvature > 0, length, 2 * climb.length)
            length = jnp.minimum(length, 0.3 / jnp.linalg.norm(direction))
            values = jnp.roll(climb.recent_values, 1).at[0].set(value)
            accepted = _Climb(factor, direction, length, values, shorts, climb.steps + 1)
            retry = climb._replace(length=climb.length / 4, steps=climb.steps + 1)
            return select(value >= climb.recent_values.min() - 1e-15, accepted, retry)

        def arrived(climb: _Climb) -> Flag:
            return jnp.linalg.norm(climb.direction) < max(_DISTANCE * self.regularisation, 1e-14)

        def running(climb: _Climb) -> Flag:
            return ~start.skip & ~arrived(climb) & (climb.steps < self.max_steps)

        mixed = jnp.eye(problem.dim, dtype=complex) / problem.dim**0.5
        value, direction = self._evaluate(problem, mixed)
        values, lengths = jnp.full(_WINDOW, value), jnp.full(9, 1e9, float)
        first = _Climb(mixed, direction, jnp.float64(0.1), values, lengths, jnp.int32(0))
        climb = lax.while_loop(running, step, first)
        status = first_failure(
            (~arrived(climb), Status.BUDGET_EXHAUSTED),
            (self.regularisation < 1e-9, Status.REDUCED_ACCURACY),  # rounding hides the entropy
        )
        return Solution(state_of(climb.factor), status, climb.steps)
