"""The certificates of a large state ρ = TT† of low rank, for a complete measurement.

No matrix is diagonalised. A Krylov value only bounds λ_max(R) from below, so the gap that it
suggests is then proved: a matrix that has a Cholesky factor is positive.
"""

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import entr
from jaxtyping import Array, Bool, Complex

from ..linalg.matrices import EPS, Scalar, dagger, eigh, product
from ..measurements.grouping import Outcomes
from ..native.sites import Factor
from ..runtime.transforms import only_if
from .certificates import Certificate, entropy_gap_below, fit_logarithm
from .dual import Face, gibbs_state_on
from .matrix_free import FaceConstraints
from .problem import Problem
from .span import SUPPORT

_MARGIN = 2.0  # over the suggested gap, which leaves the factorisation a pivot to work with
_ROUNDING = 4 * EPS  # of that factorisation, for each row
_SLACK_MARGIN, _ENOUGH_SLACK = 8.0, 1e-5  # a Krylov value can only overstate that slack
_HOPELESS = 1e-3  # a gap that is not worth a proof
_BLOCK = 32  # columns of R that are formed at once
_PANEL = 2048  # and factorised at once; OpenBLAS crashes on a whole matrix of fourteen qubits


def proof_bytes(dim: int) -> float:
    return 16.0 * dim**2


def certify_factor(
    problem: Problem, factor: Factor, suggested: Scalar, slack: Scalar, prove: bool
) -> Certificate:
    """The solver suggests a gap, and the least eigenvalue of G − R off the support of ρ.

    If the proof fails, the gap is the trivial one. Unless `prove`, both are taken on trust.
    """
    p = problem.measurement._of_factor(factor)
    basis, triangle = jnp.linalg.qr(factor)
    values, turn = eigh(product(triangle, dagger(triangle)))
    support, ratios = values > SUPPORT, problem.ratios(p)
    columns = product(basis, turn) * support

    gap, fills_face = _MARGIN * suggested + _ROUNDING * problem.dim, slack > 0
    if prove:
        # (1 + gap) − R ⪰ δ(1 − VV†) bounds the gap, and confines the ML set to the support V.
        off_support = jnp.minimum(slack / _SLACK_MARGIN, _ENOUGH_SLACK)
        y = (1 + gap - off_support) * problem.weights - ratios
        hopeful = gap < _HOPELESS
        proved = only_if(
            hopeful, lambda: _is_positive(problem, y, off_support**0.5 * columns), False
        )
        largest = jnp.max(ratios / jnp.where(problem.observed, problem.weights, 1.0))
        gap, fills_face = jnp.where(proved, gap, jnp.maximum(largest - 1, gap)), fills_face & proved

    fitted = problem.observed_weights * p
    constraints = FaceConstraints(problem, columns, support, fitted)
    unfitted = 0 * fitted, jnp.float64(jnp.inf), jnp.array(False)
    u, gamma, pinned = only_if(
        fills_face, lambda: fit_logarithm(constraints, values, True), unfitted
    )
    exponent = constraints.combine(u / jnp.where(problem.observed, constraints.scales, 1.0))
    bound = gibbs_state_on(Face(jnp.eye(len(values)) + 0j, support), exponent).log_trace
    bound, entropy = jnp.where(fills_face, bound, jnp.inf), entr(jnp.maximum(values, 0.0)).sum()
    pressed = jnp.abs(fitted - problem.frequencies).sum() > 1e-8
    entropy_gap = entropy_gap_below(problem, bound, u, entropy, gap)
    return Certificate(gap, gamma, entropy_gap, pressed & ~pinned)


def _is_positive(problem: Problem, y: Outcomes, added: Factor) -> Bool[Array, ""]:
    """Whether Σ y_j Π_j + AA† is: a Cholesky factorisation that forms one panel at a time."""
    dim, measurement = problem.dim, problem.measurement
    whole = None if measurement._prefers_factor(_BLOCK) else measurement._adjoint(y)

    def panel_from(first: int, width: int, y: Outcomes) -> Complex[Array, "d-first width"]:
        def block(start: Array) -> Array:
            units = (jnp.arange(dim)[:, None] == start + jnp.arange(_BLOCK)) + 0j
            rows = lax.dynamic_slice_in_dim(added, start, _BLOCK)
            return (problem.applied(y, units) + product(added, dagger(rows)))[first:].T

        if whole is None:
            return lax.map(block, jnp.arange(first, first + width, _BLOCK)).reshape(width, -1).T
        own = slice(first, first + width)
        return whole[first:, own] + product(added[first:], dagger(added[own]))

    below: list[Array] = []  # each earlier panel of the factor from this row down, as [Re, Im]
    positive = jnp.array(True)
    for first in range(0, dim, _PANEL):
        width = min(_PANEL, dim - first)
        y, below = lax.optimization_barrier((y, below))  # or XLA may form all panels at once
        panel = panel_from(first, width, y)
        for parts in below:
            real, imag = jnp.split(parts[:width], 2, axis=1)
            update = parts @ jnp.block([[real, imag], [-imag, real]]).T
            panel -= lax.complex(update[:, :width], update[:, width:])
        corner = lax.linalg.cholesky(panel[:width], symmetrize_input=False)
        positive &= corner[-1, -1].real > 0
        rest = lax.linalg.triangular_solve(
            corner, panel[width:], lower=True, transpose_a=True, conjugate_a=True
        )
        below = [*(parts[width:] for parts in below), jnp.hstack([rest.real, rest.imag])]
    return positive
