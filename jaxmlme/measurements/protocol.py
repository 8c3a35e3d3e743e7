"""The internal protocol of a measurement: all that another package may use of one.

The underscores keep these names out of the public interface. A member that is not listed here
belongs to `measurements/` alone.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..base.checks import GIB, as_numbers, memory_limit
from ..linalg.matrices import Matrix, unpack
from ..native.sites import Factor, Misfit, Parts, to_parts
from ..physics.channels import Sides
from ..runtime.compiling import program
from .grouping import Grouping, Outcomes

# Mixing a Gram matrix of generators is quicker, but its rounding drowns the rarest outcomes.
_FEW_OUTCOMES = 192


class Sizes(NamedTuple):
    dim: int
    outcomes: int
    generators: int


class Provenance(NamedTuple):
    """What a reader knows of the counts, and a confidence level must say."""

    doubts: tuple[str, ...] = ()  # why no level can be guaranteed
    assumptions: tuple[str, ...] = ()  # that the file cannot prove; each completes "assumes that"
    warnings: tuple[str, ...] = ()  # on the state itself

    def __or__(self, other: "Provenance") -> "Provenance":
        return Provenance(*(tuple(dict.fromkeys(a + b)) for a, b in zip(self, other)))


class MeasurementProtocol(ABC):
    _complete: bool = False  # every setting sums to a multiple of 1 by construction
    _continuous: ClassVar[bool] = False  # the outcomes are samples from a complete continuum
    _fast: ClassVar[bool] = False  # `_forward` costs far less than a product with dense operators
    _gaussian: ClassVar[bool] = False  # the data are means with errors, and not counts
    _sitewise: ClassVar[bool] = False  # `_for_solver` gives a measurement on factors
    _on_factors: ClassVar[bool] = False  # it offers `_through_factor`

    _truncated: bool = False  # the basis is the lowest Fock states
    _lossy: bool = False  # the unknown is a channel that need not preserve the trace
    _rotates: bool = False  # each site is a qubit with two outcomes that commute
    _sides: Sides | None = None  # if the unknown is a channel
    _equalities: int = 0  # trailing rows that are no outcomes, but operators E with tr σE = 0
    _grouping: Grouping  # each outcome's setting; the equalities have one of their own
    # Set once concrete arrays pass validation. It does not survive a pytree round trip, so a
    # measurement whose leaves were replaced is checked again.
    _validated: bool = False
    _provenance: Provenance = Provenance()  # nor does this, so a reader warns of its doubts too
    # Readout matrices that were estimated, and the shots behind each of their columns.
    _calibration: tuple[Float[Any, "*n k k"], Float[Any, "*n k"]] | None = None

    @property
    @abstractmethod
    def dim(self) -> int:
        """The Hilbert-space dimension D."""

    @property
    def outcomes(self) -> int:
        """The number of outcomes, over all settings."""
        return len(self._grouping.index)

    @property
    def _background(self) -> Float[Array, "2 m"] | None:
        """Expected background counts, and the share of its setting that the operators give them."""
        return None

    # The next five are for Gaussian data. All but the first two are offered with the equalities.
    @property
    def _errors(self) -> Outcomes | None:
        """The standard error of each row, if it is known."""
        return None

    def _residuals(self, values: Outcomes, p: Outcomes) -> Outcomes:
        """In units of those errors."""
        raise NotImplementedError

    @property
    def _worth(self) -> Any:
        """What stands for the number of counts, by which the log-likelihood is divided."""
        raise NotImplementedError

    @property
    def _softness(self) -> Any:
        """How far each row gives way. A channel's equalities do not."""
        return 0.0

    def _targets(self, values: Outcomes) -> Outcomes:
        """The means that the rows should have."""
        raise NotImplementedError

    def _outcomes_of(self, p: Outcomes) -> Outcomes:
        """From the means of all rows to what the user's measurement gives."""
        clipped = jnp.where(p < 0, p - jax.lax.stop_gradient(p), p)  # rounding can give −1e-17
        return clipped[: self.outcomes - self._equalities]

    @abstractmethod
    def _place_later(self) -> None:
        """Put NumPy arrays, as a reader leaves them, on a device when they are first read."""

    def _on_host(self) -> Complex[np.ndarray, "m d d"]:
        """The operators, in NumPy. Those that a reader builds need no device for it."""
        return np.asarray(dense_operators(self._as_data()))

    def _as_states(self, rho: Any) -> Complex[Array, "*batch d d"]:
        """A user's density matrices, with their shape checked."""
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
        """From one row for each generator to one for each outcome."""
        return rows

    @property
    def _generator_count(self) -> int:
        """The number of rows that `_generators` returns."""
        return self.outcomes

    @cached_property
    def _sizes(self) -> Sizes:
        """What costs depend on."""
        return Sizes(self.dim, self.outcomes, self._generator_count)

    def _is_valid(self) -> Bool[Array, ""]:
        """Whether the operators are finite and positive: validation under a trace."""
        return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(self)], bool).all()

    def _harmless(self, valid: Bool[Array, ""]) -> Any:
        """Itself if valid, and else finite operators of the same shape."""
        return jax.tree.map(lambda a: jnp.where(valid, a, 1.0), self)

    def _as_data(self) -> Any:
        """The same outcomes with as little as possible static, for a compiled program."""
        return self

    def _with_equalities(self) -> Any:
        """The same outcomes, followed by the equalities that the unknown must meet."""
        return self

    def _only(self, outcomes: Bool[np.ndarray, " m"]) -> Any:
        """A measurement of these whole settings alone. Only channels offer it."""
        raise NotImplementedError

    def _padded(self) -> Any:
        """Itself, or the same followed by zero operators, up to a size that is common."""
        return self

    def _pooled(self, counts: Outcomes) -> Outcomes:
        """Counts with the same likelihood, in which repeats of a setting agree."""
        return counts

    def _smoothed(self, shares: Outcomes, counts: Outcomes) -> Outcomes:
        """Each setting's shares of these counts, without the patterns that are plainly noise."""
        return shares

    def _traces(self) -> Outcomes:
        """tr Π_j."""
        return self._forward(jnp.eye(self.dim, dtype=complex))

    def _packed(self, basis: Matrix) -> Float[Array, "m d*d"]:
        """The packed U†Π_j U."""
        return self._mix(self._generators(basis))

    def _gram(self, basis: Matrix, roots: Float[Array, "d d"]) -> Float[Array, "m m"]:
        """Σ_ab roots_ab² Π_j,ab Π_k,ba in the given basis."""
        rows = self._generators(basis) * roots.ravel()
        if self.outcomes <= _FEW_OUTCOMES:
            rows = self._mix(rows)
            return rows @ rows.T
        return self._mix(self._mix(rows @ rows.T).T)

    def _overlaps(self) -> Float[Array, "m m"]:
        """tr Π_j Π_k."""
        return self._gram(jnp.eye(self.dim, dtype=complex), jnp.ones((self.dim, self.dim)))

    def _fisher(self, weights: Outcomes) -> Float[Array, "g g"] | None:
        """Mᵀ diag(weights) M for the matrix M of `_mix`, if there is a quick way to it."""
        return None

    @property
    def _may_determine(self) -> bool:
        """Whether `_determines` can be true."""
        return False

    def _determines(self, observed: Bool[Array, " m"]) -> Bool[ArrayLike, ""]:
        """True only if no two states agree on these outcomes. False may mean that it is unknown."""
        return False

    def _for_solver(self) -> Any:
        """The same outcomes, with maps that may be native and so cannot be transposed."""
        return self

    def _prefers_factor(self, width: int) -> bool:
        """Whether `_through_factor` does without forming TT†, for T of this many columns."""
        return False

    def _through_factor(
        self,
        parts: Parts,
        f: Outcomes | None,
        w: Outcomes,
        *,
        listed: bool = False,
        coarse: Bool[ArrayLike, ""] = False,
    ) -> Misfit:
        """The misfit of TT†, with its probabilities if `listed`. `coarse` allows float32."""
        raise NotImplementedError

    def _of_factor(self, factor: Factor) -> Outcomes:
        """tr(TT†Π_j), likewise."""
        nothing = jnp.zeros(self.outcomes)
        return self._through_factor(to_parts(factor), None, nothing, listed=True).probabilities

    def _span_dimension(self, used: Bool[np.ndarray, " m"]) -> int | None:
        """The number of linearly independent outcomes among those marked, if affordable."""
        if 48 * self.outcomes * self.dim**2 > min(2 * GIB, memory_limit()):
            return None
        operators = self._on_host()[used].reshape(used.sum(), -1)
        rows = operators.real + operators.imag
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        return int(np.linalg.matrix_rank(rows, rtol=1e-9))


@program
def dense_operators(measurement: MeasurementProtocol) -> Complex[Array, "m d d"]:
    return unpack(measurement._packed(jnp.eye(measurement.dim, dtype=complex)))
