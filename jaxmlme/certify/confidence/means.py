"""Upper bounds on means at a confidence level, each as lines in the tolerance.

The method depends on the measurement and the observable, and never on the frequencies.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...base import policy
from ...base.types import Integer, Matrices, Matrix, Scalar
from ...linalg import eigh
from ...measurements.model import Model
from ...physics.figures import Figure
from ...runtime.transforms import only_if, select
from . import aimed, betting
from .gaussian import by_gaussian_test, least_squares_bounds, summarise_values
from .statistics import (
    CountStatistics,
    LinearBound,
    chernoff_bounds,
    summarise_counts,
    tries_chernoff,
)
from .tolerance import Line

# The search for log λ: how far it reaches to each side of the bets' own, and its halvings.
_FINE_SEARCH, _ROUGH_SEARCH = (8.0, 24), (1.0, 3)


class Aims(NamedTuple):
    """What is to be bounded from above: matrices, and then figures by their tangents."""

    matrices: Matrices
    figures: tuple[Figure, ...]  # a convex one stands for minus itself
    risk: Any  # for the bound on one matrix
    figure_risk: Any
    direct: bool  # whether a matrix in the measured span is bounded directly
    verdict: bool  # whether the sign of a bound matters more than its size
    leeway: bool = False  # whether to add the bets that allow for the tolerance

    def with_share(self, share: Scalar) -> "Aims":
        return self._replace(risk=share * self.risk, figure_risk=share * self.figure_risk)


class Route(NamedTuple):
    """The steps of a claim that depend on the noise."""

    summarise: Callable[..., CountStatistics]
    tries_direct_bounds: Callable[[Model], bool]
    direct_bounds: Callable[[CountStatistics, Matrices, float], LinearBound]
    prove: Callable[[CountStatistics, betting.Splits, Callable, Scalar, Aims], betting.Inequalities]
    searches_witnesses: bool  # else a verdict takes the witness of the predicted state


def _by_bets(
    statistics: CountStatistics,
    splits: betting.Splits,
    observable_at: betting.Tangent,
    risk: Scalar,
    aims: Aims,
) -> betting.Inequalities:
    problem = statistics.problem
    rule = betting.against_mean(problem, observable_at, splits.seen[-1])
    if not aims.verdict:
        return betting.bet(problem, splits, rule, risk, betting.FULL_STAKE, None)
    stakes = betting.MANY_STAKES if problem.dim <= policy.FINE_SEARCH_DIM else betting.FULL_STAKE
    return betting.bet(problem, splits, rule, risk, stakes, statistics.radius(aims.risk))


def _with_leeway(
    statistics: CountStatistics,
    splits: betting.Splits,
    observable_at: betting.Tangent,
    risk: Scalar,
    _: Aims,
) -> betting.Inequalities:
    assert statistics.leeway is not None
    tolerance = statistics.leeway.tolerance
    return aimed.bets(statistics.apparatus, splits, observable_at, risk, tolerance)


_BETS = Route(summarise_counts, tries_chernoff, chernoff_bounds, _by_bets, True)
_TEST = Route(summarise_values, lambda _: True, least_squares_bounds, by_gaussian_test, False)
ROUTES = {"bets": _BETS, "gaussian test": _TEST}


class Means(NamedTuple):
    lines: Line  # [k, n]
    observables: Matrices  # that the first line bounds: for a figure, a blend of its tangents
    cautious: Float[Array, " k"]  # the bound without bets, for a verdict
    solved: Bool[Array, " k"]


def upper_bounds(statistics: CountStatistics, aims: Aims) -> Means:
    """For each aim, two upper bounds of the form a + b·ε.

    One is the tightest at the tolerance ε in use, and one stays below 0 up to the largest ε.
    """
    problem, count, dim = statistics.problem, len(aims.matrices), statistics.problem.dim
    matrices = jnp.concatenate([aims.matrices, jnp.zeros((len(aims.figures), dim, dim))])
    unknown, settled = jnp.zeros((len(matrices), 2)), jnp.zeros(len(matrices), bool)
    known = Means(Line(unknown, unknown), matrices, unknown[:, 0], settled)
    leeway = None if aims.verdict else statistics.leeway
    allows = leeway is not None and aims.leeway and leeway.tolerance > 0
    if count and aims.direct:
        direct = _direct_bounds(statistics, aims.with_share(leeway.left) if leeway else aims)
        known, settled = jax.tree.map(lambda a, b: a.at[:count].set(b), (known, settled), direct)

    def fill_in() -> Means:
        splits = statistics.splits
        splits = splits or betting.split_and_predict(
            problem, statistics.counts, statistics.terms.key
        )

        def one(item: tuple[Means, Array, Array]) -> Means:
            own, done, kind = item
            shares = leeway.shares(done) if leeway else (1.0, 0.0)

            def proved(share: Any, prove: Callable[..., betting.Inequalities]) -> Means:
                return _from_splits(statistics, splits, aims.with_share(share), own, kind, prove)

            prove = ROUTES[problem.noise.claim_route].prove
            plain = only_if(~done, partial(proved, shares[0], prove), own)
            if allows is False:
                return plain
            other = only_if(allows, partial(proved, shares[1], _with_leeway), plain)
            ends = [means.lines.at(statistics.tolerance).min() for means in (other, plain)]
            return select(ends[0] < ends[1], other, plain)

        kinds = np.r_[np.zeros(count, int), 1 : 1 + len(aims.figures)]
        return lax.map(one, (known, settled, kinds))

    return only_if(~settled.all() | allows, fill_in, known)


def _direct_bounds(statistics: CountStatistics, aims: Aims) -> tuple[Means, Bool[Array, " k"]]:
    """The bounds that need no split of the data, and which of them are final."""
    route = ROUTES[statistics.problem.noise.claim_route]
    found = route.direct_bounds(statistics, aims.matrices, aims.risk)
    line = jax.vmap(statistics.apparatus.line)(found.upper, found.inequalities)
    twice = jax.tree.map(lambda a: jnp.stack([a, a], axis=1), line)
    final = found.applies & (found.tight | aims.verdict)
    return Means(twice, aims.matrices, line.value, found.applies), final


def _from_splits(
    statistics: CountStatistics,
    splits: betting.Splits,
    aims: Aims,
    own: Means,
    kind: Integer,
    prove: Callable[..., betting.Inequalities],
) -> Means:
    """The bounds of one aim: the matrix in `own` for kind 0, and else that figure, from 1."""

    def observable_at(sigma: Matrix) -> Matrix:
        tangents = [partial(figure.upper_observable, sigma) for figure in aims.figures]
        return lax.switch(kind, [lambda: own.observables, *tangents])

    problem, risk = statistics.problem, jnp.where(kind > 0, aims.figure_risk, aims.risk)
    won = prove(statistics, splits, observable_at, risk, aims)
    proofs = jax.tree.map(lambda *parts: jnp.concatenate(parts), *filter(None, won[:2]))
    search = _FINE_SEARCH if problem.dim <= policy.FINE_SEARCH_DIM else _ROUGH_SEARCH
    lines = lax.map(lambda proof: _lines(statistics, proof, aims.verdict, *search), proofs)

    of_bets = jax.tree.map(lambda a: a[: len(won.bets.d)].ravel(), lines)
    best = jnp.stack([jnp.argmin(of_bets.at(statistics.tolerance)), jnp.argmax(of_bets.lasts())])
    chosen = best[0] // lines.value[0].size
    blend = jnp.nan_to_num(proofs.aimed[chosen] / proofs.tilt[chosen])
    observable = jnp.where(kind > 0, blend, own.observables)
    kept = jax.tree.map(lambda a: a[best], of_bets)
    return Means(kept, observable, lines.value[-1].min(), won.solved)


def _lines(
    statistics: CountStatistics, proof: betting.Proof, lasting: bool, reach: float, halvings: int
) -> Line:
    """Bounds tr ρO ≤ λ_max(O + λH) + ελ·price, along a bisection for the best λ ≥ 0.

    With `lasting`, a second bisection seeks the λ whose bound stays negative up to the largest ε.
    """
    assert proof.aimed is not None
    observable = proof.aimed / proof.tilt
    operator = statistics.apparatus.operator(proof.d, proof.shift)
    extra = statistics.apparatus.line(0.0, proof.d)

    def search(gauge: Matrix, offset: Scalar) -> Line:
        def halve(place: Scalar, step: Scalar) -> tuple[Scalar, Line]:
            weight = jnp.exp(place) / proof.tilt
            values, vectors = eigh(observable + weight * operator)
            slope = jnp.vdot(vectors[:, -1], gauge @ vectors[:, -1]).real + offset
            line = Line(values[-1] + weight * extra.value, weight * extra.price)
            return place - jnp.sign(slope) * step, line

        return lax.scan(halve, jnp.float64(0.0), reach / 2.0 ** jnp.arange(1, halvings + 1))[1]

    gauges = jnp.stack([operator, -observable])
    offsets = np.array([1, 0]) * extra.at(statistics.tolerance)
    lines = jax.vmap(search)(gauges[: 1 + lasting], offsets[: 1 + lasting])
    return select(jnp.isfinite(lines.value), lines, Line(*jnp.array([jnp.inf, 0.0])))
