"""What all results share: one member of a batch, and a table in a notebook."""

from collections.abc import Iterator
from html import escape
from typing import Any, Self

import jax
import numpy as np

from ..base.checks import is_traced
from .tables import Rows, Text, is_printable


class Batched:
    """A pytree whose arrays all start with the axes of its `converged`."""

    def __getitem__(self, index: Any) -> Self:
        return member(self, index)

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(_batch_shape(self)[0]))

    def _repr_html_(self) -> str:
        text = self.__repr__()
        return html_table(text.title_line, text.rows) if isinstance(text, Text) else _plain(text)


def member(result: Any, index: Any) -> Any:
    """Index the batch axes of every array."""
    shape, index = _batch_shape(result), index if isinstance(index, tuple) else (index,)
    index = tuple(np.asarray(part) if isinstance(part, list) else part for part in index)
    if not is_traced(index):
        np.broadcast_to(False, shape)[index]  # JAX would clamp an index that is out of range

    def pick(array: Any) -> Any:
        if not hasattr(array, "ndim"):
            return array
        return array[(*index, *[slice(None)] * (array.ndim - len(shape)) * _has_dots(index))]

    return jax.tree.map(pick, result)


def member_or_field(result: Any, index: Any) -> Any:
    """For results that are named tuples. Only a batch has members."""
    return member(result, index) if np.ndim(result.converged) else tuple(result)[index]


def fields_html(result: Any) -> str:
    if not is_printable(result):
        return _plain(repr(result))
    with np.printoptions(precision=6, threshold=12, suppress=True):
        rows = [(name, str(jax.tree.map(np.asarray, a))) for name, a in result._asdict().items()]
    return html_table(type(result).__name__, rows)


def html_table(title: str, rows: Rows) -> str:
    left = 'style="text-align:left;white-space:pre-wrap"'
    cells = (f"<tr><th {left}>{escape(a)}</th><td {left}>{escape(b)}</td></tr>" for a, b in rows)
    return f"<table><caption {left}>{escape(title)}</caption>{''.join(cells)}</table>"


def _plain(text: str) -> str:
    return f"<pre>{escape(text)}</pre>"


def _has_dots(index: tuple) -> bool:
    return any(part is Ellipsis for part in index)


def _batch_shape(result: Any) -> tuple[int, ...]:
    if not (shape := np.shape(result.converged)):
        raise IndexError(f"This {type(result).__name__} is no batch. Read its fields by name.")
    return shape
