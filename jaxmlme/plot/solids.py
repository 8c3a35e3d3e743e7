"""States in three dimensions: bars, and the Bloch sphere."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from ..base.checks import as_one_state
from ..kernels import partial_trace
from ..physics.paulis import pauli_matrix
from .canvas import (
    BLUE,
    ORANGE,
    Labels,
    State,
    basis_ticks,
    figure_of,
    qubit_count,
    solid_axes,
    target_matrix,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Heights = Float[np.ndarray, "d d"]

_WIDTH = 0.7
_MOST_BARS = 1024  # beyond this only the tallest are drawn
_MARKERS = "osD^vP*Xph"


def bars(rho: State, target: Any = None, *, labels: Labels = None, ax: Any = None) -> "Figure":
    """Bars of the real and the imaginary part, with a target (a state or its name) in outline.

    `labels` names a qubit's two states, as in "HV", or every basis state. `ax` is one Axes, which
    is split in two, or a pair with projection="3d".

    Examples:
        >>> jm.plot.bars(np.eye(4) / 4, target="bell", labels="HV").savefig("bars.pdf")
    """
    matrix = as_one_state(rho)
    dim = len(matrix)
    ideal = 0 * matrix if target is None else target_matrix(target, dim)
    parts = [np.real, np.imag]
    every = np.array([part(a) for part in parts for a in (matrix, ideal)])
    ticks, names = basis_ticks(dim, labels, dim if dim <= 9 else 4)
    axes = solid_axes(ax, 2, (8.0, 3.5))
    for own, part, title in zip(axes, parts, ("Re ρ", "Im ρ")):
        _fill(own, part(matrix))
        _outline(own, part(ideal))
        size = 9 if dim <= 4 else 7
        own.set_xticks(ticks, names, fontsize=size, parse_math=False, ha="right", va="center")
        own.set_yticks(ticks, names, fontsize=size, parse_math=False, ha="left", va="center")
        own.set(
            xlim=(-0.5, dim - 0.5), ylim=(-0.5, dim - 0.5), zlim=(min(every.min(), 0), every.max())
        )
        own.tick_params(pad=-2)
        own.tick_params(axis="z", labelsize=8, pad=2)
        own.locator_params(axis="z", nbins=5)
        if dim > 4:  # a label at the floor would touch the last basis state's
            low, high = own.get_zlim()
            own.set_zticks([z for z in own.get_zticks() if low + (high - low) / 10 < z <= high])
        own.view_init(elev=26, azim=-56)
        own.set_box_aspect((4, 4, 2.6), zoom=0.92 if dim <= 9 else 0.84)
        own.text2D(0.5, 0.93, title, transform=own.transAxes, ha="center", fontsize=12)
    return figure_of(axes[0])


def _fill(ax: Any, heights: Heights) -> None:
    tallest = np.argsort(-np.abs(heights), axis=None)[:_MOST_BARS]
    rows, columns = np.unravel_index(tallest, heights.shape)
    z = heights[rows, columns]
    colours = np.where(z < 0, ORANGE, "#6aa5d8").tolist()
    edges = {"edgecolor": "0.25", "linewidth": 0.3 * (len(heights) <= 16)}
    ax.computed_zorder = False
    ax.bar3d(
        rows - _WIDTH / 2,
        columns - _WIDTH / 2,
        np.minimum(z, 0),
        _WIDTH,
        _WIDTH,
        abs(z),
        color=colours,
        **edges,
    )


def _outline(ax: Any, heights: Heights) -> None:
    x, y = _WIDTH / 2 * np.array([[-1, 1, 1, -1, -1], [-1, -1, 1, 1, -1]])
    lines = []
    for row, column in np.argwhere(np.abs(heights) > 1e-9)[:_MOST_BARS]:
        top, gap = np.c_[row + x, column + y, np.full(5, heights[row, column])], [np.nan] * 3
        lines += [*top, gap, *(p for corner in top[:4] for p in (corner, corner * [1, 1, 0], gap))]
    if lines:
        ax.plot(*np.transpose(lines), color="black", linewidth=0.6, zorder=3)


def bloch(rho: State, target: Any = None, *, labels: str = "01", ax: Any = None) -> "Figure":
    """The Bloch vector of a qubit, or of each qubit on its own. A target's is an open circle.

    With `labels="HV"` the poles are polarisations.

    Examples:
        >>> figure = jm.plot.bloch(np.diag([0.9, 0.1]), labels="HV")
    """
    matrix = as_one_state(rho)
    vectors = _bloch_vectors(matrix)
    (own,) = solid_axes(ax, 1, (4.4, 4.0))
    angle = np.linspace(0, 2 * np.pi, 121)
    for shift in range(3):
        own.plot(
            *np.roll([np.cos(angle), np.sin(angle), 0 * angle], shift, 0),
            color="0.7",
            linewidth=0.7,
        )
    poles = "D A R L H V" if labels == "HV" else "+ − +i −i 0 1"
    for end, name in zip(np.kron(np.eye(3), [[1], [-1]]), poles.split()):
        own.plot(*np.outer(end, [0, 1]), color="0.7", linewidth=0.7)
        own.text(*(end * (1.45 if end[0] else 1.22)), f"|{name}⟩", ha="center", va="center")
    for qubit, vector in enumerate(vectors):
        style = {"marker": _MARKERS[qubit % len(_MARKERS)], "markevery": [1], "color": BLUE}
        own.plot(*np.outer(vector, [0, 1]), **style, label=f"qubit {qubit}" * (len(vectors) > 1))
    if target is not None:
        ideal = _bloch_vectors(target_matrix(target, len(matrix)))
        own.plot(*ideal.T, "o", color="black", fillstyle="none", markersize=10, label="target")
    if target is not None or len(vectors) > 1:
        own.legend(loc="upper left", frameon=False, fontsize=8, borderpad=0)
    own.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
    own.set_box_aspect((1, 1, 1), zoom=1.25)
    own.view_init(elev=18, azim=35)
    own.set_axis_off()
    return figure_of(own)


def _bloch_vectors(matrix: np.ndarray) -> Float[np.ndarray, "n 3"]:
    if not (qubits := qubit_count(len(matrix))):
        raise ValueError(f"Dimension {len(matrix)} is not made of qubits. Plot its bars instead.")
    parts = (
        [partial_trace(matrix, (2,) * qubits, q) for q in range(qubits)] if qubits > 1 else [matrix]
    )
    return np.einsum(
        "pab,qba->qp", [pauli_matrix(letter) for letter in "XYZ"], np.array(parts)
    ).real
