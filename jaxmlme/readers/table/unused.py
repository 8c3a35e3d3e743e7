"""Columns that no model used. Each is harmless, or the file is refused."""

import re

import numpy as np

from ...base.text import abridged
from ...physics.alphabet import is_label
from .columns import LABELS, Codes, Column, Table, UnknownRoles, joint_codes, settle
from .titles import meaning_of, party_of

# These say nothing about the state, and may differ between repeated runs.
HARMLESS = {
    "empty": "empty",
    "ignore": "as asked",
    "displaced": "its role was given to another column",
    "index": "a row or run number",
    "timestamp": "a timestamp",
    "remark": "a remark",
    "derived": "derived from the counts",
    "error": "error bars, which the counts imply",
    "unreadable error": "error bars, which the counts imply",
    "singles": "singles, with no coincidence window",
    "window": "a window, with no singles",
}
_CONSTANT = ("ambient", "condition", "phase", "time")  # harmless while they do not change
_FLAG = re.compile("(?i)true|false|yes|no|y|n|bad|invalid|fail(ed)?|skip|exclude|discard")
_LISTED = 24  # columns in a note


def account_for(table: Table, outcomes: Codes) -> list[str]:
    """Notes on every column. Rows with the same number in `outcomes` are added up."""
    used = [column for column in table.columns if column in table.used]
    notes = ["columns: " + abridged([f"{c.title!r} = {c.role}" for c in used], _LISTED)]
    unused = [column for column in table.columns if column not in used and column.role != "by"]
    objections = {c.title: text for c in unused if (text := _objection(table, c, outcomes))}
    if objections:
        raise UnknownRoles(next(iter(objections.values())), list(objections))
    if repeats := len(outcomes) - outcomes.max() - 1:
        notes.append(f"{repeats} rows repeat an earlier outcome, and add to it")
        for line, text in table.comments:
            if table.lines[0] < line and meaning_of(text).role == "condition":
                raise ValueError(
                    f"Line {line}: the comment {text[:40]!r} may start another state, whose counts "
                    "would be added. Make it a column and use `by` (--by), or delete it."
                )
    left = [f"{column.title!r} ({why_harmless(column)})" for column in unused]
    return [*notes, "left out: " + ", ".join(left)] if left else notes


def why_harmless(column: Column) -> str | None:
    """The reason that a column can be left out, unless it tells repeated rows apart."""
    if column.role in HARMLESS:
        return HARMLESS[column.role]
    if not np.ptp(column.codes):
        zero = column.texts[column.codes[0]] == "0"
        fine = column.role in _CONSTANT or not column.is_numeric or zero
        return "the same in every row" if fine else None
    if column.role == "ambient":
        return "a reading of the room"
    flags = any(map(_FLAG.fullmatch, column.texts))
    telling = column.role or column.is_numeric or flags or column.mostly(is_label)
    return None if telling else "text"


def _objection(table: Table, column: Column, outcomes: Codes) -> str | None:
    if column.stated and column.role not in ("ignore", "error"):
        return (
            f"{table.header}: this kind of table has no use for the role that was stated for "
            f"{column.title!r}. Check that role, and the columns that it needs beside it."
        )
    if column.role in HARMLESS:
        return None
    joint, firsts = joint_codes([outcomes, column.codes])
    if joint.max() > outcomes.max():
        newest = np.maximum.accumulate(outcomes[firsts])
        row = firsts[np.flatnonzero(np.diff(newest, prepend=-1) == 0)[0]]
        return (
            f"{table.where(row)} repeats an earlier outcome, but differs in the column "
            f"{column.title!r}. {_ways_on(column)}"
        )
    if why_harmless(column):
        return None
    row = np.argmax(column.codes != column.codes[0])
    text = column.texts[column.codes[row]]
    return (
        f"{table.where(row)}: the column {column.title!r} holds {text[:40]!r}, which is not "
        "understood here and could change the meaning of the counts. "
        + (_as_label(column) if _may_be_a_label(column) else settle(column.title))
    )


def _may_be_a_label(column: Column) -> bool:
    """To leave out a qubit's column would add up its outcomes, and give another state."""
    named = column.role is None and party_of(column.title) and not column.title.startswith("column")
    labels = sum(map(is_label, column.head))
    return bool(column.role in LABELS or named or 4 * labels > len(column.head))


def _as_label(column: Column) -> str:
    return (
        "If it says what was measured on one qubit, write labels such as H, V, D or X, Y, Z in "
        f"it, and state its role, as in columns={{{column.title!r}: 'projector'}} (--column)."
    )


def _ways_on(column: Column) -> str:
    states = f"If it marks another state, fit each value with by={column.title!r} (--by)."
    if _may_be_a_label(column):
        return f"{_as_label(column)} {states}"
    return (
        f"{states} Only if these rows repeat one measurement of one state, add them up with "
        f"columns={{{column.title!r}: 'ignore'}} (--ignore)."
    )
