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

from ..base.lapack import cholesky_inverse
from ..base.linalg import (
    Scalar,
    dagger,
    eigh,
    hermitian_part,
    inner,
    lowest_eigenvalue,
    product,
)
from ..base.transforms import select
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
    together = min(len(constants), max(1, 2**14 // program.linear.size))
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
        scaled = product(product(inverse_roots[1], jacobian), roots[0]).reshape(count, -1)
        scaled = jnp.concatenate([scaled.real, scaled.imag], axis=1)
        schur = scaled @ scaled.T + curvature
        schur += jnp.diag(jnp.where(program.active, 1e-15 * jnp.diag(schur), 1.0))
        half = cholesky_inverse(schur)[1]

        def direction(target: Scalar, correction: Blocks) -> tuple[Variables, Blocks, Blocks]:
            aim = target * s_inverse - product(product(big_x, residual) + correction, s_inverse)
            rhs = inner(jacobian, aim).sum(axis=1) + target * pull - cost
            dy = (half @ rhs) @ half
            d_s = combine(dy, jacobian)
            d_x = hermitian_part(aim - product(product(big_x, d_s), s_inverse)) - big_x
            return to_variables(dy), d_x, d_s + residual

        def reach(dx: Variables, d_x: Blocks, d_s: Blocks) -> Float[Array, " 2"]:
            """1/(the longest step that keeps X, and S and z, positive)."""
            relative = product(product(inverse_roots, jnp.stack([d_x, d_s])), dagger(inverse_roots))
            shrink = -jax.vmap(jax.vmap(lowest_eigenvalue))(relative).min(axis=1)
            if likelihood is not None:
                falling = jnp.max(1 - likelihood.z(x + dx) / likelihood.z(x))
                shrink = jnp.full(2, jnp.maximum(shrink.max(), _Z_MARGIN * falling))
            return shrink

        dx, d_x, d_s = direction(jnp.float64(0.0), jnp.zeros_like(big_x))
        length = 1 / jnp.maximum(reach(dx, d_x, d_s), 1.0)
        progress = inner(big_x + length[0] * d_x, big_s + length[1] * d_s).sum()
        centring = jnp.clip(progress / inner(big_x, big_s).sum(), 0.0, 1.0) ** 2
        target = jnp.clip(1e-3 * error, centring * mu, mu)  # μ must not outrun feasibility
        dx, d_x, d_s = direction(target, product(d_x, d_s))
        margin = 0.9 + 0.09 * length.min()
        length = 1 / jnp.maximum(reach(dx, d_x, d_s) / margin, 1.0)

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
