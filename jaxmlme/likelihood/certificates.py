"""Checks on a state that use only the state and the data, and none of a solver's workings."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..base.checks import require_memory
from ..base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE, raise_on_bad_input
from ..kernels import entropy_of
from ..linalg.matrices import (
    EPS,
    Matrix,
    Scalar,
    Spectrum,
    dagger,
    eigh,
    generic_hermitian,
    inner,
    inverse_root,
    product,
)
from ..measurements.base import Measurement, require_measurement
from ..measurements.grouping import Outcomes
from ..runtime.batching import run
from ..runtime.compiling import program
from ..runtime.transforms import only_if
from .cost import is_affordable, matrix_free_bytes, span_bytes
from .dual import Face, Witness, gibbs_state_on, rounding
from .matrix_free import MANY_WIDTHS, FaceConstraints, by_rank, face_constraints
from .problem import Problem, as_counts, make_problem, screen
from .span import SUPPORT, unmeasured_part

Counts = Float[ArrayLike, "*batch m"]
States = Complex[ArrayLike, "*batch d d"]


_RARE = 1e-5  # of an outcome's probability in the maximally mixed state
_LIFT = 1e-9  # the white noise that such outcomes are given; the gap grows by as much at most
_LEAST_SLACK, _SLACK_PER_GAP = 1e-9, 1e3  # eigenvalues of G − R that cannot be told from zero
_FREE = 1e-4  # the unmeasured part of a generic matrix, above which the state is not pinned down
_CG_TOLERANCE = 1e-6
_NOT_PRESERVED = 1e-8  # a larger error in an equality makes a matrix no channel


class Certificate(NamedTuple):
    gap: Scalar
    gamma: Scalar
    entropy_gap: Scalar
    can_jump: Bool[Array, ""]


class Likeliness(NamedTuple):
    """What R says about a state."""

    gap: Scalar
    face: Face  # holds the ML set
    tilt: Scalar  # the error of that face


def log_likelihood(measurement: Measurement, counts: Counts, rho: States) -> Float[Array, "..."]:
    """Σ_j n_j log(tr(ρΠ_j)/tr(ρG_s)). Leading axes broadcast.

    Examples:
        >>> m, counts = jm.Pauli(["Z"]), [50, 50]
        >>> print(f"{jm.log_likelihood(m, counts, np.eye(2) / 2):.2f}")
        -69.31
    """
    counts = as_counts(measurement, counts)
    return _log_likelihoods(measurement, counts, measurement.probabilities(rho))


def gap(measurement: Measurement, counts: Counts, rho: States) -> Float[Array, "..."]:
    """λ_max(R) − 1, an upper bound on (log L_max − log L(ρ))/N. Leading axes broadcast.

    Examples:
        >>> print(f"{jm.gap(jm.Pauli(['Z']), [80, 20], np.eye(2) / 2):.2f}")
        0.60
    """
    return evaluate(gap_of, measurement, counts, rho, certificate_bytes(measurement))


def gamma(measurement: Measurement, counts: Counts, rho: States) -> Float[Array, "..."]:
    """The norm of the part of log ρ outside the measured span, on the support of ρ.

    It is 0 at the MLME state, but also at some states of lower rank. `entropy_gap` is the proof.

    Examples:
        >>> print(f"{jm.gamma(jm.Pauli(['Z']), [80, 20], np.diag([0.8, 0.2])):.6f}")
        0.000000
    """
    return evaluate(_gamma_of, measurement, counts, rho, certificate_bytes(measurement))


def certificate_bytes(measurement: Measurement) -> float:
    require_measurement(measurement)
    return (span_bytes if is_affordable(measurement) else matrix_free_bytes)(measurement)


def log_likelihood_of(measurement: Measurement, counts: Outcomes, p: Outcomes) -> Scalar:
    if measurement._gaussian:
        return -jnp.sum(measurement._residuals(counts, p) ** 2) / 2
    seen = counts > 0
    totals = 1.0 if measurement._continuous else measurement._grouping.own_total(p)
    # Masking before the division keeps the gradient finite where count and probability are 0.
    shares = jnp.where(seen, jnp.maximum(p, 0.0), 1.0) / jnp.where(seen, totals, 1.0)
    return jnp.sum(counts * jnp.log(shares))


def gap_of(problem: Problem, rho: Matrix) -> Scalar:
    return likelihood_of(problem, rho).gap


def likelihood_of(problem: Problem, rho: Matrix) -> Likeliness:
    """For any p′, the gap is at most λ_max(Σ f_j Π_j/p′_j) − 1 + Σ f_j log(p′_j/p_j).

    p′ is p, except that rare outcomes are raised a little: their rounding would swamp the gap.
    """
    p = problem.probabilities(rho)
    lift = jnp.where(p < _RARE * problem.traces / problem.dim, _LIFT / problem.dim, 0.0)
    lift = problem.on_equalities(0.0, lift)
    lifted = p + lift * problem.traces
    r = problem.combine(problem.ratios(lifted)) * inner(rho, problem.total)
    if sides := problem.measurement._sides:
        r -= sides.multiplier(r - problem.total, rho)
    complete, root = problem.measurement._complete, jnp.eye(problem.dim, dtype=complex)
    if not complete:
        root = only_if(problem.lossy, lambda: inverse_root(problem.total), root)
    values, basis = eigh(r if complete else product(product(root, r), root))
    cost = problem.frequencies @ jnp.log(jnp.where(lift > 0, lifted / p, 1.0))
    met = abs(p - problem.preserved(p)) < _NOT_PRESERVED
    possible = jnp.all(problem.on_equalities(met, (p > 0) | ~problem.observed))
    gap = jnp.where(possible, jnp.maximum(values[-1] - 1 + cost, 0.0), jnp.inf)

    # The face is the kernel of G − R, as far as the gap and the lifts can tell.
    slacks, basis = (values - 1, basis) if complete else eigh(r - problem.total)
    doubt = _SLACK_PER_GAP * gap + problem.ratios(p) @ (
        lift * problem.traces**2 / (problem.on_equalities(1.0, lifted) + 1e-300)
    )
    inside = slacks > -(_LEAST_SLACK + doubt)
    tilt = (gap + 4 * EPS) / jnp.where(inside, jnp.inf, -slacks).min()
    return Likeliness(gap, Face(basis, inside), tilt)


def entropy_gap_of(problem: Problem, rho: Matrix, gap: Scalar, witness: Witness) -> Scalar:
    """Weak duality: no state on the face with the shares q of ρ has more entropy than
    log tr exp(Σ u_j (Π_j − q_j G)), with the trace taken on that face.
    """
    u = witness.u
    exponent = problem.combine(u) - (u @ problem.shares(rho)) * problem.total
    bound = gibbs_state_on(witness.face, exponent).log_trace
    return entropy_gap_below(problem, bound, u, entropy_of(rho), gap)


def entropy_gap_below(
    problem: Problem, bound: Scalar, u: Outcomes, entropy: Scalar, gap: Scalar
) -> Scalar:
    """What is left of the bound that u gives, once its rounding and its soundness are checked."""
    bound += 4 * rounding(problem, u) - problem.dim * EPS * math.log(EPS)  # and that of S(ρ)
    # A bound below the entropy of ρ itself shows that the face is wrong.
    sound = (gap <= GAP_TOLERANCE) & (bound > entropy - ENTROPY_TOLERANCE / 10)
    most = math.log(problem.dim) * (1 + 4 * EPS)
    return jnp.maximum(jnp.where(sound, jnp.minimum(bound, most), most) - entropy, 0.0)


def certify(problem: Problem, rho: Matrix, witness: Witness | None) -> Certificate:
    """Without a witness, the entropy gap is left infinite."""
    values, basis = eigh(rho)
    support = values > SUPPORT
    fitted = problem.shares(rho)
    log_rho = jnp.diag(jnp.log(jnp.where(support, values, 1.0))).astype(complex)
    generic, sides = generic_hermitian(problem.dim), problem.measurement._sides
    if sides and sides.classical:
        generic = dagger(basis) @ sides.dephased(generic) @ basis
    probes = jnp.stack([log_rho, generic])
    outside = jax.vmap(unmeasured_part(problem, basis, support, fitted))(probes)
    gamma, freedom = jnp.sqrt(inner(outside, outside))
    # The state can jump if it is not pinned down, although the counts press on it.
    can_jump, gap = problem.is_pressed(rho) & (freedom > _FREE), gap_of(problem, rho)
    if witness is None:
        return Certificate(gap, gamma, jnp.float64(jnp.inf), can_jump)
    return Certificate(gap, gamma, entropy_gap_of(problem, rho, gap, witness), can_jump)


def certify_matrix_free(problem: Problem, rho: Matrix) -> Certificate:
    """`certify` by conjugate gradients. Here all but the gap err on the high side."""
    problem, (values, basis) = problem.for_solver(), eigh(rho)
    support = values > SUPPORT
    pressed, rank = problem.is_pressed(rho), support.sum()
    may_be_pinned = pressed & (rank**2 <= problem.binding.sum()) & (problem.dim < MANY_WIDTHS)

    def on_support(width: int) -> tuple[Outcomes, Scalar, Bool[Array, ""]]:
        constraints = face_constraints(problem, rho, basis, support, width)
        return fit_logarithm(constraints, values[-width:], may_be_pinned)

    u, gamma, pinned = by_rank(rank, problem.dim, on_support, MANY_WIDTHS // 2)
    gap, face, _ = likelihood_of(problem, rho)
    entropy_gap = entropy_gap_of(problem, rho, gap, Witness(u, face))
    return Certificate(gap, gamma, entropy_gap, pressed & ~pinned)


def fit_logarithm(
    constraints: FaceConstraints, values: Spectrum, may_be_pinned: Bool[ArrayLike, ""]
) -> tuple[Outcomes, Scalar, Bool[Array, ""]]:
    """Fit log ρ within the measured span. Return u, γ, and whether any matrix would fit too."""
    support = constraints.face
    log_rho = jnp.diag(jnp.log(jnp.where(support, values, 1.0))).astype(complex)
    generic = generic_hermitian(len(values)) * jnp.outer(support, support)
    probes = jnp.stack([log_rho, generic * may_be_pinned]), np.array([_CG_TOLERANCE, _FREE / 2])
    u, rest = lax.map(lambda probe: constraints.fit(*probe), probes)
    gamma, freedom = jnp.linalg.norm(rest, axis=(1, 2))
    return u[0] * constraints.scales, gamma, may_be_pinned & (freedom < _FREE)


def _gamma_of(problem: Problem, rho: Matrix) -> Scalar:
    if is_affordable(problem.measurement):
        return certify(problem, rho, None).gamma
    return certify_matrix_free(problem, rho).gamma


@program
def _log_likelihoods(measurement: Measurement, counts: Array, p: Array) -> Array:
    def one(counts: Outcomes, p: Outcomes) -> Scalar:
        return log_likelihood_of(measurement, counts, p)

    return jnp.vectorize(one, signature="(m),(m)->()")(counts.astype(float), p)


def evaluate(
    check: Callable[[Problem, Matrix], Scalar],
    measurement: Measurement,
    counts: Any,
    rho: Any,
    work_bytes: float,
) -> Array:
    counts, rho = as_counts(measurement, counts), measurement._as_states(rho)
    require_memory(work_bytes, "This certificate", "Use fewer outcomes")
    shape = np.broadcast_shapes(counts.shape[:-1], rho.shape[:-2])
    members = (
        jnp.broadcast_to(counts, shape + counts.shape[-1:]),
        jnp.broadcast_to(rho, shape + rho.shape[-2:]),
    )
    options = (check, measurement._validated)
    value, status = run(
        _check_one, options, measurement, members, shape, work_bytes=work_bytes, result_bytes=12
    )
    raise_on_bad_input(status)
    return value


def _check_one(options: tuple, measurement: Measurement, member: tuple) -> tuple[Scalar, Array]:
    check, validated = options
    measurement, (counts, rho) = lax.stop_gradient((measurement, member))
    measurement, counts, status = screen(measurement, counts, validated=validated)
    value = check(make_problem(measurement, counts), rho)
    return jnp.where(status == 0, value, jnp.nan), status
