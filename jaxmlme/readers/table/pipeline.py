"""The stages of reading a table, in order: roles and layout, model, and an account of the rest."""

import numpy as np

from ..data import Conventions, Data
from .cells import Row
from .columns import LABELS, Codes, Table, joint_codes
from .header import find_header, table_from_rows
from .layout import NO_HEADER, lay_out
from .models.channels import as_process, read_detector, read_inputs
from .models.field import read_heterodyne, read_homodyne, read_wigner
from .models.labelled import read_labelled, uses_own_labels
from .models.operators import as_batch
from .models.pauli import read_expectations, read_outcomes
from .models.polarisation import read_plates, read_projectors
from .models.register import is_scan, is_wide, read_register
from .unused import account_for, template_for

_MODELS = {
    "outcomes": read_outcomes,
    "expectations": read_expectations,
    "projectors": read_projectors,
    "plates": read_plates,
    "homodyne": read_homodyne,
    "heterodyne": read_heterodyne,
    "wigner": read_wigner,
}


def read_table(table: Table, conventions: Conventions) -> Data:
    table.decimal = conventions.decimal or table.decimal
    try:
        return _read_table(table, conventions)
    except ValueError as error:
        raise ValueError(f"{error}{template_for(table, conventions.states or {})}") from error


def _read_table(table: Table, conventions: Conventions) -> Data:
    kind, table = lay_out(table, conventions.roles(), conventions.states or {})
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
        data, outcomes = read_detector(table, inputs, conventions)
        return _accounted(table, data, outcomes)
    members = [_model(kind, part, conventions) for part in _parts(table, inputs.codes)]
    return as_process(table, inputs, members, conventions)


def _as_label(text: str) -> str:
    """1, 1.0 and 1e0 are one value."""
    try:
        return text if text.isdigit() else f"{float(text):.15g}"
    except ValueError:
        return text


def _model(kind: str, table: Table, conventions: Conventions) -> Data:
    if kind in ("outcomes", "projectors") and uses_own_labels(table, conventions.states):
        table.all_of("input")
        return _accounted(table, *read_labelled(table, conventions))
    if kind == "outcomes" and (is_wide(table) or is_scan(table)) and not table.has("input"):
        return _accounted(table, *read_register(table, conventions))
    if kind not in _MODELS:
        raise ValueError(NO_HEADER)
    table.all_of("input")
    return _accounted(table, *_MODELS[kind](table, conventions))


def _accounted(table: Table, data: Data, outcomes: Codes) -> Data:
    return data.noting(*account_for(table, outcomes), *table.notes, **vars(table.caveats))


def table_from_sheets(sheets: dict[str, list[Row]], conventions: Conventions) -> Table:
    chosen = sheets
    if conventions.sheet is not None:
        wanted = str(conventions.use("sheet")).strip().lower()
        chosen = {name: rows for name, rows in sheets.items() if name.strip().lower() == wanted}
        if not chosen:
            raise ValueError(
                f"There is no sheet {conventions.sheet!r}. Choose among {list(sheets)}."
            )
    found = {name: find_header(rows, conventions.roles()) for name, rows in chosen.items()}
    headers = {name: header for name, header in found.items() if header}
    if not headers:
        raise ValueError(NO_HEADER)
    if len(headers) > 1:
        raise ValueError(
            f"The sheets {list(headers)} all hold counts. Choose one with `sheet` (--sheet)."
        )
    ((name, header),) = headers.items()
    table = table_from_rows(sheets[name], header)
    others = [other for other, rows in sheets.items() if other != name and rows]
    if others:
        table.notes.append(f"sheet {name!r}, with {others} left out")
    return table
