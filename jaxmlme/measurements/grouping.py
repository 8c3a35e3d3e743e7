"""Which outcomes were counted in the same run."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..base.checks import as_numbers, is_traced

Outcomes = Float[Array, " m"]


class Grouping:
    """Each outcome's setting, numbered from 0. It is hashable, so it is static under jit."""

    def __init__(self, settings: Any, outcomes: int) -> None:
        if is_traced(settings):
            raise ValueError("`settings` is traced. Pass it as a list or a NumPy array.")
        labels = np.zeros(outcomes, int) if settings is None else as_numbers(settings, "settings")
        labels = np.asarray(labels)
        if labels.shape != (outcomes,) or np.iscomplexobj(labels) or np.any(labels % 1 != 0):
            raise ValueError(
                f"`settings` has shape {labels.shape} and type {labels.dtype}, but there are "
                f"{outcomes} outcomes. Give one integer per outcome."
            )
        distinct, index = np.unique(labels, return_inverse=True)
        self.index: Int[np.ndarray, " m"] = index.astype(np.int32)
        self.index.flags.writeable = False
        self.count = len(distinct)
        # Settings of one length, one after another, are summed as the rows of a matrix.
        self._in_rows = np.array_equal(index, np.arange(outcomes) // max(outcomes // self.count, 1))
        self._in_rows &= outcomes % self.count == 0
        self._key = self.index.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __reduce__(self) -> tuple:
        return _from_key, (self._key,)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grouping) and self._key == other._key

    def positions(self) -> Int[np.ndarray, " m"]:
        """Each outcome's place within its setting."""
        order, sizes = np.argsort(self.index, kind="stable"), np.bincount(self.index)
        return np.argsort(order) - (np.cumsum(sizes) - sizes)[self.index]

    def as_grid(self, values: Any, xp: Any) -> Float[Any, "*batch s k"]:
        """One row for each setting, padded with zeros. `xp` is NumPy, or JAX's."""
        columns = self.positions()
        places = np.full((self.count, columns.max() + 1), len(columns))
        places[self.index, columns] = np.arange(len(columns))
        return xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])[..., places]

    def from_grid(self, grid: Float[Any, "*batch s k"]) -> Float[Any, "*batch m"]:
        return grid[..., self.index, self.positions()]

    def totals(self, values: Outcomes) -> Float[Array, " s"]:
        if self._in_rows:
            return values.reshape(self.count, -1).sum(axis=1)
        return jax.ops.segment_sum(values, self.index, self.count)

    def own_total(self, values: Outcomes) -> Outcomes:
        """For each outcome, the sum of `values` over its setting."""
        return self.spread(self.totals(values))

    def spread(self, values: Float[Array, " s"]) -> Outcomes:
        """For each outcome, the value of its setting."""
        if self._in_rows:
            return jnp.repeat(values, len(self.index) // self.count)
        return values[self.index]


def _from_key(key: bytes) -> Grouping:
    index = np.frombuffer(key, np.int32)
    return Grouping(index, len(index))
