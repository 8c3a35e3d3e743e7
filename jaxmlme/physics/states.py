"""A state that is held as its matrix ρ or as a factor T, with ρ = TT†. Each gives the other."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..base.checks import is_traced, require_memory
from ..linalg.matrices import Matrix, dagger, eigh, hermitian_part, product
from ..linalg.spectral import is_nonzero
from ..runtime.compiling import program

Factor = Complex[Array, "d r"]
Factors = Complex[Array, "*batch d r"]
Matrices = Complex[Array, "*batch d d"]

ALWAYS_FORMED = 4096  # the dimension up to which what is written to a file includes ρ


class _Formed:
    """An attribute that is computed when it is first read, unless it was given."""

    def __init__(self, form: Callable[[Any], Any]) -> None:
        self.form, self.key, self.__doc__ = form, f"{form.__name__} as formed", form.__doc__

    def __get__(self, state: Any, owner: type | None = None) -> Any:
        if state is None:
            return self
        if self.key in vars(state):
            return vars(state)[self.key]
        if not is_traced(value := self.form(state)):
            vars(state)[self.key] = value
        return value


class HeldState:
    """An instance's own `__dict__` has just one of the two."""

    @_Formed
    def rho(self) -> Matrices:
        """The density matrix."""
        *batch, dim, _ = self.factor.shape
        require_memory(16.0 * np.prod(batch) * dim**2, "Forming `rho`", "Use `factor` instead")
        return matrix_of(self.factor)

    @_Formed
    def factor(self) -> Factors:
        """T, with ρ = TT† and the largest column first. A batch is padded with zero columns."""
        return trimmed(_roots(self.rho))


def held_factor(state: Any) -> Factors | None:
    """The factor, if this is a state that is held as one."""
    return vars(state).get("factor") if isinstance(state, HeldState) else None


def shape_of(state: Any) -> tuple[int, ...]:
    """That of ρ, which is not formed."""
    factor = held_factor(state)
    return state.rho.shape if factor is None else (*factor.shape[:-1], factor.shape[-2])


def with_its_spectrum(state: Any) -> Matrices:
    """ρ, or the far smaller T†T, which has the same eigenvalues apart from zeros."""
    factor = held_factor(state)
    return state.rho if factor is None else product(dagger(factor), factor)


@program
def matrix_of(factor: Factors) -> Matrices:
    return factor @ dagger(factor)


def trimmed(factor: Factors) -> Factors:
    """Without the last columns that are zero, where that is known."""
    if is_traced(factor):
        return factor
    used = np.flatnonzero(np.asarray(factor).reshape(-1, factor.shape[-1]).any(axis=0))
    return jnp.asarray(np.asarray(factor)[..., : used.max(initial=0) + 1])


def with_width(factor: Any, width: int) -> Any:
    """Cut, or padded with zero columns."""
    xp, kept = np if isinstance(factor, np.ndarray) else jnp, factor[..., :width]
    return xp.pad(kept, [(0, 0)] * (kept.ndim - 1) + [(0, width - kept.shape[-1])])


@program
def _roots(rho: Matrices) -> Factors:
    return jnp.vectorize(_root, signature="(d,d)->(d,d)")(hermitian_part(rho))


@jax.custom_jvp
def _root(rho: Matrix) -> Factor:
    values, vectors = eigh(rho)
    return (vectors * jnp.sqrt(jnp.where(is_nonzero(values), values, 0.0)))[:, ::-1]


@_root.defjvp
def _root_jvp(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[Factor, Factor]:
    """dT = (1 − P/2)·dρ·T(T†T)⁻¹ gives dT·T† + T·dT† = dρ, as long as the rank stays."""
    factor = _root(*primals)
    weights = jnp.sum(factor.real**2 + factor.imag**2, axis=0)
    dual = factor / jnp.where(weights > 0, weights, 1.0)
    moved = tangents[0] @ dual
    return factor, moved - dual @ (dagger(factor) @ moved) / 2
