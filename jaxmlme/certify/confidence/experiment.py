"""What a claim at a confidence level starts from: the counts, how well they fit, and the terms."""

import math
import numbers
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...base.checks import is_traced
from ...base.status import Status, first_failure
from ...likelihood.misfit import deviance_of, free_frequencies, goodness_of, is_misfit
from ...likelihood.problem import ROUNDING, Problem, looks_like_probabilities, make_problem, screen
from ...linalg.matrices import Matrix, Scalar
from ...measurements.base import Measurement
from ...measurements.grouping import Outcomes
from ...runtime.transforms import without_derivative
from ...sdp.sets import StateSet, likelihood_region
from .background import NUISANCE_RISK, background_of
from .betting import Table, lay_table, rough_fit
from .calibration import calibration_tolerance
from .gaussian import apparatus_of_values, table_of_values, tolerance_of_values
from .tolerance import Apparatus, apparatus_of, least_tolerance

_SMALL = 8  # outcomes of a lone setting, up to which the region is as tight as bets
_NEARLY_EMPTY = 0.9  # the share of the region's radius that the best fit may use up
_SURELY = 0.95  # of the least tolerance, whose search is right to about 1%
_WHOLE = 1e-6  # a count this near a whole number, as from p × shots, is that number


class Terms(NamedTuple):
    """The options that are arrays, so that a new value compiles nothing."""

    tolerance: Any  # NaN if it is to be inferred
    key: PRNGKeyArray | None
    background: tuple[Float[Array, "2 m"], Any] | None  # with the risk that goes to it
    calibration: tuple[Any, Any, Any] | None  # likewise


class Experiment(NamedTuple):
    problem: Problem
    counts: Outcomes
    terms: Terms
    table: Table | None
    rho: Matrix  # an ML state
    apparatus: Apparatus
    deviance: Scalar
    misfit: Bool[Array, ""]
    least: Scalar  # the least tolerance that explains the counts
    whole: Bool[Array, ""]  # the counts needed no rounding
    status: Int[Array, ""]

    @property
    def refuted(self) -> Bool[Array, ""]:
        return self.terms.tolerance < _SURELY * self.least

    @property
    def stated(self) -> Bool[Array, ""]:
        return ~jnp.isnan(self.terms.tolerance)

    @property
    def tolerance(self) -> Scalar:
        return jnp.where(self.stated, self.terms.tolerance, self.least)

    def conditions(self) -> dict[str, Any]:
        """The fields that every claim at a level has."""
        own = {name: getattr(self, name) for name in ("tolerance", "whole", "refuted")}
        return own | {"by_setting": self.apparatus.by_setting}

    def radius(self, risk: float) -> Scalar:
        """KL(f ‖ p) is larger than this for the true p with probability at most `risk`."""
        free = jnp.maximum(free_frequencies(self.problem.measurement, self.counts), 1.0)
        threshold, least = kl_threshold(free, risk), self.deviance / 2
        # Under a wrong model the region shrinks to nothing, and would prove anything. Instead,
        # scale the threshold by the excess scatter, and measure it from the best fit.
        widened = least + threshold * jnp.maximum(1.0, 2 * least / free)
        shrunk = self.misfit | (least > _NEARLY_EMPTY * threshold)
        return jnp.where(shrunk, widened, threshold) / self.counts.sum()

    def region(self, risk: float) -> StateSet:
        return likelihood_region(self.problem, self.radius(risk))


def as_tolerance(tolerance: Any) -> Any:
    if tolerance is None or is_traced(tolerance):
        return tolerance
    number = np.asarray(tolerance)[()]
    if not isinstance(number, numbers.Real) or not 0 <= float(number) <= 1:
        raise ValueError(
            f"`tolerance` is {tolerance!r}. Pass a number from 0 to 1, such as 0.02 for 2%, "
            "or None to infer it from the counts."
        )
    return float(number)


def as_terms(measurement: Measurement, confidence: float | None, tolerance: Any, key: Any) -> Terms:
    tolerance = as_tolerance(tolerance)
    if confidence is None and (is_traced(tolerance) or tolerance):
        raise ValueError("The ML set takes the operators as exact. Pass a confidence level too.")
    if key is not None and not hasattr(key, "dtype"):
        raise ValueError(f"`key` is {key!r}. Pass a key such as jax.random.key(1), or None.")
    given, risk = measurement._background, NUISANCE_RISK * (1 - (confidence or 0.0))
    background = None if given is None or confidence is None else (given, risk)
    calibration = measurement._calibration and (*measurement._calibration, risk)
    return Terms(math.nan if tolerance is None else tolerance, key, background, calibration)


def region_is_tight(measurement: Measurement) -> bool:
    """Whether there are so few frequencies that the region wastes no more than splitting does."""
    few = measurement.outcomes <= min(_SMALL, measurement.dim**2 // 2)
    lone = measurement._grouping.count == 1 and not measurement._gaussian
    return few and lone and measurement.dim <= _SMALL


def examine(
    measurement: Measurement, counts: Outcomes, validated: bool, terms: Terms, betting: bool
) -> Experiment:
    """If bets are sure to follow, the table for them gives the ML state too."""
    message = "Only bounds over the ML set have derivatives. Pass confidence=None."
    measurement, counts = without_derivative((measurement, counts), message)
    measurement, counts, status = screen(measurement, counts, validated=validated)
    if measurement._gaussian:
        return _examine_values(make_problem(measurement, counts), counts, terms, status)
    probabilities = looks_like_probabilities(counts)
    status = first_failure((status != 0, status), (probabilities, Status.NOT_COUNTS))
    # Every proof takes the counts as independent shots. A fraction of one cannot be dealt.
    whole = jnp.all(jnp.abs(counts - jnp.round(counts)) <= _WHOLE + ROUNDING * counts)
    counts = jnp.where(probabilities, jnp.ceil(counts), jnp.round(counts))
    background = None
    if terms.background is not None:
        given, risk = terms.background
        background = background_of(given, measurement._grouping, counts, risk)
    problem = make_problem(measurement, counts)
    table = lay_table(problem, counts, terms.key) if betting else None
    rho = table.rho if table else rough_fit(problem, counts)
    allowance = calibration_tolerance(*terms.calibration) if terms.calibration else 0.0
    goodness = goodness_of(problem, counts, rho)
    apparatus = apparatus_of(problem, background, jnp.asarray(allowance))
    misfit = is_misfit(goodness.p_value) & (status == 0)
    least = least_tolerance(apparatus, rho, goodness.allowed / (2 * counts.sum()), misfit)
    least = jnp.maximum(least - allowance, 0.0)
    deviance = deviance_of(measurement, counts, measurement._forward(rho))
    return Experiment(
        problem, counts, terms, table, rho, apparatus, deviance, misfit, least, whole, status
    )


def _examine_values(problem: Problem, values: Outcomes, terms: Terms, status: Array) -> Experiment:
    table, apparatus = table_of_values(problem, values, terms.key), apparatus_of_values(problem)
    rho, measurement = table.rho, problem.measurement
    goodness = goodness_of(problem, values, rho)
    misfit, whole = is_misfit(goodness.p_value) & (status == 0), jnp.array(True)
    least = jnp.where(misfit, tolerance_of_values(apparatus, rho, goodness.allowed), 0.0)
    deviance = deviance_of(measurement, values, measurement._forward(rho))
    return Experiment(
        problem, values, terms, table, rho, apparatus, deviance, misfit, least, whole, status
    )


def kl_threshold(free: Scalar, risk: float) -> Scalar:
    """The τ > k at which Agrawal's bound P(T ≥ τ) ≤ (eτ/k)^k e^(−τ) equals `risk`."""
    # x = τ/k solves x − 1 − log x = c. Newton's method falls to it from above, so it stays valid.
    c = -jnp.log(risk) / free
    x = 1 + c + jnp.sqrt(2 * c)
    for _ in range(4):
        x -= (x - 1 - jnp.log(x) - c) / (1 - 1 / x)
    return free * x
