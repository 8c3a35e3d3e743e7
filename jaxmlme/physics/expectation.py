"""The means of observables in a state, in whichever form that state is held."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex, Float

from ..matrices import hermitian_part
from ..runtime.compiling import program
from ..runtime.precision import any_precision
from .measures import States
from .paulis import with_paulis
from .states import Factors, HeldState, held_factor, held_thermal, shape_of
from .strings import Strings, as_strings
from .targets import as_density, as_matrices, resolve_target


@any_precision
def expectation(
    state: States | str, observables: Complex[ArrayLike, "k d d"] | str | Sequence[Any]
) -> Float[Array, "*batch k"]:
    """The means tr(ρO) of Pauli strings or Hermitian matrices, in a matrix, a ket or a fit.

    One observable in place of a list gives means without the last axis. Strings never need a
    matrix of their own, nor that of a large fit.

    Examples:
        >>> print(jm.expectation([1, 0, 0, 1], ["XX", "YY", "ZI"]).round(6))
        [ 1. -1.  0.]
    """
    lone = isinstance(observables, str)
    strings = as_strings([observables] if lone else observables)
    if not isinstance(state, HeldState):
        if isinstance(state, str) and strings is None:
            raise ValueError("A name needs Pauli strings to give its size. Pass the state's ket.")
        state = resolve_target(state, "state", strings.dim if strings else None)
    factor, thermal = _as_factor(state), held_thermal(state)
    rho: Any = as_density(state, "state") if factor is None and thermal is None else None
    dim = shape_of(state)[-1] if isinstance(state, HeldState) else state.shape[-1]

    if strings is None:
        matrices = as_matrices(with_paulis(observables, dim), "observables")
        _require_dimension(matrices.shape[-1], dim)
        if matrices.ndim > 3:
            raise ValueError(f"`observables` has shape {matrices.shape}. Pass them as (k, D, D).")
        lone, stack = matrices.ndim == 2, hermitian_part(matrices.reshape(-1, dim, dim))
        if factor is not None:
            found = jnp.einsum("...ar,kab,...br->...k", factor.conj(), stack, factor).real
        else:
            found = jnp.einsum("kab,...ba->...k", stack, state.rho if thermal else rho).real
    else:
        _require_dimension(strings.dim, dim)
        found = thermal.means(strings) if thermal else _of_strings(strings, factor, rho)
    return found[..., 0] if lone else found


def _as_factor(state: Any) -> Factors | None:
    if isinstance(state, HeldState):
        return held_factor(state)
    if state.ndim != 1:
        return None
    return jnp.asarray(state / jnp.linalg.norm(state), complex)[:, None]


def _require_dimension(given: int, dim: int) -> None:
    if given != dim:
        raise ValueError(
            f"The observables have dimension {given}, and the state {dim}. Match them, with an I "
            "for each qubit that a string leaves alone."
        )


@partial(program, static=1)
def _of_strings(strings: Strings, factor: Factors | None, rho: Array | None) -> Array:
    if factor is None:
        return jnp.vectorize(strings.means_of_matrix, signature="(d,d)->(k)")(rho)
    return jnp.vectorize(strings.means_of_factor, signature="(d,r)->(k)")(factor)
