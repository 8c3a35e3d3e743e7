"""Known inputs sent through an unknown channel, or into an unknown detector."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..base.checks import as_numbers, is_traced, require_hermitian, require_memory, require_whole
from ..linalg.matrices import Matrix, hermitian_part, trace
from ..physics.channels import Sides
from ..physics.names import named_inputs
from ..runtime.compiling import program
from .base import Measurement, as_leaf, require_measurement
from .circuits import Circuits
from .grouping import Grouping, Outcomes
from .povm import are_positive
from .projectors import Projectors
from .protocol import dense_operators

MAX_DIM = 256  # of the Choi matrix: a gate on four qubits
_ROUNDING = 1e-6  # of an input's trace and eigenvalues, or of a sum of operators
_STRUCTURED = 16  # the dimension from which the two factors are far cheaper than dense operators

Inputs = Complex[ArrayLike, "k d *d"] | Sequence[str]


class Process(Measurement):
    """Each input passes an unknown channel, and `measurement` is made on what comes out.

    `inputs` are density matrices, kets, or labels such as "0+" and "HV". Counts run input after
    input, with zeros for a setting that was not run. The estimate `rho` is the Choi matrix over
    the input's dimension.

    If the outcomes are one group that does not sum to 1, all inputs are taken as equally bright.

    With `lossy=True` the gate may lose, or be post-selected, depending on its input. Every input
    must then be sent equally often, as their relative totals are data. See `Fit.success`.

    Examples:
        >>> m = jm.Process(["0", "1", "+", "+i"], jm.Pauli(["X", "Y", "Z"]))
        >>> print(m.dim, m.outcomes)
        4 24
    """

    _arrays = ("inputs", "measurement")
    _static = ("_grouping", "_sides", "_lossy")
    _sides: Sides

    def __init__(self, inputs: Inputs, measurement: Measurement, lossy: bool = False) -> None:
        require_measurement(measurement)
        if measurement._continuous or measurement._gaussian or measurement._sides is not None:
            raise ValueError(
                f"{measurement} cannot follow a process. Pass a list of outcomes, such as jm.Pauli."
            )
        states = _as_inputs(inputs, measurement.dim)
        self._sides = Sides(states.shape[-1], measurement.dim, isinstance(self, Detector))
        outcomes = len(states) * measurement.outcomes
        require_memory(64 * outcomes, f"Listing {outcomes} outcomes", "Use fewer inputs")
        self.inputs: Complex[Array, "k d d"] = as_leaf(states, complex)
        self.measurement, self._calibration = measurement, measurement._calibration
        self._validated = measurement._validated and not is_traced(states)
        count = measurement._grouping.count
        settings = np.add.outer(count * np.arange(len(states)), measurement.settings).ravel()
        self._lossy = bool(lossy)
        if lossy:  # a setting's counts from all inputs are compared
            settings = np.tile(measurement.settings, len(states))
        together = not lossy and _is_lossy(states, measurement)
        self._grouping = Grouping(None if together else settings, outcomes)

    @property
    def dim(self) -> int:
        return self._sides.dim

    @property
    def _complete(self) -> bool:  # type: ignore[override]
        return (self.measurement._complete or self._sides.classical) and not self._lossy

    @property
    def _fast(self) -> bool:  # type: ignore[override]
        return self.dim >= _STRUCTURED

    @property
    def _background(self) -> Float[Array, "2 m"] | None:
        own = self.measurement._background
        return None if own is None else jnp.tile(own, len(self.inputs))

    def _circuits(self, kept: Float[Array, " m"] | None = None) -> Circuits:
        left, right = _both_sides(self.inputs, self.measurement._as_data())
        return Circuits(self, left, right, kept)

    def _with_equalities(self) -> Circuits:
        return self._circuits()._as_state() if self._lossy else self._circuits()._with_equalities()

    def _only(self, outcomes: Bool[np.ndarray, " m"]) -> Circuits:
        fewer = self._circuits(as_leaf(np.flatnonzero(outcomes), float))
        fewer._grouping = Grouping(self.settings[outcomes], int(outcomes.sum()))
        fewer._validated = self._validated
        return fewer

    def _forward(self, rho: Matrix) -> Outcomes:
        return self._circuits()._forward(rho)

    def _adjoint(self, y: Outcomes) -> Matrix:
        return self._circuits()._adjoint(y)

    def _generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        return self._circuits()._generators(basis)

    def _is_valid(self) -> Bool[Array, ""]:
        states = are_positive(self.inputs, jnp.float64(_ROUNDING))
        return (
            states
            & jnp.all(jnp.abs(trace(self.inputs) - 1) < _ROUNDING)
            & self.measurement._is_valid()
        )

    def _harmless(self, valid: Bool[Array, ""]) -> "Process":
        mixed = np.eye(self._sides.d_in) / self._sides.d_in
        parts = jnp.where(valid, self.inputs, mixed), self.measurement._harmless(valid)
        return self._unflatten(self._flatten()[1], parts)

    def _as_data(self) -> "Process":
        return self._unflatten(self._flatten()[1], (self.inputs, self.measurement._as_data()))

    def _span_dimension(self, used: Bool[np.ndarray, " m"]) -> int | None:
        whole = self._only(used) if self._lossy else self._only(used)._with_equalities()
        return whole._span_dimension(np.ones(whole.outcomes, bool))


class Detector(Process):
    """Each input enters an unknown detector with this many outcomes. See `Fit.povm`.

    `inputs` are as for `Process`, and counts run input after input.

    Examples:
        >>> print(jm.Detector(["0", "1", "+", "+i"], 3).outcomes)
        12
    """

    def __init__(self, inputs: Inputs, outcomes: int) -> None:
        require_whole(outcomes, "outcomes", least=2)
        _require_size(2, outcomes)
        super().__init__(inputs, Projectors(np.eye(outcomes)))


@program
def _both_sides(inputs: Complex[Array, "k i i"], measurement: Measurement) -> tuple[Array, Array]:
    return inputs.shape[1] * hermitian_part(inputs).conj(), dense_operators(measurement)


def _require_size(d_in: int, d_out: int) -> None:
    if d_in * d_out > MAX_DIM:
        raise ValueError(
            f"Input dimension × output dimension is {d_in} × {d_out}, and the limit is {MAX_DIM}, "
            "as for a gate on four qubits. Analyse fewer qubits or outcomes at a time."
        )


def _as_inputs(inputs: Any, d_out: int) -> Any:
    if isinstance(inputs, str):
        raise ValueError(
            f'`inputs` is {inputs!r}, not a list. Pass labels as in ["0", "1", "+", "+i"].'
        )
    listed = (
        inputs.tolist() if isinstance(inputs, np.ndarray) and inputs.dtype.kind == "U" else inputs
    )
    if isinstance(listed, list | tuple) and all(isinstance(a, str) for a in listed):
        labels = list(listed)
        if not labels or (inputs := named_inputs(labels)) is None:
            raise ValueError(
                f"The inputs {labels[:8]} are not all labels of one size. For each qubit write "
                "0, 1, +, -, +i or -i, or one of H, V, D, A, R and L."
            )
    given = as_numbers(inputs, "inputs")
    given = given[..., 0] if given.ndim == 3 and given.shape[2] == 1 else given
    if (
        given.ndim not in (2, 3)
        or given.shape[1] != given.shape[-1]
        or not len(given)
        or given.shape[1] < 2
    ):
        raise ValueError(
            f"`inputs` has shape {given.shape}. Pass states as (k, d, d), or kets as (k, d)."
        )
    _require_size(given.shape[1], d_out)
    given = given if is_traced(given) else np.asarray(given, complex)
    if given.ndim == 2:
        given = given[:, :, None] * given[:, None, :].conj()
        sizes = given.trace(axis1=1, axis2=2).real
        given = given / (sizes + (sizes == 0))[:, None, None]
    if not is_traced(given):
        require_hermitian(given, "inputs", tolerance=_ROUNDING)
        values = np.linalg.eigvalsh(given)
        for k in np.flatnonzero((values[:, 0] < -_ROUNDING) | (abs(values.sum(1) - 1) > _ROUNDING)):
            raise ValueError(
                f"`inputs[{k}]` is not a state: its trace is {values[k].sum():.6g} and its least "
                f"eigenvalue {values[k, 0]:.3g}. Pass positive matrices of trace 1, or kets."
            )
    return given


def _is_lossy(states: Any, measurement: Measurement) -> bool:
    """Then an input's total depends on the channel, so all inputs must form one group."""
    if measurement._complete or measurement._grouping.count > 1 or is_traced(measurement):
        return False
    with jax.ensure_compile_time_eval():
        seen = np.linalg.eigvalsh(measurement._on_host().sum(axis=0))
    if seen[0] >= (1 - _ROUNDING) * seen[-1]:
        return False
    probed = np.ones(1) if is_traced(states) else np.linalg.eigvalsh(states.mean(0))
    if min(seen[0] / seen[-1], probed[0]) < _ROUNDING:
        raise ValueError(
            "The outcomes do not sum to 1, and some input or output state is never probed, so the "
            "brightness cannot be told from the channel. Add the missing outcomes or inputs."
        )
    return True
