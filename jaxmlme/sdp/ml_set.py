"""The ML set as a program, and what its uncertainty adds to each bound.

The set comes from a fit, so its face and its shares q are a little wrong. With multipliers x and
L = O + Σ x_j (Π_j − q_j G), every true ML state σ has

    tr(σO) ≤ λ_max(L on the face) + 2·tilt·‖L across its edge‖ + tilt²·‖L‖ + Σ |x_j|·error_j.

The program finds the first term, and the others are the charge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..likelihood.dual import Face
from ..likelihood.problem import Problem
from ..linalg.lapack import svd
from ..linalg.matrices import EPS, Matrix, Scalar, dagger, pack, unpack
from ..measurements.grouping import Outcomes
from .program import Certified
from .sets import Matrices, StateSet

_WEAKEST = 1e-10  # a constraint weaker than this is rounding
# A wrong face invents constraints of the size of its tilt. Dropping a true one only widens the set.
_TILT_MARGIN = 30.0
_SHARE_ROUNDING = 2 * EPS
_SOLVER_SLACK = 10.0  # no solver need be this many times more exact than the set is known


class MLSet(NamedTuple):
    problem: Problem
    states: StateSet
    to_outcomes: Float[Array, "m n"]  # constraint i is Σ_j to_outcomes_ji (Π_j − q_j G)
    shares: Outcomes  # q
    errors: Outcomes  # bounds on the errors of q
    tilt: Scalar  # a bound on the amplitude of an ML state off the face

    @property
    def dimension(self) -> Array:
        return self.states.face.sum() ** 2 - 1 - self.states.active.sum()

    def free_directions(self) -> tuple[Complex[Array, "d*d d d"], Bool[Array, " d*d"]]:
        """An orthonormal basis of the directions within the set, first in the list."""
        face, rows = self.states.face, pack(self.states.constraints)
        unit = jnp.diag(face).ravel() / jnp.sqrt(face.sum())
        unit -= (rows @ unit) @ rows
        rows = jnp.vstack([rows, unit / jnp.linalg.norm(unit)])
        _, sizes, directions = svd(jnp.diag(jnp.outer(face, face).ravel()) - rows.T @ rows)
        return unpack(directions * (sizes > 0.5)[:, None]), sizes > 0.5

    def multipliers(self, found: Certified) -> Float[Array, "k m"]:
        return found.x[:, 1 : 1 + self.to_outcomes.shape[1]] @ self.to_outcomes.T

    def charges(self, observables: Matrices, found: Certified) -> Float[Array, " k"]:
        problem, basis, face = self.problem, self.states.basis, self.states.face

        def charge(observable: Matrix, x: Outcomes) -> Scalar:
            whole = observable + problem.combine(x) - (x @ self.shares) * problem.total
            across = jnp.linalg.norm(dagger(basis * ~face) @ whole @ (basis * face))
            moved = 2 * self.tilt * across + 2 * self.tilt**2 * jnp.linalg.norm(whole)
            return moved + jnp.abs(x) @ self.errors

        return jax.vmap(charge)(observables, self.multipliers(found))

    def charged(self, observables: Matrices, found: Certified) -> Certified:
        """The same solutions, with bounds that hold over the true ML set."""
        charges = self.charges(observables, found)
        solved = found.solved | (found.error < _SOLVER_SLACK * charges)
        return found._replace(bound=found.bound + charges, solved=solved, charge=charges)


def share_constraints(
    problem: Problem, rho: Matrix, states: StateSet
) -> tuple[Float[Array, "m d*d"], Outcomes, Outcomes]:
    """The packed (Π_j − q_j G)/tr Π_j on the face; each 1/tr Π_j; and q, the shares of ρ there."""
    inside, total = pack(states.restrict(rho)), pack(states.restrict(problem.total))
    rows = problem.measurement._packed(states.basis) * problem.observed_weights[:, None]
    rows *= jnp.outer(states.face, states.face).ravel()
    shares = rows @ inside / (total @ inside)
    scales = jnp.where(problem.binding, 1 / jnp.where(problem.binding, problem.traces, 1.0), 0.0)
    return (rows - jnp.outer(shares, total)) * scales[:, None], scales, shares


def ml_set(
    problem: Problem, rho: Matrix, face: Face, tilt: Scalar, likeliest: Outcomes, error: Scalar
) -> MLSet:
    """The states on the face that give every observed outcome the same share as ρ does.

    The true shares are within error·tr Π_j of `likeliest`.
    """
    whole = StateSet(*face, jnp.zeros((0, *rho.shape), complex), face.inside[:0], None)
    rows, scales, shares = share_constraints(problem, rho, whole)
    left, sizes, right = svd(rows)
    active = sizes > _WEAKEST + _TILT_MARGIN * tilt
    to_outcomes = scales[:, None] * left * active / jnp.where(active, sizes, 1.0)
    states = whole._replace(constraints=unpack(right * active[:, None]), active=active)
    errors = (
        jnp.abs(shares - problem.preserved(likeliest)) + (error + _SHARE_ROUNDING) * problem.traces
    )
    return MLSet(problem, states, to_outcomes, shares, errors, tilt)
