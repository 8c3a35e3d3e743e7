"""Bounds from a record of shots, which may be far too wide for a state."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..base import policy
from ..base.status import Caution, Status
from ..measurements.model import Model
from ..measurements.shots import Shots
from ..physics.paulis import Generators, are_generators, ghz_generators
from .confidence.statistics import WHOLE
from .results import Bounds, attach_caveats, missing_sentence
from .scores import calibration_error, limit, scores_of
from .sums import Sum, SumBounds, for_ghz, for_stabilisers, for_string

Planner = Callable[[np.ndarray], SumBounds]  # from the shots of each setting
Planners = Sequence[Planner]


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
