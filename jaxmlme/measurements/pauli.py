"""Qubits measured in Pauli bases, with no dense operators.

A Pauli string is i^|x∧z| X^x Z^z for two bit masks. All 4^n expectation values are one Hadamard
transform of the shifted diagonals ρ[k, k⊕x]. A setting's probabilities are another, of the 2^n
strings that it measures.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact, Int

from ..base.checks import require_float64, require_memory
from ..base.linalg import Matrix, pack, unpack
from .base import Measurement
from .grouping import Grouping, Outcomes
from .readout import apply_readout, as_readout, readout_is_valid

MAX_QUBITS = 14


class _Strings:
    """The index tables of a list of settings. Equal labels compare equal, so jit can reuse code."""

    def __init__(self, labels: tuple[str, ...]) -> None:
        self.labels = labels
        self.qubits = len(labels[0])
        self.dim = 2**self.qubits

    def __hash__(self) -> int:
        return hash(self.labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Strings) and self.labels == other.labels

    @cached_property
    def tables(self) -> tuple[Int[np.ndarray, " g"], Int[np.ndarray, " g"], Int[np.ndarray, " m"]]:
        """The x and z masks of the distinct strings, and each (setting, subset)'s string."""
        subsets = np.arange(self.dim)
        x, z = (
            np.array([int("".join("01"[c in on] for c in label), 2) for label in self.labels])
            for on in ("XY", "YZ")
        )
        codes = (x[:, None] & subsets) * self.dim + (z[:, None] & subsets)
        distinct, which = np.unique(codes.ravel(), return_inverse=True)
        return distinct // self.dim, distinct % self.dim, which


class Pauli(Measurement):
    """Settings such as ["ZZ", "XY"], each with 2^n outcomes in binary order.

    The first qubit is leftmost, and bit 0 is eigenvalue +1. "I" marks a qubit that was not
    measured, whose bit is always 0. `readout` is P(read row | true column), either per qubit,
    (n, 2, 2), or in full, (2^n, 2^n).
    """

    _arrays = ("readout",)
    _static = ("_grouping", "_strings")
    _complete = True

    def __init__(
        self, labels: Sequence[str], *, readout: Float[ArrayLike, "..."] | None = None
    ) -> None:
        require_float64()
        self._strings = _Strings(_as_labels(labels))
        outcomes = len(self.labels) * self.dim
        require_memory(64 * outcomes, f"Listing {outcomes} outcomes", "Use fewer settings")
        self._grouping = Grouping(np.arange(outcomes) // self.dim, outcomes)
        self.readout, self._validated = as_readout(readout, self._strings.qubits)

    @property
    def labels(self) -> tuple[str, ...]:
        return self._strings.labels

    @property
    def dim(self) -> int:
        return self._strings.dim

    def _forward(self, rho: Matrix) -> Outcomes:
        return self._forward_packed(pack(rho))

    def _adjoint(self, y: Outcomes) -> Matrix:
        like = jax.ShapeDtypeStruct((self.dim**2,), float)
        return unpack(jax.linear_transpose(self._forward_packed, like)(y)[0])

    def _forward_packed(self, packed: Float[Array, " d*d"]) -> Outcomes:
        x, z, _ = self._strings.tables
        shifts, row = np.unique(x, return_inverse=True)
        k = jnp.arange(self.dim)
        diagonals = packed[k * self.dim + (k ^ jnp.asarray(shifts)[:, None])]
        # A string with an even number of Ys sees only Re ρ, and one with an odd number only Im ρ.
        sign = np.array([1.0, -1.0, -1.0, 1.0])[np.bitwise_count(x & z) % 4]
        expectations = sign * _hadamard(diagonals[..., None]).ravel()[row * self.dim + z]
        return self._mix(expectations[:, None])[:, 0]

    def _generators(self, basis: Matrix) -> Float[Array, "g d*d"]:
        # P U permutes the rows of U with signs; pack(U†PU) = Re((1 − i) U†PU) is one real product.
        x, z, _ = self._strings.tables
        source = jnp.arange(self.dim) ^ jnp.asarray(x)[:, None]
        signs = 1.0 - 2.0 * (jnp.bitwise_count(source & jnp.asarray(z)[:, None]) % 2)
        phases = (1 + 1j) * 1j ** (np.bitwise_count(x & z) % 4)
        moved = (
            jnp.transpose(basis)[:, source].swapaxes(0, 1) * (phases[:, None] * signs)[:, None, :]
        )
        rows = jnp.concatenate([moved.real, moved.imag], axis=2).reshape(-1, 2 * self.dim)
        return (rows @ jnp.concatenate([basis.real, basis.imag])).reshape(len(x), -1)

    def _mix(self, rows: Float[Array, "g k"]) -> Float[Array, "m k"]:
        by_setting = rows[self._strings.tables[2]].reshape(len(self.labels), self.dim, -1)
        ideal = _hadamard(by_setting) / self.dim
        return apply_readout(self.readout, ideal).reshape(self.outcomes, -1)

    @property
    def _generator_count(self) -> int:
        return len(self._strings.tables[0])

    def _traces(self) -> Outcomes:
        x, z, _ = self._strings.tables
        # The barrier stops XLA from evaluating all this while it compiles, which is slow.
        traces = jax.lax.optimization_barrier(jnp.asarray(self.dim * ((x | z) == 0), float))
        return self._mix(traces[:, None])[:, 0]

    def _span_dimension(self, used: Bool[np.ndarray, " m"]) -> int | None:
        if self.readout is not None and np.max(np.linalg.cond(self.readout)) > 1e9:
            return super()._span_dimension(used)
        return len(np.unique(self._strings.tables[2][used]))

    def _is_valid(self) -> Bool[Array, ""]:
        return readout_is_valid(self.readout)


def _hadamard(a: Inexact[Array, "s d k"]) -> Inexact[Array, "s d k"]:
    """The unnormalised Walsh-Hadamard transform of the middle axis, five bits at a time."""
    settings, dim, width = a.shape
    done = 1
    while done < dim:
        size = min(32, dim // done)
        index = np.arange(size)
        matrix = 1.0 - 2.0 * (np.bitwise_count(index[:, None] & index) % 2)
        a = jnp.einsum("ij,sjk->sik", matrix, a.reshape(settings * done, size, -1))
        done *= size
    return a.reshape(settings, dim, width)


def _as_labels(labels: Any) -> tuple[str, ...]:
    example = 'Pass a list of equally long strings of X, Y and Z, such as ["ZZ", "XY"].'
    if isinstance(labels, str) or not hasattr(labels, "__iter__"):
        raise ValueError(f"`labels` is {labels!r}, not a list. {example}")
    given = tuple(labels)
    if not given:
        raise ValueError(f"`labels` is empty. {example}")
    for label in given:
        if not isinstance(label, str) or not label or set(label.upper()) - set("IXYZ"):
            raise ValueError(f"{label!r} is not a Pauli setting. {example}")
        if len(label) != len(given[0]):
            raise ValueError(f"{label!r} and {given[0]!r} differ in length. {example}")
    if len(given[0]) > MAX_QUBITS:
        raise ValueError(
            f"One state of {len(given[0])} qubits would need 2^{2 * len(given[0]) - 26} GiB of "
            f"memory, and the limit is {MAX_QUBITS} qubits. Analyse fewer qubits at a time."
        )
    return tuple(str(label).upper() for label in given)
