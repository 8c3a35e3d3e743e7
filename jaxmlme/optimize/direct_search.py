"""Nelder-Mead, and pattern search inside an augmented Lagrangian. Neither needs a gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..base.checks import as_numbers
from ..base.types import Flag, Integer, Scalar
from ..runtime.precision import any_precision
from ..runtime.transforms import only_if

Vector = Float[Array, " n"]
Objective = Callable[[Vector], Scalar]
Constraints = Callable[[Vector], Float[Array, " *k"]]

_PATIENCE = 3  # failed polls, each in new directions, before the mesh shrinks


class Minimum(NamedTuple):
    """The best point that a minimiser found, and the function's value there."""

    x: Vector
    value: Scalar
    evaluations: Integer
    converged: Flag  # false if the budget ran out first


def as_start(value: Any, name: str = "x0") -> Vector:
    start = as_numbers(value, name)
    if start.ndim != 1 or not start.size or start.dtype.kind == "c":
        raise ValueError(f"`{name}` has shape {start.shape}. Pass one real vector of parameters.")
    return jnp.asarray(start, float)


def nan_as_infinity(function: Objective) -> Objective:
    def safe(x: Vector) -> Scalar:
        value = jnp.asarray(function(x), float)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    return safe


class _Simplex(NamedTuple):
    points: Float[Array, "n+1 n"]
    values: Float[Array, " n+1"]
    evaluations: Integer


@any_precision
def nelder_mead(
    function: Objective,
    x0: Float[ArrayLike, " n"],
    *,
    adaptive: bool = False,
    step: float | None = None,
    x_tolerance: float = 1e-8,
    f_tolerance: float = 1e-8,
    max_evaluations: int | None = None,
) -> Minimum:
    """Minimise a function of one vector.

    `adaptive` selects Gao and Han's coefficients, which suit many dimensions. The first simplex
    has edges `step`, by default 5% of each coordinate. The default budget is 1000 per dimension.

    Examples:
        >>> print(jm.optimize.nelder_mead(lambda x: (x[0] - 2) ** 2, [1.0]).x.round(4))
        [2.]
    """
    start = as_start(x0)
    edges = jnp.where(start == 0, 0.00025, 0.05 * start) if step is None else step + 0 * start
    budget = 1000 * len(start) if max_evaluations is None else max_evaluations
    tolerances = (x_tolerance, f_tolerance)
    return search(function, start, edges, jnp.int32(len(start)), adaptive, tolerances, budget)


def search(
    function: Objective,
    start: Vector,
    edges: Vector,
    size: Integer,
    adaptive: bool,
    tolerances: tuple[float, float],
    budget: Int[ArrayLike, ""],
) -> Minimum:
    """Search over the first `size` coordinates. That number may be traced."""
    evaluate = nan_as_infinity(function)
    used = jnp.arange(len(start) + 1) <= size
    n = jnp.maximum(size, 2).astype(float) if adaptive else 2.0
    expansion, contraction, shrinkage = 1 + 2 / n, 0.75 - 1 / (2 * n), 1 - 1 / n

    def best_of(simplex: _Simplex) -> Integer:
        return jnp.argmin(jnp.where(used, simplex.values, jnp.inf))

    def collapsed(simplex: _Simplex) -> Flag:
        best = best_of(simplex)
        width = jnp.abs(simplex.points - simplex.points[best]).max(axis=1)
        height = simplex.values - simplex.values[best]
        return jnp.all(~used | ((width <= tolerances[0]) & (height <= tolerances[1])))

    def running(simplex: _Simplex) -> Flag:
        return ~collapsed(simplex) & (simplex.evaluations < budget)

    def step(simplex: _Simplex) -> _Simplex:
        points, values, evaluations = simplex
        best, ranked = best_of(simplex), jnp.where(used, values, -jnp.inf)
        worst = len(start) - jnp.argmax(ranked[::-1])
        second_worst = ranked.at[worst].set(-jnp.inf).max()
        centroid = used.at[worst].set(False) @ points / jnp.maximum(size, 1)
        away = centroid - points[worst]

        reflected = evaluate(centroid + away)
        expand, outside = reflected < values[best], reflected < values[worst]
        enough = ~expand & (reflected < second_worst)
        factor = jnp.where(expand, expansion, jnp.where(outside, contraction, -contraction))
        other = lax.cond(enough, lambda: reflected, lambda: evaluate(centroid + factor * away))
        keep_reflection = enough | (expand & (other >= reflected))
        improved = expand | jnp.where(outside, other <= reflected, other < values[worst])

        point = centroid + jnp.where(keep_reflection, 1.0, factor) * away
        value = jnp.where(keep_reflection, reflected, other)
        spent = evaluations + 2 - enough
        moved = _Simplex(points.at[worst].set(point), values.at[worst].set(value), spent)

        def shrink() -> _Simplex:
            closer = points[best] + shrinkage * (points - points[best])
            return _Simplex(closer, jax.vmap(evaluate)(closer), moved.evaluations + size)

        return only_if(~improved & running(simplex), shrink, moved)

    points = jnp.vstack([start, start + jnp.diag(edges)])
    simplex = lax.while_loop(running, step, _Simplex(points, jax.vmap(evaluate)(points), size + 1))
    best = best_of(simplex)
    points, values, evaluations = simplex
    return Minimum(points[best], values[best], evaluations, collapsed(simplex))


class _Search(NamedTuple):
    x: Vector
    merit: Scalar
    mesh: Scalar
    momentum: Vector  # the recent progress, polled first along narrow valleys
    failures: Integer
    evaluations: Integer


class _Outer(NamedTuple):
    x: Vector
    multipliers: Float[Array, " k"]
    penalty: Scalar
    finest: Scalar  # the mesh at which the next inner search ends
    violation: Scalar
    evaluations: Integer
    converged: Flag


@any_precision
def pattern_search(
    function: Objective,
    x0: Float[ArrayLike, " n"],
    *,
    inequalities: Constraints | None = None,
    equalities: Constraints | None = None,
    step: float = 1.0,
    x_tolerance: float = 1e-8,
    constraint_tolerance: float = 1e-6,
    max_evaluations: int | None = None,
) -> Minimum:
    """Minimise a function subject to `inequalities(x) <= 0` and `equalities(x) == 0`.

    Nothing need be smooth. Each poll is one batch along ± an orthonormal basis, which turns from
    poll to poll. The default budget is 20,000 evaluations per dimension.

    Examples:
        >>> found = jm.optimize.pattern_search(lambda x: x @ x, [3.0], inequalities=lambda x: 1 - x)
        >>> print(found.x.round(4))
        [1.]
    """
    start, evaluate = as_start(x0), nan_as_infinity(function)
    budget = 20_000 * len(start) if max_evaluations is None else max_evaluations

    def constraints(x: Vector) -> list[Array]:
        return [jnp.ravel(c(x)) if c else jnp.zeros(0) for c in (inequalities, equalities)]

    below, equal = (shape.size for shape in jax.eval_shape(constraints, start))
    floor = jnp.concatenate([jnp.zeros(below), jnp.full(equal, -jnp.inf)])

    def updated(outer: _Outer, x: Vector) -> Float[Array, " k"]:
        violations = jnp.concatenate(constraints(x))
        return jnp.maximum(outer.multipliers + outer.penalty * violations, floor)

    def outer_step(outer: _Outer) -> _Outer:
        def merit(x: Vector) -> Scalar:
            excess = jnp.sum(updated(outer, x) ** 2 - outer.multipliers**2)
            return evaluate(x) + excess / (2 * outer.penalty)

        mesh = jnp.minimum(step, 1e3 * outer.finest) if len(floor) else jnp.float64(step)
        inner = _poll_until(nan_as_infinity(merit), outer, mesh, budget)
        multipliers = updated(outer, inner.x)
        violation = jnp.abs(multipliers - outer.multipliers).max(initial=0.0) / outer.penalty
        feasible = violation <= constraint_tolerance
        stiffening = jnp.where(feasible | (violation < outer.violation / 4), 1.0, 5.0)
        penalty, finest = stiffening * outer.penalty, jnp.maximum(outer.finest / 10, x_tolerance)
        done = feasible & (inner.mesh <= x_tolerance) & jnp.isfinite(inner.merit)
        return _Outer(inner.x, multipliers, penalty, finest, violation, inner.evaluations, done)

    finest = jnp.float64(max(step / 100, x_tolerance) if len(floor) else x_tolerance)
    penalty, unknown = jnp.float64(10.0), jnp.float64(jnp.inf)
    multipliers = jnp.zeros_like(floor)
    first = _Outer(start, multipliers, penalty, finest, unknown, jnp.int32(0), jnp.array(False))
    last = lax.while_loop(lambda o: ~o.converged & (o.evaluations < budget), outer_step, first)
    return Minimum(last.x, evaluate(last.x), last.evaluations, last.converged)


def _poll_until(merit: Objective, outer: _Outer, mesh: Scalar, budget: int) -> _Search:
    size = len(outer.x)

    def poll(search: _Search) -> _Search:
        # A Householder reflection of the axes, along a vector that never repeats.
        normal = jnp.sin((search.evaluations + jnp.arange(1.0, size + 1)) ** 2 * 0.7548776662)
        axes = jnp.eye(size) - 2 * jnp.outer(normal, normal) / (normal @ normal)
        moves = search.mesh * jnp.vstack([axes, -axes])
        moves = jnp.vstack([moves, search.momentum, search.momentum + moves[:size]])
        merits = jax.vmap(merit)(search.x + moves)
        best = jnp.argmin(merits)
        success = merits[best] < search.merit
        failures = jnp.where(success, 0, search.failures + 1)
        growth = jnp.where(success, 1.25, jnp.where(failures % _PATIENCE == 0, 0.5, 1.0))
        x, value = search.x + success * moves[best], jnp.minimum(merits[best], search.merit)
        momentum = 0.7 * search.momentum + success * 0.7 * moves[best]
        spent = search.evaluations + len(moves)
        return _Search(x, value, growth * search.mesh, momentum, failures, spent)

    first = _Search(outer.x, merit(outer.x), mesh, 0 * outer.x, jnp.int32(0), outer.evaluations + 1)
    return lax.while_loop(lambda s: (s.mesh > outer.finest) & (s.evaluations < budget), poll, first)
