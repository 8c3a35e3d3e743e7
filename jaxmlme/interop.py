"""Adapters for Qiskit, Cirq, PennyLane, Braket and QuTiP. Each imports its library only if needed.

Inside jaxmlme the first qubit is always leftmost in a label, and the first Kronecker factor.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Complex, Float, Int

from .base.checks import as_numbers, as_one_state
from .base.foreign import choi_order, qiskit_order
from .base.status import Status
from .estimators.estimate import estimate
from .estimators.protocol import Method
from .estimators.result import Fit
from .measurements.base import Measurement
from .measurements.pauli import MAX_QUBITS, Pauli
from .measurements.process import Process
from .measurements.product import Product
from .measurements.shots import from_shots
from .readers.data import Conventions
from .readers.formats.dictionaries import read_counts
from .readers.formats.qiskit import is_result, read_result
from .readers.load import finished, handed_over
from .runtime.precision import on_host

__all__ = ["from_counts", "from_shadow", "qiskit_fitter", "to_qiskit", "to_qutip"]

_BIT_ORDERS = {"qiskit": "reversed", "cirq": "same", "pennylane": "same", "braket": "same"}
_CONDITIONS = ("conditional_measurement_indices", "conditional_preparation_indices")


def from_counts(
    counts: Mapping[str, Any], *, source: str, readout: Any = None, register: int | None = None
) -> tuple[Measurement, Float[np.ndarray, " m"]]:
    """Convert {setting: counts}, with each setting's counts as `source` returned them.

    Beyond 14 qubits the result is a record, as from `from_shots`.
    Write each setting with the first qubit leftmost, for Qiskit too: there it is classical bit 0.
    Qiskit's counts may also be a `BitArray` or a sampler's result; or pass one `Result` whose
    circuits are named for their settings. `register` picks one of several, counted from 0.

    Examples:
        >>> m, counts = jm.interop.from_counts({"ZX": {"00": 480, "10": 520}}, source="qiskit")
        >>> print(counts)
        [480. 520.   0.   0.]
    """
    if source not in _BIT_ORDERS:
        raise ValueError(f"`source` is {source!r}. Choose one of {', '.join(_BIT_ORDERS)}.")
    order, full = _BIT_ORDERS[source], source != "cirq"
    conventions = Conventions(bit_order=order, readout=readout, register=register, full_keys=full)
    if source == "qiskit" and hasattr(counts, "to_dict"):
        counts = counts.to_dict()
    if is_result(counts):
        data = read_result(counts, conventions)
    else:
        if isinstance(counts, Mapping):
            counts = {key: _plain_counts(key, own, source) for key, own in counts.items()}
        data = read_counts(counts, conventions)
    return handed_over(finished(data))


def _plain_counts(setting: Any, counts: Any, source: str) -> Any:
    if hasattr(counts, "join_data"):  # a sampler's result
        counts = counts.data
    if type(counts).__name__ == "DataBin":  # its registers, with the first rightmost
        shots = zip(*(_bitstrings(bits) for bits in reversed(list(counts.values()))))
        return Counter(map(" ".join, shots))
    if hasattr(counts, "get_bitstrings"):
        return Counter(_bitstrings(counts))
    if source == "pennylane" and isinstance(counts, Mapping):
        # Its keys are strings for bits, and numbers for the eigenvalues of an observable.
        values = [np.asarray(key) for key in counts]
        if all(value.dtype.kind in "if" and np.allclose(abs(value), 1) for value in values):
            signs = (",".join(f"{x:+.0f}" for x in value.ravel()) for value in values)
            merged: Counter[str] = Counter()
            for key, count in zip(signs, counts.values()):
                merged[key] += count
            return merged
        if len(str(setting).replace("I", "")) == 1:  # a lone bit must not pass for an eigenvalue
            return {int(key) if key in ("0", "1") else key: n for key, n in counts.items()}
    return counts


def _bitstrings(bits: Any) -> list[str]:
    if bits.size != 1:
        raise ValueError(f"This BitArray holds {bits.size} circuits. Index it, as in bits[0].")
    return bits.get_bitstrings()


def from_shadow(shadow: Int[ArrayLike, "2 shots n"]) -> tuple[Any, Float[np.ndarray, " m"]]:
    """Convert PennyLane's `classical_shadow`: bits, then recipes with 0 = X, 1 = Y and 2 = Z.

    Examples:
        >>> bits, recipes = [[0], [1], [1]], [[2], [2], [2]]
        >>> print(jm.interop.from_shadow([bits, recipes])[1])
        [1. 2.]
    """
    given = np.asarray(as_numbers(shadow, "shadow"))
    shaped = given.ndim == 3 and len(given) == 2 and given.size
    if not (shaped and np.isin(given[0], (0, 1)).all() and np.isin(given[1], (0, 1, 2)).all()):
        raise ValueError(
            "Pass `shadow` as (2, shots, qubits): bits of 0 or 1, then recipes 0 to 2."
        )
    bits, recipes = given.astype(int)
    distinct, setting = np.unique(recipes, axis=0, return_inverse=True)
    labels = ["".join("XYZ"[i] for i in row) for row in distinct]
    if bits.shape[1] > MAX_QUBITS:
        ends = np.cumsum(np.bincount(setting.ravel()))[:-1]
        return from_shots(labels, np.split(bits[np.argsort(setting.ravel())], ends))
    measurement = Pauli(labels)
    places = setting.ravel() * measurement.dim + bits @ 2 ** np.arange(bits.shape[1])[::-1]
    return measurement, np.bincount(places, minlength=measurement.outcomes).astype(float)


@on_host
def to_qutip(rho: Complex[ArrayLike, "d d"] | Fit, dims: Sequence[int] | None = None) -> Any:
    """A `Qobj`. `dims` lists the subsystems; the default is a single system.

    The fit of a process gives a superoperator, with `dims` for each side.

    Examples:
        >>> jm.interop.to_qutip(np.eye(4) / 4, (2, 2)).dims
        [[2, 2], [2, 2]]
    """
    import qutip

    if isinstance(rho, Fit) and rho.sides is not None:
        before, after = (_subsystems(d, dims, qubits=False) for d in rho.sides[:2])
        choi = qutip.Qobj(as_one_state(rho.choi), dims=[[before, after]] * 2, superrep="choi")
        return qutip.to_super(choi)
    matrix = as_one_state(rho)
    return qutip.Qobj(matrix, dims=[_subsystems(len(matrix), dims, qubits=False)] * 2)


@on_host
def to_qiskit(rho: Complex[ArrayLike, "d d"] | Fit, dims: Sequence[int] | None = None) -> Any:
    """A `DensityMatrix` whose qubit 0 is the first qubit. The default `dims` are qubits.

    The fit of a process gives a `Choi`, with `dims` for each side.

    Examples:
        >>> print(jm.interop.to_qiskit(np.diag([0, 1, 0, 0])).probabilities([1]))
        [0. 1.]
    """
    from qiskit.quantum_info import Choi, DensityMatrix

    if isinstance(rho, Fit) and rho.sides is not None:
        before, after = (tuple(_subsystems(d, dims, qubits=True)) for d in rho.sides[:2])
        order = np.argsort(choi_order(before, after))
        return Choi(as_one_state(rho.choi)[np.ix_(order, order)], before, after)
    matrix = as_one_state(rho)
    dims = _subsystems(len(matrix), dims, qubits=True)
    order = np.argsort(qiskit_order(dims))
    return DensityMatrix(matrix[np.ix_(order, order)], dims=tuple(dims))


def _subsystems(dim: int, dims: Sequence[int] | None, *, qubits: bool) -> list[int]:
    if dims is None:
        dims = [2] * (dim.bit_length() - 1) if qubits and dim.bit_count() == 1 else [dim]
    if math.prod(dims) != dim:
        raise ValueError(f"`dims` {dims} do not multiply to {dim}. List every subsystem.")
    return list(dims)


@on_host
def qiskit_fitter(
    outcome_data: Int[np.ndarray, "c b k"],
    shot_data: Int[np.ndarray, " b"],
    measurement_data: Int[np.ndarray, "b n"],
    preparation_data: Int[np.ndarray, "b p"],
    *,
    measurement_basis: Any,
    measurement_qubits: Sequence[int] | None = None,
    preparation_basis: Any = None,
    preparation_qubits: Sequence[int] | None = None,
    method: str | Method = "auto",
    **other: Any,
) -> tuple[Any, dict[str, Any]]:
    """The `fitter` option of the analysis of `StateTomography` or `ProcessTomography`.

    The operators come from the experiment's own bases, so readout mitigation carries over. A fit
    that does not converge raises, and shows in `analysis_status()`.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_experiments.library import StateTomography
        >>> experiment = StateTomography(QuantumCircuit(1))
        >>> experiment.analysis.set_options(fitter=jm.interop.qiskit_fitter)
    """
    conditional = any(other.get(name) for name in _CONDITIONS)
    if conditional or (
        preparation_data.size and (len(outcome_data) > 1 or preparation_basis is None)
    ):
        raise ValueError(
            "jaxmlme fits processes with their `preparation_basis`, and states that are "
            "conditional on circuit bits at most. Use one of Qiskit's fitters for other conditions."
        )
    qubits = list(measurement_qubits or range(measurement_data.shape[1]))
    metadata: dict[str, Any] = {"output_dims": measurement_basis.matrix_shape(qubits)}
    measurement: Measurement
    if preparation_data.size:
        prepared = list(preparation_qubits or range(preparation_data.shape[1]))
        metadata["input_dims"] = preparation_basis.matrix_shape(prepared)
        preparations, input_of = np.unique(preparation_data, axis=0, return_inverse=True)
        bases, basis_of = np.unique(measurement_data, axis=0, return_inverse=True)
        inputs = [np.asarray(preparation_basis.matrix(list(row), prepared)) for row in preparations]
        measurement = Process(np.array(inputs), _product_of(measurement_basis, qubits, bases))
        grid = np.zeros((len(inputs), len(bases), outcome_data.shape[-1]))
        np.add.at(grid, (input_of.ravel(), basis_of.ravel()), outcome_data[0])
        counts, size = grid.reshape(1, -1), len(inputs[0])
    else:
        measurement = _product_of(measurement_basis, qubits, measurement_data)
        counts, size = outcome_data.reshape(len(outcome_data), -1), 1
    seen = np.flatnonzero(counts.sum(axis=1))
    fits = [estimate(measurement, counts[i], method=method) for i in seen]
    for fit in fits:
        if not fit.converged:
            raise RuntimeError(f"jaxmlme: {Status(int(fit.status)).message}")
    metadata |= {"fitter": "jaxmlme", "misfit": any(fit.misfit for fit in fits)}
    for name in ("gap", "gamma", "entropy_gap"):
        metadata[name] = max(float(getattr(fit, name)) for fit in fits)
    shares = size * counts.sum(axis=1) / counts.sum()
    matrices = [np.array(fit.rho) * shares[i] for i, fit in zip(seen, fits)]
    if len(counts) == 1:
        return matrices[0], metadata
    return matrices, metadata | {"conditional_circuit_outcome": seen.tolist()}


def _product_of(basis: Any, qubits: list[int], choices: Int[np.ndarray, "b n"]) -> Product:
    def site(qubit: int) -> np.ndarray:
        shape = basis.index_shape([qubit])[0], basis.outcome_shape([qubit])[0]
        operators = [np.asarray(basis.matrix([i], k, [qubit])) for i, k in np.ndindex(shape)]
        return np.reshape(operators, (*shape, *operators[0].shape))

    # Qiskit's first qubit is its last Kronecker factor, and its outcomes' least significant bit.
    return Product([site(qubit) for qubit in qubits[::-1]], choices[:, ::-1])
