"""A register's qubits on a winding line, with a figure of merit on the links between them."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .canvas import axes_for, figure_of
from .library import pyplot

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def pair_map(
    qubits: int, pairs: Sequence[Sequence[int]], lower: Float[np.ndarray, " k"]
) -> "Figure":
    width = min(qubits, max(8, math.ceil((1.6 * qubits) ** 0.5)))
    rows, columns = np.divmod(np.arange(qubits), width)
    places = np.c_[np.where(rows % 2, width - 1 - columns, columns), -rows]
    ax, plt = axes_for(None, (1.6 + 0.45 * width, max(2.4, 1.1 + 0.45 * rows[-1]))), pyplot()
    scale = plt.cm.ScalarMappable(plt.Normalize(0, 0.5), "viridis")
    for (first, second), value in zip(pairs, lower):
        style = (
            {"color": scale.to_rgba(value), "lw": 5} if value > 0 else {"color": "0.6", "ls": ":"}
        )
        bend = 0.25 * (np.linalg.norm(places[first] - places[second]) > 1)
        arrow = style | {"arrowstyle": "-", "connectionstyle": f"arc3,rad={bend}"}
        ax.annotate("", places[first], places[second], arrowprops=arrow, zorder=1)
    ax.scatter(places[:, 0], places[:, 1], s=260, c="white", edgecolors="0.2", zorder=2)
    for qubit, (x, y) in enumerate(places):
        ax.text(x, y, str(qubit), ha="center", va="center_baseline", fontsize=7)
    ax.set(xlim=(-0.6, width - 0.4), ylim=(-rows[-1] - 0.6, 0.6), title="Dotted: not certified")
    ax.set_axis_off()
    ax.figure.colorbar(scale, ax=ax, label="certified negativity")
    return figure_of(ax)
