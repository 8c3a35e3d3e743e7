"""Pictures of states and fits. Each draws into `ax`, or a new figure, and returns the figure.

These need matplotlib, which the `plot` extra installs.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from .base.checks import as_one_state
from .base.figures import pyplot
from .certify.bounds import Bounds
from .likelihood.problem import as_counts
from .measurements import Measurement
from .measurements.optical import displaced_parity
from .text.claims import level_phrase

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["bounds", "counts", "density_matrix", "spectrum", "wigner"]

State = Complex[ArrayLike, "d d"]
_BLUE = "#2166ac"


def density_matrix(rho: State, *, ax: "Axes | None" = None) -> "Figure":
    """The real part beside the imaginary part, on one colour scale."""
    matrix, ax = as_one_state(rho), _axes(ax, (7.0, 3.2))
    dim, reach = len(matrix), np.abs(matrix).max()
    gap = max(1, dim // 8)
    both = np.hstack([matrix.real, np.full((dim, gap), np.nan), matrix.imag])
    image = ax.imshow(both, cmap="RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest")
    qubits = dim.bit_length() - 1
    ticks = np.arange(0, dim, -(-dim // 8))
    names = [f"{i:0{qubits}b}" if dim == 2**qubits else str(i) for i in ticks]
    ax.set_xticks([*ticks, *(ticks + dim + gap)], names * 2, rotation=90 * (dim > 4))
    ax.set_yticks(ticks, names)
    for offset, title in ((0, "Re ρ"), (dim + gap, "Im ρ")):
        ax.text(offset + (dim - 1) / 2, -0.5 - dim / 40, title, ha="center", va="bottom")
    ax.set_frame_on(False)
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    return _figure(ax)


def spectrum(rho: State, *, ax: "Axes | None" = None) -> "Figure":
    """The eigenvalues that are not zero, on a logarithmic scale."""
    values, ax = np.linalg.eigvalsh(as_one_state(rho))[::-1], _axes(ax)
    kept = values[values > 1e-9]
    ax.bar(np.arange(1, len(kept) + 1), kept, color=_BLUE, log=True)
    ax.set(xlabel="index", ylabel="eigenvalue", title=f"Rank {len(kept)} of {len(values)}")
    ax.set(xlim=(0.3, len(values) + 0.7), ylim=(kept.min() / 3, 1.2))
    ax.locator_params(axis="x", integer=True)
    return _figure(ax)


def counts(
    measurement: Measurement,
    observed: Float[ArrayLike, " m"],
    rho: State,
    *,
    ax: "Axes | None" = None,
) -> "Figure":
    """Observed against fitted counts, with a band of two standard deviations."""
    if measurement._continuous:
        raise ValueError("Homodyne samples have no counts to compare. Plot the Wigner function.")
    seen, p = (
        np.asarray(as_counts(measurement, observed)),
        measurement.probabilities(as_one_state(rho)),
    )
    shots, sums = (np.bincount(measurement.settings, a)[measurement.settings] for a in (seen, p))
    fitted, ax = shots * np.maximum(p, 0) / np.maximum(sums, 1e-300), _axes(ax)
    line = np.linspace(0, np.sqrt(1.05 * max(fitted.max(), seen.max())), 200) ** 2
    ax.fill_between(
        line, np.maximum(line - 2 * np.sqrt(line), 0), line + 2 * np.sqrt(line), color="0.88"
    )
    ax.plot(line, line, color="0.5", linewidth=0.8)
    ax.plot(fitted, seen, ".", color=_BLUE, rasterized=True)
    ax.set(xlabel="fitted counts", ylabel="observed counts", title="Counts, with ±2σ")
    return _figure(ax)


def bounds(
    result: Bounds, labels: Sequence[str] | None = None, *, ax: "Axes | None" = None
) -> "Figure":
    """One bar for each observable, from its lower to its upper bound."""
    lower, upper = np.atleast_1d(result.lower, result.upper)
    if result.status.ndim or (labels is not None and len(labels) != len(lower)):
        raise ValueError("Pass the bounds of one data set, and one label for each observable.")
    ax, rows = _axes(ax, (6.0, 1.2 + 0.25 * len(lower))), np.arange(len(lower))
    ax.errorbar(
        (lower + upper) / 2,
        rows,
        xerr=np.abs(upper - lower) / 2,
        fmt="none",
        elinewidth=4,
        capsize=4,
        color=_BLUE,
    )
    ax.set_yticks(rows, labels or [str(row) for row in rows], parse_math=False)
    ax.set(
        ylim=(len(rows) - 0.5, -0.5),
        xlabel="mean",
        title=f"Bounds {level_phrase(result.confidence)}",
    )
    ax.grid(axis="x", color="0.9")
    return _figure(ax)


def wigner(rho: State, *, reach: float | None = None, ax: "Axes | None" = None) -> "Figure":
    """W(x, p) of a state in the Fock basis, for vacuum variance 1/2, out to ±`reach`."""
    matrix, ax = as_one_state(rho), _axes(ax, (4.4, 3.6))
    reach = reach or np.sqrt(2 * np.arange(len(matrix)) @ np.diag(matrix).real + 1) + 2
    axis = np.linspace(-reach, reach, 81)
    rows = (displaced_parity((axis + 1j * p) / np.sqrt(2), len(matrix)) for p in axis)
    values = np.array([np.einsum("xab,ba->x", row, matrix).real for row in rows]) / np.pi
    top = np.abs(values).max()
    image = ax.pcolormesh(axis, axis, values, cmap="RdBu_r", vmin=-top, vmax=top, shading="gouraud")
    ax.set(xlabel="x", ylabel="p", title="Wigner function", aspect="equal")
    ax.figure.colorbar(image, ax=ax)
    return _figure(ax)


def _axes(ax: "Axes | None", size: tuple[float, float] = (4.2, 3.2)) -> "Axes":
    if ax is not None:
        return ax
    return pyplot().subplots(figsize=size, layout="constrained")[1]


def _figure(ax: "Axes") -> Any:
    return ax.figure
