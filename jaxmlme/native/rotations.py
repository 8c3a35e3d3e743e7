"""Measure σ = TT† by rotating T into each setting's basis, which suits few settings and a low rank.

Each site must be a qubit whose two outcomes commute: a basis, followed by a readout error. A
qubit's rotation is a phase and then a real matrix. So the twin applies all phases at once, and then
real Kronecker blocks of a few qubits, as matrix products over a block of settings.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Inexact

from ..base.types import Outcomes, Parts, Scalar
from ..runtime.transforms import in_blocks, sum_over
from .call import (
    Divergence,
    Sites,
    call_on_sites,
    call_with,
    kernel_or_twin,
    poisson_divergence,
    uses_kernels,
)

# The rows of T are split around its columns, by the last block's qubits and all the others.
Columns = Float[Array, "high 2*r low"]  # the real parts of all columns, then the imaginary ones
Turned = Float[Array, "s high 2*r low"]
Diagonals = Float[Array, "s high 1 low"]

_ANCHOR_COLUMNS = 16  # as in kernels.h
_BLOCK = 5  # qubits; larger blocks cost arithmetic, and smaller ones passes over memory


def through_rotations(
    sites: Sites, parts: Parts, f: Outcomes | None, w: Outcomes, listed: bool, float32: Any
) -> Divergence:
    """The divergence of TT†, by rotations. Only the kernel may rotate T itself in float32."""

    def kernel(sites: Sites, parts: Parts, f: Any, w: Outcomes, float32: Array) -> Divergence:
        like = jax.ShapeDtypeStruct(parts.shape, float)
        return call_with("on_factor", sites, f, w, listed, like)(parts, float32, rotate=True)

    arguments = sites, parts, f, w, jnp.asarray(float32)
    return kernel_or_twin(
        kernel, lambda s, t, f, w, _: rotation_twin(s, t, f, w, listed), *arguments
    )


def rotated_probabilities(sites: Sites, parts: Parts) -> Outcomes:
    """tr(TT†Π_j), for which nothing need be rotated back."""

    def kernel(sites: Sites, parts: Parts) -> Outcomes:
        like = jax.ShapeDtypeStruct(parts.shape, float)
        call = call_with("on_factor", sites, None, None, True, like)
        return call(parts, False, rotate=True).probabilities

    def twin(sites: Sites, parts: Parts) -> Outcomes:
        return rotation_twin(sites, parts, None, jnp.zeros(sites.outcomes), True).probabilities

    return kernel_or_twin(kernel, twin, sites, parts)


class _Bases(NamedTuple):
    """For each setting: phases, then the Kronecker product of `blocks`, then that of `readout`."""

    cosines: Diagonals
    sines: Diagonals
    blocks: list[Inexact[Array, "s b b"]]  # Hermitian, and real but for their derivatives
    readout: list[Float[Array, "s b b"]]

    def rotate(self, columns: Columns) -> Turned:
        return _turn(self.blocks, _phased(columns, self.cosines, self.sines))

    def rotate_back(self, turned: Turned) -> Columns:
        """The sum over these settings."""
        return _phased(_turn(self.blocks, turned), self.cosines, -self.sines).sum(axis=0)

    def divergence(self, populations: Diagonals, f: Any, w: Diagonals) -> Divergence:
        """The divergence, with its slope in the populations of each basis."""
        p = _by_blocks(self.readout, populations)
        value, y = poisson_divergence(p, f, w)
        return Divergence(value, p, _by_blocks([block.mT for block in self.readout], y))

    def in_float32(self) -> "_Bases":
        blocks = _float32([block.real for block in self.blocks])
        return _Bases(_float32(self.cosines), _float32(self.sines), blocks, self.readout)


def rotation_twin(
    sites: Sites, parts: Parts, f: Outcomes | None, w: Outcomes, listed: bool
) -> Divergence:
    columns = _laid_out(parts)

    def of_block(block: tuple[_Bases, Any, Diagonals]) -> tuple[Any, Diagonals]:
        bases, f, w = block
        turned = bases.rotate(columns)
        value, p, y = bases.divergence(_summed(turned**2), f, w)
        return (value, bases.rotate_back(y * turned)), p

    # Reverse mode would otherwise keep a rotated copy of T for every setting.
    (value, slope), p = sum_over(jax.checkpoint(of_block), _settings(sites, parts, f, w))
    return Divergence(value, p.ravel()[: sites.outcomes * listed], _as_parts(slope))


class _Anchor(NamedTuple):
    """What a block of settings gives at T₀."""

    turned: Turned  # in float32
    populations: Diagonals
    y: Diagonals


class Corrections(NamedTuple):
    slope: Parts  # at T₀
    evaluate: Callable[[Parts], tuple[Scalar, Parts]]  # the divergence and its slope


def corrections_around(sites: Sites, origin: Parts, f: Outcomes, w: Outcomes) -> Corrections:
    """The divergence and its slope near T₀, which is rotated once in float64.

    Each call then rotates only T − T₀, in float32. So its rounding shrinks with that distance.
    """
    return (_corrections_kernel if uses_kernels() else corrections_twin)(sites, origin, f, w)


def _corrections_kernel(sites: Sites, origin: Parts, f: Outcomes, w: Outcomes) -> Corrections:
    first = through_rotations(sites, origin, f, w, listed=True, float32=False)
    room = -(-len(origin) // _ANCHOR_COLUMNS) * _ANCHOR_COLUMNS
    held = jax.ShapeDtypeStruct((sites.outcomes, 2, room), jnp.float32)

    hold = partial(call_on_sites, "anchor", held, sites, origin)
    # A CPU's program that is exported to another device does without corrections there.
    turned = lax.platform_dependent(cpu=hold, default=partial(jnp.zeros_like, held))

    def evaluate(parts: Parts) -> tuple[Scalar, Parts]:
        def kernel() -> Divergence:
            call = call_with(
                "correct", sites, f, w, False, jax.ShapeDtypeStruct(parts.shape, float)
            )
            change = call(turned, origin, first.probabilities, parts)
            return change._replace(slope=first.slope + change.slope)

        found = lax.platform_dependent(
            cpu=kernel, default=partial(rotation_twin, sites, parts, f, w, False)
        )
        return found.value, found.slope

    return Corrections(first.slope, evaluate)


def corrections_twin(sites: Sites, origin: Parts, f: Outcomes, w: Outcomes) -> Corrections:
    settings, start = _settings(sites, origin, f, w), _laid_out(origin)

    def at_origin(block: tuple[_Bases, Diagonals, Diagonals]) -> tuple[Columns, _Anchor]:
        bases, f, w = block
        turned = bases.rotate(start)
        populations = _summed(turned**2)
        y = bases.divergence(populations, f, w).slope
        return bases.rotate_back(y * turned), _Anchor(_float32(turned), populations, y)

    first_slope, anchors = sum_over(at_origin, settings)
    held = lax.optimization_barrier((settings[0].in_float32(), *settings[1:], anchors))

    def evaluate(parts: Parts) -> tuple[Scalar, Parts]:
        change = _float32(_laid_out(parts - origin))

        def of_block(block: tuple[_Bases, Diagonals, Diagonals, _Anchor]) -> tuple[Any, None]:
            bases, f, w, anchor = block
            moved = bases.rotate(change)
            populations = anchor.populations + _summed(moved * (2 * anchor.turned + moved))
            value, _, y = bases.divergence(populations, f, w)
            pull = _float32(y - anchor.y) * anchor.turned + _float32(y) * moved
            return (value, bases.rotate_back(pull)), None

        (value, slope), _ = sum_over(of_block, held)
        return value, _as_parts(first_slope + slope)

    return Corrections(_as_parts(first_slope), evaluate)


def _float32(tree: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(jnp.float32), tree)


def _settings(sites: Sites, parts: Parts, f: Outcomes | None, w: Outcomes) -> tuple:
    """The bases and the data, in blocks of settings."""
    bases = _bases_of(jnp.stack(sites.chosen(), axis=1))
    data = jax.tree.map(lambda a: a.reshape(bases.cosines.shape), (f, w))
    # Without the barrier, XLA would multiply the phases out again for each column.
    return lax.optimization_barrier(in_blocks((bases, *data), parts.nbytes))


def _bases_of(operators: Complex[Array, "s n 2 2 2"]) -> _Bases:
    """The basis that diagonalises both outcomes, and each outcome's weight on its two states."""
    z, across = (operators[..., 0, 0] - operators[..., 1, 1]).real / 2, operators[..., 0, 1]
    means = (operators[..., 0, 0] + operators[..., 1, 1]).real / 2
    squares = z**2 + across.real**2 + across.imag**2
    second = squares[..., 1] > squares[..., 0]  # the outcome that shows the basis more clearly
    up, side, square = (jnp.where(second, a[..., 1], a[..., 0]) for a in (z, across, squares))
    length = jnp.sqrt(jnp.where(square > 0, square, 1.0)) * jnp.where(up < 0, -1.0, 1.0)
    along = (z * up[..., None] + (across * side.conj()[..., None]).real) / length[..., None]
    weights = jnp.stack([means + along, means - along], axis=-1)

    # The bras are (1, t) and (t*, −1). The phase of t has no derivative at the Z basis, so it is
    # held still, and what is left of t is real only in its value.
    t = side / (up + length)
    still, one = lax.stop_gradient(t), jnp.ones_like(t)
    phase = jnp.where(still == 0, 1.0, jnp.sign(still))
    t *= phase.conj()
    turns = jnp.stack([one, t, t.conj(), -one], axis=-1).reshape(*t.shape, 2, 2)
    turns *= lax.rsqrt(1 + t.real**2 + t.imag**2)[..., None, None]

    groups = _groups(operators.shape[1])
    phases = _kronecker(jnp.stack([one, phase], axis=-1)[..., None, :])
    phases = phases.reshape(len(t), -1, 1, 2 ** len(groups[-1]))
    blocks, readout = ([_kronecker(a[:, own]) for own in groups] for a in (turns, weights))
    return _Bases(phases.real, phases.imag, blocks, readout)


def _groups(qubits: int) -> list[np.ndarray]:
    """The qubits of each block. The last is the largest, as it is the length of a vector."""
    count = -(-qubits // _BLOCK)
    return np.split(np.arange(qubits), qubits * np.arange(1, count) // count)


def _kronecker(matrices: Inexact[Array, "s n a b"]) -> Inexact[Array, "s a**n b**n"]:
    return reduce(jax.vmap(jnp.kron), list(matrices.swapaxes(0, 1)))


def _laid_out(parts: Parts) -> Columns:
    dim = parts.shape[1] // 2
    low = 2 ** len(_groups(dim.bit_length() - 1)[-1])
    return parts.reshape(len(parts), 2, -1, low).transpose(2, 1, 0, 3).reshape(dim // low, -1, low)


def _as_parts(columns: Columns) -> Parts:
    high, _, low = columns.shape
    return columns.reshape(high, 2, -1, low).transpose(2, 1, 0, 3).reshape(-1, 2 * high * low)


def _summed(turned: Turned) -> Diagonals:
    return turned.sum(axis=2, keepdims=True)


def _phased(x: Columns | Turned, cosines: Diagonals, sines: Diagonals) -> Turned:
    real, imag = jnp.split(x, 2, axis=-2)
    return cosines * x + sines * jnp.concatenate([-imag, real], axis=-2)


@jax.custom_jvp
def _turn(blocks: list[Inexact[Array, "s b b"]], x: Turned) -> Turned:
    return _by_blocks([block.real for block in blocks], x)


@_turn.defjvp
def _turn_jvp(primals: tuple, tangents: tuple) -> tuple[Turned, Turned]:
    def with_imaginary_parts(blocks: list[Array], x: Turned) -> Turned:
        turned = _by_blocks(blocks, lax.complex(*jnp.split(x, 2, axis=2)))
        return jnp.concatenate([turned.real, turned.imag], axis=2)

    return jax.jvp(with_imaginary_parts, primals, tangents)


def _by_blocks(blocks: list[Inexact[Array, "s b b"]], x: Inexact[Array, "s high k low"]) -> Array:
    """Apply the Kronecker product of the blocks to the rows, with no transpose of x."""
    (count, _, _, low), shape, done = x.shape, x.shape, 1
    # A GPU's default for float32 is TF32, whose rounding would stall the solver.
    for block in blocks[:-1]:
        size = block.shape[-1]
        copies = jnp.repeat(block, done, axis=0)
        x = jnp.matmul(copies, x.reshape(count * done, size, -1), precision="highest")
        done *= size
    return jnp.matmul(x.reshape(count, -1, low), blocks[-1].mT, precision="highest").reshape(shape)
