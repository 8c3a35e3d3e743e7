"""A record of any number of qubits, in which nothing has size 2^n; and its marginals."""

import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from ..base import policy
from ..base.checks import as_numbers, is_traced, require_host_memory
from ..physics.alphabet import (
    BARE_PULSE,
    PULSES,
    basis_after,
    bloch_axes,
    nearest_unitaries,
    spelled,
)
from ..physics.paulis import pauli_matrix
from ..physics.systems import System
from .base import Measurement, annotated, as_counts, require_single
from .counts import Multinomial
from .model import Caveats, Grouping, Model
from .outcomes import as_tally
from .pauli import IDLE, LETTERS, MAX_QUBITS, Pauli, letter_codes
from .product import Product, as_readout
from .values import MOST_SAMPLED_QUBITS, marginal_values, strings_of

PAULI_AXES = np.eye(4, 3)  # a qubit that was not measured has the axis 0
_ALIGNED = 1e-7  # radians, which change no probability by more than rounding would
_UNIT = 1e-3  # by which the length of a rounded axis may differ from 1
_DIGITS = 12  # to which two axes must agree to be the same one
_BLOCK = 2**14  # outcomes that are tallied at once, and stay in the cache
_PAULIS = np.array([pauli_matrix(letter) for letter in "XYZ"])


class Shots:
    """What `from_shots` returns. Outcome j is one string of bits, seen in `settings[j]`."""

    def __init__(
        self,
        axes: Float[np.ndarray, "a 3"],
        choices: Int[np.ndarray, "s n"],
        packed: UInt8[np.ndarray, "m bytes"],
        settings: Int[np.ndarray, " m"],
        readout: Any = None,
    ) -> None:
        self.axes, self.choices, self.settings = axes, choices, settings  # `axes` starts as XYZI
        self.by_qubit = np.ascontiguousarray(packed.T)
        self.qubits, self.outcomes = choices.shape[1], len(settings)
        if np.ndim(readout) != 3 and readout is not None and self.qubits > 1:
            raise ValueError(f"Pass `readout` for each qubit, as ({self.qubits}, 2, 2).")
        given = None if readout is None else np.reshape(readout, (-1, *np.shape(readout)[-2:]))
        # The second holds the shots behind each column of the first, if they are known.
        self.readout, self.calibration = as_readout(given, self.qubits)
        self._caveats, self._system = Caveats(), System((2,) * self.qubits)

    strings = None  # as an operator map's, for which `_model` lets it stand

    @property
    def dim(self) -> int:
        return 2**self.qubits

    @cached_property
    def _grouping(self) -> Grouping:
        return Grouping(self.settings, self.outcomes)

    @property
    def _model(self) -> Model:
        """A model for what is said about the record. It has sizes, but no linear map."""
        sizes: Any = self
        return Model(sizes, Multinomial(), self._grouping, self._system, caveats=self._caveats)

    def bits(self, qubits: Any, outcomes: Any = slice(None)) -> UInt8[np.ndarray, "k m"]:
        places = np.asarray(qubits, int)
        rows = self.by_qubit[:, outcomes][places >> 3]
        return (rows >> (7 - places % 8).astype(np.uint8)[:, None]) & 1

    def as_counts(self, counts: Any) -> Float[np.ndarray, "*batch m"]:
        if is_traced(counts):
            raise ValueError("A record of shots is read outside jit. Take its jm.marginal first.")
        values = np.asarray(as_numbers(counts, "counts"))
        if values.shape[-1:] != (self.outcomes,) or values.dtype.kind == "c":
            raise ValueError(
                f"`counts` has shape {values.shape}, but {self.outcomes} outcomes occurred. Pass "
                "the counts that came with this measurement."
            )
        if not (np.all(np.isfinite(values) & (values >= 0)) and values.any(axis=-1).all()):
            raise ValueError("The counts are negative, not finite or all zero. Pass raw counts.")
        return values.astype(float)

    def __repr__(self) -> str:
        sizes = f"qubits={self.qubits}, outcomes={self.outcomes}, settings={len(self.choices)}"
        return f"Shots({sizes})"


def as_shots(measurement: Any, counts: Any) -> tuple[Shots, Float[np.ndarray, "*batch m"]]:
    """A record as it is, or that of Pauli counts."""
    if isinstance(measurement, Shots):
        return measurement, measurement.as_counts(counts)
    if not isinstance(measurement, Pauli) or is_traced(measurement._arrays):
        raise ValueError(
            f"{measurement!r} does not say what each qubit gave. Pass a jm.Pauli or the result of "
            "jm.from_shots, or take jm.partial_trace of the whole estimate."
        )
    require_single(measurement)
    qubits, readout = len(measurement.labels[0]), measurement._arrays["readout"]
    places = np.arange(measurement.outcomes)
    bits = places[:, None] >> np.arange(qubits)[::-1] & 1
    if (calibration := measurement._caveats.calibration) is not None:
        readout = np.round(np.asarray(readout) * np.asarray(calibration[1])[..., None, :])
    choices = letter_codes(measurement.labels)
    packed = np.packbits(bits * (choices != IDLE)[measurement.settings], axis=1)
    shots = Shots(PAULI_AXES, choices, packed, measurement.settings, readout)
    shots._caveats = replace(measurement._caveats, calibration=None)
    return shots, shots.as_counts(counts)


def alignment(
    first: Float[np.ndarray, "*a 3"], second: Float[np.ndarray, "*b 3"]
) -> tuple[Bool[np.ndarray, "..."], Bool[np.ndarray, "..."]]:
    """Whether two axes lie on one line, and whether they are opposite."""
    same, opposite = (np.abs(first - s * second).max(axis=-1) < _ALIGNED for s in (1, -1))
    return same | opposite, opposite & ~same


def from_shots(
    settings: Any, results: Sequence[Any], readout: Any = None
) -> tuple[Shots, Float[np.ndarray, " m"]]:
    """A record of any number of qubits, which holds only the outcomes that occurred.

    Pass it to `marginal`, `bounds` with Pauli strings, or `fidelity_bounds`.

    Args:
        settings: Pauli labels, with the first qubit leftmost. Or Bloch axes of shape
            (settings, qubits, 3), with bit 0 along the axis. Or the pulses before a Z readout: as
            unitaries of shape (settings, qubits, 2, 2), or by name, as in "I X90 -Y90".
        results: For each setting, a {bits: count} dictionary, a list of bit strings, or an array
            of shape (shots, qubits).
        readout: For each qubit, P(read row | true column); or the counts of a calibration in the
            same shape, whose own error then enters every claim.

    Examples:
        >>> m, counts = jm.from_shots(["Z" * 50], [{"0" * 50: 480, "1" * 50: 520}])
        >>> print(m.qubits, counts)
        50 [480. 520.]
    """
    axes, choices = _as_axes(settings)
    if isinstance(results, Mapping | str) or not hasattr(results, "__len__"):
        raise ValueError("Pass `results` as a list, with one entry for each setting.")
    if len(results) != len(choices):
        raise ValueError(
            f"There are {len(choices)} settings and {len(results)} results. Match them."
        )
    packed, counts = [], []
    for place, (result, own) in enumerate(zip(results, choices)):
        try:
            bits, weights = as_tally(result, len(own))
        except ValueError as error:
            raise ValueError(f"Setting {place}: {error}") from None
        rows = np.packbits(bits, axis=1) & np.packbits(own != IDLE)
        distinct, which = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_inverse=True)
        totals = np.bincount(which, weights, len(distinct))
        packed.append(distinct.view(np.uint8).reshape(-1, rows.shape[1])[totals > 0])
        counts.append(totals[totals > 0].astype(float))
    sizes = np.array([len(own) for own in counts])
    if not sizes.any():
        raise ValueError("There are no shots. Pass at least one.")
    index = np.repeat(np.arange(np.count_nonzero(sizes)), sizes[sizes > 0])
    shots = Shots(axes, choices[sizes > 0], np.concatenate(packed), index, readout)
    return shots, np.concatenate(counts)


def _as_axes(settings: Any) -> tuple[Float[np.ndarray, "a 3"], Int[np.ndarray, "s n"]]:
    """The distinct axes, and which of them each setting gives to each qubit."""
    if isinstance(settings, str) or not hasattr(settings, "__len__") or not len(settings):
        raise ValueError('Pass `settings` as a list of labels, such as ["ZZZ"], or of axes.')
    settings = list(settings)
    if any(map(_names_pulses, settings)):
        settings = _named_pulses(settings)
    elif all(isinstance(own, str) for own in settings):
        return PAULI_AXES, letter_codes(settings)
    mixed = [PAULI_AXES[letter_codes([s])[0]] if isinstance(s, str) else s for s in settings]
    given = np.asarray(as_numbers(mixed, "settings"))
    if given.ndim == 4 and given.shape[2:] == (2, 2) and given.size:
        if (unitaries := nearest_unitaries(given)) is None:
            raise ValueError("A matrix in `settings` is not unitary. Pass the pulses themselves.")
        given = bloch_axes(basis_after(unitaries))
    if given.ndim != 3 or given.shape[2] != 3 or not given.size or given.dtype.kind == "c":
        raise ValueError(
            f"`settings` has shape {given.shape}. Pass (settings, qubits, 3) axes, or "
            "(settings, qubits, 2, 2) unitaries."
        )
    lengths = np.linalg.norm(given, axis=2, keepdims=True)
    if not np.all((lengths == 0) | (np.abs(lengths - 1) < _UNIT)):
        raise ValueError(
            "An axis does not have length 1. Pass unit vectors, or 0 for no measurement."
        )
    units = (given / np.where(lengths > 0, lengths, 1)).round(_DIGITS).reshape(-1, 3) + 0.0
    axes, firsts, codes = np.unique(np.vstack([PAULI_AXES, units]), True, True, axis=0)
    order = np.argsort(firsts)
    return axes[order], np.argsort(order)[codes.ravel()[len(PAULI_AXES) :]].reshape(given.shape[:2])


def _names_pulses(setting: Any) -> bool:
    """Whether a setting is a list of names, or a text with an angle or a separator in it."""
    if isinstance(setting, str):
        return not setting.isalpha() and spelled(setting, [*PULSES, *"XY"]) is not None
    return np.ndim(setting) == 1 and all(isinstance(name, str) for name in setting)


def _named_pulses(settings: list[Any]) -> list[list[np.ndarray]]:
    texts = [own if isinstance(own, str) else " ".join(map(str, own)) for own in settings]
    names = [spelled(text, PULSES) or [] for text in texts]
    for text, own in zip(texts, names):
        if not own or len(own) != len(names[0]):
            bare = not own and spelled(text, [*PULSES, *"XYZ"])
            cause = BARE_PULSE.partition(", or say")[0] if bare else "is not one pulse per qubit"
            raise ValueError(f"The setting {text[:40]!r} {cause}. Or pass the matrices.")
    return [[PULSES[name] for name in own] for own in names]


def marginal(
    measurement: Any,
    counts: Any,
    qubits: Sequence[int] | Sequence[Sequence[int]],
    given: Mapping[int, int | str] | None = None,
) -> tuple[Measurement, Float[np.ndarray, "*batch m"]]:
    """The measurement and counts of some qubits, in the order listed, from `from_shots` or `Pauli`.

    A list of tuples gives a batch, with one member for each. Of `Values` of Pauli strings, it keeps
    the strings that act on those qubits alone.

    Args:
        given: Keep only the shots in which other qubits read these bits, as in {5: 0}. If the
            settings differ on such a qubit, say which to keep, as in {5: "X0"}.

    Examples:
        >>> m, counts = jm.from_shots(["Z" * 50], [{"0" * 50: 480, "1" * 50: 520}])
        >>> print(jm.marginal(m, counts, (3, 4))[1])
        [480.   0.   0. 520.]
    """
    if strings := strings_of(measurement):
        if given:
            raise ValueError("Means hold no shots to select. Leave `given` out.")
        return marginal_values(measurement, counts, *_as_subsets(qubits, strings.qubits, math.inf))
    shots, counts = as_shots(measurement, counts)
    subsets, batched = _as_subsets(qubits, shots.qubits, MAX_QUBITS)
    usable, counts = _conditioned(shots, counts, given or {}, subsets)
    size, used = subsets.shape[1], np.flatnonzero(usable)

    # Settings that agree on the kept qubits become one. Those that measure none of them go last.
    local = shots.choices[used][:, subsets].swapaxes(0, 1).reshape(-1, size)
    choices, merged = np.unique(local, axis=0, return_inverse=True)
    kept = np.any(choices != IDLE, axis=1)
    rows = np.full((len(subsets), len(usable)), kept.sum())
    numbers = np.where(kept, np.cumsum(kept) - 1, kept.sum())
    rows[:, used] = numbers[merged].reshape(len(subsets), -1)
    flat, outcomes = counts.reshape(-1, shots.outcomes), int(kept.sum()) << size
    needed = 24.0 * len(flat) * len(subsets) * outcomes
    require_host_memory(needed, "These counts", "Keep fewer qubits")
    tallies = np.zeros((len(flat), len(subsets), outcomes))
    for member, (subset, own) in enumerate(zip(subsets, rows)):
        for block in (slice(start, start + _BLOCK) for start in range(0, shots.outcomes, _BLOCK)):
            places = own[shots.settings[block]]
            for bits in shots.bits(subset, block):
                places <<= 1
                places += bits
            tallies[:, member] += [np.bincount(places, n[block], outcomes)[:outcomes] for n in flat]
        if not tallies[:, member].any():
            raise ValueError(
                f"No shot that is kept measures the qubits {subset.tolist()}. Choose others."
            )
    shape = (*counts.shape[:-1], len(subsets)) if batched else counts.shape[:-1]
    return _measurement(shots, choices[kept], subsets), tallies.reshape(*shape, outcomes)


def as_one_problem(measurement: Any, counts: Any) -> tuple[Measurement, Any]:
    """A measurement and its checked data. A record of shots becomes one for all its qubits."""
    if not isinstance(measurement, Shots):
        counts = as_counts(measurement, counts)
        if (strings := strings_of(measurement)) and strings.qubits > MOST_SAMPLED_QUBITS:
            raise ValueError(
                f"One state of {strings.qubits} qubits is too large, as the limit for means is "
                f"{MOST_SAMPLED_QUBITS}. Take a few with jm.marginal (--qubits, --pairs), or "
                "bound a measured string or the fidelity with a stabiliser state (--target)."
            )
        return measurement, counts
    if measurement.qubits > MAX_QUBITS:
        raise ValueError(
            f"One state of {measurement.qubits} qubits is too large, as the limit is {MAX_QUBITS} "
            "qubits. Take a few with jm.marginal (--qubits, --pairs), or bound a Pauli string or "
            "the fidelity with a stabiliser state (--target)."
        )
    return marginal(measurement, counts, range(measurement.qubits))


def is_wide(measurement: Any) -> bool:
    """Whether claims on strings never need a state: for a record, or many qubits' means."""
    strings = strings_of(measurement)
    return (
        strings.qubits >= policy.STATELESS_QUBITS[1] if strings else isinstance(measurement, Shots)
    )


def pair_problems(
    measurement: Any, counts: Any, pairs: Sequence[tuple[int, int]]
) -> tuple[int, Sequence[tuple[int, int]], Iterator[tuple[Measurement, Any]]]:
    """The number of qubits, the pairs (by default neighbours), and batches of their marginals."""
    if strings := strings_of(measurement):
        qubits, alike = strings.qubits, False
    else:
        measurement, counts = as_shots(measurement, counts)
        qubits, alike = measurement.qubits, True
    pairs = pairs or [(qubit, qubit + 1) for qubit in range(qubits - 1)]
    # Pairs may differ in how many strings they have, and are then no batch.
    batches = [pairs] if alike or not pairs else [[pair] for pair in pairs]
    return qubits, pairs, (marginal(measurement, counts, batch) for batch in batches)


def _as_subsets(qubits: Any, count: int, most: float) -> tuple[Int[np.ndarray, "b k"], bool]:
    try:
        subsets = np.array(qubits, ndmin=1)
    except ValueError:
        raise ValueError("The subsets differ in size. Make one call for each size.") from None
    if subsets.dtype.kind not in "iu" or subsets.ndim > 2 or not subsets.size:
        raise ValueError(f"`qubits` is {qubits!r}. List their numbers, as in (3, 4).")
    batched, subsets = subsets.ndim == 2, np.atleast_2d(subsets).astype(int)
    for qubit in subsets.ravel():
        _require_qubit(qubit, count)
    if np.any(np.diff(np.sort(subsets)) == 0):
        raise ValueError("A qubit is listed twice. List each once.")
    if subsets.shape[1] > most:
        raise ValueError(f"That is {subsets.shape[1]} qubits. Keep at most {most}.")
    return subsets, batched


def _require_qubit(qubit: Any, count: int) -> None:
    if not isinstance(qubit, numbers.Integral) or not 0 <= int(qubit) < count:
        raise ValueError(f"Qubit {qubit} is out of range. Count the qubits from 0 to {count - 1}.")


def _conditioned(
    shots: Shots, counts: np.ndarray, given: Mapping[int, Any], subsets: np.ndarray
) -> tuple[Bool[np.ndarray, " s"], np.ndarray]:
    """The settings that measure the given qubits alike, and the counts with their outcomes."""
    usable = np.ones(len(shots.choices), bool)
    for qubit, condition in given.items():
        _require_qubit(qubit, shots.qubits)
        letter, bit = str(condition).upper()[:-1], str(condition)[-1:]
        if qubit in subsets or letter not in ("", "X", "Y", "Z") or bit not in ("0", "1"):
            raise ValueError(
                f"`given` has {qubit}: {condition!r}. Give 0, 1 or, say, 'X0', for a qubit that "
                "is not kept."
            )
        own = shots.choices[:, qubit]
        usable &= own == LETTERS.index(letter) if letter else own != IDLE
        counts = counts * (shots.bits([qubit])[0] == int(bit))
    for qubit in given:
        if len(np.unique(shots.choices[usable, qubit])) > 1:
            raise ValueError(
                f"The settings differ on the given qubit {qubit}, so its outcomes prepare "
                f"different states. Name the basis, as in given={{{qubit}: 'Z{given[qubit]}'}}."
            )
    if not usable.any():
        raise ValueError("No setting measures the given qubits in that way. Choose others.")
    return usable, counts


def _measurement(shots: Shots, choices: Int[np.ndarray, "s k"], subsets: np.ndarray) -> Measurement:
    readout = calibration = None
    if shots.readout is not None:
        readout = np.asarray(shots.readout)[subsets]
        sizes = None if shots.calibration is None else np.asarray(shots.calibration)[subsets]
        if not np.ptp(readout, axis=0).any():  # then the subsets share one measurement
            readout, sizes = readout[0], None if sizes is None else sizes.min(axis=0)
        calibration = None if sizes is None else (readout, sizes)
    result: Measurement
    # An idle qubit with readout errors stays a Product, as that is what saved studies hold.
    if choices.max() < IDLE or (choices.max() == IDLE and readout is None):
        result = Pauli(["".join(LETTERS[code] for code in row) for row in choices], readout=readout)
    else:
        codes, columns = zip(*(np.unique(column, return_inverse=True) for column in choices.T))
        matrices = np.tile(np.eye(2), (len(codes), 1, 1)) if readout is None else readout
        sites = [_site(shots.axes[own], matrices[..., i, :, :]) for i, own in enumerate(codes)]
        result = Product(sites, np.transpose(columns))
    return annotated(result, shots._caveats | Caveats(calibration=calibration))


def _site(axes: Float[np.ndarray, "a 3"], readout: Float[np.ndarray, "*batch 2 2"]) -> np.ndarray:
    """For each axis, the operators of bits 0 and 1. An idle qubit always gives 0."""
    observables = np.tensordot(axes, _PAULIS, 1)
    ideal = (np.eye(2) + np.stack([observables, -observables], axis=1)) / 2
    operators = np.einsum("...ij,cjab->...ciab", readout, ideal)
    operators[..., ~axes.any(axis=1), :, :, :] = [np.eye(2), np.zeros((2, 2))]
    return operators
