"""The one model of a measurement: its operators, the noise of its data, and the unknown system."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..base.checks import as_numbers, is_traced
from ..base.status import Status, first_failure
from ..base.types import Flag, Integer, Matrix, Outcomes, Parts, Scalar
from ..physics.systems import System
from ..runtime.members import per_member
from ..runtime.transforms import pytree, static
from .operators import OperatorMap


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
        """The values with one row for each setting, padded with zeros. `xp` is NumPy or JAX's."""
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


@pytree
class Caveats:
    """What a claim must say or pay for, beyond the noise of the data themselves."""

    # The expected background counts, and the share of its setting that the operators give them.
    background: Float[Any, "2 m"] | None = None
    # Readout matrices that were estimated, and the shots behind each of their columns.
    calibration: tuple[Float[Any, "*n k k"], Float[Any, "*n k"]] | None = None
    doubts: tuple[str, ...] = static(())  # why no level can be guaranteed
    assumptions: tuple[str, ...] = static(())  # each completes "This assumes that"
    warnings: tuple[str, ...] = static(())  # about the state itself

    def marked(self, dim: int) -> "Caveats":
        """These caveats, with the arrays marked that differ between the members of a batch."""
        if self.background is None and self.calibration is None:
            return self
        calibration = self.calibration
        if calibration is not None:
            ndim = readout_ndim(calibration[0], dim)
            calibration = per_member(calibration[0], ndim), per_member(calibration[1], ndim - 1)
        return replace(self, background=per_member(self.background, 2), calibration=calibration)

    def __or__(self, other: "Caveats") -> "Caveats":
        return Caveats(
            self.background if other.background is None else other.background,
            other.calibration or self.calibration,
            tuple(dict.fromkeys(self.doubts + other.doubts)),
            tuple(dict.fromkeys(self.assumptions + other.assumptions)),
            tuple(dict.fromkeys(self.warnings + other.warnings)),
        )


def readout_ndim(matrices: Any, dim: int) -> int:
    """The axes of one measurement's readout: 3 with a matrix for each qubit, and else 2."""
    return 3 if getattr(matrices, "shape", ())[-3:] == (dim.bit_length() - 1, 2, 2) else 2


class Normalised(NamedTuple):
    """Data in the form that every solver takes. See `Problem` for the meaning of the fields."""

    weights: Outcomes
    frequencies: Outcomes
    wanted: Outcomes
    total: Matrix
    unobserved: Matrix
    traces: Outcomes


class Noise(ABC):
    """How the data scatter about tr(ρΠ_j). It is a pytree.

    A noise model turns its data into frequencies, or into means that may give way. The methods
    from `screen` on see the rows that `with_rows` made, and may be traced.
    """

    unit: ClassVar[str]  # "counts" or "values"
    claim_route: ClassVar[str]  # a key of `certify.confidence.means.ROUTES`
    missing_statistics: ClassVar[str]  # what the data are, if `lacks_statistics`
    tolerance_wording: ClassVar[str]  # what a tolerance of {}% assumes of a lone setting
    assumptions: ClassVar[tuple[str, ...]] = ()  # of every confidence level
    fixes_totals: ClassVar[bool] = True  # each setting's total is given, and says nothing of ρ
    has_cells: ClassVar[bool] = True  # the outcomes are a finite list, each with its residual
    has_hamiltonian: ClassVar[bool] = False  # a fit gives the coefficients of log ρ
    resampled_from: ClassVar[str] = "the fit"

    @abstractmethod
    def require_valid(self, data: Float[np.ndarray, "*batch m"]) -> None:
        """Raise, with the cause and the remedy, if concrete data cannot have been measured."""

    @abstractmethod
    def lacks_statistics(self, data: Float[Any, "*batch m"]) -> Bool[Any, " *batch"]:
        """Whether nothing says how far these numbers scatter."""

    @property
    def why_no_level(self) -> str | None:
        """The reason that no data of this kind have a confidence level or a test of fit, if any."""
        return None

    @abstractmethod
    def describe(self, grouping: Grouping, data: Float[np.ndarray, " m"]) -> str:
        """The amount of data, in words."""

    @abstractmethod
    def residuals(self, grouping: Grouping, data: np.ndarray, p: np.ndarray) -> np.ndarray:
        """The data less the fit, in standard deviations, with NaN for what was not measured."""

    @abstractmethod
    def resample(self, source: Any, grouping: Grouping, data: Any, p: Any) -> Any:
        """New data like these, about each row of p, from a JAX key or a NumPy generator."""

    def with_rows(self, model: "Model") -> "Model":
        """The model with the operators that solvers see in place of the user's."""
        return model

    def bare(self) -> "Noise":
        """The noise without what only `resample` reads."""
        return self

    def is_valid(self) -> Flag | bool:
        return True

    @abstractmethod
    def screen(self, model: "Model", data: Outcomes) -> tuple[Outcomes, Integer]:
        """One number for each row, harmless if the data are bad; and a status that says so."""

    @abstractmethod
    def normalise(self, model: "Model", data: Outcomes) -> Normalised:
        """Rescale screened data into one group of outcomes."""

    @abstractmethod
    def outcomes_of(self, model: "Model", p: Outcomes) -> Outcomes:
        """From the means of all rows to those of the user's operators."""

    @abstractmethod
    def log_likelihood(self, grouping: Grouping, data: Outcomes, p: Outcomes) -> Scalar:
        """log L, up to a constant. It takes the user's outcomes as well as the rows."""

    @abstractmethod
    def deviance(self, grouping: Grouping, data: Outcomes, p: Outcomes) -> Scalar:
        """Twice the log-likelihood ratio against a perfect fit, or NaN if there is none."""

    @abstractmethod
    def divergence(self, p: Outcomes, wanted: Outcomes) -> tuple[Scalar, Outcomes]:
        """−log L/N above its least value, for normalised shares p; and its slope in p."""

    def loss(self, p: Outcomes, wanted: Outcomes) -> tuple[Scalar, Outcomes]:
        """The observed rows' part of `divergence` at any trace, and its slope in p.

        For frequencies f it is Σ p − f − f log(p/f). Each term is small at the optimum, which
        limits rounding.
        """
        excess = (p - wanted) / jnp.where(wanted > 0, wanted, 1.0)
        return wanted @ (excess - jnp.log1p(excess)), excess / (1 + excess)

    def factor_loss(
        self, operators: OperatorMap, parts: Parts, wanted: Outcomes, weights: Outcomes
    ) -> tuple[Scalar, Parts]:
        """The whole loss of TT†, and its gradient (G − R)T, for a map that works on factors."""
        found = operators.factor_divergence(parts, wanted, weights)
        return found.value, found.slope

    @property
    def has_poisson_loss(self) -> bool:
        """Whether `factor_loss` is the usual one, which the operators can correct in float32."""
        return type(self).factor_loss is Noise.factor_loss

    def for_factor(self) -> tuple["Noise", float]:
        """This noise with a loss whose curvature is near 1, and the ratio of the old loss to it."""
        return self, 1.0

    def largest_ratio(self, ratios: Outcomes, weights: Outcomes) -> Scalar:
        """A bound on the largest eigenvalue of R with no matrix, in a complete measurement."""
        return jnp.max(ratios / jnp.where(ratios > 0, weights, 1.0))

    def hamiltonian(self, u: Outcomes) -> Outcomes | None:
        """For ρ ∝ exp(Σ u_j row_j), the h with ρ ∝ exp(−Σ h_j O_j), if it `has_hamiltonian`."""
        return None

    @abstractmethod
    def ratios(self, p: Outcomes, wanted: Outcomes) -> Outcomes:
        """The weights of the likelihood's gradient R = Σ ratio_j Π_j, which has mean 1."""

    @property
    def scaled_variances(self) -> Outcomes | float:
        """N σ_j² for a measured mean, and 0 for a row that is none."""
        return 0.0

    def dual_terms(self, wanted: Outcomes, u: Outcomes, t: Scalar, g: Scalar) -> tuple[Any, Any]:
        """What measured means add to the Gibbs path's barrier, and to the shares that it wants."""
        return 0.0, 0.0

    @abstractmethod
    def natural_t(self, frequencies: Outcomes, traces: Outcomes, dim: int) -> Scalar:
        """The weight t at which t·log L/N starts to outweigh the entropy."""

    @abstractmethod
    def precisions(self, weights: Outcomes, data: Outcomes, p: Outcomes) -> Outcomes:
        """For each row, the root of the curvature of −log L/N in tr(ρΠ_j), at the shares p."""

    @abstractmethod
    def deviance_moments(
        self, grouping: Grouping, data: Outcomes, p: Outcomes, leverages: Outcomes | None
    ) -> tuple[Scalar, Scalar]:
        """The deviance's mean under the fit, and its variance over that mean.

        `leverages` are each row's share of the fitted parameters, or None if those cost too much.
        """


@pytree
class Model:
    """All that the package may know of a measurement.

    After `screen`, the last rows may be equalities: no outcomes, but operators with a known mean.
    They have a setting of their own.
    """

    operators: OperatorMap
    noise: Noise
    grouping: Grouping = static()
    system: System = static()
    validated: bool = static(False)  # the constructor has checked these very arrays
    equalities: int = static(0)
    caveats: Caveats = Caveats()

    @property
    def dim(self) -> int:
        return self.operators.dim

    @property
    def outcomes(self) -> int:
        return len(self.grouping.index)

    def bare(self, *, write_out: bool = True) -> "Model":
        """The model without what no solver reads, so that more models share a compiled program."""
        operators = self.operators.written_out() if write_out else self.operators
        system = System() if len(self.system.dims or ()) > 1 else self.system
        caveats = Caveats(calibration=self.caveats.calibration)  # for the test of fit
        return Model(
            operators, self.noise.bare(), self.grouping, system, self.validated, 0, caveats
        )

    def with_kernels(self) -> "Model":
        return replace(self, operators=self.operators.with_kernels())

    def require_counts(self, message: str) -> None:
        if self.noise.unit != "counts":
            raise ValueError(message)

    def require_strings(self, message: str) -> None:
        if not self.operators.strings:
            raise ValueError(message)

    def require_state(self, message: str) -> None:
        if self.system.shape is not None:
            raise ValueError(message)

    @property
    def is_one_basis(self) -> bool:
        """Whether each qubit is only ever measured along one axis."""
        return self.operators.rotates and self.grouping.count == 1

    def screen(self, data: Outcomes) -> tuple["Model", Outcomes, Integer]:
        """The model and the data as solvers see them, and a status that reports bad input.

        Bad input is swapped for harmless input, so that no NaN reaches a batch's other members.
        """
        operators, noise, valid = self.operators, self.noise, jnp.array(True)
        if not self.validated:
            valid = lax.stop_gradient(operators).is_valid() & lax.stop_gradient(noise).is_valid()
            operators = operators.harmless(valid)
            noise = jax.tree.map(lambda a: jnp.where(valid, a, 1.0), noise)
        count = self.system.equalities
        model = replace(self, operators=operators.with_equalities(count), noise=noise)
        if count:
            index = np.pad(self.grouping.index, (0, count), constant_values=self.grouping.count)
            model = replace(model, grouping=Grouping(index, len(index)), equalities=count)
        model = noise.with_rows(model)
        rows, status = model.noise.screen(model, data.astype(float))
        return model, rows, first_failure((~valid, Status.INVALID_OPERATORS), status)

    def measured_directions(self, used: Bool[np.ndarray, " m"]) -> int | None:
        """How many of the D² directions these outcomes and the equalities fix, if affordable."""
        if self.operators.strings:
            return 1 + len(self.operators.strings.distinct.strings)
        if self.noise.fixes_totals:
            return self.operators.span_dimension(used, self.system.equality_operators(self.dim))
        return self.operators.span_dimension(np.ones_like(used), np.eye(self.dim)[None])

    def degrees_of_freedom(self, data: Float[np.ndarray, " m"]) -> tuple[int | None, int | None]:
        """The measured directions, and how many more independent numbers the data hold."""
        settings = self.grouping.index
        was_run = np.bincount(settings, data) > 0
        used = was_run[settings]
        if (directions := self.measured_directions(used)) is None:
            return None, None
        numbers = used.sum() - was_run.sum() if self.noise.fixes_totals else len(data)
        return directions, int(numbers - (directions - 1 - self.system.equalities))
