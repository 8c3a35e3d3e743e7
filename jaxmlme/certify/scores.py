"""Confidence limits on a sum of parity checks, from the scores of single shots.

A shot's score says whether it passes the checks, with readout errors undone. docs/registers.md has
the proofs.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from ..measurements.shots import Shots
from ..physics.paulis import echelon
from .confidence.statistics import kl_inverse
from .confidence.tolerance import poisson_range
from .sums import Sum, Term

_MOST_OPEN = 10  # checks that may straddle one place in the line of qubits
_LEAST_CONTRAST = 0.05  # of a readout matrix that is to be inverted
_VARIANCE_RISK = 0.2  # of what is left, when the variance is taken from the scores
_EVENTS = 7  # on which the bound on a calibration's error rests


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
    inverses, rows = readout_inverses(shots, qubits), _shortened(checks, term.odd)
    values = _unread(bits, inverses, rows[:, : len(qubits)], rows[:, len(qubits) :][:, place])
    return Scores(values, counts[outcomes], np.abs(inverses).sum(axis=1).max(axis=1).prod())


def readout_inverses(shots: Shots, qubits: Int[np.ndarray, " k"]) -> Float[np.ndarray, "k 2 2"]:
    matrices = np.asarray(shots.readout)[qubits]
    for qubit in qubits[np.abs(np.linalg.det(matrices)) < _LEAST_CONTRAST][:1]:
        raise ValueError(f"The readout of qubit {qubit} cannot tell 0 from 1. Check its matrix.")
    return np.linalg.inv(matrices)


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


def limit(total: Sum, scores: list[Scores], sign: int, risk: float, *, binary: bool) -> float:
    """A confidence limit on a sum: the upper one for sign +1, and the lower for −1."""
    weights, sizes = np.array([(t.weight, s.counts.sum()) for t, s in zip(total.terms, scores)]).T
    means = np.array([own.values @ own.counts for own in scores]) / sizes
    steps = weights * [own.spread for own in scores] / sizes  # the most that one shot can change
    if binary:
        margin = _chernoff(weights @ (means if sign > 0 else 1 - means), steps, sizes, risk)
    else:
        variances = [_variance(own, mean) for own, mean in zip(scores, means)]
        margin = _bernstein(weights**2 / sizes @ variances, steps.max(), sizes.min(), risk)
    return total.constant + weights @ means + sign * (margin + total.slack)


def _chernoff(seen: float, steps: np.ndarray, sizes: np.ndarray, risk: float) -> float:
    """The margin of a sum of binary scores: the least of three bounds.

    That costs no further risk, since each bound is a threshold on the same sum.
    """
    nats, whole = -math.log(risk), steps.max() * sizes.sum()
    # Scaled by the widest step, each shot lies in [0, 1], whether it starts at 0 or ends at 1.
    starts = np.clip(np.array([seen, seen + whole - steps @ sizes]) / whole, 0, 1)
    high = kl_inverse(starts, nats / sizes.sum())
    return min(whole * (high - starts).min(), math.sqrt(nats / 2 * steps**2 @ sizes))


def _variance(scores: Scores, mean: float) -> float:
    size = scores.counts.sum()
    squares = (scores.values - mean) ** 2 @ scores.counts
    return squares / (size - 1) if size > 1 else scores.spread**2


def _bernstein(variance: float, step: float, fewest: float, risk: float) -> float:
    """Bernstein's margin, with Maurer and Pontil's bound on the variance from the sample's."""
    for_variance, for_mean = -np.log(risk * np.array([_VARIANCE_RISK, 1 - _VARIANCE_RISK]))
    deviation = variance**0.5 + step * (2 * for_variance * (1 + 1 / max(fewest - 1, 1))) ** 0.5
    return deviation * (2 * for_mean) ** 0.5 + 2 * step * for_mean / 3


def calibration_error(shots: Shots, total: Sum, risk: float) -> float:
    """How far the mean score is from the sum, to one side, as the readout matrices are estimates.

    The distance, times a ratio of determinants, is multilinear in the matrices' errors, which are
    independent and have mean 0. So it grows as the root of the number of qubits.
    """
    qubits = np.flatnonzero(np.any([term.checks.any(axis=0) for term in total.terms], axis=0))
    if shots.calibration is None or not qubits.size:
        return 0.0
    sizes: Float[np.ndarray, "n 2"] = np.asarray(shots.calibration)[qubits]
    misread, share = np.asarray(shots.readout)[qubits][:, [1, 0], [0, 1]], risk / _EVENTS
    nats, fewest = -math.log(share), sizes.min()
    worst = poisson_range(misread * sizes, nats + math.log(sizes.size))[1] / sizes
    if (contrast := 1 - worst.sum(axis=1).max()) <= 0:
        return math.inf
    # Σ e/N bounds the variance of the errors together. One shot adds at most 1/fewest² to it.
    scaled = poisson_range(np.sum(misread / sizes) * fewest**2, nats)[1]
    variance = scaled / (fewest * contrast) ** 2
    first = math.sqrt(2 * variance * nats) + 2 * nats / (3 * fewest * contrast)  # Bernstein
    rest = math.sqrt((math.expm1(min(variance, 1)) - min(variance, 1)) / share)  # Chebyshev
    reach = sum(term.weight / (1 + (len(term.checks) == 1)) for term in total.terms)
    return reach * (first + rest) / (1 - first - rest) if first + rest < 1 else math.inf
