"""The stages of reading a table, in order: roles, layout, model, and an account of the rest."""

import numpy as np

from ...measurements.counted import as_batch
from ...measurements.data import Data
from ..data import Conventions, Reading
from .columns import LABELS, Codes, Table, joint_codes
from .draft import draft_for
from .header import NO_HEADER
from .layout import lay_out
from .models.assembler import read_outcomes
from .models.channels import as_process, read_detector, read_inputs
from .models.field import read_heterodyne, read_homodyne, read_wigner
from .models.means import read_expectations
from .models.polarisation import read_plates, read_projectors
from .models.signals import read_signals
from .roles import assign_roles
from .unused import account_for

_MODELS = {
    "outcomes": read_outcomes,
    "expectations": read_expectations,
    "signals": read_signals,
    "projectors": read_projectors,
    "plates": read_plates,
    "homodyne": read_homodyne,
    "heterodyne": read_heterodyne,
    "wigner": read_wigner,
}


def read_table(table: Table, conventions: Conventions) -> Data:
    table.decimal = conventions.decimal or table.decimal
    assign_roles(table, conventions)
    try:
        return _read_table(table, conventions)
    except ValueError as error:
        draft = draft_for(table, conventions, getattr(error, "titles", ()))
        raise ValueError(f"{error}{draft}") from error


def _read_table(table: Table, conventions: Conventions) -> Data:
    kind, table = lay_out(table)
    if conventions.by is None:
        return _one_unknown(kind, table, conventions)

    column = table.one("by")
    table.require_filled(column, f"value of {column.title!r}")
    values = np.array([_as_label(text) for text in column.texts])
    member_of, firsts = joint_codes([np.unique(values, return_inverse=True)[1][column.codes]])
    members = [_one_unknown(kind, part, conventions) for part in _parts(table, member_of)]
    return as_batch(members, column.title, values[column.codes[firsts]].tolist())


def _parts(table: Table, part_of: Codes) -> list[Table]:
    """Rows go in one order in every part, so that the parts can share their operators."""
    labels = [column.codes for column in table.having(*LABELS)]
    inputs = [column.codes for column in table.having("input")]
    keys = [joint_codes(codes or [part_of])[0] for codes in (labels, inputs)]
    order = np.lexsort([*keys, part_of])
    return [table.take(rows) for rows in np.split(order, np.cumsum(np.bincount(part_of))[:-1])]


def _one_unknown(kind: str, table: Table, conventions: Conventions) -> Data:
    """A state; or, if there are inputs, a process or a detector."""
    if not table.has("input") or (inputs := read_inputs(table, conventions)) is None:
        return _model(kind, table, conventions)
    if kind == "detector":
        return _accounted(table, read_detector(table, inputs, conventions))
    members = [_model(kind, part, conventions) for part in _parts(table, inputs.codes)]
    return as_process(table, inputs, members, conventions)


def _as_label(text: str) -> str:
    """1, 1.0 and 1e0 are one value."""
    try:
        return text if text.isdigit() else f"{float(text):.15g}"
    except ValueError:
        return text


def _model(kind: str, table: Table, conventions: Conventions) -> Data:
    if kind not in _MODELS:
        raise ValueError(NO_HEADER)
    table.all_of("input")
    return _accounted(table, _MODELS[kind](table, conventions))


def _accounted(table: Table, reading: Reading) -> Data:
    notes = account_for(table, reading.outcomes)
    return reading.data.noting(*notes, *table.notes, **vars(table.caveats))
