"""Averaged signals with calibration points, as measured means.

If the basis state k gives the signal c_k, the signal after a pulse U is the mean of
U†(Σ c_k |k⟩⟨k|)U. The c_k are measured too, and their errors move all the means together.
"""

import numpy as np
from jaxtyping import Complex, Float
from scipy.linalg import block_diag

from .values import Values

_INDEPENDENT = 1e-10  # the least eigenvalue of the correlations, below which a channel is a copy


def calibrated_values(
    kets: Complex[np.ndarray, "pulses d d"],
    signals: Float[np.ndarray, "pulses+d channels"],
    covariances: Float[np.ndarray, "pulses+d channels channels"] | None,
) -> tuple[Values, Float[np.ndarray, " m"]]:
    """The last d rows are the calibration points. `kets[p, k]` is detected as k after pulse p."""
    pulses, dim, _ = kets.shape
    # An offset says nothing about the state, and units do not matter.
    centre, sizes = signals[pulses:].mean(axis=0), np.ptp(signals[pulses:], axis=0) / 2
    if not sizes.all():
        raise ValueError("A signal is the same at all calibration points. Leave its column out.")
    scaled = (signals - centre) / sizes
    observables = np.einsum("kc,pka,pkb->pcab", scaled[pulses:], kets, kets.conj())
    observables, values = observables.reshape(-1, dim, dim), scaled[:pulses].ravel()
    if covariances is None:
        return Values(observables), values

    covariances = covariances / np.outer(sizes, sizes)
    total = block_diag(*covariances[:pulses])
    shares = _populations(kets, observables, values, np.diag(total) ** 0.5)
    shared = np.einsum("pk,qk,kcd->pcqd", shares, shares, covariances[pulses:])
    total += shared.reshape(total.shape)
    # Of all mixtures of the means whose errors are independent, take the nearest to the means.
    errors = np.diag(total) ** 0.5
    weights, directions = np.linalg.eigh(total / np.outer(errors, errors))
    if weights[0] < _INDEPENDENT:
        raise ValueError("One signal is a sum of the others. Leave its column out.")
    mixture = errors[:, None] * ((directions / weights**0.5) @ directions.T) / errors
    return Values(np.tensordot(mixture, observables, 1), errors), mixture @ values


def _populations(
    kets: Complex[np.ndarray, "pulses d d"],
    observables: Complex[np.ndarray, "m d d"],
    values: Float[np.ndarray, " m"],
    errors: Float[np.ndarray, " m"],
) -> Float[np.ndarray, "pulses d"]:
    """After each pulse, in the least-squares state. The observables have no trace."""
    dim = kets.shape[1]
    rows = observables.conj().reshape(len(values), -1) / errors[:, None]
    rho = np.eye(dim) / dim + np.linalg.lstsq(rows, values / errors)[0].reshape(dim, dim)
    shares = np.einsum("pka,ab,pkb->pk", kets.conj(), rho, kets).real.clip(0, 1)
    return shares / shares.sum(axis=1, keepdims=True)
