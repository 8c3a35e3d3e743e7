"""Pictures of states and fits. Each draws into `ax`, or a new figure, and returns the figure.

These need matplotlib, which the `plot` extra installs.
"""

from .data import bounds, counts, residuals, sweep, transfer_matrix
from .states import bars, bloch, density_matrix, paulis, spectrum, wigner

__all__ = [
    "bars",
    "bloch",
    "bounds",
    "counts",
    "density_matrix",
    "paulis",
    "residuals",
    "spectrum",
    "sweep",
    "transfer_matrix",
    "wigner",
]
