"""Refit new counts near a fit of full rank, without letting them make it collapse.

Incomplete counts that no state of full rank can match press the ML set on to a small face. The
exact estimate then loses much of its entropy, for a gain in likelihood that no test could see.
This refit maximises t·log L(ρ)/N − S(ρ ‖ fit) instead. Its result has the largest entropy for its
own probabilities, as the fit has, and it tends to the exact estimate as t grows.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..likelihood.cost import is_quick, matrix_free_bytes
from ..likelihood.dual import gibbs_state
from ..likelihood.problem import make_problem
from ..likelihood.span import SUPPORT
from ..linalg.matrices import Matrix, Scalar, compose, eigh, hermitian_part
from ..measurements.base import Measurement
from ..measurements.grouping import Outcomes
from ..measurements.qubits.pauli import Pauli
from ..optimize.lbfgs import lbfgs
from ..physics.states import Matrices, held_factor
from ..runtime.batching import run
from ..runtime.transforms import opaque
from .result import Fit

# t for each setting. A change that one setting sees in full is damped by one part in this many.
_STIFFNESS = 500.0
_MOST_SHOTS = 40 * _STIFFNESS  # in a setting
_TOLERANCE = 3e-3  # of the gradient, in units of the noise that the counts have in one direction
_STEPS, _MEMORY = 3000, 40


def can_collapse(measurement: Measurement, shots: Float[Array, "*batch s"], fit: Fit) -> bool:
    """Whether these concrete fits call for damping. Small problems are always refitted exactly."""
    # Blurred outcomes, and the faint eigenvalues that many shots resolve, would be damped too.
    sharp = isinstance(measurement, Pauli) and measurement.readout is None
    if not sharp or is_quick(measurement) or np.max(shots) > _MOST_SHOTS:
        return False
    if held_factor(fit) is not None or measurement._may_determine or not np.all(fit.converged):
        return False
    return bool(np.linalg.eigvalsh(fit.rho).min() > SUPPORT)


def damped_refits(
    measurement: Measurement, counts: Float[Array, "n *batch m"], fit: Fit
) -> tuple[Matrices, Bool[Array, "n *batch"]]:
    """The states, and whether each converged."""
    shape, square = counts.shape[:-1], fit.rho.shape[-2:]
    members = counts, np.broadcast_to(fit.rho, shape + square)
    sizes = {"work_bytes": matrix_free_bytes(measurement), "result_bytes": 16 * math.prod(square)}
    return run(_refit_member, None, measurement, members, shape, **sizes)  # type: ignore[arg-type]


def _refit_member(_: None, measurement: Measurement, member: tuple) -> tuple[Matrix, Array]:
    return opaque(_refit)(measurement, *member)


def _refit(measurement: Measurement, counts: Outcomes, fit: Matrix) -> tuple[Matrix, Array]:
    problem = make_problem(measurement._for_solver(), counts)
    f, t = problem.frequencies, _STIFFNESS * measurement._grouping.count
    values, basis = eigh(fit)
    offset = compose(jnp.log(values), basis) - t * problem.unobserved
    scales = problem.observed / jnp.sqrt(jnp.where(problem.observed, f, 1.0))

    # The dual is log tr exp(offset + Σ u_j Π_j) − t Σ f_j log(1 + u_j/t), as on the Gibbs path.
    def evaluate(x: Outcomes) -> tuple[Scalar, Outcomes]:
        u = scales * x
        state = gibbs_state(offset + problem.combine(u))
        gradient = problem.probabilities(state.rho) - f / (1 + u / t)
        return state.log_trace - t * f @ jnp.log1p(u / t), scales * gradient

    goal = _TOLERANCE / jnp.sqrt(counts.sum())
    x, norm, _ = lbfgs(evaluate, 0 * f, tolerance=goal, max_steps=_STEPS, memory=_MEMORY)
    rho = gibbs_state(offset + problem.combine(scales * x)).rho
    return hermitian_part(rho), norm <= goal
