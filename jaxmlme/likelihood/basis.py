"""The paper's operator basis: the directions that a measurement sees, and those that it misses."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Int

from ..base.checks import require_memory
from ..linalg.lapack import svd
from ..linalg.matrices import unpack
from ..measurements.base import Measurement, require_measurement


class OperatorBasis(NamedTuple):
    """D² Hermitian operators with tr(Γ_jΓ_k) = δ_jk. The first `d_meas` span the outcomes."""

    operators: Complex[Array, "d*d d d"]
    d_meas: Int[Array, ""]
    d_unmeas: Int[Array, ""]

    @property
    def measured(self) -> Complex[Array, "d_meas d d"]:
        """Its size depends on the data, so under jit use `operators` with a mask."""
        return self.operators[: int(self.d_meas)]

    @property
    def unmeasured(self) -> Complex[Array, "d_unmeas d d"]:
        return self.operators[int(self.d_meas) :]


def operator_basis(measurement: Measurement) -> OperatorBasis:
    """Split the Hermitian operators into the span of the outcomes and its complement.

    Examples:
        >>> basis = jm.operator_basis(jm.Pauli(["ZZ", "XX"]))
        >>> print(basis.d_meas, basis.d_unmeas)
        7 9
    """
    require_measurement(measurement)
    size = measurement.dim**2
    require_memory(
        64.0 * size * max(size, measurement.outcomes), "This basis", "Use a smaller system"
    )
    rows = measurement._packed(jnp.eye(measurement.dim, dtype=complex))
    rows /= jnp.maximum(jnp.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    _, sizes, directions = svd(jnp.pad(rows, [(0, max(0, size - len(rows))), (0, 0)]))
    measured = jnp.sum(sizes > 1e-9 * sizes[0])
    return OperatorBasis(unpack(directions), measured, size - measured)
