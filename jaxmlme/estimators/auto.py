"""The default for problems that both exact methods can solve, but Newton steps are slow on."""

from dataclasses import dataclass

from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..base.transforms import unless
from ..likelihood.problem import Problem
from .factored.method import Factored
from .gibbs.method import Gibbs
from .protocol import Method, Solution

_TRIAL = Factored(max_steps=3000)  # costs about as much as the Gibbs path at these sizes
_GAP, _GAMMA = 1e-10, 2e-6


@dataclass(frozen=True)
class FactoredFirst(Method):
    """Keep the factored result if its certificates are tight, and else follow the Gibbs path."""

    _name = "factored or gibbs"

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        trial = _TRIAL._solve(problem, skip, key)
        assert trial.certificate is not None
        tight = (trial.certificate.gap < _GAP) & (trial.certificate.gamma < _GAMMA)
        done = tight & (trial.status == 0)
        result = trial._replace(certificate=None)
        return unless(done, result, _follow_path, problem, skip | done, key, trial.steps)


def _follow_path(
    problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray, spent: Int[Array, ""]
) -> Solution:
    path = Gibbs()._solve(problem, skip, key)
    return Solution(path.rho, path.status, spent + path.steps)
