"""The measured span on a face, through the measurement's two linear maps alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int

from ..base.linalg import Matrix, dagger, inner, trace
from ..base.transforms import only_if
from ..measurements.grouping import Outcomes
from ..optimize.cg import least_squares
from .problem import Problem

Block = Complex[Array, "r r"]

_CG_STEPS = 3000
MANY_WIDTHS = 128  # the dimension from which narrow factors repay their compile time
_WIDTHS = (32, 64, 256, 1024)


def by_rank(rank: Int[Array, ""], dim: int, work: Callable[[int], Any]) -> Any:
    """Call `work` with the least of a few static widths that holds `rank` columns."""
    if dim < MANY_WIDTHS:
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
    columns: Complex[Array, "d r"]  # zero off the face
    face: Bool[Array, " r"]
    fitted: Outcomes  # q

    @property
    def scales(self) -> Outcomes:
        binding, shares = self.problem.binding, self.problem.on_equalities(1.0, self.fitted)
        return binding / jnp.sqrt(jnp.where(binding, shares * self.problem.traces, 1.0))

    def unrestricted(self, u: Outcomes) -> Matrix:
        u = self.scales * u
        return self.problem.combine(u) - (u @ self.fitted) * self.problem.total

    def combine(self, u: Outcomes) -> Block:
        return dagger(self.columns) @ self.unrestricted(u) @ self.columns

    def overlaps(self, a: Block) -> Outcomes:
        whole = self.columns @ a @ dagger(self.columns)
        excess = self.problem.probabilities(whole) - self.fitted * inner(whole, self.problem.total)
        return self.scales * excess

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
