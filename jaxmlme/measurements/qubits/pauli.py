"""Qubits measured in Pauli bases, with no dense operators.

A Pauli string is i^|x∧z| X^x Z^z for two bit masks. All 4^n expectation values are one Hadamard
transform of the shifted diagonals ρ[k, k⊕x]. A setting's probabilities are another, of the 2^n
strings that it measures.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from ...base.checks import is_traced, require_float64, require_memory
from ...linalg.matrices import Matrix, pack, unpack
from ...native.sites import Sites
from ...physics.paulis import pauli_matrix
from ..base import Measurement, as_leaf
from ..grouping import Grouping, Outcomes
from .denoising import denoised
from .readout import apply_readout, as_readout, readout_is_valid
from .sitewise import Sitewise

MAX_QUBITS = 14
_SMALL = 4  # the dimension up to which dense operators cost less than transforms
_TABULATED = 64  # the dimension up to which index tables are constants of the program
_LETTERS = "XYZI"
_PROJECTORS = np.array([[(np.eye(2) + s * pauli_matrix(c)) / 2 for s in (1, -1)] for c in _LETTERS])


class _Tables(NamedTuple):
    """Indices, held as floats so that they pass through derivatives like any other constant."""

    strings: Float[Array, " g"]  # x·D + z of each distinct string, padded with the identity
    which: Float[Array, " m"]  # the place there of each (setting, subset)
    twins: Float[Array, " s"]  # the first setting with the same label
    letters: Float[Array, "s n"]  # places in "XYZI"
    order: Float[Array, " s"]  # of the settings, by their letters


@lru_cache(maxsize=16)
def _tables(labels: tuple[str, ...]) -> _Tables:
    dim = 2 ** len(labels[0])
    x, z = (
        np.array([int("".join("01"[c in on] for c in label), 2) for label in labels])
        for on in ("XY", "YZ")
    )
    codes = ((x[:, None] & np.arange(dim)) * dim + (z[:, None] & np.arange(dim))).ravel()
    size = min(dim**2, 1 + len(labels) * (dim - 1))
    strings, which = np.unique(codes, return_inverse=True)
    _, first, same = np.unique(x * dim + z, return_index=True, return_inverse=True)
    letters = np.array([[_LETTERS.index(c) for c in label] for label in labels])
    padded, order = np.pad(strings, (0, size - len(strings))), np.lexsort(letters.T[::-1])
    tables = padded, which, first[same], letters, order
    return _Tables(*(as_leaf(table, float) for table in tables))


class PauliArrays(Measurement):
    """Pauli settings as data, so that all labels of one shape share a compiled program."""

    _arrays = ("readout", "tables")
    _complete = _fast = _sitewise = _rotates = True

    def __init__(self, grouping: Grouping, readout: Array | None, tables: _Tables) -> None:
        self._grouping, self.readout, self.tables = grouping, readout, tables

    @property
    def dim(self) -> int:
        return self.outcomes // self._grouping.count

    def _forward(self, rho: Matrix) -> Outcomes:
        return self._from_expectations(_expectations(pack(rho)))

    def _adjoint(self, y: Outcomes) -> Matrix:
        like = jax.ShapeDtypeStruct((self.dim**2,), float)
        return unpack(_combination(jax.linear_transpose(self._from_expectations, like)(y)[0]))

    def _from_expectations(self, expectations: Float[Array, " d*d"]) -> Outcomes:
        return self._mix(_take(expectations, self.tables.strings)[:, None])[:, 0]

    def _generators(self, basis: Matrix) -> Float[Array, "g d*d"]:
        # P U permutes the rows of U with signs; pack(U†PU) = Re((1 − i) U†PU) is one real product.
        x, z = jnp.divmod(self.tables.strings.astype(jnp.int32)[:, None], self.dim)
        source, turns = jnp.arange(self.dim) ^ x, jnp.bitwise_count(x & z)
        turns += 2 * jnp.bitwise_count(source & z)
        phases = (1 + 1j) * jnp.array([1, 1j, -1, -1j])[turns % 4]
        moved = (_take(basis, source) * phases[..., None]).swapaxes(1, 2)
        rows = jnp.concatenate([moved.real, moved.imag], axis=2).reshape(-1, 2 * self.dim)
        return (rows @ jnp.concatenate([basis.real, basis.imag])).reshape(len(x), -1)

    def _mix(self, rows: Float[Array, "g k"]) -> Float[Array, "m k"]:
        by_setting = _take(rows, self.tables.which).reshape(self._grouping.count, self.dim, -1)
        ideal = _hadamard(by_setting) / self.dim
        return apply_readout(self.readout, ideal).reshape(self.outcomes, -1)

    @property
    def _generator_count(self) -> int:
        return len(self.tables.strings)

    def _traces(self) -> Outcomes:
        # The barrier stops XLA from evaluating all this while it compiles, which is slow.
        strings = jax.lax.optimization_barrier(self.tables.strings)
        return self._mix(1.0 * self.dim * (strings == 0)[:, None])[:, 0]

    def _overlaps(self) -> Float[Array, "m m"]:
        return self.dim * self._mix(self._mix(jnp.eye(self._generator_count)).T)

    def _fisher(self, weights: Outcomes) -> Float[Array, "g g"] | None:
        if self.readout is not None:
            return None
        # Within a setting, the entry for the subsets a and b depends on a ⊕ b alone.
        spectra = _hadamard(weights.reshape(-1, self.dim, 1))[..., 0] / self.dim**2
        k, size = np.arange(self.dim), self._generator_count
        which = self.tables.which.astype(jnp.int32).reshape(-1, self.dim)
        places = jnp.zeros(size * size).at[size * which[:, :, None] + which[:, None]]
        sums = places.add(spectra[:, k[:, None] ^ k], mode="promise_in_bounds")
        return sums.reshape(size, size)

    @property
    def _may_determine(self) -> bool:
        return self.readout is None and self._grouping.count >= 3 ** (self.dim.bit_length() - 1)

    def _determines(self, observed: Bool[Array, " m"]) -> Bool[ArrayLike, ""]:
        if not self._may_determine:
            return False
        # A string on w qubits follows from shorter ones and from any one of its 2^w marginal
        # outcomes. One of those is known if a setting that holds it lacks fewer than 2^w outcomes.
        lacking = jnp.repeat((~observed).reshape(-1, self.dim).sum(1), self.dim)
        strings, which = (table.astype(jnp.int32) for table in self.tables[:2])
        fewest = jax.ops.segment_min(lacking, which, len(strings))
        weights = jnp.bitwise_count(jnp.bitwise_or(*jnp.divmod(strings, self.dim))).astype(int)
        return jnp.sum((strings > 0) & (fewest < 2**weights)) == self.dim**2 - 1

    def _for_solver(self) -> Sitewise:
        _, _, _, letters, order = self.tables
        ideal = [_PROJECTORS] * letters.shape[1]
        if self.readout is None:
            return Sitewise(self, Sites.of(ideal, letters, order))
        readout = self.readout / self.readout.sum(axis=-2, keepdims=True)
        if readout.ndim == 2:
            unread = PauliArrays(self._grouping, None, self.tables)
            return Sitewise(unread, Sites.of(ideal, letters, order), readout)
        read = list(jnp.einsum("nij,cjab->nciab", readout, _PROJECTORS))
        return Sitewise(self, Sites.of(read, letters, order))

    def _pooled(self, counts: Outcomes) -> Outcomes:
        rows, twins = counts.reshape(-1, self.dim), self.tables.twins.astype(jnp.int32)

        def pool() -> Outcomes:
            pooled = _take(jax.ops.segment_sum(rows, twins, len(rows)), twins)
            shots, sums = rows.sum(1, keepdims=True), pooled.sum(1, keepdims=True)
            return (pooled * (shots / jnp.where(sums > 0, sums, 1.0))).ravel()

        return jax.lax.cond(jnp.any(twins != np.arange(len(rows))), pool, lambda: counts)

    def _smoothed(self, shares: Outcomes, counts: Outcomes) -> Outcomes:
        which, rows = self.tables.which.astype(jnp.int32), counts.reshape(-1, self.dim, 1)
        own = _hadamard(rows).ravel(), self._grouping.own_total(counts)
        sums, shots = (jax.ops.segment_sum(a, which, self._generator_count) for a in own)
        roots, informative = jnp.sqrt(jnp.maximum(shots, 1.0)), self.tables.strings > 0
        means = jnp.where(informative, denoised(sums / roots, informative & (shots > 0)) / roots, 1)
        smooth = jnp.maximum(_hadamard(means[which].reshape(rows.shape)).ravel(), 0.0)
        return smooth / self._grouping.own_total(smooth)

    def _is_valid(self) -> Bool[Array, ""]:
        return readout_is_valid(self.readout)

    def _harmless(self, valid: Bool[Array, ""]) -> "PauliArrays":
        if self.readout is None:
            return self
        return PauliArrays(self._grouping, jnp.where(valid, self.readout, 1.0), self.tables)


class _SmallPauli(PauliArrays):
    """With the operators written out, the program is smaller and quicker."""

    _arrays = ("readout", "tables", "operators")  # type: ignore[assignment]

    def __init__(self, given: "Pauli") -> None:
        super().__init__(given._grouping, given.readout, given.tables)
        self.operators = _operators(given.labels)

    def _forward(self, rho: Matrix) -> Outcomes:
        return self.operators.reshape(self.outcomes, -1) @ _parts(rho)

    def _adjoint(self, y: Outcomes) -> Matrix:
        parts = (y @ self.operators.reshape(self.outcomes, -1)).reshape(2, self.dim, self.dim)
        return jax.lax.complex(parts[0], parts[1])

    def _traces(self) -> Outcomes:
        return jnp.trace(self.operators[:, 0], axis1=1, axis2=2)


def _parts(rho: Matrix) -> Float[Array, " 2*d*d"]:
    return jnp.concatenate([rho.real, rho.imag]).ravel()


@lru_cache(maxsize=16)
def _operators(labels: tuple[str, ...]) -> Float[Array, "m 2 d d"]:
    operators = _projectors(labels)
    return as_leaf(np.stack([operators.real, operators.imag], axis=1), float)


def _projectors(labels: tuple[str, ...]) -> Complex[np.ndarray, "m d d"]:
    each = (product(*(_PROJECTORS[_LETTERS.index(c)] for c in label)) for label in labels)
    return np.array([reduce(np.kron, factors) for own in each for factors in own])


class Pauli(PauliArrays):
    """Settings such as ["ZZ", "XY"], each with 2^n outcomes in binary order.

    The first qubit is leftmost, and bit 0 is eigenvalue +1. "I" marks a qubit that was not
    measured, whose bit is always 0. `readout` is P(read row | true column), either per qubit,
    (n, 2, 2), or in full, (2^n, 2^n). Give the counts of a calibration in that shape, and claims
    allow for its error.

    Examples:
        >>> print(jm.Pauli(["Z", "X"]).probabilities(np.diag([0.8, 0.2])))
        [0.8 0.2 0.5 0.5]
    """

    _arrays = ("readout",)  # type: ignore[assignment]
    _static = ("_grouping", "labels")

    def __init__(
        self, labels: Sequence[str], *, readout: Float[ArrayLike, "..."] | None = None
    ) -> None:
        require_float64()
        self.labels = _as_labels(labels)
        qubits = len(self.labels[0])
        outcomes = len(self.labels) * 2**qubits
        require_memory(64 * outcomes, f"Listing {outcomes} outcomes", "Use fewer settings")
        self._grouping = Grouping(np.arange(outcomes) >> qubits, outcomes)
        self.readout, shots = as_readout(readout, qubits)
        self._validated = not is_traced(readout)
        self._calibration = None if shots is None else (np.asarray(self.readout), shots)

    @property
    def tables(self) -> _Tables:  # type: ignore[override]
        return _tables(self.labels)

    def _as_data(self) -> PauliArrays:
        if self.readout is None and self.dim <= _SMALL:
            return _SmallPauli(self)
        return PauliArrays(self._grouping, self.readout, self.tables)

    def _on_host(self) -> Complex[np.ndarray, "m d d"]:
        ideal = _projectors(self.labels).reshape(len(self.labels), self.dim, -1)
        return apply_readout(self.readout, ideal, np).reshape(-1, self.dim, self.dim)  # type: ignore

    def _span_dimension(self, used: Bool[np.ndarray, " m"]) -> int | None:
        if self.readout is not None and np.max(np.linalg.cond(self.readout)) > 1e9:
            return super()._span_dimension(used)
        return len(np.unique(np.asarray(self.tables.which)[used]))


def _take(array: Array, index: Array) -> Array:
    rows = jnp.asarray(array).at[index.astype(jnp.int32)]
    return rows.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _expectations(packed: Float[Array, " d*d"]) -> Float[Array, " d*d"]:
    """tr(ρP) for every string."""
    shifted, signs = _shifts(round(len(packed) ** 0.5))
    return (signs * _hadamard(_take(packed, shifted)[..., None])[..., 0]).ravel()


def _combination(weights: Float[Array, " d*d"]) -> Float[Array, " d*d"]:
    """Σ weights·P, packed: the transpose of that map."""
    dim = round(len(weights) ** 0.5)
    k, (_, signs) = jnp.arange(dim, dtype=jnp.int32), _shifts(dim)
    diagonals = _hadamard((signs * weights.reshape(dim, dim))[..., None]).ravel()
    return _take(diagonals, (k ^ k[:, None]) * dim + k[:, None]).ravel()


def _shifts(dim: int) -> tuple[Int[Array, "d d"], Float[Array, "d d"]]:
    """The place of ρ[k, k⊕x], and the sign of the string (x, z)."""
    k = (np if dim <= _TABULATED else jnp).arange(dim, dtype=np.int32)
    # A string with an even number of Ys sees only Re ρ, and one with an odd number only Im ρ.
    ys = (np if dim <= _TABULATED else jnp).bitwise_count(k[:, None] & k)
    return k * dim + (k ^ k[:, None]), 1.0 - ((ys + 1) & 2)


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
            f"memory, and the limit is {MAX_QUBITS} qubits. Use jm.from_shots and jm.marginal."
        )
    return tuple(str(label).upper() for label in given)
