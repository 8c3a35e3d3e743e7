"""The class that users hold, and the checks of a measurement and its data as arguments."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ..base.checks import as_numbers, is_traced, require_backend
from ..base.text import as_index
from ..base.types import Matrices
from ..matrices import hermitian_part
from ..physics.states import held_factor, held_thermal
from ..physics.systems import System
from ..runtime.compiling import program
from ..runtime.members import (
    ONE_AT_A_TIME,
    PerMember,
    batch_of,
    joint_batch,
    members_at,
    over_members,
    per_member,
    unmarked,
)
from ..runtime.precision import Exact, any_precision
from .counts import Multinomial
from .model import Caveats, Grouping, Model, Noise
from .operators import OperatorMap


class HeldArray:
    """An array attribute of a measurement, which stays in NumPy until a user reads it.

    Building a measurement then starts no JAX backend, whose threads would not survive a fork.
    """

    def __init__(self, ndim: int) -> None:
        self.ndim = ndim  # in one measurement; any further axes are a batch

    def marked(self, measurement: Any, value: Any) -> Any:
        """The value, with the arrays marked that differ between the members of a batch."""
        if isinstance(value, tuple | list):
            return tuple(per_member(own, self.ndim) for own in value)
        return per_member(value, self.ndim)

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, measurement: Any, owner: type | None = None) -> Any:
        if measurement is None:
            return self
        value = measurement._arrays[self.name]
        if not measurement._validated:  # a pytree operation or the user has put it there
            return value
        if not jax.config.read("jax_enable_x64"):  # then the device's copy is rounded
            return _on_device(value, np.asarray)
        measurement._arrays[self.name] = _on_device(value)
        return measurement._arrays[self.name]

    def __set__(self, measurement: Any, value: Any) -> None:
        measurement._arrays = measurement._arrays | {self.name: value}
        measurement._validated = False


def _on_device(value: Any, read: Callable[[Any], Any] = lambda array: array) -> Any:
    if isinstance(value, tuple):
        return tuple(_on_device(own, read) for own in value)
    if not isinstance(value, np.ndarray | jax.Array) or isinstance(value := read(value), jax.Array):
        return value
    require_backend()
    with jax.ensure_compile_time_eval():  # concrete input stays concrete inside jit
        return jax.device_put(value)


def copied(array: Any, dtype: type) -> Any:
    """A NumPy copy of concrete input, which later changes by the user cannot reach."""
    return array.astype(dtype) if is_traced(array) else np.array(array, dtype)


class Measurement(Exact, ABC):
    """The base class of all measurements: operators Π_j, grouped into settings.

    Use it in annotations and with `isinstance`. Instances are pytrees, and what is known of their
    data, such as that a file's counts were not raw, stays with them through `jit`.

    Leading axes of a measurement's arrays are a batch, which broadcasts against that of the
    counts. `m[7]` is one member, and `len(m)` is the length of the first axis.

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

    def _is_exact(self) -> bool:
        inner = (own for own in self._arrays.values() if isinstance(own, Measurement))
        return self._validated and all(own._is_exact() for own in inner)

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

    @property
    def _marked(self) -> dict[str, Any]:
        """`_arrays`, in which those of a batch are `PerMember`."""
        held = ((name, getattr(type(self), name), value) for name, value in self._arrays.items())
        return {name: kind.marked(self, value) for name, kind, value in held}

    @abstractmethod
    def _operators(self) -> OperatorMap:
        """The linear map, built from `_marked`."""

    def _noise(self) -> Noise:
        return Multinomial()

    @property
    def _model(self) -> Model:
        """The one member that the rest of the package reads."""
        parts = self._operators(), self._noise(), self._grouping, self._system
        return Model(*parts, validated=self._validated, caveats=self._caveats.marked(self.dim))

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

    @any_precision
    def probabilities(self, rho: Complex[ArrayLike, "*batch d d"]) -> Float[Array, "*batch m"]:
        """Return tr(ρΠ_j) for every outcome."""
        operators, factor = self._operators(), held_factor(rho)
        require_backend()
        thermal = held_thermal(rho)
        if thermal is not None and operators.strings and thermal.strings.dim == operators.dim:
            return thermal.means(operators.strings)
        on_factor = factor is not None and factor.shape[-2] == operators.dim
        state: Any = factor if on_factor else as_states(rho, operators.dim)
        batch = joint_batch({"the measurement": batch_of(self._model), "`rho`": state.shape[:-2]})
        operators = operators if on_factor else operators.written_out()
        return _probabilities(on_factor, batch, operators, per_member(state, 2))

    def __getitem__(self, index: Any) -> Self:
        if not (batch := batch_of(self._model)):
            raise IndexError(f"This {type(self).__name__} is no batch, so it has no members.")
        return self._at(batch, as_index(index, batch))

    def _at(self, batch: tuple[int, ...], index: tuple) -> Self:
        own, marked = copy.copy(self), (self._marked, self._caveats.marked(self.dim))
        own._arrays, own._caveats = unmarked(members_at(marked, batch, index))
        own._arrays = {name: own._arrays[name] for name in self._arrays}  # JAX sorts the keys
        return own

    def __len__(self) -> int:
        if not (batch := batch_of(self._model)):
            raise TypeError(
                f"This {type(self).__name__} is no batch. Read `outcomes` for its size."
            )
        return batch[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __repr__(self) -> str:
        sizes = f"dim={self.dim}, outcomes={self.outcomes}, settings={self._grouping.count}"
        batch = batch_of(self._model)
        return f"{type(self).__name__}({sizes}{f', batch={batch}' if batch else ''})"


@partial(program, static=2)
def _probabilities(on_factor: bool, batch: tuple, operators: OperatorMap, state: Any) -> Array:
    def of_one(operators: OperatorMap, state: Array) -> Array:
        if on_factor:
            return operators.with_kernels().factor_probabilities(state)
        return operators.forward(hermitian_part(state))

    return jnp.broadcast_to(over_members(of_one, operators, state), (*batch, operators.outcomes))


def selected(measurement: Measurement, batch: tuple[int, ...], index: tuple) -> Measurement:
    """The members at an index, once the measurement is broadcast to this batch shape."""
    return measurement._at(batch, index) if batch_of(measurement._model) else measurement


def require_single(measurement: Any) -> None:
    require_measurement(measurement)
    if batch_of(measurement._model):
        raise ValueError(ONE_AT_A_TIME)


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
    model = measurement._model
    if not is_traced(counts):
        values = np.asarray(counts, float)
        model.noise.require_valid(values)
        counts = counts if isinstance(counts, jax.Array) else values
    return for_each_member(counts, "the measurement", batch_of(model))


def for_each_member(counts: Any, name: str, batch: tuple[int, ...]) -> Float[Any, "*batch m"]:
    """The counts, broadcast against the batch axes of another argument."""
    if not batch:
        return counts
    return PerMember(counts, 1).spread(joint_batch({name: batch, "the counts": counts.shape[:-1]}))


def as_states(rho: Any, dim: int) -> Matrices:
    """A user's density matrices, with their shape checked."""
    rho = as_numbers(rho, "rho")
    if rho.shape[-2:] != (dim, dim):
        raise ValueError(
            f"`rho` has shape {rho.shape}, but the measurement has dimension {dim}. "
            f"Pass density matrices of shape (..., {dim}, {dim})."
        )
    return rho.astype(complex)
