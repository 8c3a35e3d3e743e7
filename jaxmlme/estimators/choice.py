"""From a method's name to the method."""

from ..likelihood.span import is_affordable
from ..measurements.base import Measurement
from .factored import Factored
from .method import Gibbs, Method
from .ml import MaximumLikelihood
from .pattern import PatternSearch
from .sdp import SDP
from .steepest import SteepestAscent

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
NAMES = ("auto", *_BY_NAME)


def choose(method: str | Method, measurement: Measurement) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in NAMES:
        raise ValueError(
            f"`method` is {method!r}. Choose one of {', '.join(NAMES)}, or pass a method object "
            "such as jm.Gibbs()."
        )
    if method == "auto":
        method = "gibbs" if is_affordable(measurement) else "factored"
    return _BY_NAME[method]
