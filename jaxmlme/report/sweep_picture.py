"""A sweep as one picture."""

from collections.abc import Sequence

import numpy as np

from .. import plot
from ..base.text import abridged
from ..plot.canvas import Picture, caption, pyplot
from .record import Record
from .sweep import axis_of, chosen_figures, claim_notes, figures_of, has_level, level_name, title_of


def sweep_picture(records: Sequence[Record], asked: Sequence[str]) -> Picture:
    """A panel for each chosen figure, with error bars and certified intervals."""
    records = [record for record in records if record.section]
    axis, keys = axis_of(records), chosen_figures(records, asked, 1)
    size = 5.4, 1.0 + 2.3 * len(keys)
    figure, axes = pyplot().subplots(
        len(keys), figsize=size, sharex=True, squeeze=False, layout="constrained"
    )
    for ax, key in zip(axes[:, 0], keys):
        merits = [figures_of(record).get(key) for record in records]
        values, errors, lower, upper = (
            np.array([getattr(merit, part, None) for merit in merits], float)
            for part in ("value", "error", "lower", "upper")
        )
        sure = np.array([has_level(record) for record in records])
        ends = np.where(sure, [lower, upper], np.nan)
        plot.sweep(
            axis.places,
            values,
            errors if np.isfinite(errors).any() else None,
            intervals=ends if np.isfinite(ends).any() else None,
            interval_label=f"certified {level_name(records)}" if np.isfinite(ends).any() else "",
            xlabel=axis.title if key == keys[-1] else "",
            ylabel=title_of(merits),
            ax=ax,
        )
        if key != keys[0] and axes[0, 0].get_legend() and ax.get_legend():
            ax.get_legend().remove()
    doubted = [name for name, record in zip(axis.names, records) if not has_level(record)]
    notes = claim_notes(records)
    if doubted:
        notes.append(f"{abridged(doubted, 6)}: no level is guaranteed, so no interval is drawn.")
    caption(figure, " ".join(notes))
    return figure
