"""Bounds and verdicts in words."""

from typing import TYPE_CHECKING

import numpy as np

from .tables import batch_rows, is_printable, status_rows, table

if TYPE_CHECKING:
    from ..certify.bounds import Bounds
    from ..certify.entanglement import Verdict


def level_phrase(confidence: float | None) -> str:
    if confidence is None:
        return "over the ML set (valid for exact probabilities only)"
    return f"at {100 * confidence:.10g}% confidence"


def bounds_text(result: "Bounds") -> str:
    title = f"Bounds {level_phrase(result.confidence)}"
    if not is_printable(result):
        return f"{title}: {result.lower!r}, {result.upper!r}"
    if result.status.ndim:
        return table(f"{title}, batch {result.status.shape}", batch_rows(result))
    ends = zip(np.ravel(result.lower), np.ravel(result.upper))
    rows = [(f"observable {i}", f"{low:.6g} to {high:.6g}") for i, (low, high) in enumerate(ends)]
    return table(title, rows + status_rows(result))


def headline(verdict: "Verdict") -> str:
    outcome = "Certified" if verdict.entangled else "Not certified"
    return f"{outcome} {verdict.claim} {level_phrase(verdict.confidence)}."


def verdict_text(verdict: "Verdict") -> str:
    if not is_printable(verdict):
        return f"Verdict(entangled={verdict.entangled!r})"
    if verdict.status.ndim:
        level = level_phrase(verdict.confidence)
        share = f"{np.sum(verdict.entangled)} of {verdict.status.size}"
        return table(f"{share} certified {verdict.claim} {level}", batch_rows(verdict))
    rows = [("witness", f"at most {float(verdict.value):.6g}")]
    rows += [("negativity", f"at least {float(verdict.negativity):.6g}")] * bool(verdict.negativity)
    if len(verdict.cuts) == len(verdict.cut_values) > 1:
        rows += [
            (f"cut {list(c)}", f"at most {v:.6g}")
            for c, v in zip(verdict.cuts, verdict.cut_values.tolist())
        ]
    return table(headline(verdict), rows + status_rows(verdict))
