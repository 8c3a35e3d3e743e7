"""The public names: all that is imported here."""

# ruff: noqa: F401
from . import interop, optimize, plot, random
from .base.status import Caution, Status
from .certify.bootstrap import bootstrap
from .certify.bounds import bounds, fidelity_bounds
from .certify.entanglement import verify_entanglement
from .certify.results import Bounds, Verdict
from .certify.string_means import means
from .certify.uniqueness import suggest_setting, uniqueness
from .design import calibrate, design_povm
from .estimators.estimate import entropy_gap, estimate
from .estimators.factored.likelihood import MaximumLikelihood
from .estimators.factored.method import Factored
from .estimators.gibbs.exact import Gibbs
from .estimators.paper import SDP, PatternSearch, SteepestAscent
from .estimators.result import Fit
from .likelihood.certificates import gamma, gap, log_likelihood
from .likelihood.span import operator_basis
from .measurements.base import Measurement
from .measurements.optical import DisplacedParity, Heterodyne, Homodyne
from .measurements.pauli import Pauli
from .measurements.povm import POVM, Projectors
from .measurements.process import Detector, Process
from .measurements.product import Product
from .measurements.shots import from_shots, marginal
from .measurements.values import Values
from .physics.diamond import diamond_distance
from .physics.expectation import expectation
from .physics.measures import (
    chsh,
    concurrence,
    conditional_entropy,
    entropy,
    fidelity,
    gram_eigenvalue,
    negativity,
    partial_trace,
    purity,
    trace_distance,
)
from .readers.load import load
from .report.result import summary
from .storage.fits import load_fit, save_fit
from .storage.programs import use_cache
from .storage.study import run_study
