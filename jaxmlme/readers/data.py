"""What a reader is told, and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from ..base.checks import require_positive, require_whole
from ..base.choices import ARRAY_ROLES, CHOICES, MODEL_ROLES
from ..measurements.data import Data
from ..physics.alphabet import as_lexicon, as_pulses


class _Usual(float):
    """A default that can be told from the same number, stated by the user."""


USUAL_VARIANCE: float = _Usual(0.5)


@dataclass(frozen=True, kw_only=True)
class Conventions:
    bit_order: str = "same"
    handedness: str = "plus"
    plate_order: str = "qwp-first"
    phase_sign: int = 1
    angle_unit: str | None = None
    decimal: str | None = None
    vacuum_variance: float = USUAL_VARIANCE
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
    pulses: Mapping[str, Any] | None = None
    bases: str | None = None
    calibration_order: Sequence[int] | None = None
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
        for title, role in (self.columns or {}).items():
            if role == "by" and self.by in (None, title):
                object.__setattr__(self, "by", str(title))
            elif str(role).partition(" ")[0] not in (*MODEL_ROLES, *ARRAY_ROLES, "ignore"):
                raise ValueError(
                    f"{role!r} is not a role. Choose ignore, by, {', '.join(MODEL_ROLES)}; or for "
                    f"an array, {', '.join(ARRAY_ROLES)}."
                )
        if not isinstance(self.lossy, bool | np.bool_):
            raise ValueError(f"`lossy` is {self.lossy!r}. Pass True or False.")
        if self.states is not None:
            object.__setattr__(self, "states", as_lexicon(self.states))
        if self.pulses is not None:
            object.__setattr__(self, "pulses", as_pulses(self.pulses))

    def roles(self) -> dict[str, str]:
        """The roles that the user gave, by title in lower case."""
        self._used.update(("columns", "by"))
        stated = {**(self.columns or {}), **({} if self.by is None else {self.by: "by"})}
        return {str(title).strip().lower(): role for title, role in stated.items()}

    def own_labels(self, ndim: int) -> dict[str, np.ndarray]:
        """The user's kets, which have one axis, or bases, which have two."""
        return {label: own for label, own in (self.states or {}).items() if own.ndim == ndim}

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


class Reading(NamedTuple):
    """What a model made of a table."""

    data: Data
    outcomes: Int[np.ndarray, " rows"]  # numbered in order of appearance; repeated rows share one
