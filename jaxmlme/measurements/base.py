"""What every measurement offers to users."""

from collections.abc import Hashable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Int

from ..base.backend import is_on_host, require_backend
from ..base.checks import is_traced
from ..linalg.matrices import hermitian_part
from ..physics.states import held_factor
from ..runtime.compiling import program
from .protocol import MeasurementProtocol


class Measurement(MeasurementProtocol):
    """A family of positive operators Π_j, grouped into settings. Instances are pytrees."""

    _arrays: ClassVar[tuple[str, ...]]  # attributes that are pytree leaves
    _static: ClassVar[tuple[str, ...]] = ("_grouping",)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Hashable]:
        static = tuple(getattr(self, name) for name in self._static)
        extra = [self._calibration] * ("_calibration" in vars(self) and bool(self._calibration))
        return [getattr(self, name) for name in self._arrays] + extra, static

    @classmethod
    def _unflatten(cls, static: Any, arrays: Any) -> Self:
        self = object.__new__(cls)
        self.__dict__.update(zip((*cls._static, *cls._arrays, "_calibration"), (*static, *arrays)))
        return self

    def __getattr__(self, name: str) -> Any:
        if name not in vars(self).get("_waiting", ()):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        array = self._waiting[name]
        return vars(self).setdefault(name, as_leaf(array, array.dtype))

    def _shape(self, name: str) -> tuple[int, ...]:
        return (vars(self) if name in vars(self) else self._waiting)[name].shape

    def _place_later(self) -> None:
        held = {name: vars(self).get(name) for name in self._arrays}
        for name, part in held.items():
            if isinstance(part, np.ndarray):
                vars(self).setdefault("_waiting", {})[name] = vars(self).pop(name)
            elif isinstance(part, Measurement):
                part._place_later()

    @property
    def settings(self) -> Int[np.ndarray, " m"]:
        """Each outcome's setting, numbered from 0."""
        return self._grouping.index

    def probabilities(self, rho: Complex[ArrayLike, "*batch d d"]) -> Float[Array, "*batch m"]:
        """Return tr(ρΠ_j) for every outcome."""
        factor = held_factor(rho)
        if factor is not None and self._sitewise and factor.shape[-2] == self.dim:
            return _probabilities_of_factors(self._as_data(), factor)
        return _probabilities(self._as_data(), self._as_states(rho))

    def __repr__(self) -> str:
        sizes = f"dim={self.dim}, outcomes={self.outcomes}, settings={self._grouping.count}"
        return f"{type(self).__name__}({sizes})"


@program
def _probabilities(measurement: Measurement, rho: Array) -> Array:
    return jnp.vectorize(measurement._forward, signature="(d,d)->(m)")(hermitian_part(rho))


@program
def _probabilities_of_factors(measurement: Measurement, factor: Array) -> Array:
    return jnp.vectorize(measurement._for_solver()._of_factor, signature="(d,r)->(m)")(factor)


def require_measurement(measurement: Any) -> None:
    if type(measurement).__name__ == "Shots":
        raise ValueError("This is a record of shots. Take some of its qubits with jm.marginal.")
    if not isinstance(measurement, Measurement):
        raise ValueError(
            f"The first argument is a {type(measurement).__name__}, not a measurement. Wrap "
            "operators in jm.POVM, kets in jm.Projectors, or labels in jm.Pauli."
        )


def as_leaf(array: Any, dtype: type) -> Array:
    """Convert without staging, so that concrete input stays concrete inside jit."""
    if is_traced(array):
        return array.astype(dtype)
    if is_on_host():
        return np.array(array, dtype)  # type: ignore[return-value]
    require_backend()
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(array, dtype))
