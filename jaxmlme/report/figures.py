"""The table for a paper: figures of merit, their error bars, and what the counts prove of them."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex

from .. import kernels
from ..certify.bootstrap import resample
from ..certify.bounds import bounds
from ..certify.entanglement import Verdict, verify_entanglement
from ..certify.interval import Bounds
from ..certify.level import MARGIN
from ..certify.uniqueness import uniqueness
from ..estimators.result import Fit
from ..likelihood.cost import is_quick
from ..likelihood.problem import lacks_statistics
from ..linalg.matrices import Matrix, dagger
from ..physics.gates import average_gate_fidelity
from ..physics.states import held_factor, matrix_of, with_width
from ..physics.subsystems import biseparable_fidelity
from ..readers.data import Data
from ..runtime.compiling import compiled
from ..runtime.threads import serial_blas
from ..text.claims import doubts_of, fidelity_sentence
from .targets import Target

_SAMPLES, _FEW_SAMPLES = 200, 20  # error bars are then right to 5%, and to 16%
_SEARCHED = 16  # the dimension up to which entanglement and uniqueness take seconds
_GRID = 400  # means, from which a fit takes a good part of a second
_FIXED = 1e-5  # a range over the ML set that is only the solver's error
_DAMPED = (
    "Resamples were kept from collapsing to a low rank, so a figure that entropy chooses may "
    "scatter more than its ±."
)
_TITLES = {"chsh": "CHSH"}


class Request(NamedTuple):
    targets: list[Target]
    confidence: float | None
    tolerance: float | None
    samples: int | None  # 0 for no error bars, and None for the usual number
    method: str


class Figure(NamedTuple):
    title: str
    value: float
    error: float | None = None  # the bootstrap's standard deviation
    lower: float | None = None
    upper: float | None = None
    fixed: bool | None = None  # by the data; else it is chosen by entropy. None if not known


class Analysis(NamedTuple):
    figures: dict[str, Figure]
    target: np.ndarray | None  # the first, as it matched
    samples: int  # 0 if there are no error bars
    notes: list[str]  # on the error bars
    converged: bool
    claim: Bounds | None = None  # the first, which says what the intervals assume
    verdict: Verdict | None = None
    findings: tuple[str, ...] = ()  # what an interval proves, or why there is none

    @property
    def doubts(self) -> list[str]:
        return doubts_of(basis) if (basis := self.claim or self.verdict) else []


class _Intervals(NamedTuple):
    ends: dict[str, dict[str, float]]  # by figure
    first: Bounds | None
    findings: list[str]


class Claims(NamedTuple):
    """Each call waits for its part. None of them needs the fit."""

    intervals: Callable[[], _Intervals]
    verdict: Callable[[], Verdict | None]
    fixed: Callable[[], dict[str, bool | None]]


@contextmanager
def claims_under_way(data: Data, request: Request) -> Iterator[Claims]:
    """Small problems mostly wait for the compiler, so their claims start at once, on threads."""
    jobs: list[Any] = [partial(job, data, request) for job in (_intervals, _verdict, _fixed)]
    if data.measurement.dim > _SEARCHED or not is_quick(data.measurement):
        yield Claims(*map(cache, jobs))
        return
    pool = ThreadPoolExecutor(len(jobs))
    try:
        with serial_blas():
            yield Claims(*(pool.submit(job).result for job in jobs))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def with_error_bars(data: Data, fit: Fit, request: Request) -> Analysis:
    counted = not lacks_statistics(data.measurement, data.counts)
    grid = data.measurement._gaussian and data.measurement.outcomes >= _GRID
    usual = _SAMPLES if is_quick(data.measurement) and not grid else _FEW_SAMPLES
    samples = counted * (usual if request.samples is None else request.samples)
    states, converged, damped = _with_resamples(data, fit, samples, request.method)
    given = "values and no errors" if data.measurement._gaussian else "probabilities and no shots"
    notes = [f"The file has {given}, so there are no error bars."] * (not counted)
    notes += ["Add --figures or --target for error bars."] * (counted and request.samples == 0)
    notes += ["Some resamples did not converge, so the errors are unreliable."] * (not converged)
    notes += [_DAMPED] * damped

    program = compiled(_values, 1, states.nbytes)
    values, best, matched = jax.tree.map(np.asarray, program(data.dims, request.targets, states))
    figures = {
        key: Figure(_TITLES.get(key, key), float(own[0]), _scatter(own[1:]))
        for key, own in values.items()
    }
    for (key, target), index in zip(_by_key(request.targets).items(), best):
        winner = f" ({target.names[index]})" * (len(target.names) > 1)
        figures[key] = figures[key]._replace(title=target.title + winner)
    first = next(iter(matched), None)
    return Analysis(_with_average(figures, data), first, samples, notes, converged)


def with_claims(analysis: Analysis, data: Data, claims: Claims) -> Analysis:
    intervals, fixed = claims.intervals(), claims.fixed()
    figures = {
        key: figure._replace(**intervals.ends.get(key, {}), fixed=fixed.get(key, fixed[""]))  # type: ignore[arg-type]
        for key, figure in analysis.figures.items()
    }
    return analysis._replace(
        figures=_with_average(figures, data),
        claim=intervals.first,
        verdict=claims.verdict(),
        findings=tuple(intervals.findings),
    )


def _by_key(targets: list[Target]) -> dict[str, Target]:
    return {f"fidelity_{n}" if n > 1 else "fidelity": own for n, own in enumerate(targets, 1)}


def _means(targets: list[Target]) -> dict[str, Target]:
    """Those whose fidelity is the mean of an observable that was chosen in advance."""
    return {key: own for key, own in _by_key(targets).items() if own.pure and not own.up_to_phase}


def _with_average(figures: dict[str, Figure], data: Data) -> dict[str, Figure]:
    """The average gate fidelity is linear in the process fidelity."""
    sides = data.measurement._sides
    square = sides is not None and sides.d_in == sides.d_out
    if not (sides and square) or data.measurement._lossy or "fidelity" not in figures:
        return figures
    own, dim = figures["fidelity"], sides.d_in
    value, lower, upper = (
        None if f is None else average_gate_fidelity(f, dim)
        for f in (own.value, own.lower, own.upper)
    )
    error = own.error and own.error * dim / (dim + 1)
    average = Figure("average gate fidelity", value or 0.0, error, lower, upper, own.fixed)
    first = {"fidelity": own, "average_gate_fidelity": average}
    return first | figures | first


def _with_resamples(data: Data, fit: Fit, samples: int, method: str) -> tuple[Any, bool, bool]:
    """The fit and its resamples, as matrices or factors; whether converged, and whether damped."""
    if not samples:
        return np.asarray(fit.rho if held_factor(fit) is None else fit.factor)[None], True, False
    found = resample(data.measurement, data.counts, fit, None, samples, method)  # type: ignore
    states = np.asarray(found.states)
    first = np.asarray(fit.rho if states.shape[-1] == states.shape[-2] else fit.factor)
    width = max(first.shape[-1], states.shape[-1])
    states = np.concatenate([with_width(a, width) for a in (first[None], states)])
    return states, bool(found.converged), found.damped


def _scatter(values: np.ndarray) -> float | None:
    return float(np.std(values, ddof=1)) if len(values) else None


def _values(
    dims: tuple[int, ...] | None, targets: list[Target], states: Complex[Array, "n d r"]
) -> tuple[dict[str, Array], list[Array], list[Matrix]]:
    """Each figure of each state; and for the first state, each target's best candidate."""
    narrow, first = states.shape[-1] < states.shape[-2], states[0]

    def fidelities(target: Target) -> Array:
        if narrow:  # one matrix at a time
            return jax.lax.map(lambda factor: target.fidelity(matrix_of(factor)), states)
        return jax.vmap(target.fidelity)(states)

    values = OrderedDict((key, fidelities(target)) for key, target in _by_key(targets).items())
    if narrow:  # T†T has the same spectrum
        states, first = dagger(states) @ states, matrix_of(first)
    for name in _figure_names(dims):
        values[name] = getattr(kernels, name)(states, *[dims] * (name == "negativity"))
    nearest = [target.nearest(first) for target in targets]
    return values, [own[0] for own in nearest], [own[1] for own in nearest]


def _figure_names(dims: tuple[int, ...] | None) -> list[str]:
    if dims == (2, 2):
        return ["purity", "entropy", "concurrence", "negativity", "chsh"]
    return ["purity", "entropy"] + ["negativity"] * (len(dims or ()) == 2)


def _can_certify(data: Data, request: Request) -> bool:
    counted = not lacks_statistics(data.measurement, data.counts)
    return not data.measurement._continuous and (counted or request.confidence is None)


def _verdict(data: Data, request: Request) -> Verdict | None:
    sides = data.measurement._sides
    parts = len(data.dims or ()) > 1 if sides is None else not sides.classical
    if not parts or data.measurement.dim > _SEARCHED or not _can_certify(data, request):
        return None
    return verify_entanglement(
        data.measurement,
        data.counts,
        data.dims,
        confidence=request.confidence,
        tolerance=request.tolerance,
    )


def _intervals(data: Data, request: Request) -> _Intervals:
    found = _Intervals({}, None, [])
    if not _can_certify(data, request):
        return found
    dims, targets = data.dims if len(data.dims or ()) > 1 else None, _means(request.targets)
    terms = {"dims": dims, "confidence": request.confidence, "tolerance": request.tolerance}
    bound: Any = partial(bounds, data.measurement, data.counts, **terms)  # type: ignore[arg-type]
    asked: dict[str, Any] = {k: t.candidates[0] for k, t in targets.items() if len(t.names) == 1}
    if data.measurement.dim <= _SEARCHED:
        qudits = len(dims or ()) == 2 and min(dims or ()) > 2
        asked |= {"schmidt_number": "schmidt_number"} if qudits else {}
        asked |= {name: name for name in _figure_names(data.dims)}
    else:
        found.findings.append("At this size only targets get intervals. jm.bounds has more.")
    results = []
    try:
        if asked:
            results.append(jax.device_get(bound(list(asked.values()))))
            for key, lower, upper in zip(asked, results[0].lower, results[0].upper):
                sides = ["upper"] if key == "entropy" else ["lower"] + ["upper"] * (key in targets)
                found.ends[key] = {s: float(lower if s == "lower" else upper) for s in sides}
        for key in targets.keys() - asked.keys():
            # The best candidate is picked after the counts are seen, so all share the risk.
            results.append(own := jax.device_get(bound(targets[key].candidates, simultaneous=True)))
            found.ends[key] = {"lower": float(own.lower.max()), "upper": float(own.upper.max())}
    except ValueError as error:  # too large
        found.findings.append(f"There are no intervals. {error}")
    if (number := found.ends.get("schmidt_number")) and not doubts_of(results[0]):
        found.findings.append(f"The Schmidt number is at least {number['lower']:.0f}.")
    if dims and len(dims) > 2 and results and not doubts_of(results[0]):
        for key in targets.keys() & found.ends.keys():
            most = biseparable_fidelity(targets[key].candidates[0], dims)
            proved = found.ends[key]["lower"] > most + MARGIN
            found.findings.extend([fidelity_sentence(most, len(dims))] * proved)
    return found._replace(first=next(iter(results), None))


def _fixed(data: Data, request: Request) -> dict[str, bool | None]:
    """Whether the data fix each fidelity; and under "", the whole state."""
    fixed = {"": _is_unique(data)}
    for key, target in _means(request.targets).items() if fixed[""] is False else ():
        found = bounds(data.measurement, data.counts, target.candidates, confidence=None)
        width = np.max(np.asarray(found.upper)) - np.max(np.asarray(found.lower))
        fixed[key] = bool(width < _FIXED) if found.converged else None
    return fixed


def _is_unique(data: Data) -> bool | None:
    sides = data.measurement._sides
    every = data.measurement.dim**2 if sides is None else sides.parameters + sides.d_in**2
    if data.measurement._span_dimension(data.counts > 0) == every:
        return True
    if data.measurement.dim > _SEARCHED or not is_quick(data.measurement):
        return None
    found = uniqueness(data.measurement, data.counts)
    return bool(found.unique) if found.converged else None
