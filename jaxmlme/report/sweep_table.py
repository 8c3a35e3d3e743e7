"""A sweep as one table for a paper."""

import math
from collections.abc import Sequence

from ..base.text import abridged
from . import summary
from .analysis import Merit
from .record import Record, TableForm
from .sweep import (
    axis_of,
    chosen_figures,
    claim_notes,
    claim_of,
    figures_of,
    has_level,
    level_name,
    title_of,
    tolerance_sentences,
)

_USUAL_FIGURES = 2  # as many as fit the width of a page
_ROUNDING = 1e-9  # of a last digit, so that an end of exactly 1 stays 1
_NO_LEVEL, _LOOSE = "†", "‡"
_MARKS = {
    _NO_LEVEL: "No confidence level is guaranteed.",
    _LOOSE: "The data may not fix this figure, and entropy then chooses its value.",
}


def paper_table(records: Sequence[Record], asked: Sequence[str]) -> tuple[list[Record], TableForm]:
    """A row for each state, and for each figure a column of values and one of intervals."""
    axis = axis_of(records)
    titles = [axis.title if axis.places == axis.names else "file"]
    columns = [axis.names]
    for key in chosen_figures(records, asked, _USUAL_FIGURES):
        merits = [figures_of(record).get(key) for record in records]
        places = summary.even_places([merit for merit in merits if merit])
        titles.append(title_of(merits))
        columns.append([_value(merit, places) for merit in merits])
        intervals = [_interval(merit, places) for merit in merits]
        if any(intervals):
            titles.append(level_name(records))
            marks = ["" if has_level(record) else _NO_LEVEL for record in records]
            columns.append([text and text + mark for text, mark in zip(intervals, marks)])
    if len(tolerance_sentences(records)) > 1:
        tolerances = [getattr(claim_of(record), "tolerance", None) for record in records]
        titles.append("ε")
        columns.append(
            ["" if own is None else f"{math.floor(1e4 * own) / 100:.2f}%" for own in tolerances]
        )
    cells = "".join(cell for column in columns[1:] for cell in column)
    marks = [f"{mark} {meaning}" for mark, meaning in _MARKS.items() if mark in cells]
    notes = [*_error_notes(records), *claim_notes(records), *marks, *_warnings(records, axis.names)]
    rows = [Record({}, paper_rows=[row], paper_notes=notes) for row in zip(*columns)]
    return rows, TableForm((), "", titles, layout=", with a row for each state")


def _value(merit: Merit | None, places: int) -> str:
    if merit is None:
        return ""
    return summary.with_error(merit, places) + ("" if merit.fixed else _LOOSE)


def _interval(merit: Merit | None, places: int) -> str:
    """Rounded outwards, so that it is still true."""
    if merit is None:
        return ""
    unit = 10.0**-places
    ends = []
    if merit.lower is not None:
        ends.append(f"{math.floor(merit.lower / unit + _ROUNDING) * unit:.{places}f}")
    if merit.upper is not None:
        ends.append(f"{math.ceil(merit.upper / unit - _ROUNDING) * unit:.{places}f}")
    if len(ends) == 1:
        return ("≥" if merit.upper is None else "≤") + ends[0]
    return "–".join(ends)


def _error_notes(records: Sequence[Record]) -> list[str]:
    analyses = (r.section.analysis for r in records if r.section and r.section.analysis)
    sizes = dict.fromkeys(str(analysis.samples) for analysis in analyses if analysis.samples)
    return [f"± is the scatter of {' or '.join(sizes)} resamples."] if sizes else []


def _warnings(records: Sequence[Record], names: Sequence[str]) -> list[str]:
    """Each warning once, after the states that it is about."""
    about: dict[str, list[str]] = {}
    for record, name in zip(records, names):
        if (section := record.section) is None:
            about.setdefault("Could not be read.", []).append(name)
            continue
        doubts = section.analysis.notes if section.analysis else []
        for warning in (*section.facts.warnings, *doubts, summary.unfinished(section.fit)):
            about.setdefault(warning, []).append(name)
    about.pop("", None)
    return [
        text if len(own) == len(records) else f"{abridged(own, 12)}: {text}"
        for text, own in about.items()
    ]
