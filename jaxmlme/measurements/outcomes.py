"""The outcomes of qubits as bits, from keys of any type and from arrays of shots."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, UInt8

from ..base.checks import as_numbers

Bits = UInt8[np.ndarray, "rows n"]

_SIGNS = str.maketrans("+-", "01")


class Tally(NamedTuple):
    """The results of one setting."""

    bits: Bits
    counts: Float[np.ndarray, " rows"] | None  # None if each row is one shot


def as_tally(result: Any, qubits: int) -> Tally:
    """From a dictionary of counts, a list of bit strings or an array of shots."""
    if isinstance(result, Tally):
        return result
    if isinstance(result, Mapping):
        weights = np.array(list(result.values()))
        numeric = weights.ndim == 1 and weights.dtype.kind in "iuf"
        if not numeric or not np.all((weights >= 0) & (weights < np.inf)):
            raise ValueError("a count is negative or not a number. Give raw counts.")
        return Tally(bits_of(list(result), qubits), weights)
    if isinstance(result, str) or not hasattr(result, "__len__"):
        raise ValueError("give a dictionary of counts, a list of bit strings or an array of shots.")
    if not len(result) or isinstance(result[0], str):
        return Tally(bits_of(list(result), qubits), None)
    bits = np.asarray(as_numbers(result, "results"))
    if bits.ndim != 2 or bits.shape[1] != qubits or not np.all((bits == 0) | (bits == 1)):
        raise ValueError(
            f"the shots have shape {bits.shape}. Give 0 or 1, as (shots, {qubits}). If each shot "
            "is one whole number, give their collections.Counter."
        )
    return Tally(np.ascontiguousarray(bits, np.uint8), None)


def plain_bits(keys: Sequence[Any], qubits: int) -> Bits | None:
    """The bits of keys that are all strings of 0 and 1, of full length. Else None."""
    if set(map(type, keys)) <= {str} and set(map(len, keys)) <= {qubits}:
        bits = np.frombuffer("".join(keys).encode("ascii", "replace"), np.uint8) - ord("0")
        if bits.max(initial=0) <= 1:
            return bits.reshape(-1, qubits)
    return None


def bits_of(keys: Sequence[Any], qubits: int) -> Bits:
    if (bits := plain_bits(keys, qubits)) is not None:
        return bits
    return bits_of([parse_outcome(key, qubits) for key in keys], qubits)


def parse_outcome(key: Any, qubits: int) -> str:
    """The bits of a number, a tuple of bits, or a text of bits, signs or hexadecimal digits."""
    text = "".join(map(str, key)) if isinstance(key, tuple) else re.sub(r"[\s,_]", "", str(key))
    if isinstance(key, numbers.Integral) or re.fullmatch("(?i)0x[0-9a-f]+", text):
        text = format(int(text, 0), f"0{qubits}b")
    elif re.fullmatch("[+-]+", text):
        text = text.translate(_SIGNS)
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
