"""Counts by Pauli setting and outcome, and means of Pauli strings."""

import itertools
import re
from dataclasses import replace
from typing import Any

import numpy as np

from ....base.checks import require_host_memory
from ....measurements.base import annotated, calibration_of
from ....measurements.pauli import Pauli
from ....measurements.povm import POVM
from ....measurements.union import operators_of
from ....measurements.values import Values
from ....physics.paulis import pauli_matrix
from ...data import Conventions, Data, Reading
from ..amounts import NO_ERRORS, Amounts, read_amounts, read_errors, recovered
from ..cells import EIGENSTATES, local_kets
from ..columns import Codes, Numbers, Table, factorise, joined_texts, joint_codes
from .operators import as_counted, product_kets, projector_data
from .outcomes import Entry, Outcome, decode_outcomes, order_note

_ROUNDED = 5e-3  # the share of its shots by which a setting's rounded probabilities may be off

_EXCESS = 0.5  # a mean this far beyond ±1, and five errors more, is in some other unit


def read_outcomes(table: Table, conventions: Conventions) -> Reading:
    settings, outcomes = table.all_of("setting"), table.all_of("outcome")
    if len(outcomes) > 1 and None in {column.meaning.party for column in outcomes}:
        table.one("outcome")
    entry_of, firsts = joint_codes([column.codes for column in settings + outcomes])
    texts = joined_texts(settings, firsts), joined_texts(outcomes, firsts)
    entries = list(map(Entry, map(table.where, firsts), *texts))
    notes = ["table of settings and outcomes", order_note(conventions)]
    distinct, outcome_of = factorise(decode_outcomes(entries, conventions, notes))
    rows = outcome_of[entry_of]
    setting_of = factorise([(o.label, o.bits.isdigit()) for o in distinct])[1]
    ports = None
    if conventions.efficiency != 1 and all(o.bits.isdigit() for o in distinct):
        ports = np.array([list(outcome.bits) for outcome in distinct], int)[rows]
    amounts = read_amounts(table, conventions, setting_of[rows], ports)
    amounts = amounts._replace(notes=notes + amounts.notes)
    if any(_differ_within(a, setting_of[rows], rows) for a in (amounts.trials, amounts.exposures)):
        data = _one_by_one(table, distinct, rows, amounts, conventions)
    else:
        data = _by_setting(table, distinct, rows, amounts, conventions)
    polarised = any(re.search("[HVhv]", entry.setting + entry.outcome) for entry in entries)
    return Reading(replace(data, letters="HV" if polarised else "01"), entry_of)


def _differ_within(values: np.ndarray | None, settings: Codes, outcomes: Codes) -> bool:
    """Each setting is normalised by its own total, so only differences within one matter."""
    if values is None:
        return False

    def uneven(amounts: np.ndarray, groups: Codes) -> np.ndarray:
        means = np.bincount(groups, amounts) / np.bincount(groups)
        return np.bincount(groups, np.abs(amounts / means[groups] - 1) > 1e-12) > 0

    own = np.zeros(outcomes.max() + 1, int)
    own[outcomes] = settings
    return bool(np.any(uneven(values, settings) & uneven(np.bincount(outcomes, values), own)))


def _by_setting(
    table: Table, distinct: list[Outcome], rows: Codes, amounts: Amounts, conventions: Conventions
) -> Data:
    """Add up repeated rows. An outcome that is left out of its setting never occurred."""
    settings, setting_of = factorise([(o.label, o.bits.isdigit()) for o in distinct])
    measurement = Pauli([label for label, _ in settings], readout=conventions.use("readout"))
    dim = measurement.dim
    index = [int(o.bits, 2) if o.bits.isdigit() else int(o.bits == "odd") for o in distinct]
    places = (setting_of * dim + index)[rows]
    counts = np.bincount(places, amounts.counts, measurement.outcomes)
    notes = amounts.notes
    if conventions.readout is not None:
        notes.append("readout errors are in the operators")
    if amounts.exposures is not None:
        notes.append("exposures are equal within each setting, so they cancel")
    if amounts.trials is not None:
        sizes = np.array([2 ** (len(s) - s.count("I")) if bits else 2 for s, bits in settings])
        _account_for_shots(table, counts.reshape(-1, dim), places, amounts.trials, sizes, notes)
    data = Data(measurement, counts, (2,) * len(settings[0][0]), notes)

    if not all(bits for _, bits in settings):
        data = _with_parities(data, settings)
    data = as_counted(data, amounts, places)
    calibrated = calibration_of(measurement)
    data = replace(data, measurement=annotated(data.measurement, calibrated))
    if conventions.readout is not None and calibrated.calibration is None:
        data = data.noting(assumptions=("the readout matrices are exact",))
    return data


def _account_for_shots(
    table: Table, counts: np.ndarray, places: Codes, trials: Numbers, sizes: Codes, notes: list[str]
) -> None:
    """Check each setting's counts against its shots. One missing outcome gets the remainder."""
    column, dim = table.one("shots"), counts.shape[1]
    shots = np.bincount(places, trials, counts.size).reshape(counts.shape)
    listed = np.count_nonzero(shots, axis=1)
    missing = shots.max(axis=1) - counts.sum(axis=1)
    slack = (_ROUNDED if table.has("probability") else 0.0) * shots.max(axis=1) + dim / 2
    setting = places // dim
    complaint = "shots are fewer than this setting's counts. Correct them"
    table.require(column, (missing >= -slack)[setting], complaint)
    short = missing > slack
    fillable = (listed == sizes - 1) & (sizes == dim)
    complaint = "shots are more than this setting's counts, and outcomes are missing. List them all"
    table.require(column, (~short | fillable | (listed == sizes))[setting], complaint)
    counts += (shots == 0) * ((missing > 0.5) * fillable * missing)[:, None]
    if np.any(short & fillable):
        notes.append("the outcome that a setting leaves out has the rest of its shots")
    if lost := np.sum(missing * (short & ~fillable)) / shots.max(axis=1).sum():
        notes.append("shots that gave no outcome are left out")
        warning = f"{100 * lost:.2g}% of the shots gave no outcome, and are left out."
        table.note(warnings=(f"{warning} The result describes the rest.",))
        table.note(assumptions=("whether a shot is lost does not depend on its setting",))


def _with_parities(data: Data, settings: list[tuple[str, bool]]) -> Data:
    """A setting that gave only the eigenvalue of its product has two outcomes, then empty ones."""
    dim = data.measurement.dim
    operators = operators_of(data.measurement).reshape(-1, dim, dim, dim).copy()
    for own, (label, bits) in zip(operators, settings):
        if not bits:
            measured = int("".join("01"[letter != "I"] for letter in label), 2)
            odd = np.bitwise_count(np.arange(dim) & measured) % 2 == 1
            own[:2], own[2:] = [own[~odd].sum(axis=0), own[odd].sum(axis=0)], 0
    measurement = POVM(operators.reshape(-1, dim, dim), data.measurement.settings)
    return replace(data, measurement=measurement)


def _one_by_one(
    table: Table, distinct: list[Outcome], rows: Codes, amounts: Amounts, conventions: Conventions
) -> Data:
    """Outcomes with exposures or trials of their own are projectors."""
    labels, setting_of = factorise([outcome.label for outcome in distinct])
    dim = 2 ** len(labels[0])
    plain = np.array([o.bits.isdigit() and "I" not in o.label for o in distinct])
    index = [int(outcome.bits, 2) if ok else 0 for outcome, ok in zip(distinct, plain)]
    places = (setting_of * dim + index)[rows]
    require_host_memory(64 * len(labels) * dim**2, "These outcomes", "Use one exposure per setting")
    listings = np.bincount(places, minlength=len(labels) * dim).reshape(-1, dim)
    complaint = (
        "is in a file whose exposures differ within a setting, so an outcome that is left "
        "out has no known exposure. List every outcome of this setting equally often"
    )
    whole = (listings == listings[:, :1]).all(axis=1)[places // dim] & plain[rows]
    table.require(table.all_of("setting")[0], whole, complaint)
    if conventions.readout is not None:
        raise ValueError("Readout errors need one exposure time per setting. Leave `readout` out.")
    each = (itertools.product(*(EIGENSTATES[axis] for axis in label)) for label in labels)
    names = ["".join(states) for own in each for states in own]
    parts = zip(Amounts._fields, amounts[:4])  # those with a number for each row
    summed: dict[str, Any] = {name: np.bincount(places, a) for name, a in parts if a is not None}
    kets = product_kets(local_kets(names, plus=True))
    return projector_data(kets, amounts._replace(**summed), [])


def read_expectations(table: Table, conventions: Conventions) -> Reading:
    """Each row is a two-outcome setting (1 ± cP)/2, with c the readout calibration if given."""
    settings, every = table.all_of("setting"), np.arange(len(table.lines))
    texts = joined_texts(settings, every)
    entries = [Entry(table.where(row), text, "0") for row, text in enumerate(texts)]
    decoded = decode_outcomes(entries, Conventions(), [], any_width=True)
    are_strings = ["1" not in outcome.bits for outcome in decoded]
    table.require(settings[0], are_strings, "is no Pauli string. Write X, Y and Z")
    labels = [outcome.label for outcome in decoded]
    calibrated = table.has("raw_expectation") and table.has("calibration")
    raw = calibrated or not table.has("expectation")
    column = table.one("raw_expectation" if raw else "expectation")
    means = table.numbers(column)
    beyond = np.abs(means).max() > 1 and table.has("error")
    if not table.has("shots", "count") or beyond:
        return _as_values(table, labels, means, calibrated=calibrated)
    weight = table.one("count" if table.has("count") else "shots")
    contrast = np.ones(len(every))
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
