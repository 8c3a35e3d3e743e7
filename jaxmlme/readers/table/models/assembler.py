"""The one assembler: from rows of a setting, an outcome and an amount to a measurement."""

import math
import re
from dataclasses import replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from ....base.checks import require_host_memory
from ....measurements.base import Measurement, annotated, calibration_of
from ....measurements.counted import Amounts, as_counted, projector_data
from ....measurements.data import Data
from ....measurements.outcomes import Bits, Tally
from ....measurements.pauli import MAX_QUBITS, Pauli
from ....measurements.product import in_bases, orientation_doubt
from ....measurements.shots import from_shots
from ....measurements.union import with_parities
from ....physics.alphabet import PAULI_BASES, bloch_axes
from ...data import Conventions, Reading
from ..amounts import read_amounts
from ..columns import Codes, Numbers, Table, factorise, joined_texts, joint_codes
from ..runs import note_unlike_runs
from .bases import Bases, read_bases
from .outcomes import Entries, read_digits

_ROUNDED = 5e-3  # the share of its shots by which a setting's rounded probabilities may be off
_NEGLIGIBLE = 1e-4  # the share of its shots that rounded expected counts may miss without a word
_ONE_SIGN = (
    "Each outcome is one sign for all {} qubits, and operators on so many take too many GiB. Give "
    "a bit for each qubit, or the means as `pauli,expectation,error`."
)
_SHOWN = 200  # outcomes that show how many qubits there are


class Rows(NamedTuple):
    """What each row of a table counted."""

    settings: Codes  # rows of one setting share their shots
    entries: Codes  # rows that were written alike
    outcomes: Codes  # the place within the setting
    sizes: Float[np.ndarray, " s"]  # how many outcomes each setting can have; inf if unknown


def read_entries(table: Table, setting_of: Codes) -> tuple[Entries, Codes]:
    columns = table.all_of("outcome")
    if len(columns) > 1 and None in {column.meaning.party for column in columns}:
        table.one("outcome")
    codes, firsts = joint_codes([setting_of, *(column.codes for column in columns)])
    texts = joined_texts(columns, firsts)
    return Entries(texts, setting_of[firsts], lambda entry: table.where(firsts[entry])), codes


def read_outcomes(table: Table, conventions: Conventions) -> Reading:
    shown = joined_texts(table.all_of("outcome"), np.arange(len(table.lines))[:_SHOWN])
    bases = read_bases(table, conventions, shown)
    qubits, wide = len(bases.dims), bases.kind == "scan" or len(bases.dims) > MAX_QUBITS
    if qubits > MAX_QUBITS and set(shown) <= {"0", "1"} and not bases.idle.any():
        raise ValueError(_ONE_SIGN.format(qubits))
    _require_matching_columns(table, qubits, shown)
    entries, entry_of = read_entries(table, bases.rows)
    digits, is_parity = read_digits(entries, bases, conventions, bases.notes)
    # A pulse keeps its own bits if readout errors act on them.
    plain = bases.kind == "Pauli" or (bases.kind == "pulses" and conventions.readout is None)
    if plain and (paulis := bases.as_paulis()):
        bases, flips = bases._replace(labels=paulis[0]), paulis[1]
        if flips.any():
            digits = digits ^ (flips[entries.settings] & ~is_parity[:, None])
    if is_parity.any() and (wide or bases.kind != "Pauli"):
        raise ValueError(_ONE_SIGN.format(qubits))

    settings = joint_codes([entries.settings, is_parity * 1])[0][entry_of]
    by_ports = conventions.efficiency != 1 and max(bases.dims) == 2 and not is_parity.any()
    amounts = read_amounts(table, conventions, settings, digits[entry_of] if by_ports else None)
    amounts = amounts._replace(notes=bases.notes + amounts.notes)
    note_unlike_runs(table, settings, entry_of, amounts.counts)
    rows = Rows(settings, entry_of, entry_of, np.full(settings.max() + 1, np.inf))
    if wide:
        data = _record(table, conventions, bases, rows, amounts, digits)
    else:
        places = np.ravel_multi_index(tuple(digits.T), bases.dims)[entry_of]
        rows = rows._replace(outcomes=places)
        data = _dense(table, conventions, bases, rows, amounts, is_parity[entry_of])

    written = table.having("setting")[:1] + table.having("outcome")[:1]
    polarised = bases.kind == "Pauli" and any(re.search("[HVhv]", c.head[0]) for c in written)
    polarised |= bases.kind == "Pauli" and bool({"H", "V"} & set(bases.names))
    data = replace(data, dims=bases.dims, letters="HV" if polarised else "01")
    return Reading(_noting_readout(data, conventions.readout), entry_of)


def _require_matching_columns(table: Table, qubits: int, shown: list[str]) -> None:
    """With a column for each qubit, those of the settings and of the outcomes must pair up."""
    settings, outcomes = table.having("setting", "pulse"), table.having("outcome")
    if len(settings) < 2 or outcomes[0].meaning.party is None:
        return
    unnumbered = any(column.meaning.party is None for column in settings)
    lost = len(outcomes) == 1 < qubits and set(shown) <= {"0", "1", "+1", "-1", "+", "-"}
    if lost or (unnumbered and table.all_of("outcome") != outcomes):
        raise ValueError(
            f"{table.header}: the columns of settings and of outcomes do not pair up. Give one of "
            "each for every qubit, with its number in the title."
        )


def _noting_readout(data: Data, readout: Any) -> Data:
    if readout is None:
        return data
    data = data.noting("readout errors are in the operators, as P(read row | true column)")
    if np.max(readout) <= 1:
        return data.noting(assumptions=("the readout matrices are exact",))
    doubt = orientation_doubt(np.asarray(readout))
    return data.noting(doubts=(doubt,)) if doubt else data


def _record(
    table: Table, conventions: Conventions, bases: Bases, rows: Rows, amounts: Amounts, bits: Bits
) -> Data:
    """Only the outcomes that occurred, for any number of qubits. `bits` are those of each entry."""
    if max(bases.dims) > 2:
        raise ValueError(f"Beyond {MAX_QUBITS} subsystems, all must be qubits. Keep fewer.")
    if amounts.background is not None or not amounts.weighted or is_uneven(rows, amounts):
        raise ValueError(
            "A register needs plain counts, or a row for each shot, with one exposure and one "
            "number of shots for each setting. Give those."
        )
    shots_left(table, rows, amounts)
    order = np.argsort(rows.settings, kind="stable")
    parts = np.split(order, np.cumsum(np.bincount(rows.settings))[:-1])
    results = [Tally(bits[rows.entries[own]], amounts.counts[own]) for own in parts]
    axes = bases.labels or bloch_axes(np.array(bases.kets))[bases.choices]
    shots, counts = from_shots(axes, results, conventions.use("readout"))
    return Data(shots, counts, None, amounts.notes)


def _dense(
    table: Table,
    conventions: Conventions,
    bases: Bases,
    rows: Rows,
    amounts: Amounts,
    parities: Any,
) -> Data:
    """Every outcome of every setting. One that is left out of its setting never occurred."""
    dim, firsts = math.prod(bases.dims), joint_codes([rows.settings])[1]
    basis_of, is_parity = bases.rows[firsts], parities[firsts]
    rows = rows._replace(sizes=np.where(is_parity, 2, dim >> bases.idle.sum(axis=1)[basis_of]))
    if is_uneven(rows, amounts):
        if conventions.readout is not None:
            raise ValueError("Readout errors need one exposure per setting. Leave `readout` out.")
        return _one_by_one(table, _kets(bases, basis_of), rows, amounts)
    if bases.labels is None:
        measurement = in_bases(bases.kets, bases.choices, conventions.use("readout"))
        names = tuple(" ".join(bases.names[choice] for choice in own) for own in bases.choices)
        return tallied(table, measurement, names, rows, amounts, basis_of)
    # Bases that differ only in the order of their outcomes are one setting.
    kinds, merged = factorise([(bases.labels[b], own) for b, own in zip(basis_of, is_parity)])
    pauli = Pauli([label for label, _ in kinds], readout=conventions.use("readout"))
    return tallied(
        table, with_parities(pauli, [own for _, own in kinds]), (), rows, amounts, merged
    )


def tallied(
    table: Table,
    measurement: Measurement,
    names: tuple[str, ...],
    rows: Rows,
    amounts: Amounts,
    merged: Codes,
) -> Data:
    """The counts of the rows, whose setting s is the measurement's `merged[s]`."""
    each = measurement.outcomes // (merged.max() + 1)
    places = merged[rows.settings] * each + rows.outcomes
    counts = np.bincount(places, amounts.counts, measurement.outcomes)
    if amounts.exposures is not None:
        amounts.notes.append("exposures are equal within each setting, so they cancel")
    rests = shots_left(table, rows, amounts, fill=rows.sizes == each)
    for setting in np.flatnonzero(rests):
        (absent,) = np.setdiff1d(np.arange(each), rows.outcomes[rows.settings == setting])
        counts[merged[setting] * each + absent] += rests[setting]
    data = as_counted(Data(measurement, counts, None, amounts.notes, names=names), amounts, places)
    known = measurement._model.caveats
    data = replace(data, measurement=annotated(data.measurement, calibration_of(measurement)))
    return data.noting(warnings=known.warnings)


def is_uneven(rows: Rows, amounts: Amounts) -> bool:
    """Whether trials or exposures differ within a setting. Differences between settings cancel."""

    def differ(values: Numbers, groups: Codes) -> np.ndarray:
        means = np.bincount(groups, values) / np.bincount(groups)
        return np.bincount(groups, np.abs(values / means[groups] - 1) > 1e-12) > 0

    for values in (amounts.trials, amounts.exposures):
        if values is not None and (by_row := differ(values, rows.settings)).any():
            outcomes, firsts = joint_codes([rows.settings, rows.outcomes])
            if np.any(by_row & differ(np.bincount(outcomes, values), rows.settings[firsts])):
                return True
    return False


def shots_left(
    table: Table, rows: Rows, amounts: Amounts, fill: Any = False
) -> Float[np.ndarray, " s"]:
    """Check each setting's counts against its shots.

    Return the rest of the shots, for settings to `fill` that leave out just one outcome.
    """
    settings, trials = rows.settings, amounts.trials
    totals = np.bincount(settings, amounts.counts)
    if trials is None:
        return 0 * totals
    shots = np.zeros(len(totals))
    of_all_runs = np.bincount(rows.entries, trials)[rows.entries]
    np.maximum.at(shots, settings, of_all_runs)
    in_every_run = np.bincount(settings, of_all_runs < shots[settings]) == 0
    shots = np.where(np.bincount(settings, trials != totals[settings]), shots, totals)
    listed = np.bincount(settings[joint_codes([settings, rows.outcomes])[1]])
    missing, sizes = shots - totals, rows.sizes
    # Rounding errors add up as a random walk.
    slack = np.sqrt(listed) + (_ROUNDED * shots if table.has("probability") else 0.0)

    column = table.one("shots")
    complaint = "shots are fewer than this setting's counts. Correct them"
    table.require(column, (missing >= -slack - listed / 2)[settings], complaint)
    fillable = (listed == sizes - 1) & in_every_run & fill
    complaint = "shots are more than this setting's counts, and outcomes are missing. List them all"
    table.require(column, ((missing <= slack) | fillable | (listed == sizes))[settings], complaint)
    rest = missing * (fillable & (missing > 0.5))
    if rest.any():
        amounts.notes.append("the outcome that a setting leaves out has the rest of its shots")
    if table.has("count") and not np.any(amounts.counts % 1):
        slack = np.minimum(slack, _NEGLIGIBLE * shots)
    if lost := np.sum(missing * ((missing > slack) & ~fillable)) / shots.sum():
        amounts.notes.append("shots that gave no outcome are left out")
        warning = f"{100 * lost:.2g}% of the shots gave no outcome, and are left out."
        table.note(warnings=(f"{warning} The result describes the rest.",))
        table.note(assumptions=("whether a shot is lost does not depend on its setting",))
    return rest


def _kets(bases: Bases, which: Codes) -> Complex[np.ndarray, "m d"]:
    """The ket of every outcome of these settings."""
    needed = 64.0 * len(which) * math.prod(bases.dims) ** 2
    require_host_memory(needed, "These outcomes", "Use one exposure per setting")
    if bases.labels is None:
        factors = [[bases.kets[choice] for choice in bases.choices[own]] for own in which]
    else:
        factors = [[PAULI_BASES.get(c, np.eye(2)) for c in bases.labels[own]] for own in which]
    return np.concatenate([reduce(np.kron, own) for own in factors])


def _one_by_one(
    table: Table, kets: Complex[np.ndarray, "m d"], rows: Rows, amounts: Amounts
) -> Data:
    """Outcomes with exposures or trials of their own are projectors."""
    dim = kets.shape[1]
    places = rows.settings * dim + rows.outcomes
    listings = np.bincount(places, minlength=len(kets)).reshape(-1, dim)
    complaint = (
        "is in a file whose exposures differ within a setting, so an outcome that is left "
        "out has no known exposure. List every outcome of this setting equally often"
    )
    whole = (listings == listings[:, :1]).all(axis=1) & (rows.sizes == dim)
    table.require(table.having("setting", "pulse")[0], whole[rows.settings], complaint)
    parts = zip(Amounts._fields, amounts[:4])  # those with a number for each row
    summed: dict[str, Any] = {name: np.bincount(places, a) for name, a in parts if a is not None}
    return projector_data(kets, amounts._replace(**summed), [])
