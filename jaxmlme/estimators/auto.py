"""The default for problems that both exact methods can solve, but Newton steps are slow on."""

from dataclasses import dataclass

from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..base.status import ENTROPY_TOLERANCE
from ..base.transforms import unless
from ..likelihood.certificates import certify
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
    _proves_entropy = True

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        trial = _TRIAL._solve(problem, skip, key)
        assert trial.certificate is not None
        tight = (trial.certificate.gap < _GAP) & (trial.certificate.gamma < _GAMMA)
        done = tight & (trial.certificate.entropy_gap < ENTROPY_TOLERANCE) & (trial.status == 0)
        exact = certify(problem, trial.rho, None)
        trial = trial._replace(
            certificate=exact._replace(entropy_gap=trial.certificate.entropy_gap)
        )
        return unless(done, trial, _follow_path, problem, skip | done, key, trial.steps)


def _follow_path(
    problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray, spent: Int[Array, ""]
) -> Solution:
    path = Gibbs()._solve(problem, skip, key)
    certificate = certify(problem, path.rho, path.witness)
    return Solution(path.rho, path.status, spent + path.steps, certificate=certificate)
