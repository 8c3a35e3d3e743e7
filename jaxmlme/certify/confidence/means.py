"""Upper bounds on means at a confidence level, each as lines in the tolerance.

The method depends on the measurement and the observable, and never on the frequencies.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ...linalg.matrices import Matrix, Scalar, eigh, inner, pack, trace
from ...measurements.base import Measurement
from ...runtime.transforms import only_if, select
from ...sdp.nearest import all_states
from ...sdp.sets import maximise
from .betting import Proof, Stakes, bet, can_bet_on_bounds, lay_table, region_inequality
from .experiment import Experiment, region_is_tight
from .linear import linear_upper_bounds
from .tolerance import Line

Matrices = Complex[Array, "k d d"]

_REACH, _HALVINGS = 8.0, 24  # the search for log λ starts this far to each side of the bets' own


class Risks(NamedTuple):
    each: float  # for one bound
    region: float  # for all that use the region, together


class Means(NamedTuple):
    lines: Line  # [k, n]
    cautious: Float[Array, " k"]  # the bound without bets, if it was asked for
    solved: Bool[Array, " k"]


def uses_bets(measurement: Measurement) -> bool:
    return can_bet_on_bounds(measurement) and not region_is_tight(measurement)


def fit_for_means(measurement: Measurement) -> str:
    return "rough" if can_bet_on_bounds(measurement) else "factored"


def upper_lines(
    experiment: Experiment,
    observables: Matrices,
    risks: Risks,
    stakes: Stakes,
    solver: str,
    cautious: bool,
) -> Means:
    """Two lines for each: the best at the experiment's tolerance, and the last to stay negative."""
    measurement = experiment.problem.measurement

    def indirect() -> Means:
        if uses_bets(measurement):
            return _by_bets(experiment, observables, risks, stakes, cautious)
        return _by_region(experiment, observables, risks.region, solver)

    # In one large group a shot's term has a wide range, for which Chernoff's bound pays. So it
    # has for a channel, whose inputs are far from orthogonal.
    lone = measurement._grouping.count == 1 and measurement.outcomes > measurement.dim
    if (lone or measurement._sides is not None) and uses_bets(measurement):
        return indirect()
    linear = linear_upper_bounds(experiment.problem, experiment.counts, observables, risks.each)
    inequalities = linear.upper[:, None] - linear.coefficients
    direct = _one_line(experiment, linear.upper, inequalities, linear.applies)

    def fill_in() -> Means:
        return jax.vmap(select)(linear.applies, direct, indirect())

    return only_if(~linear.applies.all(), fill_in, direct)


def _one_line(experiment: Experiment, upper: Array, d: Float[Array, "k m"], solved: Array) -> Means:
    line = jax.vmap(experiment.apparatus.line)(upper, d)
    return Means(jax.tree.map(lambda a: jnp.stack([a, a], axis=1), line), line.value, solved)


def _by_region(experiment: Experiment, observables: Matrices, risk: float, solver: str) -> Means:
    found = maximise(experiment.region(risk), observables, solver)
    z = found.x[:, 1 : 1 + len(experiment.counts)]
    d = region_inequality(experiment.problem, z, experiment.radius(risk))
    return _one_line(experiment, found.bound, d, found.solved)


def _by_bets(
    experiment: Experiment, observables: Matrices, risks: Risks, stakes: Stakes, cautious: bool
) -> Means:
    table, dim = (
        lay_table(experiment.problem, experiment.counts, experiment.terms.key),
        experiment.problem.dim,
    )
    radius = experiment.radius(risks.region) if cautious else None

    def one(observable: Matrix) -> Means:
        observable = experiment.problem.reduced(observable)
        centred = observable - trace(observable) / dim * jnp.eye(dim)
        norm = jnp.sqrt(inner(centred, centred))
        aim = pack(centred) / jnp.maximum(norm, 1e-100)
        won = bet(table, all_states(dim), aim, risks.each, stakes, radius)
        proofs = [won.bets] if won.region is None else [won.bets, won.region]
        joined = jax.tree.map(lambda *parts: jnp.concatenate(parts), *proofs)
        lines = jax.vmap(lambda proof: _lines(experiment, observable, proof, norm / proof.tilt))(
            joined
        )
        own = jax.tree.map(lambda a: a[: len(won.bets.d)].ravel(), lines)
        best = jnp.stack([jnp.argmin(own.at(experiment.tolerance)), jnp.argmax(own.lasts())])
        return Means(jax.tree.map(lambda a: a[best], own), lines.value[-1].min(), won.solved)

    return lax.map(one, observables)


def _lines(experiment: Experiment, observable: Matrix, proof: Proof, scale: Scalar) -> Line:
    """tr ρO ≤ λ_max(O + λH) + ελ·price for every λ ≥ 0. Bisect for the two best λ."""
    operator = experiment.apparatus.operator(proof.d, proof.shift)
    extra = experiment.apparatus.line(0.0, proof.d)

    def search(gauge: Matrix, offset: Scalar) -> Line:
        def halve(index: Array, carry: tuple) -> tuple:
            weight = scale * jnp.exp(carry[0])
            values, vectors = eigh(observable + weight * operator)
            slope = jnp.vdot(vectors[:, -1], gauge @ vectors[:, -1]).real + offset
            line = Line(values[-1] + weight * extra.value, weight * extra.price)
            return carry[0] - jnp.sign(slope) * _REACH / 2.0 ** (index + 1), line

        zero = jnp.float64(0.0)
        return lax.fori_loop(0, _HALVINGS, halve, (zero, Line(zero, zero)))[1]

    offsets = np.array([1.0, 0.0]) * extra.at(experiment.tolerance)
    lines = jax.vmap(search)(jnp.stack([operator, -observable]), offsets)
    return select(jnp.isfinite(lines.value), lines, Line(*jnp.array([jnp.inf, 0.0])))
