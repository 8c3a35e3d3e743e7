"""Functions of Hermitian matrices, with derivatives that are right at repeated eigenvalues."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .matrices import EPS, Matrix, Spectrum, compose, dagger, eigh

Clusters = Callable[[Spectrum], Bool[Array, "d d"]]  # which eigenvalues count as equal

# Treating eigenvalues this close as equal errs by as much, and telling them apart by 1e-16/this.
CLOSE = 1e-6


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
