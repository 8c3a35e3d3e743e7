"""Tables with a column of inputs: processes, and detectors."""

from dataclasses import replace

import numpy as np

from ....measurements import Detector, Process
from ...data import Conventions, Data, Reading
from ..amounts import read_amounts
from ..columns import Codes, Table, joint_codes
from .inputs import Inputs
from .operators import without_weight
from .sweeps import as_batch

_EXPOSURES = ("time", "shots", "efficiency", "background", "singles")


def as_process(table: Table, inputs: Inputs, members: list[Data], conventions: Conventions) -> Data:
    """`members` has each input's outcomes, read as those of a state."""
    outputs = as_batch(members, "input", inputs.labels)
    process = Process(inputs.states, outputs.measurement, conventions.use("lossy"))
    notes = [f"a process, with {len(members)} {inputs.note}", *outputs.notes[:-1]]
    counts = outputs.counts.ravel()
    if conventions.lossy:
        if any(m.measurement.outcomes < outputs.measurement.outcomes for m in members):
            raise ValueError(
                "With `lossy`, a circuit that was not run would pass for one that lost every "
                "shot. List every setting for every input."
            )
        notes.append("the loss may depend on the input")
    if conventions.lossy or process._grouping.count < len(members):
        for column in table.columns:
            if column.role in _EXPOSURES and np.ptp(column.codes):
                raise ValueError(
                    "The gate is lossy or the projectors do not sum to 1, so all inputs must be "
                    f"counted alike, but {column.title!r} varies. Add the missing projectors, or "
                    "give counts for equal exposures."
                )
        notes.append("all inputs are taken as equally bright")
    data = Data(
        process, counts, None, tuple(notes), letters=outputs.letters, provenance=outputs.provenance
    )
    settings = getattr(outputs.measurement, "labels", [""] * outputs.measurement._grouping.count)
    names = tuple(f"{label} {setting}".strip() for label in inputs.labels for setting in settings)
    equal = ("every input was sent equally often",) * conventions.lossy
    return replace(data, names=names).noting(assumptions=equal)


def read_detector(table: Table, inputs: Inputs, conventions: Conventions) -> Reading:
    columns = table.all_of("outcome")
    for column in columns:
        table.require(
            column, np.array(column.texts)[column.codes] != "", "is no outcome. Fill it in"
        )
    codes, firsts = joint_codes([column.codes for column in columns])
    names = ["".join(c.texts[c.codes[row]] for c in columns) for row in firsts]
    numbered = all(name.isdecimal() for name in names)
    if not numbered:
        _refuse_strays(table, names, codes, inputs)
    order = sorted(range(len(names)), key=lambda n: int(names[n]) if numbered else n)
    detector = Detector(inputs.states, len(names))
    places = inputs.codes * len(names) + np.argsort(order)[codes]
    amounts = read_amounts(table, conventions, inputs.codes)
    counts = np.bincount(places, amounts.counts, detector.outcomes)
    uneven = any(
        np.ptp(values[inputs.codes == k])
        for values in (amounts.exposures, amounts.trials)
        if values is not None
        for k in range(len(inputs.labels))
    )
    totals = counts.reshape(-1, len(names)).sum(1)[inputs.codes]
    missing = amounts.trials is not None and np.any(totals < amounts.trials - len(names) / 2)
    if amounts.background is not None or uneven or missing:
        raise ValueError(
            "A detector's counts must cover every trial of an input, with no background or uneven "
            "exposure. Add an outcome for no click."
        )
    listed = ", ".join(names[n] for n in order)
    notes = (
        f"a detector, with {len(inputs.labels)} {inputs.note}",
        f"outcomes in the order {listed}",
        *amounts.notes,
    )
    data = Data(detector, counts, None, notes, names=tuple(inputs.labels))
    return Reading(data if amounts.weighted else without_weight(data), joint_codes([places])[0])


def _refuse_strays(table: Table, names: list[str], codes: Codes, inputs: Inputs) -> None:
    """Any word can name an outcome, so a damaged cell shows only by occurring for one input."""
    seen = np.zeros((len(names), len(inputs.labels)), bool)
    seen[codes, inputs.codes] = True
    usual = seen.sum(1) > 1
    stray = ~usual & ~np.array([name.isdecimal() for name in names]) & usual.any()
    table.require(
        table.all_of("outcome")[0],
        ~stray[codes],
        "is an outcome of one input only. Correct it, or list it for another with a count of 0",
    )
