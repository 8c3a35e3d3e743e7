"""The state of largest entropy with given means y of Pauli strings, with no D × D matrix.

It is exp(H)/Z with H = Σ u_j P_j, where u minimises log Z − u·y. Rounds of L-BFGS find u on a fixed
sample of random columns. A pass over all columns then shows what the sample gets wrong. That is
added to the sample's means as a constant, and the search goes on. Each pass gains about a digit.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...base import speed
from ...base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE, Status, first_failure
from ...base.types import Flag, Integer, Key, Scalar
from ...likelihood.certificates import Certificate, entropy_shortfall
from ...likelihood.problem import Problem
from ...measurements.model import Model
from ...measurements.operators import OperatorMap
from ...native.strings import Weights
from ...physics.exponential import Exponential, exponential_of
from ...physics.thermal import Thermal
from ...physics.traces import Columns, Means, Traces, block_bytes, traces_of
from ...runtime.transforms import only_if
from ..protocol import Method, Rounds, Solution, Start
from ..result import SamplingDetails
from .hamiltonian import DistinctMeans, distinct_means
from .sampled import Search, is_hopeless

MAX_STEPS = 1500
_FIRST_ROUND, _LONGEST_ROUND = 4, 60  # steps
_FIRST_GOAL = 0.3  # of the least error that the sample can have
_NEXT_GOAL = 0.03  # of the exact gradient; the correction itself is seldom better
_ROUNDING = 1e-13  # of a mean
_SETTLED = 3e-7  # an error in u that leaves nothing to do
_ON_THE_EDGE = 2e-7  # an error in ρ that does the same where u grows without end
_MATCHED = 30 * _ROUNDING
_MARGIN = 1.5  # by which the certificates must pass
_PROGRESS, _PATIENCE = 0.7, 4  # so many passes in a row may fail to shrink the residual this much
_SERIES_ERROR = 1e-8  # a larger bound on it spoils the answer


class _Round(NamedTuple):
    search: Search
    target: Means  # for the sample: y, less the correction
    goal: Scalar  # for the size of the sample's gradient
    length: Integer
    traces: Traces  # of the last pass
    least: Float[Array, " 2"]  # the lowest residual of a pass, and the lowest size of its gradient
    idle: Integer
    passes: Integer
    steps: Integer
    arrived: Flag
    done: Flag

    def progress(self) -> str:
        exact = f", pass {self.passes}, means right to {np.asarray(self.least)[0]:.0e}"
        return f"step {self.steps}{exact if self.passes else ''}"


def match_means(means: DistinctMeans, sample: Columns, exact: bool, budget: Integer) -> Rounds:
    """The search for u. Unless `exact`, the sample's own answer is the last word."""
    strings, y = means.strings, means.values

    def one_round(last: _Round) -> _Round:
        allowed = jnp.minimum(last.length, budget - last.steps)
        search = last.search.refreshed(strings, sample)
        search = search.descend(strings, sample, y, last.target, last.goal, allowed)
        series, steps = exponential_of(strings, search.u), last.steps + search.steps + 1
        stopped = is_hopeless(series, search.u, y) | ~series.in_reach | (steps >= budget)
        size = search.size_of(search.excess)
        ready = (size <= last.goal) | ((last.passes > 0) & (search.steps < allowed))
        # While u is still on its way, a correction would be out of date at once.
        early = exact & ready & (last.passes == 0) & search.has_moved & (size > _ON_THE_EDGE / 2)
        goal = jnp.where(early, _NEXT_GOAL * size, last.goal)
        length = jnp.minimum(2 * last.length, _LONGEST_ROUND)
        last = last._replace(search=search, goal=goal, length=length, steps=steps, done=stopped)

        def on_sample() -> _Round:
            traces = traces_of(strings, strings, series, sample)
            return last._replace(traces=traces, arrived=~stopped, done=jnp.array(True))

        def on_all_columns() -> _Round:
            return _corrected(means, last, traces_of(strings, strings, series, Columns()), series)

        return only_if(stopped | (ready & ~early), on_all_columns if exact else on_sample, last)

    skip, zero = budget == 0, jnp.int32(0)
    first = _Round(
        search=Search.at(jnp.where(skip, 0.0, y / 2), y / 2),
        target=y,
        goal=jnp.float64(
            _FIRST_GOAL * math.sqrt(len(y) / (sample.count(strings.dim) * strings.dim))
        ),
        length=jnp.int32(_FIRST_ROUND),
        traces=Traces(jnp.float64(math.log(strings.dim)), 0 * y, 0 * y, jnp.float64(0.0)),
        least=jnp.full(2, jnp.inf),
        idle=zero,
        passes=zero,
        steps=zero,
        arrived=jnp.array(False),
        done=skip,
    )
    return Rounds(lambda: first, one_round)


def _corrected(means: DistinctMeans, last: _Round, exact: Traces, series: Exponential) -> _Round:
    """Judge the exact means, and move the sample's target by what they miss."""
    search, excess = last.search, exact.means - means.values
    residual, found = jnp.abs(excess).max(), _certify(means, search.u, exact)
    # The covariance overstates the Hessian by up to the width of the spectrum.
    step = search.newton_step(excess)
    in_u, in_rho = jnp.abs(step).max() * (1 + series.half_width), jnp.sqrt(abs(step @ excess))
    sizes = jnp.stack([residual, search.size_of(excess)])
    settled = jnp.where(search.has_full_rank, in_u <= _SETTLED, in_rho <= _ON_THE_EDGE)
    settled |= residual <= _MATCHED
    certified = _MARGIN * jnp.maximum(
        found.gap / GAP_TOLERANCE, found.entropy_gap / ENTROPY_TOLERANCE
    )
    arrived = settled & (certified <= 1)
    idle = jnp.where(jnp.any(sizes < _PROGRESS * last.least), 0, last.idle + 1)
    return last._replace(
        search=search._replace(excess=excess),
        target=last.target + search.excess - excess,
        goal=_NEXT_GOAL * sizes[1],
        traces=exact,
        least=jnp.minimum(sizes, last.least),
        idle=idle,
        passes=last.passes + 1,
        arrived=arrived,
        done=last.done | arrived | (idle >= _PATIENCE),
    )


def _certify(means: DistinctMeans, u: Weights, traces: Traces) -> Certificate:
    """The certificates of exp(H)/Z, from its means p alone.

    R − 1 = Σ pull_j (P_j − p_j), whose eigenvalues are at most 2 Σ |pull_j|. No state with the
    means y has more entropy than log Z − u·y, and that of this one is log Z − u·p.
    """
    excess, error = traces.means - means.values, traces.error + _ROUNDING
    gap, entropy = 2 * means.weights @ (abs(excess) + error), traces.log_trace - u @ traces.means
    bound = entropy + abs(u @ excess) + error * (1 + abs(u).sum())
    entropy_gap = entropy_shortfall(entropy, bound, gap <= GAP_TOLERANCE, means.strings.dim)
    return Certificate(gap, jnp.float64(0.0), entropy_gap, jnp.array(False))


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
    _smaller = "Use fewer strings or samples, or take fewer qubits with jm.marginal"

    def _require_supported(self, model: Model) -> None:
        """`Gibbs` has checked the model."""

    def _bare(self, model: Model) -> Model:
        return model.bare(write_out=False)

    def _accepts(self, found: Certificate) -> Flag:
        return (found.gap <= GAP_TOLERANCE) & (found.entropy_gap <= ENTROPY_TOLERANCE)

    def _work_bytes(self, operators: OperatorMap) -> float:
        return block_bytes(operators.dim, Columns(self.samples)) + 48.0 * operators.outcomes**2

    def _result_bytes(self, operators: OperatorMap) -> float:
        return 32.0 * operators.outcomes + 64

    def _has_long_rounds(self, operators: OperatorMap) -> bool:
        return operators.dim >= speed.PROGRESS_DIM

    def _rounds(self, problem: Problem, start: Start) -> Rounds:
        sample = sample_for(problem.dim, self.samples, start.key)
        budget = jnp.where(start.skip, 0, self.max_steps)
        return match_means(distinct_means(problem), sample, self.samples is None, budget)

    def _solve(self, problem: Problem, start: Start) -> Solution:
        means, found = distinct_means(problem), self._rounds(problem, start).last(start)
        sample, exact = sample_for(problem.dim, self.samples, start.key), self.samples is None

        traces, search = found.traces, found.search
        arrived = found.arrived & (traces.error < _SERIES_ERROR)
        # What the usual budget cannot solve is near the edge, and the next attempt may do better.
        spent = (found.steps >= self.max_steps) & (self.max_steps < MAX_STEPS)
        status = first_failure(
            (spent & ~arrived, Status.BUDGET_EXHAUSTED),
            (~arrived, Status.REDUCED_ACCURACY),
            (not exact, Status.SAMPLED),
        )
        certificate = _certify(means, search.u, traces)
        if not exact:  # a sample proves nothing
            unknown = jnp.float64(jnp.inf)
            certificate = certificate._replace(gap=unknown, entropy_gap=unknown)
        columns = Columns(seed=sample.seed) if exact else sample
        return Solution(
            None,
            status,
            found.steps,
            details=None if exact else SamplingDetails(means.for_each(traces.scatter)),
            certificate=certificate,
            thermal=Thermal(search.u, traces.log_trace, columns, means.strings),
            probabilities=jnp.append(1.0, means.for_each(traces.means)),
            full_rank=search.has_full_rank,
        )
