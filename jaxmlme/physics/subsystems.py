"""Subsystem dimensions, and cuts between subsystems."""

import itertools
import math
import numbers
from typing import Any

import numpy as np

Cut = tuple[int, ...]


def as_dims(dims: Any, dim: int | None = None) -> tuple[int, ...]:
    sizes = tuple(dims) if hasattr(dims, "__iter__") else ()
    if len(sizes) < 2 or not all(isinstance(d, numbers.Integral) and int(d) >= 2 for d in sizes):
        raise ValueError(
            f"`dims` is {dims!r}. Give two or more subsystem dimensions, each at least 2, such "
            "as (2, 2)."
        )
    if dim is not None and math.prod(sizes) != dim:
        raise ValueError(
            f"`dims` {sizes} multiply to {math.prod(sizes)}, but the system has dimension "
            f"{dim}. List the dimension of every subsystem."
        )
    return tuple(int(d) for d in sizes)


def as_cut(cut: Any, dims: tuple[int, ...]) -> Cut:
    """The subsystems on one side, counted from 0. Negative numbers count from the end."""
    side, count = tuple(cut) if hasattr(cut, "__iter__") else (cut,), len(dims)
    if all(isinstance(j, numbers.Integral) and -count <= int(j) < count for j in side):
        chosen = tuple(sorted({int(j) % count for j in side}))
        if 0 < len(chosen) < count:
            return chosen
    raise ValueError(
        f"{cut!r} is not a cut of {count} subsystems. List some of them, but not all, by their "
        f"numbers from 0 to {count - 1}."
    )


def all_cuts(count: int) -> tuple[Cut, ...]:
    """Every bipartition once, named by its smaller side."""
    sides = (
        c for size in range(1, count // 2 + 1) for c in itertools.combinations(range(count), size)
    )
    return tuple(side for side in sides if 2 * len(side) < count or 0 in side)


def across(ket: np.ndarray, dims: tuple[int, ...], cut: Cut) -> np.ndarray:
    """The amplitudes as a matrix, with a row for each state of the subsystems in the cut."""
    rows = math.prod(dims[j] for j in cut)
    return np.moveaxis(ket.reshape(dims), cut, range(len(cut))).reshape(rows, -1)


def biseparable_fidelity(projector: np.ndarray, dims: tuple[int, ...]) -> float:
    """The largest fidelity of this pure state with a mixture of products across any cuts."""
    column = projector[:, np.argmax(np.diagonal(projector).real)]
    ket = column / np.linalg.norm(column)
    return max(float(np.linalg.norm(across(ket, dims, c), 2)) ** 2 for c in all_cuts(len(dims)))
