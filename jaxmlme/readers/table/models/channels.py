"""Tables with a column of inputs: the prepared states, and the process or detector probed."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from ....base.checks import as_numbers
from ....files.cells import DELIMITERS, titles_and_rows
from ....files.numerals import parse_numbers
from ....files.source import decode, read_bytes
from ....measurements.counted import as_batch
from ....measurements.data import Data
from ....measurements.process import Detector, Process
from ....physics.alphabet import PULSES, named_inputs, product_ket, spelled
from ....physics.paulis import pauli_matrix
from ...data import Conventions, Reading
from ..amounts import read_amounts
from ..columns import Codes, Table, joint_codes
from ..titles import Meaning
from .assembler import Rows, tallied

LISTING = "inputs.csv"  # beside the counts
_MOST_QUBITS = 7  # of an input, which is past the limit of every process
_ROUNDED = 2e-3  # by which a Bloch vector that was written with three digits may pass 1

States = dict[str, Complex[np.ndarray, "d d"]]
_EXPOSURES = ("time", "shots", "efficiency", "background", "singles")


class Inputs(NamedTuple):
    states: Complex[np.ndarray, "k d *d"]
    labels: list[str]
    codes: Codes  # each row's input
    note: str


def read_inputs(table: Table, conventions: Conventions) -> Inputs | None:
    """None if the column only names the one state that was prepared."""
    columns = table.all_of("input")
    codes, firsts = joint_codes([column.codes for column in columns])
    for column in columns:
        table.require_filled(column, "input")
    labels = [",".join(c.texts[c.codes[row]] for c in columns) for row in firsts]
    listed, source = _listed_states(conventions)
    kets = conventions.own_labels(1)
    if any(spelled(label, kets) for label in labels):
        conventions.use("states")
        usual = {name: product_ket([name.upper()]) for name in ("0", "1", "+", "-", "+i", "-i")}
        listed = {name: _as_matrix(ket) for name, ket in (usual | kets).items()} | listed
        source = "the given states"
    elif not listed and named_inputs(labels) is None and len(labels) > 1:
        pulses = {**PULSES, **(conventions.pulses or {})}
        if all(spelled(label, pulses) for label in labels):
            conventions.use("pulses")
            listed = {name: _as_matrix(unitary[:, 0]) for name, unitary in pulses.items()}
            source = "pulses on the state 0, where X90 is exp(-i pi X/4)"
    found = [_from_list(label, listed) for label in labels]
    if all(state is not None for state in found):
        if len({np.shape(state) for state in found if state is not None}) > 1:
            raise ValueError("The inputs differ in dimension. Give each the same number of qubits.")
        return Inputs(np.array(found), labels, codes, f"inputs from {source}")

    circular = any(re.search("[RLrl]", label) for label in labels)
    plus = not circular or conventions.use("handedness") == "plus"
    if conventions.inputs is None and (named_kets := named_inputs(labels, plus=plus)) is not None:
        sign = f", R = (H {'+' if plus else '-'} iV)/sqrt 2" if circular else ""
        return Inputs(named_kets, labels, codes, f"inputs by name, first qubit leftmost{sign}")
    if conventions.inputs is None and len(labels) == 1 and not listed:
        for column in columns:
            column.meaning = Meaning("condition")
            table.used.remove(column)
        return None
    named = conventions.inputs is None and not listed
    read: list = [named_inputs([labels[0], label]) for label in labels] if named else found
    unknown = [place for place, state in enumerate(read) if state is None]
    first = next(iter(unknown), 0)
    raise ValueError(
        f"{table.where(firsts[first])}: the input {labels[first][:40]!r} is not known, or not like "
        "the others. For each qubit write 0, 1, +, -, +i or -i, or one of H, V, D, A, R and L; or "
        f"list Bloch vectors as `input,x,y,z` in {LISTING} (--inputs). For one state at a time "
        f"use by={columns[0].title!r} (--by)."
    )


def _from_list(label: str, listed: States) -> np.ndarray | None:
    """A listed name, or one for each qubit."""
    names = spelled(label, listed)
    if names is None or len(names) > _MOST_QUBITS:
        return None
    return reduce(np.kron, [listed[name] for name in names])


def _listed_states(conventions: Conventions) -> tuple[States, str]:
    given = conventions.use("inputs")
    if isinstance(given, Mapping):
        return {str(name): _as_matrix(state) for name, state in given.items()}, "the given states"
    if not isinstance(given, str | os.PathLike | None):
        raise ValueError("Pass `inputs` as {label: state}, or as the path of a table of them.")
    path = Path(given) if given is not None else conventions.folder and conventions.folder / LISTING
    if path is None or (given is None and not path.is_file()):
        return {}, ""
    try:
        return _bloch_vectors(decode(read_bytes(path))), f"the Bloch vectors in {path.name}"
    except ValueError as error:
        raise ValueError(f"{path.name}: {error}") from error


def _as_matrix(state: object) -> np.ndarray:
    array = np.squeeze(np.asarray(as_numbers(state, "inputs"), complex))
    if array.ndim != 1:
        return array
    return np.outer(array, array.conj()) / (np.vdot(array, array).real or 1)


def _bloch_vectors(text: str) -> States:
    for mark in DELIMITERS:
        titles, rows = titles_and_rows(text, mark)
        if sorted(titles[1:]) == list("xyz") and rows:
            break
    else:
        raise ValueError("Start the list of inputs with the header `input,x,y,z`.")
    states = {}
    for row in rows:
        name, *cells = row.cells
        if len(cells) != 3 or name in states:
            raise ValueError(f"Line {row.line}: give each input once, with three numbers.")
        decimal = "," if any("," in cell for cell in cells) else "."
        placed = [(f"Line {row.line}", cell) for cell in cells]
        vector = parse_numbers(placed, "component", decimal, mark)
        if (length := np.linalg.norm(vector)) > 1 + _ROUNDED:
            raise ValueError(
                f"Line {row.line}: a Bloch vector of length {length:.4g} is no state. Correct it."
            )
        axes = np.array([pauli_matrix(title.upper()) for title in titles[1:]])
        states[name] = (np.eye(2) + np.tensordot(vector / max(length, 1), axes, 1)) / 2
    return states


def as_process(table: Table, inputs: Inputs, members: list[Data], conventions: Conventions) -> Data:
    """`members` has each input's outcomes, read as those of a state."""
    outputs = as_batch(members, "input", inputs.labels)
    process = Process(inputs.states, outputs.measurement, conventions.use("lossy"))
    notes = [f"a process, with {len(members)} {inputs.note}", *outputs.notes[:-1]]
    counts = outputs.counts.ravel()
    if conventions.lossy:
        if any(m.measurement.outcomes < outputs.measurement.outcomes for m in members):
            raise ValueError(
                "With `lossy`, a circuit that was not run would pass for one that lost every "
                "shot. List every setting for every input."
            )
        notes.append("the loss may depend on the input")
    if conventions.lossy or process.settings.max() + 1 < len(members):
        for column in table.having(*_EXPOSURES):
            if np.ptp(column.codes):
                raise ValueError(
                    "The gate is lossy or the projectors do not sum to 1, so all inputs must be "
                    f"counted alike, but {column.title!r} varies. Add the missing projectors, or "
                    "give counts for equal exposures."
                )
        notes.append("all inputs are taken as equally bright")
    data = Data(process, counts, None, notes, letters=outputs.letters, caveats=outputs.caveats)
    unnamed = ["" for _ in np.unique(outputs.measurement.settings)]
    settings = getattr(outputs.measurement, "labels", unnamed)
    names = tuple(f"{label} {setting}".strip() for label in inputs.labels for setting in settings)
    return replace(data, names=names)


def read_detector(table: Table, inputs: Inputs, conventions: Conventions) -> Reading:
    columns = table.all_of("outcome")
    for column in columns:
        table.require_filled(column, "outcome")
    codes, firsts = joint_codes([column.codes for column in columns])
    names = ["".join(c.texts[c.codes[row]] for c in columns) for row in firsts]
    numbered = all(name.isdecimal() for name in names)
    if not numbered:
        _refuse_strays(table, names, codes, inputs)
    order = sorted(range(len(names)), key=lambda n: int(names[n]) if numbered else n)
    amounts = read_amounts(table, conventions, inputs.codes)
    given = [own for own in (amounts.exposures, amounts.trials) if own is not None]
    uneven = any(np.ptp(own[inputs.codes == k]) for own in given for k in set(inputs.codes))
    if amounts.background is not None or uneven:
        raise ValueError(
            "A detector's counts must cover every trial of an input, with no background or uneven "
            "exposure. Add an outcome for no click."
        )
    notes = [f"a detector, with {len(inputs.labels)} {inputs.note}"]
    notes += [f"outcomes in the order {', '.join(names[n] for n in order)}", *amounts.notes]
    entries, every = joint_codes([inputs.codes, codes])[0], np.arange(len(inputs.labels))
    # A trial with no outcome is an outcome too, so no list of them is known to be whole.
    rows = Rows(inputs.codes, entries, np.argsort(order)[codes], every + np.inf)
    detector, amounts = Detector(inputs.states, len(names)), amounts._replace(notes=notes)
    return Reading(tallied(table, detector, tuple(inputs.labels), rows, amounts, every), entries)


def _refuse_strays(table: Table, names: list[str], codes: Codes, inputs: Inputs) -> None:
    """Any word can name an outcome, so a damaged cell shows only by occurring for one input."""
    seen = np.zeros((len(names), len(inputs.labels)), bool)
    seen[codes, inputs.codes] = True
    usual = seen.sum(1) > 1
    stray = ~usual & ~np.array([name.isdecimal() for name in names]) & usual.any()
    complaint = (
        "is an outcome of one input only. Correct it, or list it for another with a count of 0"
    )
    table.require(table.all_of("outcome")[0], ~stray[codes], complaint)
