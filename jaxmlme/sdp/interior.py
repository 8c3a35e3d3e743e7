"""The JAX back end: a primal-dual interior-point method on complex Hermitian blocks.

It takes HKM directions with Mehrotra's predictor and corrector. X holds the multipliers of the
blocks S. The likelihood term enters through its gradient and Hessian, as in any convex program.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from ..base.linalg import (
    Scalar,
    cholesky_inverse,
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
    order = len(constant) * dim + (likelihood is not None)

    def step(it: _Iterate) -> _Iterate:
        x, big_x, big_s = it.x, it.multipliers, it.slacks
        residual = program.blocks(constant, x) - big_s
        mu = inner(big_x, big_s).sum() / (len(constant) * dim)
        jacobian, curvature, pull = _likelihood_terms(program, x, big_x, mu)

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
            dx = (half @ rhs) @ half
            d_s = combine(dx, jacobian)
            d_x = hermitian_part(aim - product(product(big_x, d_s), s_inverse)) - big_x
            return dx, d_x, d_s + residual

        def reach(dx: Variables, d_x: Blocks, d_s: Blocks) -> Float[Array, " 2"]:
            """1/(the longest step that keeps X, and S and z, positive)."""
            relative = product(product(inverse_roots, jnp.stack([d_x, d_s])), dagger(inverse_roots))
            shrink = -jax.vmap(jax.vmap(lowest_eigenvalue))(relative).min(axis=1)
            if likelihood is not None:
                falling = jnp.where(pull > 0, -dx / jnp.where(pull > 0, x, 1.0), 0.0).max()
                shrink = jnp.full(2, jnp.maximum(shrink.max(), 1.1 * falling))
            return shrink

        dx, d_x, d_s = direction(jnp.float64(0.0), jnp.zeros_like(big_x))
        length = 1 / jnp.maximum(reach(dx, d_x, d_s), 1.0)
        progress = inner(big_x + length[0] * d_x, big_s + length[1] * d_s).sum()
        centring = jnp.clip(progress / inner(big_x, big_s).sum(), 0.0, 1.0) ** 2
        dx, d_x, d_s = direction(centring * mu, product(d_x, d_s))
        margin = 0.9 + 0.09 * length.min()
        length = 1 / jnp.maximum(reach(dx, d_x, d_s) / margin, 1.0)

        x, big_x, big_s = x + length[1] * dx, big_x + length[0] * d_x, big_s + length[1] * d_s
        current = RawSolution(x, big_x[0], _error(program, constant, x, big_x, big_s, order))
        best = select(current.error < it.best.error, current, it.best)
        return _Iterate(x, big_x, big_s, best, ~jnp.isfinite(current.error), it.steps + 1)

    def running(it: _Iterate) -> Bool[Array, ""]:
        return (it.best.error > _TOLERANCE) & ~it.stuck & (it.steps < _MAX_STEPS)

    x = program.start.at[0].add(1 - eigh(program.blocks(constant, program.start)[0])[0][0])
    big_x = jnp.broadcast_to(jnp.eye(dim, dtype=complex) / dim, constant.shape)
    big_x = big_x.at[1:].multiply(dim)
    unknown = RawSolution(x, big_x[0], jnp.float64(jnp.inf))
    first = _Iterate(x, big_x, program.blocks(constant, x), unknown, jnp.array(False), jnp.int32(0))
    return lax.while_loop(running, step, first).best


def _likelihood_terms(
    program: Program, x: Variables, big_x: Blocks, mu: Scalar
) -> tuple[Complex[Array, "n b d d"], Float[Array, "n n"], Variables]:
    """∂S/∂x, the Hessian of the Lagrangian, and the gradient of the barrier Σ f_j log z_j."""
    likelihood, count = program.likelihood, len(x)
    if likelihood is None:
        return program.linear, jnp.zeros((count, count)), jnp.zeros(count)
    f, z, gamma = likelihood.frequencies, likelihood.z(x), likelihood.gamma(x)
    padding = (1, count - 1 - len(f))
    pull, inverse_z = jnp.pad(f / z, padding), jnp.pad((f > 0) / z, padding)
    jacobian = program.linear.at[:, 0].add(gamma * pull[:, None, None] * likelihood.total)
    weight = gamma * inner(big_x[0], likelihood.total)
    # At the optimum tr(XΠ_j) = weight·f_j/z_j. The larger of the two damps steps towards z = 0.
    p = jnp.maximum(-inner(program.linear[:, 0], big_x[0]), (weight + mu) * pull)
    return jacobian, jnp.diag(p * inverse_z) - weight * jnp.outer(pull, pull), pull


def _error(
    program: Program, constant: Blocks, x: Variables, big_x: Blocks, big_s: Blocks, order: int
) -> Scalar:
    """The duality gap, plus the amounts by which infeasibility could hide part of it."""
    gap = inner(big_x, big_s).sum()
    jacobian, _, _ = _likelihood_terms(program, x, big_x, gap / order)
    unbalanced = inner(jacobian, big_x).sum(axis=1) - jnp.eye(1, len(x))[0]
    residual = program.blocks(constant, x) - big_s
    infeasible = jnp.abs(unbalanced).max() + jnp.sqrt(inner(residual, residual).sum())
    return jnp.abs(gap) + jnp.abs(unbalanced @ x) + infeasible
