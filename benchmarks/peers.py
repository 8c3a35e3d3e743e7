"""What a user would write without jaxmlme: two conic programs, or a plain iteration."""

import warnings

import numpy as np


def qics_mlme(
    operators: np.ndarray, counts: np.ndarray, equalities: np.ndarray | None = None
) -> np.ndarray:
    """Maximum likelihood, then maximum entropy at those probabilities, in QICS's native cones.

    A process has `equalities`: operators whose mean is 0.
    """
    import qics
    from qics.vectorize import mat_to_vec, vec_to_mat

    outcomes, dim, _ = operators.shape
    size = 2 * dim * dim
    rows = np.array([mat_to_vec(op).ravel() for op in operators.astype(complex)])
    known = [np.eye(dim), *([] if equalities is None else equalities)]
    fixed = np.array([mat_to_vec(op.astype(complex)).ravel() for op in known])

    def solve(cost: np.ndarray, a: np.ndarray, b: np.ndarray, cones: list) -> np.ndarray:
        model = qics.Model(c=cost[:, None], A=a, b=b[:, None], cones=cones)
        solution = qics.Solver(model, verbose=0).solve()["x_opt"][-size:]
        return vec_to_mat(solution, iscomplex=True)

    # Variables (t, f, p, ρ): minimise t ≥ KL(f ‖ p), with p = tr(ρΠ). Both programs keep G = −1,
    # for which QICS has its fastest linear algebra.
    eye, zero = np.eye(outcomes), np.zeros((outcomes, outcomes))
    a = np.block(
        [
            [zero[:, :1], eye, zero, 0 * rows],
            [zero[:, :1], zero, -eye, rows],
            [np.zeros((len(fixed), 1 + 2 * outcomes)), fixed],
        ]
    )
    cones = [qics.cones.ClassRelEntr(outcomes), qics.cones.PosSemidefinite(dim, iscomplex=True)]
    b = np.r_[counts / counts.sum(), zero[0], np.eye(len(fixed))[0]]
    likely = solve(np.eye(1, a.shape[1])[0], a, b, cones)

    # Variables (t, u, ρ): minimise t ≥ −S(ρ), with u = 1. The outcomes imply tr ρ = 1.
    rows = np.r_[rows, fixed[1:]]
    a = np.block([[np.eye(1, 2 + size, 1)], [np.zeros((len(rows), 2)), rows]])
    b = np.r_[1.0, rows @ mat_to_vec(likely).ravel()]
    return solve(np.eye(1, 2 + size)[0], a, b, [qics.cones.QuantEntr(dim, iscomplex=True)])


def cvxpy_mlme(operators: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The same two programs in cvxpy, with all outcomes in one vectorised constraint."""
    import cvxpy as cp

    outcomes, dim, _ = operators.shape
    rho = cp.Variable((dim, dim), hermitian=True)
    p = cp.real(operators.conj().reshape(outcomes, -1) @ cp.vec(rho, order="C"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        likelihood = cp.Maximize(counts / counts.sum() @ cp.log(p))
        cp.Problem(likelihood, [rho >> 0, cp.real(cp.trace(rho)) == 1]).solve(solver="CLARABEL")
        cp.Problem(cp.Maximize(cp.von_neumann_entr(rho)), [p == p.value]).solve(solver="CLARABEL")
    return rho.value


def rrr(operators: np.ndarray, counts: np.ndarray, gap: float = 1e-8) -> np.ndarray:
    """ρ ← RρR. It finds some ML state, not the one of largest entropy."""
    outcomes, dim, _ = operators.shape
    rows, f = operators.reshape(outcomes, -1), counts / counts.sum()
    rho = np.eye(dim, dtype=complex) / dim
    for step in range(20_000):
        r = ((f / (rows @ rho.T.ravel()).real) @ rows).reshape(dim, dim)
        if step % 20 == 0 and np.linalg.eigvalsh(r)[-1] - 1 < gap:
            break
        rho = r @ rho @ r
        rho /= np.trace(rho).real
    return rho
