"""Points of the dual of max S(ρ) + t·log L(ρ)/N."""

from typing import NamedTuple

from ..base.linalg import Matrix, Scalar
from ..measurements.grouping import Outcomes
from .problem import Problem


class PathPoint(NamedTuple):
    u: Outcomes
    t: Scalar
    g: Scalar

    @property
    def y(self) -> Outcomes:
        return 1 + self.u / self.t

    def exponent(self, problem: Problem) -> Matrix:
        return problem.combine(self.u) - self.t * problem.unobserved
