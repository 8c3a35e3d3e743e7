"""Error bars from a parametric bootstrap."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PRNGKeyArray

from ..base.checks import is_traced, require_memory, require_whole
from ..base.status import Status
from ..estimators.damped import can_collapse, damped_refits
from ..estimators.estimate import estimate, estimate_from
from ..estimators.protocol import Method
from ..estimators.result import Fit
from ..likelihood.problem import as_counts, lacks_statistics
from ..measurements.base import Measurement
from ..physics.states import held_factor, matrix_of
from ..random import draw_counts
from ..registers.marginals import ordinary
from ..runtime.compiling import is_eager
from ..runtime.devices import device_of
from ..text.results import fields_html, member_or_field


class Bootstrap(NamedTuple):
    """The scatter of the estimator over repeated experiments, not its distance from the truth."""

    value: Any  # the function of the estimate
    error: Any  # its standard deviation over the resamples
    samples: Any  # its values, with the resamples on the first axis
    converged: Bool[Array, " *batch"]  # the estimate and every resample
    misfit: Bool[Array, " *batch"]

    def __getitem__(self, index: Any) -> Any:  # type: ignore[override]
        if not self.converged.ndim:
            return member_or_field(self, index)
        axes = self.converged.ndim
        behind = jax.tree.map(lambda a: jnp.moveaxis(a, 0, axes), self.samples)
        own = member_or_field(self._replace(samples=behind), index)
        axes = own.converged.ndim
        return own._replace(samples=jax.tree.map(lambda a: jnp.moveaxis(a, axes, 0), own.samples))

    def _repr_html_(self) -> str:
        return fields_html(self)


class Resamples(NamedTuple):
    states: Complex[Array, "n *batch d r"]  # matrices, or the narrower factors of large states
    converged: Bool[Array, " *batch"]
    damped: bool


def bootstrap(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    function: Callable[[Complex[Array, "d d"]], Any],
    *,
    key: PRNGKeyArray | None = None,
    samples: int = 200,
    method: str | Method = "auto",
) -> Bootstrap:
    """Redraw each setting's shots from the estimate, refit as one batch, and apply `function`.

    `function` takes one density matrix and must be traceable. Homodyne samples are redrawn from
    the samples themselves.

    If incomplete Pauli counts of six or more qubits have a fit of full rank, some resamples would
    collapse to a low rank. The default damps that, which leaves the errors of measured quantities
    as they are. Name a `method` to refit exactly.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> purity = jm.bootstrap(m, counts, jm.purity)
        >>> print(f"{purity.value:.2f} +- {purity.error:.2f}")
        0.90 +- 0.01
    """
    measurement, counts = ordinary(measurement, counts)
    counts = as_counts(measurement, counts)
    _check(measurement, counts, samples)
    fit = estimate(measurement, counts, method=method)
    found = resample(measurement, counts, fit, key, samples, method)

    for _ in counts.shape[:-1]:
        function = jax.vmap(function)
    if found.states.shape[-1] == measurement.dim:
        values = jax.vmap(function)(found.states)
    else:  # one matrix at a time
        values = jax.lax.map(lambda factor: function(matrix_of(factor)), found.states)
    return Bootstrap(
        value=function(fit.rho),
        error=jax.tree.map(lambda a: jnp.std(a, axis=0, ddof=1), values),
        samples=values,
        converged=fit.converged & found.converged & ~lacks_statistics(measurement, counts),
        misfit=fit.misfit,
    )


def resample(
    measurement: Measurement,
    counts: Float[Array, "*batch m"],
    fit: Fit,
    key: PRNGKeyArray | None,
    samples: int,
    method: str | Method,
) -> Resamples:
    """Draw from the fit, and start each refit from it."""
    _check(measurement, counts, samples)
    p = counts if measurement._continuous else fit.probabilities
    # Compiling JAX's sampler takes longer than most bootstraps.
    on_host = key is None and is_eager(counts, p, measurement) and device_of(counts) is None
    xp: Any = np if on_host else jnp
    shots = xp.round(measurement._grouping.as_grid(xp.asarray(counts), xp).sum(-1))
    p = xp.broadcast_to(xp.asarray(p), (samples, *p.shape))
    redrawn = draw_counts(np.random.default_rng(0) if on_host else key, measurement, p, shots)
    if method == "auto" and is_eager(redrawn) and can_collapse(measurement, shots, fit):
        states, converged = damped_refits(measurement, redrawn, fit)
        if np.all(converged := np.all(np.asarray(converged), axis=0)):
            return Resamples(states, converged, True)
    refits = estimate_from(fit, measurement, redrawn, method)
    states = refits.rho if held_factor(refits) is None else refits.factor
    return Resamples(states, xp.asarray(refits.converged).all(axis=0), False)


def _check(measurement: Measurement, counts: Float[Array, "*batch m"], samples: int) -> None:
    require_whole(samples, "samples", least=2)
    if measurement._gaussian and measurement._errors is None:
        raise ValueError("These values have no errors to redraw. Give their standard errors.")
    if not is_traced(counts) and lacks_statistics(measurement, np.asarray(counts)).any():
        raise ValueError(Status.NOT_COUNTS.message)
    require_memory(40.0 * samples * counts.size, "The resampled counts", "Draw fewer samples")
