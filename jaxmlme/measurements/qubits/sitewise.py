"""A solver's view of a measurement that acts site by site: the same maps, through the kernels.

The kernels cannot be transposed, so derivative rules use the measurement itself.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from ...linalg.matrices import Matrix
from ...native import state
from ...native.call import is_native
from ...native.factor import through_rotations
from ...native.sites import Misfit, Parts, Sites, weigh
from ..base import Measurement
from ..grouping import Outcomes

# Rotating beats forming σ from some dimension on, while settings × columns < some multiple of D.
_KERNEL_ROTATES, _TWIN_ROTATES = (128, 16), (512, 4)


def rotation_wins(measurement: Measurement, width: int) -> bool:
    least, multiple = _KERNEL_ROTATES if is_native() else _TWIN_ROTATES
    few = measurement._grouping.count * width < multiple * measurement.dim
    return measurement._rotates and measurement.dim >= least and few


class Sitewise(Measurement):
    """`ideal`, as `sites` describes it, followed by a confusion matrix over all sites, if any."""

    _arrays = ("ideal", "sites", "confusion")
    _static = ("_grouping", "_complete", "_rotates")
    _on_factors = True

    def __init__(self, ideal: Measurement, sites: Sites, confusion: Array | None = None) -> None:
        self.ideal, self.sites, self.confusion = ideal, sites, confusion
        self.__dict__.update({name: getattr(ideal, name) for name in self._static})

    @property
    def dim(self) -> int:
        return self.ideal.dim

    def _forward(self, rho: Matrix) -> Outcomes:
        return self._confused(state.forward(self.sites, self.ideal, rho))

    def _adjoint(self, y: Outcomes) -> Matrix:
        return state.adjoint(self.sites, self.ideal, self._confused(y, back=True))

    def _generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        return self._confused(self.ideal._packed(basis))

    def _traces(self) -> Outcomes:
        return self._confused(self.ideal._traces())

    def _determines(self, observed: Bool[Array, " m"]) -> Bool[ArrayLike, ""]:
        return self.confusion is None and self.ideal._determines(observed)

    def _prefers_factor(self, width: int) -> bool:
        return rotation_wins(self, width)

    def _through_factor(
        self,
        parts: Parts,
        f: Outcomes | None,
        w: Outcomes,
        *,
        listed: bool = False,
        coarse: Bool[ArrayLike, ""] = False,
    ) -> Misfit:
        def through(f: Outcomes | None, w: Outcomes, listed: bool) -> Misfit:
            if self._prefers_factor(len(parts)):
                return through_rotations(self.sites, parts, f, w, listed, coarse)
            return state.through_state(self.sites, self.ideal, parts, f, w, listed)

        if self.confusion is None:
            return through(f, w, listed)
        p = self._confused(through(None, jnp.zeros_like(w), True).probabilities)
        value, y = weigh(p, f, w)
        return Misfit(value, p, through(None, self._confused(y, back=True), False).slope)

    def _confused(self, rows: Float[Array, "m *k"], *, back: bool = False) -> Float[Array, "m *k"]:
        if self.confusion is None:
            return rows
        by_setting = rows.reshape(self._grouping.count, self.dim, -1)
        matrix = self.confusion.T if back else self.confusion
        return jnp.einsum("ij,sjk->sik", matrix, by_setting).reshape(rows.shape)
