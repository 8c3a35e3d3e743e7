"""Sums of Pauli strings on blocks of columns: products, Chebyshev series and means.

Strings that flip the same qubits x add up to one diagonal: (Av)[k] = Σ_x d_x[k] v[k ⊕ x].
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from ..base.types import Factor, Integer, Scalar
from ..runtime.transforms import in_blocks, sum_over
from .call import foreign, kernel_or_twin

Weights = Float[Array, " m"]

_POWERS_OF_I = np.array([1, 1j, -1, -1j])
_FUSED = 8  # groups that the twin adds up in one pass over memory


class PauliTerms:
    """The operators (P_j v)[k] = i^power·(−1)^|k & signs|·v[k ⊕ flips], on so many qubits."""

    def __init__(self, qubits: int, flips: Any, signs: Any, powers: Any) -> None:
        self.qubits, self.dim, self.count = qubits, 2**qubits, len(flips)
        self.flips, self.signs, self.powers = np.array([flips, signs, powers], np.int32)

    @property
    def phases(self) -> Complex[np.ndarray, " m"]:
        return _POWERS_OF_I[self.powers]

    @cached_property
    def table(self) -> Int[np.ndarray, "m 4"]:
        """The terms as the kernels take them: sorted, and each with its place in this list."""
        order = np.lexsort((self.powers % 2, self.flips))
        columns = self.flips[order], self.signs[order], self.powers[order], order
        return np.stack(columns, axis=1).astype(np.int32)

    @cached_property
    def groups(self) -> "Groups":
        flips, group, sizes = np.unique(self.flips, return_inverse=True, return_counts=True)
        slot = np.argsort(np.argsort(group, kind="stable")) - (np.cumsum(sizes) - sizes)[group]
        members = np.zeros((len(flips), sizes.max()), int)
        phases = np.zeros(members.shape, complex)
        members[group, slot], phases[group, slot] = np.arange(self.count), self.phases
        return Groups(flips, members, phases, group, slot)


class Groups(NamedTuple):
    """The terms in a grid, with a row for each set of flips. Empty cells have the phase 0."""

    flips: Int[np.ndarray, " g"]
    members: Int[np.ndarray, "g s"]
    phases: Complex[np.ndarray, "g s"]
    rows: Int[np.ndarray, " m"]  # of each term
    slots: Int[np.ndarray, " m"]


def apply_sum(terms: PauliTerms, weights: Weights, columns: Factor) -> Factor:
    """(Σ_j weights_j P_j)·columns."""

    def kernel(weights: Weights, columns: Factor) -> Factor:
        return _series_kernel(terms, weights, jnp.array([0.0, 1.0]), jnp.int32(1), columns)[0]

    def twin(weights: Weights, columns: Factor) -> Factor:
        return _multiplier(terms, weights)(columns)

    return kernel_or_twin(kernel, twin, weights, columns)


def sum_series(
    terms: PauliTerms,
    weights: Weights,
    coefficients: Float[Array, " n"],
    degree: Integer,
    start: Factor,
) -> tuple[Factor, Scalar]:
    """Σ c_n T_n(A)·start up to a degree of at least 1, and the squared norm of its last T_n·start.

    T_n is Chebyshev's polynomial, and A = Σ_j weights_j P_j.
    """
    kernel, twin = partial(_series_kernel, terms), partial(series_twin, terms)
    return kernel_or_twin(kernel, twin, weights, coefficients, degree, start)


def column_means(terms: PauliTerms, columns: Factor) -> Float[Array, "m k"]:
    """Re v†P_j v for each column v."""

    def kernel(columns: Factor) -> Float[Array, "m k"]:
        result = jax.ShapeDtypeStruct((terms.count, columns.shape[1]), float)
        return foreign("means", result)(terms.table, columns)

    return kernel_or_twin(kernel, partial(means_twin, terms), columns)


def _series_kernel(
    terms: PauliTerms, weights: Weights, coefficients: Array, degree: Integer, start: Factor
) -> tuple[Factor, Scalar]:
    results = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct(start.shape, complex)
    call = foreign("series", results)
    square, total = call(terms.table, start, degree.astype(jnp.int32), weights, coefficients)
    return total, square


def series_twin(
    terms: PauliTerms, weights: Weights, coefficients: Array, degree: Integer, start: Factor
) -> tuple[Factor, Scalar]:
    multiply = _multiplier(terms, weights)

    def add_term(n: Integer, carry: tuple[Factor, Factor, Factor]) -> tuple[Factor, Factor, Factor]:
        older, newer, total = carry
        term = jnp.where(n == 1, 1.0, 2.0) * multiply(newer) - older
        return newer, term, total + coefficients[n] * term

    first = jnp.zeros_like(start), start, coefficients[0] * start
    _, last, total = lax.fori_loop(1, degree + 1, add_term, first)
    return total, jnp.vdot(last, last).real


def means_twin(terms: PauliTerms, columns: Factor) -> Float[Array, "m k"]:
    groups, (high, low) = terms.groups, _sign_factors(terms)

    def of_group(flips: Array, high: Array, low: Array) -> Complex[Array, "s k"]:
        products = columns.conj() * flipped(columns, flips)
        grid = products.reshape(high.shape[1], low.shape[1], -1)
        return jnp.einsum("sh,sl,hlk->sk", high, low, grid)

    blocks = in_blocks((groups.flips, high, low), columns.nbytes)
    _, sums = sum_over(lambda block: (None, jax.vmap(of_group)(*block)), blocks)
    sums = sums.reshape(-1, *sums.shape[2:])[: len(groups.flips)] * groups.phases[..., None]
    return sums.real[groups.rows, groups.slots]


def diagonals(terms: PauliTerms, weights: Weights) -> Complex[Array, "g d"]:
    """The d_x of Σ_j weights_j P_j."""
    groups, (high, low) = terms.groups, _sign_factors(terms)
    scaled = (weights[groups.members] * groups.phases)[..., None] * high
    return jnp.einsum("gsh,gsl->ghl", scaled, low).reshape(len(groups.flips), terms.dim)


def flipped(columns: Factor, flips: Any) -> Factor:
    """The rows v[k ⊕ flips]."""
    rows = jnp.arange(len(columns), dtype=jnp.int32) ^ flips
    return columns.at[rows].get(unique_indices=True, mode="promise_in_bounds")


def parity_signs(masks: Int[Any, " *shape"], rows: Int[Any, " k"]) -> Float[Array, "*shape k"]:
    """(−1)^|mask & row|."""
    return 1.0 - 2.0 * (lax.population_count(jnp.asarray(masks)[..., None] & rows) & 1)


def _multiplier(terms: PauliTerms, weights: Weights) -> Callable[[Factor], Factor]:
    groups = jnp.asarray(terms.groups.flips), diagonals(terms, weights)

    def multiply(columns: Factor) -> Factor:
        def of_block(block: tuple[Array, Array]) -> tuple[Factor, None]:
            moved = jax.vmap(flipped, (None, 0))(columns, block[0])
            return jnp.sum(block[1][..., None] * moved, axis=0), None

        return sum_over(of_block, in_blocks(groups, columns.nbytes), unroll=_FUSED)[0]

    return multiply


def _sign_factors(terms: PauliTerms) -> tuple[Float[Array, "g s high"], Float[Array, "g s low"]]:
    """Each term's signs are a product of those for the high and for the low bits of a row."""
    masks, bits = terms.signs[terms.groups.members], terms.qubits // 2
    high = parity_signs(masks >> bits, jnp.arange(terms.dim >> bits, dtype=jnp.int32))
    return high, parity_signs(masks, jnp.arange(1 << bits, dtype=jnp.int32))
