"""What to bound, as a weighted sum of the chances that a shot passes some parity checks."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ...physics.stabilisers import Generators, ghz_generators
from ...registers.shots import IDLE, PAULI_AXES, Shots, alignment

_RESOLVED = (
    1e-3  # of the largest singular value; a finer fit to the phases would multiply the noise
)


class Term(NamedTuple):
    weight: float  # above 0
    settings: Int[np.ndarray, " s"]  # no two terms of a sum share one
    checks: Bool[np.ndarray, "k n"]  # the qubits of each parity
    odd: Bool[np.ndarray, "s k"]  # the parity that passes, in each of the settings


class Sum(NamedTuple):
    terms: list[Term]
    constant: float = 0.0
    slack: float = 0.0  # by which the sum may differ from what it stands for


class Plan(NamedTuple):
    """A figure lies above `lower`, and below each of `uppers`. Both are empty if any is missing."""

    lower: Sum | None
    uppers: list[Sum]
    missing: tuple[str, ...] = ()


def for_string(shots: Shots, string: Generators, sizes: Float[np.ndarray, " s"]) -> Plan:
    measured, odd = _measured(shots, string, sizes)
    if not (settings := np.flatnonzero(measured)).size:
        return Plan(None, [], (string.name(0),))
    mean = Sum([Term(2.0, settings, string.letters != IDLE, odd[settings])], -1.0)
    return Plan(mean, [mean])


def for_stabilisers(shots: Shots, generators: Generators, sizes: Float[np.ndarray, " s"]) -> Plan:
    """With P_s the chance that a setting's generators all give +1, Σ P_s − k + 1 ≤ F ≤ min P_s."""
    measured, odd = _measured(shots, generators, sizes)
    if not (covered := measured.any(axis=0)).all():
        return Plan(None, [], _settings_for(generators, np.flatnonzero(~covered)))
    terms, left = [], np.full(measured.shape[1], True)
    while left.any():
        block = left & measured[np.argmax((measured & left).sum(axis=1))]
        settings = np.flatnonzero(measured[:, block].all(axis=1))
        terms.append(
            Term(1.0, settings, generators.letters[block] != IDLE, odd[settings][:, block])
        )
        left &= ~block  # the block was the largest, so its settings measure nothing that is left
    return Plan(Sum(terms, 1.0 - len(terms)), [Sum([term]) for term in terms])


def for_ghz(shots: Shots, sizes: Float[np.ndarray, " s"]) -> Plan:
    """F = (P + C)/2, where P is the chance of equal bits in Z, and C a sum of parities."""
    qubits, generators = shots.qubits, ghz_generators(shots.qubits)
    measured, odd = _measured(shots, generators, sizes)
    in_z, axes = np.flatnonzero(measured[:, :-1].all(axis=1)), shots.axes[shots.choices]
    along, opposite = alignment(axes, axes[:, :1])
    level = np.abs(np.linalg.norm(axes[:, 0, :2], axis=1) - 1) + np.abs(axes[:, 0, 2]) < 1e-7
    scan = np.flatnonzero(along.all(axis=1) & level & (sizes > 0))
    phases = np.arctan2(axes[scan, 0, 1], axes[scan, 0, 0])
    weights, error = _coherence_weights(phases, sizes[scan], qubits)
    if error > 1 / (2 * qubits) or not in_z.size or qubits == 1:  # one phase less leaves 1/n
        other = for_stabilisers(shots, generators, sizes)
        apart = np.abs(np.sin(phases[:, None] - np.pi * np.arange(1, qubits + 1) / qubits))
        lacking = 1 + np.flatnonzero(~np.any(apart < _RESOLVED, axis=0))
        names = ["Z" * qubits] * (not in_z.size) + [f"phase {k}π/{qubits}" for k in lacking]
        return other._replace(missing=tuple(names)) if other.missing and scan.size else other
    signs = (opposite[scan].sum(axis=1) % 2 == 1) ^ (weights < 0)
    everywhere = np.ones((1, qubits), bool)
    terms = [Term(0.5, in_z, generators.letters[:-1] != IDLE, odd[in_z, :-1])]
    for setting, weight, sign in zip(scan, np.abs(weights), signs):
        terms += [Term(weight, np.array([setting]), everywhere, np.array([[sign]]))] * bool(weight)
    fidelity = Sum(terms, -np.abs(weights).sum() / 2, error / 2)
    return Plan(fidelity, [fidelity])


def _coherence_weights(
    phases: Float[np.ndarray, " s"], sizes: Float[np.ndarray, " s"], qubits: int
) -> tuple[Float[np.ndarray, " s"], float]:
    """The a of least variance with Σ a_s M(φ_s)^⊗n = |0…><1…| + h.c., and the norm of the rest.

    M(φ)^⊗n is anti-diagonal, with e^(iφ(n − 2w)) beside a string of w ones.
    """
    waves = np.exp(1j * np.outer(np.arange(qubits, -qubits - 1, -2), phases))
    wanted = 1.0 * np.isin(np.arange(qubits + 1), (0, qubits))
    system = np.vstack([waves.real, waves.imag]) * np.sqrt(sizes)
    scaled = np.linalg.lstsq(system, np.r_[wanted, 0 * wanted], rcond=_RESOLVED)[0]
    weights = scaled * np.sqrt(sizes)
    return weights, float(np.abs(waves @ weights - wanted).max())


def _measured(
    shots: Shots, strings: Generators, sizes: Float[np.ndarray, " s"]
) -> tuple[Bool[np.ndarray, "s k"], Bool[np.ndarray, "s k"]]:
    """Whether each setting measures each string, and if so whether +1 is an odd parity."""
    wrong, flips = np.zeros((2, len(shots.choices), len(strings.letters)))
    for code, axis in enumerate(PAULI_AXES[:IDLE]):
        along, opposite = (a[shots.choices] for a in alignment(shots.axes, axis))
        wrong += ~along @ (1.0 * (strings.letters == code)).T
        flips += opposite @ (1.0 * (strings.letters == code)).T
    return (wrong == 0) & (sizes > 0)[:, None], (flips % 2 == 1) ^ strings.negative


def _settings_for(generators: Generators, lacking: Int[np.ndarray, " k"]) -> tuple[str, ...]:
    """Few settings that would measure these generators."""
    settings: list[np.ndarray] = []
    for letters in generators.letters[lacking]:
        free = (s for s in settings if np.all((s == letters) | (np.maximum(s, letters) == IDLE)))
        if (setting := next(free, None)) is None:
            settings.append(letters.copy())
        else:
            np.minimum(setting, letters, out=setting)
    return tuple("".join("XYZI"[code] for code in setting) for setting in settings)
