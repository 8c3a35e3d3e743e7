"""The class that users hold, and the checks of a measurement and its data as arguments."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ..base.checks import as_numbers, is_traced, require_backend
from ..base.types import Matrices
from ..linalg import hermitian_part
from ..physics.states import held_factor, held_thermal
from ..physics.systems import System
from ..runtime.compiling import program
from .counts import Multinomial
from .model import Caveats, Grouping, Model, Noise
from .operators import OperatorMap


class HeldArray:
    """An array attribute of a measurement, which stays in NumPy until a user reads it.

    Building a measurement then starts no JAX backend, whose threads would not survive a fork.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, measurement: Any, owner: type | None = None) -> Any:
        if measurement is None:
            return self
        if measurement._validated:  # else a pytree operation or the user has put it there
            measurement._arrays[self.name] = _on_device(measurement._arrays[self.name])
        return measurement._arrays[self.name]

    def __set__(self, measurement: Any, value: Any) -> None:
        measurement._arrays = measurement._arrays | {self.name: value}
        measurement._validated = False


def _on_device(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_on_device, value))
    if not isinstance(value, np.ndarray):
        return value
    require_backend()
    with jax.ensure_compile_time_eval():  # concrete input stays concrete inside jit
        return jax.device_put(value)


def copied(array: Any, dtype: type) -> Any:
    """A NumPy copy of concrete input, which later changes by the user cannot reach."""
    return array.astype(dtype) if is_traced(array) else np.array(array, dtype)


class Measurement(ABC):
    """The base class of all measurements: operators Π_j, grouped into settings.

    Use it in annotations and with `isinstance`. Instances are pytrees, and what is known of their
    data, such as that a file's counts were not raw, stays with them through `jit`.

    Examples:
        >>> isinstance(jm.Pauli(["Z"]), jm.Measurement)
        True
    """

    _static: ClassVar[tuple[str, ...]] = ()  # further attributes that are no arrays

    def __init__(self, grouping: Grouping, system: System, **arrays: Any) -> None:
        """Concrete arrays must have been checked. Traced ones are checked when they are used."""
        self._grouping, self._system, self._caveats = grouping, system, Caveats()
        self._arrays, self._validated = arrays, not is_traced(arrays)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Hashable]:
        leaves = [getattr(self, name) for name in self._arrays]
        others = [getattr(self, name) for name in self._static]
        static_parts = tuple(self._arrays), self._grouping, self._system, *others
        return [*leaves, self._caveats], static_parts

    @classmethod
    def _unflatten(cls, static_parts: Any, leaves: Any) -> Self:
        self = object.__new__(cls)
        names, self._grouping, self._system, *others = static_parts
        *arrays, self._caveats = leaves
        self._arrays, self._validated = dict(zip(names, arrays)), False
        vars(self).update(zip(cls._static, others))
        return self

    @abstractmethod
    def _operators(self) -> OperatorMap:
        """The linear map, built from `_arrays`."""

    def _noise(self) -> Noise:
        return Multinomial()

    @property
    def _model(self) -> Model:
        """The one member that the rest of the package reads."""
        parts = self._operators(), self._noise(), self._grouping, self._system
        return Model(*parts, validated=self._validated, caveats=self._caveats)

    @property
    def dim(self) -> int:
        """The Hilbert-space dimension D."""
        return self._operators().dim

    @property
    def outcomes(self) -> int:
        """The number of outcomes, over all settings."""
        return len(self._grouping.index)

    @property
    def settings(self) -> Int[np.ndarray, " m"]:
        """Each outcome's setting, numbered from 0."""
        return self._grouping.index

    def probabilities(self, rho: Complex[ArrayLike, "*batch d d"]) -> Float[Array, "*batch m"]:
        """Return tr(ρΠ_j) for every outcome."""
        operators, factor = self._operators(), held_factor(rho)
        require_backend()
        thermal = held_thermal(rho)
        if thermal is not None and operators.strings and thermal.strings.dim == operators.dim:
            return thermal.means(operators.strings)
        if factor is not None and factor.shape[-2] == operators.dim:
            return _probabilities_of_factors(operators, factor)
        return _probabilities(operators.written_out(), as_states(rho, operators.dim))

    def __repr__(self) -> str:
        sizes = f"dim={self.dim}, outcomes={self.outcomes}, settings={self._grouping.count}"
        return f"{type(self).__name__}({sizes})"


@program
def _probabilities(operators: OperatorMap, rho: Matrices) -> Array:
    return jnp.vectorize(operators.forward, signature="(d,d)->(m)")(hermitian_part(rho))


@program
def _probabilities_of_factors(operators: OperatorMap, factor: Array) -> Array:
    one = operators.with_kernels().factor_probabilities
    return jnp.vectorize(one, signature="(d,r)->(m)")(factor)


def annotated(measurement: Any, caveats: Caveats, system: System | None = None) -> Any:
    """A copy of a measurement or a record with more caveats, and a system that is better known."""
    own = copy.copy(measurement)
    own._caveats, own._system = measurement._caveats | caveats, system or measurement._system
    return own


def calibration_of(measurement: Measurement) -> Caveats:
    """The caveat of a readout calibration alone, for a measurement derived from this one."""
    return Caveats(calibration=measurement._caveats.calibration)


def require_measurement(measurement: Any) -> None:
    if isinstance(measurement, Measurement):
        return
    if hasattr(measurement, "qubits"):
        raise ValueError("This is a record of shots. Take some of its qubits with jm.marginal.")
    raise ValueError(
        f"The first argument is a {type(measurement).__name__}, not a measurement. Wrap "
        "operators in jm.POVM, kets in jm.Projectors, or labels in jm.Pauli."
    )


def as_counts(measurement: Measurement, counts: Any) -> Float[Any, "*batch m"]:
    """The data as an array. Their shape is always checked, and their values if concrete."""
    require_measurement(measurement)
    counts = as_numbers(counts, "counts")
    if counts.shape[-1:] != (measurement.outcomes,):
        order = "input after input" if measurement._system.shape else "setting after setting"
        raise ValueError(
            f"`counts` has shape {counts.shape}, but the measurement has {measurement.outcomes} "
            f"outcomes. Put all outcomes on the last axis, {order}, with 0 for those never seen."
        )
    if counts.dtype.kind == "c":
        raise ValueError("`counts` is complex. Pass real numbers, such as `counts.real`.")
    if is_traced(counts):
        return counts
    values = np.asarray(counts, float)
    measurement._noise().require_valid(values)
    return counts if isinstance(counts, jax.Array) else values


def as_states(rho: Any, dim: int) -> Matrices:
    """A user's density matrices, with their shape checked."""
    rho = as_numbers(rho, "rho")
    if rho.shape[-2:] != (dim, dim):
        raise ValueError(
            f"`rho` has shape {rho.shape}, but the measurement has dimension {dim}. "
            f"Pass density matrices of shape (..., {dim}, {dim})."
        )
    return rho.astype(complex)
