"""A measurement and its counts, rescaled into one group of outcomes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..base.checks import as_numbers, is_traced
from ..base.status import Status, first_failure
from ..linalg.matrices import Matrix, Scalar, generic_hermitian, inner
from ..measurements.base import Measurement, require_measurement
from ..measurements.grouping import Outcomes
from ..native.sites import Factor, from_parts, to_parts
from .cost import is_quick

# Exact probabilities carry rounding errors of this relative size, of either sign.
ROUNDING = 1e-15
_NEGATIVE_ROUNDING = 1e-14
# Settings whose sums differ by δ change the likelihood per count by δ²/2.
_SETTING_MISMATCH = 1e-6
_NEARLY_LOSSLESS = 1e-3  # far too little loss to cost G its positivity


class Problem(NamedTuple):
    """log L/N = Σ f_j log tr(ρΠ_j) − log tr(ρG) + const, where Π_j includes `weights[j]`.

    For a channel the last rows are equalities. They have no weight and no counts, so statistics
    pass them over, but they constrain ρ as an observed outcome does. Operators that differ by a
    sum of them, such as G and 1, are the same to every channel.
    """

    measurement: Measurement
    weights: Outcomes  # the setting's share of the counts, scaled so that tr G = D
    frequencies: Outcomes  # f
    total: Matrix  # G
    unobserved: Matrix  # Z = G − Σ Π_j over observed outcomes
    traces: Outcomes  # tr Π_j, or 0 where unobserved; D for an equality
    targets: Outcomes | None = None  # of equalities that are measured means, and so are soft

    @property
    def dim(self) -> int:
        return self.measurement.dim

    @property
    def observed(self) -> Bool[Array, " m"]:
        return self.frequencies > 0

    @property
    def binding(self) -> Bool[Array, " m"]:
        """The rows that constrain the ML set."""
        return self.on_equalities(True, self.observed)

    def on_equalities(self, value: Any, others: Outcomes) -> Outcomes:
        """`others`, with `value` in the rows of the equalities."""
        if not (count := self.measurement._equalities):
            return others
        return jnp.where(np.arange(len(others))[::-1] < count, value, others)

    @property
    def wanted(self) -> Outcomes:
        """The shares of a state that would match the data."""
        return self.frequencies if self.targets is None else self.frequencies + self.targets

    def preserved(self, shares: Outcomes) -> Outcomes:
        """With a channel's equalities met exactly."""
        return shares if self.targets is not None else self.on_equalities(0.0, shares)

    def for_solver(self) -> "Problem":
        """The same problem with quicker maps, which derivative rules cannot use."""
        return self._replace(measurement=self.measurement._for_solver())

    def feasible(self, sigma: Matrix) -> Matrix:
        """σ, with the solver's error in the equalities removed."""
        sides = self.measurement._sides
        return sigma if sides is None else sides.preserving(sigma)

    def balanced(self, slope: Matrix, sigma: Matrix) -> Matrix:
        """A gradient at σ, less the part that the equalities hold up."""
        sides = self.measurement._sides
        return slope if sides is None else slope - sides.multiplier(slope, sigma)

    def reduced(self, a: Matrix) -> Matrix:
        """A, less its part along the equalities."""
        return _reduced(self.measurement, a)

    @property
    def lossy(self) -> Bool[Array, ""]:
        deviation = self.total - jnp.eye(self.dim)
        return jnp.sum(deviation.real**2 + deviation.imag**2) > 1e-22

    @property
    def observed_weights(self) -> Outcomes:
        return self.on_equalities(1.0, jnp.where(self.observed, self.weights, 0.0))

    def probabilities(self, rho: Matrix) -> Outcomes:
        """tr(ρΠ_j), or 0 where unobserved."""
        return self.observed_weights * self.measurement._forward(rho)

    def combine(self, y: Outcomes) -> Matrix:
        """Σ y_j Π_j over observed outcomes."""
        return self.measurement._adjoint(self.observed_weights * y)

    def applied(self, y: Outcomes, columns: Factor, coarse: Bool[ArrayLike, ""] = False) -> Factor:
        """(Σ y_j Π_j)·columns over all outcomes, with no weights, by a measurement on factors."""
        found = self.measurement._through_factor(to_parts(columns), None, y, coarse=coarse)
        return from_parts(found.slope)

    def ratios(self, p: Outcomes) -> Outcomes:
        """The weights of R, which has mean 1: f_j/p_j, or 0 where unobserved."""
        if self.targets is not None:
            pulls = (self.targets - p)[1:] / self.measurement._softness[1:]
            return jnp.append(1 - pulls @ p[1:], pulls)
        return self.frequencies / jnp.where(self.observed, p, 1.0)

    def shares(self, rho: Matrix) -> Outcomes:
        """q_j = tr(ρΠ_j)/tr(ρG), or 0 where unobserved."""
        return self.probabilities(rho) / inner(rho, self.total)

    def divergence(self, rho: Matrix) -> Scalar:
        """KL(f ‖ q), which is −log L/N up to a constant."""
        if self.targets is not None:
            return (self.ratios(p := self.shares(rho)) * (self.targets - p))[1:].sum() / 2
        ratios = self.ratios(jnp.maximum(self.shares(rho), 0.0))
        return self.frequencies @ jnp.log(jnp.where(self.observed, ratios, 1.0))

    def is_pressed(self, rho: Matrix) -> Bool[Array, ""]:
        """Whether ρ fails to match the frequencies, so that R is not a multiple of G."""
        return jnp.abs(self.shares(rho) - self.wanted).sum() > 1e-8


def make_problem(measurement: Measurement, counts: Outcomes) -> Problem:
    """Rescale counts that `screen` has cleaned."""
    grouping, dim = measurement._grouping, measurement.dim
    if measurement._gaussian:
        ones, one = jnp.ones(len(counts)), jnp.eye(dim, dtype=complex)
        certain, targets = jnp.eye(1, len(counts))[0], measurement._targets(counts)
        return Problem(measurement, ones, certain, one, 0 * one, dim * ones, targets)
    frequencies = counts / counts.sum()
    observed = frequencies > 0
    traces = measurement._traces()
    identity = jnp.eye(dim, dtype=complex)
    if measurement._continuous:
        weights = frequencies * dim / jnp.where(observed, traces, 1.0)
        total, unobserved = identity, identity - measurement._adjoint(weights)
    else:
        sizes = grouping.own_total(traces) / dim
        weights = grouping.own_total(frequencies) / jnp.where(sizes > 0, sizes, 1.0)
        total = identity if measurement._complete else _total(measurement, weights)
        unobserved = measurement._adjoint(jnp.where(observed, 0.0, weights))
    traces = jnp.where(observed, weights * traces, 0.0)
    problem = Problem(measurement, weights, frequencies, total, unobserved, traces)
    return problem._replace(traces=problem.on_equalities(dim, traces))


def _total(measurement: Measurement, weights: Outcomes) -> Matrix:
    total = measurement._adjoint(weights)
    if measurement._sides is None:
        return total
    reduced = _reduced(measurement, total)  # 1, unless there is loss; then it may not be positive
    lossless = jnp.abs(reduced - jnp.eye(len(total))).max() < _NEARLY_LOSSLESS
    return jnp.where(lossless, reduced, total)


def _reduced(measurement: Measurement, a: Matrix) -> Matrix:
    return a if measurement._sides is None else a - measurement._sides.along(a)


def without_empty_settings(measurement: Measurement, counts: Any) -> tuple[Measurement, Any]:
    """A large gate's circuits are mostly not run, and then are not worth carrying along."""
    if measurement._sides is None or is_quick(measurement) or is_traced(measurement, counts):
        return measurement, counts
    if measurement._background is not None or measurement._lossy:
        return measurement, counts
    shots = np.bincount(
        measurement.settings, np.asarray(counts).reshape(-1, measurement.outcomes).sum(0)
    )
    kept = shots[measurement.settings] > 0
    if kept.all() or not kept.any():
        return measurement, counts
    return measurement._only(kept), np.asarray(counts)[..., kept]


def with_usual_size(measurement: Measurement, counts: Any) -> tuple[Measurement, Any]:
    """With outcomes added that never occur, so that nearby sizes share their programs."""
    if (longer := measurement._padded()) is measurement:
        return measurement, counts
    widths = [(0, 0)] * (counts.ndim - 1) + [(0, longer.outcomes - measurement.outcomes)]
    return longer, (np if isinstance(counts, np.ndarray) else jnp).pad(counts, widths)


def screen(
    measurement: Measurement, counts: Outcomes, *, validated: bool
) -> tuple[Measurement, Outcomes, Int[Array, ""]]:
    """Find bad input, and swap it for harmless input so that no NaN reaches other members.

    The results have a row for each equality too.
    """
    operators_valid = jnp.array(True)
    if not validated:
        operators_valid = lax.stop_gradient(measurement)._is_valid()
        measurement = measurement._harmless(operators_valid)
    measurement, counts = measurement._with_equalities(), counts.astype(float)
    if measurement._gaussian:
        status = first_failure(
            (~operators_valid, Status.INVALID_OPERATORS),
            (~jnp.isfinite(counts).all(), Status.INVALID_COUNTS),
        )
        return measurement, jnp.append(1.0, jnp.where(status == 0, counts, 0.0)), status
    if measurement._equalities:
        counts = jnp.pad(counts, (0, measurement._equalities))
    size = counts.sum()
    counts_valid = jnp.isfinite(size) & (size > 0) & jnp.all(counts >= -_NEGATIVE_ROUNDING * size)
    counts = jnp.where(counts > ROUNDING * size, counts, 0.0)
    traces = lax.stop_gradient(measurement._traces())
    possible = traces > 1e-30 * traces.max()
    status = first_failure(
        (~operators_valid, Status.INVALID_OPERATORS),
        (~counts_valid, Status.INVALID_COUNTS),
        (jnp.any((counts > 0) & ~possible), Status.IMPOSSIBLE_OUTCOME),
        (~_settings_agree(measurement, counts, traces), Status.NOT_CONCAVE),
    )
    harmless = jnp.where(jnp.arange(len(counts)) == jnp.argmax(traces), 1.0, 0.0)
    return measurement, jnp.where(status == 0, counts, harmless), status


def _settings_agree(measurement: Measurement, counts: Outcomes, traces: Outcomes) -> Array:
    """Whether the G_s of the settings that have counts are proportional, by two random probes."""
    grouping = measurement._grouping
    if grouping.count == 1 or measurement._complete:
        return jnp.array(True)
    shots, sizes = grouping.totals(counts), grouping.totals(traces) / measurement.dim
    agree = jnp.array(True)
    for seed in (0, 1):
        probe = _reduced(measurement, generic_hermitian(measurement.dim, seed))
        overlaps = grouping.totals(measurement._forward(probe))
        overlaps = overlaps / jnp.where(sizes > 0, sizes, 1.0)
        mismatch = jnp.where(shots > 0, overlaps - overlaps[jnp.argmax(shots)], 0.0)
        agree &= jnp.all(jnp.abs(mismatch) <= _SETTING_MISMATCH * measurement.dim**0.5)
    return agree


def looks_like_probabilities(counts: Float[Any, "*batch m"]) -> Bool[Array, " *batch"]:
    return (counts <= 1 + 1e-9).all(axis=-1) & (counts % 1 != 0).any(axis=-1)


def lacks_statistics(measurement: Measurement, counts: Any) -> Any:
    """Whether nothing says how far these numbers scatter."""
    if measurement._gaussian:
        return np.full(counts.shape[:-1], measurement._errors is None)
    return looks_like_probabilities(counts)


def as_counts(measurement: Measurement, counts: Any) -> Float[Array, "*batch m"]:
    """Check the shape always, and the values where they are concrete."""
    require_measurement(measurement)
    counts = as_numbers(counts, "counts")
    if counts.shape[-1:] != (measurement.outcomes,):
        order = "setting after setting" if measurement._sides is None else "input after input"
        raise ValueError(
            f"`counts` has shape {counts.shape}, but the measurement has {measurement.outcomes} "
            f"outcomes. Put all outcomes on the last axis, {order}, with 0 for those never seen."
        )
    if counts.dtype.kind == "c":
        raise ValueError("`counts` is complex. Pass real numbers, such as `counts.real`.")
    if is_traced(counts):
        return counts
    values = np.asarray(counts, float)
    if measurement._gaussian:
        if not np.isfinite(values).all():
            raise ValueError("A value is not finite. Correct it, or leave out its observable.")
    elif not _are_plainly_valid(values):
        _explain(values)
    return counts if isinstance(counts, jax.Array) else values  # type: ignore[return-value]


def _are_plainly_valid(values: np.ndarray) -> bool:
    if values.ndim == 1 and len(values) <= 128:  # Python's own reductions start far sooner
        numbers = values.tolist()
        return min(numbers) >= 0 and 0 < sum(numbers) < math.inf
    sizes = values.sum(axis=-1)
    return not values.size or (values.min() >= 0 and sizes.min() > 0 and sizes.max() < math.inf)


def _explain(values: np.ndarray) -> None:
    sizes = values.sum(axis=-1, keepdims=True)
    faults = [
        (
            ~np.isfinite(values),
            "is not finite. Correct it, or give its whole setting zero counts. In "
            " a lone group, leave out its operator.",
        ),
        (
            values < -_NEGATIVE_ROUNDING * np.abs(sizes),
            "is negative. Pass raw counts, and model any background in the operators instead of "
            "subtracting it.",
        ),
    ]
    for bad, message in faults:
        if bad.any():
            index = [int(i) for i in np.argwhere(bad)[0]]
            raise ValueError(f"`counts{index}` = {values[tuple(index)]} {message}")
    if (sizes == 0).any():
        member = [int(i) for i in np.argwhere(sizes == 0)[0][:-1]] or ""
        raise ValueError(f"`counts{member}` is all zero. Pass at least one count.")
