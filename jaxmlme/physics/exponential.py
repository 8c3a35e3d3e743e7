"""exp(H/2) on blocks of columns, for a sum H of Pauli strings, as a Chebyshev series.

With the spectrum of H mapped on to −1 ≤ x ≤ 1, exp(a(x − 1)) = Σ c_n T_n(x). The c_n are modified
Bessel functions, and about 8√a of them matter. Too narrow an interval makes the terms grow, and too
wide a one makes them cancel. `Image.error` shows both.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..base.types import Factor, Flag, Integer, Scalar
from ..linalg import eigh
from ..matrices import EPS, generic_columns
from ..native.strings import PauliTerms, Weights, apply_sum, sum_series
from .strings import Strings

_MOST_DEGREE = 256  # enough for a spectrum of width 4,000
_TAIL = 1e-14  # the largest coefficient that is left out
_LEAST_LANCZOS, _MOST_LANCZOS = 10, 64  # steps; between these they grow as the series does
_BREAKDOWN = 1e-10  # a Lanczos vector this small has found an invariant subspace
# The interval's top is Lanczos's own, plus its residual within these limits. Each unit above the
# true top costs a factor √e of accuracy. Below the spectrum, room only costs a few terms.
_TOP_MARGINS, _BOTTOM_MARGIN = (0.25, 6.0), 0.02


class Image(NamedTuple):
    columns: Factor
    error: Scalar  # a bound on the squared norm of its error


class Exponential(NamedTuple):
    """exp((H − top)/2), where H = Σ u_j P_j."""

    weights: Weights  # of x, with the identity first
    coefficients: Float[Array, " n"]
    degree: Integer
    top: Scalar  # a little above the largest eigenvalue
    half_width: Scalar

    @property
    def in_reach(self) -> Flag:
        return self.degree < _MOST_DEGREE

    def times(self, strings: Strings, columns: Factor) -> Image:
        terms = strings.after_identity.terms
        image, last = sum_series(terms, self.weights, self.coefficients, self.degree, columns)
        # What is left out starts from the size of the last term, and falls fast from there.
        omitted = jnp.maximum(jnp.abs(self.coefficients[self.degree + 1]), EPS)
        size = jnp.maximum(last, jnp.sum(columns.real**2 + columns.imag**2))
        return Image(image, 4 * omitted**2 * size)

    def with_change(self, strings: Strings, moved: Strings, du: Weights, columns: Factor) -> Factor:
        """The image T above its derivative dT, as H moves by Σ du_j × the strings `moved`.

        That is the series of the block matrix [[H, 0], [dH, H]], which acts on one more qubit.
        """
        own, other, top_bit = strings.after_identity.terms, moved.terms, strings.dim
        # |1><0| on the new qubit flips it, with the diagonal (1 − Z)/2.
        flips = np.r_[own.flips, other.flips | top_bit, other.flips | top_bit]
        signs = np.r_[own.signs, other.signs, other.signs | top_bit]
        powers = np.r_[own.powers, other.powers, other.powers]
        halves = du / (2 * self.half_width)
        weights = jnp.concatenate([self.weights, halves, -halves])
        terms = PauliTerms(strings.qubits + 1, flips, signs, powers)
        start = jnp.concatenate([columns, jnp.zeros_like(columns)])
        return sum_series(terms, weights, self.coefficients, self.degree, start)[0]


@partial(jax.jit, static_argnums=0)
def exponential_of(strings: Strings, u: Weights) -> Exponential:
    bottom, top = _interval(strings, u)
    centre, half_width = (top + bottom) / 2, (top - bottom) / 2
    # The coefficients are the cosine series of exp(a(cos θ − 1)), with a = half_width/2.
    angles = np.pi * np.arange(4 * _MOST_DEGREE) / (2 * _MOST_DEGREE)
    wave = jnp.exp(-half_width * np.sin(angles / 2) ** 2)
    coefficients = jnp.fft.rfft(wave).real[: _MOST_DEGREE + 2] * (2 / len(angles))
    degree = jnp.clip(jnp.sum(coefficients > _TAIL, dtype=jnp.int32) - 1, 1, _MOST_DEGREE)
    weights = jnp.append(-centre, u) / half_width
    return Exponential(weights, coefficients.at[0].divide(2), degree, top, half_width)


def _interval(strings: Strings, u: Weights) -> tuple[Scalar, Scalar]:
    """An interval that holds the spectrum of H, from Lanczos's method."""
    size = jnp.abs(u).sum()
    steps = jnp.minimum(_LEAST_LANCZOS + 2 * jnp.sqrt(size), _MOST_LANCZOS)

    def step(carry: tuple) -> tuple:
        count, older, newer, beta, alphas, betas = carry
        image = apply_sum(strings.terms, u, newer) - beta * older
        alpha = jnp.vdot(newer, image).real
        image -= alpha * newer
        beta = jnp.linalg.norm(image)
        following = image / jnp.maximum(beta, _BREAKDOWN)
        alphas, betas = alphas.at[count].set(alpha), betas.at[count].set(beta)
        return count + 1, newer, following, beta, alphas, betas

    def running(carry: tuple) -> Flag:
        count, beta = carry[0], carry[3]
        return (count == 0) | ((count < steps) & (beta > _BREAKDOWN * (1 + size)))

    start, zeros = generic_columns(strings.dim, 1), jnp.zeros(_MOST_LANCZOS)
    first = 0, jnp.zeros_like(start), start / jnp.linalg.norm(start), 0.0, zeros, zeros
    count, _, _, beta, alphas, betas = lax.while_loop(running, step, first)

    # Rows that were not reached repeat the first entry, which lies inside the spectrum.
    reached = jnp.arange(_MOST_LANCZOS) < count
    links = jnp.diag(betas[:-1] * reached[1:], 1)
    values, vectors = eigh(jnp.diag(jnp.where(reached, alphas, alphas[0])) + links + links.T)
    residuals = beta * jnp.abs(vectors[count - 1])
    top = values[-1] + jnp.clip(residuals[-1], *_TOP_MARGINS)
    room = residuals[0] + _TOP_MARGINS[0] + _BOTTOM_MARGIN * (values[-1] - values[0])
    return values[0] - room, top
