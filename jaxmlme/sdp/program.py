"""The linear form: the least upper bound of tr(ρW) over a convex set of states.

    minimise x₀  subject to  S_b(x) = constant_b + Σ_i x_i linear_ib ⪰ 0.

Block 0 says x₀ ⪰ W + (terms that are zero on the set), so its multiplier is the extreme state.
Further blocks constrain W when it is a witness that is being optimised too.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..base.types import Flag, Matrix, Scalar
from ..linalg.matrices import eigh

# For an objective of norm 1, a less accurate solution counts as failed. Clarabel stalls near 1e-7.
ACCURACY = 5e-7

Blocks = Complex[Array, "b d d"]
Variables = Float[Array, " n"]


class Program(NamedTuple):
    """A program without its `constant`, which varies within a batch of objectives."""

    linear: Complex[Array, "n b d d"]  # linear[0] is the identity in block 0
    active: Bool[Array, " n"]  # the other variables are padding, with zero matrices

    def blocks(self, constant: Blocks, x: Variables) -> Blocks:
        real, imag = (jnp.tensordot(x, part, 1) for part in (self.linear.real, self.linear.imag))
        return constant + lax.complex(real, imag)


class RawSolution(NamedTuple):
    x: Float[Any, " n"]
    state: Complex[Any, "d d"]  # the multiplier of block 0
    error: Float[Any, ""]  # the solver's duality gap and infeasibility


class Certified(NamedTuple):
    x: Variables
    state: Matrix
    bound: Scalar  # on tr(ρW) over the set; it holds however early the solver stopped
    violation: Scalar  # how far the other blocks are from positive
    solved: Flag
    error: Scalar  # how far the bound may be from the best one
    charge: Scalar  # the part of the bound that pays for an uncertain set


def certify_solution(program: Program, constant: Blocks, raw: RawSolution) -> Certified:
    """Recompute the bound from x alone, by raising x₀ until block 0 is positive."""
    usable = jnp.isfinite(raw.x).all()
    x = jnp.where(usable, raw.x, 0.0) * program.active
    lowest = jax.vmap(eigh)(program.blocks(constant, x))[0][:, 0]
    error = jnp.where(usable, raw.error + jnp.maximum(-lowest.min(), 0.0), jnp.inf)
    violation = -lowest[1:].min(initial=0.0)
    return Certified(x, raw.state, x[0] - lowest[0], violation, error < ACCURACY, error, 0 * x[0])
