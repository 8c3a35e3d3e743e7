"""Derivative-free minimisers that run under jit and vmap. They know no physics."""

from .minimum import Minimum
from .pattern import pattern_search
from .simplex import nelder_mead

__all__ = ["Minimum", "nelder_mead", "pattern_search"]
