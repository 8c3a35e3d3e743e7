"""Error bars from a parametric bootstrap, whose refits may be kept from collapsing.

Incomplete counts that no state of full rank can match press the ML set on to a small face. The
exact estimate then loses much of its entropy, for a gain in likelihood that no test could see.
A damped refit maximises t·log L(ρ)/N − S(ρ ‖ fit) instead. Its result has the largest entropy for
its own probabilities, as the fit has, and it tends to the exact estimate as t grows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..base import policy
from ..base.checks import array_module, as_key, is_traced, require_memory, require_whole
from ..base.text import fields_html, member_of
from ..base.types import Counts, Key, Matrices, Matrix, Outcomes, Scalar
from ..estimators.estimate import estimate, estimate_from
from ..estimators.protocol import Method
from ..estimators.result import Fit
from ..likelihood.dual import gibbs_state
from ..likelihood.problem import Problem
from ..likelihood.span import SUPPORT
from ..linalg import compose, eigh, hermitian_part
from ..measurements.base import Measurement
from ..measurements.cost import is_quick, matrix_free_bytes
from ..measurements.model import Model
from ..measurements.pauli import PauliMap
from ..measurements.shots import as_one_problem
from ..optimize.lbfgs import lbfgs
from ..physics.states import held_factor, matrix_of
from ..runtime.batching import Memory, run
from ..runtime.compiling import is_eager
from ..runtime.devices import device_of
from ..runtime.transforms import opaque

_TOLERANCE = 3e-3  # of the gradient, in units of the noise that the counts have in one direction
_STEPS, _MEMORY = 3000, 40


class Bootstrap(NamedTuple):
    """The scatter of the estimator over repeated experiments, not its distance from the truth."""

    value: Any  # the function of the estimate
    error: Any  # its standard deviation over the resamples
    samples: Any  # its values, with the resamples on the first axis
    converged: Bool[Array, " *batch"]  # the estimate and every resample
    misfit: Bool[Array, " *batch"]

    def __getitem__(self, index: Any) -> Any:  # type: ignore[override]
        if not (axes := self.converged.ndim):
            return tuple(self)[index]
        behind = jax.tree.map(lambda a: jnp.moveaxis(a, 0, axes), self.samples)
        own = member_of(self._replace(samples=behind), index)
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
    counts: Counts,
    function: Callable[[Complex[Array, "d d"]], Any],
    *,
    key: Key = None,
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
    measurement, counts = as_one_problem(measurement, counts)
    model = measurement._model
    _require_resamples(model, counts, samples)
    fit = estimate(measurement, counts, method=method)
    found = resample(measurement, counts, fit, as_key(key), samples, method)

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
        converged=fit.converged & found.converged & ~model.noise.lacks_statistics(counts),
        misfit=fit.misfit,
    )


def resample(
    measurement: Measurement, counts: Any, fit: Fit, key: Key, samples: int, method: str | Method
) -> Resamples:
    """Draw new data from the fit, and refit each set, starting from the fit."""
    model, p = measurement._model, fit.probabilities
    _require_resamples(model, counts, samples)
    # Compiling JAX's sampler takes longer than most bootstraps.
    on_host = key is None and is_eager(counts, p, model) and device_of(counts) is None
    xp: Any = np if on_host else jnp
    source = np.random.default_rng(0) if on_host else as_key(0 if key is None else key)
    p = xp.broadcast_to(xp.asarray(p), (samples, *p.shape))
    redrawn = model.noise.resample(source, model.grouping, counts, p)
    if method == "auto" and is_eager(redrawn) and can_collapse(model, counts, fit):
        states, converged = damped_refits(model, redrawn, fit)
        if np.all(converged := np.all(np.asarray(converged), axis=0)):
            return Resamples(states, converged, True)
    refits = estimate_from(fit, measurement, redrawn, method, None, None)
    states = refits.rho if held_factor(refits) is None else refits.factor
    return Resamples(states, xp.asarray(refits.converged).all(axis=0), False)


def _require_resamples(model: Model, counts: Float[Any, "*batch m"], samples: int) -> None:
    require_whole(samples, "samples", least=2)
    lacking = model.noise.lacks_statistics(array_module(counts).asarray(counts))
    if not is_traced(lacking) and lacking.any():
        raise ValueError(
            f"These look like {model.noise.missing_statistics}, and resampling needs counts or "
            "values with their standard errors. Pass those."
        )
    require_memory(40.0 * samples * counts.size, "The resampled counts", "Draw fewer samples")


def can_collapse(model: Model, counts: Float[Any, "*batch m"], fit: Fit) -> bool:
    """Whether these concrete fits call for damping. Small problems are always refitted exactly."""
    operators = model.operators
    # Blurred outcomes, and the faint eigenvalues that many shots resolve, would be damped too.
    if not isinstance(operators, PauliMap) or operators.readout is not None or is_quick(operators):
        return False
    if model.grouping.as_grid(np.asarray(counts), np).sum(-1).max() > policy.MOST_DAMPED_SHOTS:
        return False
    if held_factor(fit) is not None or operators.may_determine or not np.all(fit.converged):
        return False
    return bool(np.linalg.eigvalsh(fit.rho).min() > SUPPORT)


def damped_refits(
    model: Model, counts: Float[Array, "n *batch m"], fit: Fit
) -> tuple[Matrices, Bool[Array, "n *batch"]]:
    """The damped states of new counts, and whether each converged."""
    shape, square = counts.shape[:-1], fit.rho.shape[-2:]
    members = counts, np.broadcast_to(fit.rho, shape + square)
    work, size = matrix_free_bytes(model.operators), 16 * math.prod(square)
    return run(_refit_member, None, model.bare(), members, shape, Memory(work, size))


def _refit_member(_: None, model: Model, member: tuple) -> tuple[Matrix, Array]:
    return opaque(_refit)(model, *member)


def _refit(model: Model, counts: Outcomes, fit: Matrix) -> tuple[Matrix, Array]:
    problem = Problem.of(model.with_kernels(), counts)
    f, t = problem.frequencies, policy.DAMPING * model.grouping.count
    values, basis = eigh(fit)
    offset = compose(jnp.log(values), basis) - t * problem.unobserved
    scales = problem.observed / jnp.sqrt(jnp.where(problem.observed, f, 1.0))

    # The dual is log tr exp(offset + Σ u_j Π_j) − t Σ f_j log(1 + u_j/t), as on the Gibbs path.
    def evaluate(x: Outcomes) -> tuple[Scalar, Outcomes]:
        u = scales * x
        state = gibbs_state(offset + problem.combine(u))
        gradient = problem.probabilities(state.rho) - f / (1 + u / t)
        return state.log_trace - t * f @ jnp.log1p(u / t), scales * gradient

    goal = _TOLERANCE / jnp.sqrt(counts.sum())
    x, norm, _ = lbfgs(evaluate, 0 * f, tolerance=goal, max_steps=_STEPS, memory=_MEMORY)
    rho = gibbs_state(offset + problem.combine(scales * x)).rho
    return hermitian_part(rho), norm <= goal
