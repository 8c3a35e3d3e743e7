"""The Gibbs path as a method."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from ...base.checks import require_positive, require_whole
from ...likelihood.cost import is_tiny
from ...likelihood.dual import Face, Witness
from ...likelihood.problem import Problem
from ...measurements.base import Measurement
from ..protocol import Method, Solution
from .exact import solve_exactly, status_of
from .path import MAX_STEPS, follow_path


@dataclass(frozen=True, kw_only=True)
class Gibbs(Method):
    """The Gibbs path. With `regularisation=λ` it stops at the maximiser of λS + log L/N, which is
    smooth in the counts and the operators everywhere.

    Examples:
        >>> method = jm.Gibbs(regularisation=1e-3)  # for estimate(m, counts, method=method)
    """

    regularisation: float | None = None
    max_steps: int = MAX_STEPS

    _name = "gibbs"
    _proves_entropy = _fits_channels = _fits_values = True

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
        if self.regularisation is None:
            answer = solve_exactly(problem, skip, self.max_steps)
            return Solution(answer.rho, answer.status, answer.steps, answer.point, answer.witness)
        end = follow_path(problem, skip, jnp.int32(0), self.max_steps, self.regularisation)
        witness = Witness(end.point.u, Face.whole(problem.dim))
        status = status_of(end.finished, end.error)
        return Solution(problem.feasible(end.rho), status, end.steps, end.point, witness)
