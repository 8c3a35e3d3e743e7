"""The Clarabel back end, which solves on the host, with a thread for each core."""

import logging
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex

from ..runtime.devices import worker_count
from .interior import Program, RawSolution

_TOLERANCE = 1e-9
_ROUNDING = 1e-15  # smaller entries stand for zeros, and can break Clarabel's scaling


def solve(program: Program, constants: Complex[Array, "k b d d"]) -> RawSolution:
    import clarabel  # noqa: F401  A missing package must fail here, not inside the callback.

    like = _failure(program, constants)
    return jax.pure_callback(_on_host, like, program, constants, vmap_method="sequential")


def _failure(program: Program, constants: Any) -> RawSolution:
    count, dim = len(constants), constants.shape[-1]
    x = np.full((count, len(program.active)), np.nan)
    mixed = np.tile(np.eye(dim, dtype=complex) / dim, (count, 1, 1))
    return RawSolution(x, mixed, np.full(count, np.inf))


def _on_host(program: Program, constants: Any) -> RawSolution:
    """Solve in NumPy. A callback must not raise, so a failure comes back as an infinite error."""
    program, constants = jax.tree.map(np.asarray, (program, constants))
    workers = min(worker_count(), len(constants))
    try:
        with ThreadPoolExecutor(workers) as pool:
            parts = pool.map(partial(_solve_each, program), np.array_split(constants, workers))
            return RawSolution(*map(np.concatenate, zip(*parts)))
    except Exception:
        logging.getLogger("jaxmlme").exception("Clarabel failed")
        return _failure(program, constants)


def _solve_each(program: Program, constants: np.ndarray) -> RawSolution:
    """Minimise x₀ subject to Ax + s = b, with s in the cones. Each constant is one b."""
    import clarabel
    from scipy.sparse import csc_matrix

    count, blocks, dim, _ = constants.shape
    triangle = np.tril_indices(2 * dim)
    scale = np.where(triangle[0] == triangle[1], 1.0, np.sqrt(2))

    def in_cones(a: np.ndarray) -> np.ndarray:
        # Clarabel's cones are real triangles, and A ⪰ 0 exactly if [[Re, −Im], [Im, Re]] ⪰ 0.
        real = np.block([[a.real, -a.imag], [a.imag, a.real]])
        return (real[..., *triangle] * scale).reshape(len(a), -1)

    linear, rhs = in_cones(np.asarray(program.linear)[program.active]), in_cones(constants)
    linear *= np.abs(linear) > _ROUNDING * np.abs(linear).max(axis=1, keepdims=True)
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = settings.chordal_decomposition_enable = False
    settings.max_threads = 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = _TOLERANCE
    quadratic, cost = csc_matrix((len(linear), len(linear))), np.eye(len(linear))[0]
    cones = [clarabel.PSDTriangleConeT(2 * dim) for _ in range(blocks)]
    solver = clarabel.DefaultSolver(
        quadratic, cost, csc_matrix(-linear.T), 0 * rhs[0], cones, settings
    )

    x, dual = np.zeros((count, len(program.active))), np.zeros((count, 2 * dim, 2 * dim))
    errors = np.full(count, np.inf)
    for i, b in enumerate(rhs):
        solver.update(b=b)
        found = solver.solve()
        x[i, program.active] = found.x
        dual[i][triangle] = np.array(found.z[: len(scale)]) / scale
        if str(found.status) in ("Solved", "AlmostSolved"):
            errors[i] = abs(found.obj_val - found.obj_val_dual) + found.r_dual
    dual += np.tril(dual, -1).swapaxes(1, 2)
    real = dual[:, :dim, :dim] + dual[:, dim:, dim:]
    imag = dual[:, dim:, :dim] - dual[:, :dim, dim:]
    return RawSolution(x, real + 1j * imag, errors)
