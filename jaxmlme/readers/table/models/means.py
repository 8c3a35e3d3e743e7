"""Means of Pauli strings, with their shots or their errors."""

from typing import Any

import numpy as np

from ....base.checks import require_host_memory
from ....measurements.data import Data
from ....measurements.povm import POVM
from ....measurements.values import Values
from ....physics.paulis import pauli_matrix
from ...data import Conventions, Reading
from ..amounts import NO_ERRORS, read_errors, recovered
from ..columns import Numbers, Table, factorise
from .bases import LIKE_PULSES, read_bases

_ONE = 0.01  # by which the mean of the identity may miss 1, if its neighbours could be pulses
_EXCESS = 0.5  # a mean this far beyond ±1, and five errors more, is in some other unit


def read_expectations(table: Table, conventions: Conventions) -> Reading:
    """Each row is a two-outcome setting (1 ± cP)/2, with c the readout calibration if given."""
    bases = read_bases(table, Conventions(), ["0"])
    strings, flips = bases.as_paulis() or ([], bases.idle)
    complaint = "is no Pauli string. Write X, Y and Z"
    table.require(table.having("setting")[0], ~np.any(flips[bases.rows], axis=1), complaint)
    labels = [strings[setting] for setting in bases.rows]
    calibrated = table.has("raw_expectation") and table.has("calibration")
    raw = calibrated or not table.has("expectation")
    column = table.one("raw_expectation" if raw else "expectation")
    means = table.numbers(column)
    if "Z" not in "".join(labels) and not table.having("setting")[0].stated:
        is_identity = np.array([set(label) == {"I"} for label in labels])
        table.require(
            table.having("setting")[0], ~is_identity | (abs(means - 1) < _ONE), LIKE_PULSES
        )
    beyond = np.abs(means).max() > 1 and table.has("error")
    if not table.has("shots", "count") or beyond:
        return _as_values(table, labels, means, calibrated=calibrated)
    weight = table.one("count" if table.has("count") else "shots")
    contrast = np.ones(len(labels))
    shots = table.numbers(weight) * weight.meaning.scale
    table.require(weight, shots >= 0, "is a negative count. Give raw counts")
    if calibrated:
        contrast = table.numbers(table.one("calibration"))
        inside = np.abs(contrast) <= 1
        table.require(table.one("calibration"), inside, "is outside [-1, 1]. Correct it")
    complaint = "is outside [-1, 1]. Add a column `error`, or raw_expectation and calibration"
    table.require(column, np.abs(means) <= 1, complaint)
    table.recast("derived", "expectation", "raw_expectation", "time", but=column)

    dim = 2 ** len(labels[0])
    remedy = "Give a column `error` in place of the shots, or counts per setting"
    require_host_memory(
        256.0 * len(labels) * 4.0 ** min(len(labels[0]), 100), "These operators", remedy
    )
    signs = np.array([1, -1])
    parities = np.array([c * pauli_matrix(label) for c, label in zip(contrast, labels)])
    operators = (np.eye(dim) + signs[:, None, None] * parities[:, None]) / 2
    measurement = POVM(operators.reshape(-1, dim, dim), np.arange(2 * len(labels)) // 2)
    ups = recovered(table, column, means, shots * (1 + means) / 2, shots / 2)
    counts = np.c_[ups, np.maximum(shots - ups, 0.0)].ravel()
    if any("I" in label for label in labels):  # ZI and ZZ can be read off the same shots
        table.note(assumptions=("no two rows of the table share their shots",))
    notes = ["Pauli expectation values, each from its own shots", "first qubit leftmost"]
    data = Data(measurement, counts, (2,) * len(labels[0]), notes)
    return Reading(_noting_calibration(data) if calibrated else data, factorise(labels)[1])


def _noting_calibration(data: Data) -> Data:
    note = "raw values, with the calibration in the operators"
    return data.noting(note, assumptions=("the calibration is exact",))


def _as_values(table: Table, labels: list[str], means: Numbers, *, calibrated: bool) -> Reading:
    kept = np.array([set(label) != {"I"} for label in labels])
    contrast = table.numbers(table.one("calibration")) if calibrated else np.ones(len(labels))
    errors, notes = read_errors(table, kept), ["Pauli expectation values", "first qubit leftmost"]
    column = next(c for c in table.used if c.role in ("expectation", "raw_expectation"))
    if errors is None and len(labels) == 1:  # likelier a file that was cut short
        raise ValueError("A lone mean needs its weight. Add a column `shots` or `error`.")
    slack = 0.0 if errors is None else 5 * errors
    complaint = "is far from what a state can give. Scale the signals so that they run from -1 to 1"
    excess = np.where(kept, abs(means) - 1, abs(means - 1))
    table.require(column, excess <= _EXCESS + slack, complaint)
    table.recast("derived", "expectation", "shots", "count", "time", but=column)
    names = tuple(np.array(labels)[kept].tolist())
    observables: Any = names
    if calibrated:
        needed = 64.0 * len(labels) * 4.0 ** min(len(labels[0]), 100)
        require_host_memory(needed, "These observables", "Divide the values by their calibration")
        observables = [c * pauli_matrix(label) for c, label in zip(contrast[kept], names)]
    measurement = Values(observables, None if errors is None else errors[kept])
    notes += ["each has the Gaussian error beside it" if errors is not None else NO_ERRORS]
    data = Data(measurement, means[kept], (2,) * len(labels[0]), notes, names=names)
    return Reading(_noting_calibration(data) if calibrated else data, factorise(labels)[1])
