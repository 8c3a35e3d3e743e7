"""Seeded random states, POVMs, witnesses and counts. Each takes a seed or a JAX key first."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, PRNGKeyArray

from .base.checks import (
    as_key,
    as_numbers,
    is_traced,
    require_memory,
    require_whole,
)
from .base.types import Shape
from .linalg import inverse_root
from .matrices import dagger, hermitian_part, partial_transpose, trace
from .measurements.base import Measurement, require_measurement
from .measurements.counts import draw_counts
from .measurements.povm import POVM, Projectors
from .native.factorisations import svd
from .physics.states import HeldState, as_cut, as_dims
from .physics.targets import pure_target
from .runtime.members import over_members, per_member
from .runtime.precision import any_precision

__all__ = ["bases", "counts", "povm", "state", "witness"]

Seed = PRNGKeyArray | int
_ENSEMBLES = ("hilbert-schmidt", "bures")


@any_precision
def state(
    key: Seed,
    dim: int,
    *,
    rank: int | None = None,
    shape: Sequence[int] = (),
    ensemble: str = "hilbert-schmidt",
) -> Complex[Array, "*shape d d"]:
    """XX†/trace for a complex Gaussian X with `rank` columns: Haar-random pure at rank 1.

    With `ensemble="bures"`, X is first multiplied by 1 + U for a Haar-random unitary U. At full
    rank that gives the Bures measure, whose states are purer.

    Examples:
        >>> jm.random.state(jax.random.key(0), 2, shape=(64,)).shape
        (64, 2, 2)
    """
    rank = dim if rank is None else rank
    require_whole(dim, "dim")
    require_whole(rank, "rank")
    if rank > dim:
        raise ValueError(f"`rank` is {rank}, above the dimension. Pass at most {dim}.")
    require_memory(64 * math.prod(shape) * dim**2, "Drawing these matrices", "Draw fewer")
    if ensemble not in _ENSEMBLES:
        raise ValueError(
            f"`ensemble` is {ensemble!r}. Choose {' or '.join(map(repr, _ENSEMBLES))}."
        )
    x = jax.random.normal(as_key(key), (*shape, dim, rank), complex)
    if ensemble == "bures":
        x += _unitaries(jax.random.fold_in(as_key(key), 1), dim, shape) @ x
    rho = hermitian_part(x @ dagger(x))
    return rho / trace(rho)[..., None, None]


def _unitaries(key: Seed, dim: int, shape: Shape) -> Complex[Array, "*shape d d"]:
    """Haar-random unitaries: the polar factors of complex Gaussian matrices."""
    x = jax.random.normal(as_key(key), (math.prod(shape), dim, dim), complex)
    left, _, right = svd(x)
    return (left @ right).reshape(*shape, dim, dim)


@any_precision
def bases(key: Seed, dim: int, count: int, shape: Shape = ()) -> Projectors:
    """Projectors on `count` Haar-random bases, each a setting. `shape` asks for a batch of them.

    Examples:
        >>> print(jm.random.bases(0, 4, 3, shape=(100,)))
        Projectors(dim=4, outcomes=12, settings=3, batch=(100,))
    """
    require_whole(dim, "dim")
    require_whole(count, "count")
    require_memory(96 * math.prod(shape) * count * dim**2, "Drawing these bases", "Draw fewer")
    kets = _unitaries(key, dim, (*shape, count)).reshape(*shape, count * dim, dim)
    return Projectors(kets, np.arange(count * dim) // dim)


@any_precision
def povm(key: Seed, dim: int, outcomes: int, *, rank: int | None = None, shape: Shape = ()) -> POVM:
    """Random operators of the given rank, rescaled to sum to 1. `shape` asks for a batch of POVMs.

    Examples:
        >>> print(jm.random.povm(jax.random.key(0), 4, 8, rank=1).outcomes)
        8
    """
    require_whole(outcomes, "outcomes")
    operators = state(key, dim, rank=rank, shape=(*shape, outcomes))
    if outcomes * (rank or dim) < dim:
        raise ValueError(
            f"{outcomes} outcomes of rank {rank} cannot sum to the identity in dimension {dim}. "
            "Raise the rank or the number of outcomes."
        )
    for _ in range(2):  # the second pass removes the rounding of the first
        root = over_members(inverse_root, per_member(operators.sum(axis=-3), 2))[..., None, :, :]
        operators = hermitian_part(root @ operators @ root)
    return POVM(operators)


@any_precision
def witness(
    key: Seed, dims: Sequence[int], *, subsystem: int = -1, pure: bool = True, shape: Shape = ()
) -> Complex[Array, "*shape d d"]:
    """Q transposed on one subsystem, with Q a pure state (almost surely entangled) or Wishart.

    Examples:
        >>> jm.random.witness(jax.random.key(0), (2, 2)).shape
        (4, 4)
    """
    dims = as_dims(dims)
    q = state(key, math.prod(dims), rank=1 if pure else None, shape=shape)
    return partial_transpose(q, dims, as_cut(subsystem, dims))


@any_precision
def counts(
    key: Seed, measurement: Measurement, rho: Any, shots: ArrayLike, *, shape: Shape = ()
) -> Float[Array, "*batch m"]:
    """Multinomial counts, with `shots` detections in each setting (one number, or one for each).

    `rho` may be a ket, or the name of a state or a gate. `shape` asks for a batch of experiments,
    and goes before the batch axes of `rho` and of the measurement, which broadcast.

    Examples:
        >>> print(jm.random.counts(0, jm.Pauli(["Z"]), "0", 100))
        [100.   0.]
    """
    require_measurement(measurement)
    model = measurement._model
    model.require_counts("Values have no counts. Add Gaussian noise to m.probabilities(rho).")
    grouping, totals = model.grouping, as_numbers(shots, "shots")
    if totals.shape not in ((), (grouping.count,)):
        raise ValueError(
            f"Pass `shots` as one number, or one for each of {grouping.count} settings."
        )
    if not is_traced(totals) and not bool(((totals >= 0) & (totals % 1 == 0)).all()):
        raise ValueError(f"`shots` is {shots!r}. Pass whole numbers that are not negative.")
    is_array = not isinstance(rho, str | HeldState)
    if isinstance(rho, str) or (is_array and as_numbers(rho, "rho").ndim == 1):
        rho = pure_target(rho, measurement.dim, model.system.shape)
    p = measurement.probabilities(rho)
    require_memory(64.0 * math.prod(shape) * p.size, "These counts", "Draw fewer")
    p = jnp.broadcast_to(p, (*shape, *p.shape)) if shape else p
    return draw_counts(as_key(key), grouping, p, totals)
