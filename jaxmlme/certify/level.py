"""What a confidence level rests on. Bounds and verdicts carry it, and say when it is missing."""

import warnings
from dataclasses import dataclass, field, replace
from typing import TypeVar

import jax
from jaxtyping import Array, Bool

from ..base.checks import is_traced
from ..base.status import Caution, raise_on_bad_input
from ..likelihood.problem import ROUNDING
from ..measurements.base import Measurement
from ..text.claims import doubts_of
from ..text.results import Batched

# By which a bound must pass to prove entanglement. Rounding in the probabilities themselves moves a
# set of states by its square root. It is for a witness of norm 1.
MARGIN = ROUNDING**0.5
_GAUSSIAN = "the errors of the values are as stated, independent and Gaussian"


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Claim(Batched):
    # These two are None over the ML set.
    whole: Bool[Array, " *batch"] | None = None  # the counts were whole numbers
    refuted: Bool[Array, " *batch"] | None = None  # the counts show more than the stated tolerance
    doubts: tuple[str, ...] = field(default=(), metadata={"static": True})  # from the file's reader
    assumptions: tuple[str, ...] = field(default=(), metadata={"static": True})  # likewise

    @property
    def guaranteed(self) -> Bool[Array, " *batch"] | None:
        """Whether the proof of the level covers these counts. If not, printing says why."""
        if self.whole is None or self.refuted is None:
            return None
        whole, refuted = jax.device_get((self.whole, self.refuted))
        return whole & ~refuted & (not self.doubts)


C = TypeVar("C", bound=Claim)


def delivered(claim: C, measurement: Measurement) -> C:
    """With what the reader knew. Concrete results raise on bad input, and warn of their doubts."""
    if claim.whole is not None:
        known = measurement._provenance
        gaussian = (_GAUSSIAN,) * measurement._gaussian
        claim = replace(claim, doubts=known.doubts, assumptions=gaussian + known.assumptions)
    if not is_traced(status := claim.status):  # type: ignore[attr-defined]
        raise_on_bad_input(status)
        for doubt in doubts_of(claim):  # type: ignore[arg-type]
            warnings.warn(doubt, Caution, stacklevel=3)
    return claim
