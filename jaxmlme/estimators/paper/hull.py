"""The steps that the paper's two exact methods share: ML, boundary states, and entropy."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from ... import random
from ...base.checks import require_whole
from ...base.status import Status, first_failure
from ...kernels import conditional_entropy_of
from ...likelihood.cost import span_bytes
from ...likelihood.dual import Face
from ...likelihood.problem import Problem
from ...likelihood.span import SUPPORT
from ...linalg.lapack import svd
from ...linalg.matrices import (
    Matrix,
    dagger,
    eigh,
    hermitian_part,
    lowest_eigenvalue,
    pack,
    trace,
    unpack,
)
from ...measurements.base import Measurement
from ...optimize.simplex import search
from ...physics.subsystems import as_dims
from ...runtime.transforms import only_if
from ...sdp.ml_set import MLSet, ml_set
from ...sdp.program import Certified
from ...sdp.sets import StateSet, maximise, program_bytes, require_solver
from ..factored.plain import MaximumLikelihood
from ..protocol import Method, Solution
from ..result import PaperDetails
from .edge import LEAST_BARRIER, along_the_edge

Matrices = Complex[Array, "k d d"]

DISTINCT = 1e-6  # states closer than this count as one
_ROUND = 150  # evaluations per dimension between restarts
_EDGE = 1e-5  # with a smaller eigenvalue, a simplex only crawls along the edge of the states
_TILT = 3e-7  # of the face that plain ML finds


class Boundary(NamedTuple):
    ml: Solution
    region: MLSet
    witnesses: Matrices
    extremes: Certified


@dataclass(frozen=True, kw_only=True)
class HullMethod(Method):
    """Maximise the entropy over real combinations of ML states that span the ML set."""

    dims: tuple[int, ...] | None = None
    solver: str = "jax"
    adaptive: bool = True
    max_evaluations: int = 100_000

    _random = True
    _gamma_tolerance = 1e-4  # γ bounds the distance to the MLME state
    _proves_entropy = True  # γ is blind to a state that does not fill the face

    def __post_init__(self) -> None:
        require_solver(self.solver)
        require_whole(self.max_evaluations, "max_evaluations")
        if self.dims is not None:
            object.__setattr__(self, "dims", as_dims(self.dims))

    def _work_bytes(self, measurement: Measurement) -> float:
        dim = measurement.dim
        return span_bytes(measurement) + program_bytes(dim, dim**2) + 400.0 * dim**4

    def _boundary(
        self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray, count: int
    ) -> Boundary:
        ml = MaximumLikelihood()._solve(problem, skip, key)
        # An eigenvalue of T dies only where the data force it to, so this is the ML set's face.
        values, basis = eigh(ml.rho)
        face = Face(basis, values > SUPPORT)
        tilt = jnp.where(face.inside.all(), 0.0, _TILT)
        region = ml_set(problem, ml.rho, face, tilt, problem.shares(ml.rho), jnp.float64(SUPPORT))
        dim, qubits = problem.dim, problem.dim.bit_length() - 1
        dims = self.dims or ((2,) * qubits if dim == 2**qubits > 2 else None)
        if dims is None:  # no subsystems, so any positive operator serves, and none is negative
            witnesses = random.state(key, dim, rank=1, shape=(count,))
        else:
            witnesses = random.witness(key, as_dims(dims, dim), shape=(count,))
        return Boundary(ml, region, witnesses, maximise(region.states, witnesses, self.solver))

    def _finish(
        self, boundary: Boundary, states: Matrices, used: Bool[Array, " k"], steps: Int[Array, ""]
    ) -> Solution:
        """Maximise the entropy over the used states, which are written on the face."""
        ml, region, witnesses, extremes = boundary
        # The SDPs meet the constraints only to 1e-9, which a wide combination would magnify.
        free, start = pack(region.free_directions()[0]), pack(region.states.restrict(ml.rho))
        states = unpack(start + (pack(states) - start) @ free.T @ free)
        best, independent, evaluations, converged = _maximise_entropy(
            region.states, states, used, self.adaptive, self.max_evaluations
        )
        rho = hermitian_part(region.states.extend(best))
        status = first_failure(
            (ml.status != 0, ml.status),
            (~extremes.solved.all(), Status.SDP_FAILED),
            (~converged, Status.BUDGET_EXHAUSTED),
        )
        verdict = jnp.any(region.charged(witnesses, extremes).bound < 0) & (ml.status == 0)
        details = PaperDetails(
            ml.rho, extremes.state, witnesses, extremes.bound, independent, verdict
        )
        return Solution(rho / trace(rho), status, ml.steps + steps + evaluations, details=details)


def _maximise_entropy(
    region: StateSet, states: Matrices, used: Bool[Array, " k"], adaptive: bool, budget: int
) -> tuple[Matrix, Int[Array, ""], Int[Array, ""], Bool[Array, ""]]:
    # Orthogonal axes of the states' affine hull stand for an independent subset of the states.
    centre = used @ pack(states) / used.sum()
    _, spreads, axes = svd((pack(states) - centre) * used[:, None])
    size = jnp.sum(spreads > DISTINCT).astype(jnp.int32)
    axes *= (spreads > DISTINCT)[:, None]
    padding = jnp.diag(~region.face)  # eigenvalues of 1 pass the Cholesky test and add no entropy

    def restart(carry: tuple) -> tuple:
        # A simplex crawls where the set is thin, and can collapse early. So each round starts a
        # new one, with edges measured against the state's eigenvalues, until it no longer moves.
        point, moved, evaluations, _ = carry
        values, basis = eigh(unpack(point) + padding)
        values = jnp.maximum(values, 1e-14)
        scaled = pack(dagger(basis) @ unpack(axes) @ basis / jnp.outer(values, values) ** 0.25)
        mixing, lengths, _ = svd(scaled)
        edges = (mixing / jnp.maximum(lengths, 0.5)).T @ axes

        def negative_entropy(t: Float[Array, " n"]) -> Float[Array, ""]:
            return -conditional_entropy_of(unpack(point + t @ edges) + padding)

        origin, edge = jnp.zeros(len(axes)), jnp.clip(moved, 1e-6, 0.5 * jnp.sqrt(values[0]) + 1e-6)
        allowed = jnp.minimum(_ROUND * (size + 1), budget - evaluations)
        found = search(
            negative_entropy, origin, edge + origin, size, adaptive, (1e-8, 1e-14), allowed
        )
        moved = jnp.abs(found.x).max()
        settled = found.converged & (moved < 2e-7)
        return point + found.x @ edges, moved, evaluations + found.evaluations, settled

    def at_edge(point: Float[Array, " d*d"]) -> Bool[Array, ""]:
        return (lowest_eigenvalue(unpack(point) + padding) < _EDGE) & has_room

    has_room = lowest_eigenvalue(unpack(centre) + padding) > LEAST_BARRIER
    point, _, evaluations, settled = lax.while_loop(
        lambda carry: ~carry[3] & (carry[2] < budget) & ~at_edge(carry[0]),
        restart,
        (centre, jnp.float64(1.0), jnp.int32(0), jnp.array(False)),
    )
    stuck = at_edge(point)
    point = only_if(stuck, lambda: along_the_edge(centre, axes, padding), point)
    return unpack(point), size + 1, evaluations, settled | stuck
