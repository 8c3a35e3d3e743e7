"""Error bars from a parametric bootstrap."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PRNGKeyArray

from ..base.checks import is_traced, require_memory, require_whole
from ..base.status import Status
from ..estimators.estimate import estimate
from ..estimators.protocol import Method
from ..likelihood.problem import as_counts, looks_like_probabilities
from ..measurements.base import Measurement
from ..random import draw_counts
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

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> purity = jm.bootstrap(m, counts, jm.purity)
        >>> print(f"{purity.value:.2f} +- {purity.error:.2f}")
        0.90 +- 0.01
    """
    counts = as_counts(measurement, counts)
    require_whole(samples, "samples", least=2)
    if not is_traced(counts) and looks_like_probabilities(counts).any():
        raise ValueError(Status.NOT_COUNTS.message)
    require_memory(40.0 * samples * counts.size, "The resampled counts", "Draw fewer samples")
    fit = estimate(measurement, counts, method=method)
    p = counts if measurement._continuous else fit.probabilities
    shots = jnp.round(jnp.vectorize(measurement._grouping.totals, signature="(m)->(s)")(counts))
    key = jax.random.key(0) if key is None else key
    redrawn = draw_counts(key, measurement, jnp.broadcast_to(p, (samples, *p.shape)), shots)
    refits = estimate(measurement, redrawn, method=method)

    for _ in counts.shape[:-1]:
        function = jax.vmap(function)
    values = jax.vmap(function)(refits.rho)
    return Bootstrap(
        value=function(fit.rho),
        error=jax.tree.map(lambda a: jnp.std(a, axis=0, ddof=1), values),
        samples=values,
        converged=fit.converged & refits.converged.all(axis=0) & ~looks_like_probabilities(counts),
        misfit=fit.misfit,
    )
