"""What linear systems over the measured span cost, and so which way to solve them."""

from functools import lru_cache

from ..base.checks import GIB, memory_limit
from ..measurements.base import Measurement
from ..measurements.protocol import Sizes
from ..measurements.qubits.sitewise import rotation_wins

LARGE = 512  # the dimension from which a state is kept as a factor, if its rank allows


def is_tall(measurement: Measurement) -> bool:
    """Whether linear systems are cheaper in the D² operator directions than in the outcomes."""
    return _is_tall(measurement._sizes)


def is_tiny(measurement: Measurement) -> bool:
    """Whether a step's arithmetic costs less than its calls, so members should share calls."""
    return measurement.dim <= 4 and measurement.outcomes <= 64


def is_cheap(measurement: Measurement) -> bool:
    """Whether a Newton step costs less than a branch around it.

    XLA does not move a loop's constant work, such as packing the operators, out of a branch.
    """
    return span_flops(measurement) < 5e5


def is_quick(measurement: Measurement) -> bool:
    """Whether a linear system over the span takes less than about a tenth of a second."""
    return span_flops(measurement) <= 2e9 and is_affordable(measurement)


def is_affordable(measurement: Measurement) -> bool:
    """Whether to form linear systems over the span at all: a second or so each, within 2 GiB."""
    memory, flops = _cost(measurement._sizes)
    return flops <= 5e10 and memory <= min(2 * GIB, memory_limit())


def span_bytes(measurement: Measurement) -> float:
    """Peak memory of one linear system over the measured span, such as a Newton step."""
    return _cost(measurement._sizes)[0]


def span_flops(measurement: Measurement) -> float:
    """The arithmetic of one such system."""
    return _cost(measurement._sizes)[1]


def matrix_free_bytes(measurement: Measurement) -> float:
    matrices = 80 if measurement.dim <= 64 else 34  # L-BFGS remembers less beyond that
    return 16.0 * matrices * measurement.dim**2 + 8.0 * 200 * measurement.outcomes


def narrow_bytes(measurement: Measurement, width: int) -> float:
    """The same with only a factor of this width. Many settings need σ itself in each step."""
    factors = 16.0 * measurement.dim * (32 * width + 1024)
    rotated = rotation_wins(measurement, width)
    return factors + 8.0 * 40 * measurement.outcomes + 64.0 * measurement.dim**2 * (not rotated)


def _is_tall(sizes: Sizes) -> bool:
    return sizes.outcomes > max(2 * sizes.dim**2, 48)


@lru_cache(maxsize=64)  # every call asks several times, and a small fit takes under a millisecond
def _cost(sizes: Sizes) -> tuple[float, float]:
    outcomes, generators, directions = sizes.outcomes, sizes.generators, sizes.dim**2
    if _is_tall(sizes):
        return 8.0 * directions * (6 * outcomes + 4 * directions), 2.0 * outcomes * directions**2
    rows = max(7 * generators, 3 * outcomes)
    memory = 8.0 * ((rows + 40) * directions + 5 * outcomes**2)
    return memory, 2.0 * generators**2 * directions + outcomes**3 / 3
