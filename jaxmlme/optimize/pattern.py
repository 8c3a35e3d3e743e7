"""Pattern search inside an augmented Lagrangian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .minimum import Minimum, Objective, Vector, as_start, nan_as_infinity

Constraints = Callable[[Vector], Float[Array, " *k"]]

_PATIENCE = 3  # failed polls, each in new directions, before the mesh shrinks


class _Search(NamedTuple):
    x: Vector
    merit: Float[Array, ""]
    mesh: Float[Array, ""]
    momentum: Vector  # the recent progress, polled first along narrow valleys
    failures: Int[Array, ""]
    evaluations: Int[Array, ""]


class _Outer(NamedTuple):
    x: Vector
    multipliers: Float[Array, " k"]
    penalty: Float[Array, ""]
    finest: Float[Array, ""]  # the mesh at which the next inner search ends
    violation: Float[Array, ""]
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]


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
        return jnp.maximum(
            outer.multipliers + outer.penalty * jnp.concatenate(constraints(x)), floor
        )

    def outer_step(outer: _Outer) -> _Outer:
        def merit(x: Vector) -> Float[Array, ""]:
            excess = jnp.sum(updated(outer, x) ** 2 - outer.multipliers**2)
            return evaluate(x) + excess / (2 * outer.penalty)

        mesh = jnp.minimum(step, 1e3 * outer.finest) if len(floor) else jnp.float64(step)
        inner = _poll_until(nan_as_infinity(merit), outer, mesh, budget)
        multipliers = updated(outer, inner.x)
        violation = jnp.abs(multipliers - outer.multipliers).max(initial=0.0) / outer.penalty
        feasible = violation <= constraint_tolerance
        return _Outer(
            inner.x,
            multipliers,
            jnp.where(feasible | (violation < outer.violation / 4), 1.0, 5.0) * outer.penalty,
            jnp.maximum(outer.finest / 10, x_tolerance),
            violation,
            inner.evaluations,
            feasible & (inner.mesh <= x_tolerance) & jnp.isfinite(inner.merit),
        )

    finest = jnp.float64(max(step / 100, x_tolerance) if len(floor) else x_tolerance)
    penalty, unknown = jnp.float64(10.0), jnp.float64(jnp.inf)
    first = _Outer(
        start, jnp.zeros_like(floor), penalty, finest, unknown, jnp.int32(0), jnp.array(False)
    )
    last = lax.while_loop(lambda o: ~o.converged & (o.evaluations < budget), outer_step, first)
    return Minimum(last.x, evaluate(last.x), last.evaluations, last.converged)


def _poll_until(merit: Objective, outer: _Outer, mesh: Float[Array, ""], budget: int) -> _Search:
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
        return _Search(
            search.x + success * moves[best],
            jnp.minimum(merits[best], search.merit),
            growth * search.mesh,
            0.7 * search.momentum + success * 0.7 * moves[best],
            failures,
            search.evaluations + len(moves),
        )

    first = _Search(outer.x, merit(outer.x), mesh, 0 * outer.x, jnp.int32(0), outer.evaluations + 1)
    return lax.while_loop(lambda s: (s.mesh > outer.finest) & (s.evaluations < budget), poll, first)
