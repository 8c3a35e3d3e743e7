"""The certification programs written directly in cvxpy: the peer, and the tests' reference."""

import warnings

import cvxpy as cp
import numpy as np
from scipy.optimize import brentq


def _solve(problem: cp.Problem, **tolerances: float) -> float:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return float(problem.solve(solver="CLARABEL", **tolerances))


def _state(operators: np.ndarray) -> tuple[cp.Variable, cp.Expression, list]:
    outcomes, dim, _ = operators.shape
    rho = cp.Variable((dim, dim), hermitian=True)
    p = cp.real(operators.conj().reshape(outcomes, -1) @ cp.vec(rho, order="C"))
    return rho, p, [rho >> 0, cp.real(cp.trace(rho)) == 1]


def threshold(free: int, risk: float) -> float:
    return brentq(lambda tau: free * np.log(np.e * tau / free) - tau - np.log(risk), free, 1e7)


class Allowed:
    """The states that one group of outcomes allows, with the data as parameters."""

    def __init__(self, operators: np.ndarray, confidence: float | None) -> None:
        self.rho, p, self.constraints = _state(operators)
        self.confidence, self.f = confidence, cp.Parameter(len(operators), nonneg=True)
        self.floor = cp.Parameter()
        if confidence is None:
            self.constraints.append(p[:-1] == self.f[:-1])  # the trace fixes the last
        else:
            self.constraints.append(self.f @ cp.log(p) >= self.floor)

    def set(self, counts: np.ndarray) -> None:
        self.f.value = f = counts / counts.sum()
        if self.confidence is not None:
            radius = threshold(len(f) - 1, 1 - self.confidence) / counts.sum()
            self.floor.value = f[f > 0] @ np.log(f[f > 0]) - radius


class UpperBound:
    """max tr(ρW), canonicalised once for all W."""

    def __init__(self, operators: np.ndarray, counts: np.ndarray, confidence: float | None) -> None:
        allowed = Allowed(operators, confidence)
        allowed.set(counts)
        rho = allowed.rho
        self.real, self.imag = cp.Parameter(rho.shape), cp.Parameter(rho.shape)
        mean = cp.sum(cp.multiply(self.real, cp.real(rho)) + cp.multiply(self.imag, cp.imag(rho)))
        self.problem = cp.Problem(cp.Maximize(mean), allowed.constraints)

    def __call__(self, observable: np.ndarray) -> float:
        self.real.value, self.imag.value = observable.real, observable.imag
        return _solve(self.problem)


class BestWitness:
    """max λ_min(ρ^Γ), which is negative exactly when no PPT state is allowed."""

    def __init__(
        self, operators: np.ndarray, dims: tuple[int, int], confidence: float | None
    ) -> None:
        self.allowed, lowest = Allowed(operators, confidence), cp.Variable()
        transposed = cp.partial_transpose(self.allowed.rho, dims, 0)
        positive = transposed - lowest * np.eye(operators.shape[1]) >> 0
        self.problem = cp.Problem(cp.Maximize(lowest), [*self.allowed.constraints, positive])

    def __call__(self, counts: np.ndarray) -> float:
        self.allowed.set(counts)
        return _solve(self.problem)
