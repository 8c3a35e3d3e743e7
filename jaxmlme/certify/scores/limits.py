"""A confidence limit on a sum of terms, from its scores. docs/claims.md has the proofs."""

import math

import numpy as np
from jaxtyping import Float
from scipy.special import rel_entr

from ...registers.shots import Shots
from ..confidence.background import poisson_range
from .scoring import Scores
from .terms import Sum

CALIBRATION_RISK = 0.4  # of a claim's. On many qubits its error is larger than that of the shots
_VARIANCE_RISK = 0.2  # of what is left, when the variance is taken from the scores
_EVENTS = 7  # on which the bound on a calibration's error rests


def limit(total: Sum, scores: list[Scores], sign: int, risk: float, *, binary: bool) -> float:
    """The upper limit for sign +1, and the lower for −1. `binary` scores are 0 or 1."""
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
    """Each of these bounds is a threshold on the same sum, so the least costs no further risk."""
    nats, whole = -math.log(risk), steps.max() * sizes.sum()
    # Scaled by the widest step, each shot lies in [0, 1], whether it starts at 0 or ends at 1.
    starts = np.clip(np.array([seen, seen + whole - steps @ sizes]) / whole, 0, 1)
    low, high = starts, np.ones(2)
    for _ in range(50):
        middle = (low + high) / 2
        inside = rel_entr(starts, middle) + rel_entr(1 - starts, 1 - middle) <= nats / sizes.sum()
        low, high = np.where(inside, middle, low), np.where(inside, high, middle)
    return min(whole * (high - starts).min(), math.sqrt(nats / 2 * steps**2 @ sizes))


def _variance(scores: Scores, mean: float) -> float:
    size = scores.counts.sum()
    return (
        (scores.values - mean) ** 2 @ scores.counts / (size - 1) if size > 1 else scores.spread**2
    )


def _bernstein(variance: float, step: float, fewest: float, risk: float) -> float:
    """With Maurer and Pontil's bound on the variance, from that of the sample."""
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
    variance = (
        poisson_range(np.sum(misread / sizes) * fewest**2, nats)[1] / (fewest * contrast) ** 2
    )
    first = math.sqrt(2 * variance * nats) + 2 * nats / (3 * fewest * contrast)  # Bernstein
    rest = math.sqrt((math.expm1(min(variance, 1)) - min(variance, 1)) / share)  # Chebyshev
    reach = sum(term.weight / (1 + (len(term.checks) == 1)) for term in total.terms)
    return reach * (first + rest) / (1 - first - rest) if first + rest < 1 else math.inf
