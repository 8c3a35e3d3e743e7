"""Tables in the user's own labels, in any dimension: projectors, or bases with their outcomes."""

import math
import re
from dataclasses import replace
from functools import reduce

import numpy as np

from ....base.checks import require_host_memory
from ....measurements.product import Product
from ....physics.names import Lexicon, spelled
from ...data import Conventions, Data, Reading
from ..amounts import read_amounts
from ..cells import EIGENSTATES, KETS
from ..columns import Codes, Column, Table, factorise, joint_codes
from .operators import as_counted, projector_data


def uses_own_labels(table: Table, states: Lexicon | None) -> bool:
    labelled = (c for c in table.having("projector", "setting", "outcome"))
    return any(spelled(text, states or ()) for column in labelled for text in column.texts[:200])


def read_labelled(table: Table, conventions: Conventions) -> Reading:
    own = conventions.use("states")
    kets = {label: ket for label, ket in own.items() if ket.ndim == 1}
    bases = {label: basis for label, basis in own.items() if basis.ndim == 2}
    usual = {name: np.array(ket) / np.linalg.norm(ket) for name, ket in KETS.items()}
    if table.has("setting") and table.has("outcome"):
        paulis = {axis: np.array([usual[s] for s in pair]) for axis, pair in EIGENSTATES.items()}
        return _by_bases(table, conventions, paulis | bases, kets)
    if conventions.use("handedness") == "minus":
        usual = {name: ket.conj() for name, ket in usual.items()}
    columns = table.all_of("projector") + table.all_of("setting")
    lexicon = usual | kets
    names, rows = _names(table, columns, lexicon, "ket")
    dims = _dims(table, columns[0], names, rows, lexicon)
    require_host_memory(64.0 * len(rows) * math.prod(dims), "These kets", "Use fewer subsystems")
    products = np.array([reduce(np.kron, [lexicon[n] for n in own]) for own in names])
    amounts = read_amounts(table, conventions, 0 * rows)
    data = projector_data(products[rows] + 0j, amounts, ["table of projectors, with your labels"])
    return Reading(replace(data, dims=dims, names=tuple(" ".join(names[n]) for n in rows)), rows)


def _names(
    table: Table, columns: list[Column], labels: Lexicon | list[str], kind: str
) -> tuple[list[tuple[str, ...]], Codes]:
    """The distinct lists of labels, and each row's place among them."""
    codes, firsts = joint_codes([column.codes for column in columns])
    names: list[tuple[str, ...]] = [()] * len(firsts)
    for column in columns:
        found = [spelled(column.texts[code], labels) for code in column.codes[firsts]]
        size = len(next(filter(None, found), ()))
        complaint = f"is not a {kind} like the others. Define each label in `states` (--options)"
        sizes = np.array([len(own or ()) for own in found])
        table.require(column, ((sizes == size) & (sizes > 0))[codes], complaint)
        names = [(*before, *(own or ())) for before, own in zip(names, found)]
    distinct, merged = factorise(names)
    return distinct, merged[codes]


def _dims(
    table: Table, column: Column, names: list[tuple[str, ...]], rows: Codes, lexicon: Lexicon
) -> tuple[int, ...]:
    sizes = np.array([[len(lexicon[name]) for name in own] for own in names])
    complaint = "has another dimension than the first row. Correct its entry in `states`"
    table.require(column, np.all(sizes == sizes[0], axis=1)[rows], complaint)
    return tuple(sizes[0].tolist())


def _by_bases(table: Table, conventions: Conventions, bases: Lexicon, kets: Lexicon) -> Reading:
    """An outcome is a row of its basis: by number, or by the level that is read after a pulse."""
    settings, outcomes = table.all_of("setting"), table.all_of("outcome")
    names, setting_of = _names(table, settings, bases, "basis")
    dims = _dims(table, settings[0], names, setting_of, bases)
    pure = [label for label, ket in kets.items() if np.count_nonzero(ket) == 1]
    levels = {label: int(np.argmax(abs(kets[label]))) for label in pure}
    levels = {str(level): level for level in range(max(dims))} | {"+": 0, "-": 1} | levels
    if max(dims) > 10 and len(dims) > 1:  # 11 could be two outcomes, so they must stand apart
        for column in outcomes[: len(outcomes) == 1]:
            apart = np.array([bool(re.search("[ ,_]", text)) for text in column.texts])
            table.require(column, apart[column.codes], "needs a space between its numbers")
    words, outcome_of = _names(table, outcomes, list(levels), "number or level")
    digits = np.array([[levels[word] for word in own] for own in words])
    digits = digits[:, :: -1 if conventions.use("bit_order") == "reversed" else 1]
    fits = np.all(digits < dims, axis=1) if digits.shape[1] == len(dims) else 0 * digits[:, 0]
    table.require(outcomes[0], fits[outcome_of], f"does not fit the dimensions {dims}. Correct it")

    used = [factorise(column) for column in zip(*names)]
    rows = [np.array([bases[name] for name in own]) for own, _ in used]
    sites = [kets[..., :, None] * kets[..., None, :].conj() for kets in rows]
    measurement = Product(sites, np.transpose([codes for _, codes in used]))
    places = setting_of * measurement.dim + np.ravel_multi_index(tuple(digits.T), dims)[outcome_of]
    amounts = read_amounts(table, conventions, setting_of)
    counts = np.bincount(places, amounts.counts, measurement.outcomes)
    firsts, exposures = joint_codes([setting_of])[1], amounts.exposures
    if exposures is not None and np.any(exposures != exposures[firsts][setting_of]):
        raise ValueError("Exposures differ within a setting. List each outcome as a projector.")
    if amounts.trials is not None:
        shots = np.bincount(places, amounts.trials)[places]
        totals = counts.reshape(len(names), -1).sum(axis=1)[setting_of]
        complaint = "shots are not the sum of this setting's counts. List every outcome"
        table.require(table.one("shots"), abs(shots - totals) <= measurement.dim / 2, complaint)
    notes = ("table of bases and outcomes, with your labels", "outcome k is row k of its basis")
    titles = tuple(map(" ".join, names))
    data = Data(measurement, counts, dims, [*notes, *amounts.notes], names=titles)
    return Reading(as_counted(data, amounts, places), joint_codes([places])[0])
