"""A laboratory's own labels. Each stands for a ket, or for a basis with one ket in each row."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Complex

from ..base.foreign import from_library

Lexicon = Mapping[str, Complex[np.ndarray, "*k d"]]

_ORTHOGONAL = 5e-3  # the overlap that three printed digits can leave between the kets of a basis
_MOST_PARTS = 14


def as_lexicon(states: Any) -> Lexicon:
    if not isinstance(states, Mapping) or not states:
        raise ValueError('Pass `states` as {label: ket or basis}, such as {"g": [1, 0]}.')
    return {str(label).strip(): _as_entry(str(label), entry) for label, entry in states.items()}


def _as_entry(label: str, entry: Any) -> Complex[np.ndarray, "*k d"]:
    try:
        numbers = np.array(from_library(entry), object)
        kets = np.squeeze(np.vectorize(_as_complex, otypes=[complex])(numbers))
    except (TypeError, ValueError):
        kets = np.zeros(0)
    sizes = np.linalg.norm(np.atleast_2d(kets), axis=-1, keepdims=True)
    shaped = kets.ndim in (1, 2) and len(kets) == kets.shape[-1] > 1
    if not (label.strip() and shaped and np.all(np.isfinite(sizes) & (sizes > 0))):
        raise ValueError(
            f"The state {label[:40]!r} is neither a ket nor a basis. Give its amplitudes, as in "
            '[1, "1j"], or a square list with one such ket in each row.'
        )
    if kets.ndim == 1:
        return kets / sizes[0]
    left, weights, right = np.linalg.svd(kets / sizes)
    if np.ptp(weights) > 2 * _ORTHOGONAL:
        raise ValueError(f"The kets of the basis {label[:40]!r} are not orthogonal. Correct them.")
    return left @ right


def _as_complex(number: Any) -> complex:
    if isinstance(number, str):
        return complex(re.sub(r"(?<=[\d.])i|(?<![a-z])i(?![a-z])", "j", number.replace(" ", "")))
    return complex(number)


def spelled(text: str, labels: Any) -> list[str] | None:
    """A cell as one label for each subsystem, with or without separators, if it has one reading."""
    if text in labels:
        return [text]
    words = re.sub(r"[|<>⟩()\[\],;⊗]", " ", text).split()
    for parts in (words, re.split("[_/ -]", " ".join(words))):
        if parts and all(part in labels for part in parts):
            return parts
    whole = "".join(words)
    readings: dict[int, list[list[str]]] = {0: [[]]}  # at most two, for each length of the text
    for end in range(1, min(len(whole), 32 * _MOST_PARTS) + 1):
        last = [label for label in labels if whole.endswith(label, 0, end)]
        readings[end] = [[*r, label] for label in last for r in readings[end - len(label)]][:2]
    found = readings.get(len(whole), [])
    return found[0] if whole and len(found) == 1 else None
