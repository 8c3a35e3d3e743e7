"""A fit in words."""

from typing import TYPE_CHECKING

import numpy as np

from ..base.status import ENTROPY_TOLERANCE
from .tables import Rows, batch_rows, is_printable, status_rows, table

if TYPE_CHECKING:
    from ..estimators.result import Fit


def fit_text(fit: "Fit") -> str:
    if not is_printable(fit):
        return f"Fit(method={fit.method!r}, rho={fit.rho!r})"
    title = f"Fit of dimension {fit.rho.shape[-1]}, by {fit.method}"
    if fit.rho.ndim > 2:
        return table(f"{title}, batch {fit.rho.shape[:-2]}", batch_rows(fit))
    return table(title, state_rows(fit) + certificate_rows(fit))


def state_rows(fit: "Fit") -> Rows:
    values = np.linalg.eigvalsh(np.asarray(fit.rho))[::-1]
    leading = ", ".join(f"{max(v, 0):.6f}" for v in values[:5]) + ", ..." * (len(values) > 5)
    return [
        ("entropy", f"{float(fit.entropy):.6f} nats"),
        ("purity", f"{values @ values:.6f}"),
        ("eigenvalues", f"{leading} (rank {np.sum(values > 1e-9)})"),
    ]


def certificate_rows(fit: "Fit") -> Rows:
    gap, entropy_gap = float(fit.gap), float(fit.entropy_gap)
    entropy = f"entropy gap {entropy_gap:.1e}"
    if not entropy_gap <= ENTROPY_TOLERANCE:
        entropy = f"the entropy is not certified ({entropy})"
    rows = [("certificate", f"likelihood gap {gap:.1e}, {entropy}, gamma {float(fit.gamma):.1e}")]
    if fit.details is not None:
        verdict = "entangled" if fit.details.entangled_if_exact else "not certified"
        rows.append(("paper's rule", f"{verdict} (valid for exact probabilities only)"))
    return rows + status_rows(fit, f"converged in {int(fit.steps)} steps")
