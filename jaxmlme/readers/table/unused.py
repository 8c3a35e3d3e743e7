"""Columns that no model used. Each is harmless, or the file is refused with a draft of options."""

import json
import re
from collections.abc import Iterable, Mapping

import numpy as np

from ...physics.names import Lexicon, qubit_names, spelled
from .cells import as_basis, as_projector, is_label, is_outcome, looks_numeric
from .columns import LABELS, Codes, Column, Table, joint_codes, settle
from .titles import meaning_of, party_of, words_of

# These say nothing about the state, and may differ between repeated runs.
_HARMLESS = {
    "empty": "empty",
    "ignore": "as asked",
    "index": "a row or run number",
    "timestamp": "a timestamp",
    "remark": "a remark",
    "derived": "derived from the counts",
    "error": "error bars, which the counts imply",
    "singles": "singles, with no coincidence window",
    "window": "a window, with no singles",
}
_CONSTANT = ("ambient", "condition", "phase", "time")  # harmless while they do not change
_FLAG = re.compile("(?i)true|false|yes|no|y|n|bad|invalid|fail(ed)?|skip|exclude|discard")
_MOST = 40  # entries of each kind


def account_for(table: Table, outcomes: Codes) -> list[str]:
    """Notes on every column. Rows with the same number in `outcomes` are added up."""
    used = [column for column in table.columns if column in table.used]
    notes = ["columns: " + ", ".join(f"{column.title!r} = {column.role}" for column in used)]
    repeats = len(outcomes) - outcomes.max() - 1
    unused = [column for column in table.columns if column not in used and column.role != "by"]
    left = [f"{column.title!r} ({_why_harmless(table, column, outcomes)})" for column in unused]
    if repeats:
        notes.append(f"{repeats} rows repeat an earlier outcome, and add to it")
        for line, text in table.comments:
            if table.lines[0] < line and meaning_of(text).role == "condition":
                raise ValueError(
                    f"Line {line}: the comment {text[:40]!r} may start another state, whose counts "
                    "would be added. Make it a column and use `by` (--by), or delete it."
                )
    return [*notes, "left out: " + ", ".join(left)] if left else notes


def _why_harmless(table: Table, column: Column, outcomes: Codes) -> str:
    if column.stated and column.role not in ("ignore", "error"):
        raise ValueError(
            f"{table.header}: this kind of table has no use for the role that was stated for "
            f"{column.title!r}. Check that role, and the columns that it needs beside it."
        )
    if column.role in _HARMLESS:
        return _HARMLESS[column.role]
    codes = column.codes
    changes = np.flatnonzero(codes != codes[0])
    numeric = column.is_numeric
    if not changes.size:
        if column.role in _CONSTANT or not numeric or column.texts[codes[0]] == "0":
            return "the same in every row"
        raise _not_understood(table, column, 0)

    joint, firsts = joint_codes([outcomes, codes])
    if joint.max() > outcomes.max():
        newest = np.maximum.accumulate(outcomes[firsts])
        row = firsts[np.flatnonzero(np.diff(newest, prepend=-1) == 0)[0]]
        raise ValueError(
            f"{table.where(row)} repeats an earlier outcome, but differs in the column "
            f"{column.title!r}. {_ways_on(column)}"
        )
    if column.role == "ambient":
        return "a reading of the room"
    meaningful = column.mostly(is_label)
    flags = any(map(_FLAG.fullmatch, column.texts))
    if column.role is None and not (numeric or meaningful or flags):
        return "text"
    raise _not_understood(table, column, changes[0])


def _not_understood(table: Table, column: Column, row: int) -> ValueError:
    text = column.texts[column.codes[row]]
    return ValueError(
        f"{table.where(row)}: the column {column.title!r} holds {text[:40]!r}, which is not "
        f"understood here and could change the meaning of the counts. "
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


def account_for_keys(extra: Mapping[str, object], stated: Mapping[str, str]) -> list[str]:
    """The same rule for the entries of a file that is not a table."""
    for key, role in stated.items():
        if role != "ignore" or key not in map(str.lower, extra):
            raise ValueError(f"This file has no column {key!r} that could take the role {role!r}.")
    for key, value in extra.items():
        kind = stated.get(key.lower()) or meaning_of(key).role
        harmless = kind in {*_HARMLESS, "ambient", "condition"} - {"singles", "window"}
        text = isinstance(value, str) and not _names_a_convention(words_of(key))
        if not (harmless or text or value is None):
            raise ValueError(
                f"The entry {key[:40]!r} is not understood, and could change the meaning of the "
                f"counts. Leave it out with columns={{{key[:40]!r}: 'ignore'}} (--ignore)."
            )
    return ["left out: " + ", ".join(map(repr, extra))] if extra else []


def _names_a_convention(words: Iterable[str]) -> bool:
    return bool({"order", "endian", "endianness", "handedness", "convention"} & set(words))


def template(columns: Iterable[str], kets: Iterable[str] = (), bases: Iterable[str] = ()) -> str:
    def entries(names: Iterable[str], value: str) -> list[str]:
        return [f"{json.dumps(name[:80], ensure_ascii=False)} = {value}" for name in names][:_MOST]

    roles = entries(columns, '"ROLE"')
    states = entries(kets, "[]  # a ket") + entries(bases, "[[], []]  # a ket for each outcome")
    lines = ["[columns]", *roles] if roles else []
    if states:
        lines += ["[states]", *states, '# Write complex amplitudes in quotes, as in [1, "0.5+1j"].']
    ending = "# Fill this in, save it as lab.toml, and add --options lab.toml."
    return "\n".join(["\n", *lines, ending]) if lines else ""


def template_for(table: Table, states: Lexicon) -> str:
    def unknown(column: Column) -> list[str]:
        known = (as_basis, as_projector, is_outcome, qubit_names, lambda t: spelled(t, states))
        strange = [t for t in column.texts[:500] if t and not any(test(t) for test in known)]
        words = (word for text in strange for word in re.split("[ ,;]+", text))
        return [word for word in words if not (looks_numeric(word) or word in states)]

    by_outcome = table.has("outcome") or any(c.meaning.outcome for c in table.columns)
    roles = ["projector", "input", "outcome"]
    if not by_outcome:
        roles.append("setting")
    untitled = [c for c in table.columns if c.role is None and any(c.head)]
    labels = [c for c in untitled if not (c.is_numeric or table.has("projector", "setting"))]
    kets = [w for c in table.columns if c.role in roles or c in labels for w in unknown(c)]
    bases = [w for c in table.columns if c.role == "setting" and by_outcome for w in unknown(c)]
    return template([c.title for c in untitled], dict.fromkeys(kets), dict.fromkeys(bases))
