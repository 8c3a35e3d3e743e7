"""One mode of light: homodyne and heterodyne samples, and a Wigner function on a grid."""

import math
import re
from typing import Any

import numpy as np

from ....base.checks import require_host_memory, require_positive
from ....measurements.base import annotated
from ....measurements.data import Data
from ....measurements.model import Caveats
from ....measurements.optical import Heterodyne, Homodyne, displaced_parity, require_cutoff
from ....measurements.values import Values
from ....physics.systems import Mode
from ...data import USUAL_VARIANCE, Conventions, Reading
from ..amounts import NO_ERRORS, read_angles, read_errors
from ..columns import Numbers, Table

_FAINT = 0.02  # of the largest parity: below this, or the noise, a ring of the grid is empty
_SPARE_LEVELS, _MOST_LEVELS = 4, 40
_HIGHEST = 1.2  # a parity that passes this by four errors is no noise
_NORMALISED = 0.25  # by which the integral of a Wigner function may miss 1


def read_homodyne(table: Table, conventions: Conventions) -> Reading:
    (phases,), unit = read_angles(table, [table.one("phase")], conventions, usual="radians")
    quadratures = table.numbers(table.one("quadrature"))
    sign, variance, efficiency = _scales(conventions)
    # Level n reaches x² = 4v(n + ½), so this level covers the largest sample.
    cutoff = _cutoff(conventions, np.abs(quadratures).max() / (4 * variance * efficiency) ** 0.5)
    options: dict[str, Any] = {"efficiency": efficiency, "vacuum_variance": variance}
    measurement = Homodyne(sign * phases, quadratures, cutoff, **options)
    note = f"phases in {unit} with sign {sign:+d}"
    return _samples(table, measurement, conventions, "homodyne samples", note)


def read_heterodyne(table: Table, conventions: Conventions) -> Reading:
    sign, variance, efficiency = _scales(conventions)
    alphas = _points(table, sign) / (2 * variance) ** 0.5
    cutoff = _cutoff(conventions, np.abs(alphas).max() / efficiency**0.5)
    note = f"alpha is I {'+' if sign > 0 else '-'} iQ"
    measurement = Heterodyne(alphas, cutoff, efficiency)
    return _samples(table, measurement, conventions, "heterodyne samples", note)


def _scales(conventions: Conventions) -> tuple[int, float, float]:
    variance, efficiency = conventions.use("vacuum_variance"), conventions.use("efficiency")
    require_positive(variance, "vacuum_variance")
    require_positive(efficiency, "efficiency")
    return conventions.use("phase_sign"), variance, efficiency


def _points(table: Table, sign: int) -> np.ndarray:
    return table.numbers(table.one("real")) + 1j * sign * table.numbers(table.one("imag"))


def _cutoff(conventions: Conventions, amplitude: float) -> int:
    stated = conventions.use("cutoff")
    return max(2, math.ceil(min(amplitude, 1e6) ** 2)) if stated is None else stated


def _samples(
    table: Table, measurement: Homodyne, conventions: Conventions, kind: str, note: str
) -> Reading:
    counts = np.ones(measurement.outcomes)
    if table.has("count"):
        counts = table.numbers(table.one("count"))
        table.require(table.one("count"), counts >= 0, "is a negative count. Give raw counts")
    table.recast("timestamp", "time")
    note += f", vacuum variance {conventions.vacuum_variance:g}, efficiency "
    note += f"{conventions.efficiency:g}, {measurement.dim} Fock levels"
    return Reading(Data(measurement, counts, None, (kind, note)), np.arange(len(counts)))


def read_wigner(table: Table, conventions: Conventions) -> Reading:
    """At x and p, α = (x + ip)/2√v and the parity is 2πv·W. At Re α and Im α, v is 1/4."""
    variance, plane = 0.25, "Re alpha and Im alpha"
    stated = conventions.vacuum_variance is not USUAL_VARIANCE
    if stated or re.match("[xq]", table.one("real").title.lower()):
        require_positive(variance := conventions.use("vacuum_variance"), "vacuum_variance")
        plane = f"x and p, with vacuum variance {variance:g}"
    alphas = _points(table, conventions.use("phase_sign")) / (2 * variance**0.5)
    column = table.one("parity" if table.has("parity") else "wigner")
    scale = 1.0 if column.role == "parity" else 2 * np.pi * variance
    parities, errors = scale * table.numbers(column), read_errors(table)
    errors = None if errors is None else scale * errors
    cutoff = _cutoff(conventions, _levels(alphas, parities) ** 0.5)
    require_cutoff(cutoff)
    require_host_memory(256.0 * len(alphas) * cutoff**2, "These operators", "Lower the cut-off")
    measurement = annotated(Values(displaced_parity(alphas, cutoff), errors), Caveats(), Mode())
    notes = ["Wigner function", f"{column.title!r} at {plane}, {cutoff} Fock levels"]
    if errors is None:
        notes.append(NO_ERRORS)
    data = Data(measurement, parities, None, notes)
    warnings = _unnormalised(alphas, parities) or _too_high(parities, errors)
    return Reading(data.noting(warnings=warnings), np.arange(len(alphas)))


def _levels(alphas: np.ndarray, parities: Numbers) -> int:
    """Level n reaches |α|² = n + ½, so this covers the last ring that stands out of the noise."""
    rings = np.minimum(np.abs(alphas) ** 2, _MOST_LEVELS).astype(int)
    used = np.flatnonzero(np.bincount(rings))
    sizes = np.sqrt(np.bincount(rings, parities**2)[used] / np.bincount(rings)[used])
    filled = used[sizes > max(_FAINT * np.abs(parities).max(), 2 * sizes.min())]
    last = int(filled.max() if filled.size else used.max())
    return min(last + 1 + _SPARE_LEVELS, _MOST_LEVELS)


def _too_high(parities: Numbers, errors: Numbers | None) -> tuple[str, ...]:
    """The integral is the same for every vacuum variance, but the height is not."""
    if np.max(abs(parities) - (0 if errors is None else 4 * errors)) <= _HIGHEST:
        return ()
    warning = (
        f"The parity reaches {abs(parities).max():.2f}, and no state has more than 1. Check "
        "`vacuum_variance`, and the scale of the values."
    )
    return (warning,)


def _unnormalised(alphas: np.ndarray, parities: Numbers) -> tuple[str, ...]:
    """On a whole grid, the integral shows whether these are parities or a Wigner function."""
    axes = [np.unique(part) for part in (alphas.real, alphas.imag)]
    if min(map(len, axes)) < 9 or len(axes[0]) * len(axes[1]) != len(alphas):
        return ()
    integral = 2 / np.pi * parities.sum() * math.prod(np.diff(axis).mean() for axis in axes)
    warning = (
        f"The Wigner function integrates to {integral:.2f}, and not to 1. Check `vacuum_variance`, "
        "and whether its column is `wigner` or `parity` (--column)."
    )
    return (warning,) if abs(integral - 1) > _NORMALISED else ()
