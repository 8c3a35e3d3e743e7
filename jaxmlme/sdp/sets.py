"""Convex sets of states, the extremes of linear functions over them, and the ML set as one.

The ML set comes from a fit, so its face and its shares q are a little wrong. With multipliers x and
L = O + Σ x_j (Π_j − q_j G), every true ML state σ has

    tr(σO) ≤ λ_max(L on the face) + 2·tilt·‖L across its edge‖ + tilt²·‖L‖ + Σ |x_j|·error_j.

The program finds the first term, and the others are the charge.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..base.types import Matrices, Matrix, Outcomes, Scalar
from ..likelihood.dual import Face
from ..likelihood.problem import Problem
from ..matrices import EPS, dagger, inner, pack, trace, unpack
from ..native.factorisations import svd
from . import clarabel, interior
from .interior import Certified, Program, RawSolution, certify_solution

Solver = Callable[[Program, Array], RawSolution]

SOLVERS: dict[str, Solver] = {"jax": interior.solve, "clarabel": clarabel.solve}

# Off the face the objective is −2, below any value of a W with norm 1, so no optimum goes there.
_OFF_FACE = 2.0
_WEAKEST = 1e-10  # a constraint weaker than this is rounding
# A wrong face invents constraints of the size of its tilt. Dropping a true one only widens the set.
_TILT_MARGIN = 30.0
_SHARE_ROUNDING = 2 * EPS
_SOLVER_SLACK = 10.0  # no solver need be this many times more exact than the set is known


class StateSet(NamedTuple):
    """States on a face with tr(ρA_i) = 0 for each constraint.

    Sizes are static, so the face and the independent constraints are masks rather than slices.
    """

    basis: Matrix
    face: Bool[Array, " d"]  # the columns of `basis` that states may use
    constraints: Complex[Array, "n d d"]  # in that basis
    active: Bool[Array, " n"]

    def restrict(self, a: Matrices) -> Matrices:
        return dagger(self.basis) @ a @ self.basis * jnp.outer(self.face, self.face)

    def extend(self, a: Matrices) -> Matrices:
        return self.basis @ (a * jnp.outer(self.face, self.face)) @ dagger(self.basis)


class WitnessFamily(NamedTuple):
    """W = constant + Σ v_i linear_i, over the v that keep some further blocks positive."""

    constant: Matrix
    linear: Complex[Array, "v d d"]
    block_constant: Complex[Array, "b d d"]  # positive definite
    block_linear: Complex[Array, "v b d d"]


def require_solver(solver: str) -> None:
    if not isinstance(solver, str) or solver not in SOLVERS:
        raise ValueError(f"`solver` is {solver!r}. Choose 'jax' or 'clarabel'.")


def _program(states: StateSet, family: WitnessFamily | None) -> Program:
    identity = jnp.eye(len(states.face), dtype=complex)
    linear = jnp.concatenate([identity[None], -states.constraints])[:, None]
    active = jnp.pad(states.active, (1, 0), constant_values=True)
    if family is not None:
        variables, blocks = family.block_linear.shape[:2]
        own = jnp.concatenate([-states.restrict(family.linear)[:, None], family.block_linear], 1)
        linear = jnp.concatenate([jnp.pad(linear, [(0, 0), (0, blocks), (0, 0), (0, 0)]), own])
        active = jnp.pad(active, (0, variables), constant_values=True)
    return Program(linear, active)


def _solve(states: StateSet, program: Program, constants: Array, solver: str) -> Certified:
    constants = constants.at[:, 0].add(jnp.diag(_OFF_FACE * ~states.face))
    raw = SOLVERS[solver](program, constants)
    found = jax.vmap(lambda c, r: certify_solution(program, c, r))(constants, raw)
    extreme = states.extend(found.state)
    return found._replace(state=extreme / trace(extreme)[:, None, None])


def maximise(states: StateSet, observables: Matrices, solver: str) -> Certified:
    """For each observable, an upper bound on its mean over the set, and a state that attains it."""
    dim = len(states.face)
    means = trace(observables) / dim
    centred = observables - means[:, None, None] * jnp.eye(dim)
    norms = jnp.maximum(jnp.sqrt(inner(centred, centred)), 1e-100)
    constants = -states.restrict(centred / norms[:, None, None])[:, None]
    found = _solve(states, _program(states, None), constants, solver)
    x, bound = found.x * norms[:, None], means + norms * found.bound
    return found._replace(x=x, bound=bound, error=norms * found.error)


def best_witness(states: StateSet, family: WitnessFamily, solver: str) -> tuple[Matrix, Certified]:
    """The member of the family whose largest mean over the set is least."""
    constant = jnp.concatenate([-states.restrict(family.constant)[None], family.block_constant])
    found = _solve(states, _program(states, family), constant[None], solver)
    found = jax.tree.map(lambda a: a[0], found)
    witness = family.constant + jnp.tensordot(found.x[-len(family.linear) :], family.linear, 1)
    # W = P + Q^Γ, and each part may lack `violation` of being positive.
    shift = 2 * found.violation
    return witness + shift * jnp.eye(len(witness)), found._replace(bound=found.bound + shift)


def program_bytes(dim: int, variables: int, blocks: int = 1) -> float:
    return 8.0 * (14 * variables * blocks * dim**2 + 6 * variables**2)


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
    rows = problem.operators.rows(states.basis) * problem.observed_weights[:, None]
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
    whole = StateSet(*face, jnp.zeros((0, *rho.shape), complex), face.inside[:0])
    rows, scales, shares = share_constraints(problem, rho, whole)
    left, sizes, right = svd(rows)
    active = sizes > _WEAKEST + _TILT_MARGIN * tilt
    to_outcomes = scales[:, None] * left * active / jnp.where(active, sizes, 1.0)
    states = whole._replace(constraints=unpack(right * active[:, None]), active=active)
    errors = jnp.abs(shares - problem.on_exact_equalities(0.0, likeliest))
    errors += (error + _SHARE_ROUNDING) * problem.traces
    return MLSet(problem, states, to_outcomes, shares, errors, tilt)
