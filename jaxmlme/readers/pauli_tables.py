"""Counts by Pauli setting and outcome, and Pauli expectation values."""

import re
from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.checks import require_memory
from ..base.paulis import pauli_matrix
from ..measurements import POVM, Pauli
from .data import Conventions, Data
from .polarisation import projector_data
from .table import Table, require

_EIGENKETS = {
    "X": np.array([[1, 1], [1, -1]]) / np.sqrt(2),
    "Y": np.array([[1, 1j], [1, -1j]]) / np.sqrt(2),
    "Z": np.eye(2),
}


class Tally(NamedTuple):
    where: str  # for messages, such as "Line 4"
    setting: str
    outcome: str
    shots: float


def read_long(table: Table, conventions: Conventions) -> Data:
    rows = zip(table.cells("setting"), table.cells("outcome"), table.counts())
    tallies = [Tally(f"Line {line}", s, outcome, n) for (line, s), (_, outcome), n in rows]
    data = pauli_data(tallies, conventions, "table of setting, outcome and count")
    return _with_exposures(data, table, tallies, conventions) if "time" in table.columns else data


def read_wide(table: Table, conventions: Conventions) -> Data:
    settings = table.cells("setting")
    entries = [
        (meaning.split()[1], setting, cell)
        for meaning in table.columns
        if meaning.startswith("outcome ")
        for (_, setting), cell in zip(settings, table.cells(meaning))
    ]
    counts = table.parse([(line, text or "0") for *_, (line, text) in entries], "count")
    tallies = [Tally(f"Line {cell[0]}", s, o, n) for (o, s, cell), n in zip(entries, counts)]
    return pauli_data(tallies, conventions, "table with one column per outcome")


def pauli_data(tallies: list[Tally], conventions: Conventions, kind: str) -> Data:
    """Add up repeated rows. An outcome that is left out of its setting never occurred."""
    labels, places = _places(tallies, conventions)
    measurement = Pauli(labels, readout=conventions.use("readout"))
    counts = np.bincount(places, [tally.shots for tally in tallies], measurement.outcomes)
    order = "in the same order" if conventions.bit_order == "same" else "in reverse"
    notes = [kind, f"first qubit leftmost in settings, outcome bits {order}, 0 is eigenvalue +1"]
    notes += ["readout errors are in the operators"] * (conventions.readout is not None)
    return Data(measurement, counts, (2,) * len(labels[0]), tuple(notes))


def _labels(settings: Iterable[tuple[str, str]]) -> list[str]:
    labels: list[str] = []
    for where, setting in settings:
        labels.append(label := re.sub(r"[\s,_⊗-]", "", setting).upper())
        if not re.fullmatch("[IXYZ]+", label) or len(label) != len(labels[0]) or setting[0] == "-":
            raise ValueError(
                f"{where}: the setting {setting[:40]!r} is not a Pauli label like the others. "
                "Write one of X, Y and Z for every qubit."
            )
    if not labels:
        raise ValueError("There are no counts. Add at least one setting with its outcomes.")
    Pauli(labels[:1])  # refuses too many qubits before any index is formed
    return labels


def _places(tallies: list[Tally], conventions: Conventions) -> tuple[list[str], list[int]]:
    """The distinct settings, and each tally's position in the vector of counts."""
    labels = _labels((tally.where, tally.setting) for tally in tallies)
    rank = {label: i for i, label in enumerate(dict.fromkeys(labels))}
    qubits, reverse = len(labels[0]), conventions.use("bit_order") == "reversed"
    outcomes = [re.sub(r"^0b|[\s_|<>⟩]|\.0+$", "", tally.outcome) for tally in tallies]
    if qubits == 1 and {"-1", "+1"} & set(outcomes):
        outcomes = [{"+1": "0", "1": "0", "-1": "1"}.get(outcome, "?") for outcome in outcomes]
    # Outcomes are numbers 0 to 2^n − 1 only if all could be, and some cannot be bits.
    numbered = any(re.search("[2-9]", outcome) for outcome in outcomes) and all(
        re.fullmatch("0|[1-9][0-9]{0,5}", outcome) and int(outcome) < 2**qubits
        for outcome in outcomes
    )
    places = []
    for tally, label, bits in zip(tallies, labels, outcomes):
        if numbered or re.fullmatch("0x[0-9a-fA-F]{1,8}", bits):
            bits = format(int(bits, 0), "b")
        elif re.fullmatch(f"[+-]{{{qubits}}}", bits):
            bits = bits.replace("+", "0").replace("-", "1")
        if not re.fullmatch(f"[01]{{1,{qubits}}}", bits):
            raise ValueError(
                f"{tally.where}: the outcome {tally.outcome[:40]!r} does not fit {qubits} "
                "qubits. Write one bit per qubit, with 0 for eigenvalue +1."
            )
        bits = bits.zfill(qubits)[:: -1 if reverse else 1]
        # The bit of a qubit marked I is not part of the measurement, so it is summed over.
        bits = "".join("0" if letter == "I" else bit for letter, bit in zip(label, bits))
        places.append(rank[label] * 2**qubits + int(bits, 2))
    return list(rank), places


def _with_exposures(
    data: Data, table: Table, tallies: list[Tally], conventions: Conventions
) -> Data:
    """Each setting is normalised by its own total, so only differences within one matter."""
    (labels, places), times = _places(tallies, conventions), table.numbers("time")
    dim = data.measurement.dim
    exposures = np.bincount(places, times, len(data.counts))
    setting_of = np.array(places) // dim
    even = [
        np.ptp(times[setting_of == s]) == 0 or np.ptp(row[row > 0]) <= 1e-12 * row.max()
        for s, row in enumerate(exposures.reshape(-1, dim))
    ]
    if all(even):
        note = "exposure times are equal within each setting, so they cancel"
        return replace(data, notes=(*data.notes, note))
    listings = np.bincount(places, minlength=len(exposures)).reshape(-1, dim)
    whole = (listings == listings[:, :1]).all(axis=1) & ["I" not in label for label in labels]
    complaint = (
        "is in a file whose exposure times differ within a setting, so an outcome that is left "
        "out has no known exposure. List every outcome of this setting equally often"
    )
    require(table.cells("setting"), whole[setting_of], complaint)
    if conventions.readout is not None:
        raise ValueError("Readout errors need one exposure time per setting. Leave `readout` out.")
    require_memory(64 * len(exposures) * dim, "These outcomes", "Use one exposure per setting")
    kets = np.concatenate([reduce(np.kron, [_EIGENKETS[c] for c in label]) for label in labels])
    return projector_data(kets, data.counts, exposures, data.notes)


def read_expectations(table: Table, conventions: Conventions) -> Data:
    """Each row is a two-outcome setting (1 ± cP)/2, with c the readout calibration if given."""
    if not {"shots", "count"} & set(table.columns):
        raise ValueError("Expectation values need their weight. Add a column `shots`.")
    labels = _labels((f"Line {line}", text) for line, text in table.cells("setting"))
    calibrated = {"raw_expectation", "calibration"} <= set(table.columns)
    column = "raw_expectation" if calibrated else "expectation"
    means, shots = table.numbers(column), table.counts()
    contrast: Float[np.ndarray, " rows"] = np.ones(len(means))
    if calibrated:
        contrast = table.numbers("calibration")
        require(table.cells("calibration"), np.abs(contrast) <= 1, "is outside [-1, 1]. Correct it")
    complaint = "is outside [-1, 1]. Give the columns raw_expectation and calibration instead"
    require(table.cells(column), np.abs(means) <= 1, complaint)
    dim = 2 ** len(labels[0])
    require_memory(256 * len(labels) * dim**2, "These operators", "Give counts per setting")
    signs = np.array([1, -1])
    parities = np.array([c * pauli_matrix(label) for c, label in zip(contrast, labels)])
    operators = (np.eye(dim) + signs[:, None, None] * parities[:, None]) / 2
    measurement = POVM(operators.reshape(-1, dim, dim), np.arange(2 * len(labels)) // 2)
    counts = (shots[:, None] * (1 + signs * means[:, None]) / 2).ravel()
    notes = ["Pauli expectation values, each from its own shots", "first qubit leftmost"]
    notes += ["raw values, with the calibration in the operators"] * calibrated
    return Data(measurement, counts, (2,) * len(labels[0]), tuple(notes))
