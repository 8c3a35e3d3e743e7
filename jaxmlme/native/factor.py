"""Measure σ = TT† by rotating T into each setting's basis. This suits few settings and a low rank.

Each site must be a qubit whose two outcomes commute: a basis, followed by a readout error.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..linalg.matrices import dagger
from .call import kernel_or_twin
from .sites import Misfit, Outcomes, Parts, Sites, call_with, weigh

_BLOCK = 4  # qubits; larger blocks cost arithmetic, and smaller ones passes over memory


def through_rotations(
    sites: Sites,
    parts: Parts,
    f: Outcomes | None,
    w: Outcomes,
    listed: bool,
    coarse: Bool[ArrayLike, ""],
) -> Misfit:
    """If `coarse`, the kernel rotates in float32. The twin never does."""

    def kernel(sites: Sites, parts: Parts, f: Any, w: Outcomes, coarse: Array) -> Misfit:
        like = jax.ShapeDtypeStruct(parts.shape, float)
        return call_with("on_factor", sites, f, w, listed, like)(parts, coarse, rotate=True)

    arguments = sites, parts, f, w, jnp.asarray(coarse)
    return kernel_or_twin(kernel, lambda s, t, f, w, _: twin(s, t, f, w, listed), *arguments)


def twin(sites: Sites, parts: Parts, f: Outcomes | None, w: Outcomes, listed: bool) -> Misfit:
    start = parts.T.reshape(2, sites.dim, -1)

    def one_setting(total: Array, setting: tuple) -> tuple[Array, tuple]:
        bras, weights, data = setting
        turns = _block_rotations(bras)
        turned = _rotate(turns, start)
        p = _mix(weights, jnp.sum(turned**2, axis=(0, 2)))
        value, y = weigh(p, *data)
        turned *= _mix(weights.swapaxes(1, 2), y)[:, None]
        return total + _rotate([turn.T for turn in turns], turned), (value, p)

    rows = jax.tree.map(lambda a: a.reshape(-1, sites.dim), (f, w))
    settings = *_shared_bases(jnp.stack(sites.chosen(), axis=1)), rows
    total, (values, p) = lax.scan(one_setting, jnp.zeros_like(start), settings)
    return Misfit(values.sum(), p.ravel()[: p.size * listed], total.reshape(-1, len(parts)).T)


def _shared_bases(
    operators: Complex[Array, "s n 2 2 2"],
) -> tuple[Complex[Array, "s n 2 2"], Float[Array, "s n 2 2"]]:
    """The bras that diagonalise both outcomes, and each outcome's weight on each of them."""
    z, across = (operators[..., 0, 0] - operators[..., 1, 1]).real / 2, operators[..., 0, 1]
    squares = z**2 + across.real**2 + across.imag**2
    z, across, square = (
        jnp.where(squares[..., 1] > squares[..., 0], a[..., 1], a[..., 0])
        for a in (z, across, squares)
    )
    length = jnp.sqrt(jnp.where(square > 0, square, 1.0))
    t, one = across / (z + jnp.where(z < 0, -length, length)), jnp.ones_like(across)
    bras = jnp.stack([one, t, t.conj(), -one], axis=-1).reshape(*t.shape, 2, 2)
    bras *= lax.rsqrt(1 + t.real**2 + t.imag**2)[..., None, None]
    return bras, jnp.einsum("snja,snoab,snbj->snoj", bras, operators, dagger(bras)).real


def _mix(weights: Float[Array, "n 2 2"], p: Float[Array, " d"]) -> Float[Array, " d"]:
    for own in weights:
        p = (own @ p.reshape(2, -1)).T
    return p.ravel()


def _block_rotations(bras: Complex[Array, "n 2 2"]) -> list[Float[Array, "2b 2b"]]:
    """Each block's unitary, as the real matrix that acts on stacked real and imaginary parts."""
    blocks = np.array_split(np.arange(len(bras)), -(-len(bras) // _BLOCK))
    unitaries = [reduce(jnp.kron, [bras[j] for j in block]) for block in blocks]
    return [jnp.block([[u.real, -u.imag], [u.imag, u.real]]) for u in unitaries]


def _rotate(turns: list[Array], parts: Float[Array, "2 d r"]) -> Float[Array, "2 d r"]:
    """Each product acts on the leading qubits, which then move to the end."""
    shape = parts.shape
    for turn in turns:
        turned = turn @ parts.reshape(len(turn), -1)
        parts = turned.reshape(2, len(turn) // 2, -1, shape[2]).swapaxes(1, 2)
    return parts.reshape(shape)
