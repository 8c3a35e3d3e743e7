"""From a method's name to the method."""

from ..base.choices import METHODS
from ..likelihood.cost import is_affordable, is_tiny, span_flops
from ..measurements.base import Measurement
from ..native.call import is_native
from .auto import FactoredFirst
from .factored.method import Factored
from .factored.plain import MaximumLikelihood
from .gibbs.method import Gibbs
from .paper.pattern import PatternSearch
from .paper.sdp import SDP
from .paper.steepest import SteepestAscent
from .protocol import Method

_BY_NAME: dict[str, Method] = {
    method._name: method
    for method in (
        Gibbs(),
        Factored(),
        SDP(),
        PatternSearch(),
        SteepestAscent(),
        MaximumLikelihood(),
    )
}

# Operations per step. On six qubits, just above this, the factored method is 3 times faster.
_SLOW_NEWTON = 2e9
_FAST_MAPS_WIN = 16  # the dimension from which that holds for Pauli settings


def choose(method: str | Method, measurement: Measurement, eager_members: int = 0) -> Method:
    """`eager_members` is the size of a batch that may be solved one attempt at a time."""
    chosen = _choose(method, measurement, eager_members)
    if measurement._gaussian and not chosen._fits_values:
        raise ValueError(f"The method {chosen._name!r} fits counts only. Use 'auto' or 'gibbs'.")
    if measurement._sides is not None and not chosen._fits_channels:
        raise ValueError(
            f"The method {chosen._name!r} fits states only. Use 'auto', 'gibbs' or 'factored'."
        )
    return chosen


def _choose(method: str | Method, measurement: Measurement, eager_members: int) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(
            f"`method` is {method!r}. Choose one of {', '.join(METHODS)}, or pass a method object "
            "such as jm.Gibbs()."
        )
    if method != "auto":
        return _BY_NAME[method]
    if measurement._gaussian:
        return _BY_NAME["gibbs"]
    if not is_affordable(measurement):
        return _BY_NAME["factored"]
    # Homodyne samples in the tails hold the Gibbs path to a hundred steps or more.
    slow = span_flops(measurement) > _SLOW_NEWTON or measurement._continuous
    slow |= measurement._fast and measurement.dim >= _FAST_MAPS_WIN
    # Below that it holds for complete settings, but not by enough to compile both methods at once.
    # A batch of tiny problems does better to take its Gibbs steps together.
    if eager_members == 1 or (eager_members and not is_tiny(measurement)):
        slow |= measurement.dim > 2 and measurement._may_determine and is_native()
    return FactoredFirst() if slow else _BY_NAME["gibbs"]
