"""Pictures of processes."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import ArrayLike, Float

from ..base.checks import as_numbers
from ..physics.channels import pauli_labels
from .canvas import SCALE, axes_for, basis_ticks, figure_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    rows, columns = (basis_ticks(d * d, pauli_labels(d), 16) for d in dims)
    ax.set_yticks(*rows, family="monospace")
    ax.set_xticks(*columns, family="monospace", rotation=90 * (dims[1] > 2))
    ax.set(xlabel="input", ylabel="output", title="Pauli transfer matrix")
    ax.figure.colorbar(image, ax=ax)
    return figure_of(ax)
