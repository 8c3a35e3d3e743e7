"""The derivative of a fit that is held as exp(H)/Z.

The means y are matched, so du = C⁻¹dy, where C is the Hessian of log Z.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..base.types import Flag, Scalar
from ..linalg import eigh
from ..matrices import EPS
from ..native.strings import Weights
from ..optimize.cg import conjugate_gradients
from ..physics.exponential import Exponential, exponential_of
from ..physics.strings import Strings
from ..physics.thermal import FIRST_ORDER_ONLY
from ..physics.traces import Columns, Means, Square, response_matrix, response_of
from ..runtime.transforms import symmetric_map, without_derivative

_SAMPLES = 64  # columns, which give C to about a tenth even in a pure state
_RESPONSE_STEPS, _RESPONSE_TOLERANCE = 60, 1e-9  # each step gains about a digit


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
