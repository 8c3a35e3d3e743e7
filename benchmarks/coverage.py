"""How tight claims at 0.95 are, and how often they are wrong, on right and on wrong apparatus."""

import itertools
import tempfile
import warnings
from collections.abc import Iterator
from functools import reduce
from pathlib import Path

import numpy as np

import jaxmlme as jm
from jaxmlme.matrices import pack

from .assumptions import on_assumptions
from .common import arguments, header, percent, row
from .families import LETTERS, SIXTEEN, all_settings, polarisers, pure, sample
from .problems import Generator, born, random_state
from .records import RECORDS

BELL = pure([1, 0, 0, 1])
THIRTY_SIX = " ".join(all_settings(2, "HVDARL"))
FIGURES = ["concurrence", "negativity", "chsh", "purity", "entropy"]
Model = jm.Pauli | jm.Projectors


def werner(weight: float) -> np.ndarray:
    return weight * BELL + (1 - weight) * np.eye(4) / 4


def repeated(rng: Generator, m: Model, rho: np.ndarray, shots: int, trials: int) -> np.ndarray:
    return sample(rng, m, np.tile(m.probabilities(rho), (trials, 1)), shots)


def pushed(m: Model, rho: np.ndarray, observable: np.ndarray, tolerance: float) -> np.ndarray:
    """Probabilities from operators that are wrong by the full tolerance, so as to raise a mean."""
    p, rows = np.array(m.probabilities(rho)), np.asarray(m._model.operators.rows())
    c = np.linalg.lstsq(rows.T, pack(observable), rcond=1e-9)[0]
    if isinstance(m, jm.Projectors):  # Π ± ε·1, by each share's effect on the estimate c·p/g·p
        g = np.linalg.lstsq(rows.T, np.eye(m.dim).ravel(), rcond=1e-9)[0]
        return np.maximum(p + tolerance * np.sign(c - np.outer(p @ c / (p @ g), g)), 0)
    order = np.argsort(c.reshape(-1, m.dim), axis=1) + m.dim * np.arange(len(m.labels))[:, None]
    below = np.cumsum(p[:, order], axis=-1)  # move ε from the lowest coefficients to the highest
    below[..., :-1] = np.maximum(below[..., :-1] - tolerance, 0)
    p[:, order] = np.diff(below, prepend=0)
    return p


def _plate(angle: np.ndarray, phase: complex) -> np.ndarray:
    axis = np.stack([np.cos(angle), np.sin(angle)], -1)
    along = axis[..., :, None] * axis[..., None, :]
    return along + phase * (np.eye(2) - along)


def _analysed(angles: np.ndarray) -> np.ndarray:
    """The ket that passes a quarter-wave plate, a half-wave plate and then a polariser."""
    return (_plate(angles[..., 1], -1) @ _plate(angles[..., 0], 1j))[..., 0, :].conj()


def miscalibrated(rng: Generator, labels: str, trials: int) -> np.ndarray:
    """Pure products, in turn with 3% of intensity jitter, 1° of error in each plate, and 2°."""
    grid = np.radians(list(itertools.product((0, 45), (0, 45, 22.5, -22.5))))
    nominal = {k: grid[np.abs(_analysed(grid).conj() @ v).argmax()] for k, v in LETTERS.items()}
    angles, counts = np.array([[nominal[c] for c in label] for label in labels.split()]), []
    for trial in range(trials):
        jitter, degrees = [(0.03, 0), (0, 1), (0, 2)][trial % 3]
        kets = _analysed(angles + np.radians(degrees) * rng.choice([-1, 1], (2, 2)))
        rho = np.kron(random_state(rng, 2, 1), random_state(rng, 2, 1))
        p = born(np.array([pure(*pair) for pair in kets]), rho)
        p *= 1 + jitter * rng.normal(size=len(p))
        counts.append(rng.poisson(10 ** rng.uniform(5, 6) * np.maximum(p, 0) / p.sum()))
    return np.array(counts, float)


def error_rates(rng: Generator, m: Model, shots: int, tolerance: float, trials: int) -> Iterator:
    """False verdicts on products and boundary states, then intervals that miss the truth."""
    product = reduce(np.kron, [pure([1, 0])] * 2)
    for rho in (product, werner(1 / 3)):
        p = pushed(m, np.tile(rho, (trials, 1, 1)), BELL, tolerance)
        yield jm.verify_entanglement(m, sample(rng, m, p, shots), (2, 2), tolerance=tolerance)
    kinds = [BELL, werner(0.9), product]
    states = np.array(
        [kinds[i % 4] if i % 4 < 3 else random_state(rng, 4, 1) for i in range(trials)]
    )
    for sign in (1, -1):
        counts = sample(rng, m, pushed(m, states, sign * BELL, tolerance), shots)
        found, truth = (
            jm.bounds(m, counts, BELL, tolerance=tolerance),
            born(BELL[None], states)[:, 0],
        )
        yield found, (truth < found.lower - 1e-12) | (truth > found.upper + 1e-12)


def true_figures(rho: np.ndarray) -> np.ndarray:
    kernels = [getattr(jm, name) for name in FIGURES]
    return np.stack([f(rho, (2, 2)) if f is jm.negativity else f(rho) for f in kernels], axis=-1)


def figure_misses(rng: Generator, m: Model, rho: np.ndarray, shots: int, trials: int) -> np.ndarray:
    found, truth = jm.bounds(m, repeated(rng, m, rho, shots, trials), FIGURES), true_figures(rho)
    return np.array((truth < found.lower - 1e-9) | (truth > found.upper + 1e-9))


def on_figures(rng: Generator, trials: int) -> None:
    header("missed, on", "measurement", "shots", *FIGURES)
    states = {
        "Bell": BELL,
        "an uneven pure state": pure([0.9, 0, 0.2, 0.4j]),
        "a product": pure([1, 0], [1, 1]),
        "Werner 1/3": werner(1 / 3),
        "white noise": werner(0),
    }
    models = {"nine settings": jm.Pauli(all_settings(2)), "16 projectors": polarisers(SIXTEEN)}
    for (name, rho), (kind, m) in itertools.product(states.items(), models.items()):
        for shots in (10, 10**4):
            row(name, kind, shots, *map(percent, figure_misses(rng, m, rho, shots, trials).T))


def claims_from_file(path: Path, rho: np.ndarray) -> tuple[bool, bool, bool]:
    """Whether a level is stated; and if so, whether the verdict or the interval is false."""
    try:
        m, counts = jm.load(path)
        verdict, found = jm.verify_entanglement(m, counts, (2, 2)), jm.bounds(m, counts, BELL)
    except ValueError:  # no counts at all, or fewer than the accidentals
        return False, False, False
    truth, stated = np.vdot(BELL, rho).real, bool(found.guaranteed)
    missed = not found.lower - 1e-12 <= truth <= found.upper + 1e-12
    return stated, bool(verdict.guaranteed and verdict.entangled), stated and missed


def through_readers(rng: Generator, trials: int) -> None:
    """In turn a product, white noise, and two states on the edge of entanglement."""
    header("file", "shots", "level stated", "false verdicts", "missed intervals")
    states = [pure([1, 0], [1, 0]), werner(0), werner(1 / 3), np.diag([0.5, 0, 0, 0.5])]
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "counts.csv"
        for (name, record), shots in itertools.product(RECORDS.items(), [3, 300, 10**6]):
            results = []
            for rho in itertools.islice(itertools.cycle(states), trials):
                path.write_text(record(rng, rho, shots))
                results.append(claims_from_file(path, rho))
            row(name, shots, *map(percent, zip(*results)))


def on_arrays(rng: Generator, *, quick: bool) -> None:
    trials, nine, two = 20 if quick else 1000, jm.Pauli(all_settings(2)), jm.Pauli(["XX", "ZZ"])
    sixteen, thirty_six = polarisers(SIXTEEN), polarisers(THIRTY_SIX)

    header("0.95 Bell, of fidelity 0.9625", "shots", "median lower bound")
    for name, m, shots in [
        ("XX, ZZ", two, 2000),
        ("16", sixteen, 20000),
        ("36", thirty_six, 36000),
    ]:
        found = jm.bounds(m, repeated(rng, m, werner(0.95), shots, trials), BELL, tolerance=None)
        row(name, shots, f"{np.median(found.lower):.4f}")

    header("Werner weight, nine settings", "shots", "tolerance", "found")
    for weight, shots, tolerance in [
        (0.45, 1000, None),
        (0.95, 20, None),
        (0.45, 300, 0),
        (0.345, 10**6, None),
    ]:
        counts = repeated(rng, nine, werner(weight), shots, trials)
        verdict = jm.verify_entanglement(nine, counts, (2, 2), tolerance=tolerance)
        row(str(weight), shots, tolerance, percent(verdict.entangled))

    header("miscalibrated products", "entangled", "and not fragile", "at 0", "at 0.12")
    for labels, m in [(SIXTEEN, sixteen), (THIRTY_SIX, thirty_six)]:
        counts = miscalibrated(rng, labels, trials)
        v, exact, wide = (
            jm.verify_entanglement(m, counts, (2, 2), tolerance=t) for t in (None, 0.0, 0.12)
        )
        shares = (
            v.entangled,
            v.entangled & ~v.fragile,
            exact.entangled & exact.guaranteed,
            wide.entangled,
        )
        row(f"{m.outcomes} projectors", *map(percent, shares))

    titles = "false, product", "false, boundary", "missed, pushed up", "missed, pushed down"
    header("measurement", "shots", "tolerance", *titles, "unconverged")
    models = {"nine settings": nine, "XX, ZZ": two, "16 projectors": sixteen}
    for (name, m), shots, tolerance in itertools.product(
        models.items(), [1000] if quick else [10, 1000, 10**6], [0.0, 0.02]
    ):
        *verdicts, (up, high), (down, low) = error_rates(rng, m, shots, tolerance, trials)
        failures = sum(int((~r.converged).sum()) for r in (*verdicts, up, down))
        rates = [*(v.entangled for v in verdicts), high, low]
        row(name, shots, str(tolerance), *map(percent, rates), failures)


def main() -> None:
    args, rng = (
        arguments(__doc__, only={"choices": ["arrays", "files", "figures", "assumptions"]}),
        np.random.default_rng(0),
    )
    if args.only in (None, "arrays"):
        on_arrays(rng, quick=args.quick)
    if args.only in (None, "figures"):
        on_figures(rng, 20 if args.quick else 1000)
    if args.only in (None, "files"):
        through_readers(rng, 8 if args.quick else 400)
    if args.only in (None, "assumptions"):
        on_assumptions(rng, 20 if args.quick else 1000)


if __name__ == "__main__":
    main()
