"""Bounds from a record of shots, which may be far too wide for a state.

What is bounded is a weighted sum of the chances that a shot passes some parity checks. Each shot's
score says whether it does, with readout errors undone. docs/claims.md has the proofs.
"""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from ..base import policy
from ..base.status import Caution, Status
from ..measurements.model import Model
from ..measurements.pauli import IDLE
from ..measurements.shots import PAULI_AXES, Shots, alignment
from ..physics.paulis import Generators, are_generators, echelon, ghz_generators
from ..physics.stabilisers import generating_blocks, measured_by, products
from .confidence.statistics import WHOLE, kl_inverse
from .confidence.tolerance import poisson_range
from .results import Bounds, attach_caveats, missing_sentence

_RESOLVED = 1e-3  # of the largest singular value; a finer fit of the phases would amplify noise
_MOST_OPEN = 10  # checks that may straddle one place in the line of qubits
_LEAST_CONTRAST = 0.05  # of a readout matrix that is to be inverted
_VARIANCE_RISK = 0.2  # of what is left, when the variance is taken from the scores
_EVENTS = 7  # on which the bound on a calibration's error rests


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


Planner = Callable[[np.ndarray], SumBounds]  # from the shots of each setting
Planners = Sequence[Planner]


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


class Scores(NamedTuple):
    values: Float[np.ndarray, " m"]
    counts: Float[np.ndarray, " m"]
    spread: float  # at least the largest possible score less the least


def scores_of(shots: Shots, counts: Float[np.ndarray, " m"], term: Term) -> Scores:
    outcomes = np.flatnonzero(np.isin(shots.settings, term.settings) & (counts > 0))
    qubits = np.flatnonzero(term.checks.any(axis=0))
    bits, checks = shots.bits(qubits, outcomes), term.checks[:, qubits]
    place = np.searchsorted(term.settings, shots.settings[outcomes])
    if shots.readout is None or not qubits.size:
        parities = checks.astype(np.float32) @ bits.astype(np.float32) % 2
        return Scores(1.0 * np.all(parities == term.odd[place].T, axis=0), counts[outcomes], 1.0)
    inverses, rows = readout_inverses(shots, qubits), _shortened(checks, term.odd)
    values = _unread(bits, inverses, rows[:, : len(qubits)], rows[:, len(qubits) :][:, place])
    return Scores(values, counts[outcomes], np.abs(inverses).sum(axis=1).max(axis=1).prod())


def readout_inverses(shots: Shots, qubits: Int[np.ndarray, " k"]) -> Float[np.ndarray, "k 2 2"]:
    matrices = np.asarray(shots.readout)[qubits]
    for qubit in qubits[np.abs(np.linalg.det(matrices)) < _LEAST_CONTRAST][:1]:
        raise ValueError(f"The readout of qubit {qubit} cannot tell 0 from 1. Check its matrix.")
    return np.linalg.inv(matrices)


def _shortened(checks: Bool[np.ndarray, "k n"], odd: Bool[np.ndarray, "s k"]) -> np.ndarray:
    """The same conditions, with their parities, combined so that no two start or end together."""
    qubits = checks.shape[1]
    rows = echelon(np.hstack([checks, odd.T]), qubits)
    for qubit in reversed(range(qubits)):
        ending = np.flatnonzero(rows[:, qubit] & ~rows[:, qubit + 1 : qubits].any(axis=1))
        rows[ending[:-1]] ^= rows[ending[1:]]
    return rows


def _unread(
    bits: UInt8[np.ndarray, "n m"],
    inverses: Float[np.ndarray, "n 2 2"],
    checks: Bool[np.ndarray, "k n"],
    odd: Bool[np.ndarray, "k m"],
) -> Float[np.ndarray, " m"]:
    """Σ over the strings y that pass, of Π_q inverse_q[y_q, bit_q], qubit by qubit.

    The running sum has one axis for the parity so far of each check that has begun and not ended.
    """
    weights = np.ones(bits.shape[1])
    active: list[int] = []
    for qubit, (inverse, own) in enumerate(zip(inverses, bits)):
        for check in np.flatnonzero(checks[:, qubit] & ~checks[:, :qubit].any(axis=1)).tolist():
            weights, active = np.stack([weights, 0 * weights]), [check, *active]
        if len(active) > _MOST_OPEN:
            raise ValueError(
                f"Undoing readout errors needs at most {_MOST_OPEN} generators across any place in "
                "the line of qubits. Number neighbours closer, or state a tolerance instead."
            )
        flipped = np.flip(weights, tuple(np.flatnonzero(checks[active, qubit])))
        weights = inverse[0, own] * weights + inverse[1, own] * flipped
        for check in [c for c in active if not checks[c, qubit + 1 :].any()]:
            even_part, odd_part = np.moveaxis(weights, active.index(check), 0)
            weights = np.where(odd[check], odd_part, even_part)
            active.remove(check)
    return weights


def limit(total: Sum, scores: list[Scores], sign: int, risk: float, *, binary: bool) -> float:
    """A confidence limit on a sum: the upper one for sign +1, and the lower for −1."""
    weights, sizes = np.array([(t.weight, s.counts.sum()) for t, s in zip(total.terms, scores)]).T
    means = np.array([own.values @ own.counts for own in scores]) / sizes
    steps = weights * [own.spread for own in scores] / sizes  # the most that one shot can change
    if binary:
        margin = _chernoff(weights @ (means if sign > 0 else 1 - means), steps, sizes, risk)
    else:
        variances = [_variance(own, mean) for own, mean in zip(scores, means)]
        margin = _bernstein(weights**2 / sizes @ variances, steps.max(), sizes.min(), risk)
    return total.constant + weights @ means + sign * (margin + total.slack)


def _chernoff(seen: float, steps: np.ndarray, sizes: np.ndarray, risk: float) -> float:
    """The margin of a sum of binary scores: the least of three bounds.

    That costs no further risk, since each bound is a threshold on the same sum.
    """
    nats, whole = -math.log(risk), steps.max() * sizes.sum()
    # Scaled by the widest step, each shot lies in [0, 1], whether it starts at 0 or ends at 1.
    starts = np.clip(np.array([seen, seen + whole - steps @ sizes]) / whole, 0, 1)
    high = kl_inverse(starts, nats / sizes.sum())
    return min(whole * (high - starts).min(), math.sqrt(nats / 2 * steps**2 @ sizes))


def _variance(scores: Scores, mean: float) -> float:
    size = scores.counts.sum()
    squares = (scores.values - mean) ** 2 @ scores.counts
    return squares / (size - 1) if size > 1 else scores.spread**2


def _bernstein(variance: float, step: float, fewest: float, risk: float) -> float:
    """Bernstein's margin, with Maurer and Pontil's bound on the variance from the sample's."""
    for_variance, for_mean = -np.log(risk * np.array([_VARIANCE_RISK, 1 - _VARIANCE_RISK]))
    deviation = variance**0.5 + step * (2 * for_variance * (1 + 1 / max(fewest - 1, 1))) ** 0.5
    return deviation * (2 * for_mean) ** 0.5 + 2 * step * for_mean / 3


def calibration_error(shots: Shots, total: Sum, risk: float) -> float:
    """How far the mean score is from the sum, to one side, as the readout matrices are estimates.

    The distance, times a ratio of determinants, is multilinear in the matrices' errors, which are
    independent and have mean 0. So it grows as the root of the number of qubits.
    """
    qubits = np.flatnonzero(np.any([term.checks.any(axis=0) for term in total.terms], axis=0))
    if shots.calibration is None or not qubits.size:
        return 0.0
    sizes: Float[np.ndarray, "n 2"] = np.asarray(shots.calibration)[qubits]
    misread, share = np.asarray(shots.readout)[qubits][:, [1, 0], [0, 1]], risk / _EVENTS
    nats, fewest = -math.log(share), sizes.min()
    worst = poisson_range(misread * sizes, nats + math.log(sizes.size))[1] / sizes
    if (contrast := 1 - worst.sum(axis=1).max()) <= 0:
        return math.inf
    # Σ e/N bounds the variance of the errors together. One shot adds at most 1/fewest² to it.
    scaled = poisson_range(np.sum(misread / sizes) * fewest**2, nats)[1]
    variance = scaled / (fewest * contrast) ** 2
    first = math.sqrt(2 * variance * nats) + 2 * nats / (3 * fewest * contrast)  # Bernstein
    rest = math.sqrt((math.expm1(min(variance, 1)) - min(variance, 1)) / share)  # Chebyshev
    reach = sum(term.weight / (1 + (len(term.checks) == 1)) for term in total.terms)
    return reach * (first + rest) / (1 - first - rest) if first + rest < 1 else math.inf


def are_strings(observables: Any) -> bool:
    listed = [observables] if isinstance(observables, str) else observables
    return are_generators(listed) and all(set(s.upper()) <= set("+-−IXYZ") for s in listed)


def is_stabiliser(target: Any) -> bool:
    return are_generators(target) or (isinstance(target, str) and target.lower() == "ghz")


def string_bounds(
    shots: Shots, counts: Any, strings: str | Sequence[str], options: tuple, simultaneous: bool
) -> Bounds:
    listed = [strings] if isinstance(strings, str) else strings
    planners = [partial(for_string, shots, Generators.of([s], shots.qubits)) for s in listed]
    found = _bounds(shots, counts, planners, -1.0, options, simultaneous)
    return first_alone(found) if isinstance(strings, str) else found


def stabiliser_bounds(
    shots: Any, counts: Any, target: Any, options: tuple, simultaneous: bool
) -> Bounds:
    generators = stabiliser_generators(target, shots.qubits)
    planner: Planner = partial(for_stabilisers, shots, generators)
    if isinstance(target, str):
        planner = partial(for_ghz, shots)
    found = _bounds(shots, counts, [planner], 0.0, options, simultaneous)
    return with_threshold(first_alone(found), generators)


def stabiliser_generators(target: Any, qubits: int) -> Generators:
    if isinstance(target, str):
        return ghz_generators(qubits)
    generators = Generators.of(target, qubits)
    generators.require_one_state()
    return generators


def with_threshold(found: Bounds, generators: Generators) -> Bounds:
    """Bounds on a stabiliser state's fidelity, which then say whether they prove entanglement."""
    # Across a cut where a stabiliser state is entangled, its Schmidt weights are 1/2 or less.
    qubits = generators.letters.shape[1]
    connected = qubits > 1 and generators.is_connected()
    return replace(found, biseparable=0.5 if connected else 1.0, parts=qubits)


def first_alone(found: Bounds) -> Bounds:
    """The bounds on one observable, without the axis of observables."""
    return replace(found, lower=found.lower[..., 0][()], upper=found.upper[..., 0][()])


def _bounds(
    shots: Shots, counts: Any, planners: Planners, least: float, options: tuple, simultaneous: bool
) -> Bounds:
    (request, terms), counts, model = options, shots.as_counts(counts), shots._model
    if model.noise.lacks_statistics(counts).any():
        raise ValueError(Status.NOT_COUNTS.message)
    tolerance, shape = terms.tolerance if request.stated else 0.0, counts.shape[:-1]
    risk = request.risk / (len(planners) if simultaneous else 1) / 2  # for each end

    missing: dict[str, None] = {}
    ends = np.empty((*shape, len(planners), 2))
    for member in np.ndindex(shape):
        own = np.round(counts[member])
        sizes = np.bincount(shots.settings, own, len(shots.choices))
        end = partial(_end, shots, own, tolerance)
        for place, plan in enumerate(planner(sizes) for planner in planners):
            lower = least if plan.lower is None else end(plan.lower, -1, risk)
            uppers = [end(total, 1, risk / len(plan.uppers)) for total in plan.uppers]
            ends[*member, place] = np.clip(sorted([lower, min(uppers, default=1)]), least, 1)
            missing |= dict.fromkeys(plan.missing)

    arrays: dict[str, Any] = {
        "lower": ends[..., 0],
        "upper": ends[..., 1],
        "converged": np.full(shape, True),
        "status": np.zeros(shape, np.int32),
        "misfit": np.full(shape, False),
        "tolerance": np.full(shape, tolerance),
        "by_setting": np.full(shape, True),
        "whole": np.all(np.abs(counts - np.round(counts)) < WHOLE, axis=-1),
        "refuted": np.full(shape, False),
    }
    return as_bounds(model, arrays, request, simultaneous, tuple(missing))


def as_bounds(
    model: Model, arrays: dict[str, Any], request: Any, simultaneous: bool, missing: tuple[str, ...]
) -> Bounds:
    """Bounds that no state was needed for, with a warning of what was not measured."""
    absent = "lower_state", "upper_state", "lower_certificate", "upper_certificate"
    arrays = dict.fromkeys(absent) | arrays
    found = Bounds(
        **arrays,
        confidence=request.confidence,
        tolerance_stated=request.stated,
        simultaneous=bool(simultaneous),
        missing=missing,
        _members=request.members,
    )
    if missing:
        warnings.warn(missing_sentence(found), Caution, stacklevel=6)
    return attach_caveats(found, model, tested=False)


def _end(
    shots: Shots, counts: np.ndarray, tolerance: float, total: Sum, sign: int, risk: float
) -> float:
    scores = [scores_of(shots, counts, term) for term in total.terms]
    share = policy.RECORD_CALIBRATION_RISK * (shots.calibration is not None)
    margin = tolerance * sum(term.weight * own.spread for term, own in zip(total.terms, scores))
    margin += calibration_error(shots, total, share * risk)
    end = limit(total, scores, sign, (1 - share) * risk, binary=shots.readout is None)
    return end + sign * margin
