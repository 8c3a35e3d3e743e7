"""Projected linear inversion, as a baseline for studies."""

from dataclasses import dataclass

import jax.numpy as jnp

from ..base.status import Status, first_failure
from ..base.types import Flag, Matrix, Outcomes
from ..likelihood.certificates import Certificate, entropy_shortfall, gamma_of, gap_of
from ..likelihood.problem import Problem
from ..linalg import eigh
from ..matrices import compose, trace
from ..measurements.cost import is_tiny
from ..measurements.operators import OperatorMap
from ..native.lanes import simplex_shift
from ..optimize.cg import least_squares
from ..physics.measures import entropy_of
from .protocol import Method, Solution, Start
from .result import LINEAR

_MAX_STEPS = 20_000
_STATIONARY = 1e-9  # the slope of the squares that may be left, relative to that at 0


@dataclass(frozen=True)
class LinearInversion(Method):
    """The matrix of least norm that fits the frequencies best, and then the nearest state."""

    _name = LINEAR
    _derivative = "Linear inversion has no derivative here. Use method='auto'."
    _is_likeliest = False

    def _accepts(self, found: Certificate) -> Flag:
        return jnp.array(True)

    def _shares_calls(self, operators: OperatorMap) -> bool:
        return is_tiny(operators)

    def _solve(self, problem: Problem, start: Start) -> Solution:
        operators, shares = problem.operators, problem.grouping.own_total(problem.frequencies)
        shares = jnp.where(shares > 0, shares, 1.0)  # a setting with no counts has no weight
        scales, frequencies = problem.weights / shares, problem.frequencies / shares

        def measure(a: Matrix) -> Outcomes:
            return scales * operators.forward(a)

        def combine(y: Outcomes) -> Matrix:
            return operators.adjoint(scales * y)

        sigma, rest = least_squares(
            measure, combine, frequencies, tolerance=0, max_steps=_MAX_STEPS
        )
        slope, first = (jnp.linalg.norm(combine(y)) for y in (rest, frequencies))
        status = first_failure((~(slope <= _STATIONARY * first), Status.REDUCED_ACCURACY))
        # With loss, the frequencies fix the matrix only up to a factor.
        values, basis = eigh(sigma / jnp.where(trace(sigma) > 0, trace(sigma), 1.0))
        rho = compose(jnp.maximum(values - simplex_shift(values), 0.0), basis)

        no = jnp.array(False)
        entropy_gap = entropy_shortfall(entropy_of(rho), jnp.float64(jnp.inf), no, problem.dim)
        certificate = Certificate(gap_of(problem, rho), gamma_of(problem, rho), entropy_gap, no)
        return Solution(rho, status, jnp.int32(0), certificate=certificate)
