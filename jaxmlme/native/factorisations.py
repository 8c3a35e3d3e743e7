"""Factorisations that are quick and safe under vmap.

Small matrices are diagonalised by a kernel, one in each vector lane. The rest go to LAPACK.

jaxlib 0.10 spreads a large batch of factorisations over its thread pool and waits for it there,
so two such calls at once can deadlock. It does not spread small batches. On a CPU, every batch is
therefore cut into pieces well below the size at which that starts.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Inexact

from ..base import speed
from .call import foreign, uses_kernels

_PIECE = 2**14  # the most that (matrices in one call) × n³ may be


def _in_pieces(function: Callable[..., Any], cost: Callable[..., int]) -> Callable[..., Any]:
    @jax.custom_batching.custom_vmap
    def guarded(*matrices: Array) -> Any:
        shape = matrices[0].shape[:-2]
        size, piece = math.prod(shape), max(1, _PIECE // cost(*(a.shape[-2:] for a in matrices)))
        if size <= piece:
            return function(*matrices)
        count = -(-size // piece)
        piece = -(-size // count)

        def split(a: Array) -> Array:
            flat = jnp.pad(a.reshape(size, *a.shape[-2:]), [(0, -size % piece), (0, 0), (0, 0)])
            return flat.reshape(-1, piece, *a.shape[-2:])

        def join(a: Array) -> Array:
            return a.reshape(-1, *a.shape[2:])[:size].reshape(*shape, *a.shape[2:])

        def in_turn(*matrices: Array) -> Any:
            pieces = list(map(split, matrices))
            return jax.tree.map(join, lax.map(lambda own: function(*own), pieces))

        return lax.platform_dependent(*matrices, cpu=in_turn, default=function)

    @guarded.def_vmap
    def rule(size: int, batched: list[bool], *matrices: Array) -> tuple[Any, Any]:
        batches = (a if b else lax.broadcast(a, (size,)) for a, b in zip(matrices, batched))
        result = guarded(*batches)
        return result, jax.tree.map(lambda _: True, result)

    return guarded


def _cube(shape: tuple[int, int]) -> int:
    return max(shape) ** 3


def _substitution(factor: tuple[int, int], rhs: tuple[int, int]) -> int:
    return factor[0] ** 2 * max(rhs) // 4 + 1


def _eigh(a: Inexact[Array, "*batch n n"]) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(a, symmetrize_input=False)
    return values, vectors


def _cholesky(a: Inexact[Array, "*batch n n"]) -> Array:
    return lax.linalg.cholesky(a, symmetrize_input=False)


def _forward_substitute(factor: Array, rhs: Array) -> Array:
    return lax.linalg.triangular_solve(factor, rhs, left_side=True, lower=True)


def _cholesky_inverse(a: Inexact[Array, "*batch n n"]) -> tuple[Array, Array]:
    factor, identity = _cholesky(a), jnp.eye(a.shape[-1], dtype=a.dtype)
    return factor, _forward_substitute(factor, jnp.broadcast_to(identity, a.shape))


def _cholesky_solve(factor: Float[Array, "*batch n n"], rhs: Float[Array, "*batch n k"]) -> Array:
    half = _forward_substitute(factor, rhs)
    return lax.linalg.triangular_solve(factor, half, left_side=True, lower=True, transpose_a=True)


_lapack_eigh = _in_pieces(_eigh, _cube)


def eigh(a: Inexact[Array, "*batch n n"]) -> tuple[Array, Array]:
    """Ascending eigenpairs, from the lower triangle."""
    small = 2 <= a.shape[-1] <= speed.LANES_DIM and a.dtype == jnp.complex128 and a.size > 0
    return _small_eigh(a) if small and uses_kernels() else _lapack_eigh(a)


@jax.jit
def _small_eigh(a: Inexact[Array, "*batch n n"]) -> tuple[Array, Array]:
    results = jax.ShapeDtypeStruct(a.shape[:-1], float), jax.ShapeDtypeStruct(a.shape, a.dtype)
    kernel = foreign("eigenpairs", results, vmap_method="expand_dims")
    return lax.platform_dependent(a, cpu=lambda a: tuple(kernel(a)), default=_eigh)


# The lower factor, filled with NaN if the matrix is not positive definite.
cholesky = _in_pieces(_cholesky, lambda shape: _cube(shape) // 4 + 1)
# That factor and its inverse.
cholesky_inverse = _in_pieces(_cholesky_inverse, lambda shape: _cube(shape) // 4 + 1)
# The thin singular value decomposition.
svd = _in_pieces(lambda a: tuple(jnp.linalg.svd(a, full_matrices=False)), lambda s: 8 * _cube(s))
# L⁻¹B, for a lower factor L.
forward_substitute = _in_pieces(_forward_substitute, _substitution)
_solve = _in_pieces(_cholesky_solve, _substitution)


@jax.custom_batching.custom_vmap
def cholesky_solve(factor: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    return _solve(factor, rhs)


@cholesky_solve.def_vmap
def _solve_rule(size: int, batched: list[bool], factor: Array, rhs: Array) -> tuple[Array, bool]:
    if batched[0]:
        return jax.vmap(_solve, (0, 0 if batched[1] else None))(factor, rhs), True
    columns = cholesky_solve(factor, rhs.swapaxes(0, 1).reshape(len(factor), -1))
    return columns.reshape(len(factor), size, -1).swapaxes(0, 1), True
