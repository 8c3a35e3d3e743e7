"""Several states side by side: their order, their names, their figures and what those assume."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..certify import results
from .analysis import Merit
from .record import Record

# A minus is a sign only where it could be no hyphen.
_NUMBER = re.compile(r"((?:(?<![^\W_])-)?\d+(?:\.\d+)?)")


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
    if len({Path(name).suffix for name in names}) == 1:
        names = [os.path.splitext(name)[0] for name in names]
    for place, record in enumerate(records):
        if "by" in record.fields:
            names[place] += f", {record.fields['label']}"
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


def title_of(merits: Sequence[Merit | None]) -> str:
    return next(filter(None, merits)).title.partition(" (")[0]


def has_level(record: Record) -> bool:
    return not (record.section and record.section.analysis and record.section.analysis.doubts)


def claim_of(record: Record) -> results.Claim | None:
    analysis = record.section.analysis if record.section else None
    return analysis and (analysis.claim or analysis.verdict)


def level_name(records: Sequence[Record]) -> str:
    confidence = next(filter(None, map(claim_of, records))).confidence
    return "ML set" if confidence is None else f"{100 * confidence:.10g}% interval"


def tolerance_sentences(records: Sequence[Record]) -> list[str]:
    return list(
        dict.fromkeys(map(results.tolerance_sentence, filter(None, map(claim_of, records))))
    )


def claim_notes(records: Sequence[Record]) -> list[str]:
    """The level of the intervals, and all that they assume."""
    if not (claims := list(filter(None, map(claim_of, records)))):
        return []
    sure = [claim for claim in claims if not results.doubts_of(claim)]
    level = results.level_phrase((sure or claims)[0])
    notes = [f"Each interval is {'certified' if sure else 'given'} {level}, on its own."]
    notes += dict.fromkeys(map(results.assumption_sentence, claims))
    if len(tolerances := tolerance_sentences(records)) == 1:
        return list(filter(None, notes + tolerances))
    widest = max(claims, key=lambda claim: float(np.asarray(claim.tolerance)))
    condition = results.tolerance_condition(widest, widest.tolerance, 3)
    source = "as stated" if widest.tolerance_stated else "the least that its counts allow"
    notes.append(f"Each state has its own tolerance ε, {source}. At the largest, {condition}.")
    return list(filter(None, notes))
