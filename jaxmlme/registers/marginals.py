"""From a record of shots to an ordinary problem for a few of its qubits."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..base.checks import require_memory
from ..measurements import Measurement, Pauli, Product
from ..measurements.qubits.pauli import MAX_QUBITS
from ..physics.paulis import pauli_matrix
from .shots import IDLE, LETTERS, Shots, as_shots

_BLOCK = 2**14  # outcomes that are tallied at once, and stay in the cache
_PAULIS = np.array([pauli_matrix(letter) for letter in "XYZ"])


def marginal(
    measurement: Any,
    counts: Any,
    qubits: Sequence[int] | Sequence[Sequence[int]],
    given: Mapping[int, int | str] | None = None,
) -> tuple[Measurement, Float[np.ndarray, "*batch m"]]:
    """The measurement and counts of some qubits, in the order listed, from `from_shots` or `Pauli`.

    A list of tuples gives a batch, with one member for each.

    Args:
        given: Keep only the shots in which other qubits read these bits, as in {5: 0}. If the
            settings differ on such a qubit, say which to keep, as in {5: "X0"}.

    Examples:
        >>> m, counts = jm.from_shots(["Z" * 50], [{"0" * 50: 480, "1" * 50: 520}])
        >>> print(jm.marginal(m, counts, (3, 4))[1])
        [480.   0.   0. 520.]
    """
    shots, counts = as_shots(measurement, counts)
    subsets, batched = _as_subsets(qubits, shots.qubits)
    usable, counts = _conditioned(shots, counts, given or {}, subsets)
    size, used = subsets.shape[1], np.flatnonzero(usable)

    # Settings that agree on the kept qubits become one. Those that measure none of them go last.
    local = shots.choices[used][:, subsets].swapaxes(0, 1).reshape(-1, size)
    choices, merged = np.unique(local, axis=0, return_inverse=True)
    kept = np.any(choices != IDLE, axis=1)
    rows = np.full((len(subsets), len(usable)), kept.sum())
    rows[:, used] = np.where(kept, np.cumsum(kept) - 1, kept.sum())[merged].reshape(
        len(subsets), -1
    )
    flat, outcomes = counts.reshape(-1, shots.outcomes), int(kept.sum()) << size
    require_memory(24.0 * len(flat) * len(subsets) * outcomes, "These counts", "Keep fewer qubits")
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
    result = _measurement(shots, choices[kept], subsets)
    result._provenance = shots._provenance
    return result, tallies.reshape(*counts.shape[:-1], *[len(subsets)] * batched, outcomes)


def ordinary(measurement: Any, counts: Any) -> tuple[Measurement, Any]:
    """A record as one problem for all its qubits. Anything else is left as it is."""
    if not isinstance(measurement, Shots):
        return measurement, counts
    if measurement.qubits > MAX_QUBITS:
        raise ValueError(
            f"One state of {measurement.qubits} qubits is too large, as the limit is {MAX_QUBITS} "
            "qubits. Take a few with jm.marginal (--qubits, --pairs), or bound a Pauli string or "
            "the fidelity with a stabiliser state (--target)."
        )
    return marginal(measurement, counts, range(measurement.qubits))


def _as_subsets(qubits: Any, count: int) -> tuple[Int[np.ndarray, "b k"], bool]:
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
    if subsets.shape[1] > MAX_QUBITS:
        raise ValueError(f"That is {subsets.shape[1]} qubits. Keep at most {MAX_QUBITS}.")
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
        matrices = np.asarray(shots.readout)[subsets]
        if np.ptp(matrices, axis=0).any():
            raise ValueError(
                "These subsets differ in their readout errors, so they are no batch of one "
                "measurement. Take them one at a time, which compiles only once."
            )
        readout = matrices[0]
        if shots.calibration is not None:
            calibration = readout, np.asarray(shots.calibration)[subsets].min(axis=0)
    result: Measurement
    if choices.max() < IDLE + (readout is None):  # `Pauli` would misread an idle qubit too
        result = Pauli(["".join(LETTERS[code] for code in row) for row in choices], readout=readout)
    else:
        codes, columns = zip(*(np.unique(column, return_inverse=True) for column in choices.T))
        matrices = np.tile(np.eye(2), (len(codes), 1, 1)) if readout is None else readout
        sites = [_site(shots.axes[own], matrix) for own, matrix in zip(codes, matrices)]
        result = Product(sites, np.transpose(columns))
    result._calibration = calibration
    return result


def _site(axes: Float[np.ndarray, "a 3"], readout: Float[np.ndarray, "2 2"]) -> np.ndarray:
    """For each axis, the operators of bits 0 and 1. An idle qubit always gives 0."""
    observables = np.tensordot(axes, _PAULIS, 1)
    ideal = (np.eye(2) + np.stack([observables, -observables], axis=1)) / 2
    operators = np.einsum("ij,cjab->ciab", readout, ideal)
    operators[~axes.any(axis=1)] = [np.eye(2), np.zeros((2, 2))]
    return operators
