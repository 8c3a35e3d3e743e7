"""Tables of homodyne phases and quadratures."""

import math

import numpy as np

from ..base.checks import require_positive
from ..measurements import Homodyne
from .data import Conventions, Data
from .polarisation import read_angles
from .table import Table


def read_homodyne(table: Table, conventions: Conventions) -> Data:
    (phases,), unit = read_angles(table, ["phase"], conventions, usual="radians")
    quadratures = table.numbers("quadrature")
    counts = table.counts() if "count" in table.columns else np.ones(len(phases))
    sign, variance, efficiency, cutoff = map(
        conventions.use, ("phase_sign", "vacuum_variance", "efficiency", "cutoff")
    )
    require_positive(variance, "vacuum_variance")
    require_positive(efficiency, "efficiency")
    if cutoff is None:
        # Level n reaches x² = 4v(n + ½), so this level covers the largest sample.
        cutoff = max(
            2, math.ceil(min(np.abs(quadratures).max(), 1e6) ** 2 / 4 / variance / efficiency)
        )
    measurement = Homodyne(
        sign * phases, quadratures, cutoff, efficiency=efficiency, vacuum_variance=variance
    )
    note = (
        f"phases in {unit} with sign {sign:+d}, vacuum variance {variance:g}, efficiency "
        f"{efficiency:g}, {cutoff} Fock levels"
    )
    return Data(measurement, counts, None, ("homodyne samples", note))
