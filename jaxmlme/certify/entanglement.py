"""Entanglement verdicts, from the best decomposable witness for the data or from the user's own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from ..base import policy
from ..base.status import Status, first_failure, is_bad_input
from ..base.types import Counts, Key, Matrices
from ..measurements.base import Measurement
from ..measurements.cost import require_matrices, with_usual_size, without_empty_settings
from ..measurements.model import Model
from ..measurements.shots import as_one_problem
from ..physics.figures import Figure
from ..physics.states import Cut, all_cuts, as_cut
from ..runtime.batching import Memory
from ..runtime.devices import where_the_data_are
from ..runtime.precision import any_precision
from ..runtime.transforms import without_derivative
from ..sdp.sets import maximise
from .confidence.betting import betting_bytes
from .confidence.means import ROUTES, Aims, upper_bounds
from .confidence.statistics import CountStatistics
from .confidence.tolerance import is_fragile
from .ml_set_fit import MLSetFit
from .request import (
    Request,
    as_observables,
    as_request,
    run_claim,
    screen_observables,
    sdp_bytes,
    tries_direct_bounds,
)
from .results import MARGIN, Verdict, attach_caveats, entangled_words
from .witnesses import (
    CutWitness,
    FidelityWitness,
    Found,
    WitnessSearch,
    witnesses_by_bets,
    witnesses_over_ml_set,
)

_LEAST_PART = 1e-9  # of λ_max(Q), which divides the negativity


class _Task(NamedTuple):
    request: Request
    dims: tuple[int, ...]
    cuts: tuple[Cut, ...]  # none for the user's own witnesses
    mode: str
    direct: bool = False  # whether a given witness in the measured span is bounded directly
    predicted: bool = False  # whether to take the witness of the predicted state, and not search


_MODES = ("any", "every", "genuine")


@any_precision
@where_the_data_are
def verify_entanglement(
    measurement: Measurement,
    counts: Counts,
    dims: Sequence[int] | None = None,
    *,
    confidence: float | None = 0.95,
    cut: int | Sequence[int] | str = "any",
    witnesses: Complex[ArrayLike, "k d d"] | None = None,
    tolerance: float | None = None,
    key: Key = None,
    solver: str = "jax",
) -> Verdict:
    """Certify entanglement: a separable state gets this verdict with probability ≤ 1 − confidence.

    Args:
        dims: The subsystem dimensions, first Kronecker factor first. By default they are those
            that the measurement knows, or else qubits, which `assumptions` then says. For a
            `Process` the verdict is that the channel does not break entanglement.
        confidence: None works over the ML set, which is valid for exact probabilities only.
        cut: The subsystems on one side; or "any" or "every" cut; or "genuine", which excludes
            every mixture of states that are each PPT across some cut.
        witnesses: Your own, chosen before looking at the counts, in place of the search. They
            are taken on trust to be non-negative on the states that you want to exclude. With the
            shape (*batch, k, D, D), each member of a batch has its own.
        tolerance: How wrong the operators may be, such as 0.02. A verdict is withheld if the
            counts refute it; at 0 it only loses its level. None takes them as right, but withholds
            a fragile verdict unless the counts fit and a more cautious test agrees.
        key: For the random split of the counts. The default is a fixed key.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> print(jm.verify_entanglement(m, counts, (2, 2)).entangled)
        True
    """
    measurement, counts = as_one_problem(measurement, counts)
    model = measurement._model
    require_matrices(model.operators)
    request, terms = as_request(model, confidence, solver, tolerance, key)
    parts = model.system.subsystems_for_verdict(model.dim, dims)
    model, counts = without_empty_settings(model, counts)
    if terms is not None:
        model, counts = with_usual_size(model, counts)
    if isinstance(cut, str) and cut not in _MODES:
        raise ValueError(f"`cut` is {cut!r}. List subsystems, or choose one of {_MODES}.")

    if witnesses is None:
        task, work = _search_task(model, request, parts.dims, cut)
    elif isinstance(cut, str) and cut == "any":
        witnesses = as_observables(witnesses, model.dim, "witnesses")
        task = _Task(request, parts.dims, (), "any", direct=tries_direct_bounds(model))
        work = sdp_bytes(model) if terms is None else 0.0
    else:
        raise ValueError("A witness brings its own meaning. Pass `cut` or `witnesses`, not both.")
    if terms is not None:
        work += betting_bytes(model)

    message = "A verdict has no derivative. Differentiate jm.bounds of its witness instead."
    witnesses, data = without_derivative((witnesses, (model, counts, terms)), message)
    betting, size = terms is not None and not task.direct, 16 * model.dim**2 + 64
    verdict = run_claim(_verify, task, witnesses, data, Memory(work, size), betting=betting)
    verdict = replace(verdict, claim=model.system.entanglement_claim or verdict.claim)
    return attach_caveats(verdict, model, parts.assumptions)


def _search_task(
    model: Model, request: Request, dims: tuple[int, ...], cut: Any
) -> tuple[_Task, float]:
    """How a witness is to be found, and the memory that its search takes."""
    cuts = all_cuts(len(dims)) if isinstance(cut, str) else (as_cut(cut, dims),)
    mode = cut if len(cuts) > 1 else "any"
    # One basis of qubits predicts no state that is genuinely entangled.
    one_basis = model.is_one_basis and mode == "genuine"
    large = model.dim > policy.WITNESS_SEARCH_DIM and not one_basis
    searches = ROUTES[model.noise.claim_route].searches_witnesses and not large
    predicted = request.confidence is not None and not searches
    task = _Task(request, dims, cuts, mode, predicted=predicted)
    if task.predicted:
        return task, 0.0
    parts = len(cuts) if mode == "genuine" else 0
    variables, blocks = (1 + parts) * model.dim**2, 1 + max(1, 2 * parts)
    return task, sdp_bytes(model, variables=variables, blocks=blocks)


def _verify(task: _Task, given: Array | None, summary: Any) -> Verdict:
    at_level, status, norms = task.request.confidence is not None, summary.status, jnp.ones(())
    if given is not None:
        given, status = screen_observables(given.reshape(-1, *given.shape[-2:]), status)
        norms = jnp.linalg.norm(given, axis=(1, 2))
    found = _at_level(task, summary, given) if at_level else _over_ml_set(task, summary, given)

    # At a confidence level a bound holds whatever the solvers did. The ML set is only as good as
    # the fit.
    unsound = is_bad_input(status) if at_level else status != 0
    values = jnp.where(unsound, jnp.inf, found.value)
    margins = values + MARGIN * norms
    worst, best = (jnp.max, jnp.min) if task.mode == "every" else (jnp.min, jnp.max)
    decisive = jnp.argmax(margins) if task.mode == "every" else jnp.argmin(margins)
    entangled = margins[decisive] < 0
    apparatus: dict[str, Any] = {}
    if at_level:
        break_even = jnp.where(unsound, 0.0, best(found.break_even))
        fragile = is_fragile(break_even, summary.least)
        agreed = ~summary.misfit & (worst(found.cautious + MARGIN * norms) < 0)
        # A tolerance of 0 asks what exact operators would imply. If refuted, that gets no level.
        withheld = summary.refuted & (summary.tolerance > 0)
        entangled &= (summary.stated | ~fragile | agreed) & ~withheld
        apparatus = {"break_even": break_even, "least_tolerance": summary.least}
        apparatus |= {"fragile": fragile, **summary.conditions()}
    status = first_failure(status, (~found.solved.all(), Status.SDP_FAILED))
    negativity = best(jnp.maximum(-values, 0.0) / jnp.maximum(found.largest, _LEAST_PART))
    return Verdict(
        entangled=entangled,
        witness=found.witness[decisive],
        value=values[decisive],
        negativity=jnp.where(entangled, negativity, 0.0),
        cut_values=values,
        converged=status == 0,
        status=status,
        misfit=summary.misfit,
        confidence=task.request.confidence,
        cuts=task.cuts,
        claim=_claim(task),
        tolerance_stated=task.request.stated,
        **apparatus,
    )


def _search(task: _Task) -> WitnessSearch:
    return WitnessSearch(task.dims, task.cuts, task.mode == "genuine", task.request.solver)


def _over_ml_set(task: _Task, fitted: MLSetFit, given: Matrices | None) -> Found:
    region = fitted.ml_set()
    if given is None:
        return witnesses_over_ml_set(_search(task), region)
    found = region.charged(given, maximise(region.states, given, task.request.solver))
    unknown = jnp.full(len(given), jnp.inf)
    return Found(given, found.bound, unknown, unknown, unknown, found.solved)


def _at_level(task: _Task, statistics: CountStatistics, given: Matrices | None) -> Found:
    risk, dim = task.request.risk, statistics.problem.dim
    if given is None and not task.predicted:
        # "any" is wrong if one cut is. "every" is wrong only if the separable cut passes.
        each = risk / len(task.cuts) if task.mode == "any" else risk
        return witnesses_by_bets(_search(task), statistics, each, risk)
    figures: tuple[Figure, ...] = ()
    largest = jnp.inf  # of Q, which gives a negativity only for the witness of one cut
    if given is not None:
        risk /= len(given)  # any one of them could give the verdict
    elif len(task.cuts) == 1:
        figures, largest = (CutWitness(task.dims, task.cuts[0]),), 1.0
    else:
        figures = (FidelityWitness(task.dims, every_cut=task.mode != "any"),)
    matrices = jnp.zeros((0, dim, dim), complex) if given is None else given
    aims = Aims(matrices, figures, risk, risk, task.direct, verdict=True)
    lines, blends, cautious, solved = upper_bounds(statistics, aims)
    values = lines.at(statistics.tolerance).min(1)
    break_even = lines.lasts().max(1)
    return Found(blends, values, break_even, cautious, jnp.full_like(values, largest), solved)


def _claim(task: _Task) -> str:
    if not task.cuts:
        return "entangled by the given witness"
    if len(task.dims) == 2 or task.mode == "genuine":
        return entangled_words(len(task.dims))
    if len(task.cuts) == 1:
        return f"entangled across the cut {list(task.cuts[0])}"
    return f"entangled across {'every' if task.mode == 'every' else 'some'} cut"
