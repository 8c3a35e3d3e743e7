"""A claim in two stages: what the counts say, which all claims share, and then the claim itself.

For one data set outside `jit`, each stage is a program of its own. A second claim then compiles
only its own part.
"""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

from ..measurements.base import Measurement
from ..measurements.grouping import Outcomes
from ..runtime.batching import run
from ..runtime.compiling import is_eager
from .confidence.experiment import Experiment, Terms, examine
from .evidence import Evidence, gather

Basis = Evidence | Experiment
Core = Callable[[Any, Any, Any], Any]  # (static options, given arrays, basis) -> result


class Reading(NamedTuple):
    """The static options of the first stage."""

    validated: bool
    at_level: bool = False  # else over the ML set
    betting: bool = False


def basis_of(
    reading: Reading, measurement: Measurement, terms: Terms | None, counts: Any, work_bytes: float
) -> Basis:
    return run(
        _basis, reading, (measurement, terms), counts, (), work_bytes=work_bytes, result_bytes=0
    )


def run_claim(
    core: Core,
    task: Hashable,
    reading: Reading,
    shared: tuple[Measurement, Terms | None, Any],
    counts: Any,
    sizes: dict[str, Any],
) -> Any:
    """`shared` is the measurement, the terms, and the arrays that the core is given."""
    measurement, terms, given = shared
    terms = terms if reading.at_level else None
    if counts.ndim > 1 or not is_eager(shared, counts):
        shared = measurement, terms, given
        return run(_both, (reading, core, task), shared, counts, counts.shape[:-1], **sizes)
    basis = basis_of(reading, measurement, terms, counts, sizes["work_bytes"])
    return run(core, task, given, basis, (), **sizes)


def _basis(reading: Reading, shared: tuple, counts: Outcomes) -> Basis:
    measurement, terms = shared
    if reading.at_level:
        return examine(measurement, counts, reading.validated, terms, reading.betting)
    return gather(measurement, counts, reading.validated)


def _both(options: tuple[Reading, Core, Hashable], shared: tuple, counts: Outcomes) -> Any:
    reading, core, task = options
    return core(task, shared[2], _basis(reading, shared[:2], counts))
