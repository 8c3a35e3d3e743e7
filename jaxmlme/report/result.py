"""`summary`: all that `jaxmlme estimate` prints and writes, for a Python user."""

import os
import re
import warnings
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

from ..base.files import write_bytes
from ..base.status import Caution
from ..base.text import Rows, html_table, lines_of
from ..base.types import Counts
from ..certify.results import Verdict
from ..estimators.protocol import Method
from ..estimators.result import Fit, joined
from ..measurements.data import data_of, members_of
from ..physics.paulis import are_generators
from ..runtime.devices import placed
from ..runtime.precision import on_host
from ..storage.fits import save_fit
from . import outputs
from .analysis import Merit, SummaryOptions
from .answer import FITS_TABLE, answer, overview
from .hamiltonian import HAMILTONIAN_TABLE, as_table
from .record import Record, name_of, render_json, write_table
from .summary import verdict_sentence
from .sweep import chosen_figures
from .sweep_table import paper_table
from .targets import as_target

_PICTURES = (".pdf", ".svg", ".png")
_ENDINGS = ".csv, .tex, .json, .html, .pdf, .svg, .png, .npy or .npz"


class Summary:
    """What `summary` returns. Print it, or end a notebook's cell with it.

    `figures` holds each figure of merit by name, with its `value`, `error`, `lower` and `upper`.
    For a sweep, `summary[2]` is the third state.
    """

    def __init__(
        self, records: list[Record], request: SummaryOptions, chosen: Sequence[str]
    ) -> None:
        self._records, self._request, self._chosen = records, request, chosen
        self._sections = [record.section for record in records if record.section]

    def __len__(self) -> int:
        return len(self._records)

    def __getitem__(self, index: int) -> "Summary":
        return Summary([self._records[index]], self._request, self._chosen)

    @property
    def fit(self) -> Fit:
        """The estimate; for a sweep, a batch."""
        fits = [section.fit for section in self._sections]
        return fits[0] if len(fits) == 1 else joined(fits, (len(fits),))

    @property
    def figures(self) -> dict[str, Merit]:
        return self._one().figures

    @property
    def verdict(self) -> Verdict | None:
        """On entanglement, if it was tested."""
        return self._one().verdict

    def _one(self) -> Any:
        if len(self) > 1:
            raise ValueError("This is a sweep. Take one state first, as in summary[0].")
        return self._sections[0].analysis

    def __repr__(self) -> str:
        if len(self) > 1:
            return overview(self._records, self._chosen).rstrip("\n")
        return "\n".join([self._records[0].name, *self._records[0].lines])

    def _repr_html_(self) -> str:
        records, form = self._records, FITS_TABLE
        if len(self) > 1:
            records, form = paper_table(records, self._chosen)
        rows = [row for record in records for row in record.paper_rows]
        first = 0 if len(self) > 1 else 1  # one state needs no column of names
        table = html_table(
            [own[first:] for own in (form.paper_titles, *rows)], self._records[0].fields["file"]
        )
        notes = [*records[0].paper_notes]
        if len(self) == 1 and self.verdict is not None:
            notes.append(verdict_sentence(self.verdict))
        details = (
            f"<details><summary>All the details</summary><pre>{escape(repr(self))}</pre></details>"
        )
        return f"{table}<p>{escape(' '.join(notes))}</p>{details}"

    @on_host
    def save(self, path: str | os.PathLike[str], kind: str | None = None) -> None:
        """Write what the ending asks for, in place of any file of that name.

        That is a table (.csv or .tex), all the numbers (.json), a report (.html), a picture (.pdf,
        .svg or .png), the density matrix (.npy) or the whole fit (.npz).

        Args:
            kind: Which picture, as for --kind; or "hamiltonian" for the table of one.
        """
        path, records = Path(path), self._records
        ending = path.suffix.lower()
        if ending in _PICTURES:
            outputs.write_picture(path, records, kind, self._chosen)
        elif (
            kind == "hamiltonian"
            and "hamiltonian" in records[0].fields
            and ending in (".csv", ".tex")
        ):
            write_table(path, list(map(as_table, records)), HAMILTONIAN_TABLE)
        elif kind is not None:
            raise ValueError(f"`kind` is {kind!r}, but {path.name} has no such kind. Leave it out.")
        elif ending in (".csv", ".tex"):
            outputs.write_fits_table(path, records, self._chosen)
        elif ending == ".json":
            write_bytes(path, render_json(records, many=len(self) > 1).encode())
        elif ending in (".html", ".htm"):
            outputs.write_report(path, records, self._request, self._chosen, self._request.in_words)
        elif ending == ".npy":
            outputs.write_state(path, self.fit)
        elif ending == ".npz":
            save_fit(path, self.fit)
        else:
            raise ValueError(f"The ending of {path.name} is unknown. Choose {_ENDINGS}.")


@on_host
def summary(
    measurement: Any,
    counts: Counts,
    target: Any = None,
    *,
    confidence: float | None = 0.95,
    tolerance: float | None = None,
    samples: int | None = None,
    method: str | Method = "auto",
    up_to_phase: bool = False,
    figures: Sequence[str] = (),
    labels: Sequence[Any] | None = None,
) -> Summary:
    """The state, its figures of merit with error bars, and what the counts prove.

    Print the result, or read its `fit`, `figures` and `verdict`. Its `save(path)` writes a table
    (.csv or .tex), all the numbers (.json), a report (.html) or a picture (.pdf, .svg or .png).

    Args:
        counts: Those of one state; or with one more axis, of a sweep.
        target: A state or a gate, by name or as an array; or a list of names; or a dictionary of
            targets by the names that they should have.
        samples: The resamples behind the error bars. The default is 200, or 20 if that is slow.
        up_to_phase: Give each qubit of a target its best phase about Z.
        figures: Those that a sweep's table and picture show, such as ["fidelity", "purity"].
        labels: The names of a sweep's states. The default is those of `jm.load(by=...)`.

    Examples:
        >>> s = jm.summary(*jm.load("examples/simulated_bell.csv"), "bell")
        >>> print(s.figures["fidelity"].lower > 0.9, s.verdict.entangled)
        True True
        >>> s.save("bell.tex")
    """
    whole, chosen = data_of(measurement, counts), [figures] if isinstance(figures, str) else figures
    plus = not any("R = (H - iV)" in note for note in whole.notes)
    targets = [as_target(name, own, whole, up_to_phase, plus=plus) for name, own in _named(target)]
    request = SummaryOptions(targets, confidence, tolerance, samples, method)
    records = []
    for origin, data in members_of(whole, labels):
        lines: list[str] = []

        def show(rows: Rows, lines: list[str] = lines) -> None:
            lines.extend(lines_of(rows))

        with warnings.catch_warnings(action="ignore", category=Caution), placed(*data.problem):
            record = answer(name_of(origin), data, request, show)  # whose lines hold the warnings
        records.append(record._replace(fields=origin | record.fields, lines=lines))
    chosen_figures(records, chosen, 0)
    return Summary(records, request, chosen)


def _named(target: Any) -> list[tuple[str, Any]]:
    if target is None or isinstance(target, dict):
        return [(str(name), own) for name, own in (target or {}).items()]
    if isinstance(target, str):
        return [(target, target)]
    if not are_generators(target):
        return [("the target", target)]
    # Pauli strings of more than one qubit are the generators of one state.
    if all(re.fullmatch("[+-]?[IXYZ]{2,}", name) for name in target):
        return [(",".join(target), target)]
    return [(name, name) for name in target]
