"""Pictures of counts against a fit, of intervals, of processes and of a register's pairs."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from ..base.checks import as_numbers, as_one_state
from ..base.types import Counts
from ..certify.results import Bounds, conditions_of, level_phrase, scope_sentence
from ..measurements.base import Measurement, require_single
from ..measurements.counts import fitted_counts
from ..measurements.model import Model
from ..measurements.shots import as_one_problem
from ..physics.paulis import pauli_labels
from ..runtime.precision import on_host
from .canvas import (
    BLUE,
    ORANGE,
    Axes,
    Picture,
    State,
    axes_for,
    basis_ticks,
    caption,
    colour_scale,
    pyplot,
)

_MOST_TICKS = 40
_MANY_POINTS = 5000  # more are drawn as pixels, to keep a PDF small
_MOST_ELEMENTS = 8
_DOTTED = {"color": "0.6", "ls": ":"}


@on_host
def counts(
    measurement: Measurement, observed: Counts, rho: State, *, ax: Axes | None = None
) -> Picture:
    """Observed against fitted counts, with a band of two standard deviations.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> fit = jm.estimate(m, counts)
        >>> figure = jm.plot.counts(m, counts, fit.rho)
    """
    model, seen, p = _against_fit(measurement, observed, rho)
    model.require_counts("These are values, and not counts. Plot their residuals.")
    model.noise.residuals(model.grouping, seen, p)  # which refuses samples
    fitted, ax = fitted_counts(model.grouping, seen, p)[0], axes_for(ax)
    line = np.linspace(0, np.sqrt(1.05 * max(fitted.max(), seen.max())), 200) ** 2
    band = 2 * np.sqrt(line)
    ax.fill_between(line, np.maximum(line - band, 0), line + band, color="0.88")
    ax.plot(line, line, color="0.5", linewidth=0.8)
    ax.plot(fitted, seen, ".", color=BLUE, rasterized=True)
    ax.set(xlabel="fitted counts", ylabel="observed counts", title="Counts, with ±2σ")
    return ax.figure


def bounds(
    result: Bounds, labels: Sequence[str] | None = None, *, ax: Axes | None = None
) -> Picture:
    """One bar for each observable, from its lower to its upper bound.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> figure = jm.plot.bounds(jm.bounds(m, counts, "XX", tolerance=0.01), ["XX"])
    """
    lower, upper = np.atleast_1d(result.lower, result.upper)
    if result.status.ndim or (labels is not None and len(labels) != len(lower)):
        raise ValueError("Pass the bounds of one data set, and one label for each observable.")
    is_whole_figure = ax is None
    ax, rows = axes_for(ax, (6.0, 1.2 + 0.25 * len(lower))), np.arange(len(lower))
    middles, reaches = (lower + upper) / 2, np.abs(upper - lower) / 2
    ax.errorbar(middles, rows, xerr=reaches, fmt="none", elinewidth=4, capsize=4, color=BLUE)
    ax.set_yticks(rows, labels or [str(row) for row in rows], parse_math=False)
    ax.set(ylim=(len(rows) - 0.5, -0.5), xlabel="mean", title=f"Bounds {level_phrase(result)}")
    ax.grid(axis="x", color="0.9")
    if is_whole_figure:
        caption(ax.figure, f"{scope_sentence(result)} {conditions_of(result)}".strip())
    return ax.figure


@on_host
def residuals(
    measurement: Measurement,
    observed: Float[ArrayLike, " m"],
    rho: State,
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Picture:
    """Observed less fitted counts, in standard deviations, for each setting.

    With one setting the axis runs over its outcomes. `labels` names whichever it runs over.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> fit = jm.estimate(m, counts)
        >>> figure = jm.plot.residuals(m, counts, fit.rho)
    """
    model, seen, p = _against_fit(measurement, observed, rho)
    sizes = np.asarray(model.noise.residuals(model.grouping, seen, p))
    lone = not measurement.settings.any()
    places = np.arange(len(seen)) if lone else measurement.settings
    count = places.max() + 1
    names = labels if labels is not None or lone else getattr(measurement, "labels", None)
    if names is not None and len(names) != count:
        raise ValueError(f"There are {len(names)} labels. Pass {count}, or none.")
    ax = axes_for(ax, (float(np.clip(1.5 + 0.18 * count, 4.2, 8.0)), 3.2))
    ax.axhspan(-2, 2, color="0.9")
    ax.axhline(0, color="0.5", linewidth=0.8)
    used = ~np.isnan(sizes)
    ax.plot(places[used], sizes[used], ".", color=BLUE, rasterized=len(seen) > _MANY_POINTS)
    if names is None:
        ax.locator_params(axis="x", integer=True)
    else:
        _name_ticks(ax, names)
    reach = max(3.0, 1.1 * np.abs(sizes[used]).max())
    ax.set(xlabel="outcome" if lone else "setting", ylabel="(observed − fitted)/σ")
    ax.set(xlim=(-0.7, count - 0.3), ylim=(-reach, reach), title="Residuals, with ±2σ")
    return ax.figure


def sweep(
    x: Sequence[Any],
    values: Float[ArrayLike, " n"],
    errors: Float[ArrayLike, " n"] | None = None,
    *,
    intervals: Float[ArrayLike, "2 n"] | None = None,
    interval_label: str = "certified interval",
    xlabel: str = "",
    ylabel: str = "",
    ax: Axes | None = None,
) -> Picture:
    """A figure of merit along a sweep, with error bars. `x` holds numbers or names.

    `intervals` holds the lower ends and then the upper ones, with NaN for an end that is open.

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
    label = "estimate" if errors is None else "estimate ± one standard deviation"
    ax.errorbar(places, heights, spread, fmt="o", color=BLUE, markersize=4, capsize=3, label=label)
    if intervals is not None:
        _draw_intervals(ax, places, np.asarray(intervals, float), interval_label)
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.grid(color="0.9")
    return ax.figure


def _draw_intervals(ax: Axes, places: np.ndarray, ends: np.ndarray, label: str) -> None:
    """Broad bars behind the points. An open end runs to the edge of the picture."""
    if ends.shape != (2, len(places)):
        raise ValueError(f"`intervals` has shape {ends.shape}. Pass (2, {len(places)}).")
    for own in ends:
        ax.plot(places, own, "_", color="0.35", markersize=10)
    limits, shown = ax.get_ylim(), np.isfinite(ends).any(axis=0)
    lower, upper = np.where(np.isnan(ends), np.array(limits)[:, None], ends)[:, shown]
    ax.vlines(places[shown], lower, upper, color=ORANGE, linewidth=9, label=label, zorder=1.5)
    ax.set_ylim(limits)
    ax.set_axisbelow(True)
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=8, borderaxespad=0
    )


def _name_ticks(ax: Axes, names: Sequence[Any]) -> None:
    ticks = range(0, len(names), -(-len(names) // _MOST_TICKS))
    shown = [str(names[i])[:24] for i in ticks]
    crowded = len(shown) * max(map(len, shown)) > 24
    ax.set_xticks(ticks, shown, rotation=90 * crowded, fontsize=9, parse_math=False)


def _against_fit(measurement: Measurement, observed: Any, rho: State) -> tuple[Model, Any, Any]:
    """The model, one state's data, and the probabilities that the state gives."""
    measurement, seen = as_one_problem(measurement, observed)
    require_single(measurement)
    if seen.ndim > 1:
        raise ValueError(f"The counts are a batch, {seen.shape}. Pass those of one state.")
    p = measurement.probabilities(as_one_state(rho))
    return measurement._model, np.asarray(seen), np.asarray(p)


@on_host
def transfer_matrix(
    ptm: Float[ArrayLike, "o*o i*i"],
    *,
    target: Float[ArrayLike, "o*o i*i"] | None = None,
    ax: Axes | None = None,
) -> Picture:
    """A Pauli transfer matrix, such as `fit.ptm`; or its difference from that of a `target`.

    Examples:
        >>> figure = jm.plot.transfer_matrix(np.diag([1, 0.9, -0.9, -0.9]))
    """
    matrix = np.asarray(as_numbers(ptm, "ptm"))
    dims = [round(size**0.5) for size in matrix.shape]
    qubits = all(d * d == size and d.bit_count() == 1 for d, size in zip(dims, matrix.shape))
    if matrix.ndim != 2 or not qubits or np.iscomplexobj(matrix):
        raise ValueError(f"`ptm` has shape {matrix.shape}. Pass one real matrix, such as fit.ptm.")
    title, reach, places = "Pauli transfer matrix", 1.0, 2
    if target is not None:
        if np.shape(target) != matrix.shape:
            raise ValueError(f"`target` has shape {np.shape(target)}. Pass a matrix like `ptm`.")
        title, matrix, places = "Transfer matrix less the target's", matrix - np.asarray(target), 3
        reach = max(float(np.abs(matrix).max()), 1e-3)
    ax = axes_for(ax, (4.2, 3.4) if len(matrix) <= 4 else (5.2, 4.4))
    image = ax.imshow(matrix, **colour_scale(reach), interpolation="nearest", aspect="auto")
    if matrix.size <= 16:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 * reach else "black"
            text = f"{round(value, places) + 0:.{places}f}"
            ax.text(column, row, text, ha="center", va="center", color=colour)
    rows, columns = (basis_ticks(d * d, pauli_labels(d), 16) for d in dims)
    ax.set_yticks(*rows, family="monospace")
    ax.set_xticks(*columns, family="monospace", rotation=90 * (dims[1] > 2))
    ax.set(xlabel="input", ylabel="output", title=title)
    ax.figure.colorbar(image, ax=ax)
    return ax.figure


def elements(povm: Complex[ArrayLike, "k d d"], labels: list[str] | None = None) -> Picture:
    """A detector's elements side by side, with their real parts above their imaginary ones."""
    operators = np.asarray(povm)[:_MOST_ELEMENTS]
    count, dim, reach = len(operators), operators.shape[-1], np.abs(operators).max()
    figure = pyplot().figure(figsize=(1.4 + 1.6 * count, 3.8), layout="constrained")
    axes = figure.subplots(2, count, sharex=True, sharey=True)
    ticks, names = basis_ticks(dim, labels, 4 if dim > 4 else dim)
    for row, (name, part) in zip(axes, [("real part", np.real), ("imaginary part", np.imag)]):
        for ax, operator in zip(row, operators):
            image = ax.imshow(part(operator), **colour_scale(reach))
            ax.set_xticks(ticks, names, rotation=90 * (len(names[-1]) > 2))
            ax.set_yticks(ticks, names)
        row[0].set_ylabel(name)
    for outcome, ax in enumerate(axes[0]):
        ax.set_title(f"element {outcome}")
    if count < len(np.asarray(povm)):
        figure.suptitle(f"The first {count} of {len(np.asarray(povm))} elements")
    figure.colorbar(image, ax=axes, shrink=0.8)
    return figure


def pair_map(
    qubits: int, pairs: Sequence[Sequence[int]], lower: Float[np.ndarray, " k"], notes: str
) -> Picture:
    width = min(qubits, max(8, math.ceil((1.6 * qubits) ** 0.5)))
    rows, columns = np.divmod(np.arange(qubits), width)
    places = np.c_[np.where(rows % 2, width - 1 - columns, columns), -rows]
    ax, plt = axes_for(None, (1.6 + 0.45 * width, max(2.4, 1.1 + 0.45 * rows[-1]))), pyplot()
    scale = plt.cm.ScalarMappable(plt.Normalize(0, 0.5), "viridis")
    for (first, second), value in zip(pairs, lower):
        style = {"color": scale.to_rgba(value), "lw": 5} if value > 0 else _DOTTED
        bend = 0.25 * (np.linalg.norm(places[first] - places[second]) > 1)
        arrow = style | {"arrowstyle": "-", "connectionstyle": f"arc3,rad={bend}"}
        ax.annotate("", places[first], places[second], arrowprops=arrow, zorder=1)
    ax.scatter(places[:, 0], places[:, 1], s=260, c="white", edgecolors="0.2", zorder=2)
    for qubit, (x, y) in enumerate(places):
        ax.text(x, y, str(qubit), ha="center", va="center_baseline", fontsize=7)
    ax.set(xlim=(-0.6, width - 0.4), ylim=(-rows[-1] - 0.6, 0.6), title="Dotted: not certified")
    ax.set_axis_off()
    ax.figure.colorbar(scale, ax=ax, label="certified negativity")
    caption(ax.figure, notes)
    return ax.figure
