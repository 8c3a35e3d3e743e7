"""States and operators of other libraries, as arrays with the first qubit as the first factor."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int


def from_library(value: Any) -> Any:
    """Convert fits, QuTiP's and Qiskit's objects, and lists of them. The rest is left as it is.

    A channel becomes its state J/d_in.
    """
    if isinstance(value, np.ndarray) and value.dtype == object and value.ndim:  # as from QuTiP
        value = value.tolist()
    if isinstance(value, list | tuple):
        nested = bool(value) and not isinstance(value[0], int | float | complex | np.generic)
        return [from_library(item) for item in value] if nested else value
    if hasattr(type(value), "rho") and hasattr(type(value), "factor"):  # a fit
        return value.rho
    if getattr(value, "issuper", False):
        import qutip

        choi = qutip.to_choi(value)
        return choi.full() / np.prod(choi.dims[0][0])
    if hasattr(value, "full"):
        return value.full()
    kinds = {kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith("qiskit.")}
    if not kinds:
        return value
    from qiskit import quantum_info

    if "QuantumChannel" in kinds:
        choi = quantum_info.Choi(value)
        order = choi_order(choi.input_dims(), choi.output_dims())
        return choi.data[np.ix_(order, order)] / choi.dim[0]
    if kinds & {"Gate", "QuantumCircuit"}:
        value = quantum_info.Operator(value)
    array = np.asarray(value.to_matrix() if hasattr(value, "to_matrix") else value)
    sizes = getattr(value, "dims", None) or getattr(value, "output_dims", None)
    if sizes is None or array.dtype == object:
        return array
    rows = qiskit_order(sizes())
    columns = qiskit_order(getattr(value, "input_dims", sizes)())
    return array[rows] if array.ndim == 1 else array[..., rows, :][..., columns]


def is_channel(value: object) -> bool:
    kinds = (kind.__name__ for kind in type(value).__mro__)
    return bool(getattr(value, "issuper", False)) or "QuantumChannel" in kinds


def qiskit_order(dims: Sequence[int]) -> Int[np.ndarray, " d"]:
    """Qiskit's index of each basis state. Its first subsystem is its last Kronecker factor."""
    return np.arange(math.prod(dims)).reshape(dims[::-1]).T.ravel()


def choi_order(before: Sequence[int], after: Sequence[int]) -> Int[np.ndarray, " d"]:
    """Qiskit's index of each basis state of input ⊗ output."""
    return np.add.outer(math.prod(after) * qiskit_order(before), qiskit_order(after)).ravel()
