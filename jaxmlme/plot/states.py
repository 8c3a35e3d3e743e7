"""States on flat axes."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ..base.checks import as_one_state
from ..measurements.optical import displaced_parity
from ..physics.paulis import pauli_matrix
from .canvas import (
    BLUE,
    SCALE,
    Labels,
    State,
    axes_for,
    basis_ticks,
    figure_of,
    qubit_count,
    target_matrix,
)
from .library import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_STRINGS = 32


def density_matrix(rho: State, *, labels: Labels = None, ax: "Axes | None" = None) -> "Figure":
    """The real part beside the imaginary part, on one colour scale. `labels` is as for `bars`.

    Examples:
        >>> figure = jm.plot.density_matrix(np.eye(4) / 4, labels="HV")
    """
    matrix, ax = as_one_state(rho), axes_for(ax, (7.4, 3.4))
    dim, reach = len(matrix), np.abs(matrix).max()
    gap = max(1, dim // 6)
    both = np.hstack([matrix.real, np.full((dim, gap), np.nan), matrix.imag])
    image = ax.imshow(
        both, cmap=SCALE, vmin=-reach, vmax=reach, interpolation="nearest", aspect="auto"
    )
    ticks, names = basis_ticks(dim, labels, dim if dim <= 16 else 8)
    ax.set_xticks(
        [*ticks, *(ticks + dim + gap)],
        names * 2,
        rotation=90 * (len(names[-1]) > 2),
        parse_math=False,
        fontsize=8 if dim > 8 else 10,
    )
    ax.set_yticks(ticks, names, parse_math=False, fontsize=8 if dim > 8 else 10)
    for offset, title in ((0, "Re ρ"), (dim + gap, "Im ρ")):
        ax.text(offset + (dim - 1) / 2, -0.5 - dim / 40, title, ha="center", va="bottom")
    ax.set_title(" ")  # keeps room for those two
    ax.set_frame_on(False)
    for offset in (0, dim + gap):
        ax.add_patch(
            pyplot().Rectangle((offset - 0.5, -0.5), dim, dim, fill=False, lw=0.6, clip_on=False)
        )
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    return figure_of(ax)


def paulis(rho: State, target: Any = None, *, ax: "Axes | None" = None) -> "Figure":
    """The means of the Pauli strings, with a target's in outline. Of many, the 32 largest.

    Examples:
        >>> figure = jm.plot.paulis(np.diag([0.5, 0, 0, 0.5]), target="bell")
    """
    matrix = as_one_state(rho)
    if not (qubits := qubit_count(len(matrix))):
        raise ValueError(f"Dimension {len(matrix)} is not made of qubits. Plot its bars instead.")
    means = _pauli_means(matrix)
    ideal = 0 * means if target is None else _pauli_means(target_matrix(target, len(matrix)))
    sizes = np.maximum(np.abs(means), np.abs(ideal))[1:]
    shown = 1 + np.sort(np.argsort(-sizes, kind="stable")[:_MOST_STRINGS])
    names = ["".join("IXYZ"[i] for i in np.unravel_index(j, (4,) * qubits)) for j in shown]
    ax, places = axes_for(ax, (max(3.6, 1.2 + 0.2 * len(shown)), 3.0)), np.arange(len(shown))
    ax.bar(places, means[shown], color="#6aa5d8")
    if target is not None:
        ax.bar(places, ideal[shown], fill=False, edgecolor="black", linewidth=0.8)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set_xticks(places, names, rotation=90 * (qubits > 1), family="monospace")
    ax.set(ylabel="mean", ylim=(-1.05, 1.05), xlim=(-0.7, len(shown) - 0.3))
    ax.set_title(
        f"The {len(shown)} largest Pauli means" if len(shown) < len(sizes) else "Pauli means"
    )
    return figure_of(ax)


def _pauli_means(matrix: np.ndarray) -> Float[np.ndarray, " d*d"]:
    """In the order of the strings' labels, one qubit at a time."""
    single, rest = np.array([pauli_matrix(letter) for letter in "IXYZ"]), matrix[None]
    while (half := rest.shape[-1] // 2) > 0:
        rest = np.einsum("pab,sbiaj->spij", single, rest.reshape(-1, 2, half, 2, half))
        rest = rest.reshape(-1, half, half)
    return rest.ravel().real


def spectrum(rho: State, *, ax: "Axes | None" = None) -> "Figure":
    """The eigenvalues that are not zero, on a logarithmic scale.

    Examples:
        >>> figure = jm.plot.spectrum(np.diag([0.9, 0.09, 0.01]))
    """
    values, ax = np.linalg.eigvalsh(as_one_state(rho))[::-1], axes_for(ax)
    kept = values[values > 1e-9]
    ax.bar(np.arange(1, len(kept) + 1), kept, color=BLUE, log=True)
    ax.set(xlabel="index", ylabel="eigenvalue", title=f"Rank {len(kept)} of {len(values)}")
    ax.set(xlim=(0.3, len(values) + 0.7), ylim=(kept.min() / 3, 1.2))
    ax.locator_params(axis="x", integer=True)
    return figure_of(ax)


def wigner(rho: State, *, reach: float | None = None, ax: "Axes | None" = None) -> "Figure":
    """W(x, p) of a state in the Fock basis, for vacuum variance 1/2, out to ±`reach`.

    A dashed line surrounds the negative parts.

    Examples:
        >>> figure = jm.plot.wigner(np.diag([0.3, 0.7]))
    """
    matrix, ax = as_one_state(rho), axes_for(ax, (4.4, 3.6))
    reach = reach or np.sqrt(2 * np.arange(len(matrix)) @ np.diag(matrix).real + 1) + 2
    axis = np.linspace(-reach, reach, 81)
    rows = (displaced_parity((axis + 1j * p) / np.sqrt(2), len(matrix)) for p in axis)
    values = np.array([np.einsum("xab,ba->x", row, matrix).real for row in rows]) / np.pi
    top = np.abs(values).max()
    image = ax.pcolormesh(
        axis, axis, values, cmap=SCALE, vmin=-top, vmax=top, shading="gouraud", rasterized=True
    )
    if values.min() < -top / 50:
        ax.contour(axis, axis, values, [-top / 50], colors="0.2", linewidths=0.8)
    ticks = [
        t
        for t in pyplot().MaxNLocator(6, symmetric=True).tick_values(-reach, reach)
        if abs(t) <= reach
    ]
    ax.set(xticks=ticks, yticks=ticks, xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="position quadrature x", ylabel="momentum quadrature p", title="Wigner function")
    ax.figure.colorbar(image, ax=ax, label="W(x, p)")
    return figure_of(ax)
