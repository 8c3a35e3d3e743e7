"""The Nelder-Mead simplex method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..runtime.transforms import only_if
from .minimum import Minimum, Objective, Vector, as_start, nan_as_infinity


class _Simplex(NamedTuple):
    points: Float[Array, "n+1 n"]
    values: Float[Array, " n+1"]
    evaluations: Int[Array, ""]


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
    size: Int[Array, ""],
    adaptive: bool,
    tolerances: tuple[float, float],
    budget: Int[ArrayLike, ""],
) -> Minimum:
    """Search over the first `size` coordinates. That number may be traced."""
    evaluate = nan_as_infinity(function)
    used = jnp.arange(len(start) + 1) <= size
    n = jnp.maximum(size, 2).astype(float) if adaptive else 2.0
    expansion, contraction, shrinkage = 1 + 2 / n, 0.75 - 1 / (2 * n), 1 - 1 / n

    def best_of(simplex: _Simplex) -> Int[Array, ""]:
        return jnp.argmin(jnp.where(used, simplex.values, jnp.inf))

    def collapsed(simplex: _Simplex) -> Bool[Array, ""]:
        best = best_of(simplex)
        width = jnp.abs(simplex.points - simplex.points[best]).max(axis=1)
        height = simplex.values - simplex.values[best]
        return jnp.all(~used | ((width <= tolerances[0]) & (height <= tolerances[1])))

    def running(simplex: _Simplex) -> Bool[Array, ""]:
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

        moved = _Simplex(
            points.at[worst].set(centroid + jnp.where(keep_reflection, 1.0, factor) * away),
            values.at[worst].set(jnp.where(keep_reflection, reflected, other)),
            evaluations + 2 - enough,
        )

        def shrink() -> _Simplex:
            closer = points[best] + shrinkage * (points - points[best])
            return _Simplex(closer, jax.vmap(evaluate)(closer), moved.evaluations + size)

        return only_if(~improved & running(simplex), shrink, moved)

    points = jnp.vstack([start, start + jnp.diag(edges)])
    simplex = lax.while_loop(running, step, _Simplex(points, jax.vmap(evaluate)(points), size + 1))
    best = best_of(simplex)
    return Minimum(
        simplex.points[best], simplex.values[best], simplex.evaluations, collapsed(simplex)
    )
