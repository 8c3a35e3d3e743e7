"""Means with Gaussian errors, beside a two-stage cvxpy model; their error rates; and a cat."""

from functools import partial

import cvxpy as cp
import numpy as np

import jaxmlme as jm
from jaxmlme.measurements.optical import displaced_parity
from jaxmlme.physics.names import named_ket
from jaxmlme.physics.paulis import pauli_matrix

from .common import arguments, duration, header, once, percent, row, timed
from .coverage import BELL, FIGURES, true_figures, werner
from .families import all_settings, pure
from .problems import Generator, born, random_state, trace_distance

PAULIS = np.array([pauli_matrix(label) for label in all_settings(2, "IXYZ")[1:]])
_TIGHT = {"solver": "SCS", "eps": 1e-11, "max_iters": 200_000}


def two_stages(observables: np.ndarray, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Least squares over states; then the largest entropy for those means, on that support."""

    def means(rho: cp.Expression) -> cp.Expression:
        return cp.hstack([cp.real(cp.trace(observable @ rho)) for observable in observables])

    rho = cp.Variable(observables.shape[1:], hermitian=True)
    misfit = cp.sum_squares(cp.multiply(errors.min() / errors, means(rho) - values))
    cp.Problem(cp.Minimize(misfit), [rho >> 0, cp.real(cp.trace(rho)) == 1]).solve(**_TIGHT)
    weights, vectors = np.linalg.eigh(rho.value)
    face = vectors[:, weights > 1e-6]
    if len(observables) + 1 >= face.shape[1] ** 2 and face.shape[1] < len(face):
        return rho.value  # positivity leaves one state
    inner = cp.Variable((face.shape[1],) * 2, hermitian=True)
    state = face @ inner @ face.conj().T
    same = [means(state) == born(observables, rho.value), cp.real(cp.trace(inner)) == 1]
    cp.Problem(cp.Maximize(cp.von_neumann_entr(inner)), same).solve(**_TIGHT)
    return state.value


def problem(rng: Generator, kept: int, rank: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    observables, errors = PAULIS[rng.permutation(15)[:kept]], rng.uniform(0.02, 0.06, kept)
    return observables, rng.normal(born(observables, random_state(rng, 4, rank)), errors), errors


def beside_cvxpy(rng: Generator, problems: int) -> None:
    header("two qubits", "jaxmlme", "first call", "cvxpy", "ratio", "largest distance")
    for name, kept, rank in [("7 means, mixed", 7, 4), ("15, pure", 15, 1), ("12, pure", 12, 1)]:
        found = []
        for observables, values, errors in (problem(rng, kept, rank) for _ in range(problems)):
            fit, ours, first = timed(
                partial(jm.estimate, jm.Values(observables, errors), values), 0.1
            )
            rho, theirs = once(partial(two_stages, observables, values, errors))
            assert fit.converged
            found.append([ours, first, theirs, theirs / ours, trace_distance(fit.rho, rho)])
        ours, _, theirs, ratio, _ = np.median(found, axis=0)
        times = duration(ours), duration(found[0][1]), duration(theirs)
        row(name, *times, f"{ratio:.0f}", float(np.max(found, axis=0)[-1]))


def misses(rng: Generator, m: jm.Values, rho: np.ndarray, trials: int) -> np.ndarray:
    """For the fidelity with a Bell state, and then for each figure."""
    values = rng.normal(m.probabilities(rho), m.errors, (trials, m.outcomes))
    found, truth = (
        jm.bounds(m, values, [BELL, *FIGURES]),
        np.r_[np.vdot(BELL, rho).real, true_figures(rho)],
    )
    return np.array((truth < found.lower - 1e-9) | (truth > found.upper + 1e-9))


def coverage(rng: Generator, trials: int) -> None:
    header("state", "means", "missed: fidelity", *FIGURES)
    states = {
        "Bell": BELL,
        "Werner 0.9": werner(0.9),
        "Werner 1/3": werner(1 / 3),
        "product": pure([1, 0, 0, 0]),
    }
    for kind, observables in [("all 15", PAULIS), ("XX, ZZ, ZI", ["XX", "ZZ", "ZI"])]:
        for name, rho in states.items():
            row(name, kind, *map(percent, misses(rng, jm.Values(observables, 0.02), rho, trials).T))


def wigner_grid(rng: Generator, target: str, reach: float, points: int, error: float) -> tuple:
    """Displacements, and the noisy parities there."""
    axis = np.linspace(-reach, reach, points)
    alphas = (axis[:, None] + 1j * axis).ravel()
    return alphas, rng.normal(
        born(displaced_parity(alphas, 40), pure(named_ket(target, 40))), error
    )


def main() -> None:
    quick, rng = arguments(__doc__).quick, np.random.default_rng(0)
    beside_cvxpy(rng, 1 if quick else 10)
    alphas, parities = wigner_grid(rng, "cat:2", 3.5, 41, 0.02)
    fit, seconds, _ = timed(
        partial(jm.estimate, jm.Values(displaced_parity(alphas, 20), 0.02), parities)
    )
    header("a cat on 41 × 41 points", "converged", "fidelity")
    row(duration(seconds), bool(fit.converged), f"{jm.fidelity(fit, 'cat:2'):.4f}")
    coverage(rng, 20 if quick else 1000)


if __name__ == "__main__":
    main()
