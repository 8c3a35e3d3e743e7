"""The noise of counts: multinomial within each setting, or single samples from a continuum."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ..base.checks import array_module
from ..base.status import Status, first_failure
from ..base.types import Flag, Integer, Matrix, Outcomes, Scalar
from ..matrices import generic_hermitian
from ..native.call import poisson_divergence
from ..runtime.compiling import program
from ..runtime.devices import device_plan
from ..runtime.transforms import only_if, pytree
from .model import Grouping, Model, Noise, Normalised

# Exact probabilities carry rounding errors of this relative size, of either sign.
ROUNDING = 1e-15
_NEGATIVE_ROUNDING = 1e-14
_SETTING_MISMATCH = 1e-6  # settings whose sums differ by δ change log L/N by δ²/2
_NEARLY_LOSSLESS = 1e-3  # far too little loss to cost G its positivity
# A cell that expects less than this is measured against it, or one stray count would be 1000σ.
_LEAST_VARIANCE = 0.25
_SPARSE = 10.0  # expected counts, up to which a cell's moments are summed
_TERMS = np.arange(32.0)  # the counts in those sums; the rest have a probability below 1e-7
_NEGLIGIBLE = 1e-3  # expected counts
# A fit on the boundary can leave less than one degree of freedom, and cells of one count have
# almost no variance. Neither is known well enough to accuse the model.
LEAST_MEAN, _LEAST_DISPERSION = 1.0, 0.5


@pytree
class Multinomial(Noise):
    """Each setting's counts are multinomial, given its total."""

    unit = "counts"
    claim_route = "bets"
    missing_statistics = "probabilities and no shots"
    tolerance_wording = "each projector is right to within {}%"

    def require_valid(self, data: Float[np.ndarray, "*batch m"]) -> None:
        sizes = data.sum(axis=-1, keepdims=True)
        if not data.size or (data.min() >= 0 and sizes.min() > 0 and sizes.max() < math.inf):
            return
        for index in np.argwhere(~np.isfinite(data))[:1].tolist():
            raise ValueError(
                f"`counts{index}` = {data[*index]} is not finite. Correct it. If it was not "
                "measured, set all counts of that setting to 0; or, if there are no settings, "
                "remove that outcome from the measurement."
            )
        for index in np.argwhere(data < -_NEGATIVE_ROUNDING * np.abs(sizes))[:1].tolist():
            raise ValueError(
                f"`counts{index}` = {data[*index]} is negative. Pass raw counts, and model any "
                "background in the operators instead of subtracting it."
            )
        for index in np.argwhere(sizes == 0)[:1].tolist():
            raise ValueError(f"`counts{index[:-1] or ''}` is all zero. Pass at least one count.")

    def lacks_statistics(self, data: Float[Any, "*batch m"]) -> Bool[Any, " *batch"]:
        return (data <= 1 + 1e-9).all(axis=-1) & (data % 1 != 0).any(axis=-1)

    def describe(self, grouping: Grouping, data: Float[np.ndarray, " m"]) -> str:
        settings = "1 setting" if grouping.count == 1 else f"{grouping.count} settings"
        return f"{data.sum():.10g} in {len(data)} outcomes of {settings}"

    def residuals(self, grouping: Grouping, data: np.ndarray, p: np.ndarray) -> np.ndarray:
        fitted, shots = fitted_counts(grouping, data, p)
        variances = np.maximum(fitted * (1 - fitted / np.maximum(shots, 1e-300)), _LEAST_VARIANCE)
        return np.where(shots > 0, (data - fitted) / np.sqrt(variances), np.nan)

    def resample(self, source: Any, grouping: Grouping, data: Any, p: Any) -> Any:
        xp: Any = np if isinstance(source, np.random.Generator) else jnp
        shots = xp.round(grouping.as_grid(xp.asarray(data), xp).sum(-1))
        return draw_counts(source, grouping, p, shots)

    def screen(self, model: Model, data: Outcomes) -> tuple[Outcomes, Integer]:
        counts, size = jnp.pad(data, (0, model.equalities)), data.sum()
        valid = jnp.isfinite(size) & (size > 0) & jnp.all(counts >= -_NEGATIVE_ROUNDING * size)
        counts = jnp.where(counts > ROUNDING * size, counts, 0.0)
        traces = lax.stop_gradient(model.operators.traces())
        possible = traces > 1e-30 * traces.max()
        status = first_failure(
            (~valid, Status.INVALID_COUNTS),
            (jnp.any((counts > 0) & ~possible), Status.IMPOSSIBLE_OUTCOME),
            (~_settings_agree(model, counts, traces), Status.NOT_CONCAVE),
        )
        harmless = jnp.where(jnp.arange(len(counts)) == jnp.argmax(traces), 1.0, 0.0)
        return jnp.where(status == 0, counts, harmless), status

    def normalise(self, model: Model, data: Outcomes) -> Normalised:
        operators, own_total = model.operators, model.grouping.own_total
        frequencies, traces = data / data.sum(), operators.traces()
        observed, sizes = frequencies > 0, own_total(traces) / model.dim
        weights = own_total(frequencies) / jnp.where(sizes > 0, sizes, 1.0)
        unobserved = operators.adjoint(jnp.where(observed, 0.0, weights))
        traces = jnp.where(observed, weights * traces, 0.0)
        total = _total(model, weights)
        return Normalised(weights, frequencies, frequencies, total, unobserved, traces)

    def outcomes_of(self, model: Model, p: Outcomes) -> Outcomes:
        clipped = jnp.where(p < 0, p - lax.stop_gradient(p), p)  # rounding can give −1e-17
        return clipped[: len(p) - model.equalities]

    def log_likelihood(self, grouping: Grouping, data: Outcomes, p: Outcomes) -> Scalar:
        return _log_likelihood(data, p, grouping.own_total(p))

    def deviance(self, grouping: Grouping, data: Outcomes, p: Outcomes) -> Scalar:
        seen = data > 0
        expected = grouping.own_total(data) * p / jnp.where(seen, grouping.own_total(p), 1.0)
        ratios = jnp.where(seen, data, 1.0) / jnp.where(seen, expected, 1.0)
        return jnp.maximum(2 * data @ jnp.log(ratios), 0.0)

    def divergence(self, p: Outcomes, wanted: Outcomes) -> tuple[Scalar, Outcomes]:
        return poisson_divergence(p, wanted, jnp.ones_like(wanted))

    def ratios(self, p: Outcomes, wanted: Outcomes) -> Outcomes:
        return wanted / jnp.where(wanted > 0, p, 1.0)

    def natural_t(self, frequencies: Outcomes, traces: Outcomes, dim: int) -> Scalar:
        return dim**0.5 / (frequencies @ traces)  # operators of size 1/k need t of order k

    def precisions(self, weights: Outcomes, data: Outcomes, p: Outcomes) -> Outcomes:
        return weights / jnp.sqrt(p + _NEGLIGIBLE / data.sum())

    def deviance_moments(
        self, grouping: Grouping, data: Outcomes, p: Outcomes, leverages: Outcomes | None
    ) -> tuple[Scalar, Scalar]:
        shares = jnp.clip(p / jnp.maximum(grouping.own_total(p), 1e-300), 1e-30, 1 - 1e-9)
        means, variances = _cell_moments(grouping, grouping.totals(data), shares)
        left = jnp.ones_like(p)
        if leverages is not None:
            # One parameter of σ is its scale, which the totals have already paid for.
            left = jnp.clip(1 - (leverages - p) / (1 - shares), 0.0, 1.0)
        mean = jnp.maximum(jnp.sum(left * means), LEAST_MEAN)
        dispersion = jnp.maximum(jnp.sum(left * variances) / mean, _LEAST_DISPERSION)
        return mean, jnp.where(mean > LEAST_MEAN, dispersion, jnp.maximum(dispersion, 2.0))


@pytree
class Samples(Multinomial):
    """Each outcome is one sample from a continuum whose operators sum to 1."""

    has_cells = False
    resampled_from = "the samples"

    @property
    def why_no_level(self) -> str:
        return (
            "Confidence levels need a finite list of outcomes. Bin the samples into a jm.POVM, or "
            "use jm.bootstrap for error bars."
        )

    def residuals(self, grouping: Grouping, data: np.ndarray, p: np.ndarray) -> np.ndarray:
        raise ValueError("Homodyne samples have no counts to compare. Plot the Wigner function.")

    def resample(self, source: Any, grouping: Grouping, data: Any, p: Any) -> Any:
        observed = array_module(data).broadcast_to(data, p.shape)
        return super().resample(source, grouping, data, observed)

    def normalise(self, model: Model, data: Outcomes) -> Normalised:
        frequencies, traces = data / data.sum(), model.operators.traces()
        observed, identity = frequencies > 0, jnp.eye(model.dim, dtype=complex)
        weights = frequencies * model.dim / jnp.where(observed, traces, 1.0)
        unobserved = identity - model.operators.adjoint(weights)
        return Normalised(weights, frequencies, frequencies, identity, unobserved, weights * traces)

    def log_likelihood(self, grouping: Grouping, data: Outcomes, p: Outcomes) -> Scalar:
        return _log_likelihood(data, p, 1.0)

    def deviance(self, grouping: Grouping, data: Outcomes, p: Outcomes) -> Scalar:
        return jnp.float64(jnp.nan)


def _log_likelihood(counts: Outcomes, p: Outcomes, totals: Outcomes | float) -> Scalar:
    seen = counts > 0
    # Masking before the division keeps the gradient finite where count and probability are 0.
    shares = jnp.where(seen, jnp.maximum(p, 0.0), 1.0) / jnp.where(seen, totals, 1.0)
    return jnp.sum(counts * jnp.log(shares))


def _total(model: Model, weights: Outcomes) -> Matrix:
    """G = Σ w_j Π_j, which for a channel without loss is 1 up to a sum of the equalities."""
    identity = jnp.eye(model.dim, dtype=complex)
    if model.operators.complete:
        return identity
    total = model.operators.adjoint(weights)
    if not model.system.equalities:
        return total
    reduced = total - model.system.along_equalities(total)  # with loss, it may not be positive
    return jnp.where(jnp.abs(reduced - identity).max() < _NEARLY_LOSSLESS, reduced, total)


def _settings_agree(model: Model, counts: Outcomes, traces: Outcomes) -> Flag:
    """Whether the G_s of the settings that have counts are proportional, by two generic probes."""
    grouping, agree = model.grouping, jnp.array(True)
    if grouping.count == 1 or model.operators.complete:
        return agree
    shots, sizes = grouping.totals(counts), grouping.totals(traces) / model.dim
    for seed in (0, 1):
        probe = generic_hermitian(model.dim, seed)
        p = model.operators.forward(probe - model.system.along_equalities(probe))
        overlaps = grouping.totals(p) / jnp.where(sizes > 0, sizes, 1.0)
        mismatch = jnp.where(shots > 0, overlaps - overlaps[jnp.argmax(shots)], 0.0)
        agree &= jnp.all(jnp.abs(mismatch) <= _SETTING_MISMATCH * model.dim**0.5)
    return agree


def _cell_moments(
    grouping: Grouping, shots: Float[Array, " s"], shares: Outcomes
) -> tuple[Outcomes, Outcomes]:
    """The mean and variance of d = 2(n log(n/μ) − n + μ) in each cell, for binomial counts n."""
    n = _TERMS
    falling = jnp.log(jnp.maximum(shots[:, None] - n, 1e-300)) @ np.triu(np.ones((len(n),) * 2), 1)
    log_binomials, size = falling - gammaln(n + 1), grouping.spread(shots)
    mu, rest = jnp.maximum(size * shares, 1e-300), 1 - shares

    def sums(cell: tuple[Array, Scalar, Scalar]) -> Float[Array, " 3"]:
        setting, share, mu = cell
        chances = jax.nn.softmax(log_binomials[setting] + n * (jnp.log(share) - jnp.log1p(-share)))
        d = 2 * (xlogy(n, n) - n * jnp.log(mu) - n + mu)
        return jnp.stack([chances @ a for a in (d, d * d, d * (n - mu))])

    def for_all() -> Float[Array, "m 3"]:
        together = device_plan().rows_at_once(len(mu), 8 * len(n))
        return lax.map(sums, (grouping.index, shares, mu), batch_size=together)

    mean, square, cross = only_if((mu < _SPARSE).any(), for_all, jnp.zeros((len(mu), 3))).T
    sparse, correction = mu < _SPARSE, 1 + 1 / (6 * jnp.maximum(mu, _SPARSE))
    variance = jnp.where(sparse, (square - mean**2) / rest, 2 * rest * correction**2)
    # The part of d that is linear in n cancels within a setting, whose total is fixed.
    cross = jnp.where(sparse, cross / rest, 0.0)
    slope = grouping.own_total(cross) / jnp.maximum(size, 1e-300)
    variance = jnp.maximum(variance - 2 * slope * cross + slope**2 * mu, 0.0)
    return jnp.where(sparse, mean, rest * correction), variance


def fitted_counts(grouping: Grouping, counts: np.ndarray, p: np.ndarray) -> tuple[np.ndarray, ...]:
    """For each outcome, its expected count and the shots of its setting."""
    p = np.maximum(p, 0)
    shots, sums = (np.bincount(grouping.index, a)[grouping.index] for a in (counts, p))
    return shots * p / np.maximum(sums, 1e-300), shots


def draw_counts(source: Any, grouping: Grouping, p: Any, shots: Any) -> Any:
    """Multinomial counts, from a JAX key or a NumPy generator."""
    if not isinstance(source, np.random.Generator):
        return _draw(grouping, source, p, shots)
    grid = _chances(grouping, p, np)
    return 1.0 * grouping.from_grid(source.multinomial(shots.astype(np.int64), grid))


@partial(program, static=1)
def _draw(grouping: Grouping, key: PRNGKeyArray, p: Array, shots: Array) -> Array:
    grid = _chances(grouping, p, jnp)
    shots = jnp.broadcast_to(shots.astype(float), grid.shape[:-1])
    return grouping.from_grid(jax.random.multinomial(key, shots, grid))


def _chances(grouping: Grouping, p: Any, xp: Any) -> Any:
    grid = grouping.as_grid(xp.where(p > 1e-15 * p.max(-1, keepdims=True), p, 0.0), xp)
    return grid / xp.maximum(grid.sum(-1, keepdims=True), 1e-300)
