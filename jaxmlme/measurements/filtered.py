"""A measurement behind a filter F: the operators F Π_j F."""

from jaxtyping import Array, Float

from ..linalg.matrices import Matrix, product
from .base import Measurement
from .grouping import Outcomes


class Filtered(Measurement):
    _arrays = ("inner", "filter")

    def __init__(self, inner: Measurement, filter: Matrix) -> None:
        self.inner, self.filter, self._grouping = inner, filter, inner._grouping

    @property
    def dim(self) -> int:
        return self.inner.dim

    @property
    def _equalities(self) -> int:  # type: ignore[override]
        return self.inner._equalities

    def sandwich(self, a: Matrix) -> Matrix:
        return product(product(self.filter, a), self.filter)

    def _forward(self, rho: Matrix) -> Outcomes:
        return self.inner._forward(self.sandwich(rho))

    def _adjoint(self, y: Outcomes) -> Matrix:
        return self.sandwich(self.inner._adjoint(y))

    def _generators(self, basis: Matrix) -> Float[Array, "g d*d"]:
        return self.inner._generators(product(self.filter, basis))

    def _mix(self, rows: Float[Array, "g k"]) -> Float[Array, "m k"]:
        return self.inner._mix(rows)

    @property
    def _generator_count(self) -> int:
        return self.inner._generator_count
