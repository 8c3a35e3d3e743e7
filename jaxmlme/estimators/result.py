"""The result of `estimate`, and its summary."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..base.checks import is_traced
from ..base.status import Status
from ..measurements.base import Measurement

MISFIT_WARNING = (
    "No state explains these counts. The operators, or the assumption of independent copies, "
    "may be wrong, and no confidence level holds."
)


class PaperDetails(NamedTuple):
    """What the methods "sdp" and "pattern-search" found on the way."""

    start: Complex[Array, "*batch d d"]  # the plain ML state
    boundary_states: Complex[Array, "*batch k d d"]  # one for each witness
    witnesses: Complex[Array, "*batch k d d"]
    witness_maxima: Float[Array, "*batch k"]  # over the ML set
    independent: Int[Array, " *batch"]  # linearly independent ML states used
    # The paper's verdict: some maximum is negative. On finite counts it is often wrong.
    entangled_if_exact: Bool[Array, " *batch"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """An estimated state with its certificates. Every array starts with the batch axes."""

    rho: Complex[Array, "*batch d d"]
    probabilities: Float[Array, "*batch m"]  # tr(ρΠ_j)
    entropy: Float[Array, " *batch"]  # in nats
    log_likelihood: Float[Array, " *batch"]
    gap: Float[Array, " *batch"]  # bounds (log L_max − log L)/N from above
    gamma: Float[Array, " *batch"]  # 0 for the ML state of largest entropy
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]  # a `Status` code
    steps: Int[Array, " *batch"]
    deviance: Float[Array, " *batch"]
    misfit: Bool[Array, " *batch"]  # no state explains the counts
    can_jump: Bool[Array, " *batch"]  # a small change of the operators can move ρ far
    details: PaperDetails | None
    method: str = field(metadata={"static": True})

    def __repr__(self) -> str:
        if not is_printable(self):
            return f"Fit(method={self.method!r}, rho={self.rho!r})"
        title = f"Fit of dimension {self.rho.shape[-1]}, by {self.method}"
        if self.rho.ndim > 2:
            return table(f"{title}, batch {self.rho.shape[:-2]}", batch_rows(self))
        return table(title, state_rows(self) + certificate_rows(self))


def cutoff_warning(measurement: Measurement, fit: Fit) -> str | None:
    if not measurement._truncated:
        return None
    top = np.asarray(fit.rho)[..., -1, -1].real.max(initial=0.0)
    if top < 0.01:
        return None
    return f"The state leans on the cut-off: its top Fock level holds {top:.1%}. Raise the cut-off."


def is_printable(result: Any) -> bool:
    """Pytree operations can leave tracers, or anything at all, in a result."""
    leaves = jax.tree.leaves(result)
    concrete = all(isinstance(a, jax.Array | np.ndarray | np.generic) for a in leaves)
    return bool(leaves) and concrete and not is_traced(leaves)


def table(title: str, rows: list[tuple[str, str]]) -> str:
    return "\n".join([title, *(f"  {name:<14}{value}" for name, value in rows)])


def state_rows(fit: Fit) -> list[tuple[str, str]]:
    values = np.linalg.eigvalsh(np.asarray(fit.rho))[::-1]
    leading = ", ".join(f"{max(v, 0):.6f}" for v in values[:5]) + ", ..." * (len(values) > 5)
    return [
        ("entropy", f"{float(fit.entropy):.6f} nats"),
        ("purity", f"{values @ values:.6f}"),
        ("eigenvalues", f"{leading} (rank {np.sum(values > 1e-9)})"),
    ]


def certificate_rows(fit: Fit) -> list[tuple[str, str]]:
    gap, gamma = float(fit.gap), float(fit.gamma)
    rows = [("certificate", f"likelihood gap {gap:.1e}, entropy residual gamma {gamma:.1e}")]
    if fit.details is not None:
        verdict = "entangled" if fit.details.entangled_if_exact else "not certified"
        rows.append(("paper's rule", f"{verdict} (valid for exact probabilities only)"))
    return rows + status_rows(fit, f"converged in {int(fit.steps)} steps")


def status_rows(result: Any, success: str = "converged") -> list[tuple[str, str]]:
    status = Status(int(result.status))
    rows = [("status", success if result.converged else f"NOT CONVERGED. {status.message}")]
    return rows + [("warning", MISFIT_WARNING)] * bool(result.misfit)


def batch_rows(result: Any) -> list[tuple[str, str]]:
    codes, numbers = np.unique(np.asarray(result.status), return_counts=True)
    tally = ", ".join(f"{n} {Status(int(code)).name.lower()}" for code, n in zip(codes, numbers))
    misfits = int(np.sum(result.misfit))
    return [("status", tally)] + [("warning", f"{misfits} members: {MISFIT_WARNING}")] * (
        misfits > 0
    )
