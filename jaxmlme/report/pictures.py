"""The pictures of one analysis, for the page and for files."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import plot
from ..base.choices import PLOTS
from ..base.files import atomic_write
from ..plot.channels import elements
from ..plot.library import pyplot
from ..readers.data import Data
from .summary import Section
from .wording import basis_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARK = "jaxmlme plot, version 1"  # lets a later run replace the file
_METADATA = {"png": "Software", "pdf": "Creator", "svg": "Creator"}
_MOST_BARS = 9  # the dimension beyond which bars hide each other
_MOST_CELLS = 32  # and beyond which a matrix's cells are too small to see
_MOST_PAULIS = 1024  # and beyond which all Pauli means take too long


def usual_kind(section: Section) -> str:
    measurement, sides = section.data.measurement, section.fit.sides
    if sides is not None:
        return "matrix" if sides.classical or sides.dim.bit_count() > 1 else "transfer"
    if measurement._truncated:
        return "wigner"
    if measurement.dim <= _MOST_BARS:
        return "bars"
    qubits = measurement.dim.bit_count() == 1
    return "paulis" if qubits and _MOST_CELLS < measurement.dim <= _MOST_PAULIS else "matrix"


def picture(kind: str, section: Section) -> "Figure":
    data, rho = section.data, section.fit.rho
    target = section.analysis.target if section.analysis else None
    settings = data.measurement._grouping.count
    places = settings if settings > 1 else data.measurement.outcomes
    names = data.names if len(data.names) == places else None
    if kind in ("bars", "matrix") and section.fit.sides and section.fit.sides.classical:
        return elements(section.fit.povm)
    return {
        "bars": lambda: plot.bars(rho, target, labels=basis_names(data)),
        "matrix": lambda: plot.density_matrix(rho, labels=basis_names(data)),
        "bloch": lambda: plot.bloch(rho, target, labels=data.letters),
        "paulis": lambda: plot.paulis(rho, target),
        "spectrum": lambda: plot.spectrum(rho),
        "residuals": lambda: plot.residuals(data.measurement, data.counts, rho, labels=names),
        "transfer": lambda: plot.transfer_matrix(section.fit.ptm),
        "wigner": lambda: plot.wigner(rho),
    }[kind]()


def sweep_picture(key: str | None, whole: Data, sections: list[Section]) -> "Figure":
    """One figure of merit, by default the first, for every member."""
    tables = [section.analysis.figures for section in sections if section.analysis]
    key = key or next(iter(tables[0]))
    if key not in tables[0]:
        raise ValueError(f"These data have no {key}. Choose among {', '.join(tables[0])}.")
    figures = [table[key] for table in tables]
    errors = np.array([figure.error or 0.0 for figure in figures])
    title = figures[0].title.partition(" (")[0]
    values = np.array([figure.value for figure in figures])
    return plot.sweep(whole.labels, values, errors, xlabel=str(whole.by), ylabel=title)


def write_plot(path: Path, kind: str | None, whole: Data, sections: list[Section]) -> None:
    if whole.by is not None and kind not in PLOTS:
        figure = sweep_picture(kind, whole, sections)
    else:
        figure = picture(kind or usual_kind(sections[0]), sections[0])
    write_figure(path, figure)


def write_figure(path: Path, figure: "Figure") -> None:
    content = rendered(figure, path.suffix[1:].lower(), dpi=300)
    with atomic_write(path) as stream:
        stream.write(content)


def rendered(figure: "Figure", form: str, dpi: int) -> bytes:
    content = io.BytesIO()
    with pyplot().rc_context({"pdf.fonttype": 42}):  # journals refuse the default fonts
        figure.savefig(content, format=form, dpi=dpi, metadata={_METADATA[form]: MARK})
    pyplot().close(figure)
    return content.getvalue()
