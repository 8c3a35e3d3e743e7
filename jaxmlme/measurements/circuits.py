"""The operators d_in·ρ_kᵀ ⊗ Π_j of a channel, through their two factors alone."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..linalg.matrices import Matrix, hermitian_part, inner, pack
from ..physics.channels import Sides
from .base import Measurement
from .grouping import Grouping, Outcomes


class Circuits(Measurement):
    """Every pair of an input and an outcome, or those in `kept`. Then the equalities, if any."""

    _arrays = ("left", "right", "kept")
    _static = ("_grouping", "sides", "_sides", "_equalities", "_complete", "_fast")
    sides: Sides

    def __init__(
        self,
        source: Measurement,
        left: Complex[Array, "k i i"],
        right: Complex[Array, "j o o"],
        kept: Float[Array, " m"] | None,  # floats pass through derivatives like any constant
    ) -> None:
        self.left, self.right, self.kept = left, right, kept
        vars(self).update({name: getattr(source, name, source._sides) for name in self._static})

    @property
    def dim(self) -> int:
        return self.sides.dim

    def _as_state(self) -> "Circuits":
        """With no equalities, solvers take the Choi matrix for any other state."""
        free = Circuits(self, self.left, self.right, self.kept)
        free._sides = None
        return free

    def _with_equalities(self) -> "Circuits":
        longer, index = Circuits(self, self.left, self.right, self.kept), self._grouping.index
        longer._equalities = self.sides.d_in**2 - 1
        index = np.pad(index, (0, longer._equalities), constant_values=self._grouping.count)
        longer._grouping = Grouping(index, len(index))
        return longer

    def _forward(self, rho: Matrix) -> Outcomes:
        # In the product of the two sides' packed bases, every step is a real matrix product.
        parts = self.sides.split(rho)
        paired = (parts.imag + parts.real.swapaxes(1, 3)).swapaxes(1, 2)
        p = pack(self.left) @ paired.reshape(len(parts) ** 2, -1) @ pack(self.right).T
        p = self._pick(p.ravel())
        if not self._equalities:
            return p
        return jnp.append(p, inner(self.sides.directions(), self.sides.marginal(rho)))  # type: ignore[arg-type]

    def _adjoint(self, y: Outcomes) -> Matrix:
        left, right, (d_in, d_out, _) = pack(self.left), pack(self.right), self.sides
        grid, multipliers = jnp.split(y, [len(y) - self._equalities])
        if self.kept is not None:
            grid = jnp.zeros(len(left) * len(right)).at[self.kept.astype(jnp.int32)].set(grid)
        paired = left.T @ (grid.reshape(len(left), -1) @ right)
        parts = paired.reshape(d_in, d_in, d_out, d_out).swapaxes(1, 2)
        total = hermitian_part(lax.complex(parts.swapaxes(1, 3), parts).reshape(self.dim, -1))
        if not self._equalities:
            return total
        return total + self.sides.lifted(jnp.tensordot(multipliers, self.sides.directions(), 1))

    def _traces(self) -> Outcomes:
        left, right = (jnp.trace(a.real, axis1=1, axis2=2) for a in (self.left, self.right))
        return jnp.pad(self._pick(jnp.outer(left, right).ravel()), (0, self._equalities))

    def _generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        # pack(U†(A ⊗ B)U) = Re((1 − i) X†Y), with X = (A ⊗ 1)U and Y = (1 ⊗ B)U: a real product.
        columns = basis.reshape(*self.sides[:2], -1)

        def turned(first: Array) -> Float[Array, "k d 2*d"]:
            x = (1 + 1j) * jnp.einsum("kij,jac->kcia", first, columns).reshape(
                -1, self.dim, self.dim
            )
            return jnp.concatenate([x.real, x.imag], axis=2)

        x, y = turned(self.left), jnp.einsum("mab,ibc->miac", self.right, columns)
        y = jnp.concatenate([y.real, y.imag], axis=1).reshape(len(y), -1, self.dim)
        if self.kept is None:
            rows = jnp.einsum("kax,mxb->kmab", x, y)
        else:
            k, m = jnp.divmod(self.kept.astype(jnp.int32), len(y))
            rows = x[k] @ y[m]
        rows = rows.reshape(-1, self.dim**2)
        if not self._equalities:
            return rows
        more = turned(self.sides.directions()) @ jnp.vstack([basis.real, basis.imag])  # type: ignore[arg-type]
        return jnp.vstack([rows, more.reshape(len(more), -1)])

    def _is_valid(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.left).all() & jnp.isfinite(self.right).all()

    def _pick(self, grid: Float[Array, " k*j"]) -> Outcomes:
        return grid if self.kept is None else grid[self.kept.astype(jnp.int32)]
