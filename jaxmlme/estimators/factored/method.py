"""The matrix-free method: ML on ρ ∝ TT† with an adaptive rank, then entropy on the ML set."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...base import speed
from ...base.checks import memory_limit
from ...base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE, Status, first_failure
from ...base.types import Flag, Integer, Matrix, Scalar
from ...likelihood.certificates import Certificate, certify_factor, certify_matrix_free, proof_bytes
from ...likelihood.dual import gibbs_state
from ...likelihood.problem import Problem
from ...likelihood.span import SUPPORT, by_rank, face_constraints
from ...matrices import dagger, hermitian_part, inner, product, trace
from ...measurements.cost import can_stay_factored, matrix_free_bytes, narrow_bytes
from ...measurements.model import Model
from ...measurements.operators import OperatorMap
from ...measurements.product import copies_bytes
from ...native.descent import RowArray
from ...optimize.lbfgs import LBFGSState, resume
from ...runtime.transforms import only_if
from ..protocol import Method, Rounds, Solution, Start
from .likelihood import STILL, maximise_likelihood

_MEMORY = 40  # of L-BFGS, whose vectors here are only as long as the counts
_ROUGH = 100  # the first leg ends at a gradient this many times that of the second
_MOST_LOSS = 1e-8  # of log L/N
_SETTLED = 1e-6  # a last move of the second stage that leaves an error of 1e-7
_LARGEST_GAMMA = 1e-5  # of a fit that counts as converged


class MostMixed(NamedTuple):
    rho: Matrix
    moved: Scalar  # in the last leg
    arrived: Flag  # if so, the error is a tenth of that, even at a singular face
    steps: Integer


def maximise_entropy(
    problem: Problem, rho: Matrix, basis: Matrix, face: Array, tolerance: float, budget: Integer
) -> MostMixed:
    """Minimise the dual, log tr exp(Σ u_j (Π_j − q_j G)), on the face."""
    projector = (basis * face) @ dagger(basis)

    def on_face(width: int) -> MostMixed:
        constraints = face_constraints(problem, projector @ rho @ projector, basis, face, width)
        outside = jnp.diag(~constraints.face)

        def gibbs(u: RowArray) -> tuple[Scalar, Matrix]:
            exponent = constraints.combine(u[0])
            state = gibbs_state(exponent - (800 + jnp.sqrt(inner(exponent, exponent))) * outside)
            return state.log_trace, state.rho

        def evaluate(u: RowArray) -> tuple[Scalar, RowArray]:
            value, block = gibbs(u)
            return value, constraints.overlaps(block)[None]

        def leg(search: LBFGSState, goal: Scalar) -> tuple[LBFGSState, Matrix]:
            search = resume(evaluate, search, goal, budget)
            return search, gibbs(search.descent.point)[1]

        origin, goal = jnp.zeros((1, len(problem.frequencies))), tolerance / 1e3
        found, blocks = lax.scan(leg, LBFGSState.at(origin, _MEMORY), goal * jnp.array([_ROUGH, 1]))
        rough, block = blocks
        mixed = product(product(constraints.columns, block), dagger(constraints.columns))
        moved, arrived = jnp.linalg.norm(block - rough), found.descent.norm <= goal
        return MostMixed(hermitian_part(mixed), moved, arrived, found.steps)

    return by_rank(face.sum(), problem.dim, on_face)


class BothStages(NamedTuple):
    solution: Solution
    decided: Flag  # the rank is clear, or else the second stage has settled


class _Stage(NamedTuple):
    rho: Matrix
    certificate: Certificate
    moved: Scalar
    arrived: Flag
    steps: Integer
    entropic: Flag  # whether entropy is maximised before the next check
    done: Flag


@dataclass(frozen=True, kw_only=True)
class Factored(Method):
    """L-BFGS on a factor T of ρ = TT†, for large systems. From nine qubits on it may keep T alone.

    By default it runs until the state stops moving. With a `tolerance` it stops at that gap, which
    is sooner, but leaves the state less exact along directions that the data barely see.

    Examples:
        >>> method = jm.Factored(tolerance=1e-6)  # for estimate(m, counts, method=method)
    """

    tolerance: float | None = None
    max_steps: int = 20_000

    _name = "factored"
    _derivative = "matrix-free"

    @property
    def _largest_gap(self) -> float:
        return self.tolerance or GAP_TOLERANCE

    def _accepts(self, found: Certificate) -> Flag:
        return (found.gap <= self._largest_gap) & ~(found.gamma > _LARGEST_GAMMA)

    def _require_supported(self, model: Model) -> None:
        if not can_stay_factored(model.operators):
            model.require_counts(
                "The method 'factored' fits counts, and means of Pauli strings on nine or more "
                "qubits. Use 'auto' or 'gibbs'."
            )

    def _work_bytes(self, operators: OperatorMap) -> float:
        return matrix_free_bytes(operators)

    def _start_width(self, operators: OperatorMap) -> int:
        return operators.dim if operators.dim < speed.FACTOR_ONLY_DIM else speed.FACTOR_WIDTHS[-1]

    def _attempts(self, operators: OperatorMap) -> tuple[Method, ...]:
        if operators.strings:
            first, *others = self._narrow(_NarrowForMeans, speed.MEANS_WIDTHS, operators)
        elif can_stay_factored(operators):
            first, *others = *self._narrow(_Narrow, speed.FACTOR_WIDTHS, operators), self
        else:
            return (self,)
        return first, *(own for own in others if own._work_bytes(operators) <= memory_limit())

    def _narrow(
        self, kind: type["_Narrow"], widths: tuple[int, ...], operators: OperatorMap
    ) -> list[Method]:
        prove = narrow_bytes(operators, widths[0]) + proof_bytes(operators.dim) <= memory_limit()
        usable = [width for width in widths if width == widths[0] or 4 * width <= operators.dim]
        return [kind(**vars(self), width=width, prove=prove) for width in usable]

    def _solve(self, problem: Problem, start: Start) -> Solution:
        return self._both_stages(problem.with_kernels(), start).solution

    def _has_long_rounds(self, operators: OperatorMap) -> bool:
        return operators.dim >= speed.PROGRESS_DIM

    def _rounds(self, problem: Problem, start: Start) -> Rounds:
        return self._first_stage(problem.with_kernels(), start, None)

    def _first_stage(self, problem: Problem, start: Start, width: int | None) -> Rounds:
        stillness = STILL if self.tolerance is None else jnp.inf
        budget, goal = jnp.where(start.skip, 0, self.max_steps), self._largest_gap / 3
        return maximise_likelihood(problem, goal, stillness, budget, width, start.factor)

    def _both_stages(self, problem: Problem, start: Start) -> BothStages:
        likely = self._first_stage(problem, start, None).last(start)
        split, sigma = likely.split, likely.sigma(problem)
        zero, no = jnp.float64(0), jnp.array(False)
        face = split.face

        # Where positivity pins the state down, γ is already zero and the second stage is skipped.
        def attempt(last: _Stage) -> _Stage:
            goal, budget = self._largest_gap, self.max_steps - last.steps
            mix = partial(maximise_entropy, problem, last.rho, split.basis, face, goal, budget)
            found = only_if(last.entropic, mix, MostMixed(last.rho, zero, no, jnp.int32(0)))
            mixed = problem.system.project(found.rho)
            # A second stage that was cut short has lost the likelihood.
            lost = ~(problem.divergence(mixed) < problem.divergence(last.rho) + _MOST_LOSS)
            rho, steps = jnp.where(lost, last.rho, mixed), last.steps + found.steps
            certificate = certify_matrix_free(problem, rho)
            done = last.entropic | (certificate.gamma < _LARGEST_GAMMA)
            arrived = found.arrived & ~lost  # if not, the two stages must at least agree
            moved = jnp.where(arrived, found.moved, jnp.linalg.norm(mixed - last.rho))
            return _Stage(rho, certificate, moved, arrived, steps, ~no, done)

        # Where no two states have the same probabilities, the gap is all that there is to certify.
        unique = problem.operators.determines(problem.observed) & (split.gap <= GAP_TOLERANCE)
        plain = Certificate(split.gap, zero, zero, no)
        wide = (face.sum() ** 2 > problem.binding.sum()) | ~split.fills_face
        rho = hermitian_part(sigma / trace(sigma))
        first = _Stage(rho, plain, zero, no, likely.steps, wide, start.skip | unique)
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
        return BothStages(solution, ~split.undecided.any() | (end.arrived & settled))


@dataclass(frozen=True, kw_only=True)
class _Narrow(Factored):
    """The first stage on a narrow factor, which is all if positivity pins the state down."""

    width: int
    prove: bool  # whether there is memory for the proof of the gap

    _keeps_factor = True
    _derivative = "without a matrix"

    def _work_bytes(self, operators: OperatorMap) -> float:
        in_turn = copies_bytes(operators, self.width), self.prove * proof_bytes(operators.dim)
        return narrow_bytes(operators, self.width) + max(in_turn)

    def _start_width(self, operators: OperatorMap) -> int:
        return self.width

    def _rounds(self, problem: Problem, start: Start) -> Rounds:
        return self._first_stage(problem.for_factor()[0].with_kernels(), start, self.width)

    def _solve(self, problem: Problem, start: Start) -> Solution:
        likely = self._rounds(problem, start).last(start)
        problem = problem.for_factor()[0].with_kernels()
        split, suggested = likely.split, jnp.where(start.skip, 1.0, likely.split.gap)
        slack = split.fills_face * jnp.where(split.face, 1.0, split.slack).min()
        certificate = certify_factor(problem, likely.factor, suggested, slack, self.prove)
        status = first_failure(
            (likely.steps >= self.max_steps, Status.BUDGET_EXHAUSTED),
            (~split.fills_face | ~self._accepts(certificate), Status.REDUCED_ACCURACY),
            (not self.prove, Status.GAP_ESTIMATED),
        )
        return Solution(None, status, likely.steps, certificate=certificate, factor=likely.factor)


@dataclass(frozen=True, kw_only=True)
class _NarrowForMeans(_Narrow):
    """The same for means of Pauli strings that no state matches."""

    def _solve(self, problem: Problem, start: Start) -> Solution:
        found, scale = super()._solve(problem, start), problem.for_factor()[1]
        # A search that does not end shows means near the edge, which more steps would not mend.
        endless = (found.status == Status.BUDGET_EXHAUSTED) & (self.max_steps >= Factored.max_steps)
        return found._replace(
            status=jnp.where(endless, Status.REDUCED_ACCURACY, found.status),
            certificate=found.certificate._replace(gap=scale * found.gap),
        )
