"""States and operators of other libraries, as arrays with the first qubit as the first factor."""

import numpy as np


def native(value: object) -> object:
    """Convert QuTiP's and Qiskit's objects, and lists of them. Anything else is left as it is."""
    if isinstance(value, list | tuple):
        nested = bool(value) and not isinstance(value[0], int | float | complex | np.generic)
        return [native(item) for item in value] if nested else value
    if hasattr(value, "full"):
        return value.full()
    if not any(kind.__module__.startswith("qiskit.") for kind in type(value).__mro__):
        return value
    array = np.asarray(value.to_matrix() if hasattr(value, "to_matrix") else value)
    sizes = getattr(value, "dims", None) or getattr(value, "output_dims", None)
    if sizes is None or array.dtype == object:
        return array
    # Qiskit's first subsystem is its last Kronecker factor.
    order = np.arange(array.shape[-1]).reshape(sizes()[::-1]).T.ravel()
    return array[order] if array.ndim == 1 else array[..., order, :][..., order]
