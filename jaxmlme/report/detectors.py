"""Whether a misfit goes away if each qubit's two detectors may differ in efficiency.

It is a least-squares fit of any Hermitian matrix and one ratio for each qubit, so it needs no
solver. It only words a warning: no estimate or claim uses it.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtrc

from ..base import policy
from ..measurements.data import Data
from ..measurements.pauli import Pauli

_LARGEST = 2e5  # outcomes × D², up to which this takes a moment
_EXPLAINED = 0.01  # the p-value from which the ratios are said to explain the counts
_ROUNDS = 12  # of Gauss-Newton, which needs about five

Numbers = Float[np.ndarray, " m"]


def unequal_detectors(data: Data) -> list[str]:
    measurement, ports = data.measurement, data.ports
    if measurement.outcomes * measurement.dim**2 > _LARGEST:
        return []
    if isinstance(measurement, Pauli) and measurement.readout is None:
        outcomes = np.arange(measurement.outcomes)[:, None]
        ports = outcomes >> np.arange(len(measurement.labels[0]))[::-1] & 1
    if ports is None or data.model.caveats.background is not None:
        return []
    operators = data.model.operators.on_host().reshape(measurement.outcomes, -1)
    settings = measurement.settings
    used = operators.any(axis=1) & (np.bincount(settings, data.counts) > 0)[settings]
    rows, counts = (operators.real + operators.imag)[used], data.counts[used]
    runs = np.equal.outer(settings[used], np.unique(settings[used]))
    if _fitted_gains(rows, counts, runs)[1] > policy.MISFIT:  # the misfit is a lack of positivity
        return []

    def ratios(*others: np.ndarray) -> list[str] | None:
        logs, p_value = _fitted_gains(rows, counts, np.hstack([ports[used], *others]))
        found = [f"{ratio:.3g}" for ratio in np.exp(logs[: ports.shape[1]])]
        return found if p_value > _EXPLAINED else None

    steady = ratios()
    if not (found := steady or ratios(runs)):
        return []
    finding = (
        "Unequal detectors would explain the misfit: qubit by qubit, the detector of outcome 1 "
        f"would count {', '.join(found)} times as well as that of outcome 0."
    )
    if steady:
        flag = ",".join(f"1,{ratio}" for ratio in found)
        return [f"{finding} Check that by a calibration, and model it with --efficiency {flag}."]
    return [
        f"{finding} To model that, add --efficiency, and a column `time` that is proportional to "
        "the copies sent in each setting."
    ]


def _fitted_gains(
    rows: Float[np.ndarray, "m k"], counts: Numbers, marks: Int[np.ndarray, "m g"]
) -> tuple[Float[np.ndarray, " g"], float]:
    """Fit counts = exp(marks·g)·(rows·x). Return g, and the p-value of Pearson's χ²."""
    logs, mean = np.zeros(marks.shape[1]), counts + 0.5
    slopes = np.zeros(marks.shape)  # the first round fits x alone
    for _ in range(_ROUNDS):
        gains, weights = np.exp(marks @ logs), np.maximum(mean, 1.0) ** -0.5
        design = np.hstack([gains[:, None] * rows, slopes])
        step, _, rank, _ = np.linalg.lstsq(design * weights[:, None], counts * weights, rcond=1e-9)
        logs += np.clip(step[rows.shape[1] :], -1, 1)
        mean = np.exp(marks @ logs) * (rows @ step[: rows.shape[1]])
        slopes = mean[:, None] * marks
    misfit = np.sum((counts - mean) ** 2 / np.maximum(mean, 1.0))
    return logs, float(chdtrc(len(counts) - rank, misfit)) if len(counts) > rank else 0.0
