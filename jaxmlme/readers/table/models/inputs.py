"""The prepared inputs of a process or a detector, from their labels or from a list of states."""

import os
import re
from collections.abc import Mapping
from functools import reduce
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from ....base.checks import as_numbers
from ....physics.lexicon import spelled
from ....physics.names import named_inputs
from ....physics.paulis import pauli_matrix
from ...data import Conventions
from ...source import decode, read_bytes
from ..cells import DELIMITERS, text_rows
from ..columns import Codes, Table, joint_codes
from ..numerals import parse_numbers
from ..titles import Meaning

LISTING = "inputs.csv"  # beside the counts
_MOST_QUBITS = 7  # of an input, which is past the limit of every process
_ROUNDED = 2e-3  # by which a Bloch vector that was written with three digits may pass 1

States = dict[str, Complex[np.ndarray, "d d"]]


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
        table.require(column, np.array(column.texts)[column.codes] != "", "is no input. Fill it in")
    labels = [",".join(c.texts[c.codes[row]] for c in columns) for row in firsts]
    listed, source = _listed_states(conventions)
    kets = {name: ket for name, ket in (conventions.states or {}).items() if ket.ndim == 1}
    if any(spelled(label, kets) for label in labels):
        conventions.use("states")
        usual = {name: named_inputs([name])[0] for name in ("0", "1", "+", "-", "+i", "-i")}  # type: ignore
        listed = {name: _as_matrix(ket) for name, ket in (usual | kets).items()} | listed
        source = "the given states"
    found = [_from_list(label, listed) for label in labels]
    if all(state is not None for state in found):
        if len({np.shape(state) for state in found}) > 1:  # type: ignore[arg-type]
            raise ValueError("The inputs differ in dimension. Give each the same number of qubits.")
        return Inputs(np.array(found), labels, codes, f"inputs from {source}")

    circular = any(re.search("[RLrl]", label) for label in labels)
    plus = not circular or conventions.use("handedness") == "plus"
    if conventions.inputs is None and (named_kets := named_inputs(labels, plus=plus)) is not None:
        sign = f", R = (H {'+' if plus else '-'} iV)/sqrt 2" * circular
        return Inputs(named_kets, labels, codes, f"inputs by name, first qubit leftmost{sign}")
    if conventions.inputs is None and len(labels) == 1 and not listed:
        for column in columns:
            column.meaning = Meaning("condition")
            table.used.remove(column)
        return None
    named = conventions.inputs is None and not listed
    unknown = [
        n
        for n, label in enumerate(labels)
        if (named_inputs([labels[0], label]) if named else found[n]) is None
    ]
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
    return (
        np.outer(array, array.conj()) / (np.vdot(array, array).real or 1)
        if array.ndim == 1
        else array
    )


def _bloch_vectors(text: str) -> States:
    for mark in DELIMITERS:
        header, *rows = list(text_rows(text, mark)) or [None]  # type: ignore[list-item]
        titles = [cell.lower() for cell in header.cells] if header else []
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
        vector = parse_numbers(
            [(f"Line {row.line}", c) for c in cells],
            "component",
            decimal,
            comma_delimited=mark == ",",
        )
        if (length := np.linalg.norm(vector)) > 1 + _ROUNDED:
            raise ValueError(
                f"Line {row.line}: a Bloch vector of length {length:.4g} is no state. Correct it."
            )
        axes = np.array([pauli_matrix(title.upper()) for title in titles[1:]])
        states[name] = (np.eye(2) + np.tensordot(vector / max(length, 1), axes, 1)) / 2
    return states
