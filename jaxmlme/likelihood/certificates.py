"""Checks on a state that use only the state and the data, and none of a solver's workings.

They come in three sizes: dense, matrix-free, and on a factor. The last diagonalises no matrix. A
Krylov value only bounds λ_max(R) from below, so its gap is proved by a Cholesky factorisation.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import entr
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..base import speed
from ..base.checks import require_memory
from ..base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE, raise_on_bad_input
from ..base.types import Counts, Factor, Flag, Matrix, Outcomes, Scalar, Spectrum
from ..linalg import eigh, inverse_root
from ..matrices import EPS, dagger, generic_hermitian, inner, outer, product
from ..measurements.base import Measurement, as_states, for_each_member
from ..measurements.cost import is_affordable, matrix_free_bytes, span_bytes
from ..measurements.model import Model
from ..measurements.operators import OperatorMap
from ..measurements.shots import as_one_problem
from ..physics.measures import entropy_of
from ..runtime.batching import Memory, run
from ..runtime.compiling import program
from ..runtime.devices import where_the_data_are
from ..runtime.members import joint_batch, over_members, per_member
from ..runtime.precision import any_precision
from ..runtime.transforms import only_if
from .dual import Face, Witness, gibbs_state_on, rounding
from .problem import Problem
from .span import SUPPORT, FaceConstraints, by_rank, face_constraints, unmeasured_part

_States = Complex[ArrayLike, "*batch d d"]


_RARE = 1e-5  # of an outcome's probability in the maximally mixed state
_LIFT = 1e-9  # the white noise that such outcomes are given; the gap grows by as much at most
_LEAST_SLACK, _SLACK_PER_GAP = 1e-9, 1e3  # eigenvalues of G − R that cannot be told from zero
_FREE = 1e-4  # the unmeasured part of a generic matrix, above which the state is not pinned down
_CG_TOLERANCE = 1e-6
_NOT_PRESERVED = 1e-8  # a larger error in an equality makes a matrix no channel
_MARGIN = 2.0  # over the suggested gap, which leaves the factorisation a pivot to work with
_PROOF_ROUNDING = 4 * EPS  # of that factorisation, for each row
_SLACK_MARGIN, _ENOUGH_SLACK = 8.0, 1e-5  # a Krylov value can only overstate that slack
_HOPELESS = 1e-3  # a gap that is not worth a proof
_BLOCK = 32  # columns of R that are formed at once
_PANEL = 2048  # and factorised at once; OpenBLAS crashes on a whole matrix of fourteen qubits


class Certificate(NamedTuple):
    gap: Scalar
    gamma: Scalar
    entropy_gap: Scalar
    can_jump: Flag


class Likeliness(NamedTuple):
    """What the likelihood's gradient R says about a state."""

    gap: Scalar
    face: Face  # holds the ML set
    tilt: Scalar  # the error of that face


@any_precision
def log_likelihood(measurement: Measurement, counts: Counts, rho: _States) -> Float[Array, "..."]:
    """The log-likelihood Σ_j n_j log(tr(ρΠ_j)/tr(ρG_s)). Leading axes broadcast.

    Examples:
        >>> m, counts = jm.Pauli(["Z"]), [50, 50]
        >>> print(f"{jm.log_likelihood(m, counts, np.eye(2) / 2):.2f}")
        -69.31
    """
    measurement, counts = as_one_problem(measurement, counts)
    p = measurement.probabilities(rho)
    counts = for_each_member(counts, "`rho`", p.shape[:-1])
    return _log_likelihoods(measurement._model.bare(), per_member(counts, 1), per_member(p, 1))


@any_precision
@where_the_data_are
def gap(measurement: Measurement, counts: Counts, rho: _States) -> Float[Array, "..."]:
    """λ_max(R) − 1, an upper bound on (log L_max − log L(ρ))/N. Leading axes broadcast.

    Examples:
        >>> print(f"{jm.gap(jm.Pauli(['Z']), [80, 20], np.eye(2) / 2):.2f}")
        0.60
    """
    return _evaluate(gap_of, measurement, counts, rho)


@any_precision
@where_the_data_are
def gamma(measurement: Measurement, counts: Counts, rho: _States) -> Float[Array, "..."]:
    """The norm of the part of log ρ outside the measured span, on the support of ρ.

    It is 0 at the MLME state, but also at some states of lower rank. `entropy_gap` is the proof.

    Examples:
        >>> print(f"{jm.gamma(jm.Pauli(['Z']), [80, 20], np.diag([0.8, 0.2])):.6f}")
        0.000000
    """
    return _evaluate(gamma_of, measurement, counts, rho)


def _certificate_bytes(operators: OperatorMap) -> float:
    return (span_bytes if is_affordable(operators) else matrix_free_bytes)(operators)


def gap_of(problem: Problem, rho: Matrix) -> Scalar:
    return likelihood_of(problem, rho).gap


def likelihood_of(problem: Problem, rho: Matrix) -> Likeliness:
    """The likelihood gap of ρ, and the face that holds the ML set.

    For any p′, the gap is at most λ_max(Σ f_j Π_j/p′_j) − 1 + Σ f_j log(p′_j/p_j).

    p′ is p, except that rare outcomes are raised a little: their rounding would swamp the gap.
    """
    p = problem.probabilities(rho)
    lift = jnp.where(p < _RARE * problem.traces / problem.dim, _LIFT / problem.dim, 0.0)
    lift = problem.on_equalities(0.0, lift)
    lifted = p + lift * problem.traces
    r = problem.combine(problem.ratios(lifted)) * inner(rho, problem.total)
    r -= problem.system.multiplier(r - problem.total, rho)
    complete, root = problem.operators.complete, jnp.eye(problem.dim, dtype=complex)
    if not complete:
        root = only_if(problem.loses_counts, lambda: inverse_root(problem.total), root)
    values, basis = eigh(r if complete else product(product(root, r), root))
    cost = problem.frequencies @ jnp.log(jnp.where(lift > 0, lifted / p, 1.0))
    met = abs(p - problem.on_exact_equalities(0.0, p)) < _NOT_PRESERVED
    possible = jnp.all(problem.on_equalities(met, (p > 0) | ~problem.observed))
    gap = jnp.where(possible, jnp.maximum(values[-1] - 1 + cost, 0.0), jnp.inf)

    # The face is the kernel of G − R, as far as the gap and the lifts can tell.
    slacks, basis = (values - 1, basis) if complete else eigh(r - problem.total)
    lifts = lift * problem.traces**2 / (problem.on_equalities(1.0, lifted) + 1e-300)
    doubt = _SLACK_PER_GAP * gap + problem.ratios(p) @ lifts
    inside = slacks > -(_LEAST_SLACK + doubt)
    tilt = (gap + 4 * EPS) / jnp.where(inside, jnp.inf, -slacks).min()
    return Likeliness(gap, Face(basis, inside), tilt)


def entropy_gap_of(problem: Problem, rho: Matrix, gap: Scalar, witness: Witness) -> Scalar:
    """The entropy gap of ρ that a witness proves.

    By weak duality, no state on the face with the shares q of ρ has more entropy than
    log tr exp(Σ u_j (Π_j − q_j G)), with the trace taken on that face.
    """
    u = witness.u
    exponent = problem.combine(u) - (u @ problem.shares(rho)) * problem.total
    bound = gibbs_state_on(witness.face, exponent).log_trace
    return entropy_gap_below(problem, bound, u, entropy_of(rho), gap)


def entropy_gap_below(
    problem: Problem, bound: Scalar, u: Outcomes, entropy: Scalar, gap: Scalar
) -> Scalar:
    """The entropy gap that a dual bound gives, once its rounding and soundness are checked."""
    bound += 4 * rounding(problem, u) - problem.dim * EPS * math.log(EPS)  # and that of S(ρ)
    # A bound below the entropy of ρ itself shows that the face is wrong.
    sound = (gap <= GAP_TOLERANCE) & (bound > entropy - ENTROPY_TOLERANCE / 10)
    return entropy_shortfall(entropy, bound, sound, problem.dim)


def entropy_shortfall(entropy: Array, bound: Array, usable: Array, dim: int) -> Array:
    """How far an entropy is below an upper bound, or below log D where that bound is not usable."""
    most = math.log(dim) * (1 + 4 * EPS)
    return jnp.maximum(jnp.where(usable, jnp.minimum(bound, most), most) - entropy, 0.0)


def certify(problem: Problem, rho: Matrix, witness: Witness | None) -> Certificate:
    """All certificates of ρ. Without a witness, the entropy gap is left infinite."""
    values, basis = eigh(rho)
    support = values > SUPPORT
    fitted = problem.shares(rho)
    log_rho = jnp.diag(jnp.log(jnp.where(support, values, 1.0))).astype(complex)
    generic = dagger(basis) @ problem.system.visible(generic_hermitian(problem.dim)) @ basis
    probes = jnp.stack([log_rho, generic])
    outside = jax.vmap(unmeasured_part(problem, basis, support, fitted))(probes)
    gamma, freedom = jnp.sqrt(inner(outside, outside))
    # The state can jump if it is not pinned down, although the counts press on it.
    can_jump, gap = problem.is_pressed(rho) & (freedom > _FREE), gap_of(problem, rho)
    if witness is None:
        return Certificate(gap, gamma, jnp.float64(jnp.inf), can_jump)
    return Certificate(gap, gamma, entropy_gap_of(problem, rho, gap, witness), can_jump)


def certify_matrix_free(problem: Problem, rho: Matrix) -> Certificate:
    """All certificates of ρ, by conjugate gradients. All but the gap err on the high side."""
    problem, (values, basis) = problem.with_kernels(), eigh(rho)
    support = values > SUPPORT
    pressed, rank = problem.is_pressed(rho), support.sum()
    enough_outcomes = rank**2 <= problem.binding.sum()
    may_be_pinned = pressed & enough_outcomes & (problem.dim < speed.STATIC_RANKS_DIM)

    def on_support(width: int) -> tuple[Outcomes, Scalar, Flag]:
        constraints = face_constraints(problem, rho, basis, support, width)
        return fit_logarithm(constraints, values[-width:], may_be_pinned)

    u, gamma, pinned = by_rank(rank, problem.dim, on_support, speed.STATIC_RANKS_DIM // 2)
    gap, face, _ = likelihood_of(problem, rho)
    entropy_gap = entropy_gap_of(problem, rho, gap, Witness(u, face))
    return Certificate(gap, gamma, entropy_gap, pressed & ~pinned)


def fit_logarithm(
    constraints: FaceConstraints, values: Spectrum, may_be_pinned: Bool[ArrayLike, ""]
) -> tuple[Outcomes, Scalar, Flag]:
    """Fit log ρ within the measured span. Return u, γ, and whether any matrix would fit too."""
    support = constraints.face
    log_rho = jnp.diag(jnp.log(jnp.where(support, values, 1.0))).astype(complex)
    probes = (
        jnp.stack([log_rho, _generic_on(support) * may_be_pinned]),
        np.array([_CG_TOLERANCE, _FREE / 2]),
    )
    u, rest = lax.map(lambda probe: constraints.fit(*probe), probes)
    gamma, freedom = jnp.linalg.norm(rest, axis=(1, 2))
    return u[0] * constraints.scales, gamma, may_be_pinned & (freedom < _FREE)


def pins_the_state(constraints: FaceConstraints) -> Flag:
    """Whether the constraints span every matrix on their face."""
    return jnp.linalg.norm(constraints.fit(_generic_on(constraints.face), _FREE / 2)[1]) < _FREE


def _generic_on(support: Bool[Array, " d"]) -> Matrix:
    return generic_hermitian(len(support)) * jnp.outer(support, support)


def gamma_of(problem: Problem, rho: Matrix) -> Scalar:
    if is_affordable(problem.operators):
        return certify(problem, rho, None).gamma
    return certify_matrix_free(problem, rho).gamma


@program
def _log_likelihoods(model: Model, counts: Any, p: Any) -> Array:
    def of_one(model: Model, counts: Outcomes, p: Outcomes) -> Scalar:
        return model.noise.log_likelihood(model.grouping, counts.astype(float), p)

    return over_members(of_one, model, counts, p)


def _evaluate(
    check: Callable[[Problem, Matrix], Scalar], measurement: Measurement, counts: Any, rho: Any
) -> Array:
    """Apply a check to each pair of counts and state, whose leading axes broadcast."""
    measurement, counts = as_one_problem(measurement, counts)
    model, rho = measurement._model.bare(), as_states(rho, measurement.dim)
    work_bytes = _certificate_bytes(model.operators)
    require_memory(work_bytes, "This certificate", "Use fewer outcomes")
    shape = joint_batch({"the counts": counts.shape[:-1], "`rho`": rho.shape[:-2]})
    counts = jnp.broadcast_to(counts, shape + counts.shape[-1:])
    rho = jnp.broadcast_to(rho, shape + rho.shape[-2:])
    value, status = run(_check_one, check, model, (counts, rho), shape, Memory(work_bytes, 12))
    raise_on_bad_input(status)
    return value


def _check_one(check: Any, model: Model, member: tuple) -> tuple[Scalar, Array]:
    model, (counts, rho) = lax.stop_gradient((model, member))
    model, counts, status = model.screen(counts)
    return jnp.where(status == 0, check(Problem.of(model, counts), rho), jnp.nan), status


def proof_bytes(dim: int) -> float:
    return 16.0 * dim**2


def certify_factor(
    problem: Problem, factor: Factor, suggested: Scalar, slack: Scalar, prove: bool
) -> Certificate:
    """The certificates of ρ = TT†, from the gap and the least slack that the solver suggests.

    If the proof fails, the gap is the trivial one. Unless `prove`, both are taken on trust.
    """
    p = problem.operators.factor_probabilities(factor)
    basis, triangle = jnp.linalg.qr(factor)
    # The kernels skip the zero columns at a factor's end, so the largest weight comes first.
    values, turn = (a[..., ::-1] for a in eigh(outer(triangle)))
    support, ratios = values > SUPPORT, problem.ratios(p)
    columns = product(basis, turn) * support

    gap, fills_face = _MARGIN * suggested + _PROOF_ROUNDING * problem.dim, slack > 0
    if prove:
        # (1 + gap) − R ⪰ δ(1 − VV†) bounds the gap, and confines the ML set to the support V.
        off_support = jnp.minimum(slack / _SLACK_MARGIN, _ENOUGH_SLACK)
        y = (1 + gap - off_support) * problem.total_weights - ratios
        hopeful = gap < _HOPELESS
        added = off_support**0.5 * columns
        proved = only_if(hopeful, partial(_is_positive, problem, y, added), False)
        largest = problem.noise.largest_ratio(ratios, problem.weights)
        gap, fills_face = jnp.where(proved, gap, jnp.maximum(largest - 1, gap)), fills_face & proved

    fitted = problem.observed_weights * p
    constraints = FaceConstraints(problem, columns, support, fitted)
    unfitted = 0 * fitted, jnp.float64(jnp.inf), jnp.array(False)
    fit = partial(fit_logarithm, constraints, values, True)
    u, gamma, pinned = only_if(fills_face, fit, unfitted)
    exponent = constraints.combine(u / jnp.where(problem.binding, constraints.scales, 1.0))
    bound = gibbs_state_on(Face(jnp.eye(len(values)) + 0j, support), exponent).log_trace
    bound, entropy = jnp.where(fills_face, bound, jnp.inf), entr(jnp.maximum(values, 0.0)).sum()
    pressed = problem.differs_from_data(fitted)
    entropy_gap = entropy_gap_below(problem, bound, u, entropy, gap)
    return Certificate(gap, gamma, entropy_gap, pressed & ~pinned)


def _is_positive(problem: Problem, y: Outcomes, added: Factor) -> Flag:
    """Whether Σ y_j Π_j + AA† is positive, by a Cholesky factorisation of one panel at a time."""
    dim, operators = problem.dim, problem.operators
    whole = None if operators.prefers_factor(_BLOCK) else operators.adjoint(y)

    def panel_from(first: int, width: int, y: Outcomes) -> Complex[Array, "d-first width"]:
        def block(start: Array) -> Array:
            units = (jnp.arange(dim)[:, None] == start + jnp.arange(_BLOCK)) + 0j
            rows = lax.dynamic_slice_in_dim(added, start, _BLOCK)
            return (problem.operators.apply(y, units) + product(added, dagger(rows)))[first:].T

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
