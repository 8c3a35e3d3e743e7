"""Averaged signals after pulses, with calibration points among the rows."""

import math
from functools import reduce

import numpy as np
from jaxtyping import Float

from ....base.checks import require_host_memory
from ....measurements.data import Data
from ....measurements.signals import calibrated_values
from ...data import Conventions, Reading
from ..amounts import NO_ERRORS, read_errors
from ..columns import Codes, Table, joined_texts, joint_codes
from ..roles import CALIBRATION_POINT
from .bases import read_bases

_LEVELS = str.maketrans("gefGEF", "012012", " ")
_ENOUGH = 50  # repeats, from which their scatter is known to a tenth
_FEW_REPEATS = (
    f"The errors come from the scatter of fewer than {_ENOUGH} repeats, so no confidence level is "
    "guaranteed. Give more rows, or a column of errors."
)
_ASSUMED = (
    "the calibration points were prepared perfectly, and their errors act as they would on the "
    "least-squares state"
)


def read_signals(table: Table, conventions: Conventions) -> Reading:
    if not table.has("pulse"):
        raise ValueError("Signals need a column of pulses. State the role `pulse` (--column).")
    columns = table.all_of("pulse")
    codes, firsts = joint_codes([column.codes for column in columns])
    points = [list(map(CALIBRATION_POINT.fullmatch, joined_texts([c], firsts))) for c in columns]
    is_point = np.array([all(own) for own in zip(*points)])
    if is_point.all():
        raise ValueError("Every row is a calibration point. Add the signals after the pulses.")
    bases = read_bases(table.take(firsts[~is_point]), conventions, [])
    pulses, dim = len(bases.choices), math.prod(bases.dims)
    channels = table.all_of("signal")
    size = pulses * len(channels)
    require_host_memory(64.0 * size * (dim**2 + size), "These signals", "Use fewer qubits")

    levels = {"".join(map(str, own)): pulses + k for k, own in enumerate(np.ndindex(bases.dims))}
    names = ["".join(m[1] for m in own if m).translate(_LEVELS) for own in zip(*points)]
    groups = np.array([levels.get(name, -1) for name in names])
    groups[~is_point] = bases.rows
    groups = groups[codes]
    table.require(columns[0], groups >= 0, "does not give a level for each qubit. Correct it")
    if absent := [name for name, group in levels.items() if group not in groups]:
        raise ValueError(
            f"The calibration point `cal {absent[0]}` is missing. Add a row for each basis state."
        )

    signals = np.transpose([table.numbers(column) for column in channels])
    means, covariances = _averages(table, signals, groups)
    kets = [reduce(np.kron, [bases.kets[choice] for choice in own]) for own in bases.choices]
    measurement, values = calibrated_values(np.array(kets), means, covariances)
    notes = ["averaged signals, scaled by their calibration points", *bases.notes[1:]]
    data = Data(measurement, values, bases.dims, notes)
    if covariances is None:
        return Reading(data.noting(NO_ERRORS), groups)
    note = "the calibration's error is counted, and the means are mixed to have independent errors"
    return Reading(data.noting(note, assumptions=(_ASSUMED,)), groups)


def _averages(
    table: Table, signals: Float[np.ndarray, "rows c"], groups: Codes
) -> tuple[Float[np.ndarray, "g c"], Float[np.ndarray, "g c c"] | None]:
    """The mean of each group of rows, and its covariance: from their errors, or their scatter."""
    repeats, channels = np.bincount(groups), signals.shape[1]

    def averaged(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((len(repeats), *values.shape[1:]))
        np.add.at(sums, groups, values)
        return (sums.T / repeats).T

    means = averaged(signals)
    if columns := table.all_of("error"):
        if len(columns) != channels:
            raise ValueError("Each column of signals needs one of errors, in the same order.")
        errors = np.transpose([np.asarray(read_errors(table, True, c)) for c in columns])
        return means, (averaged(errors**2) / repeats[:, None])[:, None] * np.eye(channels)
    scatter = signals - means[groups]
    products = averaged(scatter[:, :, None] * scatter[:, None])
    if repeats.min() <= channels or not np.diagonal(products, 0, 1, 2).all():
        return means, None
    if repeats.min() < _ENOUGH:
        table.note(doubts=(_FEW_REPEATS,))
    return means, products / (repeats - 1)[:, None, None]
