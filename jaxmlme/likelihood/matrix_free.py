"""The measured span on a face, through the measurement's two linear maps alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int

from ..linalg.matrices import Matrix, dagger, inner, product, trace
from ..measurements.grouping import Outcomes
from ..native.sites import Factor
from ..optimize.cg import least_squares
from ..runtime.transforms import only_if
from .problem import Problem

Block = Complex[Array, "r r"]

_CG_STEPS = 3000
MANY_WIDTHS = 128  # the dimension from which narrow factors repay their compile time
_WIDTHS = (24, 64, 256, 1024)


def by_rank(
    rank: Int[Array, ""], dim: int, work: Callable[[int], Any], least_dim: int = MANY_WIDTHS
) -> Any:
    """Call `work` with the least of a few static widths that holds `rank` columns."""
    if dim < least_dim:
        return work(dim)
    widths = [width for width in _WIDTHS if width < dim] + [dim]
    branches = [jax.jit(partial(work, width)) for width in widths]
    result = jax.tree.map(jnp.zeros_like, branches[0].eval_shape())
    index = jnp.sum(rank > jnp.array(widths[:-1]))
    for own, branch in enumerate(branches):
        result = only_if(index == own, branch, result)
    return result


class FaceConstraints(NamedTuple):
    """The operators s_j V†(Π_j − q_j G)V, with V the columns of a face and s a scale."""

    problem: Problem
    columns: Factor  # zero off the face
    face: Bool[Array, " r"]
    fitted: Outcomes  # q

    @property
    def scales(self) -> Outcomes:
        binding, shares = self.problem.binding, self.problem.on_equalities(1.0, self.fitted)
        return binding / jnp.sqrt(jnp.where(binding, shares * self.problem.traces, 1.0))

    @property
    def on_factor(self) -> bool:
        return self.problem.measurement._prefers_factor(len(self.face))

    def combine(self, u: Outcomes) -> Block:
        problem, u = self.problem, self.scales * u
        if self.on_factor:
            y = problem.observed_weights * u - (u @ self.fitted) * problem.weights
            return product(dagger(self.columns), problem.applied(y, self.columns))
        whole = problem.combine(u) - (u @ self.fitted) * problem.total
        return product(dagger(self.columns), product(whole, self.columns))

    def overlaps(self, a: Block) -> Outcomes:
        problem, columns = self.problem, self.columns
        if self.on_factor:
            # VAV† is a difference of two states: 4A = (1 + A)² − (1 − A)².
            size = jnp.linalg.norm(a) + 1e-300
            change = product(columns, a / size)
            p = problem.measurement._of_factor(columns + change) - problem.measurement._of_factor(
                columns - change
            )
            p, detected = problem.observed_weights * p * size / 4, problem.weights @ p * size / 4
        else:
            whole = product(product(columns, a), dagger(columns))
            p, detected = problem.probabilities(whole), inner(whole, problem.total)
        return self.scales * (p - self.fitted * detected)

    def traceless(self, a: Block) -> Block:
        return a - trace(a) / self.face.sum() * jnp.diag(self.face)

    def fit(self, a: Block, tolerance: float) -> tuple[Outcomes, Block]:
        """The u whose combination is nearest to `a` up to a multiple of 1, and what is left."""
        return least_squares(
            lambda u: self.traceless(self.combine(u)),
            lambda residual: self.overlaps(self.traceless(residual)),
            self.traceless(a),
            tolerance=tolerance,
            max_steps=_CG_STEPS,
        )


def face_constraints(
    problem: Problem, rho: Matrix, basis: Matrix, face: Bool[Array, " d"], width: int
) -> FaceConstraints:
    """`basis` lists the face last, as the ascending eigenvectors of ρ do."""
    fitted = problem.shares(rho)
    return FaceConstraints(problem, (basis * face)[:, -width:], face[-width:], fitted)
