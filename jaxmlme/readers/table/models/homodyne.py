"""Tables of homodyne phases and quadratures."""

import math

import numpy as np

from ....base.checks import require_positive
from ....measurements import Homodyne
from ...data import Conventions, Data, Reading
from ..columns import Table
from ..titles import Meaning
from .polarisation import read_angles


def read_homodyne(table: Table, conventions: Conventions) -> Reading:
    (phases,), unit = read_angles(table, [table.one("phase")], conventions, usual="radians")
    quadratures, counts = table.numbers(table.one("quadrature")), np.ones(len(phases))
    if table.has("count"):
        counts = table.numbers(table.one("count"))
        table.require(table.one("count"), counts >= 0, "is a negative count. Give raw counts")
    for column in table.columns:
        if column.role == "time":
            column.meaning = Meaning("timestamp")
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
    return Reading(
        Data(measurement, counts, None, ("homodyne samples", note)), np.arange(len(counts))
    )
