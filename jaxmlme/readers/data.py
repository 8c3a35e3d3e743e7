"""What a reader is told, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..base.checks import require_positive, require_whole
from ..base.choices import ARRAY_ROLES, CHOICES, MODEL_ROLES
from ..measurements.base import Measurement
from ..measurements.model import Caveats, Model
from ..physics.names import as_lexicon


@dataclass(frozen=True, kw_only=True)
class Conventions:
    bit_order: str = "same"
    handedness: str = "plus"
    plate_order: str = "qwp-first"
    phase_sign: int = 1
    angle_unit: str | None = None
    decimal: str | None = None
    vacuum_variance: float = 0.5
    cutoff: int | None = None
    efficiency: Any = 1.0
    readout: Any = None
    columns: Mapping[str, str] | None = None
    by: str | None = None
    sheet: str | None = None
    window: float | None = None  # ns
    register: int | None = None
    inputs: Any = None
    states: Mapping[str, Any] | None = None
    lossy: bool = False
    folder: Path | None = None  # of the file
    full_keys: bool = False  # bit strings come from a library, and have lost no leading zero
    _used: set[str] = field(default_factory=set)

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            if getattr(self, name) not in choices:
                allowed = " or ".join(repr(choice) for choice in choices if choice is not None)
                raise ValueError(f"`{name}` is {getattr(self, name)!r}. Choose {allowed}.")
        if np.ndim(self.efficiency):
            object.__setattr__(self, "efficiency", tuple(np.ravel(self.efficiency).tolist()))
        if self.window is not None:
            require_positive(self.window, "window")
        if self.register is not None:
            require_whole(self.register, "register", least=0)
        if not isinstance(self.by, str | None) or not isinstance(self.columns, Mapping | None):
            raise ValueError("Pass `by` as a column's title, and `columns` as {title: role}.")
        for role in (self.columns or {}).values():
            if str(role).partition(" ")[0] not in (*MODEL_ROLES, *ARRAY_ROLES, "ignore"):
                raise ValueError(
                    f"{role!r} is not a role. Choose ignore, {', '.join(MODEL_ROLES)}; or for "
                    f"an array, {', '.join(ARRAY_ROLES)}."
                )
        if not isinstance(self.lossy, bool | np.bool_):
            raise ValueError(f"`lossy` is {self.lossy!r}. Pass True or False.")
        if self.states is not None:
            object.__setattr__(self, "states", as_lexicon(self.states))

    def roles(self) -> dict[str, str]:
        """The roles that the user gave, by title in lower case."""
        self._used.update(("columns", "by"))
        stated = {**(self.columns or {}), **({} if self.by is None else {self.by: "by"})}
        return {str(title).strip().lower(): role for title, role in stated.items()}

    def use(self, name: str) -> Any:
        self._used.add(name)
        return getattr(self, name)

    def require_all_used(self) -> None:
        """An option that silently did nothing would leave the user with the wrong state."""
        for name, default in vars(Conventions()).items():
            value = getattr(self, name)
            changed = value is not None if default is None else value != default
            if changed and name not in self._used | {"_used", "decimal", "folder", "full_keys"}:
                raise ValueError(f"`{name}` has no meaning for this kind of file. Leave it out.")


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


class Reading(NamedTuple):
    """What a model made of a table."""

    data: Data
    outcomes: Int[np.ndarray, " rows"]  # numbered in order of appearance; repeated rows share one
