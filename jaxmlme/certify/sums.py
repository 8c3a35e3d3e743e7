"""The sums that bound a mean or a fidelity, given the settings of a record of shots.

Each is a weighted sum of the chances that a shot passes some parity checks. It is chosen from the
settings and their numbers of shots, and never from the outcomes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from ..measurements.pauli import IDLE
from ..measurements.shots import PAULI_AXES, Shots, alignment
from ..physics.paulis import Generators, ghz_generators
from ..physics.stabilisers import generating_blocks, measured_by, products

_RESOLVED = 1e-3  # of the largest singular value; a finer fit of the phases would amplify noise


class Term(NamedTuple):
    weight: float  # above 0
    settings: Int[np.ndarray, " s"]  # no two terms of a sum share one
    checks: Bool[np.ndarray, "k n"]  # the qubits of each parity
    odd: Bool[np.ndarray, "s k"]  # the parity that passes, in each of the settings


class Sum(NamedTuple):
    terms: list[Term]
    constant: float = 0.0
    slack: float = 0.0  # by which the sum may differ from what it stands for


class SumBounds(NamedTuple):
    """A figure lies above `lower`, and below each of `uppers`. Both are empty if any is missing."""

    lower: Sum | None
    uppers: list[Sum]
    missing: tuple[str, ...] = ()


def for_string(shots: Shots, string: Generators, sizes: Float[np.ndarray, " s"]) -> SumBounds:
    measured, odd = settings_measuring(shots, string, sizes)
    if not (settings := np.flatnonzero(measured)).size:
        return SumBounds(None, [], (string.name(0),))
    mean = Sum([Term(2.0, settings, string.letters != IDLE, odd[settings])], -1.0)
    return SumBounds(mean, [mean])


def for_stabilisers(
    shots: Shots,
    generators: Generators,
    sizes: Float[np.ndarray, " s"],
    *,
    any_elements: bool = True,
) -> SumBounds:
    """The sums that bound a stabiliser state's fidelity: Σ P_s − k + 1 ≤ F ≤ min P_s.

    P_s is the chance that the elements of the group which setting s measures all give +1. The
    choice of elements depends on the settings and their shots alone.
    """
    given = _as_generated(shots, generators, sizes)
    other = _by_any_elements(shots, generators, sizes) if any_elements else []

    def variance(plan: list[list[Term]]) -> float:
        return sum(1 / sum(sizes[term.settings].sum() for term in block) for block in plan)

    is_better = other and len(other) <= len(given) and 2 * variance(other) < variance(given)
    if not (blocks := other if is_better or not given else given):
        lacking = ~settings_measuring(shots, generators, sizes)[0].any(axis=0)
        return SumBounds(None, [], _settings_for(generators, np.flatnonzero(lacking)))
    terms = [term for block in blocks for term in block]
    return SumBounds(Sum(terms, 1.0 - len(blocks)), [Sum(block) for block in blocks])


def _as_generated(
    shots: Shots, generators: Generators, sizes: Float[np.ndarray, " s"]
) -> list[list[Term]]:
    """Blocks of one term each that check the given generators; or none, if one is not measured."""
    measured, odd = settings_measuring(shots, generators, sizes)
    blocks, left = [], np.full(measured.shape[1], measured.any(axis=0).all())
    while left.any():
        block = left & measured[np.argmax((measured & left).sum(axis=1))]
        settings = np.flatnonzero(measured[:, block].all(axis=1))
        checks = generators.letters[block] != IDLE
        blocks.append([Term(1.0, settings, checks, odd[settings][:, block])])
        left &= ~block  # the block was the largest, so its settings measure nothing that is left
    return blocks


def _by_any_elements(
    shots: Shots, generators: Generators, sizes: Float[np.ndarray, " s"]
) -> list[list[Term]]:
    """The bound holds for any one setting of each block, and so for their averages."""
    along, opposite = alignment(shots.axes[:, None], PAULI_AXES[:IDLE])
    letters = np.where(along.any(axis=1), along.argmax(axis=1), IDLE)[shots.choices]
    flipped = np.any(opposite[shots.choices], axis=2)
    bases = [measured_by(generators, own) if size else [] for own, size in zip(letters, sizes)]

    def term(setting: int, elements: list[int], total: float) -> Term:
        strings = products(generators, elements)
        checks = strings.letters != IDLE
        odd = (np.sum(checks & flipped[setting], axis=1) % 2 == 1) ^ strings.negative
        return Term(sizes[setting] / total, np.array([setting]), checks, odd[None])

    blocks = generating_blocks(bases, len(generators.letters)) or []
    totals = [sum(sizes[setting] for setting, _ in block) for block in blocks]
    return [[term(*own, total) for own in block] for block, total in zip(blocks, totals)]


def for_ghz(shots: Shots, sizes: Float[np.ndarray, " s"]) -> SumBounds:
    """F = (P + C)/2, where P is the chance of equal bits in Z, and C a sum of parities."""
    qubits, generators = shots.qubits, ghz_generators(shots.qubits)
    measured, odd = settings_measuring(shots, generators, sizes)
    in_z, axes = np.flatnonzero(measured[:, :-1].all(axis=1)), shots.axes[shots.choices]
    along, opposite = alignment(axes, axes[:, :1])
    level = np.abs(np.linalg.norm(axes[:, 0, :2], axis=1) - 1) + np.abs(axes[:, 0, 2]) < 1e-7
    scan = np.flatnonzero(along.all(axis=1) & level & (sizes > 0))
    phases = np.arctan2(axes[scan, 0, 1], axes[scan, 0, 0])
    weights, error = _coherence_weights(phases, sizes[scan], qubits)
    if error > 1 / (2 * qubits) or not in_z.size or qubits == 1:  # one phase less leaves 1/n
        # A scan that was begun is told which phases it lacks, as it gives far more once complete.
        begun = bool(np.any(np.abs(np.sin(2 * phases)) > _RESOLVED))
        other = for_stabilisers(shots, generators, sizes, any_elements=not begun)
        apart = np.abs(np.sin(phases[:, None] - np.pi * np.arange(1, qubits + 1) / qubits))
        lacking = 1 + np.flatnonzero(~np.any(apart < _RESOLVED, axis=0))
        names = [f"phase {k}π/{qubits}" for k in lacking]
        if not in_z.size:
            names.insert(0, "Z" * qubits)
        return other._replace(missing=tuple(names)) if other.missing and scan.size else other
    signs = (opposite[scan].sum(axis=1) % 2 == 1) ^ (weights < 0)
    everywhere = np.ones((1, qubits), bool)
    terms = [Term(0.5, in_z, generators.letters[:-1] != IDLE, odd[in_z, :-1])]
    for setting, weight, sign in zip(scan, np.abs(weights), signs):
        if weight:
            terms.append(Term(weight, np.array([setting]), everywhere, np.array([[sign]])))
    fidelity = Sum(terms, -np.abs(weights).sum() / 2, error / 2)
    return SumBounds(fidelity, [fidelity])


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


def settings_measuring(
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
