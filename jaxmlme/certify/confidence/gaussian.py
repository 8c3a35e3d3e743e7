"""Claims from means with Gaussian errors σ, in which a test takes the place of the bets.

With z standard normal, y + τσz and y − σz/τ are independent. The first predicts which combination
Σ c_j μ_j of the true means to test, and the second bounds it from below.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Complex

from ...base import policy
from ...base.types import Integer, Key, Matrix, Outcomes, Scalar
from ...likelihood.misfit import goodness_of, is_misfit
from ...likelihood.problem import Problem
from ...linalg import eigh
from ...matrices import pack, trace
from ...measurements.model import Model
from ...measurements.values import Gaussian
from ...native.factorisations import svd
from ...runtime.transforms import select
from .betting import Inequalities, Splits, Tangent, against_mean, key_for
from .rivals import hedged, likeliest, shares_of
from .statistics import CountStatistics, LinearBound, Terms
from .tolerance import Apparatus

_TAU = 2.0  # a fifth of the information predicts
_PREDICTION_NATS, _FIT_NATS = 0.1, 1e-3
_UNSEEN, _IN_SPAN = 1e-10, 1e-8  # a singular value, and a remainder, relative to the largest
_AMPLIFIED = 3.0  # the error of a direct bound, in typical errors, beyond which positivity helps


def summarise_values(
    model: Model, values: Outcomes, status: Integer, terms: Terms, betting: bool
) -> CountStatistics:
    problem, zero = Problem.of(model, values), jnp.float64(0.0)
    splits = _split_values(problem, values, terms.key)
    rho, p = splits.rho, model.operators.forward(splits.rho)
    goodness = goodness_of(problem, values, rho, p)
    misfit, whole = is_misfit(goodness.p_value) & (status == 0), jnp.array(True)
    # A tolerance ε lets each mean be off by ε times half the range of its observable.
    norms = jnp.ptp(jax.vmap(eigh)(model.operators.dense())[0], axis=1) / 2
    apparatus = Apparatus(problem, jnp.array(False), norms > 0, norms, zero + 1, None, zero)
    least = jnp.where(misfit, _tolerance_of_values(apparatus, rho, goodness.allowed), 0.0)
    deviance = model.noise.deviance(model.grouping, values, p)
    return CountStatistics(
        problem, values, terms, splits, rho, apparatus, deviance, misfit, least, whole, status
    )


def _noise(problem: Problem) -> Gaussian:
    return cast(Gaussian, problem.noise)


def _split_values(problem: Problem, values: Outcomes, key: Key) -> Splits:
    errors, worth = _noise(problem).row_errors, _noise(problem).effective_shots
    digits = lax.bitcast_convert_type(values, jnp.uint32).sum(axis=1)
    noise = errors * jax.random.normal(key_for(1.0 * digits, key), errors.shape)
    shots = jnp.sum(errors[1:] ** -2) / jnp.array([1 + _TAU**2, 1])

    def predict(given: tuple[Outcomes, Scalar, Scalar]) -> tuple:
        seen, shots, nats = given
        state = likeliest(problem, seen, nats / worth)
        state = select(nats == _FIT_NATS, state, hedged(problem, state, shots))
        return shares_of(problem, state), state

    seen = jnp.stack([problem.wanted + _TAU * noise, problem.wanted])
    predictions, states = lax.map(predict, (seen, shots, jnp.array([_PREDICTION_NATS, _FIT_NATS])))
    return Splits((problem.wanted - noise / _TAU)[None, None], predictions, states, shots)


def by_gaussian_test(
    statistics: CountStatistics, splits: Splits, observable_at: Tangent, risk: Scalar, _: Any
) -> Inequalities:
    """The inequality that the second part of the values proves, as the first part chose it."""
    problem, noise = statistics.problem, _noise(statistics.problem)
    sigmas = -ndtri(policy.GAUSSIAN_RISK * risk) * (1 + _TAU**-2) ** 0.5
    rule = against_mean(problem, observable_at, splits.seen[-1], _pulls)
    q, state, shots = jax.tree.map(lambda a: a[0], splits[1:])
    proof, _, done = rule(q, state, shots, sigmas**2 / (2 * noise.effective_shots))
    least = proof.d @ splits.chunks[0, 0] - sigmas * jnp.linalg.norm(proof.d * noise.row_errors)
    proof = proof._replace(d=proof.d.at[0].set(-least))
    return Inequalities(jax.tree.map(lambda a: jnp.asarray(a)[None], proof), None, done)


def _pulls(problem: Problem, q: Outcomes, p: Outcomes) -> Outcomes:
    return -problem.noise.divergence(p, q)[1]


def least_squares_bounds(
    statistics: CountStatistics, observables: Complex[Array, "k d d"], risk: float
) -> LinearBound:
    """Upper bounds in the measured span: least-squares estimates, plus so many standard errors."""
    problem = statistics.problem
    errors, identity = _noise(problem).row_errors[1:], jnp.eye(problem.dim) + 0j
    rows = problem.operators.rows()[1:] / errors[:, None]
    left, sizes, right = svd(rows)
    inverses = jnp.where(sizes > _UNSEEN * sizes[0], 1 / jnp.maximum(sizes, 1e-300), 0.0)

    def one(observable: Matrix) -> LinearBound:
        centre = trace(observable) / problem.dim
        traceless = pack(observable - centre * identity)
        weights = left @ (inverses * (right @ traceless))
        size, leftover = (jnp.linalg.norm(a) for a in (traceless, traceless - weights @ rows))
        error, c = jnp.linalg.norm(weights), jnp.append(centre, weights / errors)
        upper = c @ problem.wanted - ndtri(policy.GAUSSIAN_RISK * risk) * error + leftover
        tight = error <= _AMPLIFIED * errors.max() * size / problem.dim**0.5
        applies = (leftover <= _IN_SPAN * size) & tight
        return LinearBound(upper, (-c).at[0].add(upper), applies, tight)

    return jax.vmap(one)(observables)


def _tolerance_of_values(apparatus: Apparatus, rho: Matrix, allowed: Scalar) -> Scalar:
    """The least ε that brings the χ² of this state down to `allowed`."""
    problem = apparatus.problem
    misses = jnp.abs(problem.shares(rho) - problem.wanted)

    def halve(step: Array, tolerance: Scalar) -> Scalar:
        left = jnp.maximum(misses - tolerance * apparatus.norms, 0.0)[1:]
        left /= _noise(problem).row_errors[1:]
        return tolerance + jnp.sign(left @ left - allowed) / 2.0 ** (step + 2)

    return lax.fori_loop(0, 30, halve, jnp.float64(0.5))
