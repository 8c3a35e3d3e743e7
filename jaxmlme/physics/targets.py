"""From what a user calls a state or a gate to its array: a name, a ket, a matrix or generators."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

from ..base.checks import array_module, as_numbers, is_traced, require_hermitian, tolerance_for
from ..base.types import Matrices
from .channels import ChannelShape
from .names import gate_ket, is_gate, named_gate, named_ket
from .paulis import Generators, are_generators
from .states import HeldState

_HERMITIAN = 1e-4  # loose enough for a matrix that was printed with a few digits
_UNIT_TRACE = 1e-2  # likewise


def resolve_target(
    target: Any, name: str, dim: int | None, gate: ChannelShape | None = None, *, plus: bool = True
) -> Any:
    """The ket or the matrices that a target stands for, not yet normalised.

    Names and stabiliser generators need `dim`. Given the shape of a `gate`, a name or a unitary
    matrix stands for the ket of that gate's state. With `plus`, R is (H + iV)/√2.
    """
    if isinstance(target, str) and gate is not None:
        target = named_gate(target, gate.d_in, gate.d_out)
    elif isinstance(target, str) and dim is not None:
        target = named_ket(target, dim, plus=plus)
    elif are_generators(target) and dim is not None:
        generators = Generators.of(target, dim.bit_length() - 1)
        generators.require_one_state()
        target = generators.ket()
    state = as_numbers(target, name)
    if gate is not None and state.shape == (gate.d_out, gate.d_in):
        return gate_ket(state)
    is_column = state.ndim == 2 and state.shape[1] == 1 < len(state)
    return state[:, 0] if is_column else state


def as_density(
    target: Any, name: str, dim: int | None = None, gate: ChannelShape | None = None
) -> Matrices:
    """The density matrices of a target. A ket may have any norm, but a matrix needs trace 1."""
    state = resolve_target(target, name, dim, gate)
    if state.ndim == 1:
        return as_matrices(projector_on(state), name)
    matrices = as_matrices(state, name)
    if not is_traced(state):
        traces = np.trace(np.asarray(state), axis1=-2, axis2=-1).real
        for wrong in traces[np.abs(traces - 1) > _UNIT_TRACE][:1]:
            raise ValueError(
                f"`{name}` has trace {wrong:.4g}, so it is not a state. Divide it by its trace; "
                "for a process, pass the fit or its `rho`."
            )
    return matrices


def projector_on(ket: Complex[Any, " d"]) -> Complex[Any, "d d"]:
    return ket[:, None] * ket.conj() / (ket.conj() @ ket).real


def pure_target(target: Any, dim: int, gate: ChannelShape | None) -> Matrices:
    """The projector on a pure target: a state, or for a channel the state of a gate.

    Matrices may have batch axes.
    """
    state = resolve_target(target, "target", dim, gate)
    if gate is not None and state.ndim > 2 and state.shape[-2:] == (gate.d_out, gate.d_in):
        xp, gates = array_module(state), state.reshape(-1, gate.d_out, gate.d_in)
        projectors = xp.stack([projector_on(gate_ket(own)) for own in gates])
        return as_density(projectors.reshape(*state.shape[:-2], dim, dim), "target")
    if state.shape != (dim,) and not (state.shape[-2:] == (dim, dim) and _may_be_pure(state)):
        wanted = f"a ket of length {dim}" if gate is None else f"a unitary matrix, {gate[1::-1]}"
        raise ValueError(
            f"`target` has shape {state.shape}, and is no pure state. Pass {wanted}; or for each "
            f"member of a batch the matrix of a pure state, as (*batch, {dim}, {dim})."
        )
    return as_density(state, "target")


def _may_be_pure(matrices: Matrices) -> bool:
    if is_traced(matrices):
        return True
    given = np.asarray(matrices)
    return np.allclose(given @ given, given, atol=max(tolerance_for(given), 1e-8))


def gate_shape_for(state: Any, target: Any, dim: int) -> ChannelShape | None:
    """The shape of the gate that a target names, when it is compared with this state.

    A fit knows whether it is a channel's. A bare matrix is taken for one only if the target can be
    nothing but a gate.
    """
    is_fit = isinstance(state, HeldState)
    if is_fit and getattr(state, "sides", None) is None:
        return None
    if isinstance(target, str):
        return ChannelShape(math.isqrt(dim), math.isqrt(dim)) if is_gate(target, dim) else None
    shape: Any = () if are_generators(target) else as_numbers(target, "sigma").shape
    is_unitary = len(shape) == 2 and math.prod(shape) == dim and min(shape) > 1
    return ChannelShape(shape[1], shape[0]) if is_unitary else None


def as_matrices(value: Any, name: str) -> Matrices:
    """Square Hermitian matrices of any trace."""
    value = as_numbers(value, name)
    if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
        raise ValueError(f"`{name}` has shape {value.shape}. Pass square matrices, (..., D, D).")
    require_hermitian(value, name, tolerance=_HERMITIAN)
    return jnp.asarray(value, complex)
