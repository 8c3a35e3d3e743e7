"""Outcome models. A new kind of measurement is one subclass of `Measurement`."""

from .base import Measurement
from .optical import DisplacedParity, Heterodyne, Homodyne
from .povm import POVM
from .process import Detector, Process
from .projectors import Projectors
from .qubits.pauli import Pauli
from .qubits.product import Product
from .values import Values

__all__ = [
    "POVM",
    "Detector",
    "DisplacedParity",
    "Heterodyne",
    "Homodyne",
    "Measurement",
    "Pauli",
    "Process",
    "Product",
    "Projectors",
    "Values",
]
