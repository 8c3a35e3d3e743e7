"""Measure a dense state site by site. This suits many settings, whatever the rank.

Each kernel's twin is built on two maps in JAX. `Contraction` has them for any sites, and a
measurement may bring quicker ones.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..linalg.matrices import Matrix, dagger, pack, product, unpack
from .call import kernel_or_twin
from .sites import Misfit, Outcomes, Parts, Sites, call_with, from_parts, to_parts, weigh


class Maps(Protocol):
    def _forward(self, rho: Matrix) -> Outcomes: ...
    def _adjoint(self, y: Outcomes) -> Matrix: ...


def forward(sites: Sites, maps: Maps, rho: Matrix) -> Outcomes:
    """ρ ↦ tr(ρΠ_j)."""

    def kernel(sites: Sites, _: Maps, rho: Matrix) -> Outcomes:
        nothing = jax.ShapeDtypeStruct((0,), complex)
        return call_with("on_state", sites, None, None, True, nothing)(rho).probabilities

    return kernel_or_twin(kernel, lambda _, maps, rho: maps._forward(rho), sites, maps, rho)


def adjoint(sites: Sites, maps: Maps, y: Outcomes) -> Matrix:
    """y ↦ Σ y_j Π_j."""

    def kernel(sites: Sites, _: Maps, y: Outcomes) -> Matrix:
        matrix = jax.ShapeDtypeStruct((sites.dim, sites.dim), complex)
        return call_with("on_state", sites, None, y, False, matrix)(jnp.zeros(0, complex)).slope

    return kernel_or_twin(kernel, lambda _, maps, y: maps._adjoint(y), sites, maps, y)


def through_state(
    sites: Sites, maps: Maps, parts: Parts, f: Outcomes | None, w: Outcomes, listed: bool
) -> Misfit:
    """Form σ = TT†, measure it, weigh the outcomes and return to T, all in one pass."""

    def kernel(sites: Sites, _: Maps, parts: Parts, f: Any, w: Outcomes) -> Misfit:
        like = jax.ShapeDtypeStruct(parts.shape, float)
        return call_with("on_factor", sites, f, w, listed, like)(parts, False, rotate=False)

    return kernel_or_twin(
        kernel, lambda _, m, t, f, w: twin(m, t, f, w, listed), sites, maps, parts, f, w
    )


def twin(maps: Maps, parts: Parts, f: Outcomes | None, w: Outcomes, listed: bool) -> Misfit:
    factor = from_parts(parts)
    p = maps._forward(product(factor, dagger(factor)))
    value, y = weigh(p, f, w)
    return Misfit(value, p[: len(p) * listed], to_parts(product(maps._adjoint(y), factor)))


class Contraction(NamedTuple):
    """The two maps, one setting at a time."""

    sites: Sites

    def _forward(self, rho: Matrix) -> Outcomes:
        measure = partial(_contract, self._coordinates(pack(rho)))
        return lax.map(measure, list(map(pack, self.sites.chosen()))).ravel()

    def _adjoint(self, y: Outcomes) -> Matrix:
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
