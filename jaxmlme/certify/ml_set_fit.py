"""Claims over the ML set: the fit that they start from, and the bounds on means over it."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..base.status import Status, first_failure
from ..base.types import Flag, Integer, Matrices, Matrix, Outcomes, Scalar
from ..estimators.derivatives import with_derivative
from ..estimators.gibbs.exact import ExactSolution, solve_exactly
from ..estimators.gibbs.matching import LEAST_RIDGE, SharesOnFace, point_at, solve_within_constraint
from ..likelihood.dual import Face, gibbs_state_on, rounding
from ..likelihood.misfit import goodness_of, is_misfit
from ..likelihood.problem import Problem
from ..linalg import eigh
from ..matrices import compose, dagger, inner
from ..measurements.cost import is_tiny
from ..measurements.model import Model
from ..runtime.transforms import opaque, select, with_slope_of
from ..sdp.interior import Certified
from ..sdp.sets import MLSet, StateSet, maximise, ml_set

_MOST_CHARGE = 1e-3  # a bound that pays more for the error of the fit holds, but is flagged
_MOST_LEAK = 1e-12  # the weight that ML states may have on the directions that are dropped
_LEAST_DEPTH = 0.1  # a drift of the exponent that is plainly not rounding
_RIDGE = 10 * LEAST_RIDGE  # there is no second try, so stay clear of a failed factorisation
_REFINEMENTS = 2


class MLSetFit(NamedTuple):
    problem: Problem
    rho: Matrix  # the MLME state, with its derivative
    answer: ExactSolution
    misfit: Flag
    status: Integer

    def ml_sets(self) -> tuple[MLSet, MLSet]:
        """The set on the face where the likelihood allows it, and on the face that it fills."""
        problem, answer = lax.stop_gradient((self.problem, self.answer))
        likeliest = jnp.where(answer.matched, problem.wanted, problem.shares(answer.rho))
        error = jnp.where(answer.matched, 0.0, answer.share_error)

        def on(face: Face, tilt: Scalar) -> MLSet:
            return ml_set(problem, answer.rho, face, tilt, likeliest, error)

        outer = on(answer.witness.face, answer.tilt)
        face, leak = without_thin_directions(problem, answer)
        inner = on(face, answer.tilt + jnp.sqrt(leak))
        chosen = select(outer.dimension > 0, inner[1:], outer[1:])
        return outer, MLSet(problem, *chosen)

    def ml_set(self) -> MLSet:
        return self.ml_sets()[1]


def fit_ml_set(model: Model, counts: Outcomes, status: Integer) -> MLSetFit:
    """The exact fit of screened counts, with its derivative."""
    pooled = model.operators.pooled(counts)
    problem = Problem.of(model, pooled)

    @partial(opaque, in_turn=not is_tiny(model.operators))
    def fit(problem: Problem, counts: Outcomes, skip: Array) -> tuple[ExactSolution, Scalar]:
        answer = solve_exactly(problem, skip)
        p = problem.operators.forward(answer.rho)
        return answer, goodness_of(problem, counts, answer.rho, p).p_value

    answer, p_value = fit(problem, counts, status != 0)
    rho, _ = with_derivative(None, model, pooled, answer.rho, answer.point)
    misfit = is_misfit(p_value) & (status == 0)
    status = first_failure(status, answer.status)
    return MLSetFit(problem, rho, answer, misfit, status)


def status_over_ml_set(status: Integer, found: Certified, observables: Array) -> Integer:
    """Add to the fit's status how the programs over its ML set ended."""
    vague = found.charge > _MOST_CHARGE * jnp.linalg.norm(observables, axis=(-2, -1))
    failed = ~found.solved.all()
    return first_failure(
        status, (failed, Status.SDP_FAILED), (vague.any(), Status.REDUCED_ACCURACY)
    )


def bounds_over_ml_set(
    fitted: MLSetFit, observables: Matrices, solver: str
) -> tuple[Certified, Float[Array, "k m"]]:
    """Upper bounds with the states that attain them, and their certificates."""
    region, problem, still = fitted.ml_set(), fitted.problem, lax.stop_gradient(observables)
    found = region.charged(still, maximise(region.states, still, solver))
    multipliers = region.multipliers(found)
    turn = _turn_of_face(region.states, fitted.rho)
    shares = problem.shares(fitted.rho)

    def lagrangian(observable: Array, state: Array, x: Outcomes) -> Array:
        # Danskin: with the optimiser held still, this has the optimal value's derivative.
        state = state + turn @ state + state @ dagger(turn)
        balance = problem.probabilities(state) - shares * inner(state, problem.total)
        return inner(state, observable) + x @ balance

    slope = jax.vmap(lagrangian)(observables, found.state, multipliers)
    certificates = multipliers * lax.stop_gradient(problem.weights)
    certificates = certificates[:, : len(shares) - problem.model.equalities]
    upper = jnp.fmin(found.bound, jax.vmap(eigh)(still)[0][:, -1])
    return found._replace(bound=with_slope_of(upper, slope)), certificates


def _turn_of_face(states: StateSet, rho: Array) -> Array:
    """Zero, with the derivative (1 − P) dρ ρ⁺ that carries the face P along with ρ."""
    still = lax.stop_gradient(rho)
    values, vectors = eigh(still)
    inverse = compose((values > 1e-12) / jnp.maximum(values, 1e-12), vectors)
    return compose(1.0 * ~states.face, states.basis) @ (rho - still) @ inverse


def without_thin_directions(problem: Problem, answer: ExactSolution) -> tuple[Face, Scalar]:
    """A face without the directions that the ML set barely uses, and a bound on their weight.

    Exact probabilities of a singular state have such directions. Matching drives their exponents
    down without end, along some D = Σ z_j Π_j with tr(σD) = 0 for every ML state σ. If D has no
    large positive eigenvalue, σ has almost no weight where D is very negative.
    """
    u, face = answer.witness
    target = SharesOnFace(face, problem.wanted, jnp.float64(0.0))
    point = point_at(problem, target, u, gibbs_state_on(face, problem.combine(u)))
    state, z = point.state, u
    # Take from the exponent all that the state feels.
    for _ in range(_REFINEMENTS):
        felt = state.kernel * state.centred(state.to_eigenbasis(problem.combine(z)))
        felt *= jnp.outer(face.inside, face.inside)
        rhs = problem.probabilities(state.from_eigenbasis(felt))
        z -= solve_within_constraint(problem, target, point, jnp.float64(_RIDGE), rhs)

    z = jnp.where(answer.matched & jnp.isfinite(z).all(), z, 0.0)
    columns = face.basis * face.inside
    drift = dagger(columns) @ problem.combine(z) @ columns
    depths, turn = eigh(drift - (1 + jnp.linalg.norm(drift)) * jnp.diag(~face.inside))
    excess = jnp.maximum(depths[-1], 0.0) + rounding(problem, z)
    inside = face.inside & (depths > -jnp.maximum(excess / _MOST_LEAK, _LEAST_DEPTH))
    leak = excess / jnp.where(face.inside & ~inside, -depths, jnp.inf).min()
    return Face(face.basis @ turn, inside), leak
