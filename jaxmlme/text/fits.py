"""A fit in words."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from jaxtyping import Array

from ..base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE, Status
from ..physics.channels import Sides
from ..physics.states import held_factor, shape_of, with_its_spectrum
from .tables import MISFIT_WARNING, Result, Rows, batch_rows, is_printable, table


@dataclass(frozen=True, match_args=False)
class Fit(Result, Protocol):
    method: str
    sides: Sides | None
    entropy: Array
    gap: Array
    entropy_gap: Array
    details: Any


def fit_text(fit: Fit) -> str:
    if not is_printable(fit):
        name = "rho" if held_factor(fit) is None else "factor"
        return f"Fit(method={fit.method!r}, {name}={getattr(fit, name)!r})"
    *batch, dim, _ = shape_of(fit)
    unknown = f"dimension {dim}" if fit.sides is None else channel_phrase(fit.sides)
    title = f"Fit of {unknown}, by {fit.method}"
    if batch:
        return table(f"{title}, batch {tuple(batch)}", batch_rows(fit))
    rows = state_rows(fit) + paper_rows(fit) + [("warning", MISFIT_WARNING)] * bool(fit.misfit)
    return table(title, [*rows, ("certificate", certificate_line(fit))])


def channel_phrase(sides: Sides) -> str:
    if sides.classical:
        return f"a detector with {sides.d_out} outcomes in dimension {sides.d_in}"
    return f"a process from dimension {sides.d_in} to {sides.d_out}"


def state_rows(fit: Fit) -> Rows:
    values = np.linalg.eigvalsh(np.asarray(with_its_spectrum(fit)))[::-1]
    leading = ", ".join(f"{max(v, 0):.6f}" for v in values[:5]) + ", ..." * (len(values) > 5)
    return [
        ("entropy", f"{float(fit.entropy):.6f} nats"),
        ("purity", f"{values @ values:.6f}"),
        ("eigenvalues", f"{leading} (rank {np.sum(values > 1e-9)})"),
    ]


def certificate_line(fit: Fit) -> str:
    gap, entropy_gap = float(fit.gap), float(fit.entropy_gap)
    likely, mixed = f"likelihood gap {gap:.1e}", f"entropy gap {entropy_gap:.1e}"
    proved = entropy_gap <= ENTROPY_TOLERANCE
    entropy = (
        f"and of those the most mixed ({mixed})"
        if proved
        else f"but the entropy is not certified ({mixed})"
    )
    if not fit.converged:
        doubt = mixed if proved else f"the entropy is not certified: {mixed}"
        return f"NOT CONVERGED ({likely}, {doubt}). {Status(int(fit.status)).message}"
    if gap > GAP_TOLERANCE:
        return f"converged: nearly the most likely ({likely}), {entropy}"
    return f"converged: the most likely ({likely}), {entropy}"


def paper_rows(fit: Fit) -> Rows:
    if fit.details is None:
        return []
    verdict = "entangled" if fit.details.entangled_if_exact else "not certified"
    return [("paper's rule", f"{verdict} (valid for exact probabilities only)")]
