"""Classical readout errors, as confusion matrices P(read row | true column)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...base.checks import as_numbers, is_traced
from ..base import as_leaf

_COLUMN_SUM_TOLERANCE = 1e-6
_FEWEST_SHOTS = 2  # in a column; with no more, whole numbers are likelier a mistaken matrix


def as_readout(readout: Any, qubits: int) -> tuple[Float[Array, "..."] | None, np.ndarray | None]:
    """The matrices; and if they come from the counts of a calibration, each column's shots."""
    if readout is None:
        return None, None
    given = as_numbers(readout, "readout")
    if given.shape not in ((qubits, 2, 2), (2**qubits, 2**qubits)) or jnp.iscomplexobj(given):
        raise ValueError(
            f"`readout` has shape {given.shape} and type {given.dtype}. For {qubits} qubits pass "
            f"a real array, ({qubits}, 2, 2) per qubit or (2^{qubits}, 2^{qubits}) in full."
        )
    if not is_traced(given) and not _is_stochastic(counts := np.asarray(given)):
        shots = counts.sum(axis=-2)
        if np.all((counts >= 0) & (counts % 1 == 0)) and shots.min() > _FEWEST_SHOTS:
            return as_leaf(counts / shots[..., None, :], float), shots.astype(float)
        raise ValueError(
            "`readout` is not a confusion matrix. Its entries are P(read row | true column), so "
            "they are non-negative and each column sums to 1. Transpose it if the rows do. "
            "The whole counts of a calibration will do too."
        )
    return as_leaf(given, float), None


def readout_is_valid(readout: Float[Array, "..."] | None) -> Bool[Array, ""]:
    return jnp.array(True) if readout is None else _is_stochastic(readout)


def _is_stochastic(matrix: Any) -> Any:
    return (matrix >= 0).all() & (abs(matrix.sum(axis=-2) - 1) <= _COLUMN_SUM_TOLERANCE).all()


def apply_readout(
    readout: Float[Array, "..."] | None, ideal: Float[Array, "s d k"], xp: Any = jnp
) -> Float[Array, "s d k"]:
    if readout is None:
        return ideal
    mixed, rows = ideal, len(ideal)
    for matrix in readout.reshape(-1, *readout.shape[-2:]):
        # Exact column sums keep every setting complete, in the derivative too.
        matrix = matrix / matrix.sum(axis=0)
        mixed = xp.einsum("ij,sjk->sik", matrix, mixed.reshape(rows, len(matrix), -1))
        rows *= len(matrix)
    return mixed.reshape(ideal.shape)
