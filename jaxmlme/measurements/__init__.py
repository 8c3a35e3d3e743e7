"""Outcome models. A new kind of measurement is one subclass of `Measurement`."""

from .base import Measurement
from .pauli import Pauli
from .povm import POVM
from .projectors import Projectors

__all__ = ["POVM", "Measurement", "Pauli", "Projectors"]
