"""The Gibbs path as a method."""

from dataclasses import dataclass

from jaxtyping import Array, Bool, PRNGKeyArray

from ...base.checks import require_positive, require_whole
from ...likelihood.cost import is_tiny
from ...likelihood.problem import Problem
from ...measurements.base import Measurement
from ..protocol import Method, Solution
from .path import MAX_STEPS, follow_path


@dataclass(frozen=True, kw_only=True)
class Gibbs(Method):
    """The Gibbs path. With `regularisation=λ` it stops at the maximiser of λS + log L/N, which is
    smooth in the counts and the operators everywhere.
    """

    regularisation: float | None = None
    max_steps: int = MAX_STEPS

    _name = "gibbs"

    def __post_init__(self) -> None:
        require_whole(self.max_steps, "max_steps")
        if self.regularisation is not None:
            require_positive(self.regularisation, "regularisation")

    @property
    def _regularisation(self) -> float | None:
        return self.regularisation

    def _in_turn(self, measurement: Measurement) -> bool:
        return not is_tiny(measurement)

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        path = follow_path(
            problem, skip, max_steps=self.max_steps, regularisation=self.regularisation
        )
        return Solution(path.rho, path.status, path.steps, path.point)
