"""Results as text and as HTML, and what all results share: a summary, and a batch's members."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from html import escape
from typing import Any, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from .checks import is_traced
from .status import Status

Rows = list[tuple[str, str]]
Named = TypeVar("Named")

MISFIT_WARNING = (
    "No state explains these counts, so a confidence level holds only with a tolerance that covers "
    "the fault. Likely causes: a source that drifted between settings, wave plates or pulses that "
    "are off, unequal detectors, background or readout errors that are not in the model, and "
    "counts that were rescaled."
)


class Result:
    """A pytree whose arrays all start with the batch axes."""

    status: Int[Array, " *batch"]
    converged: Bool[Array, " *batch"]
    misfit: Bool[Array, " *batch"]

    def __getitem__(self, index: Any) -> Self:
        return member_of(self, index)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(_batch_shape(self)[0]))

    def __len__(self) -> int:
        if not (shape := np.shape(self.converged)):
            raise TypeError(f"This {type(self).__name__} is no batch, so it has no length.")
        return shape[0]

    def __bool__(self) -> bool:
        return True  # as for any object, although it has a length

    def _summary(self) -> tuple[str, Rows]:
        """The title and the rows that are printed."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self._summary()
        return "\n".join([title, *lines_of(rows)])

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        return html_table(rows, title)


def member_of(result: Any, index: Any) -> Any:
    """The result with the batch axes of every array indexed."""
    shape = _batch_shape(result)
    parts = as_index(index, shape)

    def pick(array: Any) -> Any:
        if not hasattr(array, "ndim"):
            return array
        trailing = [slice(None) for _ in array.shape[len(shape) :]]
        return array[(*parts, *trailing)]

    return jax.tree.map(pick, result)


def as_index(index: Any, batch: tuple[int, ...]) -> tuple:
    """A user's index into the batch axes, as a tuple that is in range."""
    parts = index if isinstance(index, tuple) else (index,)
    parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
    if not is_traced(parts):
        np.broadcast_to(False, batch)[parts]  # JAX would clamp an index that is out of range
    return parts


def tuple_result(kind: Named) -> Named:
    """Let a named tuple show in a notebook, and index its members if it is a batch."""

    def member_or_field(result: Any, index: Any) -> Any:
        return member_of(result, index) if np.ndim(result.converged) else tuple(result)[index]

    methods: Any = kind
    methods.__getitem__, methods._repr_html_ = member_or_field, fields_html
    return kind


def _batch_shape(result: Any) -> tuple[int, ...]:
    if not (shape := np.shape(result.converged)):
        raise IndexError(f"This {type(result).__name__} is no batch. Read its fields by name.")
    return shape


def is_printable(result: object) -> bool:
    """Whether a result holds concrete arrays alone. Pytree operations can leave anything in it."""
    leaves = jax.tree.leaves(result)
    concrete = all(isinstance(a, jax.Array | np.ndarray | np.generic) for a in leaves)
    return bool(leaves) and concrete and not is_traced(leaves)


def rounded_down(value: Any, digits: int = 5) -> str:
    """A lower bound as text, rounded so that it is still true."""
    return f"{float(Context(digits, ROUND_FLOOR).create_decimal(f'{float(value):.14g}')) + 0:g}"


def rounded_up(value: Any, digits: int = 5) -> str:
    """An upper bound as text, rounded so that it is still true."""
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(f'{float(value):.14g}')) + 0:g}"


def abridged(names: Sequence[Any], most: int) -> str:
    """The first few names, with dots if there are more."""
    listed = ", ".join(map(str, names[:most]))
    return f"{listed}, ..." if len(names) > most else listed


def lines_of(rows: Rows) -> list[str]:
    return [f"  {name:<13} " + value.replace("\n", "\n" + " " * 16) for name, value in rows]


def aligned(cells: Sequence[Sequence[str]], gap: str = "  ") -> list[str]:
    """The lines of a table whose columns are as wide as their longest cells."""
    widths = [max(map(len, column)) for column in zip(*cells)]
    return [gap.join(map(str.ljust, row, widths)).rstrip() for row in cells]


def html_table(rows: Iterable[Sequence[str]], title: str = "") -> str:
    """A table whose first column holds the names of the rows. All text is escaped."""
    left = 'style="text-align:left;white-space:pre-wrap"'
    parts = [f"<caption {left}>{escape(title)}</caption>"] if title else []
    for name, *values in rows:
        cells = "".join(f"<td {left}>{escape(value)}</td>" for value in values)
        parts.append(f"<tr><th {left}>{escape(name)}</th>{cells}</tr>")
    return f"<table>{''.join(parts)}</table>"


def fields_html(result: Any) -> str:
    """A named tuple's fields as a table for a notebook."""
    if not is_printable(result):
        return html_table([], repr(result))
    with np.printoptions(precision=6, threshold=12, suppress=True):
        rows = [(name, str(jax.tree.map(np.asarray, a))) for name, a in result._asdict().items()]
    return html_table(rows, type(result).__name__)


def status_rows(result: Result) -> Rows:
    """How the calculation ended, for one result or for a batch, and a warning of any misfit."""
    if result.status.ndim:
        codes, tallies = np.unique(np.asarray(result.status), return_counts=True)
        status = ", ".join(f"{n} {Status(int(c)).name.lower()}" for c, n in zip(codes, tallies))
        warning = f"{int(np.sum(result.misfit))} members: {MISFIT_WARNING}"
    else:
        failure = f"NOT CONVERGED. {Status(int(result.status)).message}"
        status, warning = "converged" if result.converged else failure, MISFIT_WARNING
    rows = [("status", status)]
    if np.any(result.misfit):
        rows.append(("warning", warning))
    return rows
