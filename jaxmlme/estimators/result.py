"""The result of `estimate`, and its summary."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..base.channels import Sides
from ..measurements.base import Measurement
from ..text.fits import fit_text
from ..text.results import Batched


class NotAChannel(AttributeError, ValueError):
    """Bad input like any other, but `hasattr` and tab completion must get past it."""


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
class Fit(Batched):
    """An estimated state with its certificates. Every array starts with the batch axes.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> fit = jm.estimate(m, counts)
        >>> print(fit.converged, fit.rho.shape)
        True (4, 4)
    """

    rho: Complex[Array, "*batch d d"]
    probabilities: Float[Array, "*batch m"]  # tr(ρΠ_j)
    entropy: Float[Array, " *batch"]  # in nats
    log_likelihood: Float[Array, " *batch"]
    gap: Float[Array, " *batch"]  # bounds (log L_max − log L)/N from above
    gamma: Float[Array, " *batch"]  # the part of log ρ that the outcomes do not span
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]  # a `Status` code
    steps: Int[Array, " *batch"]
    deviance: Float[Array, " *batch"]
    misfit: Bool[Array, " *batch"]  # no state explains the counts
    can_jump: Bool[Array, " *batch"]  # a small change of the operators can move ρ far
    details: PaperDetails | None
    method: str = field(metadata={"static": True})
    # Bounds S(MLME) − S(ρ) from above. NaN in a fit that was saved without it, as is the p-value.
    entropy_gap: Float[Array, " *batch"] = math.nan  # type: ignore[assignment]
    p_value: Float[Array, " *batch"] = math.nan  # type: ignore[assignment]
    sides: Sides | None = field(default=None, metadata={"static": True})  # of a channel

    @property
    def choi(self) -> Complex[Array, "*batch d d"]:
        """A process's Choi matrix J, on input ⊗ output, with tr_out J = 1."""
        return self._channel("choi").d_in * self.rho

    @property
    def ptm(self) -> Float[Array, "*batch o*o i*i"]:
        """Its Pauli transfer matrix tr(P_a E(P_b))/d_in, in the order I, X, Y, Z."""
        return self._channel("ptm").transfer_matrix(self.rho)

    @property
    def kraus(self) -> Complex[Array, "*batch d o i"]:
        """Its Kraus operators, the largest first. Those beyond its rank are zero."""
        return self._channel("kraus").kraus(self.rho)

    @property
    def povm(self) -> Complex[Array, "*batch outcomes i i"]:
        """A detector's elements, ready for `POVM`."""
        if self.sides is None or not self.sides.classical:
            raise NotAChannel("Only the fit of a jm.Detector has `povm`.")
        return self.sides.elements(self.rho)

    def _channel(self, name: str) -> Sides:
        if self.sides is None:
            raise NotAChannel(
                f"This is the fit of a state. Only that of a jm.Process has `{name}`."
            )
        return self.sides

    def __repr__(self) -> str:
        return fit_text(self)


def cutoff_warning(measurement: Measurement, fit: Fit) -> str | None:
    if not measurement._truncated:
        return None
    top = np.asarray(fit.rho)[..., -1, -1].real.max(initial=0.0)
    if top < 0.01:
        return None
    return f"The state leans on the cut-off: its top Fock level holds {top:.1%}. Raise the cut-off."
