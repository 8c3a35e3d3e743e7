"""The state of a cone whose shares are nearest to q, roughly, with the dual that bounds the rest.

    minimise  −Σ q_j log tr(σΠ_j) − tilt·tr σ(O − mean)   over σ in the cone, with tr σG = 1.

σ is a sum of parts, and the cone asks that each be positive, and stay so under a partial
transpose. At the optimum y = q/p has Σ y_j Π_j + Q^Γ + tilt·(O − mean) ⪯ G, with Q ⪰ 0. It is a
primal-dual interior-point method, which stops once the gap is a small part of one nat.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import rel_entr
from jaxtyping import Array, Complex, Float, Int

from ..base.types import Flag, Integer, Matrix, Outcomes, Scalar
from ..likelihood.problem import Problem
from ..matrices import dagger, hermitian_part, inner, pack, product, unpack
from ..native.factorisations import cholesky, cholesky_inverse, cholesky_solve, eigh
from ..runtime.transforms import select

Packed = Float[Array, " d*d"]
Blocks = Complex[Array, "parts blocks d d"]
# For each block, the order of its part's entries.
Cone = Int[Array | np.ndarray, "parts blocks d*d"]

_MAX_STEPS = 60
_CENTRING = 0.05  # the most that the gap falls in one step
_TO_BOUNDARY = 0.95
_LEAST_GAP = 1e-12  # below this the Newton matrix is lost to rounding
_TILT_CHANGE, _MOST_TILT = 3.0, 1e2  # past that, the data do not limit the mean
_TILT_SETTLED = 0.1  # a bet that is this much too large or small loses half a per cent
_TILT_STEPS = 30  # a tilt that still moves after these is circling its value


class PackedProblem(NamedTuple):
    """The operators of every outcome, seen or not, so that only the counts' totals matter."""

    rows: Float[Array, "m d*d"]  # the packed Π_j
    total: Packed  # G
    white: Outcomes  # the shares of the maximally mixed state
    constraints: Float[Array, "1+e d*d"]  # G, whose mean is 1, and the equalities


class Aim(NamedTuple):
    """Push the mean of an observable up, until KL(q ‖ p) reaches `radius`."""

    observable: Packed  # of norm 1
    radius: Scalar


class Nearest(NamedTuple):
    parts: Float[Array, "parts d*d"]
    y: Outcomes
    duals: Blocks  # Q is the last block of each part
    tilt: Scalar
    length: Scalar  # of the last step
    done: Flag
    steps: Integer


def packed_problem(problem: Problem) -> PackedProblem:
    rows, total = problem.operators.rows(), pack(problem.total)
    traces = problem.weights * problem.operators.traces()
    constraints = jnp.vstack([total, rows[len(rows) - problem.model.equalities :]])
    return PackedProblem(rows * problem.weights[:, None], total, traces / traces.sum(), constraints)


def all_states(dim: int) -> np.ndarray:
    return np.arange(dim * dim)[None, None]


def nearest(
    problem: PackedProblem, cone: Cone, q: Outcomes, gap: Scalar, aim: Aim | None = None
) -> Nearest:
    parts, blocks, size = cone.shape
    dim = round(size**0.5)
    order, identity = parts * blocks * dim, np.eye(dim).ravel()
    least_mu, possible = jnp.maximum(gap, _LEAST_GAP) / order, problem.white > 0

    def step(now: Nearest) -> Nearest:
        states, sigma = _blocks_of(cone, now.parts), now.parts.sum(0)
        p = jnp.where(possible, problem.rows @ sigma, 1.0)
        mu = inner(states, now.duals).sum() / order
        pull, tilt, settled = jnp.zeros(size), now.tilt, jnp.array(True)
        if aim is not None:
            # The barrier adds up to the gap to the divergence, and a short step shows little.
            divergence = jnp.maximum(rel_entr(q, p).sum(), 1e-300)
            wanted = jnp.clip(divergence, aim.radius, aim.radius + mu * order)
            change = jnp.sqrt(wanted / divergence)
            change = jnp.clip(change, 1 / _TILT_CHANGE, _TILT_CHANGE) ** now.length
            tilt = jnp.minimum(tilt * change, _MOST_TILT)
            settled = (jnp.abs(tilt / now.tilt - 1) < _TILT_SETTLED) | (now.steps > _TILT_STEPS)
            pull += tilt * (aim.observable - aim.observable @ sigma / (identity @ sigma) * identity)

        # The barrier is tr σ − log det σ, whose first term bounds what no detector sees.
        centring = jnp.maximum(_CENTRING, (1 - now.length) ** 2)
        target = jnp.maximum(mu * centring, least_mu)
        wanted = jnp.where(possible, q + target * problem.white, 1.0)
        pull -= target * identity

        roots = cholesky_inverse(jnp.stack([states, now.duals]))[1]
        inverses = product(dagger(roots), roots)
        d_parts, d_y, d_duals = _newton_step(problem, cone, now, inverses, p, wanted, target, pull)

        changes = jnp.stack([_blocks_of(cone, d_parts), d_duals])
        falls = -eigh(product(product(roots, changes), dagger(roots)))[0].min(axis=(1, 2, 3))
        falls = jnp.maximum(falls, np.array([0.0, 1.0]) * jnp.max(-d_y / now.y))
        primal, dual = 1 / jnp.maximum(falls / _TO_BOUNDARY, 1.0)
        length = jnp.minimum(primal, dual)
        primals, y = now.parts + primal * d_parts, now.y + dual * d_y
        done = (mu < 4 * least_mu) & (length == 1) & settled
        moved = Nearest(primals, y, now.duals + dual * d_duals, tilt, length, done, now.steps + 1)
        return select(jnp.isfinite(length), moved, now._replace(steps=jnp.int32(_MAX_STEPS)))

    mixed = jnp.tile(identity / (parts * dim), (parts, 1))
    duals = jnp.broadcast_to(jnp.eye(dim, dtype=complex) / blocks, (parts, blocks, dim, dim))
    one = jnp.float64(1.0)
    tilt = one if aim is None else jnp.minimum(jnp.sqrt(2 * aim.radius), 1.0)
    first = Nearest(mixed, jnp.ones_like(q), duals, tilt, one, jnp.array(False), jnp.int32(0))
    return lax.while_loop(lambda now: ~now.done & (now.steps < _MAX_STEPS), step, first)


def dual_sum(cone: Cone, found: Nearest) -> Matrix:
    """The first part's duals, each carried back to σ."""
    return unpack(_shuffled(cone, pack(found.duals))[0].sum(0))


def _blocks_of(cone: Cone, parts: Float[Array, "parts d*d"]) -> Blocks:
    return unpack(_shuffled(cone, parts[:, None]))


def _shuffled(cone: Cone, packed: Float[Array, "parts #blocks d*d"]) -> Array:
    """Each block's partial transpose, which is its own inverse and its own adjoint."""
    if cone.shape[1] == 1:
        return packed
    return jnp.take_along_axis(jnp.broadcast_to(packed, cone.shape), cone, -1, mode="clip")


def _newton_step(
    problem: PackedProblem,
    cone: Cone,
    now: Nearest,
    inverses: Complex[Array, "2 parts blocks d d"],
    p: Outcomes,
    wanted: Outcomes,
    target: Scalar,
    pull: Packed,
) -> tuple[Array, Outcomes, Blocks]:
    """The Newton step, solved for the entries of σ."""
    (parts, blocks, size), inverse = cone.shape, inverses[0]
    curvatures = _sandwich_matrix(now.duals, inverse)
    barrier = curvatures[:, 0]
    if blocks > 1:
        barrier += jax.vmap(lambda k, order: k[order][:, order])(curvatures[:, 1], cone[:, 1])
    likelihood = problem.rows.T @ (problem.rows * (now.y / p)[:, None])
    matrix = likelihood[:, None] + np.eye(parts)[:, None, :, None] * barrier[:, :, None]
    slope = (wanted / p) @ problem.rows - problem.total + pull
    slope += target * _shuffled(cone, pack(inverse)).sum(1)
    fixed = jnp.tile(problem.constraints, parts)
    factor = cholesky(matrix.reshape(parts * size, -1))
    free, along = jnp.split(cholesky_solve(factor, jnp.vstack([slope.ravel(), fixed]).T), [1], 1)
    gram, excess = fixed @ along, fixed @ free
    multipliers = excess / gram if len(fixed) == 1 else cholesky_solve(cholesky(gram), excess)
    d_parts = (free - along @ multipliers).reshape(parts, size)
    d_y = (wanted - now.y * (problem.rows @ d_parts.sum(0))) / p - now.y
    response = hermitian_part(product(product(now.duals, _blocks_of(cone, d_parts)), inverse))
    return d_parts, d_y, target * inverse - response - now.duals


def _sandwich_matrix(x: Blocks, y: Blocks) -> Float[Array, "parts blocks d*d d*d"]:
    """E ↦ the Hermitian part of XEY, on packed matrices."""
    direct = x[..., :, None, :, None] * y.conj()[..., None, :, None, :]  # X_ac Y_db
    both = direct + direct.swapaxes(-1, -2).swapaxes(-3, -4).conj()
    size = x.shape[-1] ** 2
    return (both.real + both.imag.swapaxes(-1, -2)).reshape(*x.shape[:-2], size, size) / 2
