"""Repeated runs are added up, which is right only if they are runs of one state."""

import numpy as np
from scipy.special import chdtrc

from .columns import Codes, Numbers, Table, joint_codes

_CERTAIN = 1e-9  # the p-value from which runs surely differ
_NOTABLE = 0.05  # χ² for each count, below which that is only a slow drift


def note_unlike_runs(table: Table, settings: Codes, entries: Codes, counts: Numbers) -> None:
    """Warn if a column of run numbers or remarks parts the counts into different distributions."""
    for column in table.having("index", "remark", "timestamp"):
        runs, firsts = joint_codes([settings, column.codes])
        if len(firsts) == settings.max() + 1 or np.bincount(runs).min() == 1:
            continue  # it tells no rows of a setting apart, or it only numbers them
        cells, rows = joint_codes([runs, entries])
        seen = np.bincount(cells, counts)
        of_run, of_entry, of_setting = (
            np.bincount(a, counts)[a[rows]] for a in (runs, entries, settings)
        )
        chi2 = np.sum(seen**2 * of_setting / np.maximum(of_run * of_entry, 1e-300)) - seen.sum()
        sizes = (np.bincount(settings[own]) - 1 for own in (firsts, joint_codes([entries])[1]))
        freedom = np.dot(*sizes)
        if chi2 > _NOTABLE * seen.sum() and chdtrc(freedom, chi2) < _CERTAIN:
            warning = (
                f"The rows of each value of {column.title!r} are added up, but they differ far"
            )
            remedy = f"If they are several states, fit each with by={column.title!r} (--by)."
            table.note(warnings=(f"{warning} more than by chance. {remedy}",))
