"""The default where Newton steps are dear: a cheap answer, kept if it is certified to be exact."""

from dataclasses import dataclass

from jaxtyping import Array, Bool, PRNGKeyArray

from ..base.status import ENTROPY_TOLERANCE, Status, first_failure
from ..likelihood.problem import Problem
from ..measurements.base import Measurement
from ..native.sites import Factor
from .factored.method import Factored
from .gibbs.method import Gibbs
from .protocol import Method, Solution

_GAP, _GAMMA = 1e-10, 2e-6
_TRIAL = Factored(max_steps=3000)  # costs about as much as the Gibbs path at these sizes
_FEW_STEPS = 500  # and so do these, below four qubits


@dataclass(frozen=True, kw_only=True)
class FactoredFirst(Gibbs):
    """Keep the factored result if its certificates are tight, and else follow the Gibbs path."""

    _name = "factored or gibbs"

    def _attempts(self, measurement: Measurement) -> tuple[Method, ...]:
        few = measurement._fast and measurement.dim < 16
        return _Trial(max_steps=_FEW_STEPS if few else _TRIAL.max_steps), Gibbs()

    def _in_turn(self, measurement: Measurement) -> bool:
        return True


@dataclass(frozen=True, kw_only=True)
class _Trial(Factored):
    def _solve_from(
        self, start: Factor | None, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray
    ) -> Solution:
        trial, decided = self._both_stages(start, problem.for_solver(), skip)
        found = trial.certificate
        assert found is not None
        tight = (
            (found.gap < _GAP) & (found.gamma < _GAMMA) & (found.entropy_gap < ENTROPY_TOLERANCE)
        )
        kept = (trial.status == 0) & tight & decided
        return trial._replace(status=first_failure((~kept, Status.REDUCED_ACCURACY)))
