"""Functions of states. All are jittable, broadcast over leading axes, and have derivatives that
stay finite at repeated and zero eigenvalues.
"""

from .channels import diamond_distance
from .entanglement import chsh, concurrence, negativity, partial_trace
from .states import (
    OUTSIDE,
    as_density,
    conditional_entropy,
    conditional_entropy_of,
    entropy,
    entropy_of,
    fidelity,
    gram_eigenvalue,
    pure_target,
    purity,
    trace_distance,
)

__all__ = [
    "OUTSIDE",
    "as_density",
    "chsh",
    "concurrence",
    "conditional_entropy",
    "conditional_entropy_of",
    "diamond_distance",
    "entropy",
    "entropy_of",
    "fidelity",
    "gram_eigenvalue",
    "negativity",
    "partial_trace",
    "pure_target",
    "purity",
    "trace_distance",
]
