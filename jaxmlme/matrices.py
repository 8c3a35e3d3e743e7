"""Hermitian matrices: their packing, products and other plain algebra."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact

from .base import speed
from .base.types import Factor, Matrices, Matrix, Parts
from .runtime.devices import device_plan

EPS = float(np.finfo(np.float64).eps)


def dagger(a: Inexact[Any, "*batch m n"]) -> Inexact[Array, "*batch n m"]:
    return a.conj().swapaxes(-1, -2)


def hermitian_part(a: Inexact[Array, "*batch d d"]) -> Inexact[Array, "*batch d d"]:
    return (a + dagger(a)) / 2


def trace(a: Matrices) -> Float[Array, " *batch"]:
    return jnp.trace(a.real, axis1=-2, axis2=-1)


def inner(a: Complex[Any, "*a d d"], b: Complex[Any, "*b d d"]) -> Float[Array, "..."]:
    """tr(ab) for Hermitian matrices."""
    return jnp.sum(a.real * b.real + a.imag * b.imag, axis=(-2, -1))


def pack(a: Matrices) -> Float[Array, "*batch d*d"]:
    """Re + Im, flattened: an isometry from Hermitian matrices onto real vectors."""
    return (a.real + a.imag).reshape(*a.shape[:-2], a.shape[-1] ** 2)


def unpack(packed: Float[Array, "*batch d*d"]) -> Matrices:
    dim = round(packed.shape[-1] ** 0.5)
    square = packed.reshape(*packed.shape[:-1], dim, dim)
    return lax.complex(square + square.swapaxes(-1, -2), square - square.swapaxes(-1, -2)) / 2


def compose(values: Float[Array, "*batch r"], vectors: Complex[Array, "*batch d r"]) -> Matrix:
    """Σ_a values[a] |a><a|."""
    return product(vectors * values[..., None, :], dagger(vectors))


def partial_transpose(
    a: Inexact[Any, "*batch d d"], dims: Sequence[int], subsystems: Sequence[int]
) -> Matrices:
    tensor = a.reshape(*a.shape[:-2], *dims, *dims)
    for j in subsystems:
        tensor = tensor.swapaxes(j - 2 * len(dims), j - len(dims))
    return tensor.reshape(a.shape)


def generic_hermitian(dim: int, seed: int = 0) -> Matrix:
    """A fixed matrix with entries of order 1 and no structure, to probe linear maps with."""
    index = jnp.arange(1.0, dim * dim + 1) + seed * dim * dim
    return unpack(jnp.sin(index * index * 0.7548776662466927) * np.sqrt(2))


def generic_columns(dim: int, count: int, seed: ArrayLike = 0) -> Complex[Array, "d k"]:
    """Fixed unit vectors with no structure."""
    index = jnp.arange(1.0, dim * count + 1).reshape(dim, count) + 0.37 * jnp.asarray(seed)
    angles = index * index * 0.7548776662466927
    return lax.complex(jnp.sin(angles), jnp.sin(1.3247179572447460 * angles)) / dim**0.5


def product(a: Inexact[Any, "*a m k"], b: Inexact[Any, "*b k n"]) -> Inexact[Array, "... m n"]:
    """The matrix product, in the form that XLA runs fastest at its size."""
    (rows, inner_size), columns = a.shape[-2:], b.shape[-1]
    if inner_size <= speed.WRITTEN_OUT_PRODUCT:
        return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)
    if max(rows, columns) > speed.REAL_PRODUCT or not (jnp.iscomplexobj(a) and jnp.iscomplexobj(b)):
        return a @ b
    c = jnp.concatenate([a.real, a.imag], -2) @ jnp.concatenate([b.real, b.imag], -1)
    upper, lower = c[..., :rows, :], c[..., rows:, :]
    real = upper[..., :columns] - lower[..., columns:]
    return lax.complex(real, upper[..., columns:] + lower[..., :columns])


def apart(operand: Array) -> Array:
    """A product's operand that was transposed and reshaped, for a GPU in a step of its own."""
    return operand if device_plan().fuses_transposes else lax.optimization_barrier(operand)


def on_middle_axis(matrix: Float[Any, "i j"], a: Inexact[Any, "s j k"]) -> Inexact[Array, "s i k"]:
    """The matrix times each a[s]."""
    if device_plan().fuses_transposes:
        return jnp.einsum("ij,sjk->sik", matrix, a)
    if a.shape[-1] == 1:
        return product(apart(a[..., 0]), matrix.T)[..., None]
    return product(jnp.broadcast_to(matrix, (len(a), *matrix.shape)), apart(a))


def to_parts(factor: Factor) -> Parts:
    return jnp.concatenate([factor.real, factor.imag]).T


def from_parts(parts: Parts) -> Factor:
    return lax.complex(*jnp.split(parts.T, 2))


def outer(factor: Complex[Array, "*batch d r"]) -> Matrices:
    """TT†."""
    return product(factor, dagger(factor))


def transposed(a: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """Aᵀ as an array of its own. XLA would fold it into a product that is several times slower."""
    return lax.optimization_barrier(lax.optimization_barrier(a).T)
