"""The matrix-free method: ML on ρ ∝ TT† with an adaptive rank, then entropy on the ML set."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from ...base.checks import require_positive, require_whole
from ...base.linalg import hermitian_part, trace
from ...base.status import Status, first_failure
from ...base.transforms import only_if
from ...likelihood.certificates import Certificate, certify_matrix_free
from ...likelihood.cost import matrix_free_bytes
from ...likelihood.problem import Problem
from ...likelihood.span import SUPPORT
from ...measurements.base import Measurement
from ..protocol import Method, Solution
from .entropy import maximise_entropy
from .likelihood import STILL, maximise_likelihood, split_of

_MOST_LOSS = 1e-8  # of log L/N


@dataclass(frozen=True, kw_only=True)
class Factored(Method):
    """For large systems: it needs only a few D × D matrices.

    By default it runs until the state stops moving. With a `tolerance` it stops at that gap, which
    is sooner, but leaves the state less exact along directions that the data barely see.

    Examples:
        >>> method = jm.Factored(tolerance=1e-6)  # for estimate(m, counts, method=method)
    """

    tolerance: float | None = None
    max_steps: int = 20_000

    _name = "factored"
    _matrix_free = _fits_channels = True
    _gamma_tolerance = 1e-5

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            require_positive(self.tolerance, "tolerance")
        require_whole(self.max_steps, "max_steps")

    @property
    def _gap_tolerance(self) -> float:  # type: ignore[override]
        return self.tolerance or Method._gap_tolerance

    def _work_bytes(self, measurement: Measurement) -> float:
        return matrix_free_bytes(measurement)

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        budget = jnp.where(skip, 0, self.max_steps)
        goal = self._gap_tolerance
        stillness = STILL if self.tolerance is None else jnp.inf
        likely = maximise_likelihood(problem, goal / 3, stillness, budget)
        split = split_of(problem, likely.sigma)
        rho = hermitian_part(likely.sigma / trace(likely.sigma))
        # The face is the kernel of G − R, as far as the gap and rounding can tell.
        face = split.slack < jnp.clip(1e3 * likely.gap, 1e-9, 1e-4) + 1e-14 / split.eta
        fills_face = jnp.all(~face | (split.values > SUPPORT))

        # Where positivity pins the state down, γ is already zero and the second stage is skipped.
        def attempt(carry: tuple) -> tuple:
            rho, _, steps, entropic, _ = carry
            mixed, more = only_if(
                entropic,
                lambda: maximise_entropy(problem, rho, split.basis, face, goal, budget - steps),
                (rho, jnp.int32(0)),
            )
            mixed = problem.feasible(mixed)
            # A second stage that was cut short has lost the likelihood.
            lost = ~(problem.divergence(mixed) < problem.divergence(rho) + _MOST_LOSS)
            rho = jnp.where(lost, rho, mixed)
            certificate = certify_matrix_free(problem, rho)
            done = entropic | (certificate.gamma < self._gamma_tolerance)
            return rho, certificate, steps + more, jnp.array(True), done

        unknown = Certificate(likely.gap, likely.gap, likely.gap, jnp.array(False))
        plainly_wide = face.sum() ** 2 > problem.binding.sum()
        first = (rho, unknown, likely.steps, plainly_wide | ~fills_face, skip)
        rho, certificate, steps, _, _ = lax.while_loop(lambda carry: ~carry[4], attempt, first)
        status = first_failure((steps >= self.max_steps, Status.BUDGET_EXHAUSTED))
        return Solution(rho, status, steps, certificate=certificate)
