"""What every measurement offers to the estimators."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..base.checks import GIB, as_numbers, is_traced, memory_limit
from ..base.linalg import Matrix, hermitian_part

Outcomes = Float[Array, " m"]


class Sizes(NamedTuple):
    dim: int
    outcomes: int
    generators: int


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
        self._key = self.index.tobytes()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Grouping) and self._key == other._key

    def positions(self) -> Int[np.ndarray, " m"]:
        """Each outcome's place within its setting."""
        order, sizes = np.argsort(self.index, kind="stable"), np.bincount(self.index)
        return np.argsort(order) - (np.cumsum(sizes) - sizes)[self.index]

    def totals(self, values: Outcomes) -> Float[Array, " s"]:
        if self.count == 1:
            return values.sum(keepdims=True)
        return jax.ops.segment_sum(values, self.index, self.count)

    def own_total(self, values: Outcomes) -> Outcomes:
        """For each outcome, the sum of `values` over its setting."""
        if self.count == 1:
            return jnp.broadcast_to(values.sum(), values.shape)
        return self.totals(values)[self.index]


class Measurement(ABC):
    """A family of positive operators Π_j, grouped into settings. Instances are pytrees."""

    _arrays: ClassVar[tuple[str, ...]]  # attributes that are pytree leaves
    _static: ClassVar[tuple[str, ...]] = ("_grouping",)
    _complete: ClassVar[bool] = False  # every setting sums to a multiple of 1 by construction
    _continuous: ClassVar[bool] = False  # the outcomes are samples from a complete continuum
    _truncated: ClassVar[bool] = False  # the basis is the lowest Fock states

    _grouping: Grouping
    # Set once concrete arrays pass validation. It does not survive a pytree round trip, so a
    # measurement whose leaves were replaced is checked again.
    _validated: bool = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _flatten(self) -> tuple[list[Any], Hashable]:
        static = tuple(getattr(self, name) for name in self._static)
        return [getattr(self, name) for name in self._arrays], static

    @classmethod
    def _unflatten(cls, static: Any, arrays: Any) -> Self:
        self = object.__new__(cls)
        self.__dict__.update(zip(cls._static + cls._arrays, (*static, *arrays)))
        return self

    @property
    @abstractmethod
    def dim(self) -> int:
        """The Hilbert-space dimension D."""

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
        return _probabilities(self, self._as_states(rho))

    def __repr__(self) -> str:
        sizes = f"dim={self.dim}, outcomes={self.outcomes}, settings={self._grouping.count}"
        return f"{type(self).__name__}({sizes})"

    def _as_states(self, rho: Any) -> Complex[Array, "*batch d d"]:
        rho = as_numbers(rho, "rho")
        if rho.shape[-2:] != (self.dim, self.dim):
            raise ValueError(
                f"`rho` has shape {rho.shape}, but the measurement has dimension {self.dim}. "
                f"Pass density matrices of shape (..., {self.dim}, {self.dim})."
            )
        return rho.astype(complex)

    @abstractmethod
    def _forward(self, rho: Matrix) -> Outcomes:
        """ρ ↦ tr(ρΠ_j), for any Hermitian ρ."""

    @abstractmethod
    def _adjoint(self, y: Outcomes) -> Matrix:
        """y ↦ Σ y_j Π_j."""

    @abstractmethod
    def _generators(self, basis: Matrix) -> Float[Array, "g d*d"]:
        """The packed U†A U of operators A that `_mix` combines into the Π_j."""

    def _mix(self, rows: Float[Array, "g k"]) -> Float[Array, "m k"]:
        return rows

    @property
    def _generator_count(self) -> int:
        return self.outcomes

    @cached_property
    def _sizes(self) -> Sizes:
        return Sizes(self.dim, self.outcomes, self._generator_count)

    def _is_valid(self) -> Bool[Array, ""]:
        """Whether the operators are finite and positive: validation under a trace."""
        return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(self)], bool).all()

    def _traces(self) -> Outcomes:
        return self._forward(jnp.eye(self.dim, dtype=complex))

    def _packed(self, basis: Matrix) -> Float[Array, "m d*d"]:
        """The packed U†Π_j U."""
        return self._mix(self._generators(basis))

    def _gram(self, basis: Matrix, roots: Float[Array, "d d"]) -> Float[Array, "m m"]:
        """Σ_ab roots_ab² Π_j,ab Π_k,ba in the given basis."""
        rows = self._generators(basis) * roots.ravel()
        return self._mix(self._mix(rows @ rows.T).T)

    def _span_dimension(self, used: Bool[np.ndarray, " m"]) -> int | None:
        """The number of linearly independent outcomes among those marked, if affordable."""
        if 48 * self.outcomes * self.dim**2 > min(2 * GIB, memory_limit()):
            return None
        rows = np.asarray(_packed_operators(self))[used]
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        return int(np.linalg.matrix_rank(rows, rtol=1e-9))


@jax.jit
def _packed_operators(measurement: Measurement) -> Array:
    return measurement._packed(jnp.eye(measurement.dim, dtype=complex))


@jax.jit
def _probabilities(measurement: Measurement, rho: Array) -> Array:
    return jnp.vectorize(measurement._forward, signature="(d,d)->(m)")(hermitian_part(rho))


def require_measurement(measurement: Any) -> None:
    if not isinstance(measurement, Measurement):
        raise ValueError(
            f"The first argument is a {type(measurement).__name__}, not a measurement. Wrap "
            "operators in jm.POVM, kets in jm.Projectors, or labels in jm.Pauli."
        )


def as_leaf(array: Any, dtype: type) -> Array:
    """Convert without staging, so that concrete input stays concrete inside jit."""
    if is_traced(array):
        return array.astype(dtype)
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.asarray(array, dtype))
