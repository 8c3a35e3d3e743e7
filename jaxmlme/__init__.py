"""Exact, certified maximum-likelihood-maximum-entropy quantum state tomography.

The public interface is `__all__`, here and in the modules that it names. The rest is internal.
"""

import os

import jax

from . import optimize, random
from ._version import __version__
from .base.status import Status
from .certify.bootstrap import bootstrap
from .certify.bounds import Bounds, bounds, fidelity_bounds
from .certify.entanglement import Verdict, verify_entanglement
from .certify.uniqueness import suggest_setting, uniqueness
from .estimators.ml import MaximumLikelihood
from .estimators.pattern import PatternSearch
from .estimators.sdp import SDP
from .estimators.steepest import SteepestAscent
from .likelihood.basis import operator_basis
from .estimators.estimate import estimate
from .estimators.method import Gibbs
from .estimators.result import Fit
from .io.load import load
from .io.results import load_fit, save_fit
from .kernels import (
    conditional_entropy,
    entropy,
    fidelity,
    gram_eigenvalue,
    purity,
    trace_distance,
)
from .likelihood.certificates import gamma, gap, log_likelihood
from .measurements import POVM, DisplacedParity, Homodyne, Pauli, Product, Projectors

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__all__ = [
]
