"""Whether the totals of a process's inputs look like loss, which a fit may hide."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from ..measurements import Measurement, Process

_CHANCE = 1e-4  # with which Poisson totals of one mean would be this uneven
_SMALL = 0.01  # a relative spread of the totals that would hardly change a fidelity
_EXPLAINED = 0.9  # of that spread, by some effect E with total ∝ tr ρE
_WARNING = (
    "The inputs' totals differ by up to {:.0%}, as if the gate had a loss that depends on its "
    "input. This fit forces it to preserve the trace, which may be wrong. If every input was sent "
    "equally often, use lossy=True (--lossy)."
)


def loss_warning(measurement: Measurement, counts: Any) -> str | None:
    if not isinstance(measurement, Process) or measurement._lossy or measurement._sides.classical:
        return None
    inputs = np.asarray(measurement.inputs)
    if measurement._grouping.count < len(inputs):  # then the totals are in the fit already
        return None
    pooled = np.asarray(counts).reshape(-1, measurement.outcomes).sum(axis=0)
    totals = np.bincount(measurement.settings, pooled)
    input_of = np.arange(len(totals)) * len(inputs) // len(totals)
    totals, rows = totals[totals > 0], (inputs.real + inputs.imag)[input_of[totals > 0]]
    rows, mean = rows.reshape(len(rows), -1), totals.mean()
    fitted = rows @ np.linalg.lstsq(rows, totals, rcond=1e-9)[0]
    spread, rest = np.sum((fitted - mean) ** 2) / mean, np.sum((totals - fitted) ** 2) / mean
    uneven = chdtrc(rows.shape[1] - 1, spread) < _CHANCE and fitted.std() > _SMALL * mean
    explained = rest < (1 - _EXPLAINED) * spread or chdtrc(len(totals), rest) > _CHANCE
    return _WARNING.format(np.ptp(fitted) / fitted.max()) if uneven and explained else None
