"""The one problem form: the least upper bound of tr(ρW) over a convex set of states.

    minimise x₀  subject to  S_b(x) = constant_b + Σ_i x_i linear_ib + δ_b0 γ(z) G ⪰ 0.

Block 0 says x₀ ⪰ W + (terms that are non-negative on the set), so its multiplier is the extreme
state. Further blocks constrain W when it is a witness that is being optimised too.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..linalg.matrices import Matrix, Scalar, eigh

# For an objective of norm 1, a less accurate solution counts as failed. Clarabel stalls near 1e-7.
ACCURACY = 5e-7

Blocks = Complex[Array, "b d d"]
Variables = Float[Array, " n"]


class Likelihood(NamedTuple):
    """The term γ(z) G, where z = x[1 : 1 + m] > 0 and γ(z) = e^(−radius) Π z_j^f_j.

    By the inequality of the means, Σ z_j tr(ρΠ_j) ≥ γ(z) tr(ρG) wherever KL(f ‖ p) ≤ radius.
    """

    frequencies: Float[Array, " m"]
    radius: Scalar
    total: Matrix

    def z(self, x: Variables) -> Float[Array, " m"]:
        return jnp.where(self.frequencies > 0, x[1 : 1 + len(self.frequencies)], 1.0)

    def gamma(self, x: Variables) -> Scalar:
        return jnp.exp(self.frequencies @ jnp.log(jnp.maximum(self.z(x), 0.0)) - self.radius)


class Program(NamedTuple):
    """All but `constant`, which varies within a batch of objectives."""

    linear: Complex[Array, "n b d d"]  # linear[0] is the identity in block 0
    active: Bool[Array, " n"]  # the other variables are padding, with zero matrices
    start: Variables  # strictly feasible in every block but the first
    likelihood: Likelihood | None

    def blocks(self, constant: Blocks, x: Variables) -> Blocks:
        blocks = constant + combine(x, self.linear)
        if self.likelihood is None:
            return blocks
        return blocks.at[0].add(self.likelihood.gamma(x) * self.likelihood.total)


class RawSolution(NamedTuple):
    x: Variables
    state: Matrix  # the multiplier of block 0
    error: Scalar  # the solver's duality gap and infeasibility


class Certified(NamedTuple):
    x: Variables
    state: Matrix
    bound: Scalar  # on tr(ρW) over the set; it holds however early the solver stopped
    violation: Scalar  # how far the other blocks are from positive
    solved: Bool[Array, ""]
    error: Scalar  # how far the bound may be from the best one
    charge: Scalar  # the part of the bound that pays for an uncertain set


def combine(x: Variables, matrices: Complex[Array, "n *rest"]) -> Complex[Array, "*rest"]:
    real, imag = (jnp.tensordot(x, part, 1) for part in (matrices.real, matrices.imag))
    return jax.lax.complex(real, imag)


def certify_solution(program: Program, constant: Blocks, raw: RawSolution) -> Certified:
    """Recompute the bound from x alone, by raising x₀ until block 0 is positive."""
    usable = jnp.isfinite(raw.x).all()
    x = jnp.where(usable, raw.x, program.start) * program.active
    if program.likelihood is not None:
        x = x.at[1 : 1 + len(program.likelihood.frequencies)].max(0.0)
    lowest = jax.vmap(eigh)(program.blocks(constant, x))[0][:, 0]
    error = jnp.where(usable, raw.error + jnp.maximum(-lowest.min(), 0.0), jnp.inf)
    violation = -lowest[1:].min(initial=0.0)
    return Certified(x, raw.state, x[0] - lowest[0], violation, error < ACCURACY, error, 0 * x[0])
