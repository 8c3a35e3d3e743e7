"""Qubits measured in Pauli bases, with no dense operators.

A Pauli string is i^|x∧z| X^x Z^z for two bit masks. All 4^n expectation values are one Hadamard
transform of the shifted diagonals ρ[k, k⊕x]. A setting's probabilities are another, of the 2^n
strings that it measures.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from ..base import speed
from ..base.checks import is_traced, require_host_memory
from ..base.types import Flag, Matrix, Outcomes
from ..matrices import apart, on_middle_axis, pack, unpack
from ..native.call import Sites
from ..native.measuring import Packed
from ..physics.paulis import pauli_matrix
from ..physics.systems import System
from ..runtime.members import batch_of, joint_batch, per_member, unmarked
from ..runtime.transforms import pytree
from .base import HeldArray, Measurement
from .model import Caveats, Grouping, readout_ndim
from .operators import OperatorMap
from .product import Readout, Sitewise, as_readout, dense_products

LETTERS = "XYZI"
IDLE = LETTERS.index("I")
_SINGULAR = 1e9  # the condition number of a readout matrix that hides some directions
_PROJECTORS = np.array([[(np.eye(2) + s * pauli_matrix(c)) / 2 for s in (1, -1)] for c in LETTERS])
_VARIANCES = np.r_[0.0, 4.0 ** np.arange(-1, 17)]  # of the Gaussians that make up the prior
_ROUNDS = 30  # of expectation and maximisation, for that prior
MAX_QUBITS = 14


class _Tables(NamedTuple):
    """Indices, held as floats so that they pass through derivatives like any other constant."""

    strings: Float[Any, " g"]  # x·D + z of each distinct string, padded with the identity
    which: Float[Any, " m"]  # the place there of each (setting, subset)
    twins: Float[Any, " s"]  # the first setting with the same label
    letters: Float[Any, "s n"]  # places in "XYZI"
    order: Float[Any, " s"]  # of the settings, by their letters


def _tables(letters: Int[np.ndarray, "*batch s n"]) -> _Tables:
    *batch, settings, qubits = letters.shape
    dim, places = 2**qubits, 2 ** np.arange(qubits)[::-1]
    x, z = (np.isin(letters, own) @ places for own in ((0, 1), (1, 2)))
    codes = (x[..., None] & np.arange(dim)) * dim + (z[..., None] & np.arange(dim))
    strings, which = _distinct(codes.reshape(*batch, -1), min(dim**2, 1 + settings * (dim - 1)))
    names = letters @ places**2  # numbers that sort as the labels do
    order, same = np.argsort(names, axis=-1, kind="stable"), _distinct(names, settings)[1]
    firsts = np.zeros_like(order)  # of each label; the last write to a place wins
    np.put_along_axis(firsts, same[..., ::-1], np.arange(settings)[::-1], -1)
    tables = strings, which, np.take_along_axis(firsts, same, -1), letters, order
    return _Tables(*(table.astype(float) for table in tables))


def _distinct(codes: Int[np.ndarray, "*batch n"], size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each member's distinct codes, sorted and padded with 0, and each code's place there."""
    order = np.argsort(codes, axis=-1)
    ascending = np.take_along_axis(codes, order, -1)
    ranks = np.cumsum(np.sign(np.diff(ascending, prepend=ascending[..., :1])), axis=-1)
    distinct, places = np.zeros((*codes.shape[:-1], size), int), np.empty_like(ranks)
    np.put_along_axis(distinct, ranks, ascending, -1)
    np.put_along_axis(places, order, ranks, -1)
    return distinct, places


@pytree
class PauliMap(OperatorMap):
    """Pauli settings as data, so that all labels of one shape share a compiled program."""

    tables: _Tables
    readout: Readout | None

    complete = fast = sitewise = rotates = True

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.tables.which), 2 ** self.tables.letters.shape[1]

    def forward(self, rho: Matrix) -> Outcomes:
        return self.forward_packed(pack(rho))

    def adjoint(self, y: Outcomes) -> Matrix:
        return unpack(self.adjoint_packed(y))

    def forward_packed(self, packed: Packed) -> Outcomes:
        return self._from_spectra(_hadamard_of_rows(_shifted(packed)))

    def adjoint_packed(self, y: Outcomes) -> Packed:
        like = jax.ShapeDtypeStruct((self.dim**2,), float)
        return _shifted(_hadamard_of_rows(jax.linear_transpose(self._from_spectra, like)(y)[0]))

    def _from_spectra(self, spectra: Float[Array, " d*d"]) -> Outcomes:
        """Entry (z, x) is the mean of that string, but for a sign."""
        x, z = jnp.divmod(self.tables.strings.astype(jnp.int32), self.dim)
        # A string with an even number of Ys sees only Re ρ, and one with an odd number only Im ρ.
        signs = 1.0 - ((jnp.bitwise_count(x & z) + 1) & 2)
        return self.mix((signs * _take(spectra, z * self.dim + x))[:, None])[:, 0]

    def generators(self, basis: Matrix) -> Float[Array, "g d*d"]:
        # P U permutes the rows of U with signs; pack(U†PU) = Re((1 − i) U†PU) is one real product.
        x, z = jnp.divmod(self.tables.strings.astype(jnp.int32)[:, None], self.dim)
        source, turns = jnp.arange(self.dim) ^ x, jnp.bitwise_count(x & z)
        turns += 2 * jnp.bitwise_count(source & z)
        phases = (1 + 1j) * jnp.array([1, 1j, -1, -1j])[turns % 4]
        moved = (_take(basis, source) * phases[..., None]).swapaxes(1, 2)
        rows = jnp.concatenate([moved.real, moved.imag], axis=2).reshape(-1, 2 * self.dim)
        return (apart(rows) @ jnp.concatenate([basis.real, basis.imag])).reshape(len(x), -1)

    def mix(self, rows: Float[Array, "g k"]) -> Float[Array, "m k"]:
        by_setting = _take(rows, self.tables.which).reshape(len(self.tables.letters), self.dim, -1)
        ideal = _hadamard(by_setting) / self.dim
        read = ideal if self.readout is None else self.readout.applied(ideal)
        return read.reshape(self.outcomes, -1)

    @property
    def generator_count(self) -> int:
        return len(self.tables.strings)

    def traces(self) -> Outcomes:
        # The barrier stops XLA from evaluating all this while it compiles, which is slow.
        strings = jax.lax.optimization_barrier(self.tables.strings)
        return self.mix(1.0 * self.dim * (strings == 0)[:, None])[:, 0]

    def overlaps(self) -> Float[Array, "m m"]:
        return self.dim * self.mix(self.mix(jnp.eye(self.generator_count)).T)

    def fisher(self, weights: Outcomes) -> Float[Array, "g g"] | None:
        if self.readout is not None:
            return None
        # Within a setting, the entry for the subsets a and b depends on a ⊕ b alone.
        spectra = _hadamard(weights.reshape(-1, self.dim, 1))[..., 0] / self.dim**2
        k, size = np.arange(self.dim), self.generator_count
        which = self.tables.which.astype(jnp.int32).reshape(-1, self.dim)
        places = jnp.zeros(size * size).at[size * which[:, :, None] + which[:, k[:, None] ^ k]]
        sums = places.add(spectra[:, None, :], mode="promise_in_bounds")
        return sums.reshape(size, size)

    @property
    def may_determine(self) -> bool:
        settings, qubits = self.tables.letters.shape
        return self.readout is None and settings >= 3**qubits

    def determines(self, observed: Bool[Array, " m"]) -> Bool[ArrayLike, ""]:
        if not self.may_determine:
            return False
        # A string on w qubits follows from shorter ones and from any one of its 2^w marginal
        # outcomes. One of those is known if a setting that holds it lacks fewer than 2^w outcomes.
        lacking = jnp.repeat((~observed).reshape(-1, self.dim).sum(1), self.dim)
        strings, which = (table.astype(jnp.int32) for table in self.tables[:2])
        fewest = jax.ops.segment_min(lacking, which, len(strings))
        weights = jnp.bitwise_count(jnp.bitwise_or(*jnp.divmod(strings, self.dim))).astype(int)
        return jnp.sum((strings > 0) & (fewest < 2**weights)) == self.dim**2 - 1

    def with_kernels(self) -> Sitewise:
        letters, order, readout = self.tables.letters, self.tables.order, self.readout
        sites: list[Any] = [_PROJECTORS for _ in range(letters.shape[1])]
        ideal = self
        if readout is not None and readout.matrices.ndim == 2:
            ideal = PauliMap(self.tables, None)
        elif readout is not None:  # each qubit's own errors go into its operators
            read = jnp.einsum("nij,cjab->nciab", readout.normalised, _PROJECTORS)
            sites, readout = list(read.at[:, IDLE].set(_PROJECTORS[IDLE])), None
        return Sitewise(ideal, Sites.of(sites, letters, order), readout, True, True)

    def pooled(self, counts: Outcomes) -> Outcomes:
        rows, twins = counts.reshape(-1, self.dim), self.tables.twins.astype(jnp.int32)

        def pool() -> Outcomes:
            pooled = _take(jax.ops.segment_sum(rows, twins, len(rows)), twins)
            shots, sums = rows.sum(1, keepdims=True), pooled.sum(1, keepdims=True)
            return (pooled * (shots / jnp.where(sums > 0, sums, 1.0))).ravel()

        return jax.lax.cond(jnp.any(twins != np.arange(len(rows))), pool, lambda: counts)

    def denoised(self, shares: Outcomes, counts: Outcomes) -> Outcomes:
        which, rows = self.tables.which.astype(jnp.int32), counts.reshape(-1, self.dim, 1)
        own = _hadamard(rows).ravel(), jnp.repeat(rows.sum(axis=(1, 2)), self.dim)
        sums, shots = (jax.ops.segment_sum(a, which, self.generator_count) for a in own)
        roots, informative = jnp.sqrt(jnp.maximum(shots, 1.0)), self.tables.strings > 0
        shrunk = _posterior_means(sums / roots, informative & (shots > 0)) / roots
        means = jnp.where(informative, shrunk, 1)
        smooth = jnp.maximum(_hadamard(means[which].reshape(rows.shape)), 0.0)
        return (smooth / smooth.sum(axis=1, keepdims=True)).ravel()

    def is_valid(self) -> Flag:
        return jnp.array(True) if self.readout is None else self.readout.is_valid()

    def harmless(self, valid: Flag) -> Self:
        if self.readout is None:
            return self
        matrices = jnp.where(valid, self.readout.matrices, 1.0)
        return replace(self, readout=Readout(matrices, self.readout.idle))

    def on_host(self) -> Complex[np.ndarray, "m d d"]:
        ideal = _projectors(self.tables.letters)
        if self.readout is None:
            return ideal
        readout = jax.tree.map(np.asarray, self.readout)
        return readout.applied(ideal.reshape(-1, self.dim, self.dim**2), np).reshape(ideal.shape)

    def span_dimension(self, used: Bool[np.ndarray, " m"], known: np.ndarray) -> int | None:
        if self.readout is not None and np.max(np.linalg.cond(self.readout.matrices)) > _SINGULAR:
            return super().span_dimension(used, known)
        return len(np.unique(np.asarray(self.tables.which)[used]))


@pytree
class _SmallPauliMap(PauliMap):
    """With the operators written out, the program for one or two qubits is smaller and quicker."""

    parts: Float[Array, "m 2 d d"]  # real and imaginary

    def forward(self, rho: Matrix) -> Outcomes:
        return self.parts.reshape(self.outcomes, -1) @ jnp.concatenate([rho.real, rho.imag]).ravel()

    def adjoint(self, y: Outcomes) -> Matrix:
        real, imag = (y @ self.parts.reshape(self.outcomes, -1)).reshape(2, self.dim, self.dim)
        return lax.complex(real, imag)

    def traces(self) -> Outcomes:
        return jnp.trace(self.parts[:, 0], axis1=1, axis2=2)


def _with_readout(ideal: PauliMap, matrices: Float[Any, "*n k k"] | None) -> PauliMap:
    """The map with readout errors, if their confusion matrices are given."""
    if matrices is None:
        return ideal
    idle = jax.tree.map(lambda letters: 1.0 * (letters == IDLE), ideal.tables.letters)
    some_idle = is_traced(idle) or unmarked(idle).any()
    return PauliMap(ideal.tables, Readout(matrices, idle if some_idle else None))


def _ideal_map(letters: Int[np.ndarray, "*batch s n"]) -> PauliMap:
    if 2 ** letters.shape[-1] > speed.DENSE_PAULI_DIM:
        return PauliMap(_tables(letters), None)
    operators: Any = _projectors(letters)
    parts: Any = np.stack([operators.real, operators.imag], axis=-3)
    return _SmallPauliMap(_tables(letters), None, parts)


@lru_cache(maxsize=16)
def _map_of_labels(labels: tuple[str, ...]) -> PauliMap:
    return _ideal_map(letter_codes(labels))


def _projectors(letters: Float[Any, "*batch s n"]) -> Complex[np.ndarray, "*batch m d d"]:
    *batch, settings, qubits = letters.shape
    rows, which = np.unique(np.asarray(letters, int).reshape(-1, qubits), False, True, axis=0)
    dim = 2**qubits
    distinct = dense_products(_PROJECTORS[row] for row in rows).reshape(-1, dim, dim, dim)
    return distinct[which].reshape(*batch, settings * dim, dim, dim)


def _take(array: Array, index: Array) -> Array:
    rows = jnp.asarray(array).at[index.astype(jnp.int32)]
    return rows.get(mode="promise_in_bounds", wrap_negative_indices=False)


def _shifted(packed: Packed) -> Packed:
    """The entries ρ[k, k⊕x], at (k, x). This map is its own inverse."""
    dim = math.isqrt(len(packed))
    xp: Any = np if dim <= speed.TABULATED_PAULI_DIM else jnp
    k = xp.arange(dim, dtype=np.int32)
    return _take(packed, (k[:, None] * dim + (k[:, None] ^ k)).ravel())


def _hadamard_of_rows(a: Float[Array, " d*d"]) -> Float[Array, " d*d"]:
    """The transform of the first axis of a large square. Its rows are long, so none is moved."""
    dim, done = math.isqrt(len(a)), 1
    for size in _stages(dim):
        a = jnp.broadcast_to(_walsh(size), (done, size, size)) @ a.reshape(done, size, -1)
        done *= size
    return a.ravel()


def _walsh(size: int) -> Float[np.ndarray, "n n"]:
    index = np.arange(size)
    return 1.0 - 2.0 * (np.bitwise_count(index[:, None] & index) % 2)


def _stages(dim: int) -> list[int]:
    """Nearly equal factors of a power of two, of at most five bits each."""
    bits = dim.bit_length() - 1
    return [2 ** len(own) for own in np.array_split(range(bits), -(-bits // 5))]


def _hadamard(a: Inexact[Array, "s d k"]) -> Inexact[Array, "s d k"]:
    """The unnormalised Walsh-Hadamard transform of the middle axis."""
    (settings, dim, width), done = a.shape, 1
    for size in _stages(dim):
        a = on_middle_axis(_walsh(size), a.reshape(settings * done, size, -1))
        done *= size
    return a.reshape(settings, dim, width)


def _posterior_means(z: Float[Array, " n"], used: Bool[Array, " n"]) -> Float[Array, " n"]:
    """Means with noise of variance 1, shrunk by a prior that those `used` shape (empirical Bayes).

    The states that people prepare have a few large Pauli means, and many that are 0. A prediction
    from few shots is far better if it knows which are which.
    """
    chances = jax.nn.softmax(-(z[:, None] ** 2 / (1 + _VARIANCES) + np.log1p(_VARIANCES)) / 2)

    def improve(_: int, prior: Array) -> Array:
        return prior * ((used / (chances @ prior)) @ chances) / jnp.maximum(used.sum(), 1) + 1e-12

    prior = lax.fori_loop(0, _ROUNDS, improve, jnp.ones(len(_VARIANCES)))
    return z * (chances @ (prior * _VARIANCES / (1 + _VARIANCES))) / (chances @ prior)


class _ReadoutArray(HeldArray):
    def marked(self, measurement: Any, value: Any) -> Any:
        return per_member(value, readout_ndim(value, measurement.dim))


class _IdealMaps(HeldArray):
    """The maps of a batch of labels, whose tables all start with the batch axes."""

    def marked(self, measurement: Any, value: Any) -> Any:
        axes = getattr(value.tables.letters, "ndim", self.ndim) - self.ndim
        return jax.tree.map(lambda a: per_member(a, a.ndim - axes), value) if axes else value


class Pauli(Measurement):
    """Settings such as ["ZZ", "XY"], each with 2^n outcomes in binary order.

    The first qubit is leftmost, and bit 0 is eigenvalue +1. "I" marks a qubit that was not
    measured, whose bit is always 0. `readout` is P(read row | true column), either per qubit,
    (n, 2, 2), or in full, (2^n, 2^n). Give the counts of a calibration in that shape, and claims
    allow for its error.

    Nested lists of labels are a batch of measurements, and so are leading axes of `readout`.

    Examples:
        >>> print(jm.Pauli(["Z", "X"]).probabilities(np.diag([0.8, 0.2])))
        [0.8 0.2 0.5 0.5]
    """

    readout = _ReadoutArray(3)
    _ideal = _IdealMaps(2)
    _static = ("_labels",)  # None if they differ between members

    def __init__(
        self, labels: Sequence[Any], *, readout: Float[ArrayLike, "..."] | None = None
    ) -> None:
        listed, batch = _as_labels(labels)
        qubits = len(listed[0])
        listing = len(listed) * 2**qubits
        require_host_memory(64 * listing, f"Listing {listing} outcomes", "Use fewer settings")
        outcomes = listing // math.prod(batch)
        grouping = Grouping(np.arange(outcomes) >> qubits, outcomes)
        matrices, shots = as_readout(readout, qubits)
        super().__init__(grouping, System((2,) * qubits), readout=matrices)
        self._labels = None if batch else listed
        if batch:
            self._arrays["_ideal"] = _ideal_map(letter_codes(listed).reshape(*batch, -1, qubits))
        self._caveats = Caveats(calibration=None if shots is None else (matrices, shots))
        joint_batch({"`labels`": batch, "`readout`": batch_of(self._marked["readout"])})

    @property
    def labels(self) -> tuple[Any, ...]:
        """The settings, as a tuple of strings; for a batch of them, nested tuples."""
        if self._labels is not None:
            return self._labels
        return _as_text(np.asarray(self._arrays["_ideal"].tables.letters, int))

    @property
    def dim(self) -> int:
        return self.outcomes // self._grouping.count

    def _operators(self) -> OperatorMap:
        marked = self._marked
        ideal = marked["_ideal"] if self._labels is None else _map_of_labels(self._labels)
        return _with_readout(ideal, marked["readout"])


def _as_text(letters: Int[np.ndarray, "*batch s n"]) -> Any:
    if letters.ndim == 1:
        return "".join(LETTERS[code] for code in letters)
    return tuple(map(_as_text, letters))


def _as_labels(labels: Any) -> tuple[tuple[str, ...], tuple[int, ...]]:
    """All the checked labels, member after member, and the batch shape."""
    example = 'Pass a list of equally long strings of X, Y and Z, such as ["ZZ", "XY"].'
    if isinstance(labels, str) or not hasattr(labels, "__iter__"):
        raise ValueError(f"`labels` is {labels!r}, not a list. {example}")
    given, batch = flattened_labels(labels)
    if not given:
        raise ValueError(f"`labels` is empty. {example}")
    for label in dict.fromkeys(given) if all(isinstance(own, str) for own in given) else given:
        if not isinstance(label, str) or not label or set(label.upper()) - set("IXYZ"):
            raise ValueError(f"{label!r} is not a Pauli setting. {example}")
        if len(label) != len(given[0]):
            raise ValueError(f"{label!r} and {given[0]!r} differ in length. {example}")
    if len(given[0]) > MAX_QUBITS:
        raise ValueError(
            f"One state of {len(given[0])} qubits would need 2^{2 * len(given[0]) - 26} GiB of "
            f"memory, and the limit is {MAX_QUBITS} qubits. Use jm.from_shots and jm.marginal."
        )
    return tuple(str(label).upper() for label in given), batch


def flattened_labels(labels: Any) -> tuple[list[Any], tuple[int, ...]]:
    """The entries of evenly nested lists, and the shape of all but the innermost."""
    given = list(labels)
    sizes = [len(given)]
    while given and all(isinstance(own, list | tuple | np.ndarray) for own in given):
        if len(lengths := {len(own) for own in given}) > 1:
            raise ValueError(
                f"The members of this batch have {min(lengths)} to {max(lengths)} labels. Give "
                "each the same number; a setting with no counts does no harm."
            )
        sizes += lengths
        given = [label for own in given for label in own]
    return given, tuple(sizes[:-1])


def letter_codes(labels: Any) -> Int[np.ndarray, "s n"]:
    example = 'Pass equally long strings of X, Y, Z and I, such as ["ZZZ", "XXX"].'
    for label in labels:
        if not isinstance(label, str) or not label or set(label.upper()) - set(LETTERS):
            raise ValueError(f"{str(label)[:40]!r} is not a Pauli setting. {example}")
        if len(label) != len(labels[0]):
            raise ValueError(f"Settings have {len(labels[0])} and {len(label)} letters. {example}")
    codes = "".join(labels).upper().encode().translate(bytes.maketrans(b"XYZI", bytes(range(4))))
    return np.frombuffer(codes, np.uint8).reshape(len(labels), -1).astype(np.int32)
