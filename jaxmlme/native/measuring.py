"""Measure a dense state site by site, which suits many settings at any rank.

The kernels' twins are built on two maps in JAX, which `Contraction` has for any sites.
"""

import math
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base.types import Matrix, Outcomes, Parts
from ..matrices import apart, pack, transposed, unpack
from ..runtime.transforms import in_blocks, sum_over
from .call import Divergence, Sites, call_with, kernel_or_twin, poisson_divergence

Packed = Float[Array, " d*d"]


class Maps(Protocol):
    def forward(self, rho: Matrix) -> Outcomes: ...
    def adjoint(self, y: Outcomes) -> Matrix: ...
    def forward_packed(self, packed: Packed) -> Outcomes: ...
    def adjoint_packed(self, y: Outcomes) -> Packed: ...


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
    # With T = A + iB, the packed TT† is (A + B)Aᵀ + (B − A)Bᵀ. No complex matrix is formed.
    (a, b), dim = jnp.split(parts, 2, axis=1), parts.shape[1] // 2
    mixed = jnp.concatenate([a + b, b - a])
    p = maps.forward_packed((transposed(mixed) @ jnp.concatenate([a, b])).ravel())
    value, y = poisson_divergence(p, f, w)
    # With P the packed slope, twice the result is Pᵀ(A + B) + P(A − B) + i(Pᵀ(B − A) + P(A + B)).
    packed = maps.adjoint_packed(y).reshape(dim, dim)
    twice = mixed @ packed + jnp.concatenate([a - b, a + b]) @ packed.T
    return Divergence(value, p[: len(p) * listed], jnp.hstack(jnp.split(twice / 2, 2)))


class Contraction(NamedTuple):
    """The forward and adjoint maps of any sites, in JAX."""

    sites: Sites

    def forward(self, rho: Matrix) -> Outcomes:
        return self.forward_packed(pack(rho))

    def adjoint(self, y: Outcomes) -> Matrix:
        return unpack(self.adjoint_packed(y))

    def forward_packed(self, packed: Packed) -> Outcomes:
        measure = jax.vmap(partial(_contract, self._coordinates(packed)))
        _, p = sum_over(lambda tables: (None, measure(tables)), self._in_blocks(self._tables()))
        return p.ravel()[: self.sites.outcomes]

    def adjoint_packed(self, y: Outcomes) -> Packed:
        def of_block(block: tuple[Array, list[Array]]) -> tuple[Array, None]:
            rows, tables = block
            return jax.vmap(_contract)(rows, [table.mT for table in tables]).sum(axis=0), None

        rows = y.reshape(len(self.sites.order), -1)
        total, _ = sum_over(of_block, self._in_blocks((rows, self._tables())))
        return jax.linear_transpose(self._coordinates, total)(total)[0]

    def _tables(self) -> list[Float[Array, "s k d*d"]]:
        return list(map(pack, self.sites.chosen()))

    def _in_blocks(self, settings: Any) -> Any:
        return in_blocks(settings, contraction_bytes(self.sites.shapes))

    def _coordinates(self, packed: Float[Array, " d*d"]) -> Float[Array, " d*d"]:
        """A packed matrix in the product of the sites' own packed bases."""
        dims = [d for _, _, d in self.sites.shapes]
        order = np.arange(2 * len(dims)).reshape(2, -1).T.ravel()
        bases = [unpack(jnp.eye(d * d)).conj().reshape(d * d, -1) for d in dims]
        return _contract(unpack(packed).reshape(dims * 2).transpose(order), bases).real


def _contract(tensor: Array, tables: list[Array]) -> Array:
    """Apply one matrix per site: each turn contracts the leading index and appends the new one."""
    for table in tables:
        tensor = apart(tensor.reshape(table.shape[1], -1).T) @ table.T
    return tensor.ravel()


def contraction_bytes(shapes: tuple[tuple[int, ...], ...]) -> float:
    """The largest array of one setting, between the state and its outcomes."""
    return 8.0 * math.prod(max(k, d * d) for _, k, d in shapes)
