"""Two-column summaries, and the rows that every result has."""

from dataclasses import dataclass
from typing import Protocol

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from ..base.checks import is_traced
from ..base.status import Status

Rows = list[tuple[str, str]]

MISFIT_WARNING = (
    "No state explains these counts, so a confidence level holds only with a tolerance that covers "
    "the fault. Likely causes: a source that drifted between settings, wave plates or pulses that "
    "are off, unequal detectors, background or readout errors that are not in the model, and "
    "counts that were rescaled."
)


@dataclass(frozen=True, match_args=False)
class Result(Protocol):
    status: Int[Array, " *batch"]
    converged: Bool[Array, " *batch"]
    misfit: Bool[Array, " *batch"]


def is_printable(result: object) -> bool:
    """Pytree operations can leave tracers, or anything at all, in a result."""
    leaves = jax.tree.leaves(result)
    concrete = all(isinstance(a, jax.Array | np.ndarray | np.generic) for a in leaves)
    return bool(leaves) and concrete and not is_traced(leaves)


class Text(str):
    """A table as text, which keeps its cells for a notebook."""

    title_line: str
    rows: Rows


def lines_of(rows: Rows) -> list[str]:
    return [f"  {name:<13} " + value.replace("\n", "\n" + " " * 16) for name, value in rows]


def table(title: str, rows: Rows) -> Text:
    text = Text("\n".join([title, *lines_of(rows)]))
    text.title_line, text.rows = title, rows
    return text


def status_rows(result: Result, success: str = "converged") -> Rows:
    status = Status(int(result.status))
    rows = [("status", success if result.converged else f"NOT CONVERGED. {status.message}")]
    return rows + [("warning", MISFIT_WARNING)] * bool(result.misfit)


def batch_rows(result: Result) -> Rows:
    codes, numbers = np.unique(np.asarray(result.status), return_counts=True)
    tally = ", ".join(f"{n} {Status(int(code)).name.lower()}" for code, n in zip(codes, numbers))
    misfits = int(np.sum(result.misfit))
    return [("status", tally)] + [("warning", f"{misfits} members: {MISFIT_WARNING}")] * (
        misfits > 0
    )
