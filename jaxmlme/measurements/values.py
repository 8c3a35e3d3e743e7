"""Measured means with Gaussian errors.

Solvers see each mean as an equality that may give way: its row has a target and a softness, and
−(p − target)²/(2·softness) joins the log-likelihood. One certain outcome stands before them.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..base.checks import as_numbers, is_traced, require_hermitian, require_memory
from ..linalg.matrices import Scalar, dagger, inner, trace
from ..physics.names import holds_text, with_paulis
from .base import as_leaf
from .grouping import Grouping, Outcomes
from .povm import Dense

_SKEW = 1e-5  # of an observable, relative to its largest entry
_TRIVIAL = 1e-24  # the squared size of a traceless part that is only rounding


class Values(Dense):
    """Means of observables, each with an independent Gaussian error. They may lie outside ±1.

    `observables` are Hermitian matrices or Pauli strings, and `errors` their standard errors: one
    number, or one for each. Pass the measured values where counts would go. Without errors, all
    weigh the same, and there are no error bars or confidence levels.

    Examples:
        >>> fit = jm.estimate(jm.Values(["X", "Z"], 0.01), [0.0, 1.01])
        >>> print(f"{jm.fidelity(fit, '0'):.6f}")
        1.000000
    """

    _arrays = ("operators", "errors")
    _static = ("_grouping", "_truncated")
    _gaussian = _complete = True

    def __init__(
        self,
        observables: Complex[ArrayLike, "m d d"] | Sequence[str],
        errors: Float[ArrayLike, " *m"] | None = None,
    ) -> None:
        listed = isinstance(observables, list | tuple) or holds_text(observables)
        if names := [own for own in observables if isinstance(own, str)] if listed else []:  # type: ignore
            dim = 2 ** min(len(names[0]), 40)
            require_memory(64.0 * len(names) * dim**2, "These observables", "Use fewer qubits")
            observables = with_paulis(observables, dim)
        given = as_numbers(observables, "observables")
        if given.ndim != 3 or given.shape[1] != given.shape[2] or given.size < 2 * len(given) + 1:
            raise ValueError(
                f"`observables` has shape {given.shape}. Pass square matrices as (m, D, D), or a "
                "list of Pauli strings."
            )
        require_hermitian(given, "observables")
        self._grouping, self._validated = Grouping(None, len(given)), not is_traced(given, errors)
        self.operators = as_leaf(given, complex)
        self.errors = None if errors is None else as_leaf(_as_errors(errors, len(given)), float)

    @property
    def observables(self) -> Complex[Array, "m d d"]:
        return self.operators

    @property
    def _errors(self) -> Outcomes | None:
        return self.errors

    def _residuals(self, values: Outcomes, p: Outcomes) -> Outcomes:
        return (p - values) / (1.0 if self.errors is None else self.errors)

    def _with_equalities(self) -> "SoftRows":
        return SoftRows(self)

    def _is_valid(self) -> Bool[Array, ""]:
        skew = jnp.abs(self.operators - dagger(self.operators)).max(axis=(1, 2))
        hermitian = jnp.all(skew <= _SKEW * jnp.abs(self.operators).max(axis=(1, 2)))
        return super()._is_valid() & hermitian & (self.errors is None or jnp.all(self.errors > 0))

    def _span_dimension(self, used: Bool[np.ndarray, " m"]) -> int | None:
        operators = np.concatenate([np.eye(self.dim)[None], self._on_host()])
        rows = (operators.real + operators.imag).reshape(len(operators), -1)
        return int(np.linalg.matrix_rank(rows, rtol=1e-9))


class SoftRows(Dense):
    """The identity, and then each observable with no trace and the size of a Pauli string."""

    _arrays = ("operators", "offsets", "sizes", "errors")
    _static = ("_grouping", "_equalities", "known")
    _gaussian = _complete = True

    def __init__(self, values: Values) -> None:
        dim, count, identity = values.dim, values.outcomes, jnp.eye(values.dim) + 0j
        self.offsets = trace(values.operators) / dim
        traceless = values.operators - self.offsets[:, None, None] * identity
        squares = inner(traceless, traceless) / dim
        trivial = squares <= _TRIVIAL * self.offsets**2
        self.sizes = jnp.sqrt(jnp.where(trivial, 1.0, squares))
        self.operators = jnp.concatenate([identity[None], traceless / self.sizes[:, None, None]])
        self.known, self._equalities = values.errors is not None, count
        self.errors = (1.0 if values.errors is None else values.errors) / self.sizes
        self._grouping = Grouping(np.minimum(np.arange(count + 1), 1), count + 1)

    @property
    def _errors(self) -> Outcomes | None:
        return jnp.pad(self.errors, (1, 0)) if self.known else None

    @property
    def _worth(self) -> Scalar:
        return jnp.mean(self.errors**-2) * max(self.dim, self._equalities / self.dim)

    @property
    def _softness(self) -> Outcomes:
        return jnp.pad(self._worth * self.errors**2, (1, 0))

    def _targets(self, values: Outcomes) -> Outcomes:
        return jnp.pad((values[1:] - self.offsets) / self.sizes, (1, 0))

    def _residuals(self, values: Outcomes, p: Outcomes) -> Outcomes:
        return (p - self._targets(values))[1:] / self.errors

    def _outcomes_of(self, p: Outcomes) -> Outcomes:
        return p[1:] * self.sizes + self.offsets


def _as_errors(errors: Any, count: int) -> Any:
    given = as_numbers(errors, "errors")
    if given.shape not in ((), (count,)) or given.dtype.kind == "c":
        raise ValueError(f"`errors` has shape {given.shape}. Pass one real number, or {count}.")
    if not is_traced(given) and not np.all(np.isfinite(given) & (given > 0)):
        raise ValueError("An error is zero, negative or not finite. Pass positive standard errors.")
    return given * np.ones(count)
