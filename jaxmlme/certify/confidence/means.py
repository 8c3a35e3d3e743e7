"""Upper bounds on means at a confidence level, each as lines in the tolerance.

The method depends on the measurement and the observable, and never on the frequencies.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ...linalg.matrices import Matrix, Scalar, eigh
from ...measurements.base import Measurement
from ...runtime.transforms import only_if, select
from ...sdp.sets import maximise
from .betting import (
    FULL_STAKE,
    MANY_STAKES,
    Proof,
    Table,
    against_mean,
    bet,
    lay_table,
    region_inequality,
)
from .experiment import Experiment, region_is_tight
from .gaussian import direct_bounds, tested
from .linear import is_affordable, linear_upper_bounds
from .tangents import Figure
from .tolerance import Line

Matrices = Complex[Array, "k d d"]

# The search for log λ: how far it reaches to each side of the bets' own, and its halvings.
_FINE_SEARCH, _ROUGH_SEARCH = (8.0, 24), (1.0, 3)
_FINELY = 64  # the dimension up to which an eigenvalue is cheap


class Aims(NamedTuple):
    """What is to be bounded from above: matrices, and then figures by their tangents."""

    matrices: Matrices
    figures: tuple[Figure, ...]  # a convex one stands for minus itself
    risk: float  # for the bound on one matrix
    figure_risk: float
    region_risk: float  # for all that use the region, together
    verdict: bool  # whether the sign of a bound matters more than its size


class Means(NamedTuple):
    lines: Line  # [k, n]
    observables: Matrices  # that the first line bounds: for a figure, a blend of its tangents
    cautious: Float[Array, " k"]  # the bound without bets, for a verdict
    solved: Bool[Array, " k"]


def needs_bets(measurement: Measurement) -> bool:
    """Whether every matrix does. A measured mean is otherwise bounded directly."""
    if region_is_tight(measurement) or measurement._gaussian:
        return False
    # In one large group a shot's term has a wide range, for which Chernoff's bound pays. So it
    # has for a channel, whose inputs are far from orthogonal.
    lone = measurement._grouping.count == 1 and measurement.outcomes > measurement.dim
    return lone or measurement._sides is not None or not is_affordable(measurement)


def upper_lines(experiment: Experiment, aims: Aims, solver: str) -> Means:
    """Two lines for each: the best at the experiment's tolerance, and the last to stay negative."""
    problem, count, dim = experiment.problem, len(aims.matrices), experiment.problem.dim
    matrices = jnp.concatenate([aims.matrices, jnp.zeros((len(aims.figures), dim, dim))])
    unknown, no = jnp.zeros((len(matrices), 2)), jnp.zeros(len(matrices), bool)
    known, settled = Means(Line(unknown, unknown), matrices, unknown[:, 0], no), no
    if count and not needs_bets(problem.measurement):
        direct, done = _without_bets(experiment, aims, solver)
        known, settled = jax.tree.map(lambda a, b: a.at[:count].set(b), (known, no), (direct, done))
        if region_is_tight(problem.measurement) and not aims.figures:
            return known

    def fill_in() -> Means:
        table = experiment.table or lay_table(problem, experiment.counts, experiment.terms.key)

        def one(item: tuple[Means, Array, Array]) -> Means:
            own, done, kind = item
            return only_if(~done, lambda: _by_bets(experiment, table, aims, own, kind), own)

        kinds = np.r_[np.zeros(count, int), 1 : 1 + len(aims.figures)]
        return lax.map(one, (known, settled, kinds))

    return only_if(~settled.all(), fill_in, known)


def _without_bets(experiment: Experiment, aims: Aims, solver: str) -> tuple[Means, Array]:
    """The bounds, and which of them are final."""
    problem, matrices = experiment.problem, aims.matrices
    if problem.targets is None:
        linear = linear_upper_bounds(problem, experiment.counts, matrices, aims.risk)
    else:
        linear = direct_bounds(problem, matrices, aims.risk)

    def one_line(upper: Array, d: Float[Array, "k m"], solved: Array) -> Means:
        line = jax.vmap(experiment.apparatus.line)(upper, d)
        twice = jax.tree.map(lambda a: jnp.stack([a, a], axis=1), line)
        return Means(twice, matrices, line.value, solved)

    direct = one_line(linear.upper, linear.inequalities, linear.applies)
    if not region_is_tight(problem.measurement):
        return direct, linear.applies & (linear.tight | aims.verdict)

    def by_region() -> Means:
        found = maximise(experiment.region(aims.region_risk), matrices, solver)
        z = found.x[:, 1 : 1 + len(experiment.counts)]
        d = region_inequality(problem, z, experiment.radius(aims.region_risk))
        return jax.vmap(select)(linear.applies, direct, one_line(found.bound, d, found.solved))

    return only_if(~linear.applies.all(), by_region, direct), jnp.ones(len(matrices), bool)


def _by_bets(
    experiment: Experiment, table: Table, aims: Aims, own: Means, kind: Int[Array, ""]
) -> Means:
    """Kind 0 is the matrix in `own`, and the others are the figures."""

    def observable_at(sigma: Matrix) -> Matrix:
        tangents = [lambda f=f: (1 if f.concave else -1) * f.tangent(sigma) for f in aims.figures]
        return lax.switch(kind, [lambda: own.observables, *tangents])

    problem, risk = experiment.problem, jnp.where(kind > 0, aims.figure_risk, aims.risk)
    place = against_mean(problem, observable_at, table.seen[-1])
    fine = problem.dim <= _FINELY
    if problem.targets is None:
        radius = experiment.radius(aims.region_risk) if aims.verdict else None
        stakes = MANY_STAKES if aims.verdict and fine else FULL_STAKE
        won = bet(problem, table, place, risk, stakes, radius)
    else:
        won = tested(problem, table, place, risk)
    proofs = jax.tree.map(lambda *parts: jnp.concatenate(parts), *filter(None, won[:2]))
    search = _FINE_SEARCH if fine else _ROUGH_SEARCH
    lines = lax.map(lambda proof: _lines(experiment, proof, aims.verdict, *search), proofs)
    own_lines = jax.tree.map(lambda a: a[: len(won.bets.d)].ravel(), lines)
    best = jnp.stack(
        [jnp.argmin(own_lines.at(experiment.tolerance)), jnp.argmax(own_lines.lasts())]
    )
    chosen = best[0] // lines.value[0].size
    blend = jnp.nan_to_num(proofs.aimed[chosen] / proofs.tilt[chosen])
    observable = jnp.where(kind > 0, blend, own.observables)
    kept = jax.tree.map(lambda a: a[best], own_lines)
    return Means(kept, observable, lines.value[-1].min(), won.solved)


def _lines(
    experiment: Experiment, proof: Proof, lasting: bool, reach: float, halvings: int
) -> Line:
    """tr ρO ≤ λ_max(O + λH) + ελ·price for every λ ≥ 0. Bisect for the best λ, and the lasting."""
    assert proof.aimed is not None
    observable = proof.aimed / proof.tilt
    operator = experiment.apparatus.operator(proof.d, proof.shift)
    extra = experiment.apparatus.line(0.0, proof.d)

    def search(gauge: Matrix, offset: Scalar) -> Line:
        def halve(place: Scalar, step: Scalar) -> tuple[Scalar, Line]:
            weight = jnp.exp(place) / proof.tilt
            values, vectors = eigh(observable + weight * operator)
            slope = jnp.vdot(vectors[:, -1], gauge @ vectors[:, -1]).real + offset
            line = Line(values[-1] + weight * extra.value, weight * extra.price)
            return place - jnp.sign(slope) * step, line

        return lax.scan(halve, jnp.float64(0.0), reach / 2.0 ** jnp.arange(1, halvings + 1))[1]

    gauges, offsets = (
        jnp.stack([operator, -observable]),
        np.array([1, 0]) * extra.at(experiment.tolerance),
    )
    lines = jax.vmap(search)(gauges[: 1 + lasting], offsets[: 1 + lasting])
    return select(jnp.isfinite(lines.value), lines, Line(*jnp.array([jnp.inf, 0.0])))
