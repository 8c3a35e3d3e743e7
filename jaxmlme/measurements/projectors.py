"""Rank-one outcomes, stored as kets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..base.checks import as_numbers, is_traced
from ..linalg.matrices import Matrix, pack
from .base import Measurement, as_leaf
from .grouping import Grouping, Outcomes

# For one and two photons: from how many projectors on they are padded, and to how many.
_USUAL = {2: (3, 6), 4: (9, 36)}


class Projectors(Measurement):
    """Outcomes Π_j = |ket_j><ket_j|, from kets of shape (outcomes, D).

    Kets are not normalised: a ket's squared norm is its efficiency times its exposure.

    Examples:
        >>> print(jm.Projectors([[1, 0], [0.6, 0.8]]).probabilities(np.diag([1, 0])))
        [1.   0.36]
    """

    _arrays = ("kets",)

    def __init__(self, kets: Complex[ArrayLike, "m d"], settings: Any = None) -> None:
        given = as_numbers(kets, "kets")
        if given.ndim == 3 and given.shape[2] == 1:
            given = given[..., 0]
        if given.ndim != 2 or 0 in given.shape:
            raise ValueError(
                f"`kets` has shape {given.shape}. Pass one ket per row, as (outcomes, D), or "
                "matrices to jm.POVM."
            )
        if not is_traced(given):
            if not np.isfinite(np.asarray(given)).all():
                raise ValueError("`kets` holds NaN or infinity. Pass finite amplitudes.")
            self._validated = True
        self._grouping = Grouping(settings, len(given))
        self.kets: Complex[Array, "m d"] = as_leaf(given, complex)

    @property
    def dim(self) -> int:
        return self._shape("kets")[-1]

    def _padded(self) -> "Projectors":
        least, usual = _USUAL.get(self.dim, (0, 0))
        if self._continuous or self._grouping.count > 1 or not least <= self.outcomes < usual:
            return self
        kets = self.kets if is_traced(self) else np.asarray(self.kets)
        rows = (jnp if is_traced(self) else np).pad(kets, [(0, usual - self.outcomes), (0, 0)])
        longer = self._unflatten((Grouping(None, usual),), [rows])
        longer._validated = self._validated
        return longer

    def _on_host(self) -> Complex[np.ndarray, "m d d"]:
        kets = np.asarray(self.kets)
        return kets[:, :, None] * kets[:, None, :].conj()

    def _forward(self, rho: Matrix) -> Outcomes:
        return jnp.sum(((self.kets.conj() @ rho) * self.kets).real, axis=1)

    def _adjoint(self, y: Outcomes) -> Matrix:
        return (self.kets.T * y) @ self.kets.conj()

    def _generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        rotated = self.kets @ basis.conj()
        return pack(rotated[:, :, None] * rotated[:, None, :].conj())
