"""Recognise a file by its content, and hand it to its reader."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ..base.checks import require_float64
from ..likelihood.problem import as_counts
from ..measurements import Measurement
from . import dictionaries, kwiat
from .arrays import read_npz
from .cells import spreadsheet_rows
from .data import Conventions, Data
from .homodyne import read_homodyne
from .pauli_tables import read_expectations, read_long, read_wide
from .polarisation import read_plates, read_projectors
from .source import MAX_TEXT, decode, open_archive, read_bytes, require_size
from .table import Table, table_from_sheets, table_from_text

_TABLE_READERS = {
    "long": read_long,
    "wide": read_wide,
    "expectations": read_expectations,
    "projectors": read_projectors,
    "plates": read_plates,
    "homodyne": read_homodyne,
}


def load(
    path: str | os.PathLike[str],
    *,
    bit_order: str = "same",
    handedness: str = "plus",
    plate_order: str = "qwp-first",
    angle_unit: str | None = None,
    decimal: str | None = None,
    readout: Any = None,
    phase_sign: int = 1,
    vacuum_variance: float = 0.5,
    cutoff: int | None = None,
    efficiency: float = 1.0,
) -> tuple[Measurement, Float[np.ndarray, " m"]]:
    """Read a measurement and its counts. docs/formats.md lists the formats and the options."""
    conventions = Conventions(
        bit_order=bit_order,
        handedness=handedness,
        plate_order=plate_order,
        angle_unit=angle_unit,
        decimal=decimal,
        readout=readout,
        phase_sign=phase_sign,
        vacuum_variance=vacuum_variance,
        cutoff=cutoff,
        efficiency=efficiency,
    )
    try:
        data = read(Path(path), conventions)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error
    return data.measurement, data.counts


def read(path: Path, conventions: Conventions) -> Data:
    require_float64()
    data = _recognise(read_bytes(path), path, conventions)
    conventions.require_all_used()
    return replace(data, counts=np.asarray(as_counts(data.measurement, data.counts)))


def _recognise(content: bytes, path: Path, conventions: Conventions) -> Data:
    if content.startswith(b"PK\x03\x04"):
        archive = open_archive(content)
        if "xl/workbook.xml" not in archive.namelist():
            return read_npz(archive)
        require_size(sum(m.file_size for m in archive.infolist()), MAX_TEXT, "The spreadsheet")
        sheets = spreadsheet_rows(content)
        return _from_table(table_from_sheets(sheets, conventions.decimal), conventions)

    text = decode(content)
    if not text.strip():
        raise ValueError("The file is empty. Add the counts.")
    if kwiat.is_assignments(text):
        return kwiat.read_text(text, path)
    if not _is_json(text):
        table = table_from_text(text, conventions.decimal)
        return (table is None and kwiat.read_bare_rows(text)) or _from_table(table, conventions)

    document = dictionaries.parse_json(text)
    if isinstance(document, dict) and "measurement_states" in document:
        return kwiat.read_json(document, path)
    if dictionaries.is_qiskit_experiment(document):
        return dictionaries.read_qiskit_experiment(document, conventions)
    return dictionaries.read_counts(document, conventions)


def _is_json(text: str) -> bool:
    start = "".join(text[:1000].split())
    return start.startswith(("{", "[{", "[[", "[]"))


def _from_table(table: Table | None, conventions: Conventions) -> Data:
    if table is None:
        raise ValueError(
            "No known header was found. Start the table with `setting,outcome,count`, "
            "`projector,count`, `pauli,expectation,shots`, `qwp1,hwp1,count` or `phase,quadrature`."
        )
    data = _TABLE_READERS[table.kind](table, conventions)
    return replace(data, notes=data.notes + table.notes())
