"""One measurement for several data sets, such as the members of a sweep."""

import copy
from typing import Any

import jax
import numpy as np
from jaxtyping import Complex

from ..base.checks import require_host_memory
from .base import Measurement, annotated, calibration_of
from .counts import Samples
from .model import Caveats
from .pauli import Pauli
from .povm import POVM, Projectors
from .values import Values


def operators_of(measurement: Measurement) -> Complex[np.ndarray, "m d d"]:
    size = measurement.outcomes * measurement.dim**2
    require_host_memory(128 * size, "These operators", "Leave out columns that change the model")
    return measurement._model.operators.on_host()


def with_parities(pauli: Pauli, is_parity: list[bool]) -> Measurement:
    """A setting that gave only the eigenvalue of its product has two outcomes, then empty ones."""
    if not any(is_parity):
        return pauli
    dim = pauli.dim
    operators = operators_of(pauli).reshape(-1, dim, dim, dim).copy()
    for setting in np.flatnonzero(is_parity):
        measured = int("".join("01"[letter != "I"] for letter in pauli.labels[setting]), 2)
        own, odd = operators[setting], np.bitwise_count(np.arange(dim) & measured) % 2 == 1
        own[:2], own[2:] = [own[~odd].sum(axis=0), own[odd].sum(axis=0)], 0
    caveats = calibration_of(pauli)
    if caveats.calibration is not None:
        caveats |= Caveats(
            warnings=("For parities, error bars count only part of the calibration.",)
        )
    return annotated(POVM(operators.reshape(-1, dim, dim), pauli.settings), caveats)


def _are_equal(first: Measurement, second: Measurement) -> bool:
    leaves, structures = zip(*(jax.tree.flatten(own._model) for own in (first, second)))
    return structures[0] == structures[1] and all(map(np.array_equal, *leaves))


def for_sweep(members: list[Measurement]) -> tuple[Measurement, list[np.ndarray]]:
    """One measurement for all the members, and where the outcomes of each are in it."""
    first = members[0]
    if isinstance(first, Values) and not all(_are_equal(first, own) for own in members):
        return _with_their_errors(members), [np.arange(first.outcomes) for _ in members]
    kinds: list[Measurement] = []
    places = []
    for member in members:
        same = (n for n, kind in enumerate(kinds) if _are_equal(kind, member))
        places.append(place := next(same, len(kinds)))
        kinds[place : place + 1] = [member]
    measurement, columns = _union_of(kinds)
    return measurement, [columns[place] for place in places]


def _with_their_errors(members: list[Measurement]) -> Measurement:
    """A batch of `Values` that share their observables."""
    first, errors = members[0], [own._arrays.get("errors") for own in members]
    alike = all(_are_equal(_with_errors(own, errors[0]), first) for own in members)
    if not alike or any(own is None for own in errors):
        raise ValueError("These values differ in their observables. Split the file.")
    return _with_errors(first, np.array(errors))


def _with_errors(values: Measurement, errors: Any) -> Measurement:
    own = copy.copy(values)
    own._arrays = values._arrays | {"errors": errors}
    return own


def _union_of(kinds: list[Measurement]) -> tuple[Measurement, list[np.ndarray]]:
    """One measurement that holds them all, and where the outcomes of each are in it."""
    first, dim = kinds[0], kinds[0].dim
    if len(kinds) == 1:
        return first, [np.arange(first.outcomes)]
    if isinstance(first._noise(), Samples):
        raise ValueError("Homodyne records differ in their operators. Split the file.")
    if first._system.shape is not None:
        raise ValueError("The members of this sweep differ in their circuits. Split the file.")
    paulis = [kind for kind in kinds if isinstance(kind, Pauli)]
    if len(paulis) == len(kinds):
        distinct = dict.fromkeys(label for kind in paulis for label in kind.labels)
        labels = {label: place for place, label in enumerate(distinct)}
        starts = [np.array([labels[s] for s in kind.labels])[:, None] * dim for kind in paulis]
        union = Pauli(list(labels), readout=first._arrays["readout"])
        columns = [(start + np.arange(dim)).ravel() for start in starts]
        return annotated(union, calibration_of(first)), columns
    offsets = np.cumsum([0, *(kind.settings.max() + 1 for kind in kinds)])
    settings = np.concatenate([kind.settings + offset for kind, offset in zip(kinds, offsets)])
    columns = np.split(np.arange(len(settings)), np.cumsum([kind.outcomes for kind in kinds])[:-1])
    kets = [kind._arrays["kets"] for kind in kinds if isinstance(kind, Projectors)]
    if len(kets) == len(kinds):
        return Projectors(np.concatenate(kets), settings), columns
    operators = np.concatenate([operators_of(kind) for kind in kinds])
    caveats, backgrounds = calibration_of(first), [kind._caveats.background for kind in kinds]
    if any(own is not None for own in backgrounds):
        pairs = zip(backgrounds, columns)
        parts = [np.zeros((2, len(places))) if own is None else own for own, places in pairs]
        caveats |= Caveats(np.hstack(parts))
    return annotated(POVM(operators, settings), caveats), columns
