"""The table for a paper: figures of merit, their error bars, and what the counts prove of them."""

from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex

from .. import kernels
from ..certify.bootstrap import resample
from ..certify.bounds import Bounds, bounds
from ..certify.entanglement import Verdict, verify_entanglement
from ..certify.uniqueness import uniqueness
from ..estimators.result import Fit
from ..likelihood.cost import is_quick
from ..likelihood.problem import looks_like_probabilities
from ..linalg.matrices import Matrix, dagger
from ..physics.gates import average_gate_fidelity
from ..physics.states import held_factor, matrix_of, with_width
from ..readers.data import Data
from ..runtime.compiling import compiled
from ..text.claims import doubts_of
from .targets import Target

_SAMPLES, _FEW_SAMPLES = 200, 20  # error bars are then right to 5%, and to 16%
_SEARCHED = 16  # the dimension up to which entanglement and uniqueness take seconds
_FIXED = 1e-5  # a range over the ML set that is only the solver's error
_PER_NEGATIVITY = {"negativity": 1, "concurrence": 2}  # lower bounds that follow from a verdict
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
    claim: Bounds | None  # the first fidelity's, which says what the intervals assume
    samples: int  # 0 if there are no error bars
    verdict: Verdict | None
    notes: list[str]
    converged: bool

    @property
    def doubts(self) -> list[str]:
        return doubts_of(basis) if (basis := self.claim or self.verdict) else []


def analyse(data: Data, fit: Fit, request: Request) -> Analysis:
    counted = not looks_like_probabilities(data.counts)
    usual = _SAMPLES if is_quick(data.measurement) else _FEW_SAMPLES
    samples = counted * (usual if request.samples is None else request.samples)
    states, converged, damped = _with_resamples(data, fit, samples, request.method)
    notes = ["The file has probabilities and no shots, so there are no error bars."] * (not counted)
    notes += ["Add --figures or --target for error bars."] * (counted and request.samples == 0)
    notes += ["Some resamples did not converge, so the errors are unreliable."] * (not converged)
    notes += [_DAMPED] * damped

    program = compiled(_values, 1, states.nbytes)
    values, best, matched = jax.tree.map(np.asarray, program(data.dims, request.targets, states))
    fixed = _is_unique(data)
    figures = {
        key: Figure(_TITLES.get(key, key), float(own[0]), _scatter(own[1:]), fixed=fixed)
        for key, own in values.items()
    }

    certifying = not data.measurement._continuous and (counted or request.confidence is None)
    claims: list[Bounds] = []
    for key, target, index in zip(list(figures), request.targets, best):
        winner = f" ({target.names[index]})" * (len(target.names) > 1)
        figures[key] = figures[key]._replace(title=target.title + winner)
        if not target.pure or target.up_to_phase:  # no mean of an observable chosen in advance
            continue
        if fixed is False:
            figures[key] = figures[key]._replace(fixed=_is_fixed(data, target))
        if certifying and (claim := _interval(data, target, request, notes)):
            claims.append(claim)
            figures[key] = figures[key]._replace(
                lower=float(claim.lower.max()), upper=float(claim.upper.max())
            )

    if (sides := fit.sides) and sides.d_in == sides.d_out and request.targets:
        figures = _with_average(figures, sides.d_in)
    verdict = _verdict(data, request) if certifying else None
    for key, factor in _PER_NEGATIVITY.items():
        if verdict is not None and key in figures:
            figures[key] = figures[key]._replace(lower=factor * float(verdict.negativity))
    first = next(iter(matched), None), next(iter(claims), None)
    return Analysis(figures, *first, samples, verdict, notes, converged)


def _with_average(figures: dict[str, Figure], dim: int) -> dict[str, Figure]:
    """The average gate fidelity is linear in the process fidelity."""
    own = figures["fidelity"]
    value, lower, upper = (
        None if f is None else average_gate_fidelity(f, dim)
        for f in (own.value, own.lower, own.upper)
    )
    error = own.error and own.error * dim / (dim + 1)
    average = Figure("average gate fidelity", value or 0.0, error, lower, upper, own.fixed)
    return {"fidelity": own, "average_gate_fidelity": average} | figures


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

    values = OrderedDict(
        (f"fidelity_{n}" if n > 1 else "fidelity", fidelities(target))
        for n, target in enumerate(targets, 1)
    )
    if narrow:  # T†T has the same spectrum
        states, first = dagger(states) @ states, matrix_of(first)
    values |= {"purity": kernels.purity(states), "entropy": kernels.entropy(states)}
    if dims == (2, 2):
        values["concurrence"] = kernels.concurrence(states)
    if dims is not None and len(dims) == 2:
        values["negativity"] = kernels.negativity(states, dims)
    if dims == (2, 2):
        values["chsh"] = kernels.chsh(states)
    nearest = [target.nearest(first) for target in targets]
    return values, [own[0] for own in nearest], [own[1] for own in nearest]


def _verdict(data: Data, request: Request) -> Verdict | None:
    sides = data.measurement._sides
    parts = len(data.dims or ()) > 1 if sides is None else not sides.classical
    if not parts or data.measurement.dim > _SEARCHED:
        return None
    return verify_entanglement(
        data.measurement,
        data.counts,
        data.dims,
        confidence=request.confidence,
        tolerance=request.tolerance,
    )


def _interval(data: Data, target: Target, request: Request, notes: list[str]) -> Bounds | None:
    """The best candidate is picked after the counts are seen, so all share the risk."""
    try:
        return bounds(
            data.measurement,
            data.counts,
            target.candidates,
            confidence=request.confidence,
            tolerance=request.tolerance,
            simultaneous=len(target.names) > 1,
        )
    except ValueError as error:  # too large
        notes.append(f"The {target.title} has no interval. {error}")
        return None


def _is_unique(data: Data) -> bool | None:
    sides = data.measurement._sides
    every = data.measurement.dim**2 if sides is None else sides.parameters + sides.d_in**2
    if data.measurement._span_dimension(data.counts > 0) == every:
        return True
    if data.measurement.dim > _SEARCHED or not is_quick(data.measurement):
        return None
    found = uniqueness(data.measurement, data.counts)
    return bool(found.unique) if found.converged else None


def _is_fixed(data: Data, target: Target) -> bool | None:
    found = bounds(data.measurement, data.counts, target.candidates, confidence=None)
    return bool(found.upper.max() - found.lower.max() < _FIXED) if found.converged else None
