"""Error bars from a parametric bootstrap, whose refits may be kept from collapsing.

Incomplete counts that no state of full rank can match press the ML set on to a small face. The
exact estimate then loses much of its entropy, for a gain in likelihood that no test could see.
A damped refit maximises t·log L(ρ)/N − S(ρ ‖ fit) instead. Its result has the largest entropy for
its own probabilities, as the fit has, and it tends to the exact estimate as t grows.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..base import policy
from ..base.checks import array_module, as_key, is_traced, require_memory, require_whole
from ..base.status import Caution, Status
from ..base.text import fields_html, member_of
from ..base.types import Counts, Key, Matrices, Matrix, Outcomes, Scalar
from ..estimators.estimate import estimate, estimate_from
from ..estimators.protocol import Method
from ..estimators.result import Fit
from ..likelihood.dual import gibbs_state
from ..likelihood.problem import Problem
from ..likelihood.span import SUPPORT
from ..linalg import eigh
from ..matrices import compose, hermitian_part
from ..measurements.base import Measurement
from ..measurements.calibration import recalibrated
from ..measurements.cost import matrix_free_bytes, passes_fits, repays_damping
from ..measurements.model import Model
from ..measurements.shots import as_one_problem
from ..optimize.lbfgs import lbfgs
from ..physics.states import held_factor, held_thermal, matrix_of, with_its_spectrum
from ..runtime.batching import Memory, run
from ..runtime.compiling import is_eager
from ..runtime.devices import device_of, where_the_data_are
from ..runtime.precision import any_precision
from ..runtime.transforms import map_rows, opaque
from .linear_refits import linear_refits

_TOLERANCE = 3e-3  # of the gradient, in units of the noise that the counts have in one direction
_STEPS, _MEMORY = 3000, 40
_PURE = 1e-6  # nats
_DAMPED = (
    "Resamples were kept from collapsing to a low rank, so the entropy, and any figure that it "
    "chooses, may scatter more than its ±."
)
_LOW_RANK = (
    "The fit lacks full rank, and its resamples do too. The entropy, and other figures that rest "
    "on small eigenvalues, may then scatter three times more than their ±."
)
_AT_THE_EDGE = (
    "The fit cannot be told from a pure state, and there a ± may be off by a factor of two or "
    "more. Quote a certified interval."
)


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
    fits: Any  # a `Fit`; or the matrices alone, if they were damped
    converged: Bool[Array, " *batch"]
    damped: bool

    @property
    def states(self) -> Complex[Array, "n *batch d r"]:
        """Matrices, or the narrower factors of large states."""
        if self.damped:
            return self.fits
        return self.fits.rho if held_factor(self.fits) is None else self.fits.factor


def bootstrap(
    measurement: Measurement,
    counts: Counts,
    function: Callable[[Any], Any] | str,
    *,
    key: Key = None,
    samples: int = 200,
    method: str | Method = "auto",
) -> Bootstrap:
    """Redraw each setting's shots from the estimate, refit as one batch, and apply `function`.

    `function` takes one density matrix and must be traceable. The counts of a readout calibration
    are redrawn too, and homodyne samples from the samples themselves. Outside `jit`, a warning says
    when the errors are known to be unreliable.

    For `Values`, "hamiltonian" in place of a function gives the errors of `fit.hamiltonian`. With
    strings on more than ten qubits the function takes a `Fit`, as `jm.expectation` and `jm.purity`
    do. From nine qubits on, small errors are passed on by the fit's linear response.

    If incomplete Pauli counts of six or more qubits have a fit of full rank, some resamples would
    collapse to a low rank. The default damps that, which leaves the errors of measured quantities
    as they are. Name a `method` to refit exactly.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> purity = jm.bootstrap(m, counts, jm.purity)
        >>> print(f"{purity.value:.2f} +- {purity.error:.2f}")
        0.90 +- 0.01
    """
    name = function if isinstance(function, str) else None
    fit, found, as_fits = _fit_and_resample(measurement, counts, name, key, samples, method)
    value, values = _applied(function, as_fits, fit, found)  # in the caller's own precision
    return Bootstrap(
        value=value,
        error=jax.tree.map(lambda a: jnp.std(a, axis=0, ddof=1), values),
        samples=values,
        converged=found.converged,
        misfit=fit.misfit,
    )


@any_precision
@where_the_data_are
def _fit_and_resample(
    measurement: Measurement, counts: Any, name: str | None, key: Key, samples: int, method: Any
) -> tuple[Fit, Resamples, bool]:
    """The fit, its resamples, and whether a function takes them as fits in place of matrices."""
    measurement, counts = as_one_problem(measurement, counts)
    model = measurement._model
    _require_resamples(model, counts, samples)
    fit = estimate(measurement, counts, method=method)
    if name is not None and (name != "hamiltonian" or fit.hamiltonian is None):
        raise ValueError(
            f"`function` is {name!r}. Pass a function, or 'hamiltonian' for jm.Values."
        )
    found = resample(measurement, counts, fit, as_key(key), samples, method)
    if not is_traced(fit, found.fits) and (doubt := doubt_about_errors(model, fit, found)):
        warnings.warn(doubt, Caution, stacklevel=5)
    converged = fit.converged & found.converged & ~model.noise.lacks_statistics(counts)
    return fit, found._replace(converged=converged), passes_fits(model.operators)


def doubt_about_errors(model: Model, fit: Fit, found: Resamples) -> str | None:
    """Why the scatter of these concrete resamples is known to miss the true one, if it is."""
    if found.damped:
        return _DAMPED
    if held_thermal(fit) is not None or held_thermal(found.fits) is not None:
        return None
    if model.dim >= policy.LOW_RANK_DOUBT_DIM:
        values = np.linalg.eigvalsh(np.asarray(with_its_spectrum(fit)))
        ranks = np.sum(values > SUPPORT, axis=-1)
        return _LOW_RANK if np.any(ranks < model.dim) else None
    pure = np.mean(np.asarray(found.fits.entropy) < _PURE, axis=0)
    at_edge = (pure >= policy.PURE_RESAMPLES) | (np.asarray(fit.entropy) < _PURE)
    return _AT_THE_EDGE if at_edge.any() else None


def _applied(function: Any, as_fits: bool, fit: Fit, found: Resamples) -> tuple[Any, Any]:
    """The function of the fit, and of each resample."""
    if isinstance(function, str):
        return getattr(fit, function), getattr(found.fits, function)
    for _ in fit.status.shape:
        function = jax.vmap(function)
    dim = (held_thermal(fit) or found.states).shape[-2]
    each = 64.0 * dim**2  # a matrix, and the function's work on it
    if as_fits:
        return function(fit), map_rows(function, found.fits, each)
    if held_thermal(found.fits) is not None:
        return function(fit.rho), map_rows(lambda own: function(own.rho), found.fits, each)
    if found.states.shape[-1] == dim:
        return function(fit.rho), jax.vmap(function)(found.states)
    return function(fit.rho), map_rows(lambda own: function(matrix_of(own)), found.states, each)


def resample(
    measurement: Measurement,
    counts: Any,
    fit: Fit,
    key: Key,
    samples: int,
    method: str | Method,
    linear_samples: int | None = None,
) -> Resamples:
    """Draw new data from the fit, and refit each set, starting from the fit.

    If the fit's linear response will do, `linear_samples` are drawn instead.
    """
    model, p = measurement._model, fit.probabilities
    _require_resamples(model, counts, samples)
    # Compiling JAX's sampler takes longer than most bootstraps.
    on_host = key is None and is_eager(counts, p, model) and device_of(counts) is None
    xp: Any = np if on_host else jnp
    source = np.random.default_rng(0) if on_host else as_key(0 if key is None else key)
    p = xp.broadcast_to(xp.asarray(p), (max(samples, linear_samples or 0), *p.shape))
    redrawn = model.noise.resample(source, model.grouping, counts, recalibrated(source, model, p))
    if method == "auto" and is_eager(redrawn) and can_collapse(model, counts, fit):
        states, converged = damped_refits(model, redrawn, fit)
        if np.all(converged := np.all(np.asarray(converged), axis=0)):
            return Resamples(states, converged, True)
    refits = linear_refits(model, redrawn, fit) if is_eager(redrawn, fit) else None
    if refits is None:
        refits = estimate_from(fit, measurement, redrawn[:samples], method, None, None)
    status = xp.asarray(refits.status)
    finished = (status == Status.CONVERGED) | (status == Status.SAMPLED)
    return Resamples(refits, finished.all(axis=0), False)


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
    if not repays_damping(operators):
        return False
    # The faint eigenvalues that many shots resolve would be damped too.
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
