"""The targets of a summary, from names or arrays."""

import re
from typing import Any

import numpy as np
from jaxtyping import Complex

from ..base.checks import require_hermitian, require_memory
from ..measurements.data import Data
from ..physics.names import BELL_STATES
from ..physics.systems import Mode
from ..physics.targets import projector_on, resolve_target
from .analysis import Target

_ROUNDING = 1e-8
_COPIES = 6  # of a target's matrix, or of a state beside it, that are held at once


def as_generators(name: str) -> str | list[str]:
    """A list of stabiliser generators, if commas separate them, and else the name as it is."""
    listed = re.fullmatch(r"[+-]?[IXYZ]{2,}(, ?[+-]?[IXYZ]{2,})+", name)
    return name.split(",") if listed else name


def as_target(name: str, given: Any, data: Data, up_to_phase: bool, *, plus: bool) -> Target:
    """`given` is a name or an array, and may be mixed."""
    several = isinstance(given, str) and given.lower() == "best-bell"
    names = tuple(BELL_STATES) if several else (name,)
    states = np.array([_density(name, own, data, plus) for own in (names if several else [given])])
    pure, system = bool(np.vdot(states[0], states[0]).real > 1 - _ROUNDING), data.model.system
    if up_to_phase and (data.model.dim.bit_count() > 1 or isinstance(system, Mode) or not pure):
        raise ValueError(
            "--up-to-phase turns each qubit about Z, so it needs a pure state of qubits."
        )
    return Target(states, names, name, pure, up_to_phase, system.shape is not None)


def _density(name: str, given: Any, data: Data, plus: bool) -> Complex[np.ndarray, "d d"]:
    dim, gate = data.model.dim, data.model.system.shape
    require_memory(_COPIES * 16.0 * dim**2, "A target", "Use jm.fidelity(fit, target) in Python")
    given = as_generators(given) if isinstance(given, str) else given
    state = np.asarray(resolve_target(given, name, dim, gate, plus=plus))
    if state.shape == (dim,) and state.any():
        return projector_on(state)
    if state.shape != (dim, dim):
        raise ValueError(f"The target {name!r} is not a state of dimension {dim}. Choose another.")
    require_hermitian(state, name)
    if abs(np.trace(state) - 1) > _ROUNDING or np.linalg.eigvalsh(state)[0] < -_ROUNDING:
        raise ValueError(f"{name} is not a state. Give a ket, or a positive matrix of trace 1.")
    return state
