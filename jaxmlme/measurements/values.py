"""Measured means with Gaussian errors.

Solvers see one certain outcome, the identity, and then each mean as an equality that may give way:
−(p − target)²/(2·scaled variance) joins the log-likelihood per count.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..base.checks import as_numbers, is_traced, require_hermitian, require_host_memory
from ..base.status import Status, first_failure
from ..base.types import Flag, Integer, Outcomes, Scalar
from ..linalg import inner, trace
from ..physics.paulis import holds_text, with_paulis
from ..physics.systems import System
from ..runtime.transforms import pytree, static
from .base import HeldArray, Measurement, copied
from .counts import LEAST_MEAN
from .model import Grouping, Model, Noise, Normalised
from .operators import DenseOperators, OperatorMap

_TRIVIAL = 1e-24  # the squared size of a traceless part that is only rounding
_Observables = Complex[ArrayLike, "m d d"] | Sequence[str]


@pytree
class Gaussian(Noise):
    """Independent Gaussian errors. Observable j is offsets_j + sizes_j × the solver's row."""

    errors: Outcomes | None  # None if they are unknown, and then all weigh the same
    offsets: Outcomes
    sizes: Outcomes
    dim: int = static()

    unit = "values"
    claim_route = "gaussian test"
    missing_statistics = "values and no errors"
    tolerance_wording = "each mean is right to within {}% of full scale"
    assumptions = ("the errors of the values are as stated, independent and Gaussian",)
    fixes_totals = False

    @classmethod
    def of(cls, errors: Any, count: int, dim: int) -> Self:
        offsets: Any = np.zeros(count)
        return cls(errors, offsets, offsets + 1, dim)

    @property
    def row_errors(self) -> Outcomes:
        """The standard error of each row, which is 0 for the identity."""
        return jnp.pad((1.0 if self.errors is None else self.errors) / self.sizes, (1, 0))

    @property
    def effective_shots(self) -> Scalar:
        """The N by which χ²/2 is divided, so that tolerances per count apply."""
        return jnp.mean(self.row_errors[1:] ** -2) * max(self.dim, len(self.sizes) / self.dim)

    @property
    def scaled_variances(self) -> Outcomes:
        return self.effective_shots * self.row_errors**2

    def require_valid(self, data: Float[np.ndarray, "*batch m"]) -> None:
        if not np.isfinite(data).all():
            raise ValueError("A value is not finite. Correct it, or leave out its observable.")

    def lacks_statistics(self, data: Float[Any, "*batch m"]) -> Bool[Any, " *batch"]:
        return np.full(data.shape[:-1], self.errors is None)

    @property
    def why_no_level(self) -> str | None:
        if self.errors is not None:
            return None
        return (
            "These values have no errors, so there is no confidence level and no error bar. Give "
            "their standard errors, or pass confidence=None for the ML set."
        )

    def describe(self, grouping: Grouping, data: Float[np.ndarray, " m"]) -> str:
        return f"{len(data)} means"

    def residuals(self, grouping: Grouping, data: Any, p: Any) -> Any:
        count = len(self.sizes)
        means = p[-count:] * self.sizes + self.offsets
        return (data[-count:] - means) / (1.0 if self.errors is None else self.errors)

    def resample(self, source: Any, grouping: Grouping, data: Any, p: Any) -> Any:
        if isinstance(source, np.random.Generator):
            return source.normal(p, np.asarray(self.errors))
        return p + jnp.asarray(self.errors) * jax.random.normal(source, p.shape)

    def with_rows(self, model: Model) -> Model:
        # Each observable loses its trace, and gets the size of a Pauli string.
        observables, identity = model.operators.dense(), jnp.eye(self.dim, dtype=complex)
        offsets = trace(observables) / self.dim
        traceless = observables - offsets[:, None, None] * identity
        squares = inner(traceless, traceless) / self.dim
        sizes = jnp.sqrt(jnp.where(squares <= _TRIVIAL * offsets**2, 1.0, squares))
        rows = jnp.concatenate([identity[None], traceless / sizes[:, None, None]])
        return replace(
            model,
            operators=DenseOperators(rows, complete=True),
            noise=replace(self, offsets=offsets, sizes=sizes),
            grouping=Grouping(np.minimum(np.arange(len(rows)), 1), len(rows)),
            equalities=len(sizes),
        )

    def is_valid(self) -> Flag | bool:
        return self.errors is None or jnp.all(jnp.isfinite(self.errors) & (self.errors > 0))

    def screen(self, model: Model, data: Outcomes) -> tuple[Outcomes, Integer]:
        status = first_failure((~jnp.isfinite(data).all(), Status.INVALID_COUNTS))
        return jnp.append(1.0, jnp.where(status == 0, data, 0.0)), status

    def normalise(self, model: Model, data: Outcomes) -> Normalised:
        ones, identity = jnp.ones(len(data)), jnp.eye(self.dim, dtype=complex)
        certain = jnp.eye(1, len(data))[0]
        wanted = jnp.append(1.0, (data[1:] - self.offsets) / self.sizes)
        return Normalised(ones, certain, wanted, identity, 0 * identity, self.dim * ones)

    def outcomes_of(self, model: Model, p: Outcomes) -> Outcomes:
        return p[1:] * self.sizes + self.offsets

    def log_likelihood(self, grouping: Grouping, data: Outcomes, p: Outcomes) -> Scalar:
        return -jnp.sum(self.residuals(grouping, data, p) ** 2) / 2

    def deviance(self, grouping: Grouping, data: Outcomes, p: Outcomes) -> Scalar:
        if self.errors is None:
            return jnp.float64(jnp.nan)
        return -2 * self.log_likelihood(grouping, data, p)

    def divergence(self, p: Outcomes, wanted: Outcomes) -> tuple[Scalar, Outcomes]:
        slope = jnp.pad((p - wanted)[1:] / self.scaled_variances[1:], (1, 0))
        return slope @ (p - wanted) / 2, slope

    def ratios(self, p: Outcomes, wanted: Outcomes) -> Outcomes:
        pulls = (wanted - p)[1:] / self.scaled_variances[1:]
        return jnp.append(1 - pulls @ p[1:], pulls)

    def dual_terms(self, wanted: Outcomes, u: Outcomes, t: Scalar, g: Scalar) -> tuple[Any, Any]:
        targets, given_way = wanted.at[0].set(0.0), self.scaled_variances / (t * g) * u
        return (targets - given_way / 2) @ u / t, targets - given_way

    def natural_t(self, frequencies: Outcomes, traces: Outcomes, dim: int) -> Scalar:
        return 1 / jnp.mean(1 / self.scaled_variances[1:])

    def precisions(self, weights: Outcomes, data: Outcomes, p: Outcomes) -> Outcomes:
        return jnp.append(1.0, self.scaled_variances[1:] ** -0.5)

    def deviance_moments(
        self, grouping: Grouping, data: Outcomes, p: Outcomes, leverages: Outcomes | None
    ) -> tuple[Scalar, Scalar]:
        fitted = 0.0 if leverages is None else leverages[1:].sum()
        return jnp.maximum(len(self.sizes) - fitted, LEAST_MEAN), jnp.float64(2.0)  # χ²


class Values(Measurement):
    """Means of observables, each with an independent Gaussian error. They may lie outside ±1.

    `observables` are Hermitian matrices or Pauli strings, and `errors` their standard errors: one
    number, or one for each. Pass the measured values where counts would go. Without errors, all
    weigh the same, and there are no error bars or confidence levels.

    Examples:
        >>> fit = jm.estimate(jm.Values(["X", "Z"], 0.01), [0.0, 1.01])
        >>> print(f"{jm.fidelity(fit, '0'):.6f}")
        1.000000
    """

    operators = HeldArray()
    errors = HeldArray()

    def __init__(
        self, observables: _Observables, errors: Float[ArrayLike, " *m"] | None = None
    ) -> None:
        listed = isinstance(observables, list | tuple) or holds_text(observables)
        items: Any = observables if listed else ()
        if names := [own for own in items if isinstance(own, str)]:
            dim = 2 ** min(len(names[0]), 40)
            require_host_memory(64.0 * len(names) * dim**2, "These observables", "Use fewer qubits")
            observables = with_paulis(observables, dim)
        given = as_numbers(observables, "observables")
        if given.ndim != 3 or given.shape[1] != given.shape[2] or given.size < 2 * len(given) + 1:
            raise ValueError(
                f"`observables` has shape {given.shape}. Pass square matrices as (m, D, D), or a "
                "list of Pauli strings."
            )
        require_hermitian(given, "observables")
        errors = None if errors is None else copied(_as_errors(errors, len(given)), float)
        grouping = Grouping(None, len(given))
        super().__init__(grouping, System(), operators=copied(given, complex), errors=errors)

    def _operators(self) -> OperatorMap:
        return DenseOperators(self._arrays["operators"], complete=True)

    def _noise(self) -> Noise:
        return Gaussian.of(self._arrays["errors"], self.outcomes, self.dim)

    @property
    def observables(self) -> Complex[Array, "m d d"]:
        return self.operators


def _as_errors(errors: Any, count: int) -> Any:
    given = as_numbers(errors, "errors")
    if given.shape not in ((), (count,)) or given.dtype.kind == "c":
        raise ValueError(f"`errors` has shape {given.shape}. Pass one real number, or {count}.")
    if not is_traced(given) and not np.all(np.isfinite(given) & (given > 0)):
        raise ValueError("An error is zero, negative or not finite. Pass positive standard errors.")
    return given * np.ones(count)
