"""The entropy's certificate for a state that comes without a witness."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..likelihood.certificates import (
    Counts,
    States,
    certificate_bytes,
    certify_matrix_free,
    entropy_gap_of,
    evaluate,
    likelihood_of,
)
from ..likelihood.cost import is_affordable
from ..likelihood.dual import Witness
from ..likelihood.problem import Problem
from ..linalg.matrices import EPS, Matrix, Scalar, compose
from ..measurements.base import Measurement
from .gibbs.matching import MAX_STEPS, Target, match_shares

_MOST_NOISE = 1e-9  # a larger allowance for the face's error would loosen the bound
_SHARE_ERROR = 10.0  # the relative error of a state's probabilities, in units of its gap
_LEAST_GAP = 1e-12


def entropy_gap(measurement: Measurement, counts: Counts, rho: States) -> Float[Array, "..."]:
    """An upper bound on the entropy of the MLME state, less that of ρ. Leading axes broadcast.

    For a state in the ML set, the trace distance to the MLME state is at most √(entropy_gap/2).
    A state whose `gap` is above 1e-8 says too little about that set, and gets log D − S(ρ).

    Examples:
        >>> m, counts = jm.Pauli(["Z"]), [50, 50]
        >>> plus = np.full((2, 2), 0.5)
        >>> print(f"{jm.entropy_gap(m, counts, plus):.4f}")
        0.6931
    """
    return evaluate(entropy_gap_alone, measurement, counts, rho, certificate_bytes(measurement))


def entropy_gap_alone(problem: Problem, rho: Matrix) -> Scalar:
    if not is_affordable(problem.measurement):
        return certify_matrix_free(problem, rho).entropy_gap
    gap, face, tilt = likelihood_of(problem, rho)
    projector = compose(1.0 * face.inside, face.basis)
    shares = problem.on_equalities(0.0, problem.shares(projector @ rho @ projector))
    target = Target(face, shares, jnp.minimum(tilt, _MOST_NOISE) + EPS)
    u = match_shares(problem, target, ~jnp.isfinite(gap), jnp.int32(0), MAX_STEPS).point.u
    charge = _SHARE_ERROR * jnp.maximum(gap, _LEAST_GAP) * (1 + jnp.abs(u) @ shares)
    return entropy_gap_of(problem, rho, gap, Witness(u, face), charge)
