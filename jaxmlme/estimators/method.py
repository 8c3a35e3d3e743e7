"""What `estimate` asks of a method."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..base.checks import require_positive, require_whole
from ..base.linalg import Matrix
from ..likelihood.certificates import Certificate
from ..likelihood.cost import is_tiny, span_bytes
from ..likelihood.problem import Problem
from ..measurements.base import Measurement
from .gibbs import MAX_STEPS, PathPoint, follow_path


class Solution(NamedTuple):
    rho: Matrix
    status: Int[Array, ""]
    steps: Int[Array, ""]
    point: PathPoint | None = None  # saves the derivative rule from finding it
    details: Any = None
    certificate: Certificate | None = None  # if the method already had `rho` checked


class Method(ABC):
    """Methods are frozen dataclasses of their own options, and static under jit."""

    _name: ClassVar[str]
    _random: ClassVar[bool] = False  # whether it uses the key
    _gap_tolerance: ClassVar[float] = 1e-8  # with a larger gap, no fit counts as converged
    _gamma_tolerance: ClassVar[float] = float("inf")
    _matrix_free: ClassVar[bool] = False
    _unique: ClassVar[bool] = True  # whether the data alone decide its answer

    @abstractmethod
    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        """Solve one problem, or return at once if `skip`."""

    @property
    def _regularisation(self) -> float | None:
        """λ if the method maximises λS + log L/N, and None if it is exact."""
        return None

    def _in_turn(self, measurement: Measurement) -> bool:
        """Whether a CPU does better to solve a batch's members one after another."""
        return True

    def _work_bytes(self, measurement: Measurement) -> float:
        return span_bytes(measurement)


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
