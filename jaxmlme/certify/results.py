"""`Bounds` and `Verdict`, and every sentence in which a claim is given."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..base.checks import is_traced
from ..base.status import Caution, raise_on_bad_input
from ..base.text import Result, Rows, is_printable, rounded_down, rounded_up, status_rows
from ..base.types import Matrices
from ..measurements.cost import has_weak_test
from ..measurements.counts import ROUNDING, Multinomial
from ..measurements.model import Model
from ..physics.states import Cut, biseparable_fidelity
from ..runtime.precision import Directed, towards
from ..runtime.transforms import static

# By which a bound must pass to prove entanglement. Rounding in the probabilities themselves moves a
# set of states by its square root. It is for a witness of norm 1.
MARGIN = ROUNDING**0.5
_NOT_WHOLE = (
    "The counts are not whole numbers, so they are not raw, and the confidence level is not "
    "guaranteed. Give raw counts, with any background or efficiency in a column of its own."
)
_REFUTED = (
    "The counts refute the stated tolerance, so the confidence level is not guaranteed. State a "
    "larger tolerance, or none."
)
_NO_MISFIT = "no misfit shows"
_WEAK_TEST = "no misfit shows in the weak test that is made at this size"
_NO_TEST = "only the crudest misfit could show here"
_MOST_NAMED = 12  # missing settings


class _AtLevel(Result):
    """The fields that bounds and verdicts each declare, in their own released order."""

    confidence: float | None
    tolerance: Array | None
    tolerance_stated: bool
    by_setting: Array | None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Claim(_AtLevel, Directed):
    # These two are None over the ML set.
    whole: Bool[Array, " *batch"] | None = None  # the counts were whole numbers
    refuted: Bool[Array, " *batch"] | None = None  # the counts show more than the stated tolerance
    doubts: tuple[str, ...] = static(())  # why the level cannot be guaranteed
    assumptions: tuple[str, ...] = static(())  # that the data cannot prove
    _tolerance_wording: str = static(Multinomial.tolerance_wording)
    _test_of_fit: str = static(_NO_MISFIT)  # why a tolerance of 0 was inferred

    @property
    def guaranteed(self) -> Bool[Array, " *batch"] | None:
        """Whether the proof of the level covers these counts. If not, printing says why."""
        if self.whole is None or self.refuted is None:
            return None
        whole, refuted = jax.device_get((self.whole, self.refuted))
        return whole & ~refuted & (not self.doubts)


AnyClaim = TypeVar("AnyClaim", bound=Claim)


def attach_caveats(
    claim: AnyClaim, model: Model, assumptions: tuple[str, ...] = (), *, tested: bool = True
) -> AnyClaim:
    """The claim with all that it assumes. If concrete, it raises on bad input or warns."""
    doubts: tuple[str, ...] = ()
    if claim.confidence is not None:
        doubts = model.caveats.doubts
        assumptions = model.noise.assumptions + model.caveats.assumptions + assumptions
    assumptions = tuple(dict.fromkeys(model.system.assumptions(model.dim) + assumptions))
    test = (_WEAK_TEST if has_weak_test(model.operators) else _NO_MISFIT) if tested else _NO_TEST
    words: dict[str, Any] = {
        "_tolerance_wording": model.noise.tolerance_wording,
        "_test_of_fit": test,
    }
    claim = replace(claim, doubts=doubts, assumptions=assumptions, **words)
    if not is_traced(claim.status):
        raise_on_bad_input(claim.status)
        for doubt in doubts_of(claim):
            warnings.warn(doubt, Caution, stacklevel=4)
    return claim


def doubts_of(claim: Claim) -> list[str]:
    """Why the level is not guaranteed, for any member of a batch."""
    if claim.whole is None:
        return []
    doubts = list(claim.doubts)
    if not doubts and not np.all(claim.whole):
        doubts.append(_NOT_WHOLE)
    if np.any(claim.refuted):
        doubts.append(_REFUTED)
    return doubts


def confidence_phrase(confidence: float) -> str:
    return f"at {100 * confidence:.10g}% confidence"


def level_phrase(claim: Claim) -> str:
    if claim.confidence is None:
        return "over the ML set (valid for exact probabilities only)"
    if is_printable(claim) and doubts_of(claim):
        return "with no guaranteed confidence level"
    return confidence_phrase(claim.confidence)


def assumption_sentence(claim: Claim) -> str:
    listed = ", and that ".join(claim.assumptions)
    return f"This assumes that {listed}." if listed else ""


def caveat_rows(claim: Claim) -> Rows:
    rows = [("assumption", assumption_sentence(claim))] if claim.assumptions else []
    return rows + [("warning", doubt) for doubt in doubts_of(claim)]


def tolerance_condition(claim: Claim, tolerance: Any, digits: int) -> str:
    """What a tolerance of this size assumes of the apparatus."""
    percent = rounded_down(100 * float(tolerance), digits)
    if np.all(claim.by_setting):
        return f"each setting's probabilities are right to within {percent}%"
    return claim._tolerance_wording.format(percent)


def tolerance_sentence(claim: Claim) -> str:
    """What the level assumes of the apparatus."""
    if claim.tolerance is None:
        return ""
    if not claim.tolerance:
        source = (
            "as stated"
            if claim.tolerance_stated
            else f"as none was stated and {claim._test_of_fit}"
        )
        return f"Tolerance 0, {source}: the operators are taken as exact."
    condition = tolerance_condition(claim, claim.tolerance, 3)
    if claim.tolerance_stated:
        return f"Tolerance as stated: this holds as long as {condition}."
    return (
        f"Tolerance inferred from the misfit: this holds as long as {condition}. That is a floor, "
        "and the true error is often ten times larger, so state a tolerance of your own."
    )


def conditions_of(claim: Claim) -> str:
    """All that one claim's level rests on, and any doubt about it."""
    sentences = [tolerance_sentence(claim), assumption_sentence(claim), *doubts_of(claim)]
    return " ".join(filter(None, sentences))


def range_rows(name: str, shares: Any, remark: str) -> Rows:
    """A row with the range of a batch's tolerances, if it has any."""
    if shares is None or not np.size(shares):
        return []
    least, most = rounded_down(100 * np.min(shares), 2), rounded_up(100 * np.max(shares), 2)
    return [(name, f"{least}% to {most}%{remark}")]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Bounds(Claim):
    """Intervals `lower` ≤ tr(ρO) ≤ `upper`. An SDP that stops early leaves them valid, but wider.

    The states and the certificates are given for the ML set, and are None at a confidence level.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> found = jm.fidelity_bounds(m, counts, "bell", tolerance=0.01)
        >>> print(0.9 < found.lower < found.upper, found.tolerance)
        True 0.01
    """

    lower: Float[Array, "*batch k"]
    upper: Float[Array, "*batch k"]
    lower_state: Complex[Array, "*batch k d d"] | None  # an ML state that attains the bound
    upper_state: Complex[Array, "*batch k d d"] | None
    # x with  lower ⪯ O + Σ x_j (Π_j − q_j G)  on the support of the ML set, and ⪯ upper likewise.
    lower_certificate: Float[Array, "*batch k m"] | None
    upper_certificate: Float[Array, "*batch k m"] | None
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]
    misfit: Bool[Array, " *batch"]
    confidence: float | None = static()
    tolerance: Float[Array, " *batch"] | None = None  # that was used; None for the ML set
    tolerance_stated: bool = static(False)  # else inferred
    simultaneous: bool = static(False)
    by_setting: Bool[Array, " *batch"] | None = None  # else the tolerance is for each operator
    names: tuple[str, ...] = static(())  # if there are figures
    missing: tuple[str, ...] = static(())  # settings of a record
    # For a fidelity: the most that a state without genuine entanglement can have, and of how many.
    biseparable: float | None = static(None)
    parts: int = static(0)
    # In place of `biseparable`, if each member has its own target.
    _own_biseparable: Float[Any, " *batch"] | None = field(default=None, kw_only=True)
    # The members that shared the risk. A batch that `vmap` made afterwards has more.
    _members: int = field(default=1, kw_only=True, metadata={"static": True})

    @property
    def _threshold(self) -> Any:
        return self.biseparable if self._own_biseparable is None else self._own_biseparable

    def _rounded_outwards(self) -> "Bounds":
        ends = {"lower": towards(-np.inf, self.lower), "upper": towards(np.inf, self.upper)}
        return replace(self, **ends, _own_biseparable=towards(np.inf, self._own_biseparable))

    @property
    def entangled(self) -> Bool[Array, " *batch"] | None:
        """Whether this fidelity proves genuine multipartite entanglement; None for other bounds."""
        if self._threshold is None:
            return None
        lower, refuted, threshold = jax.device_get((self.lower, self.refuted, self._threshold))
        return (lower > np.float64(MARGIN) + threshold) & (True if refuted is None else ~refuted)

    def _summary(self) -> tuple[str, Rows]:
        title = f"Bounds {level_phrase(self)}"
        if not is_printable(self):
            return f"{title}: {self.lower!r}, {self.upper!r}", []
        rows = [("level", scope_sentence(self)), *caveat_rows(self)]
        rows.append(("warning", missing_sentence(self)))
        if self.status.ndim:
            title += f", batch {self.status.shape}"
            source = "as stated" if self.tolerance_stated else "inferred from each fit, so a floor"
            rows += range_rows("tolerance", self.tolerance, f", {source}")
        else:
            names = self.names or [f"observable {i}" for i in range(np.size(self.lower))]
            ends = zip(names, np.ravel(self.lower), np.ravel(self.upper))
            intervals = [(n, f"{rounded_down(a, 6)} to {rounded_up(b, 6)}") for n, a, b in ends]
            rows = [*intervals, ("entanglement", entanglement_sentence(self)), *rows]
            rows.append(("apparatus", tolerance_sentence(self)))
        return title, [row for row in rows if row[1]] + status_rows(self)


def as_fidelity(found: Bounds, target: Matrices, dims: tuple[int, ...]) -> Bounds:
    """Bounds on the fidelity with a pure target, which then say whether they prove entanglement."""
    if len(dims) < 2 or is_traced(target):
        return found
    threshold = biseparable_fidelity(np.asarray(target), dims)
    if target.ndim > 2:
        each = np.broadcast_to(threshold, found.status.shape)
        return replace(found, _own_biseparable=each, parts=len(dims))
    return replace(found, biseparable=threshold, parts=len(dims))


def entanglement_sentence(found: Bounds) -> str:
    """What one fidelity proves of entanglement, if anything."""
    if not found.entangled or doubts_of(found):
        return ""
    kind = "genuine multipartite entanglement" if found.parts > 2 else "entanglement"
    return f"A fidelity above {found._threshold:.4g} with this target proves {kind}."


def interval_sentence(name: str, lower: Any, upper: Any, level: str = "") -> str:
    ends = f"{rounded_down(lower)} and {rounded_up(upper)}"
    return f"The {name} is between {ends} {level}".strip() + "."


def scope_sentence(result: Bounds) -> str:
    if result.confidence is None or np.size(result.lower) == 1:
        return ""
    if not result.simultaneous:
        return "The level holds for each statement on its own."
    if np.size(result.status) > result._members:
        return (
            "The level holds for each member on its own, and for all of that member's statements."
        )
    return "The level holds for all statements together."


def missing_sentence(found: Bounds) -> str:
    if not found.missing:
        return ""
    names, rest = ", ".join(found.missing[:_MOST_NAMED]), len(found.missing) - _MOST_NAMED
    if rest > 0:
        names += f" and {rest} more"
    return f"The settings give no bound, so the interval is trivial. These are missing: {names}."


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Verdict(Claim):
    """The verdict on entanglement. `entangled=False` means "not certified", and never separable.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> verdict = jm.verify_entanglement(m, counts, (2, 2))
        >>> print(verdict.entangled, verdict.fragile)
        True False
    """

    entangled: Bool[Array, " *batch"]
    witness: Matrices
    value: Float[Array, " *batch"]  # a certified upper bound on tr(ρ·witness)
    negativity: Float[Array, " *batch"]  # a certified lower bound
    cut_values: Float[Array, "*batch c"]  # `value` for each of `cuts`, or each witness given
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]
    misfit: Bool[Array, " *batch"]
    confidence: float | None = static()
    cuts: tuple[Cut, ...] = static()
    claim: str = static()
    # These are None over the ML set.
    break_even: Float[Array, " *batch"] | None = None  # the tolerance at which the verdict is lost
    least_tolerance: Float[Array, " *batch"] | None = None  # that explains the counts: a floor
    fragile: Bool[Array, " *batch"] | None = None  # a heuristic: break-even is too near that floor
    tolerance: Float[Array, " *batch"] | None = None  # that `value` and `negativity` allow for
    tolerance_stated: bool = static(False)
    by_setting: Bool[Array, " *batch"] | None = None  # else a tolerance is for each operator

    def _rounded_outwards(self) -> "Verdict":
        uppers = {name: towards(np.inf, getattr(self, name)) for name in ("value", "cut_values")}
        lowers = {own: towards(-np.inf, getattr(self, own)) for own in ("negativity", "break_even")}
        return replace(self, **uppers, **lowers)

    def _summary(self) -> tuple[str, Rows]:
        if not is_printable(self):
            return f"Verdict(entangled={self.entangled!r})", []
        if self.status.ndim:
            found = np.asarray(self.entangled)
            outcome = "appear" if doubts_of(self) else "certified"
            title = f"{found.sum()} of {found.size} {outcome} {self.claim} {level_phrase(self)}"
            rows = []
            if self.break_even is not None:
                fragile = f", {np.sum(found & self.fragile)} fragile"
                rows = range_rows("break-even", np.asarray(self.break_even)[found], fragile)
        else:
            title = headline(self, self.entangled, self.claim)
            rows = [row for row in findings(self).items() if row[1]]
            if len(self.cuts) == len(self.cut_values) > 1:
                values = zip(self.cuts, self.cut_values.tolist())
                rows += [(f"cut {list(cut)}", f"at most {rounded_up(v)}") for cut, v in values]
        return title, rows + caveat_rows(self) + status_rows(self)


def headline(claim: Claim, entangled: Any, words: str) -> str:
    """The first sentence of a verdict, whose `words` are such as "entangled across some cut"."""
    if entangled:
        return f"{'Appears' if doubts_of(claim) else 'Certified'} {words} {level_phrase(claim)}."
    if doubts_of(claim):
        return f"Not certified {words}."
    return f"Not certified {words} {level_phrase(claim)}."


def paper_sentence(verdict: Verdict) -> str:
    """The claim with all that it assumes, and with what is wrong if it is in doubt; or nothing."""
    if verdict.confidence is None or not verdict.entangled or np.any(verdict.refuted):
        return ""
    claim, doubts = verdict.claim[0].upper() + verdict.claim[1:], doubts_of(verdict)
    conditions = [tolerance_condition(verdict, verdict.break_even, 2), *verdict.assumptions]
    if doubts:
        conditions.append("the counts can be taken as raw")
    level = confidence_phrase(verdict.confidence)
    return " ".join([f"{claim} {level}, as long as {', and '.join(conditions)}.", *doubts])


def findings(verdict: Verdict) -> dict[str, str]:
    """All that follows a verdict's headline, by name. What does not apply is empty."""
    witness = f"at most {rounded_up(verdict.value)}"
    if verdict.tolerance:
        source = "stated" if verdict.tolerance_stated else "least"
        percent = rounded_down(100 * float(verdict.tolerance), 3)
        witness += f", at the {source} tolerance of {percent}%"
    negativity = f"The negativity is at least {rounded_down(verdict.negativity)}."
    return {
        "for a paper": "" if doubts_of(verdict) else paper_sentence(verdict),
        "apparatus": _caution(verdict),
        "witness": f"The witness has a mean of {witness}.",
        "negativity": negativity if verdict.negativity else "",
        "what helps": _advice(verdict),
    }


def _caution(verdict: Verdict) -> str:
    """Why the apparatus puts the verdict in doubt, if it does."""
    if verdict.break_even is None or verdict.least_tolerance is None or not verdict.break_even:
        return ""
    even = rounded_down(100 * float(verdict.break_even), 2)
    least = rounded_down(100 * float(verdict.least_tolerance), 2)
    floor = f", and the misfit shows at least {least}%" if verdict.least_tolerance else ""
    if not verdict.entangled:
        return f"An apparatus error of {even}% would explain the signs of entanglement{floor}."
    if verdict.fragile:
        return f"Fragile: an apparatus error of {even}% would undo this{floor}."
    return f"The misfit shows an apparatus error of at least {least}%." if floor else ""


def _advice(verdict: Verdict) -> str:
    """What stands between these counts and a verdict."""
    if verdict.entangled:
        return ""
    start = "That is no proof of separability"
    if verdict.break_even is None or verdict.least_tolerance is None or not verdict.break_even:
        return f"{start}: more counts or settings may certify it."
    even, least = 100 * float(verdict.break_even), 100 * float(verdict.least_tolerance)
    if even <= least:
        return f"{start}, but more counts will not help. Find the fault behind the misfit."
    span = f"between {rounded_up(least, 2)}% and" if least else "below"
    return (
        f"{start}: a stated tolerance {span} {rounded_down(even, 2)}% certifies it, if a "
        "calibration shows that your apparatus is that good."
    )


def entangled_words(parts: int) -> str:
    """The claim that no state is a mixture of products across any cuts."""
    return "genuinely multipartite entangled" if parts > 2 else "entangled"


def fidelity_paper_sentence(found: Bounds, confidence: float) -> str:
    """The claim that a fidelity proves, at the level of all the targets that were tried."""
    if not found.entangled or doubts_of(found):
        return ""
    return (
        f"The {found.parts} qubits are {entangled_words(found.parts)} "
        f"{confidence_phrase(confidence)}, as their fidelity is at least "
        f"{rounded_down(found.lower, 3)}. {tolerance_sentence(found)} {assumption_sentence(found)}"
    ).strip()


def tally_sentence(verdicts: Verdict, noun: str, confidence: float | None) -> str:
    """How many of a batch of verdicts are positive, at the level that they hold at together."""
    tally = f"{np.sum(verdicts.entangled)} of {np.size(verdicts.entangled)} {noun}"
    if confidence is None:
        return f"{tally} are entangled {level_phrase(verdicts)}."
    if doubts_of(verdicts):
        return f"{tally} appear entangled, with no guaranteed level."
    return f"{tally} are certified entangled, {confidence_phrase(confidence)} for all together."
