"""Measure σ = TT† site by site, as a dense state or by rotating T into each setting's basis.

The dense way suits many settings at any rank. Its twins are built on two maps in JAX, which
`Contraction` has for any sites. Rotating suits few settings and a low rank, and needs each site to
be a qubit whose two outcomes commute: a basis, followed by a readout error.
"""

from functools import partial, reduce
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..base.types import Matrix, Outcomes, Parts
from ..matrices import dagger, from_parts, outer, pack, product, to_parts, unpack
from .call import Divergence, Sites, call_with, kernel_or_twin, poisson_divergence

_BLOCK = 4  # qubits; larger blocks cost arithmetic, and smaller ones passes over memory


class Maps(Protocol):
    def forward(self, rho: Matrix) -> Outcomes: ...
    def adjoint(self, y: Outcomes) -> Matrix: ...


def measure_sites(sites: Sites, maps: Maps, rho: Matrix) -> Outcomes:
    """ρ ↦ tr(ρΠ_j)."""

    def kernel(sites: Sites, _: Maps, rho: Matrix) -> Outcomes:
        nothing = jax.ShapeDtypeStruct((0,), complex)
        return call_with("on_state", sites, None, None, True, nothing)(rho).probabilities

    return kernel_or_twin(kernel, lambda _, maps, rho: maps.forward(rho), sites, maps, rho)


def combine_sites(sites: Sites, maps: Maps, y: Outcomes) -> Matrix:
    """y ↦ Σ y_j Π_j."""

    def kernel(sites: Sites, _: Maps, y: Outcomes) -> Matrix:
        matrix = jax.ShapeDtypeStruct((sites.dim, sites.dim), complex)
        return call_with("on_state", sites, None, y, False, matrix)(jnp.zeros(0, complex)).slope

    return kernel_or_twin(kernel, lambda _, maps, y: maps.adjoint(y), sites, maps, y)


def through_state(
    sites: Sites, maps: Maps, parts: Parts, f: Outcomes | None, w: Outcomes, listed: bool
) -> Divergence:
    """The divergence of TT†, by forming it and measuring it in one pass."""

    def kernel(sites: Sites, _: Maps, parts: Parts, f: Any, w: Outcomes) -> Divergence:
        like = jax.ShapeDtypeStruct(parts.shape, float)
        return call_with("on_factor", sites, f, w, listed, like)(parts, False, rotate=False)

    return kernel_or_twin(
        kernel, lambda _, m, t, f, w: state_twin(m, t, f, w, listed), sites, maps, parts, f, w
    )


def state_twin(
    maps: Maps, parts: Parts, f: Outcomes | None, w: Outcomes, listed: bool
) -> Divergence:
    factor = from_parts(parts)
    p = maps.forward(outer(factor))
    value, y = poisson_divergence(p, f, w)
    return Divergence(value, p[: len(p) * listed], to_parts(product(maps.adjoint(y), factor)))


class Contraction(NamedTuple):
    """The forward and adjoint maps of any sites, in JAX, one setting at a time."""

    sites: Sites

    def forward(self, rho: Matrix) -> Outcomes:
        measure = partial(_contract, self._coordinates(pack(rho)))
        return lax.map(measure, list(map(pack, self.sites.chosen()))).ravel()

    def adjoint(self, y: Outcomes) -> Matrix:
        def add(total: Array, setting: tuple[Array, list[Array]]) -> tuple[Array, None]:
            return total + _contract(setting[0], [table.T for table in setting[1]]), None

        zero, tables = jnp.zeros(self.sites.dim**2), list(map(pack, self.sites.chosen()))
        total, _ = lax.scan(add, zero, (y.reshape(len(self.sites.order), -1), tables))
        return unpack(jax.linear_transpose(self._coordinates, zero)(total)[0])

    def _coordinates(self, packed: Float[Array, " d*d"]) -> Float[Array, " d*d"]:
        """A packed matrix in the product of the sites' own packed bases."""
        dims = [d for _, _, d in self.sites.shapes]
        order = np.arange(2 * len(dims)).reshape(2, -1).T.ravel()
        bases = [unpack(jnp.eye(d * d)).conj().reshape(d * d, -1) for d in dims]
        return _contract(unpack(packed).reshape(dims * 2).transpose(order), bases).real


def _contract(tensor: Array, tables: list[Array]) -> Array:
    """Apply one matrix per site: each turn contracts the leading index and appends the new one."""
    for table in tables:
        tensor = tensor.reshape(table.shape[1], -1).T @ table.T
    return tensor.ravel()


def through_rotations(
    sites: Sites, parts: Parts, f: Outcomes | None, w: Outcomes, listed: bool, float32: Any
) -> Divergence:
    """The divergence of TT†, by rotations. Only the kernel may rotate in float32."""

    def kernel(sites: Sites, parts: Parts, f: Any, w: Outcomes, float32: Array) -> Divergence:
        like = jax.ShapeDtypeStruct(parts.shape, float)
        return call_with("on_factor", sites, f, w, listed, like)(parts, float32, rotate=True)

    arguments = sites, parts, f, w, jnp.asarray(float32)
    return kernel_or_twin(
        kernel, lambda s, t, f, w, _: rotation_twin(s, t, f, w, listed), *arguments
    )


def rotated_probabilities(sites: Sites, parts: Parts) -> Outcomes:
    """tr(TT†Π_j), for which the kernel need not rotate back."""

    def kernel(sites: Sites, parts: Parts) -> Outcomes:
        like = jax.ShapeDtypeStruct(parts.shape, float)
        call = call_with("on_factor", sites, None, None, True, like)
        return call(parts, False, rotate=True).probabilities

    def twin(sites: Sites, parts: Parts) -> Outcomes:
        return rotation_twin(sites, parts, None, jnp.zeros(sites.outcomes), True).probabilities

    return kernel_or_twin(kernel, twin, sites, parts)


def rotation_twin(
    sites: Sites, parts: Parts, f: Outcomes | None, w: Outcomes, listed: bool
) -> Divergence:
    start = parts.T.reshape(2, sites.dim, -1)

    def one_setting(total: Array, setting: tuple) -> tuple[Array, tuple]:
        bras, weights, data = setting
        turns = _block_rotations(bras)
        turned = _rotate(turns, start)
        p = _through_readout(weights, jnp.sum(turned**2, axis=(0, 2)))
        value, y = poisson_divergence(p, *data)
        turned *= _through_readout(weights.swapaxes(1, 2), y)[:, None]
        return total + _rotate([turn.T for turn in turns], turned), (value, p)

    rows = jax.tree.map(lambda a: a.reshape(-1, sites.dim), (f, w))
    settings = *_shared_bases(jnp.stack(sites.chosen(), axis=1)), rows
    # Reverse mode would otherwise keep a rotated copy of T for every setting.
    total, (values, p) = lax.scan(jax.checkpoint(one_setting), jnp.zeros_like(start), settings)
    return Divergence(values.sum(), p.ravel()[: p.size * listed], total.reshape(-1, len(parts)).T)


def _shared_bases(
    operators: Complex[Array, "s n 2 2 2"],
) -> tuple[Complex[Array, "s n 2 2"], Float[Array, "s n 2 2"]]:
    """The bras that diagonalise both outcomes, and each outcome's weight on each of them."""
    z, across = (operators[..., 0, 0] - operators[..., 1, 1]).real / 2, operators[..., 0, 1]
    squares = z**2 + across.real**2 + across.imag**2
    second = squares[..., 1] > squares[..., 0]  # the outcome that shows the basis more clearly
    z, across, square = (jnp.where(second, a[..., 1], a[..., 0]) for a in (z, across, squares))
    length = jnp.sqrt(jnp.where(square > 0, square, 1.0))
    t, one = across / (z + jnp.where(z < 0, -length, length)), jnp.ones_like(across)
    bras = jnp.stack([one, t, t.conj(), -one], axis=-1).reshape(*t.shape, 2, 2)
    bras *= lax.rsqrt(1 + t.real**2 + t.imag**2)[..., None, None]
    return bras, jnp.einsum("snja,snoab,snbj->snoj", bras, operators, dagger(bras)).real


def _through_readout(weights: Float[Array, "n 2 2"], p: Float[Array, " d"]) -> Float[Array, " d"]:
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
