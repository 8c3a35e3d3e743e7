"""The JAX back end: a primal-dual interior-point method on complex Hermitian blocks.

It takes HKM directions with Mehrotra's predictor and corrector. X holds the multipliers of the
blocks S. The likelihood term enters through its gradient and Hessian, as in any convex program.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..linalg.lapack import cholesky, cholesky_inverse, cholesky_solve
from ..linalg.matrices import (
    Scalar,
    dagger,
    eigh,
    hermitian_part,
    inner,
    product,
)
from ..runtime.transforms import select
from .program import Blocks, Program, RawSolution, Variables, combine

_TOLERANCE = 2e-9
_MAX_STEPS = 80
_Z_MARGIN = 1.3  # z may fall at most 1/1.3 of the way to zero in one step


class _Iterate(NamedTuple):
    x: Variables
    multipliers: Blocks  # X
    slacks: Blocks  # S
    best: RawSolution
    stuck: Bool[Array, ""]
    steps: Int[Array, ""]


def solve(program: Program, constants: Complex[Array, "k b d d"]) -> RawSolution:
    """Solve for each constant. Small problems run together, which spreads the cost of each call."""
    together = min(len(constants), max(1, 2**16 // program.linear.size), 64)
    while len(constants) % together:
        together -= 1
    if together == len(constants):
        return jax.vmap(lambda constant: _solve(program, constant))(constants)
    return lax.map(lambda constant: _solve(program, constant), constants, batch_size=together)


def _solve(program: Program, constant: Blocks) -> RawSolution:
    likelihood, count, dim = program.likelihood, len(program.start), constant.shape[-1]
    cost = jnp.eye(1, count)[0]

    def step(it: _Iterate) -> _Iterate:
        x, big_x, big_s = it.x, it.multipliers, it.slacks
        residual = program.blocks(constant, x) - big_s
        mu = inner(big_x, big_s).sum() / (len(constant) * dim)
        jacobian, curvature, pull, to_variables = _linearise(program, x, big_x, mu)
        error = _error(program, x, big_x, big_s) + jnp.abs(residual).max()
        best = select(error < it.best.error, RawSolution(x, big_x[0], error), it.best)

        # Schur complement: M_ij = Re tr(J_i X J_j S⁻¹), as a Gram matrix.
        roots, inverse_roots = jax.vmap(jax.vmap(cholesky_inverse))(jnp.stack([big_x, big_s]))
        s_inverse = product(dagger(inverse_roots[1]), inverse_roots[1])
        parts = _parts(jacobian)
        schur = _scaled_gram(inverse_roots[1], parts, roots[0]) + curvature
        schur += jnp.diag(jnp.where(program.active, 1e-15 * jnp.diag(schur), 1.0))
        factor, rows = cholesky(schur), parts.reshape(count, -1)

        def direction(target: Scalar, correction: Blocks) -> tuple[Variables, Blocks, Blocks]:
            aim = target * s_inverse - product(product(big_x, residual) + correction, s_inverse)
            rhs = rows @ _parts(aim).ravel() + target * pull - cost
            dy = cholesky_solve(factor, rhs[:, None])[:, 0]
            d_s = lax.complex(*jnp.split((dy @ rows).reshape(parts.shape[1:]), 2, axis=-1))
            d_x = hermitian_part(aim - product(product(big_x, d_s), s_inverse)) - big_x
            return to_variables(dy), d_x, d_s + residual

        def relative(change: Blocks, inverse_root: Blocks) -> Float[Array, "b d"]:
            return eigh(product(product(inverse_root, change), dagger(inverse_root)))[0]

        def lengths(dx: Variables, rates: tuple[Array, Array], margin: Scalar | float) -> Array:
            """The primal and dual step lengths, from the rates at which X and S change."""
            shrink = -jnp.stack([rate.min() for rate in rates])
            if likelihood is not None:
                falling = jnp.max(1 - likelihood.z(x + dx) / likelihood.z(x))
                shrink = jnp.full(2, jnp.maximum(shrink.max(), _Z_MARGIN * falling))
            return 1 / jnp.maximum(shrink / margin, 1.0)

        # Predictor. It has X⁻¹dX ≈ −1 − dS S⁻¹, which saves diagonalising dX.
        dx, d_x, d_s = direction(jnp.float64(0.0), jnp.zeros_like(big_x))
        rate = relative(d_s, inverse_roots[1])
        length = lengths(dx, (-1 - rate, rate), 1.0)
        progress = inner(big_x + length[0] * d_x, big_s + length[1] * d_s).sum()
        centring = jnp.clip(progress / inner(big_x, big_s).sum(), 0.0, 1.0) ** 2

        # Corrector.
        target = jnp.clip(1e-3 * error, centring * mu, mu)  # μ must not outrun feasibility
        dx, d_x, d_s = direction(target, product(d_x, d_s))
        rates = relative(jnp.stack([d_x, d_s]), inverse_roots)
        length = lengths(dx, (rates[0], rates[1]), 0.9 + 0.09 * length.min())

        x, big_x, big_s = x + length[1] * dx, big_x + length[0] * d_x, big_s + length[1] * d_s
        return _Iterate(x, big_x, big_s, best, ~jnp.isfinite(error), it.steps + 1)

    def running(it: _Iterate) -> Bool[Array, ""]:
        return (it.best.error > _TOLERANCE) & ~it.stuck & (it.steps < _MAX_STEPS)

    x = program.start.at[0].add(1 - eigh(program.blocks(constant, program.start)[0])[0][0])
    big_x = jnp.broadcast_to(jnp.eye(dim, dtype=complex) / dim, constant.shape)
    big_x = big_x.at[1:].multiply(dim)
    unknown = RawSolution(x, big_x[0], jnp.float64(jnp.inf))
    first = _Iterate(x, big_x, program.blocks(constant, x), unknown, jnp.array(False), jnp.int32(0))
    return lax.while_loop(running, step, first).best


def _parts(a: Complex[Array, "*batch d d"]) -> Float[Array, "*batch d 2*d"]:
    return jnp.concatenate([a.real, a.imag], axis=-1)


def _scaled_gram(
    left: Blocks, parts: Float[Array, "n b d 2*d"], right: Blocks
) -> Float[Array, "n n"]:
    """The real Gram matrix of left·J_i·right. XLA's real products are several times faster."""

    def acting(a: Blocks) -> Float[Array, "b 2*d 2*d"]:
        return jnp.concatenate([_parts(a), _parts(1j * a)], axis=-2)

    count, blocks, dim, _ = parts.shape
    half = parts.swapaxes(0, 1).reshape(blocks, count * dim, 2 * dim) @ acting(right)
    half = half.reshape(blocks, count, dim, 2, dim).swapaxes(2, 4).reshape(blocks, count * dim, -1)
    rows = (half @ acting(left.swapaxes(1, 2))).reshape(blocks, count, -1)
    rows = rows.swapaxes(0, 1).reshape(count, -1)
    return rows @ rows.T


def _error(program: Program, x: Variables, big_x: Blocks, big_s: Blocks) -> Scalar:
    """The duality gap, and whatever the infeasibility of X could add to it."""
    gap, likelihood = inner(big_x, big_s).sum(), program.likelihood
    unbalanced = inner(program.linear, big_x).sum(axis=1) - jnp.eye(1, len(x))[0]
    if likelihood is not None:
        f, own = likelihood.frequencies, slice(1, 1 + len(likelihood.frequencies))
        p, detected = -unbalanced[own], inner(big_x[0], likelihood.total)
        outside = f @ jnp.log(jnp.where(f > 0, f * detected / p, 1.0)) - likelihood.radius
        gap += jnp.abs(likelihood.z(x) @ p - likelihood.gamma(x) * detected)
        gap += jnp.maximum(outside, 0.0) / jnp.sqrt(jnp.minimum(likelihood.radius, 1.0))
        unbalanced = unbalanced.at[own].set(0.0)
    return gap + jnp.abs(unbalanced).max() + jnp.abs(unbalanced @ x)


class _Linearised(NamedTuple):
    """The program around x, in coordinates where a step is dx = `to_variables(dy)`."""

    jacobian: Complex[Array, "n b d d"]
    curvature: Float[Array, "n n"]  # the Hessian of the Lagrangian
    pull: Variables  # the gradient of the barrier Σ f_j log z_j
    to_variables: Callable[[Variables], Variables]


def _linearise(program: Program, x: Variables, big_x: Blocks, mu: Scalar) -> _Linearised:
    likelihood, count = program.likelihood, len(x)
    if likelihood is None:
        return _Linearised(
            program.linear, jnp.zeros((count, count)), jnp.zeros(count), lambda dy: dy
        )
    f, gamma = likelihood.frequencies, likelihood.gamma(x)
    f, z = (jnp.pad(a, (1, count - 1 - len(f))) for a in (f, (f > 0) * likelihood.z(x)))
    inverse_z = (f > 0) / jnp.where(f > 0, z, 1.0)
    pull, weight = f * inverse_z, gamma * inner(big_x[0], likelihood.total)
    jacobian = program.linear.at[:, 0].add(gamma * pull[:, None, None] * likelihood.total)

    # z is nearly a large multiple of (1, ..., 1), and γ is linear along z. One coordinate therefore
    # scales all of z, and its curvature is written exactly instead of as a small difference.
    scaling = jnp.arange(count) == jnp.argmax(f)
    jacobian = jnp.where(scaling[:, None, None, None], combine(z, jacobian), jacobian)
    pull = jnp.where(scaling, 0.0, pull)
    curvature = jnp.diag((weight + mu) * pull * inverse_z) - weight * jnp.outer(pull, pull)
    curvature += mu * (jnp.outer(scaling, pull + scaling) + jnp.outer(pull, scaling))

    def to_variables(dy: Variables) -> Variables:
        return jnp.where(scaling, 0.0, dy) + (dy @ scaling) * z

    return _Linearised(jacobian, curvature, pull + scaling, to_variables)
