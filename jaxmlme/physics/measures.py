"""Entropy, purity, distances and entanglement, with derivatives that stay finite.

All are jittable, and broadcast over leading axes.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import entr
from jaxtyping import Array, ArrayLike, Complex, Float

from ..base import speed
from ..base.checks import is_rounded, is_traced
from ..base.types import Matrix, Scalar
from ..linalg import cholesky, eigh, is_nonzero, matrix_function, on_support
from ..matrices import compose, dagger, hermitian_part, inner, pack, partial_transpose, trace
from ..native.factorisations import cholesky_inverse
from ..runtime.compiling import program
from ..runtime.precision import any_precision
from .names import named_ket
from .paulis import pauli_matrix
from .states import (
    Factors,
    HeldState,
    as_cut,
    as_dims,
    held_factor,
    held_thermal,
    matrix_of,
    with_its_spectrum,
)
from .targets import as_density, as_matrices, gate_shape_for, projector_on, resolve_target

States = Complex[ArrayLike, "*batch d d"] | HeldState
PerState = Float[Array, " *batch"]

OUTSIDE = -1.0  # the conditional entropy of a matrix that is not a state
_ROUNDED = 3e-7  # how far 32 bits move an eigenvalue, relative to the norm of the state
CORRELATORS = np.array([[pauli_matrix(a + b) for b in "XYZ"] for a in "XYZ"])


@any_precision
def entropy(rho: States) -> PerState:
    """The von Neumann entropy, in nats.

    Examples:
        >>> print(f"{jm.entropy(np.eye(2) / 2):.4f}")
        0.6931
    """
    if held_thermal(rho) is not None:
        return vars(rho)["entropy"]
    return over_states(entropy_of, _up_to_basis(rho))


@any_precision
def conditional_entropy(rho: States) -> PerState:
    """The entropy if ρ has a Cholesky factor, up to rounding, and −1 otherwise.

    Examples:
        >>> print(jm.conditional_entropy(np.diag([1.1, -0.1])))
        -1.0
    """
    if held_thermal(rho) is not None:
        return entropy(rho)
    matrices = _up_to_basis(rho) if isinstance(rho, HeldState) else as_matrices(rho, "rho")
    return over_states(conditional_entropy_of, matrices)


@any_precision
def purity(rho: States) -> PerState:
    """The purity tr ρ².

    Examples:
        >>> print(jm.purity(np.eye(2) / 2))
        0.5
    """
    if (thermal := held_thermal(rho)) is not None:
        return thermal.purity()
    matrices = _up_to_basis(rho)
    return inner(matrices, matrices)


@any_precision
def fidelity(rho: States | str, sigma: States | str) -> PerState:
    """The squared Uhlmann fidelity. Either state may be a fit, a ket, or a name such as "bell".

    Examples:
        >>> print(f"{jm.fidelity(np.eye(4) / 4, 'psi-'):.2f}")
        0.25
    """
    for state, other in ((rho, sigma), (sigma, rho)):
        thermal = held_thermal(state)
        if thermal and (ket := _as_ket(other, thermal.strings.dim)) is not None:
            return thermal.overlap(ket)
    if (factors := _as_factors(rho, sigma)) is None:
        pair = _as_pair(rho, sigma)
        return over_states(_rounded_fidelity if is_rounded(pair[0]) else _fidelity, *pair)
    overlaps = dagger(factors[0]) @ factors[1]  # the root of the fidelity is its trace norm
    return over_states(_fidelity, dagger(overlaps) @ overlaps, jnp.eye(overlaps.shape[-1]) + 0j)


@any_precision
def trace_distance(rho: States | str, sigma: States | str) -> PerState:
    """‖ρ − σ‖₁/2. Either state may be a fit, a ket, or a name such as "bell".

    Examples:
        >>> print(f"{jm.trace_distance(np.eye(2) / 2, [1, 0]):.2f}")
        0.50
    """
    if (factors := _as_factors(rho, sigma)) is None or is_traced(factors):
        first, second = _as_pair(rho, sigma)
    else:
        first, second = _in_their_span(*factors)
    return over_states(half_trace_norm, first - second)


@any_precision
def gram_eigenvalue(states: Complex[ArrayLike, "*batch k d d"]) -> PerState:
    """The smallest eigenvalue of the states' normalised Gram matrix: 0 if they are dependent.

    Examples:
        >>> print(f"{jm.gram_eigenvalue([np.diag([1, 0]), np.diag([0, 1])]):.2f}")
        1.00
    """
    matrices = as_matrices(states, "states")
    if matrices.ndim < 3:
        raise ValueError(f"`states` has shape {matrices.shape}. Stack the states as (k, D, D).")
    rows = pack(matrices)
    rows = rows / jnp.linalg.norm(rows, axis=-1, keepdims=True)
    return over_states(smallest_eigenvalue, rows @ dagger(rows))


def _up_to_basis(rho: Any) -> Complex[Array, "*batch k k"]:
    """Matrices with the state's eigenvalues, which for a factor are far smaller than ρ."""
    return as_density(with_its_spectrum(rho) if isinstance(rho, HeldState) else rho, "rho")


def _as_factors(rho: Any, sigma: Any) -> list[Factors] | None:
    """Both factors, if one state is held as its factor and the other needs no matrix either."""
    held = [held_factor(state) for state in (rho, sigma)]
    if (known := next((factor for factor in held if factor is not None), None)) is None:
        return None
    dim, factors = known.shape[-2], []
    for state, factor in zip((rho, sigma), held):
        if factor is None:
            if (ket := _as_ket(state, dim)) is None:
                return None
            factor = ket[:, None]
        factors.append(factor)
    return factors if factors[0].shape[-2] == factors[1].shape[-2] else None


def _as_ket(state: Any, dim: int) -> Complex[Array, " d"] | None:
    """The unit ket, if the state is given as one or by name."""
    if isinstance(state, HeldState):
        return None
    ket = resolve_target(state, "sigma", dim)
    return jnp.asarray(ket / jnp.linalg.norm(ket), complex) if ket.shape == (dim,) else None


def _in_their_span(first: Factors, second: Factors) -> tuple[Array, Array]:
    """Two states in a basis of the span of their factors."""
    batch = jnp.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    both = [jnp.broadcast_to(a, batch + a.shape[-2:]) for a in (first, second)]
    a, b = np.split(np.linalg.qr(np.concatenate(both, axis=-1), "r"), [first.shape[-1]], axis=-1)
    return a @ dagger(a), b @ dagger(b)


def _as_pair(rho: Any, sigma: Any) -> tuple[Array, Array]:
    if isinstance(rho, str) and isinstance(sigma, str):
        raise ValueError("Two names do not give the dimension. Pass one of the states as an array.")
    if isinstance(rho, str):
        rho = named_ket(rho, as_density(sigma, "sigma").shape[-1])
    first = as_density(rho, "rho")
    dim = first.shape[-1]
    second = as_density(sigma, "sigma", dim, gate_shape_for(rho, sigma, dim))
    if second.shape[-1] != dim:
        raise ValueError(
            f"`rho` has dimension {dim} and `sigma` {second.shape[-1]}. Pass states of one system."
        )
    return first, second


def _without_rounding(rho: Matrix) -> Matrix:
    """The state less the eigenvalues that 32 bits cannot tell from 0, whose roots are 1e-4."""
    values, vectors = eigh(jax.lax.stop_gradient(rho))
    return rho - compose(values * (abs(values) < _ROUNDED * jnp.linalg.norm(values)), vectors)


def _rounded_fidelity(rho: Matrix, sigma: Matrix) -> Scalar:
    return _fidelity(_without_rounding(rho), _without_rounding(sigma))


def _rounded_concurrence(rho: Matrix) -> Scalar:
    return _concurrence(_without_rounding(rho))


@partial(program, static=1)
def over_states(kernel: Callable[..., Scalar], *matrices: Array) -> Array:
    signature = ",".join(["(d,d)"] * len(matrices)) + "->()"
    return jnp.vectorize(kernel, signature=signature)(*map(hermitian_part, matrices))


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _of_spectrum(value: Callable, gradient: Callable[[Matrix], Matrix], a: Matrix) -> Scalar:
    """A function of the eigenvalues, with a gradient that stays finite where they repeat."""
    return value(eigh(a)[0])


@_of_spectrum.defjvp
def _spectrum_jvp(value: Callable, gradient: Callable, primals: tuple, tangents: tuple) -> tuple:
    return _of_spectrum(value, gradient, *primals), inner(gradient(*primals), tangents[0])


def entropy_of(rho: Matrix) -> Scalar:
    return _of_spectrum(lambda values: entr(jnp.maximum(values, 0.0)).sum(), _entropy_slope, rho)


def _entropy_slope(rho: Matrix) -> Matrix:
    """−(log ρ + 1) on the support, which is exact along every curve of constant rank."""
    return on_support(lambda values: -jnp.log(values) - 1, rho)


@jax.custom_jvp
def conditional_entropy_of(rho: Matrix) -> Scalar:
    shifted = rho + 1e-14 * jnp.eye(len(rho))
    if len(rho) > 4:
        factor, value = cholesky(shifted), entropy_of(rho)
    else:
        shifted = jnp.eye(4, dtype=complex).at[: len(rho), : len(rho)].set(shifted)
        factor, inverse = cholesky_inverse(shifted)
        value = _small_entropy(shifted, factor, inverse)
    return jnp.where(jnp.isfinite(factor[-1, -1].real), value, OUTSIDE)


@conditional_entropy_of.defjvp
def _conditional_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Scalar, Scalar]:
    value = conditional_entropy_of(*primals)
    return value, (value != OUTSIDE) * inner(_entropy_slope(*primals), tangents[0])


def _small_entropy(rho: Matrix, factor: Matrix, inverse: Matrix) -> Scalar:
    """−Σ r log r = ∫ Σ r/(r + s) − r/(1 + s) ds, in half the time of diagonalising.

    For a 4 × 4 matrix the Cholesky factor gives det(ρ + s) = s⁴ + e₁s³ + e₂s² + e₃s + e₄, so the
    integrand is rational. In log s the trapezoid rule is exact to rounding.
    """
    e1, e4 = trace(rho), jnp.prod(jnp.diagonal(factor).real) ** 2
    e2, e3 = (e1**2 - inner(rho, rho)) / 2, e4 * inner(inverse, inverse)
    s = np.exp(np.arange(-38, 38, 0.5))
    numerator = ((e1 + 2 * e2 - e1**2) * s + (2 - e1) * e2 + 3 * e3) * s + (3 - e1) * e3 + 4 * e4
    determinant = (((s + e1) * s + e2) * s + e3) * s + e4
    return ((numerator * s + (4 - e1) * e4) / determinant) @ (0.5 * s / (1 + s))


def _root_fidelity_slope(rho: Matrix, sigma: Matrix) -> Matrix:
    """Twice the gradient of tr √(√σ ρ √σ) in ρ, which is √σ (√σ ρ √σ)^(−1/2) √σ."""
    root = on_support(jnp.sqrt, sigma)
    return root @ on_support(lambda values: values**-0.5, root @ rho @ root) @ root


@jax.custom_jvp
def _fidelity(rho: Matrix, sigma: Matrix) -> Scalar:
    # Rounding turns zero eigenvalues into 1e-8 under a root. Singular values do not suffer that.
    roots = []
    for values, vectors in map(eigh, (rho, sigma)):
        roots.append(vectors * jnp.sqrt(jnp.where(is_nonzero(values), values, 0.0)))
    product = dagger(roots[0]) @ roots[1]
    product = jnp.block([[0 * product, product], [dagger(product), 0 * product]])
    return jnp.where(jnp.isnan(rho + sigma).any(), jnp.nan, half_trace_norm(product) ** 2)


@_fidelity.defjvp
def _fidelity_jvp(primals: tuple[Matrix, Matrix], tangents: tuple) -> tuple[Scalar, Scalar]:
    by_rho, by_sigma = _root_fidelity_slope(*primals), _root_fidelity_slope(*primals[::-1])
    root = inner(by_rho, primals[0])
    return _fidelity(*primals), root * (inner(by_rho, tangents[0]) + inner(by_sigma, tangents[1]))


def half_trace_norm(a: Matrix) -> Scalar:
    signs = partial(matrix_function, lambda values: jnp.sign(values) * is_nonzero(abs(values)))
    return _of_spectrum(lambda values: jnp.abs(values).sum(), signs, a) / 2


def smallest_eigenvalue(a: Float[Array, "k k"]) -> Scalar:
    lowest = partial(matrix_function, lambda values: jnp.zeros_like(values).at[0].set(1))
    return _of_spectrum(lambda values: values[0], lowest, a)


@any_precision
def concurrence(rho: States) -> PerState:
    """Wootters' concurrence of two qubits: 0 if they are separable, and 1 for a Bell state.

    Examples:
        >>> print(f"{jm.concurrence([0.6, 0, 0, 0.8]):.2f}")
        0.96
    """
    states = _two_qubits(rho, "The concurrence")
    return over_states(_rounded_concurrence if is_rounded(states) else _concurrence, states)


@any_precision
def negativity(rho: States, dims: Sequence[int], *, cut: int | Sequence[int] = 0) -> PerState:
    """(‖ρ^Γ‖₁ − 1)/2, with the subsystems in `cut` transposed: 1/2 for a Bell state.

    Examples:
        >>> print(f"{jm.negativity('bell', (2, 2)):.2f}")
        0.50
    """
    matrices = as_density(rho, "rho", math.prod(as_dims(dims)))
    dims = as_dims(dims, matrices.shape[-1])
    return over_states(_negative_part, partial_transpose(matrices, dims, as_cut(cut, dims)))


@any_precision
def chsh(rho: States) -> PerState:
    """The CHSH value of two qubits at the best settings. Above 2, no local model explains it.

    Examples:
        >>> print(f"{jm.chsh('bell'):.3f}")
        2.828
    """
    return over_states(_chsh, _two_qubits(rho, "The CHSH value"))


@any_precision
def partial_trace(
    rho: States, dims: Sequence[int], keep: int | Sequence[int]
) -> Complex[Array, "*batch k k"]:
    """The state of the subsystems in `keep`, counted from 0. They stay in their order in ρ.

    Examples:
        >>> print(jm.partial_trace(np.diag([0.1, 0.2, 0.3, 0.4]), (2, 2), 0).real)
        [[0.3 0. ]
         [0.  0.7]]
    """
    if (thermal := held_thermal(rho)) is not None:
        qubits = _qubits_of(as_dims(dims, thermal.strings.dim), keep)
        if 0 < len(qubits) <= speed.REDUCED_BY_STRINGS:
            return thermal.reduced(qubits)
    if (factor := held_factor(rho)) is not None:
        return _partial_trace_of_factor(factor, as_dims(dims, factor.shape[-2]), keep)
    state = resolve_target(rho, "rho", math.prod(as_dims(dims)))
    matrices = as_matrices(projector_on(state) if state.ndim == 1 else state, "rho")
    dims = as_dims(dims, matrices.shape[-1])
    kept, count, batch = _as_kept(keep, len(dims)), len(dims), matrices.shape[:-2]
    columns = [j + count * (j in kept) for j in range(count)]
    tensor = matrices.reshape(*batch, *dims, *dims)
    left = [*kept, *(j + count for j in kept)]
    reduced = jnp.einsum(tensor, [..., *range(count), *columns], [..., *left])
    size = math.prod(dims[j] for j in kept)
    return reduced.reshape(*batch, size, size)


def _partial_trace_of_factor(factor: Array, dims: Sequence[int], keep: Any) -> Array:
    """The partial trace of TT†, in which the subsystems that are traced out join the columns."""
    kept, batch = _as_kept(keep, len(dims)), factor.shape[:-2]
    tensor = factor.reshape(*batch, *dims, -1)
    axes = np.add(kept, len(batch)).tolist()
    tensor = jnp.moveaxis(tensor, axes, range(len(batch), len(batch) + len(kept)))
    return matrix_of(tensor.reshape(*batch, math.prod(dims[j] for j in kept), -1))


def _qubits_of(dims: Sequence[int], keep: Any) -> list[int]:
    """The qubits of the kept subsystems, whose dimensions are all powers of 2."""
    owners = np.repeat(np.arange(len(dims)), [dim.bit_length() - 1 for dim in dims])
    return np.flatnonzero(np.isin(owners, _as_kept(keep, len(dims)))).tolist()


def _as_kept(keep: Any, count: int) -> list[int]:
    listed = list(keep) if hasattr(keep, "__iter__") else [keep]
    whole = all(isinstance(j, numbers.Integral) and -count <= int(j) < count for j in listed)
    if not whole or len({int(j) % count for j in listed}) < len(listed):
        raise ValueError(f"`keep` is {keep!r}. List subsystems from 0 to {count - 1}, each once.")
    return sorted(int(j) % count for j in listed)


def _two_qubits(rho: States, name: str) -> Complex[Array, "*batch 4 4"]:
    matrices = as_density(rho, "rho", 4)
    if matrices.shape[-1] != 4:
        raise ValueError(
            f"{name} needs two qubits, but `rho` has dimension {matrices.shape[-1]}. Pick a pair "
            "with jm.partial_trace, or use jm.negativity."
        )
    return matrices


def _concurrence(rho: Matrix) -> Scalar:
    # λ₁ − λ₂ − λ₃ − λ₄, for the singular values of √ρᵀ YY √ρ. Their squares would lose 8 digits.
    root = on_support(jnp.sqrt, rho)
    flipped = root.T @ pauli_matrix("YY") @ root
    both_signs = jnp.block([[0 * flipped, flipped], [dagger(flipped), 0 * flipped]])
    value = -2 * smallest_eigenvalue(both_signs) - half_trace_norm(both_signs)
    return jnp.where(jnp.isnan(rho).any(), jnp.nan, jnp.maximum(value, 0.0))


def _negative_part(a: Matrix) -> Scalar:
    return jnp.maximum(half_trace_norm(a) - trace(a) / 2, 0.0)


def _chsh(rho: Matrix) -> Scalar:
    # 2√(t₁² + t₂²), for the two largest singular values of T_ab = tr(ρ σ_a ⊗ σ_b).
    correlations = inner(CORRELATORS, rho)
    squares = correlations.T @ correlations
    top = jnp.trace(squares) - smallest_eigenvalue(squares)
    return jnp.where(top <= 0, 0.0, 2 * jnp.sqrt(jnp.where(top <= 0, 1.0, top)))
