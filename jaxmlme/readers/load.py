"""Recognise a file by its content, and hand it to its reader."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ..base.status import Caution
from ..measurements.base import Measurement, annotated, as_counts
from ..physics.systems import System
from ..runtime.precision import on_host
from .data import Conventions, Data
from .formats import dictionaries, kwiat, qiskit
from .formats.arrays import NUMPY, arrays_in, parse_npz, read_arrays
from .source import MAX_TEXT, decode, open_archive, read_bytes, unpacked
from .table.cells import spreadsheet_rows
from .table.header import table_from_text
from .table.layout import NO_HEADER
from .table.pipeline import read_table, table_from_sheets


@on_host
def load(
    path: str | os.PathLike[str],
    *,
    by: str | None = None,
    columns: Mapping[str, str] | None = None,
    sheet: str | None = None,
    window: float | None = None,
    register: int | None = None,
    bit_order: str = "same",
    handedness: str = "plus",
    plate_order: str = "qwp-first",
    angle_unit: str | None = None,
    decimal: str | None = None,
    readout: Any = None,
    phase_sign: int = 1,
    vacuum_variance: float = 0.5,
    cutoff: int | None = None,
    efficiency: float | Sequence[Any] = 1.0,
    inputs: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    states: Mapping[str, Any] | None = None,
    lossy: bool = False,
) -> tuple[Measurement, Float[np.ndarray, "*batch m"]]:
    """Read a measurement and its counts. Every cell is used or harmless, or the file is refused.

    Args:
        by: A column whose values are different states. They become a batch, in order of appearance.
        columns: Roles by title, such as {"Anzahl": "count", "gain": "ignore"}.
        sheet: The sheet of a workbook.
        window: The coincidence window in ns, which turns columns of singles into accidentals.
        register: Which register of Qiskit's keys holds the qubits, from 0 at the right.
        efficiency: A homodyne detector's; or for each qubit, those of its two detectors.
        inputs: For a process or a detector, the state of each label; or a table of Bloch vectors.
        states: Your own labels. Each stands for a ket, or for a basis with one ket in each row.
        lossy: The process may lose some inputs more than others, and all were sent equally often.

    docs/formats.md lists the formats and the other options.

    Examples:
        >>> m, counts = jm.load("examples/simulated_sweep.csv", by="hours")
        >>> print(m.dim, counts.ndim)
        4 2
    """
    options: dict[str, Any] = {name: value for name, value in locals().items() if name != "path"}
    conventions = Conventions(**options)
    try:
        data = read(Path(path), conventions)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error
    return handed_over(data)


def read(path: Path, conventions: Conventions) -> Data:
    conventions = replace(conventions, folder=path.parent)
    data = _recognise(read_bytes(path), path, conventions)
    conventions.require_all_used()
    if conventions.by is not None and data.by is None:
        raise ValueError("`by` needs a table. Leave it out.")
    return finished(data)


def finished(data: Data) -> Data:
    """The data with checked counts, and a measurement that knows all that the reader does."""
    measurement, counts = data.measurement, data.counts
    if not data.is_register:
        counts = np.asarray(as_counts(measurement, counts))
    if data.model.noise.unit == "counts" and np.any(counts % 1) and np.max(counts) > 1:
        data = data.noting("the counts are not whole, so no confidence level is guaranteed")
    return replace(_annotated(data), counts=counts, members=tuple(map(_annotated, data.members)))


def _annotated(data: Data) -> Data:
    system = System(data.dims) if data.dims else None
    return replace(data, measurement=annotated(data.measurement, data.caveats, system))


def handed_over(data: Data) -> tuple[Measurement, Float[np.ndarray, "*batch m"]]:
    for warning in (*data.caveats.doubts, *data.caveats.warnings):
        warnings.warn(warning, Caution, stacklevel=4)
    return data.measurement, data.counts


def _recognise(content: bytes, path: Path, conventions: Conventions) -> Data:
    if arrays := arrays_in(content):
        return read_arrays(*arrays, conventions)
    if content.startswith(b"PK\x03\x04"):
        archive = open_archive(content)
        if "xl/workbook.xml" not in archive.namelist():
            return read_arrays(parse_npz(archive), NUMPY, conventions)
        sheets = spreadsheet_rows(unpacked(archive, MAX_TEXT, "The spreadsheet"))
        return read_table(table_from_sheets(sheets, conventions), conventions)

    text = decode(content)
    del content  # a register's file is large
    if not text or text.isspace():
        raise ValueError("The file is empty. Add the counts.")
    if not _is_json(text):
        if kwiat.is_assignments(text):
            return kwiat.read_text(text, path, conventions)
        if table := table_from_text(text, conventions.roles()):
            return read_table(table, conventions)
        if data := kwiat.read_bare_rows(text, conventions):
            return data
        raise ValueError(NO_HEADER)

    document = dictionaries.parse_json(text)
    if isinstance(document, dict) and "measurement_states" in document:
        return kwiat.read_json(document, path, conventions)
    if qiskit.is_experiment(document):
        return qiskit.read_experiment(document, conventions)
    if qiskit.is_result(document):
        return qiskit.read_result(document, conventions)
    return dictionaries.read_counts(document, conventions)


def _is_json(text: str) -> bool:
    start = "".join(text[:1000].split())
    return start.startswith(("{", "[{", "[[", "[]", "Counter({"))
