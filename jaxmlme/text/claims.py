"""Bounds and verdicts in words."""

from dataclasses import dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any, Protocol

import numpy as np
from jaxtyping import Array

from .tables import Result, Rows, batch_rows, is_printable, status_rows, table

_NAMED = 12  # missing settings
_NOT_WHOLE = (
    "The counts are not whole numbers, so they are not raw, and the confidence level is not "
    "guaranteed. Give raw counts, with any background or efficiency in a column of its own."
)
_REFUTED = (
    "The counts refute the stated tolerance, so the confidence level is not guaranteed. State a "
    "larger tolerance, or none."
)


@dataclass(frozen=True, match_args=False)
class Claim(Result, Protocol):
    confidence: float | None
    tolerance: Array | None
    tolerance_stated: bool
    by_setting: Array | None
    whole: Array | None
    refuted: Array | None
    doubts: tuple[str, ...]
    assumptions: tuple[str, ...]


@dataclass(frozen=True, match_args=False)
class Bounds(Claim, Protocol):
    lower: Array
    upper: Array
    simultaneous: bool
    names: tuple[str, ...]
    missing: tuple[str, ...]
    biseparable: float | None
    parts: int

    @property
    def entangled(self) -> Array | None: ...


@dataclass(frozen=True, match_args=False)
class Verdict(Claim, Protocol):
    entangled: Array
    claim: str
    value: Array
    negativity: Array
    cuts: tuple[tuple[int, ...], ...]
    cut_values: Array
    break_even: Array | None
    least_tolerance: Array | None
    fragile: Array | None


# Bounds are rounded outwards, so that the printed statement is still true.
def down(value: Any, digits: int = 5) -> str:
    return f"{float(Context(digits, ROUND_FLOOR).create_decimal(f'{float(value):.14g}')) + 0:g}"


def up(value: Any, digits: int = 5) -> str:
    return f"{float(Context(digits, ROUND_CEILING).create_decimal(f'{float(value):.14g}')) + 0:g}"


def doubts_of(result: Claim) -> list[str]:
    """Why the level is not guaranteed, for any member of a batch."""
    if result.whole is None:
        return []
    doubts = [*result.doubts] or [_NOT_WHOLE] * (not np.all(result.whole))
    return doubts + [_REFUTED] * bool(np.any(result.refuted))


def level_phrase(result: Claim) -> str:
    if result.confidence is None:
        return "over the ML set (valid for exact probabilities only)"
    if is_printable(result) and doubts_of(result):
        return "with no guaranteed confidence level"
    return _at(result)


def _at(result: Claim) -> str:
    return f"at {100 * (result.confidence or 0):.10g}% confidence"


def assumption_sentence(result: Claim) -> str:
    return f"This assumes that {', and that '.join(result.assumptions)}." * bool(result.assumptions)


def basis_rows(result: Claim) -> Rows:
    """What the level needs of the counts."""
    rows = [("assumption", assumption_sentence(result))] * bool(result.assumptions)
    return rows + [("warning", doubt) for doubt in doubts_of(result)]


def _condition(result: Claim, tolerance: Any, digits: int) -> str:
    percent = down(100 * float(tolerance), digits)
    if np.all(result.by_setting):
        return f"each setting's probabilities are right to within {percent}%"
    if any("Gaussian" in assumption for assumption in result.assumptions):
        return f"each mean is right to within {percent}% of full scale"
    return f"each projector is right to within {percent}%"


def tolerance_sentence(result: Claim) -> str:
    """What the level assumes of the apparatus."""
    if result.tolerance is None:
        return ""
    if not result.tolerance:
        source = (
            "as stated" if result.tolerance_stated else "as none was stated and no misfit shows"
        )
        return f"Tolerance 0, {source}: the operators are taken as exact."
    condition = _condition(result, result.tolerance, 3)
    if result.tolerance_stated:
        return f"Tolerance as stated: this holds as long as {condition}."
    return (
        f"Tolerance inferred from the misfit: this holds as long as {condition}. That is a floor, "
        "and the true error is often ten times larger, so state a tolerance of your own."
    )


def scope_sentence(result: Bounds) -> str:
    if result.confidence is None or np.size(result.lower) == np.size(result.status):
        return ""
    scope = "all statements together" if result.simultaneous else "each statement on its own"
    return f"The level holds for {scope}."


def missing_sentence(result: Bounds) -> str:
    rest = len(result.missing) - _NAMED
    names = ", ".join(result.missing[:_NAMED]) + f" and {rest} more" * (rest > 0)
    return f"The settings give no bound, so the interval is trivial. These are missing: {names}."


def fidelity_sentence(biseparable: Any, parts: int) -> str:
    kind = "genuine multipartite entanglement" if parts > 2 else "entanglement"
    return f"A fidelity above {float(biseparable):.4g} with this target proves {kind}."


def bounds_text(result: Bounds) -> str:
    title = f"Bounds {level_phrase(result)}"
    if not is_printable(result):
        return f"{title}: {result.lower!r}, {result.upper!r}"
    notes = [("level", scope_sentence(result))] * bool(scope_sentence(result))
    notes += basis_rows(result) + [("warning", missing_sentence(result))] * bool(result.missing)
    if result.status.ndim:
        source = "as stated" if result.tolerance_stated else "inferred from each fit, so a floor"
        notes += _range_rows("tolerance", result.tolerance, f", {source}")
        return table(f"{title}, batch {result.status.shape}", notes + batch_rows(result))
    ends = zip(np.ravel(result.lower), np.ravel(result.upper))
    names = result.names or [f"observable {i}" for i in range(np.size(result.lower))]
    rows = [(name, f"{down(a, 6)} to {up(b, 6)}") for name, (a, b) in zip(names, ends)]
    if result.entangled and not doubts_of(result):
        rows.append(("entanglement", fidelity_sentence(result.biseparable, result.parts)))
    notes += [("apparatus", tolerance_sentence(result))] * (result.tolerance is not None)
    return table(title, rows + notes + status_rows(result))


def headline(verdict: Verdict) -> str:
    if not verdict.entangled:
        level = "" if doubts_of(verdict) else f" {level_phrase(verdict)}"
        return f"Not certified {verdict.claim}{level}."
    outcome = "Appears" if doubts_of(verdict) else "Certified"
    return f"{outcome} {verdict.claim} {level_phrase(verdict)}."


def paper_sentence(verdict: Verdict) -> str:
    """The claim with all that it assumes, if there is one."""
    return "" if doubts_of(verdict) else conditional_sentence(verdict)


def conditional_sentence(verdict: Verdict) -> str:
    """The same for a record, where a claim in doubt keeps its place and says what is wrong."""
    if verdict.break_even is None or not verdict.entangled or np.any(verdict.refuted):
        return ""
    claim, doubts = f"{verdict.claim[0].upper()}{verdict.claim[1:]}", doubts_of(verdict)
    conditions = [_condition(verdict, verdict.break_even, 2), *verdict.assumptions]
    conditions += ["the counts can be taken as raw"] * bool(doubts)
    return " ".join([f"{claim} {_at(verdict)}, as long as {', and '.join(conditions)}.", *doubts])


def caution_sentence(verdict: Verdict) -> str:
    """Why the apparatus puts the verdict in doubt, if it does."""
    if verdict.break_even is None or verdict.least_tolerance is None or not verdict.break_even:
        return ""
    even, least = (down(100 * float(a), 2) for a in (verdict.break_even, verdict.least_tolerance))
    floor = f", and the misfit shows at least {least}%" * bool(verdict.least_tolerance)
    if not verdict.entangled:
        return f"An apparatus error of {even}% would explain the signs of entanglement{floor}."
    if verdict.fragile:
        return f"Fragile: an apparatus error of {even}% would undo this{floor}."
    return f"The misfit shows an apparatus error of at least {least}%." * bool(floor)


def advice_sentence(verdict: Verdict) -> str:
    """What stands between these counts and a verdict."""
    if verdict.entangled:
        return ""
    start = "That is no proof of separability"
    if verdict.break_even is None or verdict.least_tolerance is None or not verdict.break_even:
        return f"{start}: more counts or settings may certify it."
    even, least = 100 * float(verdict.break_even), 100 * float(verdict.least_tolerance)
    if even <= least:
        return f"{start}, but more counts will not help. Find the fault behind the misfit."
    span = f"between {up(least, 2)}% and" if least else "below"
    return (
        f"{start}: a stated tolerance {span} {down(even, 2)}% certifies it, if a calibration shows "
        "that your apparatus is that good."
    )


def verdict_text(verdict: Verdict) -> str:
    if not is_printable(verdict):
        return f"Verdict(entangled={verdict.entangled!r})"
    if verdict.status.ndim:
        level, found = level_phrase(verdict), np.asarray(verdict.entangled)
        outcome = "appear" if doubts_of(verdict) else "certified"
        title = f"{found.sum()} of {found.size} {outcome} {verdict.claim} {level}"
        if verdict.break_even is None:
            return table(title, batch_rows(verdict))
        fragile = f", {np.sum(found & verdict.fragile)} fragile"
        rows = _range_rows("break-even", np.asarray(verdict.break_even)[found], fragile)
        return table(title, rows + basis_rows(verdict) + batch_rows(verdict))
    rows = [("for a paper", paper_sentence(verdict)), ("apparatus", caution_sentence(verdict))]
    rows += [("witness", f"at most {up(verdict.value, 6)}{allowance_phrase(verdict)}")]
    rows += [("negativity", f"at least {down(verdict.negativity, 6)}")] * bool(verdict.negativity)
    if len(verdict.cuts) == len(verdict.cut_values) > 1:
        rows += [
            (f"cut {list(c)}", f"at most {up(v, 6)}")
            for c, v in zip(verdict.cuts, verdict.cut_values.tolist())
        ]
    rows += [("what helps", advice_sentence(verdict)), *basis_rows(verdict)]
    return table(headline(verdict), [row for row in rows if row[1]] + status_rows(verdict))


def allowance_phrase(verdict: Verdict) -> str:
    if not verdict.tolerance:
        return ""
    source = "stated" if verdict.tolerance_stated else "least"
    return f", at the {source} tolerance of {down(100 * float(verdict.tolerance), 3)}%"


def _range_rows(name: str, shares: Any, remark: str) -> Rows:
    if shares is None or not np.size(shares):
        return []
    return [(name, f"{down(100 * np.min(shares), 2)}% to {up(100 * np.max(shares), 2)}%{remark}")]
