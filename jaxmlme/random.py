"""Seeded random states, POVMs, witnesses and counts. Each takes a seed or a JAX key first."""

import math
import numbers
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from .base.checks import as_numbers, is_traced, require_float64, require_memory, require_whole
from .kernels import pure_target
from .linalg.matrices import dagger, hermitian_part, inverse_root, partial_transpose, trace
from .measurements import POVM, Measurement
from .measurements.base import require_measurement
from .measurements.grouping import Grouping
from .physics.states import HeldState
from .physics.subsystems import as_cut, as_dims
from .runtime.compiling import program

__all__ = ["counts", "povm", "state", "witness"]

Seed = PRNGKeyArray | int


def state(
    key: Seed, dim: int, *, rank: int | None = None, shape: Sequence[int] = ()
) -> Complex[Array, "*shape d d"]:
    """XX†/trace for a complex Gaussian X with `rank` columns: Haar-random pure at rank 1.

    Examples:
        >>> jm.random.state(jax.random.key(0), 2, shape=(64,)).shape
        (64, 2, 2)
    """
    require_float64()
    rank = dim if rank is None else rank
    require_whole(dim, "dim")
    require_whole(rank, "rank")
    if rank > dim:
        raise ValueError(f"`rank` is {rank}, above the dimension. Pass at most {dim}.")
    require_memory(64 * math.prod(shape) * dim**2, "Drawing these matrices", "Draw fewer")
    x = jax.random.normal(_as_key(key), (*shape, dim, rank), complex)
    rho = hermitian_part(x @ dagger(x))
    return rho / trace(rho)[..., None, None]


def povm(key: Seed, dim: int, outcomes: int, *, rank: int | None = None) -> POVM:
    """Random operators of the given rank, rescaled to sum to the identity.

    Examples:
        >>> print(jm.random.povm(jax.random.key(0), 4, 8, rank=1).outcomes)
        8
    """
    require_whole(outcomes, "outcomes")
    operators = state(key, dim, rank=rank, shape=(outcomes,))
    if outcomes * (rank or dim) < dim:
        raise ValueError(
            f"{outcomes} outcomes of rank {rank} cannot sum to the identity in dimension {dim}. "
            "Raise the rank or the number of outcomes."
        )
    for _ in range(2):  # the second pass removes the rounding of the first
        root = inverse_root(operators.sum(axis=0))
        operators = hermitian_part(root @ operators @ root)
    return POVM(operators)


def witness(
    key: Seed,
    dims: Sequence[int],
    *,
    subsystem: int = -1,
    pure: bool = True,
    shape: Sequence[int] = (),
) -> Complex[Array, "*shape d d"]:
    """Q transposed on one subsystem, with Q a pure state (almost surely entangled) or Wishart.

    Examples:
        >>> jm.random.witness(jax.random.key(0), (2, 2)).shape
        (4, 4)
    """
    dims = as_dims(dims)
    q = state(key, math.prod(dims), rank=1 if pure else None, shape=shape)
    return partial_transpose(q, dims, as_cut(subsystem, dims))


def counts(
    key: Seed,
    measurement: Measurement,
    rho: Complex[ArrayLike, "*batch d d"] | str,
    shots: Float[ArrayLike, " *settings"],
    *,
    shape: Sequence[int] = (),
) -> Float[Array, "*batch m"]:
    """Multinomial counts, with `shots` detections in each setting (one number, or one for each).

    `rho` may be a ket, or the name of a state or a gate. `shape` asks for a batch of experiments,
    and goes before the batch axes of `rho`.

    Examples:
        >>> print(jm.random.counts(0, jm.Pauli(["Z"]), "0", 100))
        [100.   0.]
    """
    require_measurement(measurement)
    if measurement._gaussian:
        raise ValueError("Values have no counts. Add Gaussian noise to m.probabilities(rho).")
    grouping, shots = measurement._grouping, as_numbers(shots, "shots")
    if shots.shape not in ((), (grouping.count,)):  # type: ignore[union-attr]
        raise ValueError(
            f"Pass `shots` as one number, or one for each of {grouping.count} settings."
        )
    if not is_traced(shots) and not bool(((shots >= 0) & (shots % 1 == 0)).all()):  # type: ignore
        raise ValueError(f"`shots` is {shots!r}. Pass whole numbers that are not negative.")
    if isinstance(rho, str) or (
        not isinstance(rho, HeldState) and as_numbers(rho, "rho").ndim == 1
    ):
        rho = pure_target(rho, measurement.dim, measurement._sides)
    p = measurement.probabilities(rho)
    require_memory(64.0 * math.prod(shape) * p.size, "These counts", "Draw fewer")
    p = jnp.broadcast_to(p, (*shape, *p.shape)) if shape else p
    return draw_counts(_as_key(key), measurement, p, shots)


def _as_key(seed: Any) -> PRNGKeyArray:
    return jax.random.key(seed) if isinstance(seed, numbers.Integral) else seed  # type: ignore[arg-type]


def draw_counts(source: Any, measurement: Measurement, p: Any, shots: Any) -> Any:
    """From a NumPy generator, or from a JAX key, where None is a fixed one."""
    grouping, on_host = measurement._grouping, isinstance(source, np.random.Generator)
    source = jax.random.key(0) if source is None else source
    if (errors := measurement._errors) is not None:
        if on_host:
            return source.normal(p, np.asarray(errors))
        return p + errors * jax.random.normal(source, p.shape)
    if on_host:
        grid = _chances(grouping, p, np)
        return 1.0 * grouping.from_grid(source.multinomial(shots.astype(np.int64), grid))
    return _draw(grouping, source, p, shots)


@partial(program, static=1)
def _draw(grouping: Grouping, key: PRNGKeyArray, p: Array, shots: Array) -> Array:
    grid = _chances(grouping, p, jnp)
    shots = jnp.broadcast_to(shots.astype(float), grid.shape[:-1])
    return grouping.from_grid(jax.random.multinomial(key, shots, grid))


def _chances(grouping: Grouping, p: Any, xp: Any) -> Any:
    grid = grouping.as_grid(xp.where(p > 1e-15 * p.max(-1, keepdims=True), p, 0.0), xp)
    return grid / xp.maximum(grid.sum(-1, keepdims=True), 1e-300)
