"""The matrix-free method: ML on ρ ∝ TT† with an adaptive rank, then entropy on the ML set."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from ...base.checks import memory_limit, require_positive, require_whole
from ...base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE, Status, first_failure
from ...likelihood.certificates import Certificate, certify_matrix_free
from ...likelihood.cost import LARGE, matrix_free_bytes, narrow_bytes
from ...likelihood.on_factor import certify_factor, proof_bytes
from ...likelihood.problem import Problem
from ...likelihood.span import SUPPORT
from ...linalg.matrices import Matrix, Scalar, hermitian_part, trace
from ...measurements.base import Measurement
from ...native.sites import Factor
from ...runtime.transforms import only_if
from ..protocol import Method, Solution
from .entropy import Mixed, maximise_entropy
from .likelihood import STILL, Round, maximise_likelihood

_MOST_LOSS = 1e-8  # of log L/N
_SETTLED = 1e-6  # a last move of the second stage that leaves an error of 1e-7
_WIDTHS = (64, 256)  # 1,000 shots in each of 100 settings give a rank of about 50 on 14 qubits


class Outcome(NamedTuple):
    solution: Solution
    decided: Bool[Array, ""]  # the rank is clear, or else the second stage has settled


class _Stage(NamedTuple):
    rho: Matrix
    certificate: Certificate
    moved: Scalar
    arrived: Bool[Array, ""]
    steps: Int[Array, ""]
    entropic: Bool[Array, ""]  # whether entropy is maximised before the next check
    done: Bool[Array, ""]


@dataclass(frozen=True, kw_only=True)
class Factored(Method):
    """For large systems. From nine qubits on, it keeps only a factor T with ρ = TT† if it can.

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

    def _start_width(self, measurement: Measurement) -> int:
        return measurement.dim if measurement.dim < LARGE else _WIDTHS[-1]

    def _attempts(self, measurement: Measurement) -> tuple[Method, ...]:
        dim, limit = measurement.dim, memory_limit()
        if dim < LARGE or not (measurement._sitewise and measurement._complete):
            return (self,)
        prove = narrow_bytes(measurement, _WIDTHS[0]) + proof_bytes(dim) <= limit
        narrow = [
            _Narrow(tolerance=self.tolerance, max_steps=self.max_steps, width=width, prove=prove)
            for width in _WIDTHS
            if 4 * width <= dim
        ]
        first, *others = *narrow, self
        return first, *(method for method in others if method._work_bytes(measurement) <= limit)

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        return self._solve_from(None, problem, skip, key)

    def _solve_from(
        self, start: Factor | None, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray
    ) -> Solution:
        return self._both_stages(start, problem.for_solver(), skip).solution

    def _first_stage(
        self, start: Factor | None, problem: Problem, skip: Bool[Array, ""], width: int | None
    ) -> Round:
        stillness = STILL if self.tolerance is None else jnp.inf
        budget, goal = jnp.where(skip, 0, self.max_steps), self._gap_tolerance / 3
        return maximise_likelihood(problem, goal, stillness, budget, width, start)

    def _both_stages(
        self, start: Factor | None, problem: Problem, skip: Bool[Array, ""]
    ) -> Outcome:
        likely = self._first_stage(start, problem, skip, None)
        split, sigma = likely.split, likely.sigma(problem)
        zero, no = jnp.float64(0), jnp.array(False)
        face = split.face

        # Where positivity pins the state down, γ is already zero and the second stage is skipped.
        def attempt(last: _Stage) -> _Stage:
            goal, budget = self._gap_tolerance, self.max_steps - last.steps
            found = only_if(
                last.entropic,
                lambda: maximise_entropy(problem, last.rho, split.basis, face, goal, budget),
                Mixed(last.rho, zero, no, jnp.int32(0)),
            )
            mixed = problem.feasible(found.rho)
            # A second stage that was cut short has lost the likelihood.
            lost = ~(problem.divergence(mixed) < problem.divergence(last.rho) + _MOST_LOSS)
            rho, steps = jnp.where(lost, last.rho, mixed), last.steps + found.steps
            certificate = certify_matrix_free(problem, rho)
            done = last.entropic | (certificate.gamma < self._gamma_tolerance)
            arrived = found.arrived & ~lost  # if not, the two stages must at least agree
            moved = jnp.where(arrived, found.moved, jnp.linalg.norm(mixed - last.rho))
            return _Stage(rho, certificate, moved, arrived, steps, ~no, done)

        # Where no two states have the same probabilities, the gap is all that there is to certify.
        unique = problem.measurement._determines(problem.observed) & (split.gap <= GAP_TOLERANCE)
        plain = Certificate(split.gap, zero, zero, no)
        wide = (face.sum() ** 2 > problem.binding.sum()) | ~split.fills_face
        rho = hermitian_part(sigma / trace(sigma))
        first = _Stage(rho, plain, zero, no, likely.steps, wide, skip | unique)
        end = lax.while_loop(lambda stage: ~stage.done, attempt, first)

        # With no proof of the entropy, a faint weight or slack leaves doubt, as does a last move.
        faint = jnp.any(split.undecided & (jnp.maximum(split.values, split.slack) > SUPPORT))
        settled = end.moved < _SETTLED
        doubtful = (end.certificate.entropy_gap > ENTROPY_TOLERANCE) & (faint | ~settled)
        status = first_failure(
            (end.steps >= self.max_steps, Status.BUDGET_EXHAUSTED),
            (doubtful & (self.tolerance is None), Status.REDUCED_ACCURACY),
        )
        solution = Solution(end.rho, status, end.steps, certificate=end.certificate)
        return Outcome(solution, ~split.undecided.any() | (end.arrived & settled))


@dataclass(frozen=True, kw_only=True)
class _Narrow(Factored):
    """The first stage on a narrow factor, which is all if positivity pins the state down."""

    width: int
    prove: bool  # whether there is memory for the proof of the gap

    _keeps_factor = True

    def _work_bytes(self, measurement: Measurement) -> float:
        return narrow_bytes(measurement, self.width) + self.prove * proof_bytes(measurement.dim)

    def _start_width(self, measurement: Measurement) -> int:
        return self.width

    def _solve_from(
        self, start: Factor | None, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray
    ) -> Solution:
        problem = problem.for_solver()
        likely = self._first_stage(start, problem, skip, self.width)
        split, suggested = likely.split, jnp.where(skip, 1.0, likely.split.gap)
        slack = split.fills_face * jnp.where(split.face, 1.0, split.slack).min()
        certificate = certify_factor(problem, likely.factor, suggested, slack, self.prove)
        status = first_failure(
            (likely.steps >= self.max_steps, Status.BUDGET_EXHAUSTED),
            (~split.fills_face | ~self._is_certified(certificate), Status.REDUCED_ACCURACY),
            (not self.prove, Status.GAP_ESTIMATED),
        )
        return Solution(None, status, likely.steps, certificate=certificate, factor=likely.factor)
