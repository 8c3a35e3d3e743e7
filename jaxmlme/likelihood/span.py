"""The operator directions that the data fix on a face: by linear systems, or by the maps alone."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from ..base import speed
from ..base.checks import require_memory
from ..base.types import Factor, Integer, Matrix, Outcomes
from ..linalg import cholesky, cholesky_solve
from ..matrices import dagger, inner, pack, product, trace, unpack
from ..measurements.base import Measurement, require_single
from ..measurements.cost import is_tall
from ..measurements.operators import OperatorMap
from ..native.factorisations import svd
from ..optimize.cg import least_squares
from ..runtime.precision import any_precision
from ..runtime.transforms import only_if
from .problem import Problem

SUPPORT = 1e-9  # eigenvalues above this count as the support of a state
_RIDGE = 1e-12
_REFINEMENTS = 3
Block = Complex[Array, "r r"]

_CG_STEPS = 3000


def unmeasured_part(
    problem: Problem, basis: Matrix, support: Bool[Array, " d"], fitted: Outcomes
) -> Callable[[Matrix], Matrix]:
    """Return the projection off span{1, Π_j − q_j G}, for matrices written in `basis`.

    j runs over observed outcomes, q is `fitted`, and every operator is cut to `support`. A small
    ridge stands in for a rank decision, and refinement removes its bias.
    """
    mask, unit = jnp.outer(support, support).ravel(), jnp.diag(support).ravel()

    def traceless(packed: Float[Array, "*k d*d"]) -> Float[Array, "*k d*d"]:
        return packed * mask - jnp.sum(packed * unit, -1, keepdims=True) / support.sum() * unit

    sizes = jnp.where(problem.binding, problem.traces + abs(fitted) * problem.dim, 1.0)

    def mix(parts: Float[Array, "g+1 k"]) -> Float[Array, "m k"]:
        """From the generators and G to each Π_j − q_j G."""
        outcomes = problem.operators.mix(parts[:-1]) * problem.observed_weights[:, None]
        return (outcomes - jnp.outer(fitted, parts[-1])) / sizes[:, None]

    total = pack(product(product(dagger(basis), problem.total), basis))
    generators = traceless(jnp.vstack([problem.operators.generators(basis), total]))
    rows = mix(generators)

    if is_tall(problem.operators):
        normal = rows.T @ rows
        ridge = _RIDGE * (1 + jnp.trace(normal) / 100)
        factor = cholesky(normal + ridge * jnp.eye(len(normal)))

        def measured(packed: Float[Array, " d*d"]) -> Float[Array, " d*d"]:
            return (rows @ cholesky_solve(factor, packed)) @ rows
    else:
        gram = mix(mix(generators @ generators.T).T)  # Pauli settings share most generators
        factor = cholesky(gram + _RIDGE * jnp.eye(len(rows)))

        def measured(packed: Float[Array, " d*d"]) -> Float[Array, " d*d"]:
            return cholesky_solve(factor, rows @ packed) @ rows

    def project(a: Matrix) -> Matrix:
        rest = lax.fori_loop(0, _REFINEMENTS, lambda _, x: x - measured(x), traceless(pack(a)))
        return unpack(rest)

    return project


def least_norm_coefficients(
    operators: OperatorMap, weights: Outcomes, traces: Outcomes | None = None
) -> Callable[[Matrix], Outcomes]:
    """Return A ↦ c that fits A = Σ c_j w_j Π_j with the least Σ c_j² t_j.

    The t_j are `traces`, and by default w_j tr Π_j.
    """
    traces = weights * operators.traces() if traces is None else traces
    roots = jnp.where(traces > 0, traces, jnp.inf) ** -0.5
    scales = weights * roots
    if is_tall(operators):
        rows = operators.rows() * scales[:, None]
        normal = rows.T @ rows
    else:
        normal = operators.overlaps() * jnp.outer(scales, scales)
    factor = cholesky(normal + 1e-9 * jnp.trace(normal) / len(normal) * jnp.eye(len(normal)))

    def coefficients(a: Matrix) -> Outcomes:
        c = jnp.zeros_like(weights)
        for _ in range(_REFINEMENTS):
            rest = a - operators.adjoint(scales * c)
            if is_tall(operators):
                c += rows @ cholesky_solve(factor, pack(rest))
            else:
                c += cholesky_solve(factor, scales * operators.forward(rest))
        return c * roots

    return coefficients


class OperatorBasis(NamedTuple):
    """D² Hermitian operators with tr(Γ_jΓ_k) = δ_jk. The first `d_meas` span the outcomes."""

    operators: Complex[Array, "d*d d d"]
    d_meas: Integer
    d_unmeas: Integer

    @property
    def measured(self) -> Complex[Array, "d_meas d d"]:
        """Its size depends on the data, so under jit use `operators` with a mask."""
        return self.operators[: int(self.d_meas)]

    @property
    def unmeasured(self) -> Complex[Array, "d_unmeas d d"]:
        return self.operators[int(self.d_meas) :]


@any_precision
def operator_basis(measurement: Measurement) -> OperatorBasis:
    """Split the Hermitian operators into the span of the outcomes and its complement.

    Examples:
        >>> basis = jm.operator_basis(jm.Pauli(["ZZ", "XX"]))
        >>> print(basis.d_meas, basis.d_unmeas)
        7 9
    """
    require_single(measurement)
    size = measurement.dim**2
    needed = 64.0 * size * max(size, measurement.outcomes)
    require_memory(needed, "This basis", "Use a smaller system")
    rows = measurement._model.operators.rows()
    rows /= jnp.maximum(jnp.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
    _, sizes, directions = svd(jnp.pad(rows, [(0, max(0, size - len(rows))), (0, 0)]))
    measured = jnp.sum(sizes > 1e-9 * sizes[0])
    return OperatorBasis(unpack(directions), measured, size - measured)


def by_rank(
    rank: Integer,
    dim: int,
    work: Callable[[int], Any],
    least_dim: int = speed.STATIC_RANKS_DIM,
    ranks: tuple[int, ...] = speed.STATIC_RANKS,
) -> Any:
    """Call `work` with the least of a few static widths that holds `rank` columns."""
    if dim < least_dim:
        return work(dim)
    widths = [width for width in ranks if width < dim] + [dim]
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
        return self.problem.operators.prefers_factor(len(self.face))

    def combine(self, u: Outcomes) -> Block:
        problem, u = self.problem, self.scales * u
        if self.on_factor:
            y = problem.observed_weights * u - (u @ self.fitted) * problem.total_weights
            return product(dagger(self.columns), problem.operators.apply(y, self.columns))
        whole = problem.combine(u) - (u @ self.fitted) * problem.total
        return product(dagger(self.columns), product(whole, self.columns))

    def overlaps(self, a: Block) -> Outcomes:
        problem, columns = self.problem, self.columns
        if self.on_factor:
            # VAV† is a difference of two states: 4A = (1 + A)² − (1 − A)².
            size = jnp.linalg.norm(a) + 1e-300
            change = product(columns, a / size)
            measure = problem.operators.factor_probabilities
            p = (measure(columns + change) - measure(columns - change)) * size / 4
            p, detected = problem.observed_weights * p, problem.total_weights @ p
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
    """The constraints on a face, which `basis` lists last, as ascending eigenvectors of ρ do."""
    fitted = problem.shares(rho)
    return FaceConstraints(problem, (basis * face)[:, -width:], face[-width:], fitted)
