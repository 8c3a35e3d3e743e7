"""Recognise a file or a table by its content, and hand it to its reader."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from ..base.status import Caution
from ..files.arrays import NUMPY, arrays_in, parse_npz
from ..files.cells import spreadsheet_rows
from ..files.documents import is_json, parse_json
from ..files.source import MAX_TEXT, decode, open_archive, read_bytes, unpacked
from ..measurements.base import Measurement, annotated, as_counts
from ..measurements.data import Data, with_its_reading
from ..physics.systems import System
from ..runtime.precision import on_host
from .data import USUAL_VARIANCE, Conventions
from .formats import dictionaries, kwiat, qiskit
from .formats.arrays import read_arrays
from .formats.frames import as_document
from .table.header import NO_HEADER, table_from_sheets, table_from_text
from .table.pipeline import read_table


@on_host
def load(
    path: str | os.PathLike[str] | Any,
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
    vacuum_variance: float = USUAL_VARIANCE,
    cutoff: int | None = None,
    efficiency: float | Sequence[Any] = 1.0,
    inputs: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    states: Mapping[str, Any] | None = None,
    lossy: bool = False,
    pulses: Mapping[str, Any] | None = None,
    bases: str | None = None,
    calibration_order: Sequence[int] | None = None,
) -> tuple[Measurement, Float[np.ndarray, "*batch m"]]:
    """Read a measurement and its counts. Every cell is used or harmless, or the file is refused.

    Args:
        path: A file; or a table in memory, as a pandas or polars DataFrame, a dictionary of columns
            or a list of records.
        by: A column whose values are different states. They become a batch, in order of appearance.
        columns: Roles by title, such as {"Anzahl": "count", "gain": "ignore"}.
        sheet: The sheet of a workbook.
        window: The coincidence window in ns, which turns columns of singles into accidentals.
        register: Which register of Qiskit's keys holds the qubits, from 0 at the right.
        efficiency: A homodyne detector's; or for each qubit, those of its two detectors.
        inputs: For a process or a detector, the state of each label; or a table of Bloch vectors.
        states: Your own labels. Each stands for a ket, or for a basis with one ket in each row.
        lossy: The process may lose some inputs more than others, and all were sent equally often.
        pulses: Your own names for the rotations before a Z readout, each with its unitary.

    docs/formats.md lists the formats and the other options.

    Examples:
        >>> m, counts = jm.load("examples/simulated_sweep.csv", by="hours")
        >>> print(m.dim, counts.ndim)
        4 2
        >>> table = {"pulse": ["I", "I", "Y90", "Y90"], "outcome": [0, 1, 0, 1]}
        >>> m, counts = jm.load(table | {"count": [52, 48, 3, 97]})
        >>> print(m.labels, counts)
        ('Z', 'X') [52. 48. 97.  3.]
    """
    options: dict[str, Any] = {name: value for name, value in locals().items() if name != "path"}
    conventions = Conventions(**options)
    if not isinstance(path, str | os.PathLike):
        document, conventions = as_document(path, conventions)
        return handed_over(_checked(read_document(document, None, conventions), conventions))
    try:
        data = read(Path(path), conventions)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from error
    return handed_over(replace(data, source=os.fspath(path)))


def read(path: Path, conventions: Conventions) -> Data:
    conventions = replace(conventions, folder=path.parent)
    return _checked(_recognise(read_bytes(path), path, conventions), conventions)


def _checked(data: Data, conventions: Conventions) -> Data:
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
    for warning in (*data.caveats.doubts, *data.caveats.warnings, *data.cautions):
        warnings.warn(warning, Caution, stacklevel=4)
    return with_its_reading(replace(data, counts=data.counts.copy())), data.counts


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
    if is_json(text):
        return read_document(parse_json(text), path, conventions)
    if kwiat.is_assignments(text):
        return kwiat.read_text(text, path, conventions)
    if data := kwiat.read_bare_rows(text, conventions):
        return data
    if table := table_from_text(text, conventions.roles()):
        return read_table(table, conventions)
    raise ValueError(NO_HEADER)


def read_document(document: Any, path: Path | None, conventions: Conventions) -> Data:
    """Dictionaries and lists, from JSON or from the user's program."""
    if isinstance(document, dict) and "measurement_states" in document:
        return kwiat.read_json(document, path, conventions)
    if qiskit.is_experiment(document):
        return qiskit.read_experiment(document, conventions)
    if qiskit.is_result(document):
        return qiskit.read_result(document, conventions)
    return dictionaries.read_counts(document, conventions)
