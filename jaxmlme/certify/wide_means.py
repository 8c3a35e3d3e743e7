"""Bounds from the means of Pauli strings that need no state, and so work at any width.

Each end is a weighted sum of the measured means, moved by so many of its standard errors.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import chdtri, ndtri

from ..base import policy
from ..base.checks import array_module
from ..base.status import Status
from ..measurements.base import as_counts
from ..measurements.model import Model
from ..measurements.shots import is_wide
from ..measurements.values import strings_of
from ..physics.paulis import Generators
from ..physics.stabilisers import element_of, generating_blocks, products
from ..runtime.members import unmarked
from .results import Bounds
from .wide_shots import as_bounds, first_alone, stabiliser_generators, with_threshold

Weights = Float[np.ndarray, "*batch k m"]  # of the measured means, in each of k sums


def needs_no_state(measurement: Any, asked: Sequence[str] | str) -> bool:
    """Whether these strings, or the generators of "ghz", are bounded with no state."""
    if is_wide(measurement):
        return True
    if (strings := strings_of(measurement)) is None or strings.qubits < policy.STATELESS_QUBITS[0]:
        return False
    if isinstance(asked, str):
        return False  # GHZ has other generators too, which a state would make use of
    return {own.upper().lstrip("+-−") for own in asked} <= set(strings.labels)


def string_bounds(
    measurement: Any, values: Any, strings: str | Sequence[str], options: tuple, simultaneous: bool
) -> Bounds:
    listed = [strings] if isinstance(strings, str) else strings
    means = _Means(
        measurement,
        values,
        Generators.of(listed, measurement._model.operators.strings.qubits),
        options,
    )
    risk = means.request.risk / (len(listed) if simultaneous else 1) / 2
    ends = [means.end(means.weights, means.constants, sign, risk) for sign in (-1, 1)]
    ends = [means.xp.where(means.measured, end, sign) for end, sign in zip(ends, (-1, 1))]
    found = means.as_bounds(ends, -1.0, simultaneous)
    return first_alone(found) if isinstance(strings, str) else found


def stabiliser_bounds(
    measurement: Any, values: Any, target: Any, options: tuple, simultaneous: bool
) -> Bounds:
    """1 − Σ (1 − g_j)/2 ≤ F ≤ min (1 + g_j)/2, for the means g_j of the generators."""
    generators = stabiliser_generators(target, measurement._model.operators.strings.qubits)
    means = _Means(measurement, values, generators, options)
    if means.missing and (others := _measured_generators(generators, means.model)):
        means = _Means(measurement, values, others, options)
    risk, count = means.request.risk / 2, len(generators.letters)
    lower = means.end(means.weights.sum(axis=-2, keepdims=True) / 2, 1 - count / 2, -1, risk)
    uppers = means.xp.where(means.measured, means.end(means.weights / 2, 0.5, 1, risk / count), 1)
    ends = [lower * means.measured.all(), uppers.min(axis=-1, keepdims=True)]
    return with_threshold(first_alone(means.as_bounds(ends, 0.0, simultaneous)), generators)


def _measured_generators(generators: Generators, model: Model) -> Generators | None:
    """Other generators of the same group, all among the measured strings, if there are any."""
    strings: Any = model.operators.strings
    letters = Generators.of(strings.labels, strings.qubits).letters
    blocks = generating_blocks([element_of(generators, own) for own in letters], strings.qubits)
    return products(generators, [block[0][1][0] for block in blocks]) if blocks else None


class _Means:
    """The measured means, and the best estimate that they give of each string that is asked."""

    def __init__(self, measurement: Any, values: Any, asked: Generators, options: tuple) -> None:
        self.model, (self.request, terms) = measurement._model, options
        self.values, self.errors = as_counts(measurement, values), unmarked(self.model.noise.errors)
        self.tolerance = terms.tolerance if self.request.stated else 0.0
        self.xp = array_module(self.values, self.errors, self.tolerance)
        names = np.array([asked.name(index) for index in range(len(asked.letters))])
        labels, signs = np.array(self.model.operators.strings.labels), 1.0 - 2 * asked.negative
        identity = names == "I" * len(labels[0])
        same = (names[:, None] == labels) & ~identity[:, None]
        self.measured, self.constants = same.any(axis=1) | identity, signs * identity
        self.missing = tuple(dict.fromkeys(names[~self.measured].tolist()))
        precisions = same / self.errors[..., None, :] ** 2
        totals = precisions.sum(axis=-1, keepdims=True) + ~same.any(axis=1, keepdims=True)
        self.weights: Weights = signs[:, None] * precisions / totals

    def end(self, weights: Weights, constants: Any, sign: int, risk: float) -> Any:
        """A confidence limit on each sum: the upper one for sign +1, and the lower for −1."""
        deviations = self.xp.linalg.norm(weights * self.errors[..., None, :], axis=-1)
        margin = -ndtri(policy.GAUSSIAN_RISK * risk) * deviations
        margin += self.tolerance * abs(weights).sum(axis=-1)
        return constants + (weights @ self.values[..., None])[..., 0] + sign * margin

    def misfit(self, tolerance: Any) -> Any:
        """Whether the means lie too far beyond ±1, or their repeats too far apart."""
        places, xp = self.model.operators.strings.distinct.places, self.xp
        repeats = 1.0 * (places == np.arange(places.max() + 1)[:, None])
        precisions = self.errors**-2
        pooled = (self.values * precisions) @ repeats.T / (precisions @ repeats.T)
        misses = abs(self.values - xp.clip(pooled, -1, 1)[..., places])
        # Repeats may be off in opposite directions, so twice the tolerance is allowed.
        deviance = xp.sum((xp.maximum(misses - 2 * tolerance, 0.0) / self.errors) ** 2, axis=-1)
        return deviance > chdtri(len(places), policy.MISFIT)

    def as_bounds(self, ends: list[Any], least: float, simultaneous: bool) -> Bounds:
        xp, shape = self.xp, self.values.shape[:-1]
        finite = (xp.isfinite(self.values + self.errors) & (self.errors > 0)).all(axis=-1)
        lower, upper = (xp.clip(end, least, 1) for end in ends)
        lower, upper = xp.minimum(lower, upper), xp.maximum(lower, upper)
        fields = {
            "lower": xp.where(finite[..., None], lower, -np.inf),
            "upper": xp.where(finite[..., None], upper, np.inf),
            "converged": xp.asarray(finite),
            "status": xp.where(finite, 0, int(Status.INVALID_COUNTS)).astype(np.int32),
            "misfit": self.misfit(0.0),
            "tolerance": xp.full(shape, self.tolerance),
            "by_setting": np.full(shape, False),
            "whole": np.full(shape, True),
            "refuted": self.misfit(self.tolerance),  # none is inferred, so a misfit refutes 0
        }
        return as_bounds(self.model, fields, self.request, simultaneous, self.missing)
