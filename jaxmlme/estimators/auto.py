"""The default where Newton steps are dear: a cheap answer, kept if it is certified to be exact."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ..base.linalg import inner
from ..base.status import ENTROPY_TOLERANCE, Status, first_failure
from ..base.transforms import unless
from ..likelihood.certificates import certify
from ..likelihood.problem import Problem
from .factored.likelihood import split_of
from .factored.method import Factored
from .gibbs.method import Gibbs
from .protocol import Method, Solution

_TRIAL = Factored(max_steps=3000)  # costs about as much as the Gibbs path at these sizes
_GAP, _GAMMA = 1e-10, 2e-6
# Along a direction with neither weight nor slack, a small gap does not make a small error.
_UNDECIDED = 1e-7


@dataclass(frozen=True)
class FactoredFirst(Method):
    """Keep the factored result if its certificates are tight, and else follow the Gibbs path."""

    _name = "factored or gibbs"
    _proves_entropy = _fits_channels = True

    def _attempts(self) -> tuple[Method, ...]:
        return _FactoredOnly(), _GibbsOnly()

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        trial = _FactoredOnly()._solve(problem, skip, key)
        done = skip | (trial.status == 0)
        return unless(done, trial, _follow_path, problem, done, key, trial.steps)


@dataclass(frozen=True)
class _FactoredOnly(Method):
    _name = FactoredFirst._name

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        trial = _TRIAL._solve(problem, skip, key)
        found = trial.certificate
        assert found is not None
        split = split_of(problem, trial.rho / inner(trial.rho, problem.total))
        decided = jnp.maximum(split.values, split.slack).min() > _UNDECIDED
        tight = (
            (found.gap < _GAP) & (found.gamma < _GAMMA) & (found.entropy_gap < ENTROPY_TOLERANCE)
        )
        status = first_failure(
            (trial.status != 0, trial.status), (~(tight & decided), Status.REDUCED_ACCURACY)
        )
        return trial._replace(status=status)


@dataclass(frozen=True, kw_only=True)
class _GibbsOnly(Gibbs):
    _name = FactoredFirst._name


def _follow_path(
    problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray, spent: Int[Array, ""]
) -> Solution:
    path = Gibbs()._solve(problem, skip, key)
    certificate = certify(problem, path.rho, path.witness)
    return Solution(path.rho, path.status, spent + path.steps, certificate=certificate)
