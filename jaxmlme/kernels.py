"""Functions of states. All are jittable, broadcast over leading axes, and have derivatives that
stay finite at repeated and zero eigenvalues.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .base.checks import as_numbers, require_hermitian
from .base.lapack import cholesky_inverse
from .base.linalg import (
    EPS,
    Matrix,
    Scalar,
    cholesky,
    compose,
    dagger,
    eigh,
    hermitian_part,
    inner,
    pack,
    trace,
)

States = Complex[ArrayLike, "*batch d d"]
Values = Float[Array, " *batch"]

OUTSIDE = -1.0  # the conditional entropy of a matrix that is not a state


def entropy(rho: States) -> Values:
    """The von Neumann entropy, in nats."""
    return _over_states(entropy_of, _as_matrices(rho, "rho"))


def conditional_entropy(rho: States) -> Values:
    """The entropy if ρ has a Cholesky factor, up to rounding, and −1 otherwise."""
    return _over_states(conditional_entropy_of, _as_matrices(rho, "rho"))


def purity(rho: States) -> Values:
    """tr ρ²."""
    matrices = _as_matrices(rho, "rho")
    return inner(matrices, matrices)


def fidelity(rho: States, sigma: States) -> Values:
    """The squared Uhlmann fidelity. A one-dimensional argument is read as a ket."""
    return _over_states(_fidelity, *_as_pair(rho, sigma))


def trace_distance(rho: States, sigma: States) -> Values:
    """‖ρ − σ‖₁/2. A one-dimensional argument is read as a ket."""
    first, second = _as_pair(rho, sigma)
    return _over_states(_half_trace_norm, first - second)


def gram_eigenvalue(states: Complex[ArrayLike, "*batch k d d"]) -> Values:
    """The smallest eigenvalue of the states' normalised Gram matrix: 0 if they are dependent."""
    matrices = _as_matrices(states, "states")
    if matrices.ndim < 3:
        raise ValueError(f"`states` has shape {matrices.shape}. Stack the states as (k, D, D).")
    rows = pack(matrices)
    rows = rows / jnp.linalg.norm(rows, axis=-1, keepdims=True)
    return _over_states(_smallest_eigenvalue, rows @ dagger(rows))


def as_density(state: Any, name: str) -> Complex[Array, "*batch d d"]:
    """Matrices as they are, and a ket as its projector."""
    state = as_numbers(state, name)
    if state.ndim == 2 and state.shape[1] == 1 < len(state):
        state = state[:, 0]
    if state.ndim == 1:
        state = state[:, None] * state.conj() / (state.conj() @ state).real
    return _as_matrices(state, name)


def _as_matrices(value: Any, name: str) -> Complex[Array, "*batch d d"]:
    value = as_numbers(value, name)
    if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
        raise ValueError(f"`{name}` has shape {value.shape}. Pass square matrices, (..., D, D).")
    require_hermitian(value, name, tolerance=1e-4)
    return jnp.asarray(value, complex)


def _as_pair(rho: Any, sigma: Any) -> tuple[Array, Array]:
    first, second = as_density(rho, "rho"), as_density(sigma, "sigma")
    if first.shape[-1] != second.shape[-1]:
        raise ValueError(
            f"`rho` has dimension {first.shape[-1]} and `sigma` {second.shape[-1]}. Pass states "
            "of one system."
        )
    return first, second


@jax.jit(static_argnums=0)
def _over_states(kernel: Callable[..., Scalar], *matrices: Array) -> Array:
    signature = ",".join(["(d,d)"] * len(matrices)) + "->()"
    return jnp.vectorize(kernel, signature=signature)(*map(hermitian_part, matrices))


def _nonzero(values: Float[Array, " d"]) -> Array:
    return values > 4 * EPS * len(values) ** 0.5 * jnp.abs(values).max()


@jax.custom_jvp
def entropy_of(rho: Matrix) -> Scalar:
    return jax.scipy.special.entr(jnp.maximum(eigh(rho)[0], 0.0)).sum()


@entropy_of.defjvp
def _entropy_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Scalar, Scalar]:
    # dS = −tr((log ρ + 1) dρ) on the support: exact along every curve of constant rank.
    values, vectors = eigh(*primals)
    slopes = jnp.where(_nonzero(values), -jnp.log(jnp.maximum(values, 1e-300)) - 1, 0.0)
    return entropy_of(*primals), inner(compose(slopes, vectors), tangents[0])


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
    return value, (value != OUTSIDE) * _entropy_jvp(primals, tangents)[1]


def _small_entropy(rho: Matrix, factor: Matrix, inverse: Matrix) -> Scalar:
    """−Σ r log r = ∫ Σ r/(r + s) − r/(1 + s) ds, at a fraction of the cost of diagonalising.

    For a 4 × 4 matrix the Cholesky factor gives det(ρ + s) = s⁴ + e₁s³ + e₂s² + e₃s + e₄, so the
    integrand is rational. In log s the trapezoid rule is exact to rounding.
    """
    e1, e4 = trace(rho), jnp.prod(jnp.diagonal(factor).real) ** 2
    e2, e3 = (e1**2 - inner(rho, rho)) / 2, e4 * inner(inverse, inverse)
    s = np.exp(np.arange(-38, 38, 0.5))
    numerator = ((e1 + 2 * e2 - e1**2) * s + (2 - e1) * e2 + 3 * e3) * s + (3 - e1) * e3 + 4 * e4
    determinant = (((s + e1) * s + e2) * s + e3) * s + e4
    return ((numerator * s + (4 - e1) * e4) / determinant) @ (0.5 * s / (1 + s))


def _root_fidelity(rho: Matrix, sigma: Matrix) -> tuple[Scalar, Matrix]:
    """tr √(√σ ρ √σ), and twice its gradient in ρ, √σ (√σ ρ √σ)^(−1/2) √σ."""
    values, vectors = eigh(sigma)
    kept = _nonzero(values)
    root = vectors * jnp.where(kept, jnp.sqrt(jnp.where(kept, values, 1.0)), 0.0)
    squares, axes = eigh(dagger(root) @ rho @ root)
    kept = _nonzero(squares)
    singular = jnp.sqrt(jnp.where(kept, squares, 1.0))
    return singular @ kept, compose(kept / singular, root @ axes)


@jax.custom_jvp
def _fidelity(rho: Matrix, sigma: Matrix) -> Scalar:
    # Rounding turns zero eigenvalues into 1e-8 under a root. Singular values do not suffer that.
    roots = []
    for values, vectors in map(eigh, (rho, sigma)):
        roots.append(vectors * jnp.sqrt(jnp.where(_nonzero(values), values, 0.0)))
    product = dagger(roots[0]) @ roots[1]
    product = jnp.block([[0 * product, product], [dagger(product), 0 * product]])
    return jnp.where(jnp.isnan(rho + sigma).any(), jnp.nan, _half_trace_norm(product) ** 2)


@_fidelity.defjvp
def _fidelity_jvp(primals: tuple[Matrix, Matrix], tangents: tuple) -> tuple[Scalar, Scalar]:
    (root, by_rho), (_, by_sigma) = _root_fidelity(*primals), _root_fidelity(*primals[::-1])
    return _fidelity(*primals), root * (inner(by_rho, tangents[0]) + inner(by_sigma, tangents[1]))


@jax.custom_jvp
def _half_trace_norm(a: Matrix) -> Scalar:
    return jnp.abs(eigh(a)[0]).sum() / 2


@_half_trace_norm.defjvp
def _half_trace_norm_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Scalar, Scalar]:
    values, vectors = eigh(*primals)
    signs = jnp.where(_nonzero(jnp.abs(values)), jnp.sign(values), 0.0)
    return _half_trace_norm(*primals), inner(compose(signs, vectors), tangents[0]) / 2


def _smallest_eigenvalue(a: Float[Array, "k k"]) -> Scalar:
    lowest = eigh(jax.lax.stop_gradient(a))[1][:, 0]
    return lowest @ a @ lowest
