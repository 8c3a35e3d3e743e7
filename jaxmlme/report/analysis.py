"""The table for a paper: figures of merit, their error bars, and what the counts prove of them."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from ..base import policy
from ..base.checks import TooLarge
from ..base.types import Matrix, Scalar
from ..certify.bootstrap import Resamples, doubt_about_errors, resample
from ..certify.bounds import bounds
from ..certify.entanglement import verify_entanglement
from ..certify.results import Bounds, Verdict, as_fidelity, doubts_of, entanglement_sentence
from ..certify.uniqueness import uniqueness
from ..estimators.result import Fit
from ..matrices import dagger, inner
from ..measurements.cost import is_quick, passes_fits, usual_resamples
from ..measurements.data import Data
from ..measurements.model import Model
from ..physics.diamond import diamond_distance
from ..physics.figures import FIGURES, Figure
from ..physics.measures import entropy, fidelity, purity
from ..physics.names import average_gate_fidelity
from ..physics.states import held_factor, matrix_of, with_width
from ..runtime.compiling import compiled
from ..runtime.devices import on_this_device, serial_blas
from ..runtime.precision import on_host
from ..runtime.transforms import map_rows, pytree, static

_SWEEPS = 20  # over the qubits' phases. One is exact for Bell and GHZ states
_FIXED = 1e-5  # a range over the ML set that is only the solver's error
DIAMOND = "diamond_distance"


@pytree
class Target:
    candidates: Complex[np.ndarray, "k d d"]
    names: tuple[str, ...] = static()  # of the candidates
    name: str = static()
    pure: bool = static()
    up_to_phase: bool = static()
    gate: bool = static()

    def title(self, best: int) -> str:
        """The name of the fidelity, given the candidate that matched best."""
        title = f"process fidelity to {self.name}" if self.gate else f"fidelity to {self.name}"
        if self.up_to_phase:
            title += ", up to phases"
        return f"{title} ({self.names[best]})" if len(self.names) > 1 else title

    def entanglement_finding(self, found: Bounds, model: Model, dims: Any = None) -> str:
        """What one interval on this fidelity proves of the entanglement of known subsystems."""
        parts = model.system.parts_for_target(model.dim, self.name, dims)
        if parts.assumptions:
            return ""
        target: Any = self.candidates[0]
        return entanglement_sentence(as_fidelity(found, target, parts.dims))

    def nearest(self, rho: Matrix) -> tuple[Array, Matrix]:
        """The candidate that matches best, and its state."""
        states = [_with_best_phases(a, rho) if self.up_to_phase else a for a in self.candidates]
        best = jnp.argmax(inner(jnp.array(states), rho))
        return best, jnp.array(states)[best]

    def fidelity(self, rho: Matrix) -> Scalar:
        state = self.nearest(rho)[1]
        return inner(state, rho) if self.pure else fidelity(rho, state)


def _with_best_phases(state: Matrix, rho: Matrix) -> Matrix:
    """Turn each qubit about Z in turn, by the angle that gives the largest overlap."""
    index, qubits = jnp.arange(len(state)), len(state).bit_length() - 1

    def turn(step: Array, state: Matrix) -> Matrix:
        bits = (index >> (step % qubits)) & 1
        change = bits[:, None] - bits  # the entries that gain e^(iφ), and those that lose it
        coherence = jnp.sum((change == 1) * state.conj() * rho)
        return state * jnp.exp(1j * jnp.angle(coherence) * change)

    return lax.fori_loop(0, _SWEEPS * qubits, turn, jnp.asarray(state))


class SummaryOptions(NamedTuple):
    targets: list[Target]
    confidence: float | None
    tolerance: float | None
    samples: int | None  # 0 for no error bars, and None for the usual number
    method: Any  # a name, or a method with its options

    @property
    def in_words(self) -> str:
        own = self._asdict() | {"targets": [target.name for target in self.targets]}
        return ", ".join(f"{name}={value!r}" for name, value in own.items())

    @property
    def level(self) -> dict[str, Any]:
        return {"confidence": self.confidence, "tolerance": self.tolerance}


class Merit(NamedTuple):
    title: str
    value: float
    error: float | None = None  # the bootstrap's standard deviation
    lower: float | None = None
    upper: float | None = None
    fixed: bool | None = None  # by the data; else it is chosen by entropy. None if not known


class Analysis(NamedTuple):
    figures: dict[str, Merit]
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
    ends: dict[str, dict[str, Any]]  # by figure
    first: Bounds | None
    findings: list[str]


class PendingClaims(NamedTuple):
    """The claims that need no fit. Calling one waits for its result."""

    intervals: Callable[[], _Intervals]
    verdict: Callable[[], Verdict | None]
    fixed: Callable[[], dict[str, bool | None]]


@contextmanager
def claims_under_way(data: Data, request: SummaryOptions) -> Iterator[PendingClaims]:
    """Start the claims. Small problems mostly wait for the compiler, so theirs run on threads."""
    jobs: list[Any] = [partial(job, data, request) for job in (_intervals, _verdict, _fixed)]
    if data.model.dim > policy.SUMMARY_DIM or not is_quick(data.model.operators):
        yield PendingClaims(*map(cache, jobs))
        return
    pool = ThreadPoolExecutor(len(jobs))
    try:
        with serial_blas():
            yield PendingClaims(*(pool.submit(on_this_device(on_host(job))).result for job in jobs))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def with_error_bars(data: Data, fit: Fit, request: SummaryOptions) -> Analysis:
    model, notes = data.model, []
    samples = usual_resamples(model) if request.samples is None else request.samples
    if model.noise.lacks_statistics(data.counts):
        samples = 0
        notes.append(f"The data have {model.noise.missing_statistics}, so there are no error bars.")
    elif not samples:
        notes.append("Add --figures or --target for error bars.")
    found = resample(*data.problem, fit, None, samples, request.method) if samples else None
    converged = found is None or bool(found.converged)
    if not converged:
        notes.append("Some resamples did not converge, so the errors are unreliable.")
    if found is not None and (doubt := doubt_about_errors(model, fit, found)):
        notes.append(doubt)

    figures, targets = _figures_for(data), _by_key(request.targets)
    if passes_fits(model.operators):
        values, best, matched = _values_of_fits(request.targets, fit, found)
    else:
        states = _with_resamples(fit, found)
        program = compiled(_values, 1, states.nbytes)
        values, best, matched = jax.tree.map(np.asarray, program(figures, request.targets, states))
    titles = {figure.name: figure.title for figure in figures}
    titles |= {key: target.title(index) for (key, target), index in zip(targets.items(), best)}
    merits = {key: Merit(titles[key], float(a[0]), _scatter(a[1:])) for key, a in values.items()}
    first = matched[0] if matched else None
    if first is not None and model.system.gate_dim:
        merits |= _diamond(request.targets[0].name, first, _with_resamples(fit, found), model)
    return Analysis(_with_average(merits, data), first, samples, notes, converged)


def _diamond(name: str, target: Any, states: np.ndarray, model: Model) -> dict[str, Merit]:
    """The diamond distance of a gate's fit, and for a small one its error bar."""
    sides: Any = model.system.shape
    if not np.allclose(
        sides.d_in * np.asarray(sides.marginal(target)), np.eye(sides.d_in), atol=_FIXED
    ):
        return {}  # the target is no channel
    states = states if model.dim <= policy.SUMMARY_DIM else states[:1]
    if states.shape[-1] < model.dim:
        states = states @ states.conj().swapaxes(1, 2)
    values = np.asarray(diamond_distance(sides.d_in * states, sides.d_in * target))
    return {DIAMOND: Merit(f"diamond distance to {name}", float(values[0]), _scatter(values[1:]))}


def _with_diamond_interval(merits: dict[str, Merit], data: Data) -> dict[str, Merit]:
    """For a unitary target of dimension d, 1 − F ≤ distance ≤ d√(1 − F)."""
    if DIAMOND not in merits or (own := merits["fidelity"]).lower is None or own.upper is None:
        return merits
    upper = min(1.0, (data.model.system.gate_dim or 1) * max(1 - own.lower, 0) ** 0.5)
    return merits | {DIAMOND: merits[DIAMOND]._replace(lower=max(1 - own.upper, 0), upper=upper)}


def _figures_for(data: Data) -> tuple[Figure, ...]:
    every = (kind(data.dims or (data.model.dim,)) for kind in FIGURES.values())
    return tuple(figure for figure in every if figure.in_summary)


def with_claims(analysis: Analysis, data: Data, claims: PendingClaims) -> Analysis:
    intervals, fixed = claims.intervals(), claims.fixed()
    figures = {
        key: figure._replace(**intervals.ends.get(key, {}), fixed=fixed.get(key, fixed[""]))
        for key, figure in analysis.figures.items()
    }
    return analysis._replace(
        figures=_with_average(_with_diamond_interval(figures, data), data),
        claim=intervals.first,
        verdict=claims.verdict(),
        findings=tuple(intervals.findings),
    )


def _by_key(targets: list[Target]) -> dict[str, Target]:
    return {f"fidelity_{n}" if n > 1 else "fidelity": own for n, own in enumerate(targets, 1)}


def _means(targets: list[Target]) -> dict[str, Target]:
    """The targets whose fidelity is the mean of an observable that was chosen in advance."""
    return {key: own for key, own in _by_key(targets).items() if own.pure and not own.up_to_phase}


def _with_average(merits: dict[str, Merit], data: Data) -> dict[str, Merit]:
    """The figures with the average gate fidelity, which is linear in the process fidelity."""
    if (dim := data.model.system.gate_dim) is None or "fidelity" not in merits:
        return merits
    own = merits["fidelity"]
    ends = own.lower, own.upper
    lower, upper = (None if end is None else average_gate_fidelity(end, dim) for end in ends)
    value, error = average_gate_fidelity(own.value, dim), own.error and own.error * dim / (dim + 1)
    average = Merit("average gate fidelity", value, error, lower, upper, own.fixed)
    others = {key: merit for key, merit in merits.items() if key != "average_gate_fidelity"}
    return {"fidelity": own, "average_gate_fidelity": average, **others}


def _with_resamples(fit: Fit, found: Resamples | None) -> Complex[np.ndarray, "n d r"]:
    """The fit and its resamples, as matrices or factors."""
    if found is None:
        return np.asarray(fit.rho if held_factor(fit) is None else fit.factor)[None]
    states = np.asarray(found.states)
    first = np.asarray(fit.rho if states.shape[-1] == states.shape[-2] else fit.factor)
    width = max(first.shape[-1], states.shape[-1])
    return np.concatenate([with_width(a, width) for a in (first[None], states)])


def _values_of_fits(
    targets: list[Target], fit: Fit, found: Resamples | None
) -> tuple[dict[str, np.ndarray], list[int], list[Any]]:
    """`_values` for states that hold no matrix: the fidelities with kets, purity and entropy."""
    functions: dict[str, Callable[[Fit], Any]] = {}
    for key, target in _by_key(targets).items():
        if not target.pure or target.up_to_phase:
            raise ValueError("At this size a target must be one pure state. Choose another.")
        projector = target.candidates[0]
        functions[key] = partial(fidelity, projector[:, np.argmax(np.diagonal(projector).real)])
    functions |= {"purity": purity, "entropy": entropy}
    fits = [fit] if found is None else [fit, found.fits]
    values = {
        key: np.hstack([function(own) for own in fits]) for key, function in functions.items()
    }
    return values, [0 for _ in targets], [target.candidates[0] for target in targets]


def _scatter(values: np.ndarray) -> float | None:
    return float(np.std(values, ddof=1)) if len(values) else None


def _values(
    figures: tuple[Figure, ...], targets: list[Target], states: Complex[Array, "n d r"]
) -> tuple[dict[str, Array], list[Array], list[Matrix]]:
    """Each figure of each state; and for the first state, each target's best candidate."""
    narrow = states.shape[-1] < states.shape[-2]

    def of_each(function: Callable[[Matrix], Any]) -> Any:
        if narrow:  # there may be no room for all their matrices
            each = 64.0 * states.shape[-2] ** 2
            return map_rows(lambda factor: function(matrix_of(factor)), states, each)
        return jax.vmap(function)(states)

    values = OrderedDict((key, of_each(own.fidelity)) for key, own in _by_key(targets).items())
    for figure in figures:
        by_spectrum = narrow and figure.spectral
        found = figure.value(dagger(states) @ states) if by_spectrum else of_each(figure.value)
        if found is not None:
            values[figure.name] = found
    nearest = [target.nearest(matrix_of(states[0]) if narrow else states[0]) for target in targets]
    return values, [own[0] for own in nearest], [own[1] for own in nearest]


def can_certify(data: Data, request: SummaryOptions) -> bool:
    noise = data.model.noise
    has_level = not noise.lacks_statistics(data.counts)
    return noise.has_cells and (has_level or request.confidence is None)


def _verdict(data: Data, request: SummaryOptions) -> Verdict | None:
    has_parts = len(data.dims or ()) > 1 or data.model.system.noun == "process"
    if not has_parts or data.model.dim > policy.SUMMARY_DIM or not can_certify(data, request):
        return None
    return verify_entanglement(*data.problem, **request.level)


def _intervals(data: Data, request: SummaryOptions) -> _Intervals:
    if not can_certify(data, request):
        return _Intervals({}, None, [])
    targets, small = _means(request.targets), data.model.dim <= policy.SUMMARY_DIM
    figures = {figure.name: figure for figure in _figures_for(data) if small}
    lone = {key: target for key, target in targets.items() if len(target.names) == 1}
    asked: dict[str, Any] = {key: target.candidates[0] for key, target in lone.items()}
    asked |= {name: name for name in figures}
    findings = [] if small else ["At this size only targets get intervals. jm.bounds has more."]

    def bound(observables: Any, simultaneous: bool = False) -> Bounds:
        found = bounds(*data.problem, observables, simultaneous=simultaneous, **request.level)
        results.append(jax.device_get(found))
        return results[-1]

    results: list[Bounds] = []
    ends: dict[str, dict[str, Any]] = {}
    try:
        if asked:
            found = bound(list(asked.values()))
            for key, lower, upper in zip(asked, found.lower.tolist(), found.upper.tolist()):
                ends[key] = {"lower": lower, "upper": upper}
                if key in figures:  # whose other end is the trivial one
                    del ends[key]["lower" if figures[key].concave else "upper"]
        for key in targets.keys() - asked.keys():
            # The best candidate is picked after the counts are seen, so all share the risk.
            found = bound(targets[key].candidates, simultaneous=True)
            ends[key] = {"lower": float(found.lower.max()), "upper": float(found.upper.max())}
    except TooLarge as error:
        findings.append(f"There are no intervals. {error}")

    if "schmidt_number" in ends and not doubts_of(results[0]):
        findings.append(f"The Schmidt number is at least {ends['schmidt_number']['lower']:.0f}.")
    for key in targets.keys() & ends.keys() if len(data.dims or ()) > 2 else ():
        one = replace(results[0], lower=ends[key]["lower"])
        findings.append(targets[key].entanglement_finding(one, data.model))
    return _Intervals(ends, next(iter(results), None), list(filter(None, findings)))


def _is_unique(data: Data) -> bool | None:
    model = data.model
    if (measured := model.measured_directions(data.counts > 0)) is not None:
        seen, every, _ = model.system.coverage(measured, model.dim)
        if seen == every:
            return True
    if model.dim > policy.SUMMARY_DIM or not is_quick(model.operators):
        return None
    found = uniqueness(*data.problem)
    return bool(found.unique) if found.converged else None


def _fixed(data: Data, request: SummaryOptions) -> dict[str, bool | None]:
    """Whether the data fix each fidelity; and under "", the whole state."""
    fixed = {"": _is_unique(data)}
    for key, target in _means(request.targets).items() if fixed[""] is False else ():
        found = bounds(*data.problem, target.candidates, confidence=None)
        width = np.max(np.asarray(found.upper)) - np.max(np.asarray(found.lower))
        fixed[key] = bool(width < _FIXED) if found.converged else None
    return fixed
