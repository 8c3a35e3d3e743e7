"""Traces in the state exp(H)/Z, for a sum H of Pauli strings, with no D × D matrix.

With T = exp(H/2)Ω, Z is ‖T‖² and each mean is tr(T†PT)/Z. The traces are exact if Ω runs through
the columns of the identity, and estimates if it is a sample of random columns.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, UInt32

from ..base.types import Factor, Integer, Scalar
from ..native.strings import Weights, column_means, parity_signs
from ..runtime.transforms import pytree, static
from .exponential import Exponential
from .strings import Strings

Means = Float[Array, " k"]
Square = Float[Array, "m m"]

_BLOCK_ENTRIES, _LEAST_BLOCK = 2**20, 16  # of the columns that are held at once
_COVARIANCE_ENTRIES = 2**14  # of T; a covariance of m strings then errs by about √(m/this)
_COVARIANCE_ROWS = 2**9  # that are multiplied at once


@pytree
class Columns:
    """The columns Ω: the identity's, or so many with random phases, which a seed fixes."""

    samples: int | None = static(None)
    seed: UInt32[Any, "..."] = np.uint32(0)

    def count(self, dim: int) -> int:
        return self.samples or dim

    def width(self, dim: int) -> int:
        return min(self.count(dim), max(_BLOCK_ENTRIES // dim, _LEAST_BLOCK))

    def block(self, dim: int, first: Integer | int, width: int) -> Factor:
        """So many columns from the `first` on. Those beyond the last are zero."""
        rows, own = jnp.arange(dim)[:, None], first + jnp.arange(width)
        if self.samples is None:
            return (rows == own).astype(complex)
        bits = _scrambled((own * dim + rows).astype(jnp.uint64), self.seed)
        real, imag = (1.0 - 2.0 * ((bits >> place) & 1) for place in (62, 63))
        return lax.complex(real, imag) * (own < self.samples) / math.sqrt(2 * self.samples)

    def total(self, dim: int, of_block: Callable[[Factor], Any]) -> Any:
        """The sum of a function over all blocks of the columns."""
        width = self.width(dim)
        once = jax.jit(lambda first: of_block(self.block(dim, first, width)))

        def add(total: Any, first: Integer) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, once(first)), None

        firsts = jnp.arange(0, self.count(dim), width)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(once, firsts[0]))
        return lax.scan(add, zero, firsts)[0]


def _scrambled(index: Array, seed: Any) -> Array:
    """The SplitMix64 generator. It has no state, so a block can be drawn again at any time."""
    x = (index + 1) * np.uint64(0x9E3779B97F4A7C15) + (jnp.asarray(seed, jnp.uint64) << 32)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    return (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)


def block_bytes(dim: int, columns: Columns) -> float:
    """The peak memory of a pass: a few blocks, and the kernel's own copies."""
    return 16.0 * dim * (4 * columns.width(dim) + 3 * _LEAST_BLOCK)


class Traces(NamedTuple):
    log_trace: Scalar  # log Z
    means: Means
    scatter: Means  # the standard error of each mean, if the columns are a sample
    error: Scalar  # a bound on what the series adds to the error of any mean


@partial(jax.jit, static_argnums=(0, 1))
def traces_of(strings: Strings, asked: Strings, series: Exponential, columns: Columns) -> Traces:
    """One pass over the columns, for the means of the strings that are `asked`."""

    def of_block(block: Factor) -> tuple[Array, ...]:
        image = series.times(strings, block)
        each = column_means(asked.after_identity.terms, image.columns)
        return each.sum(axis=1), jnp.sum(each**2, axis=1), each @ each[0], image.error

    sums, squares, with_norms, error = columns.total(strings.dim, of_block)
    means, count = sums / sums[0], columns.count(strings.dim)
    spread = squares - 2 * means * with_norms + means**2 * squares[0]  # Σ (v†Pv − mean·v†v)²
    scatter = jnp.sqrt(jnp.maximum(spread, 0.0) * count / (count - 1)) / sums[0]
    log_trace = series.top + jnp.log(sums[0])
    return Traces(log_trace, means[1:], scatter[1:], 4 * jnp.sqrt(error / sums[0]))


@partial(jax.jit, static_argnums=(0, 1))
def response_of(
    strings: Strings, moved: Strings, series: Exponential, columns: Columns, du: Weights
) -> Means:
    """How the means of the strings `moved` change as Σ du_j P_j over the same strings joins H.

    For exact traces this map is symmetric: it is the Hessian of log Z.
    """
    own = moved.after_identity
    across = Strings(tuple("X" + label for label in own.labels), own.qubits + 1)

    def of_block(block: Factor) -> tuple[Means, Means]:
        both = series.with_change(strings, moved, du, block)
        # The mean of X ⊗ P in the two stacked blocks is 2 Re tr(T†P dT).
        return own.means_of_factor(both[: strings.dim]), across.means_of_factor(both)

    sums, changes = columns.total(strings.dim, of_block)
    return (changes[1:] - sums[1:] * changes[0] / sums[0]) / sums[0]


def response_matrix(strings: Strings, series: Exponential, columns: Columns) -> Square:
    """∂(mean i)/∂u_j, at the cost of four passes for each string."""
    change = partial(response_of, strings, strings, series, columns)
    return lax.map(change, jnp.eye(len(strings))).T


def covariance_of(strings: Strings, series: Exponential, sample: Columns) -> Square:
    """Re tr(ρP_iP_j) − p_i p_j from the first few columns of a sample.

    It is at least the Hessian of log Z, and equal to it where the strings commute with H.
    """
    dim, own = strings.dim, strings.after_identity.terms
    width = min(max(_COVARIANCE_ENTRIES // dim, 1), sample.count(dim))
    image = series.times(strings, sample.block(dim, 0, width)).columns

    def add_rows(gram: Square, rows: Array) -> tuple[Square, None]:
        entries = own.phases[:, None] * parity_signs(own.signs, rows)
        moved = (entries[..., None] * image[rows ^ own.flips[:, None]]).reshape(own.count, -1)
        parts = jnp.concatenate([moved.real, moved.imag], axis=1)
        return gram + parts @ parts.T, None

    rows = jnp.arange(dim, dtype=jnp.int32).reshape(-1, min(dim, _COVARIANCE_ROWS))
    gram = lax.scan(add_rows, jnp.zeros((own.count, own.count)), rows)[0]
    gram /= gram[0, 0]
    return gram[1:, 1:] - jnp.outer(gram[0, 1:], gram[0, 1:])
