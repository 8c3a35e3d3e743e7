"""The matrix-free method: ML on ρ ∝ TT† with an adaptive rank, then entropy on the ML set."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ..base.checks import require_positive, require_whole
from ..base.linalg import Matrix, Scalar, Spectrum, dagger, eigh, hermitian_part, inner, trace
from ..base.status import Status, first_failure
from ..likelihood.certificates import Certificate, certify_matrix_free, gap_of
from ..likelihood.cost import matrix_free_bytes
from ..likelihood.matrix_free import by_rank, face_constraints
from ..likelihood.problem import Problem
from ..likelihood.span import SUPPORT
from ..measurements.base import Measurement, Outcomes
from ..optimize.lbfgs import lbfgs
from .method import Method, Solution
from .ml import misfit
from .newton import gibbs_state

# L-BFGS steps in a round: at first, while the rank changes, and once it is steady.
_FIRST_ROUND, _ROUND, _STEADY_ROUND = 20, 60, 500
_STILL = 1e-9


class _Split(NamedTuple):
    """Eigenpairs of σ − η(G − R). At the optimum these are σ's, and −η times those of G − R."""

    values: Spectrum
    basis: Matrix
    eta: Scalar

    @property
    def slack(self) -> Spectrum:
        return jnp.maximum(-self.values, 0.0) / self.eta


class _Round(NamedTuple):
    sigma: Matrix
    gap: Scalar
    moved: Scalar  # how far the round moved σ
    rank: Int[Array, ""]
    length: Int[Array, ""]
    steps: Int[Array, ""]


@dataclass(frozen=True, kw_only=True)
class Factored(Method):
    """For large systems: it needs only a few D × D matrices.

    By default it runs until the state stops moving. With a `tolerance` it stops at that gap, which
    is sooner, but leaves the state less exact along directions that the data barely see.
    """

    tolerance: float | None = None
    max_steps: int = 20_000

    _name = "factored"
    _matrix_free = True
    _gamma_tolerance = 1e-5

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            require_positive(self.tolerance, "tolerance")
        require_whole(self.max_steps, "max_steps")

    @property
    def _gap_tolerance(self) -> float:  # type: ignore[override]
        return self.tolerance or Method._gap_tolerance

    def _work_bytes(self, measurement: Measurement) -> float:
        return matrix_free_bytes(measurement)

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        budget = jnp.where(skip, 0, self.max_steps)
        goal = self._gap_tolerance
        stillness = _STILL if self.tolerance is None else jnp.inf
        likely = _maximise_likelihood(problem, goal / 3, stillness, budget)
        split = _split(problem, likely.sigma)
        rho = hermitian_part(likely.sigma / trace(likely.sigma))
        # The face is the kernel of G − R, as far as the gap and rounding can tell.
        face = split.slack < jnp.clip(1e3 * likely.gap, 1e-9, 1e-4) + 1e-14 / split.eta
        fills_face = jnp.all(~face | (split.values > SUPPORT))

        # Where positivity pins the state down, γ is already zero and the second stage is skipped.
        def attempt(carry: tuple) -> tuple:
            rho, _, steps, entropic, _ = carry
            rho, more = lax.cond(
                entropic,
                lambda: _maximise_entropy(problem, rho, split.basis, face, goal, budget - steps),
                lambda: (rho, jnp.int32(0)),
            )
            certificate = certify_matrix_free(problem, rho)
            done = entropic | (certificate.gamma < self._gamma_tolerance)
            return rho, certificate, steps + more, jnp.array(True), done

        unknown = Certificate(likely.gap, likely.gap, jnp.array(False))
        plainly_wide = face.sum() ** 2 > problem.observed.sum()
        first = (rho, unknown, likely.steps, plainly_wide | ~fills_face, skip)
        rho, certificate, steps, _, _ = lax.while_loop(lambda carry: ~carry[4], attempt, first)
        status = first_failure((steps >= self.max_steps, Status.BUDGET_EXHAUSTED))
        return Solution(rho, status, steps, certificate=certificate)


def _split(problem: Problem, sigma: Matrix) -> _Split:
    # η keeps the gradient step short of the nearest zero of an observed probability.
    p = problem.probabilities(sigma)
    eta = 0.1 * jnp.min(jnp.where(problem.observed, p / problem.traces, jnp.inf))
    eta = jnp.maximum(eta, 1e-9)
    return _Split(*eigh(sigma - eta * misfit(problem, sigma)[1]), eta)


def step_scales(weights: Spectrum, slack: Spectrum, floor: Scalar | float) -> Float[Array, "d r"]:
    """1/√(curvature) of T_ab in the eigenbasis: weight b, plus the slack of direction a."""
    return lax.rsqrt(weights + slack[:, None] + floor)


def _maximise_likelihood(
    problem: Problem, tolerance: float, stillness: float, budget: Int[Array, ""]
) -> _Round:
    memory = 5 if problem.dim > 64 else 30  # of L-BFGS; each entry is as large as T

    def one_round(last: _Round) -> _Round:
        # A projected gradient step drops spent directions and adds new ones, which sets the rank.
        split = _split(problem, last.sigma)
        weights = jnp.maximum(split.values, 0.0)
        # A column that is exactly zero has no gradient, so those that may return start small.
        seed = 1e-3 * split.eta * jnp.minimum(last.gap, 1.0) * (split.slack < last.gap)

        def descend(width: int) -> tuple[Matrix, Int[Array, ""]]:
            own = (weights + seed)[-width:]
            start = jnp.eye(problem.dim)[:, -width:] * jnp.sqrt(own)
            scales = step_scales(own, split.slack, jnp.minimum(last.gap, 1.0) / 100 + 1e-7)

            def factor_at(x: Float[Array, "2 d r"]) -> Array:
                return split.basis @ lax.complex(start + scales * x[0], scales * x[1])

            def evaluate(x: Float[Array, "2 d r"]) -> tuple[Scalar, Float[Array, "2 d r"]]:
                factor = factor_at(x)
                value, slope = misfit(problem, factor @ dagger(factor))
                gradient = 2 * scales * (adjoint_basis @ (slope @ factor))
                return value, jnp.stack([gradient.real, gradient.imag])

            origin, allowed = (
                jnp.zeros((2, problem.dim, width)),
                jnp.minimum(last.length, budget - last.steps),
            )
            x, _, steps = lbfgs(
                evaluate,
                origin,
                tolerance=min(tolerance / 30, stillness * 1e-4),
                max_steps=allowed,
                memory=memory,
            )
            factor = factor_at(x)
            return factor @ dagger(factor), steps

        adjoint_basis = dagger(split.basis)
        rank = jnp.sum(weights > 0)
        sigma, steps = by_rank(rank, problem.dim, descend)
        gap = gap_of(problem, sigma / trace(sigma))
        length = jnp.minimum(2 * last.length, jnp.where(rank == last.rank, _STEADY_ROUND, _ROUND))
        moved = jnp.linalg.norm(sigma - last.sigma)
        return _Round(sigma, gap, moved, rank, length, last.steps + steps + 1)

    def running(last: _Round) -> Bool[Array, ""]:
        return ((last.gap > tolerance) | (last.moved > stillness)) & (last.steps < budget)

    mixed = jnp.eye(problem.dim, dtype=complex) / problem.dim
    one = jnp.float64(1.0)
    first = _Round(mixed, one, one, jnp.array(0, int), jnp.int32(_FIRST_ROUND), jnp.int32(0))
    return lax.while_loop(running, one_round, first)


def _maximise_entropy(
    problem: Problem,
    rho: Matrix,
    basis: Matrix,
    face: Bool[Array, " d"],
    tolerance: float,
    budget: Int[Array, ""],
) -> tuple[Matrix, Int[Array, ""]]:
    """Minimise the dual, log tr exp(Σ u_j (Π_j − q_j G)), on the face."""
    projector = (basis * face) @ dagger(basis)

    def on_face(width: int) -> tuple[Matrix, Int[Array, ""]]:
        constraints = face_constraints(problem, projector @ rho @ projector, basis, face, width)
        outside = jnp.diag(~constraints.face)

        def gibbs(u: Outcomes) -> tuple[Scalar, Matrix]:
            exponent = constraints.combine(u)
            state = gibbs_state(exponent - (800 + jnp.sqrt(inner(exponent, exponent))) * outside)
            return state.log_trace, state.rho

        def evaluate(u: Outcomes) -> tuple[Scalar, Outcomes]:
            value, block = gibbs(u)
            return value, constraints.overlaps(block)

        origin = jnp.zeros_like(problem.frequencies)
        u, _, steps = lbfgs(
            evaluate, origin, tolerance=tolerance / 1e3, max_steps=budget, memory=40
        )
        return hermitian_part(
            constraints.columns @ gibbs(u)[1] @ dagger(constraints.columns)
        ), steps

    return by_rank(face.sum(), problem.dim, on_face)
