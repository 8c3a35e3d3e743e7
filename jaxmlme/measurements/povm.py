"""Outcomes given as dense operators."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..base.checks import as_numbers, is_traced, require_hermitian, require_memory, tolerance_for
from ..linalg.matrices import Matrix, cholesky, dagger, pack, unpack
from ..runtime.transforms import opaque
from .base import Measurement, as_leaf
from .grouping import Grouping, Outcomes


class Dense(Measurement):
    """Any Hermitian operators, written out."""

    operators: Complex[Array, "m d d"]

    @property
    def dim(self) -> int:
        return self._shape("operators")[-1]

    def _on_host(self) -> Complex[np.ndarray, "m d d"]:
        return np.asarray(self.operators)

    def _forward(self, rho: Matrix) -> Outcomes:
        return self._rows() @ pack(rho)

    def _adjoint(self, y: Outcomes) -> Matrix:
        return unpack(y @ self._rows())

    def _rows(self) -> Float[Array, "m d*d"]:
        return pack(self.operators + dagger(self.operators)) / 2

    def _generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        # pack(U†ΠU) = Re(U†(1 − i)ΠU), in two real matrix products over all outcomes at once.
        dim, (a, b) = self.dim, (basis.real, basis.imag)
        x = self._rows().reshape(-1, dim, dim)  # Re + Im; its transpose is Re − Im
        both = jnp.concatenate([x.swapaxes(1, 2), x], axis=2).reshape(-1, 2 * dim)
        half = (both @ jnp.block([[a, b], [-b, a]])).reshape(-1, dim, 2, dim)
        half = half.transpose(0, 3, 2, 1).reshape(-1, 2 * dim)
        return (half @ jnp.concatenate([a, b])).reshape(-1, dim * dim)


class POVM(Dense):
    """Positive operators of shape (outcomes, D, D). They need not sum to the identity.

    `settings` gives one integer per outcome; outcomes counted in the same run share one.

    Examples:
        >>> m = jm.POVM([np.diag([0.9, 0.2]), np.diag([0.1, 0.8])])
        >>> print(m.probabilities(np.eye(2) / 2))
        [0.55 0.45]
    """

    _arrays = ("operators",)
    _static = ("_grouping", "_tolerance")

    def __init__(self, operators: Complex[ArrayLike, "m d d"], settings: Any = None) -> None:
        given = as_numbers(operators, "operators")
        if given.ndim != 3 or given.shape[1] != given.shape[2] or 0 in given.shape:
            raise ValueError(
                f"`operators` has shape {given.shape}. Pass square matrices as (outcomes, D, D), "
                "or kets to jm.Projectors."
            )
        require_memory(64 * given.size, "Checking these operators", "Use jm.Projectors or jm.Pauli")
        self._grouping = Grouping(settings, len(given))
        self._tolerance = tolerance_for(given)
        if not is_traced(given):
            require_hermitian(given, "operators")
            require_positive_operators(np.asarray(given), "operators", self._tolerance)
            self._validated = True
        self.operators = as_leaf(given, complex)

    def _is_valid(self) -> Bool[Array, ""]:
        return are_positive(self.operators, jnp.float64(self._tolerance))


class NoisyPOVM(POVM):
    """Operators that include a background. A claim must pay for the error in its share."""

    _arrays = ("operators", "background")  # type: ignore[assignment]

    def __init__(self, operators: Any, settings: Any, background: Float[np.ndarray, "2 m"]) -> None:
        super().__init__(operators, settings)
        self.background = as_leaf(background, float)

    @property
    def _background(self) -> Float[Array, "2 m"]:
        return self.background

    def _as_data(self) -> POVM:
        return POVM._unflatten(self._flatten()[1], [self.operators])


def require_positive_operators(operators: np.ndarray, name: str, tolerance: float) -> None:
    values = np.linalg.eigvalsh(operators.astype(complex))
    bad = np.flatnonzero(values[:, 0] < -tolerance * np.abs(values).max(axis=1))
    if bad.size:
        raise ValueError(
            f"`{name}[{bad[0]}]` is not positive: it has the eigenvalue "
            f"{values[bad[0], 0]:.3g}. Pass outcome operators, not observables; a ±1 observable "
            "P has the outcomes (1 ± P)/2."
        )


@opaque
def are_positive(operators: Array, tolerance: Array) -> Bool[Array, ""]:
    sizes = jnp.sqrt(jnp.sum(operators.real**2 + operators.imag**2, axis=(1, 2), keepdims=True))
    slack = tolerance * sizes + 1e-300
    skew = operators - dagger(operators)
    hermitian = jnp.all(lax.max(jnp.abs(skew.real), jnp.abs(skew.imag)) <= slack)
    factors = jax.vmap(cholesky)(operators + slack * jnp.eye(operators.shape[-1]))
    return hermitian & jnp.isfinite(factors.real).all()
