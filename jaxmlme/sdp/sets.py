"""Convex sets of states, and the extremes of linear functions over them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex

from ..likelihood.problem import Problem
from ..linalg.matrices import Matrix, Scalar, dagger, inner, trace, unpack
from . import clarabel, interior
from .program import Certified, Likelihood, Program, RawSolution, certify_solution

Matrices = Complex[Array, "k d d"]
Solver = Callable[[Program, Array], RawSolution]

SOLVERS: dict[str, Solver] = {"jax": interior.solve, "clarabel": clarabel.solve}

# Off the face the objective is −2, below any value of a W with norm 1, so no optimum goes there.
_OFF_FACE = 2.0


class StateSet(NamedTuple):
    """States on a face with tr(ρA_i) = 0 for each constraint, or else a likelihood region.

    Sizes are static, so the face and the independent constraints are masks rather than slices.
    """

    basis: Matrix
    face: Bool[Array, " d"]  # the columns of `basis` that states may use
    constraints: Complex[Array, "n d d"]  # in that basis
    active: Bool[Array, " n"]
    likelihood: Likelihood | None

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


def likelihood_region(problem: Problem, radius: Scalar) -> StateSet:
    """The states with KL(f ‖ p) ≤ radius."""
    basis = jnp.eye(problem.dim, dtype=complex)
    operators = unpack(problem.measurement._packed(basis) * problem.observed_weights[:, None])
    outcomes = problem.measurement.outcomes - problem.measurement._equalities
    likelihood = Likelihood(problem.frequencies[:outcomes], radius, problem.total)
    return StateSet(basis, jnp.ones(problem.dim, bool), operators, problem.binding, likelihood)


def _program(states: StateSet, family: WitnessFamily | None) -> Program:
    identity = jnp.eye(len(states.face), dtype=complex)
    linear = jnp.concatenate([identity[None], -states.constraints])[:, None]
    active = jnp.pad(states.active, (1, 0), constant_values=True)
    start = jnp.zeros(len(active))
    if states.likelihood is not None:
        start = active / jnp.sqrt(jnp.minimum(states.likelihood.radius, 1.0))
    if family is not None:
        variables, blocks = family.block_linear.shape[:2]
        own = jnp.concatenate([-states.restrict(family.linear)[:, None], family.block_linear], 1)
        linear = jnp.concatenate([jnp.pad(linear, [(0, 0), (0, blocks), (0, 0), (0, 0)]), own])
        active = jnp.pad(active, (0, variables), constant_values=True)
        start = jnp.pad(start, (0, variables))
    return Program(linear, active, start, states.likelihood)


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
    return found._replace(
        x=found.x * norms[:, None], bound=means + norms * found.bound, error=norms * found.error
    )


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
