"""A state that is held as its matrix, as a factor or as its Hamiltonian; and its subsystems."""

import itertools
import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ..base.checks import is_traced, require_memory
from ..base.types import Factor, Matrices, Matrix
from ..linalg import eigh, is_nonzero
from ..matrices import dagger, hermitian_part, product
from ..runtime.compiling import program
from ..runtime.precision import any_precision
from .thermal import Thermal

Factors = Complex[Array, "*batch d r"]

# The dimension up to which what is written includes ρ: for a factor, and for a Hamiltonian.
ALWAYS_FORMED, THERMAL_FORMED = 4096, 1024
Cut = tuple[int, ...]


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
    """A state whose `__dict__` holds `rho`, `factor` or `_thermal`. Others are formed when read."""

    @_Formed
    @any_precision
    def rho(self) -> Matrices:
        """The density matrix."""
        *batch, dim, _ = shape_of(self)
        if (thermal := held_thermal(self)) is not None:
            remedy = "Use jm.expectation, jm.partial_trace or `hamiltonian` instead"
            require_memory(32.0 * np.prod(batch) * dim**2, "Forming `rho`", remedy)
            return thermal.matrix()
        require_memory(16.0 * np.prod(batch) * dim**2, "Forming `rho`", "Use `factor` instead")
        return matrix_of(self.factor)

    @_Formed
    @any_precision
    def factor(self) -> Factors:
        """T, with ρ = TT† and the largest column first. A batch is padded with zero columns."""
        return trimmed(_roots(self.rho))


def held_factor(state: Any) -> Factors | None:
    """The factor, if this is a state that is held as one."""
    return vars(state).get("factor") if isinstance(state, HeldState) else None


def held_thermal(state: Any) -> Thermal | None:
    """exp(H)/Z, if this is a state that is held in that form."""
    return vars(state).get("_thermal") if isinstance(state, HeldState) else None


def is_written_out(state: Any) -> bool:
    """Whether a file or a function that takes this state is given its matrix."""
    return shape_of(state)[-1] <= (THERMAL_FORMED if held_thermal(state) else ALWAYS_FORMED)


def shape_of(state: Any) -> tuple[int, ...]:
    """The shape of a state's ρ, without forming it."""
    if (thermal := held_thermal(state)) is not None:
        return thermal.shape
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
    """A concrete factor without its trailing zero columns."""
    if is_traced(factor):
        return factor
    used = np.flatnonzero(np.asarray(factor).reshape(-1, factor.shape[-1]).any(axis=0))
    return jnp.asarray(np.asarray(factor)[..., : used.max(initial=0) + 1])


def with_width(factor: Any, width: int) -> Any:
    """A factor cut to this many columns, or padded with zero columns."""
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


def as_dims(dims: Any, dim: int | None = None) -> tuple[int, ...]:
    sizes = tuple(dims) if hasattr(dims, "__iter__") else ()
    if len(sizes) < 2 or not all(isinstance(d, numbers.Integral) and int(d) >= 2 for d in sizes):
        raise ValueError(
            f"`dims` is {dims!r}. Give two or more subsystem dimensions, each at least 2, such "
            "as (2, 2)."
        )
    if dim is not None and math.prod(sizes) != dim:
        raise ValueError(
            f"`dims` {sizes} multiply to {math.prod(sizes)}, but the system has dimension "
            f"{dim}. List the dimension of every subsystem."
        )
    return tuple(int(d) for d in sizes)


def as_cut(cut: Any, dims: tuple[int, ...]) -> Cut:
    """The subsystems on one side, counted from 0. Negative numbers count from the end."""
    side, count = tuple(cut) if hasattr(cut, "__iter__") else (cut,), len(dims)
    if all(isinstance(j, numbers.Integral) and -count <= int(j) < count for j in side):
        chosen = tuple(sorted({int(j) % count for j in side}))
        if 0 < len(chosen) < count:
            return chosen
    raise ValueError(
        f"{cut!r} is not a cut of {count} subsystems. List some of them, but not all, by their "
        f"numbers from 0 to {count - 1}."
    )


def all_cuts(count: int) -> tuple[Cut, ...]:
    """Every bipartition once, named by its smaller side."""
    sizes = range(1, count // 2 + 1)
    sides = (side for size in sizes for side in itertools.combinations(range(count), size))
    return tuple(side for side in sides if 2 * len(side) < count or 0 in side)


def across(ket: np.ndarray, dims: tuple[int, ...], cut: Cut) -> np.ndarray:
    """The amplitudes as a matrix, with a row for each state of the subsystems in the cut."""
    batch, rows = ket.shape[:-1], math.prod(dims[j] for j in cut)
    sources, targets = (np.add(own, len(batch)) for own in (cut, range(len(cut))))
    return np.moveaxis(ket.reshape(*batch, *dims), sources, targets).reshape(*batch, rows, -1)


def biseparable_fidelity(projector: np.ndarray, dims: tuple[int, ...]) -> Any:
    """The largest fidelity of each pure state with a mixture of products across any cuts."""
    largest = np.argmax(np.diagonal(projector, axis1=-2, axis2=-1).real, axis=-1)
    column = np.take_along_axis(projector, np.expand_dims(largest, (-2, -1)), -1)[..., 0]
    ket = column / np.linalg.norm(column, axis=-1, keepdims=True)
    sizes = [np.linalg.matrix_norm(across(ket, dims, cut), ord=2) for cut in all_cuts(len(dims))]
    fidelity = np.max(sizes, axis=0) ** 2
    return fidelity if fidelity.ndim else float(fidelity)
