"""What the minimisers share."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..base.checks import as_numbers

Vector = Float[Array, " n"]
Objective = Callable[[Vector], Float[Array, ""]]


class Minimum(NamedTuple):
    """The best point that a minimiser found, and the function's value there."""

    x: Vector
    value: Float[Array, ""]
    evaluations: Int[Array, ""]
    converged: Bool[Array, ""]  # false if the budget ran out first


def as_start(value: Any, name: str = "x0") -> Vector:
    start = as_numbers(value, name)
    if start.ndim != 1 or not start.size or start.dtype.kind == "c":
        raise ValueError(f"`{name}` has shape {start.shape}. Pass one real vector of parameters.")
    return jnp.asarray(start, float)


def nan_as_infinity(function: Objective) -> Objective:
    def safe(x: Vector) -> Float[Array, ""]:
        value = jnp.asarray(function(x), float)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    return safe
