"""Entropy, purity and distances."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..base.checks import as_numbers, is_traced, require_hermitian
from ..linalg.lapack import cholesky_inverse
from ..linalg.matrices import (
    Matrix,
    Scalar,
    cholesky,
    dagger,
    eigh,
    hermitian_part,
    inner,
    pack,
    trace,
)
from ..linalg.spectral import is_nonzero, matrix_function, on_support
from ..physics.channels import Sides
from ..physics.gates import gate_ket, is_gate, named_gate
from ..physics.names import named_ket
from ..physics.stabilisers import Generators, are_generators
from ..physics.states import Factors, HeldState, held_factor, with_its_spectrum
from ..runtime.compiling import program

States = Complex[ArrayLike, "*batch d d"] | HeldState
Values = Float[Array, " *batch"]

OUTSIDE = -1.0  # the conditional entropy of a matrix that is not a state


def entropy(rho: States) -> Values:
    """The von Neumann entropy, in nats.

    Examples:
        >>> print(f"{jm.entropy(np.eye(2) / 2):.4f}")
        0.6931
    """
    return over_states(entropy_of, _up_to_basis(rho))


def conditional_entropy(rho: States) -> Values:
    """The entropy if ρ has a Cholesky factor, up to rounding, and −1 otherwise.

    Examples:
        >>> print(jm.conditional_entropy(np.diag([1.1, -0.1])))
        -1.0
    """
    return over_states(conditional_entropy_of, _up_to_basis(rho))


def purity(rho: States) -> Values:
    """tr ρ².

    Examples:
        >>> print(jm.purity(np.eye(2) / 2))
        0.5
    """
    matrices = _up_to_basis(rho)
    return inner(matrices, matrices)


def fidelity(rho: States | str, sigma: States | str) -> Values:
    """The squared Uhlmann fidelity. Either state may be a fit, a ket, or a name such as "bell".

    Examples:
        >>> print(f"{jm.fidelity(np.eye(4) / 4, 'psi-'):.2f}")
        0.25
    """
    if (factors := _as_factors(rho, sigma)) is None:
        return over_states(_fidelity, *_as_pair(rho, sigma))
    overlaps = dagger(factors[0]) @ factors[1]  # the root of the fidelity is its trace norm
    return over_states(_fidelity, dagger(overlaps) @ overlaps, jnp.eye(overlaps.shape[-1]) + 0j)


def trace_distance(rho: States | str, sigma: States | str) -> Values:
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


def gram_eigenvalue(states: Complex[ArrayLike, "*batch k d d"]) -> Values:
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


def as_density(state: Any, name: str, dim: int | None = None) -> Complex[Array, "*batch d d"]:
    """Matrices as they are, and a ket as its projector. Given `dim`, a ket may be a name."""
    if isinstance(state, str) and dim is not None:
        state = named_ket(state, dim)
    state = as_numbers(state, name)
    if state.ndim == 2 and state.shape[1] == 1 < len(state):
        state = state[:, 0]
    if state.ndim == 1:
        state = state[:, None] * state.conj() / (state.conj() @ state).real
    return as_matrices(state, name)


def as_target(target: Any, name: str, dim: int, gate: tuple[int, ...] | None) -> Any:
    """A name as its ket; given a `gate`'s (d_in, d_out), a unitary as the ket of its state too."""
    if isinstance(target, str):
        target = named_ket(target, dim) if gate is None else named_gate(target, *gate)
    elif are_generators(target):
        generators = Generators.of(target, dim.bit_length() - 1)
        generators.require_one_state()
        target = generators.ket()
    state = as_numbers(target, name)
    return gate_ket(state) if gate is not None and state.shape == gate[::-1] else state


def pure_target(target: Any, dim: int, sides: Sides | None) -> Matrix:
    """The projector on a ket or a named state; for a channel, on the state of a gate."""
    state = as_target(target, "target", dim, sides and sides[:2])
    channel = sides is not None and state.shape == (dim, dim) and not is_traced(state)
    if state.shape not in ((dim,), (dim, 1)) and not (
        channel and np.allclose(state @ state, state)
    ):
        wanted = f"a ket of length {dim}" if sides is None else f"a unitary matrix, {sides[1::-1]}"
        raise ValueError(f"`target` has shape {state.shape}. Pass {wanted}.")
    return as_density(state, "target")


def as_matrices(value: Any, name: str) -> Complex[Array, "*batch d d"]:
    value = as_numbers(value, name)
    if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
        raise ValueError(f"`{name}` has shape {value.shape}. Pass square matrices, (..., D, D).")
    require_hermitian(value, name, tolerance=1e-4)
    return jnp.asarray(value, complex)


def _up_to_basis(rho: Any) -> Complex[Array, "*batch k k"]:
    return as_matrices(with_its_spectrum(rho) if isinstance(rho, HeldState) else rho, "rho")


def _as_factors(rho: Any, sigma: Any) -> list[Factors] | None:
    """Both factors, if one state is held as its factor and the other needs no matrix either."""
    held = [held_factor(state) for state in (rho, sigma)]
    if (known := next((factor for factor in held if factor is not None), None)) is None:
        return None
    dim, factors = known.shape[-2], []
    for state, factor in zip((rho, sigma), held):
        if factor is None:
            ket = named_ket(state, dim) if isinstance(state, str) else as_numbers(state, "sigma")
            if ket.shape not in ((dim,), (dim, 1)):
                return None
            factor = jnp.reshape(ket / jnp.linalg.norm(ket), (dim, 1))
        factors.append(factor)
    return factors if factors[0].shape[-2] == factors[1].shape[-2] else None


def _in_their_span(first: Factors, second: Factors) -> tuple[Array, Array]:
    batch = jnp.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    both = [jnp.broadcast_to(a, batch + a.shape[-2:]) for a in (first, second)]
    a, b = np.split(np.linalg.qr(np.concatenate(both, axis=-1), "r"), [first.shape[-1]], axis=-1)
    return a @ dagger(a), b @ dagger(b)  # type: ignore[arg-type, return-value]


def _gate_sizes(target: Any, dim: int) -> tuple[int, ...] | None:
    """(d_in, d_out), if the target can only be a gate whose state has this dimension."""
    if isinstance(target, str):
        return (math.isqrt(dim),) * 2 if is_gate(target, dim) else None
    shape = as_numbers(target, "sigma").shape
    return shape[::-1] if len(shape) == 2 and math.prod(shape) == dim and min(shape) > 1 else None


def _as_pair(rho: Any, sigma: Any) -> tuple[Array, Array]:
    if isinstance(rho, str) and isinstance(sigma, str):
        raise ValueError("Two names do not give the dimension. Pass one of the states as an array.")
    if isinstance(rho, str):
        rho = named_ket(rho, as_density(sigma, "sigma").shape[-1])
    first = as_density(rho, "rho")
    dim = first.shape[-1]
    second = as_density(as_target(sigma, "sigma", dim, _gate_sizes(sigma, dim)), "sigma")
    if first.shape[-1] != second.shape[-1]:
        raise ValueError(
            f"`rho` has dimension {first.shape[-1]} and `sigma` {second.shape[-1]}. Pass states "
            "of one system."
        )
    return first, second


@partial(program, static=1)
def over_states(kernel: Callable[..., Scalar], *matrices: Array) -> Array:
    signature = ",".join(["(d,d)"] * len(matrices)) + "->()"
    return jnp.vectorize(kernel, signature=signature)(*map(hermitian_part, matrices))


@jax.custom_jvp
def entropy_of(rho: Matrix) -> Scalar:
    return jax.scipy.special.entr(jnp.maximum(eigh(rho)[0], 0.0)).sum()


@entropy_of.defjvp
def _entropy_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Scalar, Scalar]:
    # dS = −tr((log ρ + 1) dρ) on the support: exact along every curve of constant rank.
    slope = on_support(lambda values: -jnp.log(values) - 1, *primals)
    return entropy_of(*primals), inner(slope, tangents[0])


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


@jax.custom_jvp
def half_trace_norm(a: Matrix) -> Scalar:
    return jnp.abs(eigh(a)[0]).sum() / 2


@half_trace_norm.defjvp
def _half_trace_norm_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Scalar, Scalar]:
    signs = matrix_function(lambda values: jnp.sign(values) * is_nonzero(jnp.abs(values)), *primals)
    return half_trace_norm(*primals), inner(signs, tangents[0]) / 2


@jax.custom_jvp
def smallest_eigenvalue(a: Float[Array, "k k"]) -> Scalar:
    return eigh(a)[0][0]


@smallest_eigenvalue.defjvp
def _smallest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Scalar, Scalar]:
    lowest = matrix_function(lambda values: jnp.zeros_like(values).at[0].set(1), *primals)
    return smallest_eigenvalue(*primals), inner(lowest, tangents[0])
