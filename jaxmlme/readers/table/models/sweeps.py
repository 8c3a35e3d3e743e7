"""Several states in one file, as a batch with one measurement."""

import re
from dataclasses import replace
from functools import reduce
from operator import or_

import jax
import numpy as np

from ....measurements import POVM, Measurement, Pauli, Projectors
from ....measurements.povm import NoisyPOVM
from ...data import Data
from .operators import operators_of


def as_batch(members: list[Data], by: str, labels: list[str]) -> Data:
    """Members with other operators get settings of their own, where the rest have no counts."""
    first = members[0]
    if not isinstance(first.measurement, Measurement):
        raise ValueError(f"A register is read as one record. Split the file by {by!r}.")
    if len({member.measurement.dim for member in members}) > 1:
        raise ValueError(f"The values of {by!r} have different numbers of qubits. Split the file.")
    kinds: list[Measurement] = []
    places = []
    for member in members:
        same = (n for n, kind in enumerate(kinds) if _same(kind, member.measurement))
        places.append(place := next(same, len(kinds)))
        kinds[place : place + 1] = [member.measurement]
    measurement, columns = _union(kinds)
    measurement._calibration = first.measurement._calibration
    counts = np.zeros((len(members), measurement.outcomes))
    for row, member, place in zip(counts, members, places):
        row[columns[place]] = member.counts
    note = f"a batch of {len(members)}, one for each value of {by!r}"
    others = [own for member in members for own in member.notes if not re.match(r"\d", own)]
    notes = (*dict.fromkeys([*first.notes, *others]), note)  # without each member's own numbers
    return replace(
        first,
        measurement=measurement,
        counts=counts,
        notes=notes,
        by=by,
        labels=tuple(labels),
        members=tuple(members),
        provenance=reduce(or_, (member.provenance for member in members)),
    )


def _same(first: Measurement, second: Measurement) -> bool:
    (a, structure), (b, other) = jax.tree.flatten(first), jax.tree.flatten(second)
    return structure == other and all(np.array_equal(x, y) for x, y in zip(a, b))  # type: ignore[operator]


def _union(kinds: list[Measurement]) -> tuple[Measurement, list[np.ndarray]]:
    """One measurement, and where each kind's outcomes are in it."""
    first, dim = kinds[0], kinds[0].dim
    if len(kinds) == 1:
        return first, [np.arange(first.outcomes)]
    if first._continuous:
        raise ValueError("Homodyne records differ in their operators. Split the file.")
    if first._gaussian:
        raise ValueError("These values differ in their observables or errors. Split the file.")
    if first._sides is not None:
        raise ValueError("The members of this sweep differ in their circuits. Split the file.")
    paulis = [kind for kind in kinds if isinstance(kind, Pauli)]
    if len(paulis) == len(kinds):
        labels = {
            s: n for n, s in enumerate(dict.fromkeys(s for kind in paulis for s in kind.labels))
        }
        starts = [np.array([labels[s] for s in kind.labels])[:, None] * dim for kind in paulis]
        union = Pauli(list(labels), readout=paulis[0].readout)
        return union, [(start + np.arange(dim)).ravel() for start in starts]
    offsets = np.cumsum([0, *(kind.settings.max() + 1 for kind in kinds)])
    settings = np.concatenate([kind.settings + offset for kind, offset in zip(kinds, offsets)])
    columns = np.split(np.arange(len(settings)), np.cumsum([kind.outcomes for kind in kinds])[:-1])
    kets = [kind.kets for kind in kinds if isinstance(kind, Projectors)]
    if len(kets) == len(kinds):
        return Projectors(np.concatenate(kets), settings), columns
    operators = np.concatenate([operators_of(kind) for kind in kinds])
    if all(kind._background is None for kind in kinds):
        return POVM(operators, settings), columns
    parts = [np.zeros((2, k.outcomes)) if k._background is None else k._background for k in kinds]
    return NoisyPOVM(operators, settings, np.hstack(parts)), columns
