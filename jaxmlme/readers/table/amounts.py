"""What each row says was counted: counts, exposure, background and trials, in true units."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from ...measurements.counted import Amounts
from ..data import Conventions
from .columns import Codes, Column, Numbers, Table, settle
from .titles import is_corrected, words_of

_NANOSECOND = 1e-9
_USUAL_WINDOWS = (0.05, 100.0)  # ns: a window with no unit in this range can be in no other
_LONGEST_WINDOW = 1e-5  # s: and one below this is in seconds
_SAME_RATIO = 0.05  # how far a rounded rate or probability may be from proportional to the counts
NO_ERRORS = "no errors are given, so all weigh the same, and there is no confidence level"
_NO_LEVEL = ", so no confidence level is guaranteed. Give the raw counts."

Ports = Int[np.ndarray, "rows n"]  # which of each qubit's two detectors counted
_UNWEIGHTED = "the numbers of counts are unknown, so there is no claim at a confidence level"


def read_amounts(
    table: Table, conventions: Conventions, groups: Codes, ports: Ports | None = None
) -> Amounts:
    """`groups` numbers the rows that share a normalisation."""
    notes: list[str] = []
    seconds = times = trials = None
    if table.has("time") and not (table.has("outcome") and not _amount_columns(table)):
        column = table.one("time")
        times = table.numbers(column)
        table.require(column, times > 0, f"is not a positive exposure time. {table.remedy}")
        seconds = times * (column.meaning.seconds or 1.0)
    if table.has("shots") and _amount_columns(table):
        column = table.one("shots")
        trials = _not_negative(table, column)
        table.require(column, trials > 0, f"is not a positive number of shots. {table.remedy}")

    counts, weighted = _counts(table, seconds, trials, groups, notes)
    exposures = times if weighted else None
    for column in table.all_of("efficiency"):
        gains = table.numbers(column)
        table.require(column, gains > 0, f"is not a positive efficiency. {table.remedy}")
        exposures = gains if exposures is None else exposures * gains
    if ports is not None and conventions.efficiency != 1:
        gains = _detector_gains(conventions.use("efficiency"), ports)
        exposures = gains if exposures is None else exposures * gains
        notes.append("each outcome is scaled by the efficiencies of its detectors")
    background = _background(table, conventions, seconds, notes)
    if background is not None and not weighted:
        raise ValueError(
            f"{table.header}: a background needs counts to go with. Add the counting time or shots."
        )
    if not weighted:
        notes.append(_UNWEIGHTED)
    return Amounts(counts, exposures, background, trials, weighted, notes)


def read_errors(table: Table, needed: Any = True, column: Column | None = None) -> Numbers | None:
    """Standard errors, which must be positive in the rows where they are `needed`."""
    table.recast(None, "unreadable error")  # beside means it is not harmless
    if not table.has("error"):
        return None
    column = column or table.one("error")
    errors = table.numbers(column) * column.meaning.scale
    if {"percent", "relative", "rel"} & set(words_of(column.title)):
        raise ValueError(f"{table.header}: {column.title!r} is relative. Give absolute errors.")
    table.require(column, (errors > 0) | ~np.asarray(needed), "is not a positive error. Correct it")
    return np.sqrt(abs(errors)) if {"var", "variance"} & set(words_of(column.title)) else errors


def read_angles(
    table: Table, columns: list[Column], conventions: Conventions, *, usual: str
) -> tuple[Float[np.ndarray, "columns rows"], str]:
    """Angles in radians. The unit comes from the option, the header, or custom, in that order."""
    angles = np.array([table.numbers(column) for column in columns])
    titles = " ".join(column.title for column in columns).lower()
    stated = "degrees" if re.search("deg|°", titles) else "radians" if "rad" in titles else None
    unit = conventions.use("angle_unit") or stated
    if unit is None:
        largest = np.abs(angles).max()
        if largest > 0 and (largest > 7) != (usual == "degrees"):
            raise ValueError(
                f"{table.header}: the angles reach {largest:g}, which does not look "
                f"like {usual}. State the unit with angle_unit (--angle-unit)."
            )
        unit = usual
    return np.radians(angles) if unit == "degrees" else angles, unit


def _detector_gains(efficiency: Any, ports: Ports) -> Numbers:
    given, qubits = np.ravel(efficiency), ports.shape[1]
    if given.size != 2 * qubits or given.dtype.kind not in "if" or not np.all(given > 0):
        raise ValueError(
            f"`efficiency` is {efficiency}. Give {2 * qubits} positive numbers: for each qubit in "
            "turn, that of its outcome 0 (H, D, R or transmitted), and that of the other."
        )
    return given.reshape(qubits, 2)[np.arange(qubits), ports].prod(axis=1)


def _amount_columns(table: Table) -> list[str]:
    return [role for role in ("count", "rate", "probability") if table.has(role)]


def _not_negative(table: Table, column: Column) -> Numbers:
    values = table.numbers(column, blank="0" if column.meaning.outcome else "")
    table.require(column, values >= 0, "is a negative count. Give raw counts")
    return values * column.meaning.scale


def _counts(
    table: Table, seconds: Numbers | None, trials: Numbers | None, groups: Codes, notes: list[str]
) -> tuple[Numbers, bool]:
    if not (roles := _amount_columns(table)):
        notes.append("each row is one shot")
        return np.ones(len(table.lines)), True
    column = table.one(roles[0])
    values = _not_negative(table, column)
    if column.role != "probability" and is_corrected(column.title):
        if table.has("background"):
            raise ValueError(
                f"{table.header}: {column.title!r} may have had the background taken off already. "
                "Give the raw counts beside it."
            )
        table.note(doubts=(f"The column {column.title!r} does not hold raw counts{_NO_LEVEL}",))
    for other in (c for c in table.columns if c.role in roles[1:]):
        scale = seconds if other.role == "rate" else trials
        _require_derived(table, other, values / (1.0 if scale is None else scale), groups)

    if column.role == "rate":
        if seconds is None:
            return values, False
        notes.append("counts are rate × time")
        scale = (column.meaning.hertz or 1.0) * seconds
        return recovered(table, column, values, values * scale, scale), True
    fractions = values.max() <= 1 and (values % 1).any()
    if column.role == "count" and not (fractions and trials is not None):
        return values if fractions else recovered(table, column, values, values, 1.0), True
    if "percent" in words_of(column.title) and values.max() > 1:
        values = values / 100
    if trials is None:
        return values, False
    complaint = "is a probability above 1. Write % in the title if it is one"
    table.require(column, values <= 1, complaint)
    notes.append("counts are probability × shots")
    return recovered(table, column, values, values * trials, trials), True


def recovered(
    table: Table, column: Column, values: Numbers, counts: Numbers, per_unit: Numbers | float
) -> Numbers:
    """The whole counts behind printed values, as 0.3333 × 3 = 1, if their digits can tell.

    A level rests on the law of whole counts. Others stay as they are, and claims then say so.
    """
    whole, steps = counts.round(), table.last_places(column, values) * per_unit
    rounding = np.abs(counts - whole) <= 1e-9 * counts
    if steps.max() > 1 + 1e-9:
        doubt = f"{column.title!r} has too few digits to give whole counts{_NO_LEVEL}"
        table.note(doubts=(f"The column {doubt}",))
    elif np.all(rounding | (np.abs(counts - whole) < steps)):
        return whole
    return np.where(rounding, whole, counts)


def _require_derived(table: Table, column: Column, counts: Numbers, groups: Codes) -> None:
    """A rate or probability beside the counts must add nothing, such as an unequal exposure."""
    values = _not_negative(table, column)
    totals, sums = (np.bincount(groups, a)[groups] for a in (counts, values))
    off = np.abs(counts * sums - values * totals)
    complaint = f"in {column.title!r} does not follow from the counts. {settle(column.title)[:-1]}"
    table.require(column, off <= _SAME_RATIO * counts.max() * sums, complaint, ask=True)
    table.used.append(column)


def _background(
    table: Table, conventions: Conventions, seconds: Numbers | None, notes: list[str]
) -> Numbers | None:
    if table.has("background"):
        column = table.one("background")
        told = column.meaning.hertz or column.stated or "count" in words_of(column.title)
        if table.has("rate") and not told:
            raise ValueError(
                f"{table.header}: beside a rate, {column.title!r} could be a rate or counts. "
                "Write (Hz) or (counts) in its title."
            )
        table.recast("derived", "singles", "window")
        background = _in_counts(table, column, seconds)
    elif table.has("singles") and (table.has("window") or conventions.window is not None):
        singles, window = table.all_of("singles"), _window(table, conventions)
        if len(singles) < 2 or seconds is None or any(c.meaning.outcome for c in table.columns):
            raise ValueError(
                f"{table.header}: accidentals need a time, and a column of singles for each "
                "detector of a row's one count. Give them, or a column of accidentals."
            )
        product = np.prod([_in_counts(table, column, seconds) for column in singles], axis=0)
        background = product * (window / seconds) ** (len(singles) - 1)
        notes.append("accidentals are the product of the singles and the window, over the time")
    else:
        return None
    return background if background.any() else None


def _in_counts(table: Table, column: Column, seconds: Numbers | None) -> Numbers:
    values = _not_negative(table, column)
    if column.meaning.hertz is None:
        return values
    if seconds is None:
        raise ValueError(f"{table.header}: {column.title!r} is a rate. Add a column `time`.")
    return values * column.meaning.hertz * seconds


def _window(table: Table, conventions: Conventions) -> Numbers | float:
    """In seconds."""
    if not table.has("window"):
        return float(conventions.use("window")) * _NANOSECOND
    column = table.one("window")
    values = _not_negative(table, column)
    if column.meaning.seconds or values.max() < _LONGEST_WINDOW:
        return values * (column.meaning.seconds or 1.0)
    usual = (values >= _USUAL_WINDOWS[0]) & (values <= _USUAL_WINDOWS[1])
    table.require(column, usual, "is a window of unknown unit. Write it in the title, as in (ps)")
    table.notes.append("the window is in ns")
    return values * _NANOSECOND
