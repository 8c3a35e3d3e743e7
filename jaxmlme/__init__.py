"""Exact, certified maximum-likelihood-maximum-entropy quantum state tomography.

The public interface is `__all__`, here and in the modules that it names. The rest is internal.
"""

import os

import jax

from . import random
from ._version import __version__
from .base.status import Status
from .estimators.estimate import estimate
from .estimators.method import Gibbs
from .estimators.result import Fit
from .kernels import (
    conditional_entropy,
    entropy,
    fidelity,
    gram_eigenvalue,
    purity,
    trace_distance,
)
from .likelihood.certificates import gamma, gap, log_likelihood
from .measurements import POVM, Pauli, Projectors

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__all__ = [
]
