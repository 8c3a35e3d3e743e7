"""How a Gibbs state responds to its exponent, in a form that can be differentiated again."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...likelihood.dual import GibbsState, with_exponents
from ...linalg.matrices import Matrix, Spectrum, inner
from ...linalg.spectral import CLOSE, clustered_eigh

_SERIES = 1e-4  # below this gap, two terms of a series are more exact than a difference


class Response(NamedTuple):
    """Every function of H below is written to first order in X, which is zero but has a slope."""

    state: GibbsState
    within: Matrix  # X

    def function(self, values: Spectrum, slopes: Spectrum) -> Matrix:
        return self.state.from_eigenbasis(jnp.diag(values) + slopes * self.within)

    @property
    def rho(self) -> Matrix:
        return self.function(self.state.weights, self.state.weights)

    @property
    def lever(self) -> Matrix:
        """ρ(1 + H − tr ρH), with d tr(ρH) = tr(lever·dH)."""
        weights, spread = self.state.weights, self.state.spread
        return self.function(weights * (1 + spread), weights * (2 + spread))

    def to(self, d_exponent: Matrix) -> Matrix:
        """dρ."""
        state, x = self.state, self.within
        change = state.to_eigenbasis(d_exponent)
        change = state.centred(change) - inner(state.weights * x, change) * jnp.eye(len(x))
        # ∂K_ab/∂h_a, the second divided difference of the exponential.
        gaps, weights = state.exponents[:, None] - state.exponents, state.weights[:, None]
        small = jnp.abs(gaps) < _SERIES
        quotients = (weights - state.kernel) / jnp.where(small, 1.0, gaps)
        bend = jnp.where(small, weights * (1 / 2 - gaps / 6), quotients)
        return state.from_eigenbasis(
            state.kernel * change + bend * (x @ change) + bend.T * (change @ x)
        )


def response_of(exponent: Matrix) -> Response:
    exponents, basis, within = clustered_eigh(_clusters, exponent)
    return Response(with_exponents(exponents, basis), within)


def _clusters(exponents: Spectrum) -> Bool[Array, "d d"]:
    depths = exponents[-1] - exponents
    return jnp.abs(depths[:, None] - depths) <= CLOSE * (1 + jnp.maximum(depths[:, None], depths))
