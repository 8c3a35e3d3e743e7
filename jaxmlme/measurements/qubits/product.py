"""Tensor products of local POVMs, never formed densely."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ...base.checks import as_numbers, is_traced, require_hermitian, require_memory, tolerance_for
from ...linalg.matrices import Matrix, dagger, hermitian_part, pack, trace
from ...native.sites import MOST_SITES, Sites
from ...native.state import Contraction
from ..base import Measurement, as_leaf
from ..grouping import Grouping, Outcomes
from ..povm import are_positive, require_positive_operators
from .sitewise import Sitewise

_ROUNDING = 1e-15  # of operators that commute, or that sum to 1, relative to their size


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
    _static = ("_grouping", "choices", "_tolerance", "_complete", "_rotates")
    _fast = _sitewise = True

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
        if len(given) > MOST_SITES:
            raise ValueError(f"There are {len(given)} sites. Analyse at most {MOST_SITES}.")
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

    def _on_host(self) -> Complex[np.ndarray, "m d d"]:
        sites = [np.asarray(site) for site in self.sites]
        each = (product(*(site[c] for site, c in zip(sites, row))) for row in self.choices)
        return np.array([reduce(np.kron, factors) for own in each for factors in own])

    def _as_data(self) -> "Product":
        return self._with_known_form if self._validated else self

    @cached_property
    def _with_known_form(self) -> "Product":
        """Only a copy carries what was read off the values, since a user may replace them."""
        known, sites = copy.copy(self), [np.asarray(site) for site in self.sites]
        known._complete, known._rotates = all(map(_is_complete, sites)), all(map(_commutes, sites))
        known._validated = False
        return known

    def _forward(self, rho: Matrix) -> Outcomes:
        return Contraction(self._sites())._forward(rho)

    def _adjoint(self, y: Outcomes) -> Matrix:
        return Contraction(self._sites())._adjoint(y)

    def _sites(self) -> Sites:
        choices = np.array(self.choices)
        return Sites.of(list(map(hermitian_part, self.sites)), choices, np.lexsort(choices.T[::-1]))

    def _for_solver(self) -> Measurement:
        return Sitewise(self, self._sites())

    def _traces(self) -> Outcomes:
        traces = jnp.ones((len(self.choices), 1))
        for site, column in zip(self.sites, np.array(self.choices).T):
            traces = (traces[:, :, None] * trace(site)[column][:, None]).reshape(len(traces), -1)
        return traces.ravel()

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


def _is_complete(site: Complex[np.ndarray, "povms k d d"]) -> bool:
    totals = site.sum(axis=1)
    excess = totals - totals[:, :1, :1] * np.eye(site.shape[-1])
    return bool(np.all(abs(excess) <= _ROUNDING * abs(totals[:, :1, :1])))


def _commutes(site: Complex[np.ndarray, "povms k d d"]) -> bool:
    if site.shape[1:3] != (2, 2):
        return False
    # A small traceless part is no excuse: it still decides the basis.
    first, second = (
        a - np.trace(a, 0, 1, 2)[:, None, None] * np.eye(2) / 2 for a in site.swapaxes(0, 1)
    )
    size = np.maximum(abs(first), abs(second)).max(axis=(1, 2)) * abs(site).max(axis=(1, 2, 3))
    return bool(np.all(abs(first @ second - second @ first).max(axis=(1, 2)) <= _ROUNDING * size))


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
