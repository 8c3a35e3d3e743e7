"""A measurement with its counts, and all that is known about where they came from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .base import Measurement
from .model import Caveats, Model


@dataclass(frozen=True)
class Data:
    measurement: Measurement | Any  # or a record of shots
    counts: Float[np.ndarray, "*batch m"]
    dims: tuple[int, ...] | None  # the subsystems, where the format implies them
    notes: Sequence[str]  # the format, and the conventions used
    by: str | None = None  # the column that made this a batch
    labels: tuple[str, ...] = ()  # its values
    members: tuple["Data", ...] = ()  # each with only its own outcomes
    letters: str = "01"  # what the file calls a qubit's two basis states
    names: tuple[str, ...] = ()  # and its settings, or the outcomes of its only one
    ports: Int[np.ndarray, "m n"] | None = None  # which of each photon's two detectors counted
    caveats: Caveats = Caveats()
    cautions: tuple[str, ...] = ()  # for a Python user, who sees no notes

    @cached_property
    def model(self) -> Model:
        return self.measurement._model

    @property
    def is_register(self) -> bool:
        """Whether this is a record of shots, which has no state and no array of counts."""
        return not isinstance(self.measurement, Measurement)

    def noting(self, *notes: str, **known: Any) -> "Data":
        """With more notes, and more of the fields of `Caveats`."""
        caveats = self.caveats | Caveats(**known)
        return replace(self, notes=(*self.notes, *notes), caveats=caveats)

    @property
    def problem(self) -> tuple[Any, Float[np.ndarray, "*batch m"]]:
        """The first two arguments of `estimate`, and of every claim."""
        return self.measurement, self.counts
