"""The largest entropy in an affine set of states, where it lies at the edge of positivity."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ...linalg.lapack import svd
from ...linalg.matrices import Matrix, dagger, eigh, exp_divided_differences, pack, unpack

Packed = Float[Array, " d*d"]

LEAST_BARRIER = 1e-13  # eigenvalues of this size are still above rounding
_FIRST_BARRIER, _SHRINK, _STEPS = 1e-2, 0.3, 120
_TO_BOUNDARY = 0.8


def along_the_edge(start: Packed, axes: Float[Array, "k d*d"], padding: Matrix) -> Packed:
    """Newton's method on S + μ log det ρ, as μ falls. The axes are orthonormal, or zero."""

    def step(_: int, carry: tuple) -> tuple:
        point, barrier = carry
        values, basis = eigh(unpack(point) + padding)
        products = jnp.outer(values, values)
        roots = jnp.sqrt(1 / exp_divided_differences(jnp.log(values), values) + barrier / products)
        turned = dagger(basis) @ unpack(axes) @ basis
        slope = jnp.diag(barrier / values - jnp.log(values))

        # The Hessian is rows·rowsᵀ, whose condition number is past what a Cholesky factor can hold.
        left, sizes, right = svd(pack(turned * roots))
        scaled = right @ (slope / roots).ravel() * (sizes > 0.5)
        move = left @ (scaled / jnp.maximum(sizes, 0.5))
        fall = -eigh(jnp.tensordot(move, turned, 1) / jnp.sqrt(products))[0][0]
        moved = point + move @ axes / jnp.maximum(fall / _TO_BOUNDARY, 1.0)
        lower = jnp.maximum(_SHRINK * barrier, LEAST_BARRIER)
        centred = scaled @ scaled < barrier
        return jnp.where(jnp.isfinite(moved), moved, point), jnp.where(centred, lower, barrier)

    return lax.fori_loop(0, _STEPS, step, (start, jnp.float64(_FIRST_BARRIER)))[0]
