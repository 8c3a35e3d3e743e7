"""The layout of a table. One with several counts in a row is rewritten with one count in each."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ...base.text import abridged
from ...files.numerals import looks_numeric
from ...measurements.pauli import MAX_QUBITS
from ...physics.alphabet import as_basis, as_projector, is_outcome
from .columns import AMOUNTS, FEW, LABELS, Column, Table, joint_codes, settle
from .header import NO_HEADER
from .roles import CALIBRATION_POINT, find_labels, give_way
from .titles import (
    SIGNAL_TITLE,
    Meaning,
    as_outcome_column,
    is_corrected,
    meaning_of,
    party_of,
    scale_of,
    words_of,
)

_REPEATS = {"run", "repeat", "repetition", "rep", "trial", "scan", "round", "iteration"}
_EVEN, _ROUNDED_SUM = 1e-3, 0.02  # by which totals may differ from each other, and from 1


def lay_out(table: Table) -> tuple[str, Table]:
    """The kind of model, and the table with one count in each row."""
    if table.has("real") and table.has("imag"):
        return "wigner" if table.has("wigner", "parity") else "heterodyne", table
    if _has_signals(table):
        return "signals", table
    give_way(table)
    if not any(c.stated and not c.meaning.outcome for c in table.having(*AMOUNTS, "expectation")):
        if grid := as_grid(table):
            return "projectors", grid
        find_labels(table)
        table = as_long(by_titles(table))
    else:
        find_labels(table)
    kind = _kind(table)
    _find_counts(table, kind)
    return kind, table


def _has_signals(table: Table) -> bool:
    """Whether pulses were followed by averaged signals, whose columns then get that role."""
    points = (CALIBRATION_POINT.fullmatch(t) for c in table.having("pulse") for t in c.texts)
    if not table.has("signal") and any(points):
        for column in table.columns:
            if SIGNAL_TITLE.search(column.title) and not column.stated and column.role != "error":
                column.meaning = Meaning("signal")
    return table.has("signal")


def _kind(table: Table) -> str:
    if table.has("phase") and table.has("quadrature"):
        return "homodyne"
    if table.has("qwp", "hwp"):
        return "plates"
    if table.has("outcome") and (table.has("setting", "pulse") or _has_phase_alone(table)):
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
    if table.has("pulse"):
        raise ValueError(
            "Pulses need outcomes with their counts; or a column `signal`, and rows of calibration "
            "points such as `cal 0` and `cal 1` among the pulses. Add those."
        )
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
        settings = [column.codes for column in table.having("setting", "pulse", "input", "phase")]
        distinct = len(joint_codes([*settings, shots[0].codes])[1])
        if settings and once and distinct == len(joint_codes(settings)[1]) < len(table.lines):
            doubt = f"{shots[0].title!r} is taken for the counts, but is the same for all outcomes"
            table.note(doubts=(f"The column {doubt} of a setting. Add a column `count`.",))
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
    elif once and long and sum(len(c.head[0]) for c in table.having("outcome")) <= FEW:
        warning = "No column holds counts, so each row is taken for one shot, but none repeats."
        table.note(warnings=(f"{warning} If the counts were lost, add them.",))


def _is_listing(table: Table) -> bool:
    """Every setting has the same several rows, as in a table of counts that has lost them."""
    settings = [column.codes for column in table.having("setting", "pulse", "input", "phase")]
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
    if len(top) < 2 or side.role in ("setting", "pulse") or not labelled:
        return None
    single_titles = all(_is_single(column.title) for column in top)
    if side.role != "input" and single_titles and not side.mostly(_is_single):
        return None  # bases of one photon, with a column for each outcome
    if not all(column.is_numeric or not any(column.head) for column in top):
        return None
    if any(column.mostly(as_projector) or column.role in ("input", *LABELS) for column in others):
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
    stated = [column for column in table.having("count") if column.meaning.outcome]
    top = stated or [column for column in free if as_projector(column.title)]
    if len(top) > 1 and not table.has(*LABELS) and (stated or not table.has(*AMOUNTS)):
        _mark_totals(table.columns)
        keys = [column.meaning.outcome or column.title for column in top]
        long = _melt(table, {"count": top}, keys, Meaning("projector"))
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
    has_settings = table.has("setting", "pulse") or detector
    if not (has_settings or table.has("qwp", "hwp")) or table.has("outcome", "expectation"):
        return table
    several = sum(bool(as_outcome_column(column.title)) for column in table.columns) > 1
    if not (has_settings or several):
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
        if len(untitled) == 2:
            require_two_counts(table, np.transpose([table.numbers(c) for c in untitled]))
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


def require_two_counts(table: Table, pairs: Float[np.ndarray, "s 2"]) -> None:
    """Two numbers with no titles may also be a mean and its error, or successes and trials."""
    totals = pairs.sum(axis=1)
    even = len(totals) > 1 and np.ptp(totals) <= _EVEN * totals.max()
    shares = np.all(abs(totals - 1) <= _ROUNDED_SUM)
    same_second = len(pairs) > 2 and pairs[0, 1] > 0 and not np.ptp(pairs[:, 1])
    if even or shares or not (np.any(pairs % 1) or same_second):
        return
    doubt = (
        "The two numbers of each setting do not look like the counts of 0 and 1. If they are a "
        "mean and its error, give a table of `pauli,expectation,error`. Else name each outcome."
    )
    if np.any(pairs % 1) and totals.max() < 2:
        raise ValueError(doubt)
    table.note(doubts=(doubt,))


def _require_every_outcome(table: Table, block: list[Column]) -> None:
    """An outcome may never occur. But where all others always do, its column was lost."""
    filled = [column for column in block if any(column.head)]
    width = max(len(str(column.meaning.outcome)) for column in block)
    always = all(text not in ("", "0") for column in filled for text in column.head)
    numbered = any(re.search("[2-9]", str(column.meaning.outcome)) for column in block)
    whole = len(filled).bit_count() == 1 if numbered else len(filled) == 2**width
    if always and len(table.lines) > FEW and not whole:
        raise ValueError(
            f"{table.header}: the title {block[0].title!r} names one outcome, but another has no "
            "column, or an empty one. Add it, with 0 where it never occurred. If this column "
            "holds all the counts, state its role `count` (--column)."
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
