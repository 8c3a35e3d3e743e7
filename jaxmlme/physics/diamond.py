"""The distance between two channels."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..base.checks import as_numbers, is_traced
from ..base.foreign import is_channel
from ..base.types import Matrices, Matrix, Scalar
from ..matrices import dagger, hermitian_part
from ..optimize.lbfgs import lbfgs
from ..runtime.compiling import program
from ..runtime.precision import any_precision
from .channels import ChannelShape
from .measures import PerState, half_trace_norm
from .targets import as_matrices, projector_on, resolve_target

_STEPS, _SLOPE = 2000, 1e-10
_ROUNDING = 1e-4  # of the trace that a channel keeps


@any_precision
def diamond_distance(choi: Any, target: Any) -> PerState:
    """Half the diamond norm of the difference: the most that any input can tell two channels apart.

    It runs from 0 to 1, like `trace_distance`. `choi` is the fit of a process, or a Choi matrix
    such as `fit.choi`. So is `target`, or it is a gate, by name or as a unitary matrix.

    Examples:
        >>> print(f"{jm.diamond_distance(np.eye(4) / 2, 'H'):.2f}")
        0.75
    """
    sides = _sides_of(choi)
    first, second = (_as_choi(own, sides) for own in (choi, target))
    return _distances(sides, first - second)


def _sides_of(choi: Any) -> ChannelShape:
    if isinstance(sides := getattr(choi, "sides", None), ChannelShape):
        return sides
    matrix = as_matrices(choi, "choi")
    dim, d_in = matrix.shape[-1], math.isqrt(matrix.shape[-1])
    if d_in**2 != dim and not is_traced(matrix):  # the trace is the input's dimension
        d_in = max(1, round(float(np.trace(np.reshape(matrix, (-1, dim, dim))[0]).real)))
    if dim % d_in or d_in < 2:
        raise ValueError(f"A matrix of dimension {dim} is no Choi matrix. Pass a process's fit.")
    return ChannelShape(d_in, dim // d_in)


def _as_choi(channel: Any, sides: ChannelShape) -> Matrices:
    if hasattr(channel, "sides"):
        channel = channel.choi
    elif is_channel(channel):  # of another library, which comes as its state
        channel = sides.d_in * as_numbers(channel, "target")
    given = resolve_target(channel, "target", sides.dim, sides)
    matrix = as_matrices(sides.d_in * projector_on(given) if given.ndim == 1 else given, "target")
    if matrix.shape[-1] != sides.dim:
        raise ValueError(
            f"The channels have dimensions {sides.dim} and {matrix.shape[-1]}. Match them."
        )
    if not is_traced(matrix):
        best = np.linalg.eigvalsh(sides.marginal(matrix))[..., -1]
        if np.any(np.abs(best - 1) > _ROUNDING):
            raise ValueError(
                "This is not a Choi matrix on input ⊗ output, with tr_out J = 1. Pass `fit.choi`, "
                "and not `fit.rho`."
            )
    return matrix


@partial(program, static=1)
def _distances(sides: ChannelShape, differences: Matrices) -> PerState:
    return jnp.vectorize(partial(_distance, sides), signature="(d,d)->()")(differences)


def _distance(sides: ChannelShape, difference: Matrix) -> Scalar:
    """The largest ‖(B ⊗ 1) J (B ⊗ 1)†‖₁/2. It is concave in B†B, so one climb finds it."""

    def distance(parts: Array, difference: Matrix) -> Scalar:
        lifted = sides.lifted(jax.lax.complex(*parts))
        output = hermitian_part(lifted @ difference @ dagger(lifted))
        return half_trace_norm(output) / jnp.sum(parts**2)

    still = jax.lax.stop_gradient(difference)
    unit = still / jnp.maximum(jnp.linalg.norm(still), 1e-300)
    start = np.stack([np.eye(sides.d_in), np.zeros((sides.d_in,) * 2)]) / sides.d_in**0.5
    descent = jax.value_and_grad(lambda parts: -distance(parts, unit))
    best = lbfgs(descent, jnp.asarray(start), tolerance=_SLOPE, max_steps=_STEPS)[0]
    return distance(best, difference)
