"""Tensor products of local POVMs, never formed densely."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ..base.checks import as_numbers, is_traced, require_hermitian, require_memory, tolerance_for
from ..base.linalg import Matrix, dagger, hermitian_part, pack, unpack
from .base import Measurement, as_leaf
from .grouping import Grouping, Outcomes
from .povm import are_positive, require_positive_operators


class Product(Measurement):
    """Each site is measured by one of its own POVMs.

    `sites[i]` has shape (POVMs, outcomes, d, d), or (outcomes, d, d) for a single POVM. Each row
    of `choices`, (settings, sites), picks one POVM per site; the default is the first of each.
    Within a setting, the first site's outcome is the most significant digit.

    Examples:
        >>> qutrit = [np.diag(level) for level in np.eye(3)]
        >>> print(jm.Product([qutrit, qutrit]).dim)
        9
    """

    _arrays = ("sites",)
    _static = ("_grouping", "choices", "_tolerance")

    def __init__(
        self,
        sites: Sequence[Complex[ArrayLike, "*povms k d d"]],
        choices: Int[ArrayLike, "s n"] | None = None,
    ) -> None:
        given = [as_numbers(site, f"sites[{i}]") for i, site in enumerate(sites)]
        given = [site[None] if site.ndim == 3 else site for site in given]
        if not given or any(a.ndim != 4 or a.shape[2] != a.shape[3] or not a.size for a in given):
            raise ValueError(
                f"`sites` has the shapes {[site.shape for site in given]}. Pass a list with one "
                "array per site, (POVMs, outcomes, d, d) or (outcomes, d, d)."
            )
        self.choices = _as_choices(choices, [len(site) for site in given])
        each, dim = (math.prod(site.shape[axis] for site in given) for axis in (1, 2))
        outcomes = each * len(self.choices)
        task = f"Listing {outcomes} outcomes in dimension {dim}"
        require_memory(64 * (outcomes + dim**2), task, "Use fewer sites")
        self._tolerance = max(map(tolerance_for, given))
        self._validated = not is_traced(given)
        for i, site in enumerate(given if self._validated else ()):
            operators = np.asarray(site).reshape(-1, *site.shape[2:])
            require_hermitian(operators, f"sites[{i}]")
            require_positive_operators(operators, f"sites[{i}]", self._tolerance)
        self._grouping = Grouping(np.arange(outcomes) // each, outcomes)
        self.sites = tuple(as_leaf(site, complex) for site in given)

    @property
    def dim(self) -> int:
        return math.prod(site.shape[-1] for site in self.sites)

    def _forward(self, rho: Matrix) -> Outcomes:
        coordinates = self._coordinates(pack(rho))
        return lax.map(lambda tables: _contract(coordinates, tables), self._tables()).ravel()

    def _adjoint(self, y: Outcomes) -> Matrix:
        def add(total: Array, setting: tuple[Array, list[Array]]) -> tuple[Array, None]:
            return total + _contract(setting[0], [table.T for table in setting[1]]), None

        zero = jnp.zeros(self.dim**2)
        total, _ = lax.scan(add, zero, (y.reshape(len(self.choices), -1), self._tables()))
        return unpack(jax.linear_transpose(self._coordinates, zero)(total)[0])

    def _tables(self) -> list[Float[Array, "s k dd"]]:
        """For each site, the packed operators that each setting uses."""
        columns = np.array(self.choices).T
        return [pack(hermitian_part(site))[column] for site, column in zip(self.sites, columns)]

    def _coordinates(self, packed: Float[Array, " d*d"]) -> Float[Array, " d*d"]:
        """A packed matrix in the product of the sites' own packed bases."""
        dims = [site.shape[-1] for site in self.sites]
        order = np.arange(2 * len(dims)).reshape(2, -1).T.ravel()
        bases = [unpack(jnp.eye(d * d)).conj().reshape(d * d, -1) for d in dims]
        return _contract(unpack(packed).reshape(dims * 2).transpose(order), bases).real

    def _generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        operators = jnp.ones((len(self.choices), 1, 1, 1), complex)
        for site, column in zip(self.sites, zip(*self.choices)):
            local, (settings, k, d, _) = hermitian_part(site)[np.array(column)], operators.shape
            operators = jnp.einsum("siab,sjcd->sijacbd", operators, local)
            operators = operators.reshape(settings, k * site.shape[1], d * site.shape[2], -1)
        return pack(dagger(basis) @ operators.reshape(-1, self.dim, self.dim) @ basis)

    def _is_valid(self) -> Bool[Array, ""]:
        stacks = (site.reshape(-1, *site.shape[2:]) for site in self.sites)
        return jnp.stack([are_positive(a, jnp.float64(self._tolerance)) for a in stacks]).all()


def _contract(tensor: Array, tables: list[Array]) -> Array:
    """Apply one matrix per site: each turn contracts the leading index and appends the new one."""
    for table in tables:
        tensor = tensor.reshape(table.shape[1], -1).T @ table.T
    return tensor.ravel()


def _as_choices(choices: Any, available: list[int]) -> tuple[tuple[int, ...], ...]:
    if choices is None:
        return ((0,) * len(available),)
    if not is_traced(choices):
        table = np.asarray(as_numbers(choices, "choices"))
        shaped = table.shape[1:] == (len(available),) and table.size and table.dtype.kind in "iu"
        if shaped and ((table >= 0) & (table < available)).all():
            return tuple(map(tuple, table.tolist()))
    raise ValueError(
        f"`choices` must be concrete integers of shape (settings, {len(available)}), below the "
        f"sites' numbers of POVMs, {available}."
    )
