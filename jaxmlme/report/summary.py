"""A fit, its data and its analysis, in the words of the command and of the HTML page."""

import math
from collections.abc import Sequence
from importlib.metadata import version
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from .._version import __version__
from ..base import policy
from ..base.status import Status
from ..base.text import MISFIT_WARNING, Rows, aligned, rounded_down, rounded_up
from ..certify import results
from ..estimators.estimate import model_warning
from ..estimators.result import WEAK_TEST, Fit, certificate_line, paper_rows, state_rows
from ..measurements.data import Data
from ..physics.channels import ChannelShape
from ..physics.states import held_thermal, with_its_spectrum
from .analysis import Analysis, Merit
from .detectors import unequal_detectors

_MATCHED = 0.05  # a deviance that prints as 0.0
_SAME_SIGMAS = 0.5  # two p-values this many standard deviations apart tell the same story
_MOST_PLACES, _PLAIN_PLACES = 6, 4  # decimals; the second for a column with no errors
_PRINTED = 9  # the dimension up to which a matrix fits a terminal

REFERENCES = [
    'Y. S. Teo, B.-G. Englert, J. Řeháček, Z. Hradil and D. Mogilevtsev, "Verification of state '
    'and entanglement with incomplete tomography".',
    f"The jaxmlme developers, jaxmlme, version {__version__}.",
]
_SOURCES = {True: "fixed by the data", False: "chosen by entropy", None: "may be chosen by entropy"}


class Facts(NamedTuple):
    dim: int
    counts: float
    measured_directions: int | None  # of D²; None if too many to count
    degrees_of_freedom: int | None
    purity: float
    warnings: list[str]


class Section(NamedTuple):
    """One state: the whole file, or a member of a sweep."""

    name: str
    data: Data
    fit: Fit
    facts: Facts
    analysis: Analysis | None


def describe(data: Data, fit: Fit) -> Facts:
    directions, freedom = data.model.degrees_of_freedom(data.counts)
    warnings = [*data_warnings(data, bool(fit.misfit)), model_warning(data.model, data.counts, fit)]
    return Facts(
        dim=data.model.dim,
        counts=float(data.counts.sum()),
        measured_directions=directions,
        degrees_of_freedom=freedom,
        purity=_purity(fit),
        warnings=[warning for warning in warnings if warning],
    )


def _purity(fit: Fit) -> float:
    if (thermal := held_thermal(fit)) is not None:
        return float(thermal.purity())
    return float(np.sum(np.abs(np.asarray(with_its_spectrum(fit))) ** 2))


def data_warnings(data: Data, misfit: bool) -> list[str]:
    warnings = [*data.caveats.doubts, *data.caveats.warnings]
    return warnings + ([MISFIT_WARNING, *unequal_detectors(data)] if misfit else [])


def opening_rows(data: Data, fit: Fit, facts: Facts) -> Rows:
    reading = [("read as", "; ".join(data.notes))] if data.notes else []
    return [*reading, *data_rows(data, facts), *matrix_rows(data, fit)]


def closing_rows(fit: Fit, facts: Facts, *, analysed: bool) -> Rows:
    rows = state_rows(fit)[-1 if analysed else 0 :] + fit_rows(fit, facts)
    rows += [("warning", warning) for warning in facts.warnings]
    return [*rows, ("certificate", certificate_line(fit))]


def unfinished(fit: Fit) -> str:
    """Why the fit is not certified, if it is not."""
    if fit.converged:
        return ""
    return "Sampled, so not certified." if fit.status == Status.SAMPLED else "Not converged."


def coverage(data: Data, facts: Facts) -> tuple[int, int, str] | None:
    """How many of the unknowns were measured, how many there are, and their name."""
    seen = facts.measured_directions
    return None if seen is None else data.model.system.coverage(seen, facts.dim)


def data_rows(data: Data, facts: Facts) -> Rows:
    model, measured = data.model, "too many directions to count"
    if tally := coverage(data, facts):
        seen, every, noun = tally
        unmeasured = f"{every - seen} unmeasured, filled by maximum entropy"
        measured = f"{seen} of {every} {noun} ({unmeasured if seen < every else 'complete'})"
    return [
        ("dimension", model.system.describe(model.dim)),
        (model.noise.unit, model.noise.describe(model.grouping, data.counts)),
        ("measured", measured),
    ]


def is_testable(fit: Fit, facts: Facts) -> bool:
    """Whether the test of fit could fail. With no degree of freedom, it nearly never can."""
    return facts.degrees_of_freedom != 0 or float(fit.deviance) > _MATCHED


def fit_rows(fit: Fit, facts: Facts) -> Rows:
    if not np.isfinite(deviance := float(fit.deviance)):
        return paper_rows(fit)
    free, p_value = facts.degrees_of_freedom, float(fit.p_value)
    # Sparse counts, or a state on the boundary, do not follow χ². Its degrees would then mislead.
    tails = [p_value, chdtrc(free, deviance) if free else np.nan]
    like_chi2 = np.ptp(ndtri(np.clip(tails, policy.MISFIT / 10, 1 - policy.MISFIT))) < _SAME_SIGMAS
    against = f" on {free} degrees of freedom" if like_chi2 else ""
    test = f"deviance {deviance:.1f}{against}, p-value {p_value:.2g}"
    if not is_testable(fit, facts):
        test = "not tested, as the counts leave no degree of freedom. A fault would not show."
    elif not like_chi2:
        test += " against the scatter that the fitted state would give"
    if fit.weak_test:
        test = f"{test.rstrip('.')}. {WEAK_TEST}"
    return [("fit", test), *paper_rows(fit)]


def basis_names(data: Data) -> list[str]:
    dim, letters = data.measurement.dim, str.maketrans("01", data.letters)
    if data.dims is None:
        return [str(i) for i in range(dim)]
    if set(data.dims) != {2}:
        mark = "," if max(data.dims) > 10 else ""
        return [mark.join(map(str, own)) for own in np.ndindex(data.dims)]
    return [f"{i:0{len(data.dims)}b}".translate(letters) for i in range(dim)]


def matrix_rows(data: Data, fit: Fit) -> Rows:
    if fit.sides is not None:
        return _channel_rows(fit.sides, fit)
    if data.measurement.dim > _PRINTED:
        return []
    rho, names = np.asarray(fit.rho), basis_names(data)
    return [("Re rho", grid(rho.real, names, names)), ("Im rho", grid(rho.imag, names, names))]


def _channel_rows(sides: ChannelShape, fit: Fit) -> Rows:
    if sides.classical and sides.dim <= 2 * _PRINTED:
        names, parts = [str(i) for i in range(sides.d_in)], {"Re": np.real, "Im": np.imag}
        return [
            (f"{name} element {k}", grid(part(element), names, names))
            for k, element in enumerate(np.asarray(fit.povm))
            for name, part in parts.items()
        ]
    rows = []
    if sides.dim == 4:
        rows.append(("transfer", grid(np.asarray(fit.ptm), list("IXYZ"), list("IXYZ"))))
    if fit.lossy:
        values = ", ".join(f"{v:.4f}" for v in np.linalg.eigvalsh(np.asarray(fit.success))[::-1])
        meaning = "the chance of passing, from the best input to the worst"
        rows.append(("success", f"{values}: {meaning}"))
    return rows


def grid(numbers: np.ndarray, side: list[str], top: list[str]) -> str:
    width = max(map(len, side))
    lines = [" " * width + "".join(f"{name:>8}" for name in top)]
    for name, row in zip(side, numbers):
        lines.append(f"{name:<{width}}" + "".join(f"{round(x, 4) + 0:8.4f}" for x in row))
    return "\n".join(lines)


def even_places(figures: Sequence[Merit]) -> int:
    """The decimals that give two digits of a typical error."""
    if not (errors := [figure.error for figure in figures if figure.error is not None]):
        return _PLAIN_PLACES
    typical = float(f"{np.median(errors):.1e}") or 1e-9
    return min(_MOST_PLACES, max(0, 1 - math.floor(math.log10(typical))))


def with_error(figure: Merit, places: int | None = None) -> str:
    """A value ± its error, by default with two digits of the error."""
    if figure.error is None:
        return f"{figure.value:.{places or _MOST_PLACES}f}"
    places = even_places([figure]) if places is None else places
    return f"{figure.value:.{places}f} ± {figure.error:.{places}f}"


def figure_cells(analysis: Analysis) -> list[list[str]]:
    """Each figure's name, value, certified interval, and what decides it if that is in doubt."""
    doubt = not all(figure.fixed for figure in analysis.figures.values())
    return [
        [own.title, with_error(own), _interval(own), _SOURCES[own.fixed] if doubt else ""]
        for own in analysis.figures.values()
    ]


def _interval(figure: Merit) -> str:
    if figure.lower is None:
        return "" if figure.upper is None else f"at most {rounded_up(figure.upper, 4)}"
    lower = rounded_down(figure.lower, 4)
    if figure.upper is None:
        return f"at least {lower}"
    return f"{lower} to {rounded_up(figure.upper, 4)}"


def error_rows(analysis: Analysis, fit: Fit) -> Rows:
    lines = aligned([row[:2] for row in figure_cells(analysis)], "   ")
    return [("figures", "\n".join(lines + error_notes(analysis, fit)))]


def claim_rows(analysis: Analysis) -> Rows:
    cells = [[title, *rest] for title, _, *rest in figure_cells(analysis) if any(rest)]
    lines = aligned(cells, "   ") + claim_notes(analysis)
    rows = [("intervals", "\n".join(lines))] if lines else []
    if analysis.verdict is not None:
        rows.append(("entanglement", verdict_sentence(analysis.verdict)))
    return rows


def error_notes(analysis: Analysis, fit: Fit) -> list[str]:
    if not analysis.samples:
        return analysis.notes
    scatter = f"± is the scatter of {analysis.samples} resamples."
    if fit.misfit:
        scatter += " The counts scatter more than that."
    return [scatter, *analysis.notes]


def claim_notes(analysis: Analysis) -> list[str]:
    notes = list(analysis.findings)
    if basis := analysis.claim or analysis.verdict:
        kind = "given" if analysis.doubts else "certified"
        notes.append(f"Each interval is {kind} {results.level_phrase(basis)}.")
        notes += [results.assumption_sentence(basis), results.tolerance_sentence(basis)]
    if any(figure.fixed is False for figure in analysis.figures.values()):
        notes.append("Chosen by entropy: other states fit equally well, and give other values.")
    return list(filter(None, notes))


def verdict_sentence(verdict: results.Verdict) -> str:
    said = results.findings(verdict)
    first = said["for a paper"] or results.headline(verdict, verdict.entangled, verdict.claim)
    advice = said["what helps"] if verdict.break_even else ""
    return " ".join(filter(None, [first, said["apparatus"], advice]))


def methods_paragraph(
    data: Data, fit: Fit, analysis: Analysis, options: str, *, testable: bool
) -> str:
    """What was done, in words that can go into a paper."""
    model, libraries = data.model, ", ".join(f"{n} {version(n)}" for n in ("jax", "numpy"))
    choice = "one" if fit.method == "ml" else "the one of largest von Neumann entropy among those"
    sentences = [
        f"The {model.system.noun} was reconstructed from {model.noise.unit} "
        f"({model.noise.describe(model.grouping, data.counts)}) as {choice} of maximum likelihood "
        f"[1], with jaxmlme {__version__} [2] ({libraries}; method: {fit.method}).",
        f"Its log-likelihood per count is within {rounded_up(fit.gap, 1)} of the maximum, and its "
        f"entropy within {rounded_up(fit.entropy_gap, 1)} of the largest.",
    ]
    if fit.sides is not None:
        sentences.append(
            "The entropy is that of the normalised Choi matrix, and the trace is "
            f"{'free, so the loss may depend on the input' if fit.lossy else 'preserved'}. "
            "Errors of preparation and readout that are not in the model are charged to it."
        )
    if not fit.converged:
        sentences.append("The solver did not converge.")
    if np.isfinite(fit.p_value) and testable:
        p_value = float(fit.p_value)
        sentences.append(f"A test of fit on the deviance gives a p-value of {p_value:.2g}.")
        sentences += [WEAK_TEST] if fit.weak_test else []
    if analysis.samples:
        drawn = f"{analysis.samples} resamples of {model.noise.resampled_from}"
        drawn += "" if model.caveats.calibration is None else " and of the readout calibration"
        sentences.append(f"Errors are standard deviations over {drawn}.")
    if basis := analysis.claim or analysis.verdict:
        sentences.append(
            f"Intervals and verdicts are given {results.level_phrase(basis)}, for "
            f"independent copies, and assume nothing about unmeasured directions. "
            f"{results.tolerance_sentence(basis)} {results.assumption_sentence(basis)}".strip()
        )
    return " ".join([*sentences, f"Options: {options or 'the defaults'}."])
