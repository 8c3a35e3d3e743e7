"""Pictures of processes."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Complex, Float

from ..base.checks import as_numbers
from ..physics.channels import pauli_labels
from .canvas import SCALE, axes_for, basis_ticks, figure_of
from .library import pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_ELEMENTS = 8


def transfer_matrix(ptm: Float[ArrayLike, "o*o i*i"], *, ax: "Axes | None" = None) -> "Figure":
    """A Pauli transfer matrix, such as `fit.ptm`.

    Examples:
        >>> figure = jm.plot.transfer_matrix(np.diag([1, 0.9, -0.9, -0.9]))
    """
    matrix = np.asarray(as_numbers(ptm, "ptm"))
    dims = [round(size**0.5) for size in matrix.shape]
    qubits = all(d * d == size and d.bit_count() == 1 for d, size in zip(dims, matrix.shape))
    if matrix.ndim != 2 or not qubits or np.iscomplexobj(matrix):
        raise ValueError(f"`ptm` has shape {matrix.shape}. Pass one real matrix, such as fit.ptm.")
    ax = axes_for(ax, (4.2, 3.4) if len(matrix) <= 4 else (5.2, 4.4))
    image = ax.imshow(matrix, cmap=SCALE, vmin=-1, vmax=1, interpolation="nearest", aspect="auto")
    if matrix.size <= 16:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if abs(value) > 0.6 else "black"
            ax.text(
                column, row, f"{round(value, 2) + 0:.2f}", ha="center", va="center", color=colour
            )
    rows, columns = (basis_ticks(d * d, pauli_labels(d), 16) for d in dims)
    ax.set_yticks(*rows, family="monospace")
    ax.set_xticks(*columns, family="monospace", rotation=90 * (dims[1] > 2))
    ax.set(xlabel="input", ylabel="output", title="Pauli transfer matrix")
    ax.figure.colorbar(image, ax=ax)
    return figure_of(ax)


def elements(povm: Complex[ArrayLike, "k d d"], labels: list[str] | None = None) -> "Figure":
    """A detector's elements side by side, with their real parts above their imaginary ones."""
    operators = np.asarray(povm)[:_MOST_ELEMENTS]
    count, dim, reach = len(operators), operators.shape[-1], np.abs(operators).max()
    figure, axes = pyplot().subplots(
        2, count, figsize=(1.4 + 1.6 * count, 3.8), layout="constrained", sharex=True, sharey=True
    )
    ticks, names = basis_ticks(dim, labels, 4 if dim > 4 else dim)
    for row, (name, part) in zip(axes, [("real part", np.real), ("imaginary part", np.imag)]):
        for ax, operator in zip(row, operators):
            image = ax.imshow(part(operator), cmap=SCALE, vmin=-reach, vmax=reach)
            ax.set_xticks(ticks, names, rotation=90 * (len(names[-1]) > 2))
            ax.set_yticks(ticks, names)
        row[0].set_ylabel(name)
    for outcome, ax in enumerate(axes[0]):
        ax.set_title(f"element {outcome}")
    if count < len(np.asarray(povm)):
        figure.suptitle(f"The first {count} of {len(np.asarray(povm))} elements")
    figure.colorbar(image, ax=axes, shrink=0.8)
    return figure
