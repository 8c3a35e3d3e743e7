"""The result of `bounds`."""

from dataclasses import dataclass, field

import jax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..text.claims import bounds_text
from .level import MARGIN, Claim


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Bounds(Claim):
    """`lower` ≤ tr(ρO) ≤ `upper`. An SDP that stopped early leaves them valid, but wider.

    The states and the certificates are given for the ML set, and are None at a confidence level.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> found = jm.fidelity_bounds(m, counts, "bell", tolerance=0.01)
        >>> print(0.9 < found.lower < found.upper, found.tolerance)
        True 0.01
    """

    lower: Float[Array, "*batch k"]
    upper: Float[Array, "*batch k"]
    lower_state: Complex[Array, "*batch k d d"] | None  # an ML state that attains the bound
    upper_state: Complex[Array, "*batch k d d"] | None
    # x with  lower ⪯ O + Σ x_j (Π_j − q_j G)  on the support of the ML set, and ⪯ upper likewise.
    lower_certificate: Float[Array, "*batch k m"] | None
    upper_certificate: Float[Array, "*batch k m"] | None
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]
    misfit: Bool[Array, " *batch"]
    confidence: float | None = field(metadata={"static": True})
    tolerance: Float[Array, " *batch"] | None = None  # that was used; None for the ML set
    tolerance_stated: bool = field(default=False, metadata={"static": True})  # else inferred
    simultaneous: bool = field(default=False, metadata={"static": True})
    by_setting: Bool[Array, " *batch"] | None = None  # else the tolerance is for each operator
    names: tuple[str, ...] = field(default=(), metadata={"static": True})  # if there are figures
    missing: tuple[str, ...] = field(default=(), metadata={"static": True})  # settings of a record
    # For a fidelity: the most that a state without genuine entanglement can have, and of how many.
    biseparable: float | None = field(default=None, metadata={"static": True})
    parts: int = field(default=0, metadata={"static": True})

    @property
    def entangled(self) -> Bool[Array, " *batch"] | None:
        """Whether this fidelity proves genuine multipartite entanglement; None for other bounds."""
        if self.biseparable is None:
            return None
        lower, refuted = jax.device_get((self.lower, self.refuted))
        return (lower > self.biseparable + MARGIN) & (True if refuted is None else ~refuted)

    def __repr__(self) -> str:
        return bounds_text(self)
