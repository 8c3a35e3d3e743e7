"""The part of `coverage` for what a claim must allow for: a batch, a calibration and a cut-off.

It also holds error bars against the true scatter, and tries the test of fit on right models.
"""

import warnings
from collections.abc import Callable

import numpy as np

import jaxmlme as jm
from jaxmlme.measurements.optical import displaced_parity

from .common import header, percent, row
from .families import all_settings, pure, sample
from .problems import Generator, born

READOUT = np.array([[0.98, 0.04], [0.02, 0.96]])
Experiment = Callable[[], tuple[jm.Measurement, np.ndarray]]


def noisy_ghz(qubits: int, weight: float) -> np.ndarray:
    dim = 2**qubits
    return weight * pure(np.eye(dim)[0] + np.eye(dim)[-1]) + (1 - weight) * np.eye(dim) / dim


def misses(found: jm.Bounds, truth: np.ndarray) -> np.ndarray:
    return np.asarray((truth < found.lower - 1e-12) | (truth > found.upper + 1e-12))


def calibrations(rng: Generator, qubits: int, shots: int, *batch: int) -> np.ndarray:
    return rng.multinomial(shots, READOUT.T, size=(*batch, qubits, 2)).swapaxes(-1, -2)


def in_batches(rng: Generator, trials: int) -> None:
    header("simultaneous=True", "members", "batches with any miss")
    m, rho, strings = jm.Pauli(["XX", "ZZ"]), np.eye(4) / 4, ["XX", "ZZ"]
    record, _ = jm.from_shots(["X", "Z"], [{"0": 1, "1": 1}] * 2)
    for members in (5, 50):
        counts = sample(rng, m, np.tile(m.probabilities(rho), (trials * members, 1)), 1000)
        found = (jm.bounds(m, own, strings, simultaneous=True) for own in np.split(counts, trials))
        row("two qubits", members, percent([misses(own, 0).any() for own in found]))
        ups = rng.binomial(1000, 0.5, (trials // 4, members, 2))
        counts = np.stack([ups, 1000 - ups], axis=-1).reshape(-1, members, 4)
        found = (jm.bounds(record, own, ["X", "Z"], simultaneous=True) for own in counts)
        row("a record of shots", members, percent([misses(own, 0).any() for own in found]))


def with_calibrations(rng: Generator, trials: int) -> None:
    header("a Bell state's weight", "shots", "calibration's shots", "missed", "false misfits")
    labels, bell = all_settings(2), noisy_ghz(2, 1)
    true = jm.Pauli(labels, readout=[READOUT] * 2)
    for weight, shots, calibrated in [(1, 10**4, 1000), (0.9, 10**4, 1000), (0.9, 300, 10**4)]:
        rho = noisy_ghz(2, weight)
        counts = sample(rng, true, np.tile(true.probabilities(rho), (trials, 1)), shots)
        m = jm.Pauli(labels, readout=calibrations(rng, 2, calibrated, trials))
        missed = misses(jm.bounds(m, counts, bell), np.vdot(bell, rho).real)
        row(str(weight), shots, calibrated, percent(missed), percent(jm.estimate(m, counts).misfit))


def with_tolerances(rng: Generator, trials: int) -> None:
    """Three qubits, where the bets that allow for the tolerance take nearly all the risk."""
    header("GHZ weight", "tolerance", "missed, pushed up", "missed, pushed down")
    m, ghz = jm.Pauli(all_settings(3)), noisy_ghz(3, 1)
    order = np.argsort(np.reshape(m.probabilities(ghz), (27, 8)), axis=1, kind="stable")
    for weight, tolerance in [(0.8, 0.01), (0.8, 0.05)]:
        rho, shares = noisy_ghz(3, weight), []
        for first, last in (order.T[[0, -1]], order.T[[-1, 0]]):
            p = np.array(m.probabilities(rho)).reshape(27, 8)
            moved = np.minimum(tolerance, p[range(27), first])
            p[range(27), first] -= moved
            p[range(27), last] += moved
            counts = sample(rng, m, np.tile(p.ravel(), (trials // 5, 1)), 2000)
            shares.append(
                misses(jm.bounds(m, counts, ghz, tolerance=tolerance), np.vdot(ghz, rho).real)
            )
        row(str(weight), str(tolerance), *map(percent, shares))


def with_cutoffs(rng: Generator, trials: int) -> None:
    """The photon number of 0.9|1><1| + 0.1|n><n|, from parities, with five Fock levels."""
    header("the other Fock level", "missed", "the cut-off is named")
    axis = np.linspace(-1.5, 1.5, 7)
    alphas = (axis[:, None] + 1j * axis).ravel()
    m = jm.DisplacedParity(alphas, 5)
    for level in (3, 12):
        rho = np.diag(np.bincount([1, level], [0.9, 0.1], 13))
        even = (1 + born(displaced_parity(alphas, 13), rho)) / 2
        counts = sample(rng, m, np.tile(np.c_[even, 1 - even].ravel(), (trials // 5, 1)), 2000)
        found = jm.bounds(m, counts, np.diag(np.arange(5.0)))
        named = any("cut-off" in assumption for assumption in found.assumptions)
        row(level, percent(misses(found, 0.9 + 0.1 * level)), "yes" if named else "no")


def experiment(
    rng: Generator, labels: list[str], weight: float, calibrated: int | None
) -> Experiment:
    qubits = len(labels[0])
    true = jm.Pauli(labels, readout=[READOUT] * qubits if calibrated else None)
    p = np.asarray(true.probabilities(noisy_ghz(qubits, weight)))

    def run() -> tuple[jm.Measurement, np.ndarray]:
        readout = calibrations(rng, qubits, calibrated) if calibrated else None
        return jm.Pauli(labels, readout=readout), sample(rng, true, p, 1000)

    return run


def some_settings(rng: Generator, qubits: int, count: int) -> list[str]:
    others = ["".join(rng.choice(list("XYZ"), qubits)) for _ in range(count - 2)]
    return ["Z" * qubits, "X" * qubits, *others]


def error_bars(rng: Generator, trials: int) -> None:
    header("± over the true scatter", "GHZ weight", "fidelity", "entropy", "warned")
    cases = [
        ("2 qubits, 9 settings", all_settings(2), (0.5, 0.98, 1), None),
        ("the same, calibrated on 300 shots", all_settings(2), (0.5, 0.9), 300),
        ("3 qubits, 27 settings", all_settings(3), (0.9,), None),
        ("4 qubits, 6 settings", some_settings(rng, 4, 6), (0.5, 0.9), None),
    ]
    for name, labels, weights, calibrated in cases:
        ghz = noisy_ghz(len(labels[0]), 1)

        def figures(rho: np.ndarray, ghz: np.ndarray = ghz) -> tuple:
            return jm.fidelity(rho, ghz), jm.entropy(rho)

        for weight in weights:
            run = experiment(rng, labels, weight, calibrated)
            states = np.array([jm.estimate(*run()).rho for _ in range(trials // 2)])
            scatter, errors, warned = np.std(figures(states), axis=1, ddof=1), [], []
            for _ in range(max(2, trials // 100)):
                with warnings.catch_warnings(record=True) as said:
                    warnings.simplefilter("always")
                    errors.append(jm.bootstrap(*run(), figures, samples=100).error)
                warned.append(bool(said))
            ratios = np.sqrt(np.mean(np.square(errors), axis=0)) / np.maximum(scatter, 1e-9)
            row(name, str(weight), *(f"{ratio:.3g}" for ratio in ratios), percent(warned))


def tests_of_fit(rng: Generator, trials: int) -> None:
    header("right model", "settings", "median p-value", "misfits", "called weak")
    for qubits, count, repeats in [(4, 20, 5), (6, 6, 20), (6, 40, 50), (9, 12, 300)]:
        run = experiment(rng, some_settings(rng, qubits, count), 0.9, None)
        fits = [jm.estimate(*run()) for _ in range(max(1, trials // repeats))]
        shares = (percent([getattr(fit, name) for fit in fits]) for name in ("misfit", "weak_test"))
        row(f"{qubits} qubits", count, f"{np.median([fit.p_value for fit in fits]):.2f}", *shares)


def on_assumptions(rng: Generator, trials: int) -> None:
    warnings.simplefilter("ignore")
    for part in (
        in_batches,
        with_calibrations,
        with_tolerances,
        with_cutoffs,
        error_bars,
        tests_of_fit,
    ):
        part(rng, trials)
