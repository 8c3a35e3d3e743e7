"""Minimisers that run under jit and vmap, and know no physics. The public ones need no gradient."""

from .direct_search import Minimum, nelder_mead, pattern_search

__all__ = ["Minimum", "nelder_mead", "pattern_search"]
