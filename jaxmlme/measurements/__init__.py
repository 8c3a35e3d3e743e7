"""Outcome models. A new kind of measurement is one subclass of `Measurement`."""

from .base import Measurement
from .optical import DisplacedParity, Homodyne
from .pauli import Pauli
from .povm import POVM
from .product import Product
from .projectors import Projectors

__all__ = ["POVM", "DisplacedParity", "Homodyne", "Measurement", "Pauli", "Product", "Projectors"]
