"""The Clarabel back end: cvxpy canonicalises once, and threads solve for each constant."""

import logging
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex

from ..runtime.batching import worker_count
from .program import Program, RawSolution

_MODELLING = threading.Lock()  # cvxpy numbers its objects through a global counter
_TOLERANCE = 1e-9
_ROUNDING = 1e-15  # smaller entries stand for zeros, and can break Clarabel's scaling


def solve(program: Program, constants: Complex[Array, "k b d d"]) -> RawSolution:
    import clarabel  # noqa: F401  A missing package must fail here, not inside the callback.
    import cvxpy  # noqa: F401

    count, dim = len(constants), constants.shape[-1]
    shapes = RawSolution(
        jax.ShapeDtypeStruct((count, len(program.start)), float),  # type: ignore[arg-type]
        jax.ShapeDtypeStruct((count, dim, dim), complex),  # type: ignore[arg-type]
        jax.ShapeDtypeStruct((count,), float),  # type: ignore[arg-type]
    )
    return jax.pure_callback(_on_host, shapes, program, constants, vmap_method="sequential")


def _on_host(program: Program, constants: Any) -> RawSolution:
    """A callback must not raise, so a failure comes back as an infinite error."""
    program, constants = jax.tree.map(np.asarray, (program, constants))
    count, dim = len(constants), constants.shape[-1]
    x = np.full((count, len(program.start)), np.nan)
    states, errors = (
        np.tile(np.eye(dim, dtype=complex) / dim, (count, 1, 1)),
        np.full(count, np.inf),
    )
    try:
        with _MODELLING:
            model = _Model(program)
        workers = min(worker_count(), count)
        with ThreadPoolExecutor(workers) as pool:
            parts = list(pool.map(model.solve, np.array_split(constants, workers)))
        x, states, errors = map(np.concatenate, zip(*parts))
    except Exception:
        logging.getLogger("jaxmlme").exception("Clarabel failed")
    return RawSolution(x, states, errors)  # type: ignore[arg-type]


def _real_form(a: np.ndarray) -> np.ndarray:
    """Clarabel has real cones only, and A ⪰ 0 exactly when [[Re, −Im], [Im, Re]] ⪰ 0."""
    return np.block([[a.real, -a.imag], [a.imag, a.real]])


class _Model:
    """The program with zero constants in Clarabel's form, Ax + s = b. Constants only shift b."""

    def __init__(self, program: Program) -> None:
        import cvxpy as cp
        import scipy.sparse
        from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

        self.active = np.asarray(program.active)
        linear = _real_form(np.asarray(program.linear)[self.active])
        sizes = np.abs(linear)
        linear = linear * (sizes > _ROUNDING * sizes.max(axis=(1, 2, 3), keepdims=True))
        count, blocks, size, _ = linear.shape
        x = cp.Variable(count)
        matrices = [linear[:, block].reshape(count, -1).T @ x for block in range(blocks)]
        constraints: list[Any] = []
        if program.likelihood is not None:
            f, radius, total = map(np.asarray, program.likelihood)
            f, gamma = f[f > 0], cp.Variable()
            matrices[0] += gamma * _real_form(total).ravel()
            constraints.append(f @ cp.rel_entr(gamma, x[1 : 1 + len(f)]) <= -radius * gamma)
        constraints += [cp.reshape(matrix, (size, size), order="C") >> 0 for matrix in matrices]
        data = cp.Problem(cp.Minimize(x[0]), constraints).get_problem_data(cp.CLARABEL)[0]

        dims, self.a, self.b, self.c = data["dims"], data["A"], data["b"], data["c"]
        self.p = scipy.sparse.csc_matrix((len(self.c),) * 2)
        self.cones = dims_to_solver_cones(dims)
        self.first_column = data["param_prob"].var_id_to_col[x.id]
        self.first_row = dims.zero + dims.nonneg + sum(dims.soc)
        # Each cone holds the upper triangle by columns, with off-diagonal entries times √2.
        self.triangle = np.tril_indices(size)
        self.scale = np.where(self.triangle[0] == self.triangle[1], 1.0, np.sqrt(2))

    def solve(self, constants: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
        settings.max_threads = 1
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
        solver = clarabel.DefaultSolver(self.p, self.c, self.a, self.b, self.cones, settings)

        count, dim = len(constants), constants.shape[-1]
        shifts = (_real_form(constants)[..., *self.triangle] * self.scale).reshape(count, -1)
        after = len(self.b) - self.first_row - shifts.shape[1]
        x, dual = np.zeros((count, len(self.active))), np.zeros((count, 2 * dim, 2 * dim))
        errors = np.empty(count)
        for i, b in enumerate(self.b + np.pad(shifts, [(0, 0), (self.first_row, after)])):
            solver.update(b=b)
            found = solver.solve()
            x[i, self.active] = found.x[self.first_column :][: self.active.sum()]
            dual[i][self.triangle] = (
                np.array(found.z[self.first_row :][: len(self.scale)]) / self.scale
            )
            solved = str(found.status) in ("Solved", "AlmostSolved")
            gap = abs(found.obj_val - found.obj_val_dual)
            errors[i] = gap + found.r_dual if solved else np.inf
        dual += np.tril(dual, -1).swapaxes(1, 2)
        real, imag = (
            dual[:, :dim, :dim] + dual[:, dim:, dim:],
            dual[:, dim:, :dim] - dual[:, :dim, dim:],
        )
        return x, real + 1j * imag, errors
