"""Factorisations and functions of Hermitian matrices, with derivatives that stay finite."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .base.types import Matrix, Spectrum
from .matrices import EPS, compose, dagger
from .native import factorisations

Clusters = Callable[[Spectrum], Bool[Array, "d d"]]  # which eigenvalues count as equal

# Treating eigenvalues this close as equal errs by as much, and telling them apart by 1e-16/this.
CLOSE = 1e-6


@jax.custom_jvp
def eigh(a: Matrix) -> tuple[Spectrum, Matrix]:
    """Ascending eigenpairs. Its derivative is NaN at repeated eigenvalues."""
    return factorisations.eigh(a)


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
    return factorisations.cholesky(a)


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
        lambda _, columns: factorisations.cholesky_solve(lax.stop_gradient(factor), columns),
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
