"""The internal protocol of a method: all that `estimate`, or another package, may ask of one.

The underscores keep these names out of the public interface.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..base.linalg import Matrix
from ..base.status import GAP_TOLERANCE
from ..likelihood.certificates import Certificate
from ..likelihood.cost import span_bytes
from ..likelihood.dual import PathPoint, Witness
from ..likelihood.problem import Problem
from ..measurements.base import Measurement
from .result import PaperDetails


class Solution(NamedTuple):
    rho: Matrix
    status: Int[Array, ""]
    steps: Int[Array, ""]
    point: PathPoint | None = None  # saves the derivative rule from finding it
    witness: Witness | None = None  # saves the entropy's certificate from finding one
    details: PaperDetails | None = None
    certificate: Certificate | None = None  # if the method already had `rho` checked


class Method(ABC):
    """Methods are frozen dataclasses of their own options, and static under jit."""

    _name: ClassVar[str]  # as in `method=` and `fit.method`
    _random: ClassVar[bool] = False  # whether it uses the key
    _gap_tolerance: ClassVar[float] = GAP_TOLERANCE  # with a larger gap, no fit counts as converged
    _gamma_tolerance: ClassVar[float] = float("inf")  # nor with a larger γ
    _proves_entropy: ClassVar[bool] = False  # whether it must also have a small entropy gap
    _matrix_free: ClassVar[bool] = False  # whether its derivative must avoid Newton matrices too
    _fits_channels: ClassVar[bool] = False  # whether it respects equalities
    _unique: ClassVar[bool] = True  # whether the data alone decide its answer

    @abstractmethod
    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        """Solve one problem, or return at once if `skip`."""

    def _attempts(self) -> tuple["Method", ...]:
        """Methods that amount to this one if tried in turn. Later ones may never be compiled."""
        return (self,)

    @property
    def _regularisation(self) -> float | None:
        """λ if the method maximises λS + log L/N, and None if it is exact."""
        return None

    def _in_turn(self, measurement: Measurement) -> bool:
        """Whether a CPU does better to solve a batch's members one after another."""
        return True

    def _work_bytes(self, measurement: Measurement) -> float:
        """The peak memory of one problem."""
        return span_bytes(measurement)
