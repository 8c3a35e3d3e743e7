"""Exact, certified maximum-likelihood-maximum-entropy quantum state tomography.

The public interface is `__all__`, here and in the modules that it names. The rest is internal.
"""

import os

import jax

from . import interop, optimize, plot, random
from ._version import __version__
from .base.status import Status
from .certify.bootstrap import bootstrap
from .certify.bounds import Bounds, bounds, fidelity_bounds
from .certify.entanglement import Verdict, verify_entanglement
from .certify.uniqueness import suggest_setting, uniqueness
from .design.calibration import calibrate
from .design.povm import design_povm
from .estimators.entropy_gap import entropy_gap
from .estimators.estimate import estimate
from .estimators.factored.method import Factored
from .estimators.factored.plain import MaximumLikelihood
from .estimators.gibbs.method import Gibbs
from .estimators.paper.pattern import PatternSearch
from .estimators.paper.sdp import SDP
from .estimators.paper.steepest import SteepestAscent
from .estimators.result import Fit
from .kernels import (
    conditional_entropy,
    entropy,
    fidelity,
    gram_eigenvalue,
    purity,
    trace_distance,
)
from .likelihood.basis import operator_basis
from .likelihood.certificates import gamma, gap, log_likelihood
from .measurements import POVM, DisplacedParity, Homodyne, Pauli, Product, Projectors
from .readers.load import load
from .storage.fits import load_fit, save_fit
from .storage.study import run_study

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", True)

__all__ = [
    "Bounds",
    "DisplacedParity",
    "Factored",
    "Fit",
    "Gibbs",
    "Homodyne",
    "MaximumLikelihood",
    "POVM",
    "PatternSearch",
    "Pauli",
    "Product",
    "Projectors",
    "SDP",
    "Status",
    "SteepestAscent",
    "Verdict",
    "__version__",
    "bootstrap",
    "bounds",
    "calibrate",
    "conditional_entropy",
    "design_povm",
    "entropy",
    "entropy_gap",
    "estimate",
    "fidelity",
    "fidelity_bounds",
    "gamma",
    "gap",
    "gram_eigenvalue",
    "interop",
    "load",
    "load_fit",
    "log_likelihood",
    "operator_basis",
    "optimize",
    "plot",
    "purity",
    "random",
    "run_study",
    "save_fit",
    "suggest_setting",
    "trace_distance",
    "uniqueness",
    "verify_entanglement",
]
