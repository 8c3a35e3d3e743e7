"""Each shot's score for a term: whether it passes the checks, with readout errors undone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt8

from ...physics.stabilisers import echelon
from ...registers.shots import Shots
from .terms import Term

_MOST_OPEN = 10  # checks that may straddle one place in the line of qubits
_LEAST_CONTRAST = 0.05  # of a readout matrix that is to be inverted


class Scores(NamedTuple):
    values: Float[np.ndarray, " m"]
    counts: Float[np.ndarray, " m"]
    spread: float  # at least the largest possible score less the least


def scores_of(shots: Shots, counts: Float[np.ndarray, " m"], term: Term) -> Scores:
    outcomes = np.flatnonzero(np.isin(shots.settings, term.settings) & (counts > 0))
    qubits = np.flatnonzero(term.checks.any(axis=0))
    bits, checks = shots.bits(qubits, outcomes), term.checks[:, qubits]
    place = np.searchsorted(term.settings, shots.settings[outcomes])
    if shots.readout is None or not qubits.size:
        parities = checks.astype(np.float32) @ bits.astype(np.float32) % 2
        return Scores(1.0 * np.all(parities == term.odd[place].T, axis=0), counts[outcomes], 1.0)
    matrices = np.asarray(shots.readout)[qubits]
    for qubit in qubits[np.abs(np.linalg.det(matrices)) < _LEAST_CONTRAST][:1]:
        raise ValueError(f"The readout of qubit {qubit} cannot tell 0 from 1. Check its matrix.")
    inverses, rows = np.linalg.inv(matrices), _shortened(checks, term.odd)
    values = _unread(bits, inverses, rows[:, : len(qubits)], rows[:, len(qubits) :][:, place])
    return Scores(values, counts[outcomes], np.abs(inverses).sum(axis=1).max(axis=1).prod())


def _shortened(checks: Bool[np.ndarray, "k n"], odd: Bool[np.ndarray, "s k"]) -> np.ndarray:
    """The same conditions, with their parities, combined so that no two start or end together."""
    qubits = checks.shape[1]
    rows = echelon(np.hstack([checks, odd.T]), qubits)
    for qubit in reversed(range(qubits)):
        ending = np.flatnonzero(rows[:, qubit] & ~rows[:, qubit + 1 : qubits].any(axis=1))
        rows[ending[:-1]] ^= rows[ending[1:]]
    return rows


def _unread(
    bits: UInt8[np.ndarray, "n m"],
    inverses: Float[np.ndarray, "n 2 2"],
    checks: Bool[np.ndarray, "k n"],
    odd: Bool[np.ndarray, "k m"],
) -> Float[np.ndarray, " m"]:
    """Σ over the strings y that pass, of Π_q inverse_q[y_q, bit_q], qubit by qubit.

    The running sum has one axis for the parity so far of each check that has begun and not ended.
    """
    weights = np.ones(bits.shape[1])
    active: list[int] = []
    for qubit, (inverse, own) in enumerate(zip(inverses, bits)):
        for check in np.flatnonzero(checks[:, qubit] & ~checks[:, :qubit].any(axis=1)).tolist():
            weights, active = np.stack([weights, 0 * weights]), [check, *active]
        if len(active) > _MOST_OPEN:
            raise ValueError(
                f"Undoing readout errors needs at most {_MOST_OPEN} generators across any place in "
                "the line of qubits. Number neighbours closer, or state a tolerance instead."
            )
        flipped = np.flip(weights, tuple(np.flatnonzero(checks[active, qubit])))
        weights = inverse[0, own] * weights + inverse[1, own] * flipped
        for check in [c for c in active if not checks[c, qubit + 1 :].any()]:
            even_part, odd_part = np.moveaxis(weights, active.index(check), 0)
            weights = np.where(odd[check], odd_part, even_part)
            active.remove(check)
    return weights
