"""Several states side by side: their order, their names, one table for a paper and one picture."""

import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import plot
from ..base.text import abridged
from ..certify import results
from ..plot.canvas import Picture, caption, pyplot
from . import summary
from .analysis import Merit
from .record import Record, TableForm

# A minus is a sign only where it could be no hyphen.
_NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)")
_USUAL_FIGURES = 2  # as many as fit the width of a page
_NO_LEVEL, _LOOSE = "†", "‡"
_MARKS = {
    _NO_LEVEL: "No confidence level is guaranteed.",
    _LOOSE: "The data may not fix this figure, and entropy then chooses its value.",
}


def in_natural_order(records: Sequence[Record]) -> list[Record]:
    """Files whose names differ in their numbers alone take their places in rising order."""
    parts = [_NUMBER.split(record.fields["file"]) for record in records]
    families: dict[tuple[str, ...], list[int]] = {}
    for place, own in enumerate(parts):
        families.setdefault(tuple(own[::2]), []).append(place)
    ordered = list(records)
    for places in families.values():
        rising = sorted(places, key=lambda place: list(map(float, parts[place][1::2])))
        for place, source in zip(places, rising):
            ordered[place] = records[source]
    return ordered


class Axis(NamedTuple):
    title: str
    names: list[str]  # of the rows
    places: list[str]  # in a picture: numbers, if one number tells the rows apart


def axis_of(records: Sequence[Record]) -> Axis:
    files = [record.fields["file"] for record in records]
    if len(set(files)) == 1 and "by" in records[0].fields:
        labels = [record.fields["label"] for record in records]
        return Axis(records[0].fields["by"], labels, labels)
    folder = os.path.commonpath([os.path.dirname(os.path.abspath(file)) for file in files])
    names = [os.path.relpath(file, folder) for file in files]
    if len({Path(name).suffix for name in names}) == 1 and Path(names[0]).suffix[1:].isalnum():
        names = [
            name if Path(name).suffix[1:].isdigit() else os.path.splitext(name)[0] for name in names
        ]
    names = [
        f"{name}, {r.fields['label']}" if "by" in r.fields else name
        for name, r in zip(names, records)
    ]
    parts = [_NUMBER.split(name) for name in names]
    varying = [place for place, own in enumerate(zip(*parts)) if len(set(own)) > 1]
    if len(set(map(len, parts))) == 1 and len(varying) == 1 and varying[0] % 2:
        pattern = "".join("#" if place in varying else own for place, own in enumerate(parts[0]))
        return Axis(f"# in {pattern}", names, [own[varying[0]] for own in parts])
    return Axis("file", names, names)


def figures_of(record: Record) -> dict[str, Merit]:
    """The figures of merit. Without an analysis, they are the fit's own two."""
    if (section := record.section) is None:
        return {}
    if section.analysis is not None:
        return section.analysis.figures
    return {
        name: Merit(name, float(record.fields[name]), fixed=True) for name in ("purity", "entropy")
    }


def chosen_figures(records: Sequence[Record], asked: Sequence[str], usual: int) -> list[str]:
    """The figures that were asked for; or else all fidelities, and the first others."""
    keys = list(dict.fromkeys(key for record in records for key in figures_of(record)))
    for name in asked:
        if keys and name not in keys:
            raise ValueError(f"These data have no {name}. Choose among {', '.join(keys)}.")
    fidelities = sum(key.startswith("fidelity") for key in keys)
    return [name for name in asked if keys] or keys[: max(usual, fidelities)]


def _title(merits: Sequence[Merit | None]) -> str:
    return next(filter(None, merits)).title.partition(" (")[0]


def _has_level(record: Record) -> bool:
    return not (record.section and record.section.analysis and record.section.analysis.doubts)


def _claim(record: Record) -> results.Claim | None:
    analysis = record.section.analysis if record.section else None
    return analysis and (analysis.claim or analysis.verdict)


def _level_name(records: Sequence[Record]) -> str:
    confidence = next(filter(None, map(_claim, records))).confidence
    return "ML set" if confidence is None else f"{100 * confidence:.10g}% interval"


def paper_table(records: Sequence[Record], asked: Sequence[str]) -> tuple[list[Record], TableForm]:
    """A row for each state, and for each figure a column of values and one of intervals."""
    axis = axis_of(records)
    titles, columns = (
        ["file" if axis.places != axis.names else axis.title],
        [axis.names],
    )
    for key in chosen_figures(records, asked, _USUAL_FIGURES):
        merits = [figures_of(record).get(key) for record in records]
        places = summary.even_places([merit for merit in merits if merit])
        titles.append(_title(merits))
        columns.append([_value(merit, places) for merit in merits])
        intervals = [_interval(merit, places) for merit in merits]
        if any(intervals):
            titles.append(_level_name(records))
            marks = ["" if _has_level(record) else _NO_LEVEL for record in records]
            columns.append([text and text + mark for text, mark in zip(intervals, marks)])
    if len(_tolerance_sentences(records)) > 1:
        tolerances = [getattr(_claim(record), "tolerance", None) for record in records]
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
    lower = (
        "" if merit.lower is None else f"{math.floor(merit.lower / unit + 1e-9) * unit:.{places}f}"
    )
    upper = (
        "" if merit.upper is None else f"{math.ceil(merit.upper / unit - 1e-9) * unit:.{places}f}"
    )
    if lower and upper:
        return f"{lower}–{upper}"
    return f"≥{lower}" if lower else upper and f"≤{upper}"


def _error_notes(records: Sequence[Record]) -> list[str]:
    analyses = (r.section.analysis for r in records if r.section and r.section.analysis)
    sizes = dict.fromkeys(str(analysis.samples) for analysis in analyses if analysis.samples)
    return [f"± is the scatter of {' or '.join(sizes)} resamples."] if sizes else []


def _tolerance_sentences(records: Sequence[Record]) -> list[str]:
    return list(dict.fromkeys(map(results.tolerance_sentence, filter(None, map(_claim, records)))))


def claim_notes(records: Sequence[Record]) -> list[str]:
    """The level of the intervals, and all that they assume."""
    if not (claims := list(filter(None, map(_claim, records)))):
        return []
    sure = [claim for claim in claims if not results.doubts_of(claim)]
    level = results.level_phrase((sure or claims)[0])
    notes = [f"Each interval is {'certified' if sure else 'given'} {level}, on its own."]
    notes += dict.fromkeys(map(results.assumption_sentence, claims))
    if len(tolerances := _tolerance_sentences(records)) == 1:
        return list(filter(None, notes + tolerances))
    widest = max(claims, key=lambda claim: float(np.asarray(claim.tolerance)))
    condition = results.tolerance_condition(widest, widest.tolerance, 3)
    source = (
        "as stated" if widest.tolerance_stated else "the least that its counts allow, so a floor"
    )
    notes.append(f"Each state has its own tolerance ε, {source}. At the largest, {condition}.")
    return list(filter(None, notes))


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


def picture(records: Sequence[Record], asked: Sequence[str]) -> Picture:
    """A panel for each chosen figure, with error bars and certified intervals."""
    records = [record for record in records if record.section]
    axis, keys = axis_of(records), chosen_figures(records, asked, 1)
    size = 5.4, 1.0 + 2.3 * len(keys)
    figure, axes = pyplot().subplots(
        len(keys), figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    for ax, key in zip(axes[:, 0], keys):
        merits = [figures_of(record).get(key) for record in records]
        values, errors, lower, upper = (
            np.array([getattr(merit, part, None) for merit in merits], float)
            for part in ("value", "error", "lower", "upper")
        )
        sure = np.array([_has_level(record) for record in records])
        ends = np.where(sure, [lower, upper], np.nan)
        plot.sweep(
            axis.places,
            values,
            errors if np.isfinite(errors).any() else None,
            intervals=ends if np.isfinite(ends).any() else None,
            interval_label=f"certified {_level_name(records)}" if np.isfinite(ends).any() else "",
            xlabel=axis.title if key == keys[-1] else "",
            ylabel=_title(merits),
            ax=ax,
        )
        if key != keys[0] and axes[0, 0].get_legend() and ax.get_legend():
            ax.get_legend().remove()
    doubted = [name for name, record in zip(axis.names, records) if not _has_level(record)]
    unsure = (
        [f"{abridged(doubted, 6)}: no level is guaranteed, so no interval is drawn."]
        if doubted
        else []
    )
    caption(figure, " ".join(claim_notes(records) + unsure))
    return figure
