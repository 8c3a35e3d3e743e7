"""From settings and their results, in the forms that processors return, to a record of shots."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int, UInt8

from ..base.backend import on_host
from ..base.checks import as_numbers
from .shots import IDLE, PAULI_AXES, Shots, letter_codes

_UNIT = 1e-3  # by which the length of a rounded axis may differ from 1
_DIGITS = 12  # to which two axes must agree to be the same one


def from_shots(
    settings: Any, results: Sequence[Any], readout: Any = None
) -> tuple[Shots, Float[np.ndarray, " m"]]:
    """A record of any number of qubits, which holds only the outcomes that occurred.

    Pass it to `marginal`, `bounds` with Pauli strings, or `fidelity_bounds`.

    Args:
        settings: Pauli labels, or Bloch axes of shape (settings, qubits, 3). Bit 0 is along the
            axis, and the first qubit is leftmost.
        results: For each setting, a {bits: count} dictionary, a list of bit strings, or an array
            of shape (shots, qubits).
        readout: For each qubit, P(read row | true column); or the counts of a calibration in the
            same shape, whose own error then enters every claim.

    Examples:
        >>> m, counts = jm.from_shots(["Z" * 50], [{"0" * 50: 480, "1" * 50: 520}])
        >>> print(m.qubits, counts)
        50 [480. 520.]
    """
    return record(settings, results, readout, reverse=False)


def record(
    settings: Any, results: Any, readout: Any, *, reverse: bool
) -> tuple[Shots, Float[np.ndarray, " m"]]:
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
            bits, weights = _as_bits(result, len(own))
        except ValueError as error:
            raise ValueError(f"Setting {place}: {error}") from None
        rows = np.packbits(bits[:, :: -1 if reverse else 1], axis=1) & np.packbits(own != IDLE)
        distinct, which = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_inverse=True)
        totals = np.bincount(which, weights, len(distinct))
        packed.append(distinct.view(np.uint8).reshape(-1, rows.shape[1])[totals > 0])
        counts.append(totals[totals > 0].astype(float))
    sizes = np.array([len(own) for own in counts])
    if not sizes.any():
        raise ValueError("There are no shots. Pass at least one.")
    index = np.repeat(np.arange(np.count_nonzero(sizes)), sizes[sizes > 0])
    with on_host():
        shots = Shots(axes, choices[sizes > 0], np.concatenate(packed), index, readout)
    return shots, np.concatenate(counts)


def _as_axes(settings: Any) -> tuple[Float[np.ndarray, "a 3"], Int[np.ndarray, "s n"]]:
    """The distinct axes, and which of them each setting gives to each qubit."""
    if isinstance(settings, str) or not hasattr(settings, "__len__") or not len(settings):
        raise ValueError('Pass `settings` as a list of labels, such as ["ZZZ"], or of axes.')
    settings = list(settings)
    if all(isinstance(own, str) for own in settings):
        return PAULI_AXES, letter_codes(settings)
    mixed = [PAULI_AXES[letter_codes([s])[0]] if isinstance(s, str) else s for s in settings]
    given = np.asarray(as_numbers(mixed, "settings"))
    if given.ndim != 3 or given.shape[2] != 3 or not given.size or given.dtype.kind == "c":
        raise ValueError(f"`settings` has shape {given.shape}. Pass (settings, qubits, 3) axes.")
    lengths = np.linalg.norm(given, axis=2, keepdims=True)
    if not np.all((lengths == 0) | (np.abs(lengths - 1) < _UNIT)):
        raise ValueError(
            "An axis does not have length 1. Pass unit vectors, or 0 for no measurement."
        )
    units = (given / np.where(lengths > 0, lengths, 1)).round(_DIGITS).reshape(-1, 3) + 0.0
    axes, firsts, codes = np.unique(np.vstack([PAULI_AXES, units]), True, True, axis=0)
    order = np.argsort(firsts)
    return axes[order], np.argsort(order)[codes.ravel()[len(PAULI_AXES) :]].reshape(given.shape[:2])


def _as_bits(result: Any, qubits: int) -> tuple[UInt8[np.ndarray, "rows n"], np.ndarray | None]:
    if isinstance(result, Mapping):
        pairs = getattr(result, "pairs", None) or result.items()  # a JSON key may repeat
        weights = np.array([count for _, count in pairs])
        if (
            weights.ndim > 1
            or weights.dtype.kind not in "iuf"
            or not np.all((weights >= 0) & (weights < np.inf))
        ):
            raise ValueError("a count is negative or not a number. Give raw counts.")
        return _from_keys([key for key, _ in pairs], qubits), weights
    if isinstance(result, str) or not hasattr(result, "__len__"):
        raise ValueError("give a dictionary of counts, a list of bit strings or an array of shots.")
    if not len(result) or isinstance(result[0], str):
        return _from_keys(list(result), qubits), None
    bits = np.asarray(as_numbers(result, "results"))
    if bits.ndim != 2 or bits.shape[1] != qubits or not np.all((bits == 0) | (bits == 1)):
        raise ValueError(f"the shots have shape {bits.shape}. Give 0 or 1, as (shots, {qubits}).")
    return np.ascontiguousarray(bits, np.uint8), None


def _from_keys(keys: list[Any], qubits: int) -> UInt8[np.ndarray, "rows n"]:
    if set(map(type, keys)) <= {str} and set(map(len, keys)) <= {qubits}:
        bits = np.frombuffer("".join(keys).encode("ascii", "replace"), np.uint8) - ord("0")
        if bits.max(initial=0) <= 1:
            return bits.reshape(-1, qubits)
    return _from_keys([_as_plain(key, qubits) for key in keys], qubits)


def _as_plain(key: Any, qubits: int) -> str:
    """From a number, a tuple, hexadecimal, signs, or bits with spaces."""
    text = "".join(map(str, key)) if isinstance(key, tuple) else re.sub(r"[\s,_]", "", str(key))
    if isinstance(key, numbers.Integral) or re.fullmatch("0x[0-9a-fA-F]+", text):
        text = format(int(text, 0), f"0{qubits}b")
    elif re.fullmatch("[+-]+", text):
        text = text.translate(str.maketrans("+-", "01"))
    if stray := re.search("[^01]", text):
        raise ValueError(
            f"the outcome {str(key)[:40]!r} has the symbol {stray[0]!r}. Write 0 or 1."
        )
    if len(text) != qubits:
        raise ValueError(
            f"the outcome {str(key)[:40]!r} has a length of {len(text)} bits, and does not fit "
            f"{qubits} qubits. Write one bit per qubit, with its leading zeros."
        )
    return text
