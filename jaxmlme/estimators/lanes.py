"""The first attempt on the counts of a small state, by the solvers across vector lanes.

1. Look for a state of full rank that matches the frequencies.
2. If there is none, find some ML state by projected gradient.
3. Unless the outcomes determine the state, match its probabilities on the face of the ML set.

The answer is kept only if it is well conditioned and its certificates are tight. It is then as
exact as that of the Gibbs path, which takes the other members.
"""

from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base import speed
from ..base.status import Status, first_failure
from ..base.types import Flag, Matrix, Outcomes, Scalar
from ..likelihood.certificates import Certificate, certify, gap_of
from ..likelihood.dual import Face, Witness
from ..likelihood.problem import Problem
from ..linalg import eigh
from ..matrices import pack, trace, unpack
from ..measurements.cost import is_tall
from ..measurements.operators import OperatorMap
from ..native import lanes
from ..physics.strings import Strings
from ..runtime.transforms import only_if, select
from .derivatives import on_path
from .protocol import Method, Solution, Start

# Projected gradient's goal, if the outcomes determine the state and if its curvature may be faint.
_GOAL, _FAINT_GOAL = 1e-11, 1e-13
_SHORTFALL = 5.0  # by which the rounding of short steps may make it miss that goal
_SHARE_ERROR = 100 * _FAINT_GOAL
_MATCHED = 1e-11  # the sum of the differences between shares that are equal
_ON_FACE = 1e-9  # a smaller slack is 0
_CLEAR_WEIGHT, _CLEAR_SLACK = 1e-7, 1e-5  # below both, a small residual is no small error
_RARE = 1e-7  # of an outcome's trace; the rounding of a smaller share would pass for a slack
_MOST_SENSITIVE = 1e3  # the largest u; a larger one shows outcomes that are nearly dependent
_GAP, _GAMMA, _ENTROPY_GAP = 1e-10, 1e-8, 1e-7


@dataclass(frozen=True)
class AcrossLanes(Method):
    """What "auto" tries first on small problems."""

    _name = "gibbs"
    _gives_point = True

    def _shares_calls(self, operators: OperatorMap) -> bool:
        return True

    def _accepts(self, found: Certificate) -> Flag:
        return (found.gap < _GAP) & (found.gamma < _GAMMA) & (found.entropy_gap < _ENTROPY_GAP)

    def _solve(self, problem: Problem, start: Start) -> Solution:
        operators, wanted = problem.operators, ~jnp.asarray(start.skip)
        rows, unique = operators.rows(), jnp.asarray(operators.determines(problem.observed))

        may_match = ~unique & jnp.all(problem.unobserved == 0) & (not is_tall(operators))
        direct = _match(problem, rows, wanted & may_match, Face.whole(problem.dim), problem.wanted)
        goal = jnp.where(unique, _GOAL, _FAINT_GOAL)
        ascent = _ascend(problem, rows, wanted & ~direct.arrived, goal)
        likely = _as_state(jnp.where(direct.arrived, direct.state, ascent.state))

        values, basis = problem.split(likely)
        slacks, face = -values, Face(basis, values > -_ON_FACE)
        in_time = (ascent.steps > 0) & (ascent.steps < speed.ASCENT_STEPS)
        climbed = in_time & (ascent.residual < _SHORTFALL * goal)
        second = _match(problem, rows, climbed & ~unique, face, problem.shares(likely))
        mixed = select(direct.arrived, direct, second)
        rho = jnp.where(mixed.arrived, _as_state(mixed.state), likely)

        weights, u = eigh(rho)[0], mixed.u / jnp.where(problem.observed, problem.traces, 1.0)
        clear = jnp.all(jnp.where(face.inside, weights > _CLEAR_WEIGHT, slacks > _CLEAR_SLACK))
        clear &= jnp.all(problem.frequencies >= _RARE * problem.traces)
        steady = mixed.arrived & clear & (jnp.abs(mixed.u).max() < _MOST_SENSITIVE)

        # Where no two states have the same probabilities, the gap is all that there is to certify.
        witness, zero = Witness(u, face), jnp.float64(0.0)
        plain = Certificate(gap_of(problem, rho), zero, zero, jnp.array(False))
        certificate = only_if(~unique, partial(certify, problem, rho, witness), plain)
        # That entropy gap is for these shares, and the ML shares may differ by the ascent's error.
        drift = jnp.where(climbed & ~unique, _SHARE_ERROR * (1 + jnp.abs(mixed.u).sum()), 0.0)
        certificate = certificate._replace(entropy_gap=certificate.entropy_gap + drift)

        # A wide ML set on a face that the counts tilt may slope more gently than rounding can show.
        excess = jnp.abs(problem.shares(rho) - problem.wanted).sum()
        pinned = problem.is_pressed(rho) & ~certificate.can_jump
        steady &= face.inside.all() | pinned | (excess < _MATCHED)
        kept = jnp.where(unique, climbed, steady)
        status = first_failure((~kept, Status.REDUCED_ACCURACY))
        steps = direct.steps + ascent.steps + second.steps
        return Solution(rho, status, steps, on_path(problem, rho, u), certificate=certificate)


def _as_state(packed: lanes.Packed) -> Matrix:
    """The state of a solver's answer, or the maximally mixed one if it was not needed."""
    sigma = unpack(packed)
    found, dim = trace(sigma) > 0, len(sigma)
    return jnp.where(found, sigma / jnp.where(found, trace(sigma), 1.0), np.eye(dim) / dim)


def _ascend(problem: Problem, rows: lanes.Rows, needed: Flag, goal: Scalar) -> lanes.Ascent:
    operators, dim = problem.operators, problem.dim
    traces = operators.traces()
    sizes = jnp.where(traces > 0, traces, 1.0)
    unit_rows, coordinates = rows / sizes[:, None], np.eye(dim**2)
    if operators.rotates:  # such operators are short sums of Pauli strings
        coordinates = _pauli_strings(dim)
        unit_rows @= coordinates.T
    data = problem.frequencies, problem.weights * traces, traces / sizes / dim, goal
    return lanes.ascend(
        needed, unit_rows, lanes.Likelihood(~problem.loses_counts, *data), coordinates
    )


@cache
def _pauli_strings(dim: int) -> Float[np.ndarray, "d*d d*d"]:
    qubits = dim.bit_length() - 1
    matrices: Any = Strings.on(range(qubits), qubits).matrices()
    return np.asarray(pack(matrices)) / dim**0.5


def _match(
    problem: Problem, rows: lanes.Rows, needed: Flag, face: Face, shares: Outcomes
) -> lanes.Matched:
    """The most mixed state on the face with these shares. Its constraints are of order 1."""
    inverses = problem.observed / jnp.where(problem.observed, problem.traces, 1.0)
    scales, total = inverses * problem.weights, pack(problem.total)
    constraints = lanes.Constraints(face.basis * face.inside, scales, inverses * shares, total)
    return lanes.match(needed, rows, constraints)
