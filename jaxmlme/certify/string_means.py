"""From counts or a record of shots to the means of Pauli strings, with their errors."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..base.checks import require_host_memory
from ..base.status import Caution
from ..base.text import abridged
from ..measurements.base import annotated
from ..measurements.model import Caveats
from ..measurements.pauli import IDLE
from ..measurements.shots import Shots, as_shots
from ..measurements.values import Values, correlated
from ..physics.paulis import Generators
from ..physics.strings import as_strings
from .scores import readout_inverses
from .sums import settings_measuring

_BLOCK = 2**21  # scores that are held at once
_WITHOUT_CALIBRATION = (
    "The errors of these means leave out that of the readout calibration, so error bars from them "
    "are too small. Take error bars from the counts themselves."
)
_SHARED_SHOTS = (
    "These means share their shots, so their errors are not independent, and no confidence level "
    "is guaranteed. Make claims from the counts themselves."
)


def means(
    measurement: Any, counts: Any, strings: Sequence[str]
) -> tuple[Values, Float[np.ndarray, "*batch k"]]:
    """The means of Pauli strings in `Pauli` counts or a record of shots, as `Values` and values.

    Each mean pools all the settings that measure its string, with readout errors undone. Means of
    the same shots are not independent. Error bars allow for that, but claims state no level.
    The members of a batch share their average errors.

    Examples:
        >>> m, values = jm.means(jm.Pauli(["ZZ"]), [40, 10, 0, 50], ["ZZ", "ZI"])
        >>> print(values, m.errors.round(3))
        [0.8 0. ] [0.06 0.1 ]
    """
    shots, counts = as_shots(measurement, counts)
    if (asked := as_strings(strings, shots.qubits)) is None:
        raise ValueError('Pass `strings` as a list of Pauli strings, such as ["XX", "ZI"].')
    require_host_memory(48.0 * len(asked) ** 2, "The covariance of these means", "Take fewer")
    generators, members = (
        Generators.of(asked.labels, shots.qubits),
        counts.reshape(-1, shots.outcomes),
    )
    found = [_moments(shots, own, generators) for own in members]
    values, covariance = (
        np.array([own[0] for own in found]),
        sum(own[1] for own in found) / len(found),
    )

    known = shots._model.caveats
    caveats = Caveats(None, None, (_SHARED_SHOTS, *known.doubts), known.assumptions, known.warnings)
    if shots.readout is not None:
        caveats |= Caveats(assumptions=("the readout matrices are exact",))
    if shots.calibration is not None:
        warnings.warn(_WITHOUT_CALIBRATION, Caution, stacklevel=2)
        caveats |= Caveats(warnings=(_WITHOUT_CALIBRATION,))
    if shots._model.noise.lacks_statistics(counts).any():
        result = Values(asked.labels)
    else:
        errors = np.sqrt(np.diagonal(covariance))
        variances, directions = np.linalg.eigh(covariance / np.outer(errors, errors))
        result = correlated(Values(asked.labels, errors), directions * np.sqrt(variances.clip(0)))
    return annotated(result, caveats), values.reshape(*counts.shape[:-1], len(asked))


def _moments(
    shots: Shots, counts: Float[np.ndarray, " m"], strings: Generators
) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k k"]]:
    """The means, and their covariance from the scatter of the shots."""
    sizes = np.bincount(shots.settings, counts, len(shots.choices))
    measured, odd = settings_measuring(shots, strings, sizes)
    if (lacking := np.flatnonzero(~measured.any(axis=0))).size:
        names = abridged([strings.name(index) for index in lacking[:4]], 3)
        raise ValueError(f"No setting measures {names}. Leave out the strings that have none.")
    acts, totals, seen = strings.letters != IDLE, sizes @ measured, np.flatnonzero(counts)
    blocks = np.array_split(seen, -(-len(seen) * max(acts.shape) // _BLOCK))

    def scores(outcomes: np.ndarray) -> tuple[Float[np.ndarray, "k o"], Bool[np.ndarray, "k o"]]:
        settings = shots.settings[outcomes]
        return _products(shots, acts, outcomes) * (1 - 2 * odd[settings].T), measured[settings].T

    values = sum(np.multiply(*scores(block)) @ counts[block] for block in blocks) / totals
    squares = np.zeros((len(acts), len(acts)))
    for block in blocks:
        own, counted = scores(block)
        used = np.flatnonzero(counted.any(axis=1))
        deviations = ((own - values[:, None]) * counted)[used] * np.sqrt(counts[block])
        squares[np.ix_(used, used)] += deviations @ deviations.T
    # Shots that all agree do not show an error of 0, so each mean keeps that of half a dissenter.
    np.fill_diagonal(squares, np.maximum(np.diagonal(squares), 2.0))
    return values, squares / np.outer(totals, totals)


def _products(
    shots: Shots, acts: Bool[np.ndarray, "k n"], outcomes: np.ndarray
) -> Float[np.ndarray, "k o"]:
    """For each string and outcome, the product of its qubits' ±1, with readout errors undone."""
    qubits = np.flatnonzero(acts.any(axis=0))
    readings = np.tile([1.0, -1.0], (len(qubits), 1))  # for each qubit and bit
    if shots.readout is not None:
        readings = np.array([1.0, -1.0]) @ readout_inverses(shots, qubits)
    factors = np.take_along_axis(readings, shots.bits(qubits, outcomes), axis=1)
    chosen = 1.0 * acts[:, qubits]
    signs = 1 - 2 * (chosen @ (factors < 0) % 2)
    if shots.readout is None:
        return signs
    return signs * np.exp(chosen @ np.log(np.maximum(np.abs(factors), 1e-300)))
