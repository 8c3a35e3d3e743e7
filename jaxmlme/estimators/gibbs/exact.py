"""The MLME state, in up to three stages.

1. Look for a state that matches the frequencies. If there is one, that is all.
2. Follow the Gibbs path, which finds the ML probabilities and the face of the ML set.
3. Match those probabilities on that face, if loss or rounding kept the path from the entropy.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from ...base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE, Status, first_failure
from ...base.types import Flag, Integer, Matrix, Outcomes, Scalar
from ...likelihood.certificates import Certificate
from ...likelihood.dual import Face, PathPoint, Witness, rounding
from ...likelihood.problem import Problem
from ...linalg import eigh
from ...matrices import compose, dagger, hermitian_part, inner, trace
from ...measurements.cost import is_tiny
from ...measurements.model import Model
from ...measurements.operators import Filtered, OperatorMap
from ...runtime.transforms import or_else, select
from ..protocol import Method, Solution, Start
from .matching import Match, SharesOnFace, match_shares
from .newton import KERNEL
from .path import MAX_STEPS, PathEnd, follow_path, natural_t

ACCURACY = 1e-6  # a larger estimated error is reported as reduced accuracy
_MATCHED = 1e-9  # a residual below which the frequencies count as matched
_PATH_ROUNDING = 3e-8  # with more rounding than this, the path leaves the entropy to stage 3
_TILT_MARGIN = 3.0  # how far a residual may pass the estimated error of the face
# Derivatives are taken at this t, in natural units. With unobserved outcomes, H rounds as t does.
_T_DERIVATIVE, _T_DERIVATIVE_WITH_ZEROS = 1e9, 1e7


class ExactSolution(NamedTuple):
    rho: Matrix
    point: PathPoint  # where derivatives are taken
    witness: Witness  # its face holds every ML state
    tilt: Scalar  # the error of that face
    matched: Flag  # the frequencies are the ML probabilities
    error: Scalar  # of ρ
    share_error: Scalar  # of its probabilities, relative to the traces of their operators
    finished: Flag
    steps: Integer

    @property
    def status(self) -> Integer:
        return status_of(self.finished, self.error)


def status_of(finished: Flag, error: Scalar) -> Integer:
    inaccurate = ~(error < ACCURACY)
    return first_failure(
        (~finished, Status.BUDGET_EXHAUSTED), (inaccurate, Status.REDUCED_ACCURACY)
    )


class _Round(NamedTuple):
    """A matching problem that is waiting, and the answer that stands if it is skipped or fails."""

    target: SharesOnFace
    skip: Flag
    answer: ExactSolution
    u: Outcomes  # to which the match's own is added
    error: Scalar  # likewise


def derivative_t(problem: Problem) -> Scalar:
    """The t at which a derivative is taken, if the path did not have to be followed."""
    zeros = jnp.any(problem.unobserved != 0)
    return natural_t(problem) * jnp.where(zeros, _T_DERIVATIVE_WITH_ZEROS, _T_DERIVATIVE)


def solve_exactly(problem: Problem, skip: Flag, max_steps: int = MAX_STEPS) -> ExactSolution:
    # A state that matches the frequencies gives nothing to the unobserved outcomes.
    values, basis = eigh(-problem.unobserved)
    face, zero = Face(basis, values > -KERNEL), jnp.float64(0.0)
    tilt = rounding(problem, 0 * problem.traces) / jnp.where(face.inside, jnp.inf, -values).min()
    origin, false = jnp.zeros_like(problem.frequencies), jnp.array(False)
    nothing = ExactSolution(
        rho=jnp.eye(problem.dim, dtype=complex) / problem.dim,
        point=PathPoint(origin, derivative_t(problem), zero + 1),
        witness=Witness(origin, face),
        tilt=tilt,
        matched=~false,
        error=zero,
        share_error=zero,
        finished=~false,
        steps=jnp.int32(0),
    )

    # Stages 1 and 3 are two rounds of one loop, so that they are compiled once.
    def one_round(index: Array, last: _Round) -> _Round:
        match = match_shares(problem, last.target, last.skip, last.answer.steps, max_steps)
        answer = _after_match(problem, last, match)
        sound = match.done & (answer.error < ACCURACY)
        no_gain = (index > 0) & ~sound & (last.answer.error < ACCURACY)
        answer = select(last.skip | no_gain, last.answer._replace(steps=match.steps), answer)
        spent = ~answer.finished
        matched = (match.point.residual < _MATCHED) & (answer.error < ACCURACY)
        done = skip | (index > 0) | spent | matched
        result = last._replace(skip=~false, answer=answer)
        return or_else(done, result, partial(_after_path, max_steps), problem, done, result)

    first = _Round(SharesOnFace(face, problem.wanted, zero), skip, nothing, origin, zero)
    answer = lax.fori_loop(0, 2, one_round, first).answer
    return answer._replace(rho=problem.system.project(answer.rho))


def _after_match(problem: Problem, last: _Round, match: Match) -> ExactSolution:
    before, u, rho = last.answer, match.point.u, hermitian_part(match.point.rho)
    error = last.error + match.error + rounding(problem, u)
    return before._replace(
        rho=jnp.where(error < ACCURACY, rho, _likelier(problem, rho, before.rho)),
        point=PathPoint(last.u + u, before.point.t, inner(rho, problem.total)),
        witness=before.witness._replace(u=u),
        error=error,
        share_error=before.share_error + match.point.residual,
        finished=~match.spent,
        steps=match.steps,
    )


def _after_path(max_steps: int, problem: Problem, skip: Flag, last: _Round) -> _Round:
    if problem.operators.complete:
        end = follow_path(problem, skip, last.answer.steps, max_steps)
    else:
        end = _follow_without_loss(problem, skip, last.answer.steps, max_steps)
    sound = end.finished & (end.error < ACCURACY)
    rematch = sound & (problem.loses_counts | (end.rounding > _PATH_ROUNDING))
    answer = ExactSolution(
        rho=jnp.where(sound, end.rho, _likelier(problem, end.rho, last.answer.rho)),
        point=end.point,
        witness=Witness(end.point.u - end.tangent, end.face),
        tilt=end.tilt,
        matched=jnp.array(False),
        error=end.error + jnp.where(problem.loses_counts, jnp.inf, end.rounding),
        share_error=end.error,
        finished=end.finished,
        steps=end.steps,
    )
    projector = compose(1.0 * end.face.inside, end.face.basis)
    shares = problem.on_exact_equalities(0.0, problem.shares(projector @ end.rho @ projector))
    target = SharesOnFace(end.face, shares, _TILT_MARGIN * end.tilt)
    return _Round(target, skip | ~rematch, answer, end.tangent, end.error + end.tilt)


def _likelier(problem: Problem, rho: Matrix, other: Matrix) -> Matrix:
    """The better of two states that both fell short."""
    first, second = (problem.divergence(problem.system.project(state)) for state in (rho, other))
    return jnp.where((first <= second + _MATCHED) | jnp.isnan(second), rho, other)


def _follow_without_loss(problem: Problem, skip: Flag, spent: Integer, max_steps: int) -> PathEnd:
    """The path of σ = G^½ ρ G^½, which has the same ML set and, unlike that of ρ, is convex."""
    identity = jnp.eye(problem.dim, dtype=complex)
    values, vectors = eigh(problem.total)
    blind = values < KERNEL
    root = compose(lax.rsqrt(jnp.where(blind, 1.0, values)), vectors)
    filtered = Filtered(problem.operators, jnp.where(problem.loses_counts, root, identity))
    unseen = compose(1.0 * blind, vectors)
    lossless = problem._replace(
        model=replace(problem.model, operators=filtered),
        total=identity,
        unobserved=filtered.sandwich(problem.unobserved) + unseen,
        traces=problem.on_equalities(problem.dim, problem.observed_weights * filtered.traces()),
    )
    end = follow_path(lossless, skip, spent, max_steps)

    # The ML set may also hold any amount of the kernel of G.
    columns = filtered.filter @ (end.face.basis * end.face.inside)
    basis = eigh(columns @ dagger(columns) + unseen)[1]
    inside = jnp.arange(problem.dim)[::-1] < end.face.inside.sum() + blind.sum()
    rho = hermitian_part(filtered.sandwich(end.rho))
    return end._replace(rho=rho / trace(rho), face=Face(basis, inside))


@dataclass(frozen=True, kw_only=True)
class Gibbs(Method):
    """Newton's method along the Gibbs path, which is exact at any rank.

    With `regularisation=λ` it stops at the maximiser of λS + log L/N, which is smooth in the
    counts and the operators everywhere.

    Means of Pauli strings on nine or more qubits are fitted with no matrix, exactly up to fourteen.
    With `samples=k`, traces are taken over k random vectors instead, for up to 22 qubits. The
    status is then `SAMPLED`, and `fit.details.sampling_error` is the error of each fitted mean.

    Examples:
        >>> method = jm.Gibbs(regularisation=1e-3)  # for estimate(m, counts, method=method)
    """

    regularisation: float | None = None
    max_steps: int = MAX_STEPS
    samples: int | None = None

    _name = "gibbs"

    def _require_supported(self, model: Model) -> None:
        if self.samples and self.regularisation:
            raise ValueError("`samples` does not go with `regularisation`. Leave one out.")
        if self.samples:
            model.require_strings(
                "`samples` is for jm.Values of Pauli strings. Take counts to such values with "
                "jm.means, or leave `samples` out."
            )

    def _bare(self, model: Model) -> Model:
        return model.bare(write_out=self.samples is None)

    def _accepts(self, found: Certificate) -> Bool[ArrayLike, ""]:
        exact = (found.gap <= GAP_TOLERANCE) & (found.entropy_gap <= ENTROPY_TOLERANCE)
        return self.regularisation is not None or exact

    def _shares_calls(self, operators: OperatorMap) -> bool:
        return is_tiny(operators)

    def _solve(self, problem: Problem, start: Start) -> Solution:
        if self.regularisation is None:
            answer = solve_exactly(problem, start.skip, self.max_steps)
            return Solution(answer.rho, answer.status, answer.steps, answer.point, answer.witness)
        end = follow_path(problem, start.skip, jnp.int32(0), self.max_steps, self.regularisation)
        witness = Witness(end.point.u, Face.whole(problem.dim))
        status = status_of(end.finished, end.error)
        return Solution(problem.system.project(end.rho), status, end.steps, end.point, witness)
