"""Wide registers: how tight and how often wrong their bounds are, and how fast they load."""

import json
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import jaxmlme as jm

from .common import arguments, duration, header, peak_gib, percent, row, timed
from .problems import Generator


def scan_axes(qubits: int, phases: np.ndarray) -> np.ndarray:
    """Z on every qubit, and then each phase."""
    axes = np.vstack([[0, 0, 1], np.c_[np.cos(phases), np.sin(phases), 0 * phases]])
    return np.repeat(axes[:, None], qubits, axis=1)


def ghz_shots(rng: Generator, qubits: int, weight: float, shots: int = 200) -> tuple:
    """A GHZ state of this weight, and else white noise."""
    phases = np.pi * np.arange(1, qubits + 1) / qubits
    in_z = rng.integers(2, size=(qubits * shots, qubits))
    results = [np.where(rng.random((len(in_z), 1)) < weight, in_z[:, :1], in_z)]
    for phase in phases:
        bits = rng.integers(2, size=(shots, qubits))
        odd = rng.random(shots) > (1 + weight * np.cos(qubits * phase)) / 2
        bits[:, 0] = (bits[:, 1:].sum(1) + odd) % 2
        results.append(bits)
    return scan_axes(qubits, phases), results


def plus_shots(rng: Generator, axes: np.ndarray, shots: int = 200) -> list[np.ndarray]:
    return [1 * (rng.random((shots, len(own))) > (1 + own[:, 0]) / 2) for own in axes]


def line_generators(qubits: int) -> list[str]:
    return [("I" * j + "ZXZ" + "I" * qubits)[1 : qubits + 1] for j in range(qubits)]


def cluster_shots(rng: Generator, qubits: int, fidelity: float, shots: int = 2000) -> tuple:
    """A line cluster whose qubits are dephased independently."""
    settings, results = [("XZ" * qubits)[:qubits], ("ZX" * qubits)[:qubits]], []
    for setting in settings:
        bits = rng.integers(2, size=(shots, qubits))
        padded, errors = np.pad(bits, [(0, 0), (1, 1)]), rng.random(bits.shape)
        in_x = padded[:, :-2] ^ padded[:, 2:] ^ (errors > fidelity ** (1 / qubits))
        results.append(np.where(np.array(list(setting)) == "X", in_x, bits))
    return settings, results


def misread(rng: Generator, settings: list, results: list, shots: int = 1000) -> tuple:
    """With errors of 0.5% for a 0 and 1.5% for a 1, and the counts of their calibration."""
    chances = np.array([0.005, 0.015])
    wrong = rng.binomial(shots, chances, (results[0].shape[1], 2))
    counts = np.where(np.eye(2, dtype=bool), shots - wrong[:, None], wrong[:, None])
    return settings, [bits ^ (rng.random(bits.shape) < chances[bits]) for bits in results], counts


def coverage(rng: Generator, trials: int) -> None:
    header("state, of fidelity 0.8", "readout", "median interval", "certified", "missed")
    cases = [("GHZ", 60, ghz_shots, "ghz"), ("GHZ", 20, ghz_shots, "ghz")]
    cases += [("line cluster", n, cluster_shots, line_generators(n)) for n in (100, 20)]
    for name, qubits, simulate, target in cases:
        for readout, spoil in [("exact", lambda _, *a: a), ("1%, calibrated", misread)]:
            records = (spoil(rng, *simulate(rng, qubits, 0.8)) for _ in range(trials))
            found = [jm.fidelity_bounds(*jm.from_shots(*own), target) for own in records]
            lower, upper, proved = np.transpose([(b.lower, b.upper, b.entangled) for b in found])
            interval = f"{np.median(lower):.3f} to {np.median(upper):.3f}"
            missed = (lower > 0.8) | (upper < 0.8)
            row(f"{name}, {qubits} qubits", readout, interval, percent(proved), percent(missed))


def by_hand(path: Path, pairs: list) -> np.ndarray:
    tallies = []
    for counts in json.loads(path.read_text()).values():
        bits = np.frombuffer("".join(counts).encode(), np.uint8).reshape(len(counts), -1) - 48
        weights = np.fromiter(counts.values(), float)
        tallies.append([np.bincount(2 * bits[:, a] + bits[:, b], weights, 4) for a, b in pairs])
    return np.array(tallies)


def loading(rng: Generator, sizes: list[int]) -> None:
    header("400 qubits, nine settings", "200 pairs", "by hand", "ratio", "peak memory")
    pairs = [(2 * j, 2 * j + 1) for j in range(200)]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "counts.json"
        for shots in sizes:
            keys = (
                rng.integers(48, 50, (shots, 400), np.uint8).view("S400").ravel() for _ in "x" * 9
            )
            labels = [(a + b) * 200 for a in "XYZ" for b in "XYZ"]
            record = {s: {key.decode(): 1 for key in own} for s, own in zip(labels, keys)}
            path.write_text(json.dumps(record))
            del record
            (m, counts), ours, _ = timed(lambda: jm.marginal(*jm.load(path), pairs))
            memory, (expected, theirs, _) = peak_gib(), timed(partial(by_hand, path, pairs))
            assert np.array_equal(counts, expected.swapaxes(0, 1).reshape(200, -1))
            times = duration(ours), duration(theirs), f"{ours / theirs:.1f}"
            row(f"{shots} shots each", *times, f"{memory:.2f} GiB")
    header("for each pair", "in the batch", "alone")
    for name, job in [
        ("estimate", jm.estimate),
        ("verdict", partial(jm.verify_entanglement, dims=(2, 2))),
    ]:
        together, alone = (timed(partial(job, m, own)).seconds for own in (counts, counts[0]))
        row(name, duration(together / len(pairs)), duration(alone))


def main() -> None:
    args, rng = (
        arguments(__doc__, only={"choices": ["coverage", "loading"]}),
        np.random.default_rng(0),
    )
    warnings.simplefilter("ignore")
    if args.only != "coverage":
        loading(rng, [400] if args.quick else [4000, 40_000])
    if args.only != "loading":
        coverage(rng, 10 if args.quick else 1000)


if __name__ == "__main__":
    main()
