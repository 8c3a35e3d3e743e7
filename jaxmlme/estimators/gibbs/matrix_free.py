"""The state of largest entropy with given means y of Pauli strings, with no D × D matrix.

It is exp(H)/Z with H = Σ u_j P_j, where u minimises log Z − u·y. L-BFGS finds u on a fixed sample
of random columns. A pass over all columns then shows what the sample gets wrong. That is added to
the sample's means as a constant, and the search goes on. Each pass gains about a digit.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ...base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE, Status, first_failure
from ...base.types import Flag, Integer, Key, Scalar
from ...likelihood.certificates import Certificate, entropy_shortfall
from ...likelihood.problem import Problem
from ...linalg import eigh
from ...measurements.model import Model
from ...measurements.operators import OperatorMap
from ...native.descent import RowArray
from ...native.strings import Weights
from ...optimize.lbfgs import LBFGSState, resume
from ...physics.exponential import exponential_of
from ...physics.strings import Strings
from ...physics.thermal import Thermal
from ...physics.traces import Columns, Means, Square, Traces, block_bytes, covariance_of, traces_of
from ...runtime.transforms import only_if
from ...runtime.waiting import is_watched, say
from ..protocol import Method, Solution, Start
from ..result import SamplingDetails
from .hamiltonian import LEAST_VARIANCE, distinct_means

MAX_STEPS = 1500
_MEMORY = 40  # of L-BFGS
_FIRST_LEG, _LONGEST_LEG = 4, 60  # steps between two looks at the covariance
_STALE = 0.5  # a move in some u_j, after which the covariance is taken again
_RIDGE = 1e-13  # the rounding of that covariance
_FIRST_GOAL = 0.3  # of the least error that the sample can have
_NEXT_GOAL = 0.03  # of the exact gradient; the correction itself is seldom better
_ROUNDING = 1e-13  # of a mean
_SETTLED = 1e-8  # a Newton step in u that leaves nothing to do
_MATCHED = 3e-12  # a residual that does the same where u grows without end
_PROGRESS, _PATIENCE = 0.7, 3  # so many passes in a row may fail to shrink the residual this much
_SERIES_ERROR = 1e-8  # a larger bound on it spoils the answer


class _Search(NamedTuple):
    """L-BFGS in the coordinates x, with u = origin + whitening·x."""

    origin: Weights
    whitening: Square  # W, with WWᵀ the inverse of the strings' covariance at the origin
    state: LBFGSState

    @property
    def u(self) -> Weights:
        return self.origin + self.whitening @ self.state.descent.point[0]

    @property
    def least_variance(self) -> Scalar:
        return 1 / jnp.sum(self.whitening**2, axis=0).max()


class _Round(NamedTuple):
    search: _Search
    stale: Flag  # whether the covariance must be taken again
    target: Means  # for the sample: y, less the correction
    goal: Scalar  # for the norm of its gradient in x
    leg: Integer
    traces: Traces  # of the last pass
    least: Scalar  # the lowest residual so far
    idle: Integer
    passes: Integer
    steps: Integer
    arrived: Flag
    done: Flag


class Matched(NamedTuple):
    u: Weights
    traces: Traces
    full_rank: Flag
    arrived: Flag
    steps: Integer


def match_means(
    strings: Strings, y: Means, sample: Columns, exact: bool, budget: Integer
) -> Matched:
    """Find u. Unless `exact`, the sample's own answer is the last word."""
    count, dim = len(strings), strings.dim

    def one_round(last: _Round) -> _Round:
        search = only_if(last.stale, partial(_restarted, strings, sample, last.search), last.search)
        allowed = jnp.minimum(last.leg, budget - last.steps)
        search = _descend(strings, y, sample, search, last.target, last.goal, allowed)
        u, taken = search.u, search.state.steps
        series = exponential_of(strings, u)
        # u·y above the largest eigenvalue of H shows that no state has these means.
        hopeless = (series.top < u @ y) | ~series.in_reach
        steps, stale = last.steps + taken + 1, jnp.abs(u - search.origin).max() > _STALE
        stopped = hopeless | (steps >= budget)
        leg = jnp.minimum(2 * last.leg, _LONGEST_LEG)
        last = last._replace(search=search, stale=stale, leg=leg, steps=steps)
        if is_watched():
            jax.debug.callback(_report, steps, last.passes, last.least)

        def finish_sample() -> _Round:
            arrived = (search.state.descent.norm <= last.goal) & ~hopeless
            traces = traces_of(strings, strings, series, sample)
            return last._replace(traces=traces, arrived=arrived, done=jnp.array(True))

        def correct() -> _Round:
            found, rough = (traces_of(strings, strings, series, own) for own in (Columns(), sample))
            excess = found.means - y
            gradient, residual = search.whitening.T @ excess, jnp.abs(excess).max()
            settled = jnp.abs(search.whitening @ gradient).max() <= _SETTLED
            arrived = (settled & ~stale) | (residual <= _MATCHED)
            idle = jnp.where(residual < _PROGRESS * last.least, 0, last.idle + 1)
            return last._replace(
                target=rough.means - excess,
                goal=_NEXT_GOAL * jnp.linalg.norm(gradient),
                traces=found,
                least=jnp.minimum(residual, last.least),
                idle=idle,
                passes=last.passes + 1,
                arrived=arrived,
                done=arrived | stopped | (idle >= _PATIENCE),
            )

        ready = stopped | (search.state.descent.norm <= last.goal) | (taken < allowed)
        return only_if(ready, correct if exact else finish_sample, last)

    skipped, no, zero = budget == 0, jnp.array(False), jnp.int32(0)
    start = _Search(y / 2 * ~skipped, jnp.eye(count), LBFGSState.at(jnp.zeros((1, count)), _MEMORY))
    mixed = Traces(jnp.float64(math.log(dim)), 0 * y, 0 * y, jnp.float64(0.0))
    goal = jnp.float64(_FIRST_GOAL * math.sqrt(count / (sample.count(dim) * dim)))
    leg, unknown = jnp.int32(_FIRST_LEG), jnp.float64(jnp.inf)
    first = _Round(start, ~no, y, goal, leg, mixed, unknown, zero, zero, zero, no, skipped)
    end = lax.while_loop(lambda last: ~last.done, one_round, first)
    arrived = end.arrived & (end.traces.error < _SERIES_ERROR)
    full_rank = (end.search.least_variance > LEAST_VARIANCE) & ~end.stale
    return Matched(end.search.u, end.traces, full_rank, arrived, end.steps)


def _restarted(strings: Strings, sample: Columns, search: _Search) -> _Search:
    """A search from the same point, in which the strings' covariance there is the identity."""
    u = search.u
    variances, directions = eigh(covariance_of(strings, exponential_of(strings, u), sample))
    whitening = directions * lax.rsqrt(jnp.maximum(variances, _RIDGE))
    return _Search(u, whitening, LBFGSState.at(jnp.zeros((1, len(u))), _MEMORY))


def _descend(
    strings: Strings,
    y: Means,
    sample: Columns,
    search: _Search,
    target: Means,
    goal: Scalar,
    allowed: Integer,
) -> _Search:
    """Bring the sample's means to the target.

    They are nearly a gradient, but of no function that we know, so steps are judged by slopes alone.
    """

    def evaluate(x: RowArray) -> tuple[Scalar, RowArray]:
        u = search.origin + search.whitening @ x[0]
        series = exponential_of(strings, u)
        hopeless, unknown = series.top < u @ y, jnp.full_like(y, jnp.nan)  # NaN shortens the step

        def excess() -> Means:
            return traces_of(strings, strings, series, sample).means - target

        found = only_if(series.in_reach & ~hopeless, excess, unknown)
        return jnp.float64(0.0), jnp.where(hopeless, 0.0, search.whitening.T @ found)[None]

    state = resume(evaluate, search.state.reopened(), goal, allowed, noise=jnp.inf)
    return search._replace(state=state)


def _report(steps: int, passes: int, residual: float) -> None:
    exact = f", pass {passes}, means right to {residual:.0e}" if passes else ""
    say(f"solving: step {steps}{exact}")


def sample_for(dim: int, samples: int | None, key: Key) -> Columns:
    """The user's sample; or one that is as costly as a small part of an exact pass."""
    seed = np.uint32(0) if key is None or samples is None else jax.random.bits(key, (), jnp.uint32)
    return Columns(samples or max(2 ** (dim.bit_length() // 2 + 1), 64), jnp.asarray(seed))


@dataclass(frozen=True, kw_only=True)
class MatrixFreeGibbs(Method):
    """What `Gibbs` tries first on the means of wide Pauli strings."""

    samples: int | None = None
    max_steps: int = MAX_STEPS

    _name = "gibbs"
    _derivative = "without a matrix"

    def _require_supported(self, model: Model) -> None:
        """`Gibbs` has checked the model."""

    def _bare(self, model: Model) -> Model:
        return model.bare(write_out=False)

    def _accepts(self, found: Certificate) -> Bool[Array, ""]:
        return (found.gap <= GAP_TOLERANCE) & (found.entropy_gap <= ENTROPY_TOLERANCE)

    def _work_bytes(self, operators: OperatorMap) -> float:
        return block_bytes(operators.dim, Columns(self.samples)) + 48.0 * operators.outcomes**2

    def _result_bytes(self, operators: OperatorMap) -> float:
        return 32.0 * operators.outcomes + 64

    def _solve(self, problem: Problem, start: Start) -> Solution:
        means = distinct_means(problem)
        sample, exact = sample_for(problem.dim, self.samples, start.key), self.samples is None
        budget = jnp.where(start.skip, 0, self.max_steps)
        found = match_means(means.strings, means.values, sample, exact, budget)

        traces = found.traces
        # What the usual budget cannot solve is near the edge, and the next attempt may do better.
        spent = (found.steps >= self.max_steps) & (self.max_steps < MAX_STEPS)
        status = first_failure(
            (spent & ~found.arrived, Status.BUDGET_EXHAUSTED),
            (~found.arrived, Status.REDUCED_ACCURACY),
            (not exact, Status.SAMPLED),
        )
        certificate = _certify(problem, found)
        if not exact:  # a sample proves nothing
            certificate = certificate._replace(
                gap=np.float64(np.inf), entropy_gap=np.float64(np.inf)
            )
        columns = Columns(seed=sample.seed) if exact else sample
        return Solution(
            None,
            status,
            found.steps,
            details=None if exact else SamplingDetails(means.for_each(traces.scatter)),
            certificate=certificate,
            thermal=Thermal(means.strings, found.u, traces.log_trace, columns),
            probabilities=jnp.append(1.0, means.for_each(traces.means)),
            full_rank=found.full_rank,
        )


def _certify(problem: Problem, found: Matched) -> Certificate:
    """The certificates of exp(H)/Z, from its means alone.

    R − 1 = Σ pull_j (P_j − p_j), whose eigenvalues are at most 2 Σ |pull_j|. No state with the means
    y has more entropy than log Z − u·y, and that of this one is log Z − u·p.
    """
    traces, means = found.traces, distinct_means(problem)
    misses = jnp.abs(traces.means - means.values) + traces.error + _ROUNDING
    gap = 2 * means.weights @ misses
    entropy = traces.log_trace - found.u @ traces.means
    bound = entropy + jnp.abs(found.u) @ misses
    entropy_gap = entropy_shortfall(entropy, bound, gap <= GAP_TOLERANCE, problem.dim)
    return Certificate(gap, jnp.float64(0.0), entropy_gap, jnp.array(False))
