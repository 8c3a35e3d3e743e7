"""A state that is held as its Hamiltonian, and what can be read off it with no D × D matrix."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Complex, Float

from ..base.types import Factor, Matrix, Scalar
from ..linalg import matrix_function
from ..matrices import dagger, hermitian_part, inner, outer, product
from ..native.strings import Weights
from ..runtime.compiling import program
from ..runtime.transforms import map_rows, pytree, static, symmetric_map, without_derivative
from .exponential import Exponential, exponential_of
from .strings import Strings
from .traces import Columns, Means, block_bytes, response_of, traces_of

Ket = Complex[Array, " d"]

FIRST_ORDER_ONLY = (
    "A fit without a matrix has first derivatives only. Take differences of the gradient, or pass "
    "the observables as matrices."
)


@pytree
class Thermal:
    """ρ = exp(Σ u_j P_j)/Z. Every array starts with the batch axes.

    In a batch, or under jit, some members may be of low rank instead. Those have ρ = TT†, and the
    factor T of the others is zero.
    """

    u: Float[Array, "*batch m"]
    log_trace: Float[Array, " *batch"]  # log Z
    columns: Columns  # over which its traces are taken
    strings: Strings = static()
    factor: Complex[Array, "*batch d r"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.u.shape[:-1], self.strings.dim, self.strings.dim

    def with_width(self, width: int) -> "Thermal":
        """The same states, with a factor of this many columns, which is at least as many as now."""
        factor = jnp.zeros((*self.shape[:-1], 0), complex) if self.factor is None else self.factor
        room = [(0, 0)] * self.u.ndim + [(0, width - factor.shape[-1])]
        return replace(self, factor=jnp.pad(factor, room))

    def means(self, asked: Strings) -> Float[Array, "*batch k"]:
        return _for_each(_means_of, asked, self, None)

    def purity(self) -> Float[Array, " *batch"]:
        return _for_each(_purity_of, None, self, None)

    def overlap(self, ket: Ket) -> Float[Array, " *batch"]:
        """<ket|ρ|ket>."""
        return _for_each(_overlap_of, None, self, ket)

    def reduced(self, kept: Sequence[int]) -> Complex[Array, "*batch k k"]:
        """The state of a few qubits, from the means of all their strings."""
        return _for_each(_reduced_of, tuple(kept), self, None)

    def matrix(self) -> Complex[Array, "*batch d d"]:
        return _for_each(_matrix_of, None, self, None)


@partial(program, static=2)
def _for_each(function: Callable[..., Array], option: Any, state: Thermal, given: Any) -> Array:
    if not (batch := state.u.shape[:-1]):
        return function(state, option, given)
    flat = jax.tree.map(lambda a: a.reshape(math.prod(batch), *a.shape[len(batch) :]), state)
    dim = state.strings.dim
    each = 32.0 * dim**2 if function is _matrix_of else block_bytes(dim, state.columns)
    found = map_rows(lambda member: function(member, option, given), flat, each)
    return found.reshape(batch + found.shape[1:])


def _either(state: Thermal, thermal: Array, of_factor: Callable[[Factor], Array]) -> Array:
    if state.factor is None:
        return thermal
    return jnp.where(jnp.any(state.factor != 0), of_factor(state.factor), thermal)


def _means_of(state: Thermal, asked: Strings, _: None) -> Means:
    thermal = _means(state.strings, asked, state.u, state.columns)
    return _either(state, thermal, asked.means_of_factor)


def _purity_of(state: Thermal, *_: None) -> Scalar:
    def of_factor(factor: Factor) -> Scalar:
        gram = product(dagger(factor), factor)
        return inner(gram, gram)

    doubled = _log_trace(state.strings, 2 * state.u, state.columns)
    return _either(state, jnp.exp(doubled - 2 * state.log_trace), of_factor)


def _overlap_of(state: Thermal, _: None, ket: Ket) -> Scalar:
    def of_factor(factor: Factor) -> Scalar:
        amplitudes = ket.conj() @ factor
        return jnp.vdot(amplitudes, amplitudes).real

    return _either(state, _weight(state.strings, state.u, state.log_trace, ket), of_factor)


def _reduced_of(state: Thermal, kept: tuple[int, ...], _: None) -> Matrix:
    means = _means_of(state, Strings.on(kept, state.strings.qubits), None)
    return Strings.on(range(len(kept)), len(kept)).matrix_of_sum(means) / 2 ** len(kept)


def _matrix_of(state: Thermal, *_: None) -> Matrix:
    return _either(state, _matrix(state.strings, state.u), outer)


def _series_for_slope(strings: Strings, u: Weights) -> Exponential:
    return exponential_of(strings, without_derivative(u, FIRST_ORDER_ONLY))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _means(strings: Strings, asked: Strings, u: Weights, columns: Columns) -> Means:
    return traces_of(strings, asked, exponential_of(strings, u), columns).means


@_means.defjvp
def _means_jvp(strings: Strings, asked: Strings, primals: tuple, tangents: tuple) -> tuple:
    # Among all the strings together the response is symmetric, and so its own transpose.
    (u, columns), both = primals, strings + asked
    series = _series_for_slope(strings, u)
    respond = partial(response_of, strings, both, series, columns)
    changes = symmetric_map(respond, jnp.pad(tangents[0], (0, len(asked))))
    return traces_of(strings, asked, series, columns).means, changes[len(strings) :]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_trace(strings: Strings, u: Weights, columns: Columns) -> Scalar:
    return traces_of(strings, strings, exponential_of(strings, u), columns).log_trace


@_log_trace.defjvp
def _log_trace_jvp(strings: Strings, primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    found = traces_of(strings, strings, _series_for_slope(strings, primals[0]), primals[1])
    return found.log_trace, found.means @ tangents[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _weight(strings: Strings, u: Weights, log_trace: Scalar, ket: Ket) -> Scalar:
    """<ket|exp(H − log Z)|ket>."""
    series = exponential_of(strings, u)
    image = series.times(strings, ket[:, None]).columns
    return jnp.vdot(image, image).real * jnp.exp(series.top - log_trace)


@_weight.defjvp
def _weight_jvp(strings: Strings, primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    u, log_trace, ket = without_derivative(primals, FIRST_ORDER_ONLY)
    series = exponential_of(strings, u)
    scale, image = jnp.exp(series.top - log_trace), series.times(strings, ket[:, None]).columns

    def slope_along(du: Weights) -> Scalar:
        change = series.with_change(strings, strings, du, ket[:, None])[strings.dim :]
        return 2 * scale * jnp.vdot(image, change).real

    du, d_log_trace, d_ket = tangents
    value, slopes = scale * jnp.vdot(image, image).real, lax.map(slope_along, jnp.eye(len(u)))
    by_ket = 2 * scale * jnp.vdot(series.times(strings, image).columns[:, 0], d_ket).real
    return value, slopes @ du - value * d_log_trace + by_ket


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _matrix(strings: Strings, u: Weights) -> Matrix:
    series, dim, columns = exponential_of(strings, u), strings.dim, Columns()
    width = columns.width(dim)

    def rows_from(first: Array) -> Complex[Array, "k d"]:
        half = series.times(strings, columns.block(dim, first, width)).columns
        return dagger(series.times(strings, half).columns)

    rho = hermitian_part(lax.map(rows_from, jnp.arange(0, dim, width)).reshape(dim, dim))
    return rho / jnp.trace(rho).real


@_matrix.defjvp
def _matrix_jvp(strings: Strings, primals: tuple, tangents: tuple) -> tuple[Matrix, Matrix]:
    top = _series_for_slope(strings, primals[0]).top

    def by_eigenvalues(u: Weights) -> Matrix:
        rho = matrix_function(jnp.exp, strings.after_identity.matrix_of_sum(jnp.append(-top, u)))
        return rho / jnp.trace(rho).real

    return jax.jvp(by_eigenvalues, primals, tangents)


def of_low_rank(strings: Strings, factor: Complex[Array, "*batch d r"]) -> Thermal:
    """The states TT†, in a form that can share a batch with states of these strings."""
    zero = jnp.zeros(factor.shape[:-2])
    u, columns = jnp.zeros((*zero.shape, len(strings))), Columns(seed=zero.astype(jnp.uint32))
    return Thermal(u, zero + math.log(strings.dim), columns, strings, factor)
