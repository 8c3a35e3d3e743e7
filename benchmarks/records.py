"""Simulated two-qubit experiments, written down as laboratories write them."""

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from .families import LETTERS, SIXTEEN, all_settings, pure
from .problems import Generator

Record = Callable[[Generator, np.ndarray, int], str]  # from a state and its shots to a file's text

_PORTS = {"X": "DA", "Y": "RL", "Z": "HV"}
_BITS = all_settings(2, "01")


def chances(rho: np.ndarray, labels: list[str]) -> np.ndarray:
    projectors = [pure(*(LETTERS[letter] for letter in label)) for label in labels]
    return np.einsum("jab,ba->j", projectors, rho).real.clip(0, 1)


def _settings(rng: Generator, rho: np.ndarray, shots: int) -> dict[str, np.ndarray]:
    def draw(setting: str) -> np.ndarray:
        p = chances(rho, list(map("".join, itertools.product(*map(_PORTS.get, setting)))))
        return rng.multinomial(shots, p / p.sum())

    return {setting: draw(setting) for setting in all_settings(2)}


def _text(header: str, rows: list[tuple]) -> str:
    return "\n".join([header, *(",".join(map(str, row)) for row in rows)])


def probabilities(rng: Generator, rho: np.ndarray, shots: int) -> str:
    rows = [
        (setting, bits, f"{count / shots:.4f}", shots)
        for setting, counts in _settings(rng, rho, shots).items()
        for bits, count in zip(_BITS, counts)
    ]
    return _text("setting,outcome,probability,shots", rows)


def expectations(rng: Generator, rho: np.ndarray, shots: int) -> str:
    parities = {s: counts @ [1, -1, -1, 1] for s, counts in _settings(rng, rho, shots).items()}
    rows = [(setting, f"{total / shots:.4f}", shots) for setting, total in parities.items()]
    return _text("pauli,expectation,shots", rows)


def rates(rng: Generator, rho: np.ndarray, shots: int) -> str:
    labels = SIXTEEN.split()
    seconds = 3 + 4 * (np.arange(len(labels)) % 2)
    counts = rng.poisson(shots * seconds / 3 * chances(rho, labels))
    return _text(
        "projector,rate (Hz),time (s)", [*zip(labels, (counts / seconds).round(2), seconds)]
    )


def background(ratio: float, rng: Generator, rho: np.ndarray, shots: int) -> str:
    """`ratio` times the signal, all of it where the first photon is V or A."""
    labels = all_settings(2, "HVDARL")
    signal, noisy = shots * chances(rho, labels), np.array([s[0] in "VA" for s in labels])
    noise = (ratio * signal.sum() * noisy / noisy.sum()).round(3)
    return _text("projector,count,accidentals", [*zip(labels, rng.poisson(signal + noise), noise)])


def lost_trials(letters: str, rng: Generator, rho: np.ndarray, shots: int) -> str:
    """70% of the pairs are detected."""
    labels = all_settings(2, letters)
    counts = rng.binomial(shots, 0.7 * chances(rho, labels))
    return _text("projector,count,trials", [(*row, shots) for row in zip(labels, counts)])


RECORDS: dict[str, Record] = {
    "probabilities to four digits": probabilities,
    "expectation values to four digits": expectations,
    "rates to two decimals": rates,
    "background equal to the signal": partial(background, 1),
    "background ten times the signal": partial(background, 10),
    "lost trials, whole bases": partial(lost_trials, "HVDR"),
    "lost trials, no whole basis": partial(lost_trials, "HDR"),
}
