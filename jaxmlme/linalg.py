"""Hermitian matrices: packing, products, factorisations, and functions with finite derivatives."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact

from .base import speed
from .base.types import Factor, Matrices, Matrix, Parts, Spectrum
from .runtime import lapack

EPS = float(np.finfo(np.float64).eps)
Clusters = Callable[[Spectrum], Bool[Array, "d d"]]  # which eigenvalues count as equal

# Treating eigenvalues this close as equal errs by as much, and telling them apart by 1e-16/this.
CLOSE = 1e-6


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


@jax.custom_jvp
def eigh(a: Matrix) -> tuple[Spectrum, Matrix]:
    """Ascending eigenpairs. Its derivative is NaN at repeated eigenvalues."""
    return lapack.eigh(a)


@eigh.defjvp
def _eigh_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[tuple, tuple]:
    values, vectors = eigh(*primals)
    change = dagger(vectors) @ tangents[0] @ vectors
    same = jnp.eye(len(values), dtype=bool)
    gaps = jnp.where(same, 1.0, values - values[:, None])
    mixing = jnp.where(same, 0.0, jnp.where(jnp.abs(gaps) > 1e-9, 1 / gaps, jnp.nan))
    return (values, vectors), (jnp.diagonal(change).real, vectors @ (mixing * change))


@jax.custom_jvp
def cholesky(a: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The lower factor, filled with NaN if `a` is not positive definite."""
    return lapack.cholesky(a)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor = cholesky(*primals)
    half = lax.linalg.triangular_solve(factor, tangents[0], left_side=True, lower=True)
    whole = lax.linalg.triangular_solve(factor, half.T, left_side=True, lower=True)
    return factor, factor @ (jnp.tril(whole) - jnp.diag(jnp.diag(whole)) / 2)


def cholesky_solve(factor: Float[Array, "n n"], rhs: Float[Array, "n *k"]) -> Float[Array, "n *k"]:
    return lax.custom_linear_solve(
        lambda x: factor @ (factor.T @ x),
        rhs.reshape(len(rhs), -1),
        lambda _, columns: lapack.cholesky_solve(lax.stop_gradient(factor), columns),
        symmetric=True,
    ).reshape(rhs.shape)


def exp_divided_differences(exponents: Spectrum, weights: Spectrum) -> Float[Array, "d d"]:
    """K_ab = (r_a − r_b)/(x_a − x_b) for r ∝ exp(x), without cancellation or overflow."""
    gaps = exponents[:, None] - exponents
    sizes = jnp.where(gaps >= 0, gaps, -gaps)
    small = sizes < 1e-5  # the series is then exact to rounding, and so is its slope
    safe = jnp.where(small, 1.0, sizes)
    ratio = jnp.where(small, 1 - sizes / 2 + sizes**2 / 6, -jnp.expm1(-safe) / safe)
    return jnp.where(gaps >= 0, weights[:, None], weights) * ratio


def inverse_root(a: Matrix, *, cutoff: float = 1e-13) -> Matrix:
    """a^(−1/2) on the support of a positive matrix, and zero on its kernel."""
    values, vectors = eigh(a)
    kept = values > cutoff * values[-1]
    return compose(jnp.where(kept, lax.rsqrt(jnp.where(kept, values, 1.0)), 0.0), vectors)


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


def to_parts(factor: Factor) -> Parts:
    return jnp.concatenate([factor.real, factor.imag]).T


def from_parts(parts: Parts) -> Factor:
    return lax.complex(*jnp.split(parts.T, 2))


def outer(factor: Complex[Array, "*batch d r"]) -> Matrices:
    """TT†."""
    return product(factor, dagger(factor))


def is_nonzero(values: Spectrum) -> Bool[Array, " d"]:
    """Whether each eigenvalue is positive by more than rounding."""
    return values > 4 * EPS * len(values) ** 0.5 * jnp.abs(values).max()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def matrix_function(function: Callable[[Spectrum], Spectrum], a: Matrix) -> Matrix:
    """f(A). The slope of each f_a must depend on eigenvalue a alone."""
    values, vectors = eigh(a)
    return compose(function(values), vectors)


@matrix_function.defjvp
def _function_jvp(
    function: Callable[[Spectrum], Spectrum], primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[Matrix, Matrix]:
    # Daleckii and Krein: in the eigenbasis, dA is multiplied by the divided differences of f.
    values, vectors = eigh(*primals)
    images, slopes = jax.jvp(function, (values,), (jnp.ones_like(values),))
    gaps, zero = values[:, None] - values, ~is_nonzero(jnp.abs(values))
    close = (jnp.abs(gaps) <= CLOSE * jnp.abs(values)) | (zero[:, None] & zero)
    quotients = (images[:, None] - images) / jnp.where(close, 1.0, gaps)
    kernel = jnp.where(close, (slopes[:, None] + slopes) / 2, quotients)
    change = kernel * (dagger(vectors) @ tangents[0] @ vectors)
    return matrix_function(function, *primals), vectors @ change @ dagger(vectors)


def on_support(function: Callable[[Spectrum], Spectrum], a: Matrix) -> Matrix:
    """f(A) on the support of a positive matrix, and zero on its kernel."""

    def masked(values: Spectrum) -> Spectrum:
        kept = is_nonzero(values)
        return jnp.where(kept, function(jnp.where(kept, values, 1.0)), 0.0)

    return matrix_function(masked, a)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def clustered_eigh(clusters: Clusters, a: Matrix) -> tuple[Spectrum, Matrix, Matrix]:
    """h, U and X with U†AU = diag(h) + X. X is zero, but its derivative is not.

    Eigenvectors have no derivative within a cluster. So they do not turn there, and X takes up
    that part of dA instead.
    """
    return *eigh(a), jnp.zeros_like(a)


@clustered_eigh.defjvp
def _clustered_jvp(
    clusters: Clusters, primals: tuple[Matrix], tangents: tuple[Matrix]
) -> tuple[tuple[Spectrum, Matrix, Matrix], tuple[Spectrum, Matrix, Matrix]]:
    values, vectors, within = clustered_eigh(clusters, *primals)
    change, diagonal = dagger(vectors) @ tangents[0] @ vectors, jnp.eye(len(values), dtype=bool)
    same, gaps = clusters(values) | diagonal, values - values[:, None]
    repeated = same & ~diagonal
    mixing = jnp.where(same, _first_order_zero(gaps, repeated), 1 / jnp.where(same, 1.0, gaps))
    slopes = jnp.diagonal(change).real, vectors @ (mixing * change), repeated * change
    return (values, vectors, within), slopes


@jax.custom_jvp
def _first_order_zero(gaps: Float[Array, "d d"], repeated: Array) -> Float[Array, "d d"]:
    """Zero. Higher derivatives within a cluster would be wrong, so they become NaN."""
    return jnp.zeros_like(gaps)


@_first_order_zero.defjvp
def _undefined_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    return _first_order_zero(*primals), jnp.where(primals[1], jnp.nan, 0.0) * tangents[0]
