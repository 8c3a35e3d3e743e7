"""Counts against a fit, and figures with their intervals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Float

from ..base.checks import as_numbers, as_one_state
from ..certify.interval import Bounds
from ..likelihood.problem import as_counts
from ..measurements import Measurement
from ..text.claims import level_phrase
from .canvas import BLUE, State, axes_for, figure_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TICKS = 40
_MANY_POINTS = 5000  # more are drawn as pixels, to keep a PDF small
# A cell that expects less than this is measured against it, or one stray count would be 1000σ.
_LEAST_VARIANCE = 0.25


def counts(
    measurement: Measurement,
    observed: Float[ArrayLike, " m"],
    rho: State,
    *,
    ax: "Axes | None" = None,
) -> "Figure":
    """Observed against fitted counts, with a band of two standard deviations.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> fit = jm.estimate(m, counts)
        >>> figure = jm.plot.counts(m, counts, fit.rho)
    """
    (seen, fitted, _), ax = _against_fit(measurement, observed, rho), axes_for(ax)
    line = np.linspace(0, np.sqrt(1.05 * max(fitted.max(), seen.max())), 200) ** 2
    ax.fill_between(
        line, np.maximum(line - 2 * np.sqrt(line), 0), line + 2 * np.sqrt(line), color="0.88"
    )
    ax.plot(line, line, color="0.5", linewidth=0.8)
    ax.plot(fitted, seen, ".", color=BLUE, rasterized=True)
    ax.set(xlabel="fitted counts", ylabel="observed counts", title="Counts, with ±2σ")
    return figure_of(ax)


def bounds(
    result: Bounds, labels: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """One bar for each observable, from its lower to its upper bound.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> figure = jm.plot.bounds(jm.bounds(m, counts, "XX", tolerance=0.01), ["XX"])
    """
    lower, upper = np.atleast_1d(result.lower, result.upper)
    if result.status.ndim or (labels is not None and len(labels) != len(lower)):
        raise ValueError("Pass the bounds of one data set, and one label for each observable.")
    ax, rows = axes_for(ax, (6.0, 1.2 + 0.25 * len(lower))), np.arange(len(lower))
    ax.errorbar(
        (lower + upper) / 2,
        rows,
        xerr=np.abs(upper - lower) / 2,
        fmt="none",
        elinewidth=4,
        capsize=4,
        color=BLUE,
    )
    ax.set_yticks(rows, labels or [str(row) for row in rows], parse_math=False)
    ax.set(
        ylim=(len(rows) - 0.5, -0.5),
        xlabel="mean",
        title=f"Bounds {level_phrase(result)}",
    )
    ax.grid(axis="x", color="0.9")
    return figure_of(ax)


def residuals(
    measurement: Measurement,
    observed: Float[ArrayLike, " m"],
    rho: State,
    *,
    labels: Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Figure":
    """Observed less fitted counts, in standard deviations, for each setting.

    With one setting the axis runs over its outcomes. `labels` names whichever it runs over.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> fit = jm.estimate(m, counts)
        >>> figure = jm.plot.residuals(m, counts, fit.rho)
    """
    if measurement._gaussian:
        seen, means = as_counts(measurement, observed), measurement.probabilities(as_one_state(rho))
        sizes, shots = -np.asarray(measurement._residuals(seen, means)), np.ones(len(seen))
    else:
        seen, fitted, shots = _against_fit(measurement, observed, rho)  # type: ignore[assignment]
        variances = fitted * (1 - fitted / np.maximum(shots, 1e-300))
        sizes = (seen - fitted) / np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
    lone = not measurement.settings.any()
    places = np.arange(len(seen)) if lone else measurement.settings
    count = places.max() + 1
    names = labels if labels is not None or lone else getattr(measurement, "labels", None)
    if names is not None and len(names) != count:
        raise ValueError(f"There are {len(names)} labels. Pass {count}, or none.")
    ax = axes_for(ax, (float(np.clip(1.5 + 0.18 * count, 4.2, 8.0)), 3.2))
    ax.axhspan(-2, 2, color="0.9")
    ax.axhline(0, color="0.5", linewidth=0.8)
    used = shots > 0
    ax.plot(places[used], sizes[used], ".", color=BLUE, rasterized=len(seen) > _MANY_POINTS)
    if names is None:
        ax.locator_params(axis="x", integer=True)
    else:
        _name_ticks(ax, names)
    reach = max(3.0, 1.1 * np.abs(sizes).max())
    ax.set(xlabel="outcome" if lone else "setting", ylabel="(observed − fitted)/σ")
    ax.set(xlim=(-0.7, count - 0.3), ylim=(-reach, reach), title="Residuals, with ±2σ")
    return figure_of(ax)


def sweep(
    x: Sequence[Any],
    values: Float[ArrayLike, " n"],
    errors: Float[ArrayLike, " n"] | None = None,
    *,
    xlabel: str = "",
    ylabel: str = "",
    ax: "Axes | None" = None,
) -> "Figure":
    """A figure of merit along a sweep, with error bars. `x` holds numbers or names.

    Examples:
        >>> figure = jm.plot.sweep([0, 1, 2], [0.9, 0.8, 0.6], [0.02] * 3, xlabel="hours")
    """
    heights = np.asarray(as_numbers(values, "values"), float)
    if heights.shape != (len(x),) or (errors is not None and np.shape(errors) != heights.shape):
        raise ValueError(f"There are {len(x)} points. Pass one value, and one error, for each.")
    ax = axes_for(ax, (5.0, 3.2))
    try:
        places = np.array(x, float)
    except ValueError:
        places = np.arange(len(x))
        _name_ticks(ax, x)
    spread = None if errors is None else np.asarray(errors, float)
    ax.errorbar(places, heights, spread, fmt="o", color=BLUE, markersize=4, capsize=3)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.grid(color="0.9")
    return figure_of(ax)


def _name_ticks(ax: "Axes", names: Sequence[Any]) -> None:
    ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
    shown = [str(names[i])[:24] for i in ticks]
    crowded = len(shown) * max(map(len, shown)) > 24
    ax.set_xticks(ticks, shown, rotation=90 * crowded, fontsize=9, parse_math=False)


def _against_fit(measurement: Measurement, observed: Any, rho: State) -> tuple[np.ndarray, ...]:
    """For each outcome: its count, its fitted count, and the shots of its setting."""
    seen = np.asarray(as_counts(measurement, observed))
    if measurement._continuous:
        raise ValueError("Homodyne samples have no counts to compare. Plot the Wigner function.")
    if measurement._gaussian:
        raise ValueError("These are values, and not counts. Plot their residuals.")
    if seen.ndim > 1:
        raise ValueError(f"The counts are a batch, {seen.shape}. Pass those of one state.")
    p = np.maximum(measurement.probabilities(as_one_state(rho)), 0)
    shots, sums = (np.bincount(measurement.settings, a)[measurement.settings] for a in (seen, p))
    return seen, shots * p / np.maximum(sums, 1e-300), shots
