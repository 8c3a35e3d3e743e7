"""Pictures of states."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..base.checks import as_one_state
from ..measurements.optical import displaced_parity
from ..physics.paulis import pauli_matrix
from ..runtime.precision import on_host
from . import canvas

Heights = Float[np.ndarray, "d d"]

_WIDTH = 0.7
_MOST_BARS = 1024  # beyond this only the tallest are drawn
_MARKERS = "osD^vP*Xph"
_MOST_STRINGS = 32


@on_host
def bars(
    rho: canvas.State, target: Any = None, *, labels: canvas.Labels = None, ax: Any = None
) -> canvas.Picture:
    """Bars of the real and the imaginary part, with a target (a state or its name) in outline.

    `labels` names a qubit's two states, as in "HV", or every basis state. `ax` is one Axes, which
    is split in two, or a pair with projection="3d".

    Examples:
        >>> jm.plot.bars(np.eye(4) / 4, target="bell", labels="HV").savefig("bars.pdf")
    """
    matrix = as_one_state(rho)
    dim = len(matrix)
    ideal = 0 * matrix if target is None else canvas.target_matrix(target, dim)
    parts = [np.real, np.imag]
    every = np.array([part(a) for part in parts for a in (matrix, ideal)])
    ticks, names = canvas.basis_ticks(dim, labels, dim if dim <= 9 else 4)
    axes = canvas.solid_axes(ax, 2, (8.0, 3.5))
    for own, part, title in zip(axes, parts, ("Re ρ", "Im ρ")):
        _fill(own, part(matrix))
        _outline(own, part(ideal))
        size = 9 if dim <= 4 else 7
        own.set_xticks(ticks, names, fontsize=size, parse_math=False, ha="right", va="center")
        own.set_yticks(ticks, names, fontsize=size, parse_math=False, ha="left", va="center")
        own.set(xlim=(-0.5, dim - 0.5), ylim=(-0.5, dim - 0.5))
        own.set_zlim(min(every.min(), 0), every.max())
        own.tick_params(pad=-2)
        own.tick_params(axis="z", labelsize=8, pad=2)
        own.locator_params(axis="z", nbins=5)
        if dim > 4:  # a label at the floor would touch the last basis state's
            low, high = own.get_zlim()
            own.set_zticks([z for z in own.get_zticks() if low + (high - low) / 10 < z <= high])
        own.view_init(elev=26, azim=-56)
        own.set_box_aspect((4, 4, 2.6), zoom=0.92 if dim <= 9 else 0.84)
        own.text2D(0.5, 0.93, title, transform=own.transAxes, ha="center", fontsize=12)
    return axes[0].figure


def _fill(ax: Any, heights: Heights) -> None:
    tallest = np.argsort(-np.abs(heights), axis=None)[:_MOST_BARS]
    rows, columns = np.unravel_index(tallest, heights.shape)
    z = heights[rows, columns]
    colours = np.where(z < 0, canvas.ORANGE, "#6aa5d8").tolist()
    edges = {"edgecolor": "0.25", "linewidth": 0.3 * (len(heights) <= 16)}
    ax.computed_zorder = False
    corners = rows - _WIDTH / 2, columns - _WIDTH / 2, np.minimum(z, 0)
    ax.bar3d(*corners, _WIDTH, _WIDTH, abs(z), color=colours, **edges)


def _outline(ax: Any, heights: Heights) -> None:
    x, y = _WIDTH / 2 * np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]])
    lines = []
    for row, column in np.argwhere(np.abs(heights) > 1e-9)[:_MOST_BARS]:
        top, gap = np.c_[row + x, column + y, np.full(5, heights[row, column])], [np.nan] * 3
        lines += [*top, gap, *(p for corner in top[:4] for p in (corner, corner * [1, 1, 0], gap))]
    if lines:
        ax.plot(*np.transpose(lines), color="black", linewidth=0.6, zorder=3)


@on_host
def bloch(
    rho: canvas.State, target: Any = None, *, labels: str = "01", ax: Any = None
) -> canvas.Picture:
    """The Bloch vector of a qubit, or of each qubit on its own. A target's is an open circle.

    With `labels="HV"` the poles are polarisations.

    Examples:
        >>> figure = jm.plot.bloch(np.diag([0.9, 0.1]), labels="HV")
    """
    matrix = as_one_state(rho)
    vectors = _bloch_vectors(matrix)
    (own,) = canvas.solid_axes(ax, 1, (4.4, 4.0))
    angle = np.linspace(0, 2 * np.pi, 121)
    for shift in range(3):
        circle = np.roll([np.cos(angle), np.sin(angle), 0 * angle], shift, 0)
        own.plot(*circle, color="0.7", linewidth=0.7)
    poles = "D A R L H V" if labels == "HV" else "+ − +i −i 0 1"
    for end, name in zip(np.kron(np.eye(3), [[1], [-1]]), poles.split()):
        own.plot(*np.outer(end, [0, 1]), color="0.7", linewidth=0.7)
        own.text(*(end * (1.45 if end[0] else 1.22)), f"|{name}⟩", ha="center", va="center")
    for qubit, vector in enumerate(vectors):
        style = {"marker": _MARKERS[qubit % len(_MARKERS)], "markevery": [1], "color": canvas.BLUE}
        own.plot(
            *np.outer(vector, [0, 1]), **style, label=f"qubit {qubit}" if len(vectors) > 1 else ""
        )
    if target is not None:
        ideal = _bloch_vectors(canvas.target_matrix(target, len(matrix)))
        own.plot(*ideal.T, "o", color="black", fillstyle="none", markersize=10, label="target")
    if target is not None or len(vectors) > 1:
        own.legend(loc="upper left", frameon=False, fontsize=8, borderpad=0)
    own.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    own.set_box_aspect((1, 1, 1), zoom=1.25)
    own.view_init(elev=18, azim=35)
    own.set_axis_off()
    return own.figure


def _bloch_vectors(matrix: np.ndarray) -> Float[np.ndarray, "n 3"]:
    means, qubits = _pauli_means(matrix), len(matrix).bit_length() - 1
    return means[np.outer(4 ** np.arange(qubits)[::-1], [1, 2, 3])]  # X, Y or Z on one qubit


@on_host
def density_matrix(
    rho: canvas.State, *, labels: canvas.Labels = None, ax: canvas.Axes | None = None
) -> canvas.Picture:
    """The real part beside the imaginary part, on one colour scale. `labels` is as for `bars`.

    Examples:
        >>> figure = jm.plot.density_matrix(np.eye(4) / 4, labels="HV")
    """
    matrix, ax = as_one_state(rho), canvas.axes_for(ax, (7.4, 3.4))
    dim, reach = len(matrix), np.abs(matrix).max()
    gap = max(1, dim // 6)
    both = np.hstack([matrix.real, np.full((dim, gap), np.nan), matrix.imag])
    image = ax.imshow(both, **canvas.colour_scale(reach), interpolation="nearest", aspect="auto")
    ticks, names = canvas.basis_ticks(dim, labels, dim if dim <= 16 else 8)
    font = {"parse_math": False, "fontsize": 8 if dim > 8 else 10}
    turn = 90 if len(names[-1]) > 2 else 0
    ax.set_xticks([*ticks, *(ticks + dim + gap)], names + names, rotation=turn, **font)
    ax.set_yticks(ticks, names, **font)
    for offset, title in ((0, "Re ρ"), (dim + gap, "Im ρ")):
        ax.text(offset + (dim - 1) / 2, -0.5 - dim / 40, title, ha="center", va="bottom")
    ax.set_title(" ")  # keeps room for those two
    ax.set_frame_on(False)
    for offset in (0, dim + gap):
        corner = offset - 0.5, -0.5
        ax.add_patch(canvas.pyplot().Rectangle(corner, dim, dim, fill=False, lw=0.6, clip_on=False))
    ax.figure.colorbar(image, ax=ax, shrink=0.8)
    return ax.figure


@on_host
def paulis(
    rho: canvas.State, target: Any = None, *, ax: canvas.Axes | None = None
) -> canvas.Picture:
    """The means of the Pauli strings, with a target's in outline. Of many, the 32 largest.

    Examples:
        >>> figure = jm.plot.paulis(np.diag([0.5, 0, 0, 0.5]), target="bell")
    """
    matrix = as_one_state(rho)
    means, qubits = _pauli_means(matrix), len(matrix).bit_length() - 1
    ideal = 0 * means if target is None else _pauli_means(canvas.target_matrix(target, len(matrix)))
    sizes = np.maximum(np.abs(means), np.abs(ideal))[1:]
    shown = 1 + np.sort(np.argsort(-sizes, kind="stable")[:_MOST_STRINGS])
    names = ["".join("IXYZ"[i] for i in np.unravel_index(j, (4,) * qubits)) for j in shown]
    ax, places = canvas.axes_for(ax, (max(3.6, 1.2 + 0.2 * len(shown)), 3.0)), np.arange(len(shown))
    ax.bar(places, means[shown], color="#6aa5d8")
    if target is not None:
        ax.bar(places, ideal[shown], fill=False, edgecolor="black", linewidth=0.8)
    ax.axhline(0, color="black", linewidth=0.6)
    ax.set_xticks(places, names, rotation=90 * (qubits > 1), family="monospace")
    ax.set(ylabel="mean", ylim=(-1.05, 1.05), xlim=(-0.7, len(shown) - 0.3))
    some = len(shown) < len(sizes)
    ax.set_title(f"The {len(shown)} largest Pauli means" if some else "Pauli means")
    return ax.figure


def _pauli_means(matrix: np.ndarray) -> Float[np.ndarray, " d*d"]:
    """The mean of every Pauli string, in the order II, IX, IY, IZ, XI and so on."""
    if not canvas.qubit_count(len(matrix)):
        raise ValueError(f"Dimension {len(matrix)} is not made of qubits. Plot its bars instead.")
    single, rest = np.array([pauli_matrix(letter) for letter in "IXYZ"]), matrix[None]
    while (half := rest.shape[-1] // 2) > 0:
        rest = np.einsum("pab,sbiaj->spij", single, rest.reshape(-1, 2, half, 2, half))
        rest = rest.reshape(-1, half, half)
    return rest.ravel().real


@on_host
def spectrum(rho: canvas.State, *, ax: canvas.Axes | None = None) -> canvas.Picture:
    """The eigenvalues that are not zero, on a logarithmic scale.

    Examples:
        >>> figure = jm.plot.spectrum(np.diag([0.9, 0.09, 0.01]))
    """
    values, ax = np.linalg.eigvalsh(as_one_state(rho))[::-1], canvas.axes_for(ax)
    kept = values[values > 1e-9]
    ax.bar(np.arange(1, len(kept) + 1), kept, color=canvas.BLUE, log=True)
    ax.set(xlabel="index", ylabel="eigenvalue", title=f"Rank {len(kept)} of {len(values)}")
    ax.set(xlim=(0.3, len(values) + 0.7), ylim=(kept.min() / 3, 1.2))
    ax.locator_params(axis="x", integer=True)
    return ax.figure


@on_host
def wigner(
    rho: canvas.State, *, reach: float | None = None, ax: canvas.Axes | None = None
) -> canvas.Picture:
    """W(x, p) of a state in the Fock basis, for vacuum variance 1/2, out to ±`reach`.

    A dashed line surrounds the negative parts.

    Examples:
        >>> figure = jm.plot.wigner(np.diag([0.3, 0.7]))
    """
    matrix, ax = as_one_state(rho), canvas.axes_for(ax, (4.4, 3.6))
    reach = reach or np.sqrt(2 * np.arange(len(matrix)) @ np.diag(matrix).real + 1) + 2
    axis = np.linspace(-reach, reach, 81)
    rows = (displaced_parity((axis + 1j * p) / np.sqrt(2), len(matrix)) for p in axis)
    values = np.array([np.einsum("xab,ba->x", row, matrix).real for row in rows]) / np.pi
    top = np.abs(values).max()
    image = ax.pcolormesh(axis, axis, values, **canvas.colour_scale(top), shading="gouraud")
    image.set_rasterized(True)
    if values.min() < -top / 50:
        ax.contour(axis, axis, values, [-top / 50], colors="0.2", linewidths=0.8)
    ticks = canvas.pyplot().MaxNLocator(6, symmetric=True).tick_values(-reach, reach)
    ticks = ticks[np.abs(ticks) <= reach]
    ax.set(xticks=ticks, yticks=ticks, xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="position quadrature x", ylabel="momentum quadrature p", title="Wigner function")
    ax.figure.colorbar(image, ax=ax, label="W(x, p)")
    return ax.figure
