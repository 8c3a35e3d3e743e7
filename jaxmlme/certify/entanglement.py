"""Entanglement verdicts, from the best decomposable witness for the data or from the user's own."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PRNGKeyArray

from ..base.status import Status, first_failure, is_bad_input
from ..likelihood.problem import as_counts, with_usual_size, without_empty_settings
from ..measurements.base import Measurement
from ..physics.subsystems import Cut, all_cuts, as_cut, as_dims
from ..registers.marginals import ordinary
from ..runtime.transforms import without_derivative
from ..sdp.sets import maximise
from ..text.claims import verdict_text
from .confidence.betting import betting_bytes
from .confidence.experiment import Experiment, as_terms, region_is_tight
from .confidence.means import Aims, needs_bets, upper_lines
from .confidence.tangents import Figure
from .confidence.tolerance import is_fragile
from .evidence import (
    Evidence,
    Question,
    as_observables,
    as_question,
    screen_observables,
    work_bytes,
)
from .level import MARGIN, Claim, delivered
from .stages import Basis, Reading, run_claim
from .witnesses import Found, Search, by_bets, over_ml_set, over_region

_LEAST_PART = 1e-9  # of λ_max(Q), which divides the negativity
_SEARCHED = 32  # the dimension up to which all decomposable witnesses are searched


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Verdict(Claim):
    """`entangled=False` means "not certified". It never means separable.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> verdict = jm.verify_entanglement(m, counts, (2, 2))
        >>> print(verdict.entangled, verdict.fragile)
        True False
    """

    entangled: Bool[Array, " *batch"]
    witness: Complex[Array, "*batch d d"]
    value: Float[Array, " *batch"]  # a certified upper bound on tr(ρ·witness)
    negativity: Float[Array, " *batch"]  # a certified lower bound
    cut_values: Float[Array, "*batch c"]  # `value` for each of `cuts`, or each witness given
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]
    misfit: Bool[Array, " *batch"]
    confidence: float | None = field(metadata={"static": True})
    cuts: tuple[Cut, ...] = field(metadata={"static": True})
    claim: str = field(metadata={"static": True})
    # These are None over the ML set.
    break_even: Float[Array, " *batch"] | None = None  # the tolerance at which the verdict is lost
    least_tolerance: Float[Array, " *batch"] | None = None  # that explains the counts: a floor
    fragile: Bool[Array, " *batch"] | None = None  # a heuristic: break-even is too near that floor
    tolerance: Float[Array, " *batch"] | None = None  # that `value` and `negativity` allow for
    tolerance_stated: bool = field(default=False, metadata={"static": True})
    by_setting: Bool[Array, " *batch"] | None = None  # else a tolerance is for each operator

    def __repr__(self) -> str:
        return verdict_text(self)


class _Task(NamedTuple):
    question: Question
    dims: tuple[int, ...]
    cuts: tuple[Cut, ...]
    mode: str
    stated: bool


_MODES = ("any", "every", "genuine")


def verify_entanglement(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    dims: Sequence[int] | None = None,
    *,
    confidence: float | None = 0.95,
    cut: int | Sequence[int] | str = "any",
    witnesses: Complex[ArrayLike, "k d d"] | None = None,
    tolerance: float | None = None,
    key: PRNGKeyArray | None = None,
    solver: str = "jax",
) -> Verdict:
    """Certify entanglement: a separable state gets this verdict with probability ≤ 1 − confidence.

    Args:
        dims: The subsystem dimensions, first Kronecker factor first. For a `Process` leave it out:
            the verdict is then that the channel does not break entanglement.
        confidence: None works over the ML set, which is valid for exact probabilities only.
        cut: The subsystems on one side; or "any" or "every" cut; or "genuine", which excludes
            every mixture of states that are each PPT across some cut.
        witnesses: Your own, chosen before looking at the counts, in place of the search. They
            are taken on trust to be non-negative on the states that you want to exclude.
        tolerance: How wrong the operators may be, such as 0.02. A verdict is withheld if the
            counts refute it; at 0 it only loses its level. None takes them as right, but withholds
            a fragile verdict unless the counts fit and a more cautious test agrees.
        key: For the random split of the counts. The default is a fixed key.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> print(jm.verify_entanglement(m, counts, (2, 2)).entangled)
        True
    """
    measurement, counts = ordinary(measurement, counts)
    counts = as_counts(measurement, counts)
    question, dims = as_question(measurement, confidence, solver), _parts(measurement, dims)
    terms, stated = as_terms(measurement, confidence, tolerance, key), tolerance is not None
    original, (measurement, counts) = measurement, without_empty_settings(measurement, counts)
    if at_level := confidence is not None:
        measurement, counts = with_usual_size(measurement, counts)
    if isinstance(cut, str) and cut not in _MODES:
        raise ValueError(f"`cut` is {cut!r}. List subsystems, or choose one of {_MODES}.")
    mode = cut if isinstance(cut, str) else "any"
    directions = measurement.dim**2
    if witnesses is not None:
        if not isinstance(cut, str) or cut != "any":
            raise ValueError(
                "A witness brings its own meaning. Pass `cut` or `witnesses`, not both."
            )
        witnesses = as_observables(witnesses, measurement.dim, "witnesses")
        task, betting = _Task(question, dims, (), mode, stated), needs_bets(measurement)
        work = 0.0 if at_level else work_bytes(measurement)
    else:
        cuts = all_cuts(len(dims)) if isinstance(cut, str) else (as_cut(cut, dims),)
        task = _Task(question, dims, cuts, mode if len(cuts) > 1 else "any", stated)
        parts = len(cuts) if task.mode == "genuine" else 0
        variables, blocks = (1 + parts) * directions, 1 + max(1, 2 * parts)
        predicted = at_level and _is_predicted(task, measurement)
        betting = not region_is_tight(measurement)
        work = 0.0 if predicted else work_bytes(measurement, variables=variables, blocks=blocks)
    sizes = {"work_bytes": work + at_level * betting_bytes(measurement)}
    sizes |= {"result_bytes": 16 * directions + 64}
    reading = Reading(measurement._validated, at_level, at_level and betting)
    message = "A verdict has no derivative. Differentiate jm.bounds of its witness instead."
    shared, counts = without_derivative(((measurement, terms, witnesses), counts), message)
    verdict = run_claim(_verify, task, reading, shared, counts, sizes)
    if measurement._sides is not None:
        verdict = replace(verdict, claim="entanglement-preserving")
    return delivered(verdict, original)


def _parts(measurement: Measurement, dims: Sequence[int] | None) -> tuple[int, ...]:
    if (sides := measurement._sides) is None:
        return as_dims(dims, measurement.dim)
    if sides.classical:
        raise ValueError(
            "Every detector breaks entanglement. Pass a state's data, or a jm.Process."
        )
    if dims is not None and as_dims(dims) != sides[:2]:
        raise ValueError(
            f"A process is cut into its input and its output, {sides[:2]}. Leave `dims` out."
        )
    return sides[:2]


def _verify(task: _Task, given: Array | None, basis: Basis) -> Verdict:
    if given is None:
        found, status, norms = _search(task, basis), basis.status, 1.0
    else:
        witnesses, status = screen_observables(given.reshape(-1, *given.shape[-2:]), basis.status)
        found, norms = _evaluate(task, basis, witnesses), jnp.linalg.norm(witnesses, axis=(1, 2))

    # At a confidence level a bound holds whatever the solvers did. The ML set is only as good as
    # the fit.
    unsound = is_bad_input(status) if isinstance(basis, Experiment) else status != 0
    values = jnp.where(unsound, jnp.inf, found.value)
    margins = values + MARGIN * norms
    worst, best = (jnp.max, jnp.min) if task.mode == "every" else (jnp.min, jnp.max)
    decisive = jnp.argmax(margins) if task.mode == "every" else jnp.argmin(margins)
    entangled = margins[decisive] < 0
    apparatus: dict[str, Any] = {}
    if isinstance(basis, Experiment):
        break_even = jnp.where(unsound, 0.0, best(found.break_even))
        fragile = is_fragile(break_even, basis.least)
        agreed = ~basis.misfit & (worst(found.cautious + MARGIN * norms) < 0)
        # A tolerance of 0 asks what exact operators would imply. If refuted, that gets no level.
        withheld = basis.refuted & (basis.tolerance > 0)
        entangled &= (basis.stated | ~fragile | agreed) & ~withheld
        apparatus = {"break_even": break_even, "least_tolerance": basis.least}
        apparatus |= {"fragile": fragile, **basis.conditions()}
    status = first_failure((status != 0, status), (~found.solved.all(), Status.SDP_FAILED))
    negativity = best(jnp.maximum(-values, 0.0) / jnp.maximum(found.largest, _LEAST_PART))
    return Verdict(
        entangled=entangled,
        witness=found.witness[decisive],
        value=values[decisive],
        negativity=jnp.where(entangled, negativity, 0.0),
        cut_values=values,
        converged=status == 0,
        status=status,
        misfit=basis.misfit,
        confidence=task.question.confidence,
        cuts=task.cuts,
        claim=_claim(task),
        tolerance_stated=task.stated,
        **apparatus,
    )


def _is_predicted(task: _Task, measurement: Measurement) -> bool:
    """Whether to take the witness of the predicted state. One basis of qubits predicts none."""
    one_basis = measurement._rotates and measurement._grouping.count == 1
    large = measurement.dim > _SEARCHED and not (one_basis and task.mode == "genuine")
    return large or measurement._gaussian


def _search(task: _Task, basis: Basis) -> Found:
    search = Search(task.dims, task.cuts, task.mode == "genuine", task.question.solver)
    if isinstance(basis, Evidence):
        return over_ml_set(search, basis.ml_set())
    risk, dim = task.question.risk, basis.problem.dim
    if _is_predicted(task, basis.problem.measurement):
        kind = "cut" if len(task.cuts) == 1 else "any" if task.mode == "any" else "genuine"
        found = _at_level(
            task, basis, jnp.zeros((0, dim, dim), complex), Figure(kind, task.dims, task.cuts[0])
        )
        return found._replace(largest=jnp.ones(1)) if kind == "cut" else found
    if basis.table is None:
        return over_region(search, basis, risk)
    # "any" is wrong if one cut is. "every" is wrong only if the separable cut passes.
    return by_bets(search, basis, risk / len(task.cuts) if task.mode == "any" else risk, risk)


def _evaluate(task: _Task, basis: Basis, witnesses: Array) -> Found:
    if isinstance(basis, Experiment):
        return _at_level(task, basis, witnesses)
    region, unknown = basis.ml_set(), jnp.full(len(witnesses), jnp.inf)
    found = region.charged(witnesses, maximise(region.states, witnesses, task.question.solver))
    return Found(witnesses, found.bound, unknown, unknown, unknown, found.solved)


def _at_level(task: _Task, experiment: Experiment, witnesses: Array, *figures: Figure) -> Found:
    count = len(witnesses) + len(figures)
    risk = task.question.risk / count  # any one of them could give the verdict
    aims = Aims(witnesses, figures, risk, risk, risk, verdict=True)
    lines, blends, cautious, solved = upper_lines(experiment, aims, task.question.solver)
    values, unknown = lines.at(experiment.tolerance).min(1), jnp.full(count, jnp.inf)
    return Found(blends, values, lines.lasts().max(1), cautious, unknown, solved)


def _claim(task: _Task) -> str:
    if not task.cuts:
        return "entangled by the given witness"
    if len(task.dims) == 2:
        return "entangled"
    if len(task.cuts) == 1:
        return f"entangled across the cut {list(task.cuts[0])}"
    if task.mode == "genuine":
        return "genuinely multipartite entangled"
    return f"entangled across {'every' if task.mode == 'every' else 'some'} cut"
