"""The derivatives of fits that hold no matrix: of exp(H)/Z, and of a factor.

For exp(H)/Z the means y are matched, so du = C⁻¹dy, where C is the Hessian of log Z. A factor that
positivity pins down moves so that the gradient of its loss stays zero.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..base.types import Factor, Flag, Outcomes, Parts, Scalar
from ..likelihood.problem import Problem
from ..linalg import eigh
from ..matrices import EPS, from_parts, to_parts
from ..measurements.model import Model
from ..native.strings import Weights
from ..optimize.cg import conjugate_gradients, solve_symmetric
from ..physics.exponential import Exponential, exponential_of
from ..physics.strings import Strings
from ..physics.thermal import FIRST_ORDER_ONLY
from ..physics.traces import Columns, Means, Square, response_matrix, response_of
from ..runtime.transforms import symmetric_map, without_derivative
from .factored.likelihood import loss_of_factor

_SAMPLES = 64  # columns, which give C to about a tenth even in a pure state
_RESPONSE_STEPS, _RESPONSE_TOLERANCE = 60, 1e-9  # each step gains about a digit
_FACTOR_STEPS = 20_000
_FAINT = 1e-2  # a column with less weight has the curvature of the slack instead
_RIDGE = 1e-10  # holds the turns of a factor that leave TT† as it is


class AtMeans(NamedTuple):
    """All that follows from the means y of a state exp(H)/Z."""

    u: Weights
    log_trace: Scalar
    entropy: Scalar
    means: Means


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def with_thermal_derivative(
    strings: Strings, found: AtMeans, columns: Columns, needed: Flag, y: Means
) -> AtMeans:
    """Return `found` unchanged, as a differentiable function of the measured means."""
    return found


@with_thermal_derivative.defjvp
def _thermal_jvp(strings: Strings, primals: tuple, tangents: tuple) -> tuple[AtMeans, AtMeans]:
    found, columns, needed, _ = without_derivative(primals, FIRST_ORDER_ONLY)

    def solve(dy: Means) -> Weights:
        series = exponential_of(strings, found.u)
        inverse = inverse_response(strings, series, columns)
        if columns.samples is not None:
            return inverse @ dy
        return conjugate_gradients(
            partial(response_of, strings, strings, series, columns),
            needed * dy,
            max_steps=_RESPONSE_STEPS,
            tolerance=_RESPONSE_TOLERANCE,
            precondition=partial(jnp.matmul, inverse),
        )

    dy = tangents[3]
    du = symmetric_map(solve, dy)
    return found, AtMeans(du, found.means @ du, -found.u @ dy, dy)


def inverse_response(strings: Strings, series: Exponential, columns: Columns) -> Square:
    """C⁻¹ from a sample: the state's own, or a small one if its traces are exact."""
    sample = Columns(columns.samples or _SAMPLES, columns.seed)
    response = response_matrix(strings, series, sample)
    values, directions = eigh((response + response.T) / 2)
    return directions / (jnp.abs(values) + EPS) @ directions.T


@jax.custom_jvp
def with_factor_derivative(model: Model, data: Outcomes, factor: Factor) -> Factor:
    """Return the only ML factor unchanged, as a differentiable function of the data."""
    return factor


@with_factor_derivative.defjvp
def _factor_jvp(primals: tuple, tangents: tuple) -> tuple[Factor, Factor]:
    model, data, factor = without_derivative(primals, FIRST_ORDER_ONLY)
    weights = jnp.sum(factor.real**2 + factor.imag**2, axis=0)
    scales = ((weights > 0) * lax.rsqrt(weights + _FAINT))[:, None]
    parts = to_parts(jnp.where(weights.any(), factor, jnp.eye(*factor.shape)))

    def gradient(x: Parts, model: Model, data: Outcomes) -> Parts:
        problem = Problem.of(model, data).for_factor()[0]
        return scales * loss_of_factor(problem, parts + scales * x)[1]

    origin = jnp.zeros_like(parts)
    push = jax.jvp(partial(gradient, origin), (model, data), tangents[:2])[1]
    hessian = jax.linearize(lambda x: gradient(x, model, data), origin)[1]
    dx = solve_symmetric(
        lambda x: hessian(x) + _RIDGE * x, -push, _FACTOR_STEPS, tolerance=_RESPONSE_TOLERANCE
    )
    return factor, from_parts(scales * dx)
