"""Pauli strings as an operator map, which holds nothing of size 2^n."""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..base import speed
from ..base.types import Factor, Matrix, Outcomes
from ..native.strings import apply_sum
from ..physics.strings import Strings
from ..runtime.transforms import pytree, static
from .operators import Centred, DenseOperators, OperatorMap

_KEPT_DIM = 16  # the matrices of such strings cost more to form than to fit, so they are kept


@pytree
class PauliStrings(OperatorMap):
    """Pauli strings of any weight. Once `centred`, any identity but the first counts as 0."""

    strings: Strings = static()
    is_centred: bool = static(False)

    complete = fast = sitewise = True

    @property
    def sizes(self) -> tuple[int, int]:
        return len(self.strings), self.strings.dim

    @property
    def _kept(self) -> Bool[np.ndarray, " m"]:
        return ~(self.is_centred & self.strings.is_identity & (np.arange(self.outcomes) > 0))

    def forward(self, rho: Matrix) -> Outcomes:
        return self._kept * self.strings.means_of_matrix(rho)

    def adjoint(self, y: Outcomes) -> Matrix:
        return self.strings.matrix_of_sum(self._kept * y)

    def generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        return DenseOperators(self.dense()).generators(basis)

    def dense(self) -> Complex[Array, "m d d"]:
        rows = jnp.arange(self.dim, dtype=jnp.int32)
        occupied = (rows[:, None] ^ rows) == self.strings.terms.flips[:, None, None]
        return occupied * (self._kept[:, None] * self.strings.entries())[:, :, None]

    def on_host(self) -> Complex[np.ndarray, "m d d"]:
        return self._kept[:, None, None] * self.strings.matrices()

    def traces(self) -> Outcomes:
        return jnp.asarray(float(self.dim) * (self._kept & self.strings.is_identity))

    def centred(self) -> Centred:
        offsets: Any = 1.0 * self.strings.is_identity
        return Centred(PauliStrings(self.strings.after_identity, True), offsets, 0 * offsets + 1)

    def written_out(self) -> OperatorMap:
        if self.dim >= speed.FACTOR_ONLY_DIM:
            return self
        form = _matrices if self.dim <= _KEPT_DIM else Strings.matrices
        matrices: Any = form(self.strings)
        return DenseOperators(matrices, complete=True)

    def prefers_factor(self, width: int) -> bool:
        return True

    def factor_probabilities(self, factor: Factor) -> Outcomes:
        return self._kept * self.strings.means_of_factor(factor)

    def apply(self, y: Outcomes, columns: Factor, float32: Bool[ArrayLike, ""] = False) -> Factor:
        return apply_sum(self.strings.terms, self._kept * y, columns)


_matrices = lru_cache(maxsize=16)(Strings.matrices)
