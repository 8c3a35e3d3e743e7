"""Outcome models. A new kind of measurement is one subclass of `Measurement`."""

from .base import Measurement
from .optical import DisplacedParity, Homodyne
from .pauli import Pauli
from .povm import POVM
from .process import Detector, Process
from .product import Product
from .projectors import Projectors

__all__ = [
    "POVM",
    "Detector",
    "DisplacedParity",
    "Homodyne",
    "Measurement",
    "Pauli",
    "Process",
    "Product",
    "Projectors",
]
