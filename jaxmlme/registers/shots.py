"""The outcomes that occurred in each setting of a register, and the axis of every qubit."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from ..base.checks import as_numbers, is_traced
from ..measurements import Pauli
from ..measurements.grouping import Grouping
from ..measurements.protocol import Provenance
from ..measurements.qubits.readout import as_readout

LETTERS = "XYZI"
PAULI_AXES = np.eye(4, 3)  # a qubit that was not measured has the axis 0
IDLE = LETTERS.index("I")
_ALIGNED = 1e-7  # radians, which change no probability by more than rounding would


class Shots:
    """What `from_shots` returns. Outcome j is one string of bits, seen in `settings[j]`."""

    _sides = None
    _truncated = _gaussian = _lossy = False
    _provenance = Provenance()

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
        if np.ndim(readout) == 2 and self.qubits > 1:
            raise ValueError(f"Pass `readout` for each qubit, as ({self.qubits}, 2, 2).")
        given = None if readout is None else np.reshape(readout, (-1, *np.shape(readout)[-2:]))
        self.readout: Any
        self.calibration: Any  # the shots behind each column of `readout`, if they are known
        self.readout, self.calibration = as_readout(given, self.qubits)

    @property
    def dim(self) -> int:
        return 2**self.qubits

    @property
    def _grouping(self) -> Grouping:
        return Grouping(self.settings, self.outcomes)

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
        return (
            f"Shots(qubits={self.qubits}, outcomes={self.outcomes}, settings={len(self.choices)})"
        )


def as_shots(measurement: Any, counts: Any) -> tuple[Shots, Float[np.ndarray, "*batch m"]]:
    """A record as it is, or that of Pauli counts."""
    if isinstance(measurement, Shots):
        return measurement, measurement.as_counts(counts)
    if not isinstance(measurement, Pauli) or is_traced(measurement):
        raise ValueError(
            f"{measurement!r} does not say what each qubit gave. Pass a jm.Pauli or the result of "
            "jm.from_shots, or take jm.partial_trace of the whole estimate."
        )
    qubits, readout = len(measurement.labels[0]), measurement.readout
    places = np.arange(measurement.outcomes)
    bits = places[:, None] >> np.arange(qubits)[::-1] & 1
    if measurement._calibration is not None:
        readout = np.round(
            np.asarray(readout) * np.asarray(measurement._calibration[1])[..., None, :]
        )
    choices = letter_codes(measurement.labels)
    packed = np.packbits(bits * (choices != IDLE)[measurement.settings], axis=1)
    shots = Shots(PAULI_AXES, choices, packed, measurement.settings, readout)
    shots._provenance = measurement._provenance
    return shots, shots.as_counts(counts)


def letter_codes(labels: Any) -> Int[np.ndarray, "s n"]:
    example = 'Pass equally long strings of X, Y, Z and I, such as ["ZZZ", "XXX"].'
    for label in labels:
        if not isinstance(label, str) or not label or set(label.upper()) - set(LETTERS):
            raise ValueError(f"{str(label)[:40]!r} is not a Pauli setting. {example}")
        if len(label) != len(labels[0]):
            raise ValueError(f"Settings have {len(labels[0])} and {len(label)} letters. {example}")
    codes = "".join(labels).upper().encode().translate(bytes.maketrans(b"XYZI", bytes(range(4))))
    return np.frombuffer(codes, np.uint8).reshape(len(labels), -1).astype(np.int32)


def alignment(
    first: Float[np.ndarray, "*a 3"], second: Float[np.ndarray, "*b 3"]
) -> tuple[Bool[np.ndarray, "..."], Bool[np.ndarray, "..."]]:
    """Whether two axes lie on one line, and whether they are opposite."""
    same, opposite = (np.abs(first - s * second).max(axis=-1) < _ALIGNED for s in (1, -1))
    return same | opposite, opposite & ~same
