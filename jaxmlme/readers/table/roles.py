"""Each column's role: from the user, from its title if the cells agree, or from the cells."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...files.numerals import looks_numeric
from ...physics.alphabet import PULSES, as_basis, as_projector, is_label, is_outcome, spelled
from ..data import Conventions
from .columns import AMOUNTS, FEW, LABELS, Column, Table
from .titles import (
    Meaning,
    as_outcome_column,
    field_roles,
    fitting_scale,
    meaning_of,
    party_of,
    scale_of,
)

# A table has one column of each of these roles, or one for each outcome.
SINGLE = (*AMOUNTS, "shots", "time", "background", "window", "expectation", "phase", "quadrature")
CALIBRATION_POINT = re.compile(r"(?i)cal(?:ib(?:ration)?)?[ _:-]*\|?([0-9gef][0-9gef ]*)[>⟩]?")

_EPOCH = 1e9  # seconds since 1970 start here, and no exposure is that long
_CLOCK = re.compile(r"\d{1,2}:\d\d|\d{1,4}[-/.]\d\d?[-/.]\d{2,4}")
_POSITIVE = re.compile(r"\d+\.?\d*(e\+?\d+)?")
_OF_PULSES = re.compile("(?i)^(?!.*(basis|bases|axis)).*(puls|rot|unitar|gate)")
_OF_INPUTS = re.compile("(?i)prep|input|init")


def assign_roles(table: Table, conventions: Conventions) -> None:
    _state_roles(table, conventions.roles())
    _split_errors(table)
    unstated = [column for column in table.columns if not column.stated]
    for column in unstated:
        column.meaning = _checked(column, meaning_of(column.title))
    labelled = _find_own_labels(table, unstated, conventions)
    _find_pulses(table, [column for column in unstated if column not in labelled], conventions)
    _find_field(table, unstated)
    _note_copies(table)


def _state_roles(table: Table, stated: Mapping[str, str]) -> None:
    for title, words in stated.items():
        numbered = enumerate(table.columns, 1)
        named = [column for n, column in numbered if title in (column.title.lower(), f"column {n}")]
        if not named:
            titles = ", ".join(repr(column.title) for column in table.columns)
            raise ValueError(f"There is no column {title!r}. Choose among {titles}.")
        for column in named:
            (role, _, key), own = words.partition(" "), meaning_of(column.title)
            hertz = own.hertz or 1.0 if role == "rate" else own.hertz if role != "count" else None
            outcome = key if role in (*AMOUNTS, "background") and key else None
            party = party_of(key or column.title)
            scale = fitting_scale(role, scale_of(column.title)[0]) or 1.0
            column.meaning = Meaning(role, party, own.seconds, hertz, outcome, scale=scale)
            column.stated = True


def give_way(table: Table) -> None:
    """A column whose title claims a role that the user gave to another is left out."""
    stated = {column.role for column in table.having(*SINGLE) if column.stated}
    if stated & set(AMOUNTS) and ("count" in stated or len(table.having("count")) > 1):
        stated.add("count")
    for column in table.having(*stated):
        of_one_outcome = any(c.stated and c.meaning.outcome for c in table.having(column.role))
        if not (column.stated or of_one_outcome):
            column.meaning = Meaning("displaced")


def _note_copies(table: Table) -> None:
    """A column of labels that was pasted twice would pass for another qubit."""
    columns = table.having(*LABELS, "input")
    titles = Counter(column.title for column in columns)
    copies = Counter((c.title, *c.head) for c in columns if titles[c.title] > 1)
    for (title, *_), count in copies.items():
        if count > 1:
            warning = f"The column {title!r} is there twice, and each is taken for another qubit."
            table.note(warnings=(f"{warning} If one is a copy, delete it.",))


def _split_errors(table: Table) -> None:
    """4768±69 is two cells."""
    for column in [own for own in table.columns if own.mostly(re.compile(r"\d ?(±|\+/-)").search)]:
        parts = [re.split(r"±|\+/-", cell, maxsplit=1) + [""] for cell in column.raw]
        values, errors = ([own[k] for own in parts] for k in (0, 1))
        table.columns[table.columns.index(column)] = replace(column, raw=values)
        table.columns.append(Column(f"error of {column.title}", errors))


def _checked(column: Column, meaning: Meaning) -> Meaning:
    """Drop a role that the cells contradict, and find the roles that need no title."""
    if not any(column.head) and not any(column.texts) and meaning.role not in AMOUNTS:
        return Meaning("empty")
    if meaning.weak or meaning.role in (None, "time"):
        if column.mostly(_CLOCK.search) and (meaning.weak or meaning.role is None):
            return Meaning("timestamp")
        if meaning.role != "time" and column.head[0] in ("0", "1") and _counts_up(column):
            return Meaning("index")
    if meaning.weak and meaning.role in ("setting", "projector"):
        return meaning if column.mostly(is_label) else Meaning("remark")
    if meaning.weak and meaning.role == "index":
        return meaning if _counts_up(column) or len(column.head) <= FEW else Meaning()
    if meaning.weak and meaning.role == "time" and all(map(_POSITIVE.fullmatch, column.head)):
        times = np.array(column.head, float)
        if times.min() > _EPOCH:
            return Meaning("timestamp")
        if len(times) > FEW and np.all(np.diff(times) > 0):
            return Meaning()  # a clock, or exposures that happen to rise
    return meaning


def _counts_up(column: Column) -> bool:
    """Row numbers: they rise by one, and may start again."""
    if len(column.head) <= FEW or not all(map(re.compile("[0-9]{1,9}").fullmatch, column.head)):
        return False
    values = np.array(column.head, int)
    rises = np.diff(values) == 1
    return bool(np.all(rises | (values[1:] == values[0])) and rises.mean() > 0.7)


def _find_own_labels(
    table: Table, unstated: list[Column], conventions: Conventions
) -> list[Column]:
    """The columns that are written in the labels of `states`."""
    if not conventions.states:
        return []
    kets, bases = conventions.own_labels(1), conventions.own_labels(2)
    free = [column for column in unstated if column.role not in ("input", "outcome")]
    free = [column for column in free if not column.mostly(looks_numeric)]
    settings = [c for c in free if bases and c.mostly(lambda t: spelled(t, [*bases, *"XYZ"]))]
    states = [c for c in free if c.role != "setting" and c.mostly(lambda t: spelled(t, kets))]
    for column in settings:
        column.meaning = Meaning("setting", party_of(column.title))
    for column in states:
        if column not in settings:
            role = "outcome" if table.has("setting", "pulse") else "projector"
            column.meaning = Meaning(role, party_of(column.title))
    return settings + states


def _find_pulses(table: Table, unstated: list[Column], conventions: Conventions) -> None:
    """Columns of rotations, by their titles or by names that no basis has."""
    own = conventions.pulses or {}
    names = {*PULSES, *own, *"XYZxyz"}

    def is_pulse(text: str) -> object:
        return CALIBRATION_POINT.fullmatch(text) or spelled(text, names)

    def is_sure(column: Column) -> bool:
        telling = (t for t in column.texts[:50] if spelled(t, own) or not as_basis(t))
        by_cells = not column.is_numeric and any(map(is_pulse, telling))
        return by_cells or bool(_OF_PULSES.search(column.title))

    free = [column for column in unstated if column.role not in ("input", "outcome")]
    named = [column for column in free if column.mostly(is_pulse)]
    sure = [column for column in named if is_sure(column)]
    for column in sure:
        if _OF_INPUTS.search(column.title):
            column.meaning = Meaning("input", party_of(column.title))
    sure = [column for column in sure if column.role != "input"]
    # Beside bases or projectors, a pulse is the name of what was done to the state.
    others = [c for c in table.having("setting", "projector", "qwp") if c not in sure]
    others += [column for column in named if column.role != "input" and column not in sure]
    if any(set("".join(column.head).upper()) - set("IXY") for column in others):
        return
    if any(len(column.texts) > 1 for column in sure) or table.has("pulse") or not others:
        for column in sure + (others if sure or table.has("pulse") else []):
            if not column.stated:
                column.meaning = Meaning("pulse", party_of(column.title))


def _find_field(table: Table, unstated: list[Column]) -> None:
    """Points of phase space: samples, or a grid with the Wigner function."""
    roles = field_roles([c.title for c in unstated], {c.role for c in table.columns})
    if table.has("setting", "projector", "outcome", "pulse", "qwp", "hwp"):
        roles = {}
    for column in unstated:
        if column.title in roles:
            column.meaning = Meaning(roles[column.title])
        elif not roles and column.role in ("real", "imag", "wigner", "parity"):
            column.meaning = Meaning()  # elsewhere these words say nothing that is understood


def find_labels(table: Table) -> None:
    """Columns of labels that their titles do not announce, such as `Alice` and `Bob`."""
    unknown = table.having(None)
    wide = sum(bool(as_outcome_column(c.title)) and c.is_numeric for c in table.columns) > 1
    has_outcomes = wide or table.has("outcome")
    names_bases = has_outcomes and not table.has("setting", "pulse")
    for column in table.having(None, "condition", "projector"):
        party = party_of(column.title)
        if column.stated:
            continue
        if column.role == "projector" and names_bases:
            column.meaning = Meaning("setting", party)
        elif column.role == "projector" or column.mostly(is_outcome):
            continue
        elif column.mostly(as_basis) and (has_outcomes or not column.mostly(as_projector)):
            column.meaning = Meaning("setting", party, weak=True)
        elif column.mostly(as_projector):
            column.meaning = Meaning("projector", party)
    bases = table.has("pulse") or any(c.mostly(as_basis) for c in table.having("setting"))
    has_outcomes = table.has("outcome")
    for column in (column for column in unknown if column.role is None):
        bits = all(map(is_outcome, column.head)) and not as_outcome_column(column.title)
        telling = len(set(column.head)) > 1 or re.fullmatch(r"(?i)q(ubit)?.?\d+", column.title)
        if bases and bits and telling and not has_outcomes:
            column.meaning = Meaning("outcome", party_of(column.title))
        elif not bases and column.mostly(as_projector):
            column.meaning = Meaning("projector", party_of(column.title))
