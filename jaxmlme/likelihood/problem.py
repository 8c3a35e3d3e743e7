"""A model and its data, rescaled into one group of outcomes."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..base.types import Factor, Flag, Matrix, Outcomes, Parts, Scalar, Spectrum
from ..linalg import eigh
from ..matrices import inner, product
from ..measurements.model import Grouping, Model, Noise
from ..measurements.operators import OperatorMap
from ..native.rotations import Corrections
from ..physics.systems import System


class Problem(NamedTuple):
    """log L/N = Σ f_j log tr(ρΠ_j) − log tr(ρG) + const, where Π_j includes `weights[j]`.

    The last rows may be equalities. They have no counts, so statistics pass them over, but they
    constrain ρ as an observed outcome does. A channel's are exact, and operators that differ by a
    sum of them, such as G and 1, are the same to every channel. Measured means give way.
    """

    model: Model
    weights: Outcomes  # the setting's share of the counts, scaled so that tr G = D
    frequencies: Outcomes  # f
    wanted: Outcomes  # the shares of a state that would match the data: f, and any measured means
    total: Matrix  # G
    unobserved: Matrix  # Z = G − Σ Π_j over observed outcomes
    traces: Outcomes  # tr Π_j, or 0 where unobserved; D for an equality

    @staticmethod
    def of(model: Model, data: Outcomes) -> "Problem":
        """The problem of data that `Model.screen` has cleaned."""
        problem = Problem(model, *model.noise.normalise(model, data))
        return problem._replace(traces=problem.on_equalities(model.dim, problem.traces))

    @property
    def operators(self) -> OperatorMap:
        return self.model.operators

    @property
    def noise(self) -> Noise:
        return self.model.noise

    @property
    def system(self) -> System:
        return self.model.system

    @property
    def grouping(self) -> Grouping:
        return self.model.grouping

    @property
    def dim(self) -> int:
        return self.model.dim

    @property
    def observed(self) -> Bool[Array, " m"]:
        return self.frequencies > 0

    @property
    def binding(self) -> Bool[Array, " m"]:
        """The rows that constrain the ML set."""
        return self.on_equalities(True, self.observed)

    @property
    def observed_weights(self) -> Outcomes:
        return self.on_equalities(1.0, jnp.where(self.observed, self.weights, 0.0))

    @property
    def total_weights(self) -> Outcomes:
        """The weight of each row in G."""
        return self.on_equalities(0.0, self.weights)

    @property
    def loses_counts(self) -> Flag:
        """Whether G differs from 1, so that some states are detected more often than others."""
        deviation = self.total - jnp.eye(self.dim)
        return jnp.sum(deviation.real**2 + deviation.imag**2) > 1e-22

    def on_equalities(self, value: Any, others: Outcomes) -> Outcomes:
        """`others`, with `value` in the rows of all equalities."""
        return _on_last(self.model.equalities, value, others)

    def on_exact_equalities(self, value: Any, others: Outcomes) -> Outcomes:
        """`others`, with `value` in the rows of the equalities that do not give way."""
        return _on_last(self.system.equalities, value, others)

    def with_kernels(self) -> "Problem":
        """The same problem with quicker maps, which derivative rules cannot use."""
        return self._replace(model=self.model.with_kernels())

    def for_factor(self) -> tuple["Problem", float]:
        """The problem with a curvature near 1 in a factor, and the scale that restores its gap."""
        noise, scale = self.noise.for_factor()
        return self._replace(model=replace(self.model, noise=noise)), scale

    def corrects_in_float32(self, width: int) -> bool:
        """Whether `corrections_around` is the quicker way for a factor of this many columns."""
        return self.noise.has_poisson_loss and self.operators.corrects_in_float32(width)

    def corrections_around(self, origin: Parts) -> Corrections:
        """The whole loss of TT† and its gradient (G − R)T, for factors near this one."""
        return self.operators.corrections_around(origin, self.wanted, self.weights)

    def balanced(self, slope: Matrix, sigma: Matrix) -> Matrix:
        """A gradient at σ, less the part that the equalities hold up."""
        return slope - self.system.multiplier(slope, sigma)

    def reduced(self, a: Matrix) -> Matrix:
        """A, less its part along the equalities."""
        return a - self.system.along_equalities(a)

    @property
    def total_is_identity(self) -> bool:
        return self.operators.complete

    def total_times(self, factor: Factor) -> Factor:
        """GT."""
        return factor if self.total_is_identity else product(self.total, factor)

    def detected(self, factor: Factor) -> Scalar:
        """tr(TT†G)."""
        return jnp.vdot(factor, self.total_times(factor)).real

    def probabilities(self, rho: Matrix) -> Outcomes:
        """tr(ρΠ_j), or 0 where unobserved."""
        return self.observed_weights * self.operators.forward(rho)

    def combine(self, y: Outcomes) -> Matrix:
        """Σ y_j Π_j over observed outcomes."""
        return self.operators.adjoint(self.observed_weights * y)

    def ratios(self, p: Outcomes) -> Outcomes:
        """The weights of R, which has mean 1. For counts they are f_j/p_j, or 0 if unobserved."""
        return self.noise.ratios(p, self.wanted)

    def shares(self, rho: Matrix) -> Outcomes:
        """q_j = tr(ρΠ_j)/tr(ρG), or 0 where unobserved."""
        return self.probabilities(rho) / inner(rho, self.total)

    def divergence(self, rho: Matrix) -> Scalar:
        """−log L/N above its least possible value. For counts it is KL(f ‖ q)."""
        shares = self.on_exact_equalities(0.0, self.shares(rho))
        unobserved_share = 1 - self.on_equalities(0.0, shares).sum()
        return self.noise.divergence(shares, self.wanted)[0] + unobserved_share

    def split(self, rho: Matrix) -> tuple[Spectrum, Matrix]:
        """The eigenpairs of ρ + R − G: for an ML state, its weights and minus its slacks."""
        pulls = self.ratios(self.shares(rho)) - self.observed
        return eigh(rho + self.combine(pulls) - self.unobserved)

    def is_pressed(self, rho: Matrix) -> Flag:
        """Whether ρ fails to match the frequencies, so that R is not a multiple of G."""
        return self.differs_from_data(self.shares(rho))

    def differs_from_data(self, shares: Outcomes) -> Flag:
        return jnp.abs(shares - self.wanted).sum() > 1e-8


def _on_last(count: int, value: Any, others: Outcomes) -> Outcomes:
    return jnp.where(np.arange(len(others))[::-1] < count, value, others) if count else others
