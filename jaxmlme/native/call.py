"""Call a kernel on a CPU and its twin anywhere else, for a measurement that acts site by site."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float, Int

from ..base.types import Outcomes, Scalar
from ..runtime.devices import device_plan
from ..runtime.transforms import pytree, static
from .library import library

_KERNELS = (
    "on_state",
    "on_factor",
    "anchor",
    "correct",
    "descend",
    "series",
    "means",
    "eigenpairs",
    "ascend",
    "match",
    "leverages",
)
MOST_SITES = 64


@cache
def is_native() -> bool:
    if (functions := library().functions) is None:
        return False
    for name in (f"jaxmlme_{kernel}" for kernel in _KERNELS):
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(getattr(functions, name)), "cpu")
    return True


def uses_kernels() -> bool:
    """Whether the device's plan has a use for the kernels, and they have been loaded."""
    return device_plan().kernels and is_native()


def lacks_kernels() -> bool:
    return device_plan().kernels and not is_native()


@cache
def warn_if_slow() -> None:
    """Warn, once in a process, that the native kernels are missing."""
    if not is_native():
        _, cause, remedy = library()
        message = f"jaxmlme is on its slow path, without native kernels, since {cause}. {remedy}."
        warnings.warn(message, stacklevel=6)


def foreign(
    name: str, results: Any, vmap_method: str = "sequential", **options: Any
) -> Callable[..., Any]:
    return jax.ffi.ffi_call(f"jaxmlme_{name}", results, vmap_method=vmap_method, **options)


def kernel_or_twin(kernel: Callable[..., Any], twin: Callable[..., Any], *args: Any) -> Any:
    """Call the kernel on a CPU and the twin elsewhere. Derivatives are always the twin's.

    Neither function may close over traced values.
    """
    return _dispatch(kernel, twin, *args) if uses_kernels() else twin(*args)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _dispatch(kernel: Callable[..., Any], twin: Callable[..., Any], *args: Any) -> Any:
    return lax.platform_dependent(*args, cpu=kernel, default=twin)


@_dispatch.defjvp
def _twin_jvp(kernel: Any, twin: Callable[..., Any], primals: tuple, tangents: tuple) -> tuple:
    return _dispatch(kernel, twin, *primals), jax.jvp(twin, primals, tangents)[1]


@pytree
class Sites:
    tables: Float[Array, " entries"]  # each operator's Re Π from the diagonal up, and Im Πᵀ below
    choices: Int[Array, "s n"]  # the POVM that each setting uses on each site
    order: Int[Array, " s"]  # of the settings, such that neighbours start alike
    shapes: tuple[tuple[int, ...], ...] = static()  # POVMs, outcomes, d

    @staticmethod
    def of(operators: Sequence[Complex[Any, "povms k d d"]], choices: Any, order: Any) -> "Sites":
        xp = np if all(isinstance(a, np.ndarray) for a in operators) else jnp
        tables = [(xp.triu(a.real) - xp.tril(a.imag, -1)).ravel() for a in operators]
        shapes = tuple(a.shape[:3] for a in operators)
        choices, order = (jnp.asarray(a).astype(jnp.int32) for a in (choices, order))
        return Sites(jnp.asarray(xp.concatenate(tables)), choices, order, shapes)

    @property
    def dim(self) -> int:
        return math.prod(d for _, _, d in self.shapes)

    @property
    def outcomes(self) -> int:
        return len(self.order) * math.prod(k for _, k, _ in self.shapes)

    def chosen(self) -> list[Complex[Array, "s k d d"]]:
        """For each site, the operators that each setting uses."""
        ends = np.cumsum([povms * k * d * d for povms, k, d in self.shapes])
        operators = []
        for table, (povms, k, d) in zip(jnp.split(self.tables, ends[:-1]), self.shapes):
            table = table.reshape(povms, k, d, d)
            upper = lax.complex(jnp.triu(table), jnp.tril(table, -1).swapaxes(2, 3))
            operators.append(upper + jnp.triu(upper, 1).conj().swapaxes(2, 3))
        return [own[column] for own, column in zip(operators, self.choices.T)]


class Divergence(NamedTuple):
    """How far the frequencies f are from p_j = tr(σΠ_j), with weights w."""

    value: Scalar  # Σ w p − f − f log(w p / f)
    probabilities: Outcomes
    slope: Any  # Σ (w − f/p) Π; for a factor, that times T


def poisson_divergence(p: Outcomes, f: Outcomes | None, w: Outcomes) -> tuple[Scalar, Outcomes]:
    """Σ w p − f − f log(w p / f) and its slope in p; or without `f`, Σ w p and w.

    Each term is small at the optimum, which limits rounding.
    """
    if f is None:
        return jnp.vdot(w, p), w
    seen = f > 0
    excess = (w * p - f) / jnp.where(seen, f, 1.0)
    inside = jnp.where(seen, excess, 0.0)
    value = jnp.where(seen, f * (inside - jnp.log1p(jnp.maximum(inside, -1.0))), excess).sum()
    return value, w - f / jnp.where(seen, p, 1.0)


def call_with(
    name: str, sites: Sites, f: Outcomes | None, w: Outcomes | None, listed: bool, slope: Any
) -> Callable[..., Divergence]:
    """Bind a kernel to the sites and the data. Unless `listed`, it stores no probabilities."""
    results = [jax.ShapeDtypeStruct(shape, float) for shape in ((), (sites.outcomes * listed,))]
    data = [jnp.zeros(0) if a is None else a for a in (f, w)]
    call = partial(call_on_sites, name, [*results, slope], sites, *data)
    return lambda *args, **attributes: Divergence(*call(*args, **attributes))


def call_on_sites(name: str, results: Any, sites: Sites, *args: Any, **attributes: Any) -> Any:
    arrays, shapes = (sites.tables, sites.choices, sites.order), np.array(sites.shapes, np.int64)
    return foreign(name, results)(*arrays, *args, shapes=shapes.ravel(), **attributes)
