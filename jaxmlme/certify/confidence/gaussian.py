"""Claims from means with Gaussian errors σ, in which a test takes the place of the bets.

With z standard normal, y + τσz and y − σz/τ are independent. The first predicts which combination
Σ c_j μ_j of the true means to test, and the second bounds it from below.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Complex, PRNGKeyArray

from ...likelihood.problem import Problem
from ...linalg.lapack import svd
from ...linalg.matrices import Matrix, Scalar, eigh, pack, trace, unpack
from ...measurements.grouping import Outcomes
from ...runtime.transforms import select
from .betting import Place, Table, Winnings
from .linear import LinearBound
from .rivals import hedged, likeliest, shares_of
from .splitting import key_for
from .tolerance import Apparatus

_SPENT = 0.6  # of the risk. At 95% the rest covers stated errors that are up to a tenth too small
_TAU = 2.0  # a fifth of the information predicts
_PREDICTION_NATS, _FIT_NATS = 0.1, 1e-3
_UNSEEN, _IN_SPAN = 1e-10, 1e-8  # a singular value, and a remainder, relative to the largest
_AMPLIFIED = 3.0  # the error of a direct bound, in typical errors, beyond which positivity helps


def table_of_values(problem: Problem, values: Outcomes, key: PRNGKeyArray | None) -> Table:
    errors, worth = _errors(problem), problem.measurement._worth
    digits = lax.bitcast_convert_type(values, jnp.uint32).sum(axis=1)
    noise = errors * jax.random.normal(key_for(1.0 * digits, key), errors.shape)
    shots = jnp.sum(errors[1:] ** -2) / jnp.array([1 + _TAU**2, 1])

    def predict(lane: tuple[Outcomes, Scalar, Scalar]) -> tuple:
        seen, shots, nats = lane
        state = likeliest(problem, seen, nats / worth)
        state = select(nats == _FIT_NATS, state, hedged(problem, state, shots))
        return shares_of(problem, state), state

    seen = jnp.stack([problem.wanted + _TAU * noise, problem.wanted])
    predictions, states = lax.map(predict, (seen, shots, jnp.array([_PREDICTION_NATS, _FIT_NATS])))
    return Table((problem.wanted - noise / _TAU)[None, None], predictions, states, shots)


def tested(problem: Problem, table: Table, place: Place, risk: Scalar) -> Winnings:
    sigmas = -ndtri(_SPENT * risk) * (1 + _TAU**-2) ** 0.5
    q, state, shots = jax.tree.map(lambda a: a[0], table[1:])
    proof, _, done = place(q, state, shots, sigmas**2 / (2 * problem.measurement._worth))
    least = proof.d @ table.chunks[0, 0] - sigmas * jnp.linalg.norm(proof.d * _errors(problem))
    proof = proof._replace(d=proof.d.at[0].set(-least))
    return Winnings(jax.tree.map(lambda a: a[None], proof), None, done)


def direct_bounds(
    problem: Problem, observables: Complex[Array, "k d d"], risk: float
) -> LinearBound:
    """For O in the measured span: its least-squares estimate, plus so many standard errors."""
    errors, identity = _errors(problem)[1:], jnp.eye(problem.dim) + 0j
    rows = problem.measurement._packed(identity)[1:] / errors[:, None]
    left, sizes, right = svd(rows)
    inverses = jnp.where(sizes > _UNSEEN * sizes[0], 1 / jnp.maximum(sizes, 1e-300), 0.0)

    def one(observable: Matrix) -> LinearBound:
        centre = trace(observable) / problem.dim
        traceless = pack(observable - centre * identity)
        weights = left @ (inverses * (right @ traceless))
        size, leftover = (jnp.linalg.norm(a) for a in (traceless, traceless - weights @ rows))
        error, c = jnp.linalg.norm(weights), jnp.append(centre, weights / errors)
        upper = c @ problem.wanted - ndtri(_SPENT * risk) * error + leftover
        tight = error <= _AMPLIFIED * errors.max() * size / problem.dim**0.5
        applies = (leftover <= _IN_SPAN * size) & tight
        return LinearBound(upper, (-c).at[0].add(upper), applies, tight)

    return jax.vmap(one)(observables)


def apparatus_of_values(problem: Problem) -> Apparatus:
    """A tolerance ε lets each mean be off by ε times half the range of its observable."""
    operators = unpack(problem.measurement._packed(jnp.eye(problem.dim) + 0j))
    norms, zero = jnp.ptp(jax.vmap(eigh)(operators)[0], axis=1) / 2, jnp.float64(0.0)
    return Apparatus(problem, jnp.array(False), norms > 0, norms, zero + 1, None, zero)


def tolerance_of_values(apparatus: Apparatus, rho: Matrix, allowed: Scalar) -> Scalar:
    """The least ε that brings the χ² of this state down to `allowed`."""
    problem = apparatus.problem
    misses = jnp.abs(problem.shares(rho) - problem.wanted)

    def halve(step: Array, tolerance: Scalar) -> Scalar:
        left = jnp.maximum(misses - tolerance * apparatus.norms, 0.0)[1:] / _errors(problem)[1:]
        return tolerance + jnp.sign(left @ left - allowed) / 2.0 ** (step + 2)

    return lax.fori_loop(0, 30, halve, jnp.float64(0.5))


def _errors(problem: Problem) -> Outcomes:
    errors = problem.measurement._errors
    assert errors is not None
    return errors
