"""A measurement with its counts, and all that is known about where they came from."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from .base import Measurement, selected
from .model import Caveats, Model
from .shots import as_one_problem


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
    source: str = "counts"  # the name of its file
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


def with_its_reading(data: Data) -> Any:
    """The measurement, which remembers these data for `data_of`. That does not pass through jit."""
    measurement: Any = copy.copy(data.measurement)
    measurement._reading = data
    return measurement


def data_of(measurement: Any, counts: Any) -> Data:
    """Checked data, with all that their reader knew if they are as it gave them."""
    reading = getattr(measurement, "_reading", None)
    if reading and np.array_equal(reading.counts, counts) and _is_unchanged(reading, measurement):
        measurement, counts = as_one_problem(*reading.problem)
        return replace(reading, measurement=measurement, counts=counts)
    measurement, counts = as_one_problem(measurement, counts)
    model = measurement._model
    return Data(measurement, np.asarray(counts), model.system.dims, (), caveats=model.caveats)


def _is_unchanged(reading: Data, measurement: Any) -> bool:
    return measurement._caveats is reading.measurement._caveats and getattr(
        measurement, "_validated", True
    )


def members_of(data: Data, labels: Sequence[Any] | None) -> Iterator[tuple[dict[str, str], Data]]:
    """Each state's data, with the file and the label that name it."""
    batch = data.counts.shape[:-1]
    if len(batch) > 1 or 0 in batch or (labels is not None and (len(labels),) != batch):
        raise ValueError(
            f"The counts have shape {data.counts.shape}. Pass those of one state, or a list of "
            "them with one label for each."
        )
    if not batch:
        yield {"file": data.source}, data
    for place in range(batch[0] if batch else 0):
        label = (data.labels or range(batch[0]) if labels is None else labels)[place]
        origin = {"file": data.source, "by": data.by or "state", "label": str(label)}
        if data.members:
            yield origin, data.members[place]
        else:
            own = selected(data.measurement, batch, (place,))
            yield origin, replace(data, measurement=own, counts=data.counts[place])
