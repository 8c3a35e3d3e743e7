"""An analysis in words: the matrix, the table of figures, and the paragraph of methods."""

import math
from importlib.metadata import version

import numpy as np

from .._version import __version__
from ..certify.entanglement import Verdict
from ..estimators.result import Fit
from ..physics.channels import Sides
from ..readers.data import Data
from ..text import claims
from ..text.tables import Rows
from .figures import Analysis, Figure

_PRINTED = 9  # the dimension up to which a matrix fits a terminal

REFERENCES = [
    'Y. S. Teo, B.-G. Englert, J. Řeháček, Z. Hradil and D. Mogilevtsev, "Verification of state '
    'and entanglement with incomplete tomography", New J. Phys. 14, 105020 (2012).',
    f"The jaxmlme developers, jaxmlme, version {__version__}.",
]


def basis_names(data: Data) -> list[str]:
    dim, letters = data.measurement.dim, str.maketrans("01", data.letters)
    if data.dims is None:
        return [str(i) for i in range(dim)]
    if set(data.dims) != {2}:
        return [("," * (max(data.dims) > 10)).join(map(str, own)) for own in np.ndindex(data.dims)]
    return [f"{i:0{len(data.dims)}b}".translate(letters) for i in range(dim)]


def matrix_rows(data: Data, fit: Fit) -> Rows:
    if fit.sides is not None:
        return _channel_rows(fit.sides, fit)
    if data.measurement.dim > _PRINTED:
        return []
    rho, names = np.asarray(fit.rho), basis_names(data)
    return [("Re rho", grid(rho.real, names, names)), ("Im rho", grid(rho.imag, names, names))]


def _channel_rows(sides: Sides, fit: Fit) -> Rows:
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
        rows.append(
            ("success", f"{values}: the chance of passing, from the best input to the worst")
        )
    return rows


def grid(numbers: np.ndarray, side: list[str], top: list[str]) -> str:
    width = max(map(len, side))
    lines = [" " * width + "".join(f"{name:>8}" for name in top)]
    for name, row in zip(side, numbers):
        lines.append(f"{name:<{width}}" + "".join(f"{round(x, 4) + 0:8.4f}" for x in row))
    return "\n".join(lines)


def with_error(figure: Figure) -> str:
    """Two digits of the error, and the value to the same place."""
    if figure.error is None:
        return f"{figure.value:.6f}"
    places = min(6, max(0, 1 - math.floor(math.log10(float(f"{figure.error:.1e}") or 1e-9))))
    return f"{figure.value:.{places}f} ± {figure.error:.{places}f}"


def figure_cells(analysis: Analysis) -> list[list[str]]:
    """Each figure's name, value, certified interval, and what decides it if that is in doubt."""
    doubt = not all(figure.fixed for figure in analysis.figures.values())
    source = {
        True: "fixed by the data",
        False: "chosen by entropy",
        None: "may be chosen by entropy",
    }
    return [
        [figure.title, with_error(figure), _interval(figure), source[figure.fixed] * doubt]
        for figure in analysis.figures.values()
    ]


def _interval(figure: Figure) -> str:
    if figure.lower is None:
        return "" if figure.upper is None else f"at most {claims.up(figure.upper, 4)}"
    lower = claims.down(figure.lower, 4)
    return (
        f"at least {lower}" if figure.upper is None else f"{lower} to {claims.up(figure.upper, 4)}"
    )


def _aligned(cells: list[list[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*cells)]
    return ["   ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def error_rows(analysis: Analysis, fit: Fit) -> Rows:
    lines = _aligned([row[:2] for row in figure_cells(analysis)])
    return [("figures", "\n".join(lines + error_notes(analysis, fit)))]


def claim_rows(analysis: Analysis) -> Rows:
    cells = [[title, *rest] for title, _, *rest in figure_cells(analysis) if any(rest)]
    lines = _aligned(cells) + claim_notes(analysis)
    rows = [("intervals", "\n".join(lines))] * bool(lines)
    if analysis.verdict is not None:
        rows.append(("entanglement", verdict_sentence(analysis.verdict)))
    return rows


def error_notes(analysis: Analysis, fit: Fit) -> list[str]:
    understated = " The counts scatter more than that." * bool(fit.misfit)
    scatter = f"± is the scatter of {analysis.samples} resamples.{understated}"
    return [scatter] * bool(analysis.samples) + analysis.notes


def claim_notes(analysis: Analysis) -> list[str]:
    notes = list(analysis.findings)
    if basis := analysis.claim or analysis.verdict:
        kind = "given" if analysis.doubts else "certified"
        notes.append(f"Each interval is {kind} {claims.level_phrase(basis)}.")
        notes += [claims.assumption_sentence(basis), claims.tolerance_sentence(basis)]
    if any(figure.fixed is False for figure in analysis.figures.values()):
        notes.append("Chosen by entropy: other states fit equally well, and give other values.")
    return list(filter(None, notes))


def verdict_sentence(verdict: Verdict) -> str:
    first = claims.paper_sentence(verdict) or claims.headline(verdict)
    advice = claims.advice_sentence(verdict) if verdict.break_even else ""
    return " ".join(filter(None, [first, claims.caution_sentence(verdict), advice]))


def methods_paragraph(
    data: Data, fit: Fit, analysis: Analysis, options: str, *, testable: bool
) -> str:
    """What was done, in words that can go into a paper."""
    measurement, libraries = data.measurement, [f"{n} {version(n)}" for n in ("jax", "numpy")]
    unknown = "state" if fit.sides is None else "detector" if fit.sides.classical else "process"
    source = f"{data.counts.sum():.10g} counts in {measurement.outcomes} outcomes"
    source = f"{measurement.outcomes} measured means" if measurement._gaussian else source
    sentences = [
        f"The {unknown} was reconstructed from {source} "
        f"as the one of largest von Neumann entropy among those "
        f"of maximum likelihood [1], with jaxmlme {__version__} [2] ({', '.join(libraries)}; "
        f"method: {fit.method}).",
        f"Its log-likelihood per count is within {claims.up(fit.gap, 1)} of the maximum, and its "
        f"entropy within {claims.up(fit.entropy_gap, 1)} of the largest.",
    ]
    if fit.method == "ml":
        sentences[0] = sentences[0].replace(
            "the one of largest von Neumann entropy among those", "one"
        )
    if fit.sides is not None:
        sentences.append(
            "The entropy is that of the normalised Choi matrix, and the trace is "
            f"{'free, so the loss may depend on the input' if fit.lossy else 'preserved'}. "
            "Errors of preparation and readout that are not in the model are charged to it."
        )
    if not fit.converged:
        sentences.append("The solver did not converge.")
    if np.isfinite(fit.p_value) and testable:
        sentences.append(
            f"A test of fit on the deviance gives a p-value of {float(fit.p_value):.2g}."
        )
    if analysis.samples:
        drawn = "the samples" if measurement._continuous else "the fit"
        sentences.append(
            f"Errors are standard deviations over {analysis.samples} resamples of {drawn}."
        )
    if basis := analysis.claim or analysis.verdict:
        sentences.append(
            f"Intervals and verdicts are given {claims.level_phrase(basis)}, for "
            f"independent copies, and assume nothing about unmeasured directions. "
            f"{claims.tolerance_sentence(basis)} {claims.assumption_sentence(basis)}".strip()
        )
    return " ".join([*sentences, f"Options: {options or 'the defaults'}."])
