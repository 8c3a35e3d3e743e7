"""The internal protocol of a method: all that `estimate`, or another package, may ask of one.

The underscores keep these names out of the public interface.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE
from ..likelihood.certificates import Certificate
from ..likelihood.cost import span_bytes
from ..likelihood.dual import PathPoint, Witness
from ..likelihood.problem import Problem
from ..linalg.matrices import Matrix
from ..measurements.base import Measurement
from ..native.sites import Factor
from .result import PaperDetails


class Solution(NamedTuple):
    rho: Matrix | Any  # None if only the factor is kept
    status: Int[Array, ""]
    steps: Int[Array, ""]
    point: PathPoint | None = None  # saves the derivative rule from finding it
    witness: Witness | None = None  # saves the entropy's certificate from finding one
    details: PaperDetails | None = None
    certificate: Certificate | None = None  # if the method already had `rho` checked
    factor: Factor | None = None


class Method(ABC):
    """Methods are frozen dataclasses of their own options, and static under jit."""

    _name: ClassVar[str]  # as in `method=` and `fit.method`
    _random: ClassVar[bool] = False  # whether it uses the key
    _gap_tolerance: ClassVar[float] = GAP_TOLERANCE  # with a larger gap, no fit counts as converged
    _gamma_tolerance: ClassVar[float] = float("inf")  # nor with a larger γ
    _proves_entropy: ClassVar[bool] = False  # whether it must also have a small entropy gap
    _matrix_free: ClassVar[bool] = False  # whether its derivative must avoid Newton matrices too
    _keeps_factor: ClassVar[bool] = False  # whether its solution has a factor in place of ρ
    _fits_channels: ClassVar[bool] = False  # whether it respects equalities
    _fits_values: ClassVar[bool] = False  # and soft ones
    _unique: ClassVar[bool] = True  # whether the data alone decide its answer

    @abstractmethod
    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        """Solve one problem, or return at once if `skip`."""

    def _solve_from(
        self, start: Factor | None, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray
    ) -> Solution:
        """The same, given the factor of a nearby state, which most methods cannot use."""
        return self._solve(problem, skip, key)

    def _start_width(self, measurement: Measurement) -> int:
        """The columns of such a factor that it can use."""
        return 0

    def _attempts(self, measurement: Measurement) -> tuple["Method", ...]:
        """What is tried in turn, each after the one before has ended with reduced accuracy."""
        return (self,)

    @property
    def _regularisation(self) -> float | None:
        """λ if the method maximises λS + log L/N, and None if it is exact."""
        return None

    def _is_certified(self, found: Certificate) -> Bool[Array, ""]:
        entropic = (found.entropy_gap <= ENTROPY_TOLERANCE) | (not self._proves_entropy)
        exact = (found.gap <= self._gap_tolerance) & ~(found.gamma > self._gamma_tolerance)
        return jnp.logical_or(self._regularisation is not None, exact & entropic)

    def _in_turn(self, measurement: Measurement) -> bool:
        """Whether a CPU does better to solve a batch's members one after another."""
        return True

    def _work_bytes(self, measurement: Measurement) -> float:
        """The peak memory of one problem."""
        return span_bytes(measurement)
