"""Measurements that act site by site, in the form that the kernels take, and what they return."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from ..linalg.matrices import Scalar
from ..physics.states import Factor
from .call import foreign

Outcomes = Float[Array, " m"]
Parts = Float[Array, "r 2*d"]  # a row for each column of T: its real part, then its imaginary part

MOST_SITES = 64


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sites:
    tables: Float[Array, " entries"]  # each operator's Re Π from the diagonal up, and Im Πᵀ below
    choices: Int[Array, "s n"]  # the POVM that each setting uses on each site
    order: Int[Array, " s"]  # of the settings, such that neighbours start alike
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})  # POVMs, outcomes, d

    @staticmethod
    def of(operators: Sequence[Complex[Any, "povms k d d"]], choices: Any, order: Any) -> "Sites":
        xp = np if all(isinstance(a, np.ndarray) for a in operators) else jnp
        tables = xp.concatenate(
            [(xp.triu(a.real) - xp.tril(a.imag, -1)).ravel() for a in operators]
        )
        indices = (jnp.asarray(a).astype(jnp.int32) for a in (choices, order))
        return Sites(jnp.asarray(tables), *indices, tuple(a.shape[:3] for a in operators))  # type: ignore

    @property
    def dim(self) -> int:
        return math.prod(d for _, _, d in self.shapes)

    @property
    def outcomes(self) -> int:
        return len(self.order) * math.prod(k for _, k, _ in self.shapes)

    def chosen(self) -> list[Complex[Array, "s k d d"]]:
        """For each site, the operators that each setting uses."""
        ends = np.cumsum([povms * k * d * d for povms, k, d in self.shapes])
        operators = []
        for table, (povms, k, d) in zip(jnp.split(self.tables, ends[:-1]), self.shapes):
            table = table.reshape(povms, k, d, d)
            upper = lax.complex(jnp.triu(table), jnp.tril(table, -1).swapaxes(2, 3))
            operators.append(upper + jnp.triu(upper, 1).conj().swapaxes(2, 3))
        return [own[column] for own, column in zip(operators, self.choices.T)]


class Misfit(NamedTuple):
    """What the counts say of σ, with p_j = tr(σΠ_j), weights w and frequencies f."""

    value: Scalar  # Σ w p − f − f log(w p / f)
    probabilities: Outcomes
    slope: Any  # Σ (w − f/p) Π; for a factor, that times T


def weigh(p: Outcomes, f: Outcomes | None, w: Outcomes) -> tuple[Scalar, Outcomes]:
    """The misfit, and its slope in p. Each term is small at the optimum, which limits rounding."""
    if f is None:
        return jnp.vdot(w, p), w
    seen = f > 0
    excess = (w * p - f) / jnp.where(seen, f, 1.0)
    inside = jnp.where(seen, excess, 0.0)
    value = jnp.where(seen, f * (inside - jnp.log1p(jnp.maximum(inside, -1.0))), excess).sum()
    return value, w - f / jnp.where(seen, p, 1.0)


def call_with(
    name: str, sites: Sites, f: Outcomes | None, w: Outcomes | None, listed: bool, slope: Any
) -> Callable[..., Misfit]:
    """The kernel, waiting for its own arguments. Unless `listed`, no probabilities are stored."""
    results = [jax.ShapeDtypeStruct(shape, float) for shape in ((), (sites.outcomes * listed,))]
    data = [jnp.zeros(0) if a is None else a for a in (f, w)]
    call, shapes = foreign(name, [*results, slope]), np.array(sites.shapes, np.int64).ravel()
    return lambda *args, **attributes: Misfit(
        *call(sites.tables, sites.choices, sites.order, *data, *args, shapes=shapes, **attributes)
    )


def to_parts(factor: Factor) -> Parts:
    return jnp.concatenate([factor.real, factor.imag]).T


def from_parts(parts: Parts) -> Factor:
    return lax.complex(*jnp.split(parts.T, 2))
