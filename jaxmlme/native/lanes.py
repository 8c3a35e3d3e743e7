"""Solvers for small problems, whose kernels hold one member of a batch in each vector lane.

They are attempts, and prove nothing. Matrices are packed, and `rows` are the packed Π_j.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..base import speed
from ..base.types import Flag, Integer, Matrix, Outcomes, Scalar, Spectrum
from ..matrices import compose, dagger, pack, product, transposed, unpack
from ..runtime.transforms import for_each_member, select
from .call import foreign, kernel_or_twin
from .factorisations import cholesky, cholesky_inverse, cholesky_solve, eigh

Packed = Float[Array, " d*d"]
Rows = Float[Array, "m d*d"]

_LEAST_MOVE = 2e-15  # the rounding of a step
_MOST_FALL = 0.5  # of a probability in one step, so that its curvature is that of the step's start
_GROWTH = 1.1  # of the step's length; a step that is too long halves it

_MATCHING_STEPS = 30  # a state of full rank takes about eight
_MATCHING_GOAL = 1e-11  # for the largest excess, which includes the error of a face
_DAMPING, _RIDGE = 1e-5, 1e-13  # of the Hessian: times the excess, and above its rounding
_SUFFICIENT, _VALUE_ROUNDING = 1e-4, 1e-12  # the share of its predicted fall that ψ must reach
_IMPOSSIBLE = -1e-3  # ψ is at least the entropy of any state that meets the constraints
_CLOSE = 1e-5  # the mean of two weights with exponents this close is their divided difference
_OFF_FACE = 800.0  # exp(−800) is exactly 0


class Likelihood(NamedTuple):
    """Σ f_j log p_j − Σ w_j p_j, which is largest at an ML state σ with Σ w_j p_j = 1."""

    unit_trace: Flag  # Σ w_j Π_j is 1, so that the search can keep to tr σ = 1
    frequencies: Outcomes  # f
    weights: Outcomes  # w
    mixed: Outcomes  # the p of the maximally mixed state
    goal: Scalar  # for the norm of the projected gradient


class Ascent(NamedTuple):
    steps: Integer
    state: Packed  # σ
    residual: Scalar  # the norm of the last projected gradient


class Constraints(NamedTuple):
    """tr ρA_j = 0 for A_j = scale_j Π_j − share_j G, and ρ lies in the span of the columns."""

    columns: Matrix  # orthonormal, or zero
    scales: Outcomes
    shares: Outcomes
    total: Packed  # G


class Matched(NamedTuple):
    steps: Integer
    arrived: Flag
    state: Packed  # exp(Σ u_j A_j)/trace, on the span of the columns
    u: Outcomes


def ascend(needed: Flag, rows: Rows, likelihood: Likelihood, coordinates: Any) -> Ascent:
    """Some ML state, by accelerated projected gradient (Shang, Zhang and Ng).

    The probabilities are rows·coordinates·σ. The kernel skips the zeros of both matrices, so an
    orthogonal change of `coordinates` that makes the rows sparse saves time. The rows need a norm
    of about 1. If the state is not `needed`, the result is zero.
    """
    return kernel_or_twin(_ascent_kernel, ascent_twin, needed, rows, likelihood, coordinates)


def match(needed: Flag, rows: Rows, constraints: Constraints) -> Matched:
    """The state of largest entropy that meets the constraints, by Newton's method on its dual.

    That is ψ(u) = log tr exp(Σ u_j A_j). If the state is not `needed`, the result is zero.
    """
    return kernel_or_twin(_matching_kernel, matching_twin, needed, rows, constraints)


def leverages(rows: Rows, basis: Matrix, roots: Float[Array, "d d"], scales: Outcomes) -> Outcomes:
    """The diagonal of A(AᵀA + 1)⁻¹Aᵀ, where row j of A is scale_j·roots ∘ V†Π_jV."""
    return kernel_or_twin(_leverages_kernel, leverages_twin, rows, basis, roots, scales)


def _ascent_kernel(needed: Flag, rows: Rows, likelihood: Likelihood, coordinates: Any) -> Ascent:
    def call(rows: Rows, own: tuple[Flag, Likelihood], coordinates: Any) -> Ascent:
        needed, (unit_trace, *data) = own
        kernel = foreign(
            "ascend", _results(needed, (np.int32,), (float, len(coordinates)), (float,))
        )
        thresholds = np.array([_LEAST_MOVE, _MOST_FALL, _GROWTH])
        arrays = needed, rows, unit_trace, coordinates, *data
        return Ascent(*kernel(*arrays, budget=speed.ASCENT_STEPS, thresholds=thresholds))

    return _in_one_call(call)(rows, (needed, likelihood), coordinates)


def _matching_kernel(needed: Flag, rows: Rows, constraints: Constraints) -> Matched:
    def call(rows: Rows, own: tuple[Flag, Constraints]) -> Matched:
        (needed, constraints), (outcomes, size) = own, rows.shape[-2:]
        results = _results(needed, (np.int32,), (bool,), (float, size), (float, outcomes))
        thresholds = _MATCHING_GOAL, _DAMPING, _RIDGE, _SUFFICIENT, _VALUE_ROUNDING, _IMPOSSIBLE
        options = {"budget": _MATCHING_STEPS, "thresholds": np.array(thresholds)}
        return Matched(*foreign("match", results)(needed, rows, *constraints, **options))

    return _in_one_call(call)(rows, (needed, constraints))


def _leverages_kernel(rows: Rows, basis: Matrix, roots: Array, scales: Outcomes) -> Outcomes:
    def call(rows: Rows, own: tuple[Matrix, Array, Outcomes]) -> Outcomes:
        basis, roots, scales = own
        if scales.ndim == 1 and len(basis) > speed.TINY_DIM:  # it would leave most lanes idle
            return leverages_twin(rows, basis, roots, scales)
        result = jax.ShapeDtypeStruct(scales.shape, float)
        return foreign("leverages", result)(basis, rows, roots, scales)

    return _in_one_call(call)(rows, (basis, roots, scales))


def _results(needed: Flag, *kinds: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct((*needed.shape, *shape), dtype) for dtype, *shape in kinds]


def _in_one_call(kernel: Callable[..., Any], batch: tuple[int, ...] = ()) -> Callable[..., Any]:
    """Under vmap, give the kernel the whole batch. Rows that the members share are not copied.

    It takes the rows, the members' own arrays, and any constants.
    """
    wrapped = jax.custom_batching.custom_vmap(kernel)

    @wrapped.def_vmap
    def rule(size: int, batched: list[Any], rows: Rows, own: Any, *constants: Any) -> Any:
        whole, own = (size, *batch), for_each_member(size, own, batched[1])
        if batched[0] and rows.ndim == 3:  # the members of the inner batch, if any, share theirs
            rows = jnp.expand_dims(rows, range(1, len(whole)))
        if rows.ndim > 2:
            rows = jnp.broadcast_to(rows, whole + rows.shape[-2:])
        result = _in_one_call(kernel, whole)(rows, own, *constants)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


@jax.jit
def leverages_twin(rows: Rows, basis: Matrix, roots: Array, scales: Outcomes) -> Outcomes:
    turn = pack(product(product(dagger(basis), unpack(jnp.eye(basis.size))), basis))
    return leverages_of(rows @ (turn * roots.ravel()) * scales[:, None])


def leverages_of(a: Float[Array, "m n"]) -> Outcomes:
    """The diagonal of A(AᵀA + 1)⁻¹Aᵀ."""
    inverse = cholesky_inverse(transposed(a) @ a + jnp.eye(a.shape[1]))[1]
    return jnp.sum((a @ inverse.T) ** 2, axis=1)


class _Climb(NamedTuple):
    state: Packed
    ahead: Packed  # the state, carried on by its momentum
    theta: Scalar
    length: Scalar
    moved: Scalar
    done: Flag
    steps: Integer


@jax.jit
def ascent_twin(needed: Flag, rows: Rows, likelihood: Likelihood, coordinates: Any) -> Ascent:
    rows, (unit_trace, f, w, _, goal) = rows @ coordinates, likelihood
    dim = round(len(coordinates) ** 0.5)

    def step(now: _Climb) -> _Climb:
        p_ahead = rows @ now.ahead
        inverses = (f > 0) / jnp.where(f > 0, p_ahead, 1.0)
        values, basis = eigh(unpack(now.ahead + now.length * (f * inverses - w) @ rows))
        shift = unit_trace * simplex_shift(values)
        proposal = pack(compose(jnp.maximum(values - shift, 0.0), basis))
        move, onward = proposal - now.ahead, proposal - now.state
        change = rows @ move * inverses
        # Momentum can leave the states, and then no step is short enough. So a steep fall ends it.
        steep = change.min() <= -_MOST_FALL
        accepted = ~steep & (now.length * f @ change**2 <= move @ move)

        theta = (1 + jnp.sqrt(1 + 4 * now.theta**2)) / 2
        carried = (now.theta - 1) / theta * onward
        too_far = (f > 0) & (-rows @ carried > _MOST_FALL * rows @ proposal)
        restarts = (move @ onward < 0) | too_far.any()
        ahead, theta = select(restarts, (proposal, 1.0), (proposal + carried, theta))
        moved = jnp.linalg.norm(move)
        arrived = moved <= jnp.maximum(goal * now.length, _LEAST_MOVE)
        taken = _Climb(proposal, ahead, theta, _GROWTH * now.length, moved, arrived, now.steps)
        ahead, theta = select(steep, (now.state, 1.0), (now.ahead, now.theta))
        refused = now._replace(ahead=ahead, theta=theta, length=now.length / 2, moved=moved)
        return select(accepted, taken, refused)._replace(steps=now.steps + 1)

    def running(now: _Climb) -> Flag:
        return ~now.done & (now.steps < speed.ASCENT_STEPS)

    mixed, one = jnp.eye(dim).ravel() / dim, jnp.float64(1.0)
    first = _Climb(mixed, mixed, one, one / dim, 0 * one, ~needed, jnp.int32(0))
    end = lax.while_loop(running, step, first)
    return Ascent(end.steps, needed * end.state, end.moved / end.length)


def simplex_shift(ascending: Spectrum) -> Scalar:
    """The shift that leaves the positive parts of these values with a sum of 1."""
    largest = np.triu(np.ones((len(ascending), len(ascending))))  # row k adds those from k on
    return jnp.max((largest @ ascending - 1) / largest.sum(axis=1))


class _Newton(NamedTuple):
    u: Outcomes
    state: Packed
    value: Scalar  # ψ
    residual: Scalar
    direction: Outcomes
    decrement: Scalar
    length: Scalar
    arrived: Flag
    steps: Integer


@jax.jit
def matching_twin(needed: Flag, rows: Rows, constraints: Constraints) -> Matched:
    columns, scales, shares, total = constraints
    whole = unpack(scales[:, None] * rows - jnp.outer(shares, total))
    on_face = pack(product(product(dagger(columns), whole), columns))
    outside, identity = ~jnp.any(columns != 0, axis=0), jnp.eye(len(columns))

    def step(now: _Newton) -> _Newton:
        u = now.u + now.length * now.direction
        exponent = u @ on_face
        depth = _OFF_FACE + jnp.linalg.norm(exponent)
        exponents, basis = eigh(unpack(exponent) - depth * outside * identity)
        weights, value = jax.nn.softmax(exponents), jax.nn.logsumexp(exponents)
        excess = on_face @ pack(compose(weights, basis))
        residual = jnp.abs(excess).max()

        gaps = exponents[:, None] - exponents
        close = jnp.abs(gaps) <= _CLOSE
        quotients = (weights[:, None] - weights) / jnp.where(close, 1.0, gaps)
        kernel = jnp.where(close, (weights[:, None] + weights) / 2, quotients)
        turned = pack(product(product(dagger(basis), unpack(on_face)), basis))
        centred = turned - jnp.outer(excess, identity.ravel())
        ridge = (_DAMPING * residual + _RIDGE) * np.eye(len(u))
        factor = cholesky((centred * kernel.ravel()) @ centred.T + ridge)
        direction = -cholesky_solve(factor, excess[:, None])[:, 0]

        # One step beyond the goal leaves only rounding.
        arrived = jnp.maximum(now.residual, residual) <= _MATCHING_GOAL
        state = pack(compose(weights, product(columns, basis)))
        found = u, state, value, residual, direction, -excess @ direction, one, arrived
        accepted = now.value - value >= _SUFFICIENT * now.length * now.decrement - _VALUE_ROUNDING
        kept = select(accepted, _Newton(*found, now.steps), now._replace(length=now.length / 4))
        return kept._replace(steps=now.steps + 1)

    def running(now: _Newton) -> Flag:
        return needed & ~now.arrived & (now.value > _IMPOSSIBLE) & (now.steps < _MATCHING_STEPS)

    zeros, one, no = jnp.zeros_like(shares), jnp.float64(1.0), jnp.array(False)
    unknown = jnp.inf * one
    first = _Newton(zeros, 0 * total, unknown, unknown, zeros, 0 * one, one, no, jnp.int32(0))
    end = lax.while_loop(running, step, first)
    return Matched(end.steps, end.arrived, end.state, end.u)
