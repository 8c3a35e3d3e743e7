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
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..base.checks import (
    array_module,
    as_numbers,
    is_traced,
    require_hermitian,
    require_host_memory,
)
from ..base.status import Status, first_failure
from ..base.types import Flag, Integer, Outcomes, Parts, Scalar
from ..matrices import from_parts, to_parts
from ..physics.paulis import holds_text, with_paulis
from ..physics.strings import Strings, as_strings
from ..physics.systems import System
from ..runtime.members import batch_of, joint_batch, unmarked
from ..runtime.transforms import pytree, static
from .base import HeldArray, Measurement, annotated, as_counts, copied
from .counts import LEAST_MEAN
from .model import Grouping, Model, Noise, Normalised
from .operators import DenseOperators, OperatorMap
from .pauli import flattened_labels
from .strings import PauliStrings

MOST_SAMPLED_QUBITS = 22  # a few blocks of sixteen columns then take 8 GiB
_Observables = Complex[ArrayLike, "m d d"] | Sequence[str]


@pytree
class Gaussian(Noise):
    """Independent Gaussian errors. Observable j is offsets_j + sizes_j × the solver's row."""

    errors: Outcomes | None  # None if they are unknown, and then all weigh the same
    offsets: Outcomes
    sizes: Outcomes
    dim: int = static()
    # A with AAᵀ the correlations of the errors. The fit takes them as independent all the same.
    mixing: Float[Any, "m k"] | None = None
    stiff: bool = static(False)  # N is then the mean precision alone

    unit = "values"
    claim_route = "gaussian test"
    missing_statistics = "values and no errors"
    tolerance_wording = "each mean is right to within {}% of full scale"
    assumptions = ("the errors of the values are as stated, independent and Gaussian",)
    fixes_totals = False
    has_hamiltonian = True

    @classmethod
    def of(cls, errors: Any, count: int, dim: int, mixing: Any = None) -> Self:
        offsets: Any = np.zeros(count)
        return cls(errors, offsets, offsets + 1, dim, mixing)

    @property
    def row_errors(self) -> Outcomes:
        """The standard error of each row, which is 0 for the identity."""
        return jnp.pad((1.0 if self.errors is None else self.errors) / self.sizes, (1, 0))

    @property
    def effective_shots(self) -> Scalar:
        """The N by which χ²/2 is divided, so that tolerances per count apply."""
        return jnp.mean(self.row_errors[1:] ** -2) * self._shots_per_precision

    @property
    def _shots_per_precision(self) -> float:
        return 1.0 if self.stiff else max(self.dim, len(self.sizes) / self.dim)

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
        shape = p.shape if self.mixing is None else (*p.shape[:-1], self.mixing.shape[1])
        on_host = isinstance(source, np.random.Generator)
        noise = source.normal(size=shape) if on_host else jax.random.normal(source, shape)
        arrays = unmarked((self.errors, self.mixing))
        errors, mixing = jax.tree.map(np.asarray if on_host else jnp.asarray, arrays)
        return p + errors * (noise if mixing is None else (mixing @ noise[..., None])[..., 0])

    def bare(self) -> Noise:
        return replace(self, mixing=None)

    def with_rows(self, model: Model) -> Model:
        rows, offsets, sizes = model.operators.centred()
        return replace(
            model,
            operators=rows,
            noise=replace(self, offsets=offsets, sizes=sizes),
            grouping=Grouping(np.minimum(np.arange(rows.outcomes), 1), rows.outcomes),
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

    def loss(self, p: Outcomes, wanted: Outcomes) -> tuple[Scalar, Outcomes]:
        # The means are those of σ/tr σ, and a count of the identity holds the trace at 1.
        size, excess = p[0], p[0] - 1
        value, slope = self.divergence(p / size, wanted)
        slope = slope.at[0].set(excess - slope @ p / size)
        return value + excess - jnp.log1p(excess), slope / size

    def factor_loss(
        self, operators: OperatorMap, parts: Parts, wanted: Outcomes, weights: Outcomes
    ) -> tuple[Scalar, Parts]:
        factor = from_parts(parts)
        value, slope = self.loss(operators.factor_probabilities(factor), wanted)
        return value, to_parts(operators.apply(slope, factor))

    def for_factor(self) -> tuple[Noise, float]:
        return replace(self, stiff=True), 1 / self._shots_per_precision

    def largest_ratio(self, ratios: Outcomes, weights: Outcomes) -> Scalar:
        return ratios[0] + jnp.abs(ratios[1:]).sum()  # on a factor, the rows are Pauli strings

    def hamiltonian(self, u: Outcomes) -> Outcomes:
        return -u[1:] / self.sizes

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


class _Matrices(HeldArray):
    """The observables. Those of Pauli strings are formed only when they are read."""

    def __get__(self, measurement: Any, owner: type | None = None) -> Any:
        if measurement is None or self.name in measurement._arrays:
            return super().__get__(measurement, owner)
        with jax.ensure_compile_time_eval():
            return jnp.asarray(measurement._strings.matrices())


class Values(Measurement):
    """Means of observables, each with an independent Gaussian error. They may lie outside ±1.

    `observables` are Hermitian matrices or Pauli strings of any width, and `errors` their standard
    errors: one number, or one for each. Pass the measured values where counts would go. Without
    errors, all weigh the same, and there are no error bars or confidence levels. The fit has a
    `hamiltonian`. Leading axes of the observables or of the errors are a batch of measurements.

    Examples:
        >>> fit = jm.estimate(jm.Values(["X", "Z"], 0.01), [0.0, 1.01])
        >>> print(f"{jm.fidelity(fit, '0'):.6f}")
        1.000000
    """

    operators = _Matrices(3)
    errors = HeldArray(1)
    _mixing = HeldArray(2)
    _static = ("_strings",)

    def __init__(
        self, observables: _Observables, errors: Float[ArrayLike, " *m"] | None = None
    ) -> None:
        self._strings: Strings | None = as_strings(observables)
        if self._strings:
            arrays, count = {}, len(self._strings)
        else:
            arrays = {"operators": copied(_as_matrices(observables), complex)}
            count = arrays["operators"].shape[-3]
        errors = None if errors is None else copied(_as_errors(errors, count), float)
        system = System((2,) * self._strings.qubits if self._strings else None)
        super().__init__(Grouping(None, count), system, **arrays, errors=errors)
        observed, stated = (batch_of(self._marked.get(name)) for name in ("operators", "errors"))
        joint_batch({"`observables`": observed, "`errors`": stated})

    def _operators(self) -> OperatorMap:
        if self._strings and "operators" not in self._arrays:
            return PauliStrings(self._strings)
        return DenseOperators(self._marked["operators"], complete=True)

    def _noise(self) -> Noise:
        errors, mixing = self._marked["errors"], self._marked.get("_mixing")
        return Gaussian.of(errors, self.outcomes, self.dim, mixing)

    @property
    def observables(self) -> Complex[Array, "m d d"]:
        return self.operators


def correlated(values: Values, mixing: Float[np.ndarray, "m k"] | None) -> Values:
    """New values, whose errors have the correlations mixing·mixingᵀ."""
    if mixing is not None:
        values._arrays = values._arrays | {"_mixing": mixing}
    return values


def strings_of(measurement: Any) -> Strings | None:
    """The strings, if this is a measurement of the means of Pauli strings."""
    return measurement._operators().strings if isinstance(measurement, Values) else None


def marginal_values(
    measurement: Any, values: Any, subsets: Int[np.ndarray, "b k"], batched: bool
) -> tuple[Values, Float[Any, "*batch m"]]:
    """The means of the strings that act on a subset of the qubits alone, for each subset."""
    values, letters = as_counts(measurement, values), measurement._strings.letters
    acts, errors = letters != b"I", measurement._arrays["errors"]
    members = []
    for subset in subsets:
        rows = np.flatnonzero(acts.any(axis=1) & ~np.delete(acts, subset, axis=1).any(axis=1))
        if not rows.size:
            raise ValueError(
                f"No string acts on the qubits {subset.tolist()} alone. Choose others."
            )
        labels = np.array([own.tobytes().decode() for own in letters[rows][:, subset]])
        order = np.argsort(labels, kind="stable") if batched else slice(None)
        members.append((labels[order], rows[order]))
    if not all(np.array_equal(members[0][0], labels) for labels, _ in members):
        raise ValueError("These subsets differ in their strings. Take them one at a time.")
    rows = np.array([own for _, own in members]) if batched else members[0][1]
    mixing = measurement._arrays.get("_mixing")
    if errors is not None:
        errors = errors[..., rows]
        # Subsets with the same errors share one measurement.
        errors = (
            errors[0] if batched and errors.ndim == 2 and np.all(errors == errors[0]) else errors
        )
    mixing = None if mixing is None else mixing[..., rows, :]
    kept = correlated(Values(members[0][0].tolist(), errors), mixing)
    return annotated(kept, measurement._caveats), values[..., rows]


def _as_matrices(observables: Any) -> Any:
    listed = isinstance(observables, list | tuple) or holds_text(observables)
    if listed and _starts_with_text(observables, depth=2):
        labels, batch = flattened_labels(observables)
        matrices = _as_matrices(labels)
        return matrices.reshape(*batch, -1, *matrices.shape[1:])
    if names := [own for own in (observables if listed else ()) if isinstance(own, str)]:
        dim = 2 ** min(len(names[0]), 40)
        require_host_memory(64.0 * len(names) * dim**2, "These observables", "Use strings alone")
        observables = with_paulis(observables, dim)
    given = as_numbers(observables, "observables")
    if given.ndim < 3 or not given.size or not given.shape[-2] == given.shape[-1] > 1:
        raise ValueError(
            f"`observables` has shape {given.shape}. Pass square matrices as (m, D, D), or a "
            "list of Pauli strings."
        )
    require_hermitian(given, "observables")
    return given


def _starts_with_text(nested: Any, depth: int) -> bool:
    """Whether the first entry of nested lists is text, and lies at least this deep."""
    if isinstance(nested, str):
        return depth <= 0
    listed = isinstance(nested, list | tuple) or holds_text(nested)
    return listed and len(nested) > 0 and _starts_with_text(nested[0], depth - 1)


def _as_errors(errors: Any, count: int) -> Any:
    given = as_numbers(errors, "errors")
    shaped = given.shape[-1:] in ((), (count,)) or (given.ndim > 1 and given.shape[-1] == 1)
    if not shaped or not given.size or given.dtype.kind == "c":
        raise ValueError(f"`errors` has shape {given.shape}. Pass one real number, or {count}.")
    if not is_traced(given) and not np.all(np.isfinite(given) & (given > 0)):
        raise ValueError("An error is zero, negative or not finite. Pass positive standard errors.")
    return array_module(given).broadcast_to(given, (*given.shape[:-1], count))
