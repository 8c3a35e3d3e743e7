"""`bounds` and `fidelity_bounds` for a record of shots, which may be far too wide for a state."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..base.status import Caution, Status
from ..likelihood.problem import looks_like_probabilities
from ..physics.stabilisers import Generators, are_generators, ghz_generators
from ..registers.shots import Shots
from ..text.claims import missing_sentence
from .confidence.experiment import as_tolerance
from .evidence import require_confidence
from .interval import Bounds
from .level import delivered
from .scores.limits import CALIBRATION_RISK, calibration_error, limit
from .scores.scoring import scores_of
from .scores.terms import Plan, Sum, for_ghz, for_stabilisers, for_string

Planner = Callable[[np.ndarray], Plan]  # from the shots of each setting


def are_strings(observables: Any) -> bool:
    listed = [observables] if isinstance(observables, str) else observables
    return are_generators(listed) and all(set(s.upper()) <= set("+-−IXYZ") for s in listed)


def is_stabiliser(target: Any) -> bool:
    return are_generators(target) or (isinstance(target, str) and target.lower() == "ghz")


def string_bounds(shots: Shots, counts: Any, strings: str | Sequence[str], **terms: Any) -> Bounds:
    listed = [strings] if isinstance(strings, str) else strings
    planners = [partial(for_string, shots, Generators.of([s], shots.qubits)) for s in listed]
    return _bounds(shots, counts, planners, -1.0, single=isinstance(strings, str), **terms)


def stabiliser_bounds(shots: Shots, counts: Any, target: Any, **terms: Any) -> Bounds:
    planner: Planner
    if isinstance(target, str):
        generators, planner = ghz_generators(shots.qubits), partial(for_ghz, shots)
    else:
        generators = Generators.of(target, shots.qubits)
        generators.require_one_state()
        planner = partial(for_stabilisers, shots, generators)
    found = _bounds(shots, counts, [planner], 0.0, single=True, **terms)
    # Across a cut where a stabiliser state is entangled, its Schmidt weights are 1/2 or less.
    connected = shots.qubits > 1 and generators.is_connected()
    return replace(found, biseparable=0.5 if connected else 1.0, parts=shots.qubits)


def _bounds(
    shots: Shots,
    counts: Any,
    planners: Sequence[Planner],
    least: float,
    *,
    single: bool,
    confidence: float,
    tolerance: Any,
    simultaneous: bool,
) -> Bounds:
    require_confidence(confidence)
    counts, tolerance = shots.as_counts(counts), as_tolerance(tolerance)
    if looks_like_probabilities(counts).any():
        raise ValueError(Status.NOT_COUNTS.message)
    risk = (1 - confidence) / (len(planners) if simultaneous else 1) / 2  # for each end
    shape = counts.shape[:-1]
    missing: dict[str, None] = {}
    ends = np.empty((*shape, len(planners), 2))
    for member in np.ndindex(shape):
        own = np.round(counts[member])
        sizes = np.bincount(shots.settings, own, len(shots.choices))
        for place, plan in enumerate(planner(sizes) for planner in planners):
            end = partial(_end, shots, own, tolerance or 0.0)
            lower = least if plan.lower is None else end(plan.lower, -1, risk)
            upper = min(
                (end(total, 1, risk / len(plan.uppers)) for total in plan.uppers), default=1
            )
            ends[*member, place] = np.clip(sorted([lower, upper]), least, 1)
            missing |= dict.fromkeys(plan.missing)
    lower, upper = np.moveaxis(ends[..., 0, :] if single else ends, -1, 0)
    fields: dict[str, Any] = {
        "converged": np.full(shape, True),
        "status": np.zeros(shape, np.int32),
        "misfit": np.full(shape, False),
        "tolerance": np.full(shape, tolerance or 0.0),
        "by_setting": np.full(shape, True),
        "whole": np.all(np.abs(counts - np.round(counts)) < 1e-6, axis=-1),
        "refuted": np.full(shape, False),
    }
    fields |= {"tolerance_stated": tolerance is not None, "simultaneous": bool(simultaneous)}
    found = Bounds(
        lower,
        upper,
        None,
        None,
        None,
        None,
        confidence=confidence,
        missing=tuple(missing),
        **fields,
    )
    if missing:
        warnings.warn(missing_sentence(found), Caution, stacklevel=4)
    return delivered(found, shots)  # type: ignore[arg-type]


def _end(
    shots: Shots, counts: np.ndarray, tolerance: float, total: Sum, sign: int, risk: float
) -> float:
    scores = [scores_of(shots, counts, term) for term in total.terms]
    share = CALIBRATION_RISK * (shots.calibration is not None)
    margin = tolerance * sum(term.weight * own.spread for term, own in zip(total.terms, scores))
    margin += calibration_error(shots, total, share * risk)
    return (
        limit(total, scores, sign, (1 - share) * risk, binary=shots.readout is None) + sign * margin
    )
