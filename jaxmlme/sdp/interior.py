"""The linear form of a semidefinite program, and our interior-point method for it.

    minimise x₀  subject to  S_b(x) = constant_b + Σ_i x_i linear_ib ⪰ 0.

Block 0 says x₀ ⪰ W + (terms that are zero on a set of states), so x₀ bounds tr(ρW) over that set,
and its multiplier is the extreme state. Further blocks constrain a W that is being optimised too.

The method is primal-dual, on complex Hermitian blocks. It takes HKM directions with Mehrotra's
predictor and corrector. X holds the multipliers of the blocks S.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..base.types import Flag, Integer, Matrices, Matrix, Scalar
from ..linalg import eigh
from ..matrices import dagger, hermitian_part, inner, product
from ..native.factorisations import cholesky, cholesky_inverse, cholesky_solve
from ..runtime.transforms import select

# For an objective of norm 1, a less accurate solution counts as failed. Clarabel stalls near 1e-7.
ACCURACY = 5e-7

Blocks = Complex[Array, "b d d"]
Variables = Float[Array, " n"]

_TOLERANCE = 2e-9
_MAX_STEPS = 80


class Program(NamedTuple):
    """A program without its `constant`, which varies within a batch of objectives."""

    linear: Complex[Array, "n b d d"]  # linear[0] is the identity in block 0
    active: Bool[Array, " n"]  # the other variables are padding, with zero matrices

    def blocks(self, constant: Blocks, x: Variables) -> Blocks:
        real, imag = (jnp.tensordot(x, part, 1) for part in (self.linear.real, self.linear.imag))
        return constant + lax.complex(real, imag)


class RawSolution(NamedTuple):
    x: Float[Any, " n"]
    state: Complex[Any, "d d"]  # the multiplier of block 0
    error: Float[Any, ""]  # the solver's duality gap and infeasibility


class Certified(NamedTuple):
    x: Variables
    state: Matrix
    bound: Scalar  # on tr(ρW) over the set; it holds however early the solver stopped
    violation: Scalar  # how far the other blocks are from positive
    solved: Flag
    error: Scalar  # how far the bound may be from the best one
    charge: Scalar  # the part of the bound that pays for an uncertain set


def certify_solution(program: Program, constant: Blocks, raw: RawSolution) -> Certified:
    """Recompute the bound from x alone, by raising x₀ until block 0 is positive."""
    usable = jnp.isfinite(raw.x).all()
    x = jnp.where(usable, raw.x, 0.0) * program.active
    lowest = jax.vmap(eigh)(program.blocks(constant, x))[0][:, 0]
    error = jnp.where(usable, raw.error + jnp.maximum(-lowest.min(), 0.0), jnp.inf)
    violation = -lowest[1:].min(initial=0.0)
    return Certified(x, raw.state, x[0] - lowest[0], violation, error < ACCURACY, error, 0 * x[0])


class _Iterate(NamedTuple):
    x: Variables
    multipliers: Blocks  # X
    slacks: Blocks  # S
    best: RawSolution
    stuck: Flag
    steps: Integer


def solve(program: Program, constants: Complex[Array, "k b d d"]) -> RawSolution:
    """Solve for each constant. Small problems run together, which spreads the cost of each call."""
    together = min(len(constants), max(1, 2**16 // program.linear.size), 64)
    while len(constants) % together:
        together -= 1
    if together == len(constants):
        return jax.vmap(lambda constant: _solve(program, constant))(constants)
    return lax.map(lambda constant: _solve(program, constant), constants, batch_size=together)


def _solve(program: Program, constant: Blocks) -> RawSolution:
    count, dim = len(program.active), constant.shape[-1]
    cost = jnp.eye(1, count)[0]

    def step(it: _Iterate) -> _Iterate:
        x, big_x, big_s = it.x, it.multipliers, it.slacks
        residual = program.blocks(constant, x) - big_s
        mu = inner(big_x, big_s).sum() / (len(constant) * dim)
        error = _error(program, x, big_x, big_s) + jnp.abs(residual).max()
        best = select(error < it.best.error, RawSolution(x, big_x[0], error), it.best)

        # Schur complement: M_ij = Re tr(J_i X J_j S⁻¹), as a Gram matrix.
        roots, inverse_roots = jax.vmap(jax.vmap(cholesky_inverse))(jnp.stack([big_x, big_s]))
        s_inverse = product(dagger(inverse_roots[1]), inverse_roots[1])
        parts = _parts(program.linear)
        schur = _scaled_gram(inverse_roots[1], parts, roots[0])
        schur += jnp.diag(jnp.where(program.active, 1e-15 * jnp.diag(schur), 1.0))
        factor, rows = cholesky(schur), parts.reshape(count, -1)

        def direction(target: Scalar, correction: Blocks) -> tuple[Variables, Blocks, Blocks]:
            aim = target * s_inverse - product(product(big_x, residual) + correction, s_inverse)
            rhs = rows @ _parts(aim).ravel() - cost
            dy = cholesky_solve(factor, rhs[:, None])[:, 0]
            d_s = lax.complex(*jnp.split((dy @ rows).reshape(parts.shape[1:]), 2, axis=-1))
            d_x = hermitian_part(aim - product(product(big_x, d_s), s_inverse)) - big_x
            return dy, d_x, d_s + residual

        def relative(change: Blocks, inverse_root: Blocks) -> Float[Array, "b d"]:
            return eigh(product(product(inverse_root, change), dagger(inverse_root)))[0]

        def lengths(rates: tuple[Array, Array], margin: Scalar | float) -> Array:
            """The primal and dual step lengths, from the rates at which X and S change."""
            shrink = -jnp.stack([rate.min() for rate in rates])
            return 1 / jnp.maximum(shrink / margin, 1.0)

        # Predictor. It has X⁻¹dX ≈ −1 − dS S⁻¹, which saves diagonalising dX.
        _, d_x, d_s = direction(jnp.float64(0.0), jnp.zeros_like(big_x))
        rate = relative(d_s, inverse_roots[1])
        length = lengths((-1 - rate, rate), 1.0)
        progress = inner(big_x + length[0] * d_x, big_s + length[1] * d_s).sum()
        centring = jnp.clip(progress / inner(big_x, big_s).sum(), 0.0, 1.0) ** 2

        # Corrector.
        target = jnp.clip(1e-3 * error, centring * mu, mu)  # μ must not outrun feasibility
        dx, d_x, d_s = direction(target, product(d_x, d_s))
        rates = relative(jnp.stack([d_x, d_s]), inverse_roots)
        length = lengths((rates[0], rates[1]), 0.9 + 0.09 * length.min())

        x, big_x, big_s = x + length[1] * dx, big_x + length[0] * d_x, big_s + length[1] * d_s
        return _Iterate(x, big_x, big_s, best, ~jnp.isfinite(error), it.steps + 1)

    def running(it: _Iterate) -> Flag:
        return (it.best.error > _TOLERANCE) & ~it.stuck & (it.steps < _MAX_STEPS)

    x = cost * (1 - eigh(constant[0])[0][0])  # the other blocks' constants are positive
    big_x = jnp.broadcast_to(jnp.eye(dim, dtype=complex) / dim, constant.shape)
    big_x = big_x.at[1:].multiply(dim)
    unknown = RawSolution(x, big_x[0], jnp.float64(jnp.inf))
    first = _Iterate(x, big_x, program.blocks(constant, x), unknown, jnp.array(False), jnp.int32(0))
    return lax.while_loop(running, step, first).best


def _parts(a: Matrices) -> Float[Array, "*batch d 2*d"]:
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
    gap = inner(big_x, big_s).sum()
    unbalanced = inner(program.linear, big_x).sum(axis=1) - jnp.eye(1, len(x))[0]
    return gap + jnp.abs(unbalanced).max() + jnp.abs(unbalanced @ x)
