"""Measures of entanglement, and the state of a part."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..linalg.matrices import Matrix, Scalar, dagger, inner, partial_transpose, trace
from ..linalg.spectral import on_support
from ..physics.names import named_ket
from ..physics.paulis import pauli_matrix
from ..physics.states import held_factor, matrix_of
from ..physics.subsystems import as_cut, as_dims
from .states import States, Values, as_density, half_trace_norm, over_states, smallest_eigenvalue

_CORRELATORS = np.array([[pauli_matrix(a + b) for b in "XYZ"] for a in "XYZ"])


def concurrence(rho: States) -> Values:
    """Wootters' concurrence of two qubits: 0 if they are separable, and 1 for a Bell state.

    Examples:
        >>> print(f"{jm.concurrence([0.6, 0, 0, 0.8]):.2f}")
        0.96
    """
    return over_states(_concurrence, _two_qubits(rho, "The concurrence"))


def negativity(rho: States, dims: Sequence[int], *, cut: int | Sequence[int] = 0) -> Values:
    """(‖ρ^Γ‖₁ − 1)/2, with the subsystems in `cut` transposed: 1/2 for a Bell state.

    Examples:
        >>> print(f"{jm.negativity('bell', (2, 2)):.2f}")
        0.50
    """
    matrices, dims = _with_subsystems(rho, dims)
    return over_states(_negative_part, partial_transpose(matrices, dims, as_cut(cut, dims)))


def chsh(rho: States) -> Values:
    """The CHSH value of two qubits at the best settings. Above 2, no local model explains it.

    Examples:
        >>> print(f"{jm.chsh('bell'):.3f}")
        2.828
    """
    return over_states(_chsh, _two_qubits(rho, "The CHSH value"))


def partial_trace(
    rho: States, dims: Sequence[int], keep: int | Sequence[int]
) -> Complex[Array, "*batch k k"]:
    """The state of the subsystems in `keep`, counted from 0. They stay in their order in ρ.

    Examples:
        >>> print(jm.partial_trace(np.diag([0.1, 0.2, 0.3, 0.4]), (2, 2), 0).real)
        [[0.3 0. ]
         [0.  0.7]]
    """
    if (factor := held_factor(rho)) is not None:
        return _partial_trace_of_factor(factor, as_dims(dims, factor.shape[-2]), keep)
    matrices, dims = _with_subsystems(rho, dims)
    kept, count, batch = _as_kept(keep, len(dims)), len(dims), matrices.shape[:-2]
    columns = [j + count * (j in kept) for j in range(count)]
    tensor = matrices.reshape(*batch, *dims, *dims)
    reduced = jnp.einsum(
        tensor, [..., *range(count), *columns], [..., *kept, *(j + count for j in kept)]
    )
    size = math.prod(dims[j] for j in kept)
    return reduced.reshape(*batch, size, size)


def _with_subsystems(rho: States, dims: Sequence[int]) -> tuple[Array, tuple[int, ...]]:
    """A named state takes its dimension from `dims`, and any other must agree with them."""
    if isinstance(rho, str):
        rho = named_ket(rho, math.prod(as_dims(dims)))
    matrices = as_density(rho, "rho")
    return matrices, as_dims(dims, matrices.shape[-1])


def _partial_trace_of_factor(factor: Array, dims: Sequence[int], keep: Any) -> Array:
    """The subsystems that are traced out join the columns."""
    kept, batch = _as_kept(keep, len(dims)), factor.shape[:-2]
    tensor = factor.reshape(*batch, *dims, -1)
    tensor = jnp.moveaxis(
        tensor, np.add(kept, len(batch)).tolist(), range(len(batch), len(batch) + len(kept))
    )
    return matrix_of(tensor.reshape(*batch, math.prod(dims[j] for j in kept), -1))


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
    correlations = inner(_CORRELATORS, rho)  # type: ignore[arg-type]
    squares = correlations.T @ correlations
    top = jnp.trace(squares) - smallest_eigenvalue(squares)
    return jnp.where(top <= 0, 0.0, 2 * jnp.sqrt(jnp.where(top <= 0, 1.0, top)))
