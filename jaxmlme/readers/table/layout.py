"""Each column's role, and from those the layout of a table.

A role comes from the user, or else from the title if the cells agree, or else from the cells.
Layouts with several counts in a row are then rewritten with one count in each.
"""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...base.text import abridged
from ...measurements.pauli import MAX_QUBITS
from ...physics.names import Lexicon, spelled
from .cells import as_basis, as_projector, is_label, is_outcome, looks_numeric
from .columns import AMOUNTS, FEW, LABELS, Column, Table, joint_codes, settle
from .titles import (
    Meaning,
    as_outcome_column,
    field_roles,
    is_corrected,
    meaning_of,
    party_of,
    scale_of,
    words_of,
)

_EPOCH = 1e9  # seconds since 1970 start here, and no exposure is that long
_CLOCK = re.compile(r"\d{1,2}:\d\d|\d{1,4}[-/.]\d\d?[-/.]\d{2,4}")
NO_HEADER = (
    "No known header was found. Start the table with `setting,outcome,count`, `projector,count`, "
    "`pauli,expectation,shots`, `qwp1,hwp1,count` or `phase,quadrature`."
)
_POSITIVE = re.compile(r"\d+\.?\d*(e\+?\d+)?")

_REPEATS = {"run", "repeat", "repetition", "rep", "trial", "scan", "round", "iteration"}


def lay_out(table: Table, stated: Mapping[str, str], states: Lexicon) -> tuple[str, Table]:
    """The kind of model, and the table with its roles and one count in each row."""
    _state_roles(table, stated)
    _split_errors(table)
    unstated = [column for column in table.columns if not column.stated]
    for column in unstated:
        column.meaning = _checked(column, meaning_of(column.title))
    _find_own_labels(table, unstated, states)
    if kind := _field_kind(table, unstated):
        return kind, table
    if grid := as_grid(table):
        return "projectors", grid
    _find_labels(table, [column for column in unstated if column.role is None])
    table = as_long(by_titles(table))
    kind = _kind(table)
    _find_counts(table, kind)
    return kind, table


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
            scale = scale_of(column.title)[0] or 1.0
            column.meaning = Meaning(role, party, own.seconds, hertz, outcome, scale=scale)
            column.stated = True


def _split_errors(table: Table) -> None:
    """4768±69 is two cells."""
    for column in [own for own in table.columns if own.mostly(re.compile(r"\d ?(±|\+/-)").search)]:
        parts = [re.split(r"±|\+/-", cell, maxsplit=1) + [""] for cell in column.raw]
        values, errors = ([own[k] for own in parts] for k in (0, 1))
        table.columns[table.columns.index(column)] = replace(column, raw=values)
        table.columns.append(Column(f"error of {column.title}", errors))


def _find_own_labels(table: Table, unstated: list[Column], states: Lexicon) -> None:
    kets = [label for label, entry in states.items() if entry.ndim == 1]
    bases = [label for label in states if label not in kets]
    free = [column for column in unstated if column.role not in ("input", "outcome")]
    free = [column for column in free if not column.mostly(looks_numeric)]
    for column in free if states else ():
        if column.mostly(lambda text: spelled(text, [*bases, *"XYZ"])) and bases:
            column.meaning = Meaning("setting", party_of(column.title))
    for column in free if states else ():
        if column.role != "setting" and column.mostly(lambda text: spelled(text, kets)):
            role = "outcome" if table.has("setting") else "projector"
            column.meaning = Meaning(role, party_of(column.title))


def _field_kind(table: Table, unstated: list[Column]) -> str | None:
    """Points of phase space: samples, or a grid with the Wigner function."""
    roles = field_roles([c.title for c in unstated], {c.role for c in table.columns})
    if not roles or table.has("setting", "projector", "outcome", "qwp", "hwp"):
        for column in unstated:  # elsewhere these words say nothing that is understood
            if column.role in ("real", "imag", "wigner", "parity"):
                column.meaning = Meaning()
        return None
    for column in unstated:
        column.meaning = Meaning(roles[column.title]) if column.title in roles else column.meaning
    return "wigner" if table.has("wigner", "parity") else "heterodyne"


def _counts_up(column: Column) -> bool:
    """Row numbers: they rise by one, and may start again."""
    if len(column.head) <= FEW or not all(map(re.compile("[0-9]{1,9}").fullmatch, column.head)):
        return False
    values = np.array(column.head, int)
    rises = np.diff(values) == 1
    return bool(np.all(rises | (values[1:] == values[0])) and rises.mean() > 0.7)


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


def _find_labels(table: Table, unknown: list[Column]) -> None:
    """Columns of labels that their titles do not announce, such as `Alice` and `Bob`."""
    wide = sum(bool(as_outcome_column(c.title)) and c.is_numeric for c in table.columns) > 1
    has_outcomes = wide or table.has("outcome")
    names_bases = has_outcomes and not table.has("setting")
    for column in table.columns:
        if column.stated or column.role not in (None, "condition", "setting", "projector"):
            continue
        party = party_of(column.title)
        signs = column.mostly(is_outcome)
        if column.role == "projector" and names_bases:
            column.meaning = Meaning("setting", party)
        elif column.role in ("setting", "projector") or signs:
            continue
        elif column.mostly(as_basis) and (has_outcomes or not column.mostly(as_projector)):
            column.meaning = Meaning("setting", party)
        elif column.mostly(as_projector):
            column.meaning = Meaning("projector", party)
    for column in unknown:
        if column.role is not None:
            continue
        bases = [c for c in table.columns if c.role == "setting" and c.mostly(as_basis)]
        bits = all(is_outcome(text) for text in column.head) and len(set(column.head)) > 1
        first = not any(c.role == "outcome" and c not in unknown for c in table.columns)
        if bases and bits and first and not as_outcome_column(column.title):
            column.meaning = Meaning("outcome", party_of(column.title))
        elif not bases and column.mostly(as_projector):
            column.meaning = Meaning("projector", party_of(column.title))


def _kind(table: Table) -> str:
    if table.has("phase") and table.has("quadrature"):
        return "homodyne"
    if table.has("qwp", "hwp"):
        return "plates"
    if table.has("outcome") and (table.has("setting") or _has_phase_alone(table)):
        return "outcomes"
    expectations = table.having("expectation", "raw_expectation")
    if expectations and table.has("setting"):
        return "expectations"
    if table.has("projector", "setting"):
        return "projectors"
    if table.has("input") and table.has("outcome"):
        outcomes = table.having("outcome")
        if not all(c.mostly(as_projector) and not c.mostly(is_outcome) for c in outcomes):
            return "detector"
        for column in outcomes:
            column.meaning = column.meaning._replace(role="projector")
        return "projectors"
    raise ValueError(NO_HEADER)


def _has_phase_alone(table: Table) -> bool:
    return table.has("phase") and not table.has("projector", "input")


def _find_counts(table: Table, kind: str) -> None:
    """Without a column of counts, take `shots`, or the only column of numbers, or a row a shot."""
    if table.has(*AMOUNTS) or kind in ("homodyne", "expectations"):
        return
    shots = table.having("shots")
    unknown = [c for c in table.having(None, "expectation") if c.mostly(looks_numeric)]
    labels = [c.head for c in table.having(*LABELS, "input", "phase")]
    once = len(set(zip(*labels))) == len(labels[0])
    long = kind == "detector" or len(labels[0]) > 2 * FEW
    untitled = len(unknown) == 1 and re.fullmatch(r"column \d+", unknown[0].title)
    whole = len(unknown) == 1 and all(map(str.isdigit, unknown[0].head))
    corrected = [c for c in table.columns if c.role == "derived" and is_corrected(c.title)]
    corrected = [c for c in corrected if {"count", "coincidence"} & set(words_of(c.title))]
    if scaled := [column.title for column in unknown if scale_of(column.title)[0] != 1]:
        raise ValueError(
            f"{table.header}: the factor in {scaled[0]!r} is not understood. Give raw counts, or "
            "write the title as in `counts (x1000)`."
        )
    if len(corrected) == 1 and not unknown:
        corrected[0].meaning = Meaning("count")
    elif shots and not unknown:
        shots[0].meaning = Meaning("count")
    elif (untitled or (whole and once)) and not table.has("time", "shots"):
        unknown[0].meaning = Meaning("count")
    elif unknown and not (kind in ("outcomes", "detector") and not once):
        raise ValueError(
            f"{table.header}: no column is known to hold the counts, and {unknown[0].title!r} is "
            f"not understood. {settle(unknown[0].title)}"
        )
    elif kind not in ("outcomes", "detector") or (once and long and _is_listing(table)):
        raise ValueError(
            f"{table.header}: no column holds the counts. Add the raw ones, as `count`."
        )


def _is_listing(table: Table) -> bool:
    """Every setting has the same several rows, as in a table of counts that has lost them."""
    settings = [column.codes for column in table.having("setting", "input", "phase")]
    sizes = np.bincount(joint_codes(settings)[0])
    width = sum(len(column.head[0]) for column in table.having("outcome"))
    return bool(sizes.min() == sizes.max() > 1) and width <= MAX_QUBITS


def _is_single(text: str) -> bool:
    return len(as_projector(text) or "") == 1


def as_grid(table: Table) -> Table | None:
    """A matrix of counts: the first photon down the side, and the second along the top."""
    side, *others = [column for column in table.columns if column.role not in ("empty", "ignore")]
    top = [column for column in others if as_projector(column.title) and not column.stated]
    labelled = side.role == "input" or side.mostly(as_projector)
    if len(top) < 2 or side.role == "setting" or not labelled:
        return None
    single_titles = all(_is_single(column.title) for column in top)
    if side.role != "input" and single_titles and not side.mostly(_is_single):
        return None  # bases of one photon, with a column for each outcome
    if not all(column.is_numeric or not any(column.head) for column in top):
        return None
    if any(column.mostly(as_projector) or column.role in ("input", "setting") for column in others):
        return None
    names = re.split(r"[\\/]", re.sub(r"^column \d+$", "", side.title))
    parties = [party_of(name) for name in names] if len(names) == 2 else [party_of(names[0]), None]
    second = parties[0] is not None and parties[0] > (parties[1] or 1)
    side_meaning, top_meaning = Meaning("projector", 1 + second), Meaning("projector", 2 - second)
    note = f"the {'second' if second else 'first'} photon down the side"
    if side.role == "input" and side.stated or meaning_of(names[0]).role == "input":
        side_meaning, note = Meaning("input"), "the inputs down the side"
    elif meaning_of(names[-1]).role == "input":
        top_meaning, note = Meaning("input"), "the inputs along the top"
    side.meaning = side_meaning
    _mark_totals(others)
    long = _melt(table, {"count": top}, [c.title for c in top], top_meaning)
    filled = np.array([bool(text) for text in long.columns[-1].texts])[long.columns[-1].codes]
    if not filled.any():
        raise ValueError(f"{table.header}: the matrix is empty. Add the counts.")
    long.notes.append(f"a matrix of counts, with {note}")
    if not filled.all():
        long.notes.append("empty cells were not measured")
    return long.take(np.flatnonzero(filled))


def by_titles(table: Table) -> Table:
    """Projectors as titles, with a row for each run; or a column for each repeat."""
    free = [c for c in table.columns if not c.stated and c.is_numeric]
    top = [column for column in free if as_projector(column.title)]
    if len(top) > 1 and not table.has(*LABELS, *AMOUNTS):
        _mark_totals(table.columns)
        long = _melt(table, {"count": top}, [c.title for c in top], Meaning("projector"))
        long.notes.append("one column for each projector")
        return long
    words = {column: [w for w in words_of(column.title) if not w.isdigit()] for column in free}
    runs = [c for c in free if _REPEATS & set(words[c]) and re.search(r"\d", c.title)]
    alike = len({tuple(words[column]) for column in runs}) == 1
    if len(runs) < 2 or not alike or set(words[runs[0]]) - _REPEATS - {"count", "coincidence"}:
        return table
    if any(column not in runs for column in table.having(*AMOUNTS, "expectation")):
        return table
    _mark_totals(table.columns, "mean", "average")
    long = _melt(table, {"count": runs}, [column.title for column in runs], Meaning("index"))
    long.notes.append("one column for each repeat")
    return long


def as_long(table: Table) -> Table:
    """Rewrite a table that has a column for each outcome."""
    detector = table.has("input") and not table.has("projector", "qwp", "hwp")
    if not (table.has("setting", "qwp", "hwp") or detector) or table.has("outcome", "expectation"):
        return table
    several = sum(bool(as_outcome_column(column.title)) for column in table.columns) > 1
    if not (table.has("setting") or detector or several):
        return table
    for column in table.columns:
        found = None if column.stated else as_outcome_column(column.title)
        a_word = column.meaning.weak and column.title.isalpha()  # such as t, for the time
        if found and column.role not in (*LABELS, "input") and not a_word:
            column.meaning = found
    untitled = [c for c in table.columns if c.role is None and re.fullmatch(r"column \d+", c.title)]
    bases = [as_basis(c.head[0]) or "" for c in table.having("setting")]
    if len(untitled) == 2 ** min(len("".join(bases)), 20) > 1 and not table.has(*AMOUNTS):
        for number, column in enumerate(untitled):
            column.meaning = Meaning("count", outcome=f"{number:0{len(''.join(bases))}b}")
        table.notes.append("the columns of counts are the outcomes in binary order")
    blocks: dict[str, list[Column]] = {}
    for column in table.columns:
        if column.meaning.outcome is not None:
            blocks.setdefault(str(column.role), []).append(column)
    if not blocks:
        return table
    for role, block in blocks.items():
        block.sort(key=lambda column: str(column.meaning.outcome))
        for first, second in zip(block, block[1:]):
            if first.meaning.outcome == second.meaning.outcome:
                raise ValueError(
                    f"{table.header}: the columns {first.title!r} and {second.title!r} could both "
                    f"be the {role} of one outcome. {settle(second.title)}"
                )
    keys = {tuple(str(c.meaning.outcome) for c in block) for block in blocks.values()}
    units = [{(c.meaning.hertz, c.meaning.scale) for c in block} for block in blocks.values()]
    whole = [c for c in table.having(*AMOUNTS, "background") if not c.meaning.outcome]
    for column in whole:  # a sum over the outcomes, or a background that may be one
        column.meaning = Meaning("shots") if column.role == "count" else Meaning()
    if len(keys) > 1 or max(map(len, units)) > 1:
        raise ValueError(
            f"{table.header}: the columns of outcomes differ in kind or unit. Give every outcome "
            "the same columns."
        )
    _require_every_outcome(table, next(iter(blocks.values())))
    long = _melt(table, blocks, list(keys.pop()), Meaning("outcome", outcome="title"))
    long.notes.append("one column for each outcome, where an empty cell is 0")
    return long


def _require_every_outcome(table: Table, block: list[Column]) -> None:
    """An outcome may never occur. But where all others always do, its column was lost."""
    filled = [column for column in block if any(column.head)]
    width = max(len(str(column.meaning.outcome)) for column in block)
    always = all(text not in ("", "0") for column in filled for text in column.head)
    numbered = any(re.search("[2-9]", str(column.meaning.outcome)) for column in block)
    whole = len(filled).bit_count() == 1 if numbered else len(filled) == 2**width
    if always and len(table.lines) > FEW and not whole:
        raise ValueError(
            f"{table.header}: an outcome has no column, or an empty one. Add it, with 0 where it "
            "never occurred."
        )


def _melt(table: Table, blocks: dict[str, list[Column]], keys: list[str], key: Meaning) -> Table:
    """One row for each row and key. The blocks have a column for each key."""
    size, melted = len(table.lines), [column for block in blocks.values() for column in block]
    rest = replace(table, columns=[column for column in table.columns if column not in melted])
    long = rest.take(np.repeat(np.arange(size), len(keys)))
    long.columns.append(Column("the titles", keys * size, meaning=key))
    for role, block in blocks.items():
        cells = [cell for row in zip(*(column.raw for column in block)) for cell in row]
        title = abridged([column.title for column in block], 4)
        meaning = block[0].meaning if block[0].meaning.outcome else Meaning(role)
        long.columns.append(Column(title, cells, meaning=meaning))
    return long


def _mark_totals(columns: list[Column], *other_titles: str) -> None:
    for column in columns:
        if column.title.lower() in ("total", "sum", *other_titles):
            column.meaning = Meaning("derived")
