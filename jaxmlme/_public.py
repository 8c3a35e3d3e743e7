"""The public names."""

from . import interop, optimize, plot, random
from ._version import __version__
from .base.status import Status
from .certify.bootstrap import bootstrap
from .certify.bounds import bounds, fidelity_bounds
from .certify.entanglement import Verdict, verify_entanglement
from .certify.interval import Bounds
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
    chsh,
    concurrence,
    conditional_entropy,
    diamond_distance,
    entropy,
    fidelity,
    gram_eigenvalue,
    negativity,
    partial_trace,
    purity,
    trace_distance,
)
from .likelihood.basis import operator_basis
from .likelihood.certificates import gamma, gap, log_likelihood
from .measurements import (
    POVM,
    Detector,
    DisplacedParity,
    Heterodyne,
    Homodyne,
    Pauli,
    Process,
    Product,
    Projectors,
    Values,
)
from .readers.load import load
from .registers.marginals import marginal
from .registers.recording import from_shots
from .storage.fits import load_fit, save_fit
from .storage.programs import use_cache
from .storage.study import run_study

__all__ = [
    "Bounds",
    "Detector",
    "DisplacedParity",
    "Factored",
    "Fit",
    "Gibbs",
    "Heterodyne",
    "Homodyne",
    "MaximumLikelihood",
    "POVM",
    "PatternSearch",
    "Pauli",
    "Process",
    "Product",
    "Projectors",
    "SDP",
    "Status",
    "SteepestAscent",
    "Values",
    "Verdict",
    "__version__",
    "bootstrap",
    "bounds",
    "calibrate",
    "chsh",
    "concurrence",
    "conditional_entropy",
    "design_povm",
    "diamond_distance",
    "entropy",
    "entropy_gap",
    "estimate",
    "fidelity",
    "fidelity_bounds",
    "from_shots",
    "gamma",
    "gap",
    "gram_eigenvalue",
    "interop",
    "load",
    "load_fit",
    "log_likelihood",
    "marginal",
    "negativity",
    "operator_basis",
    "optimize",
    "partial_trace",
    "plot",
    "purity",
    "random",
    "run_study",
    "save_fit",
    "suggest_setting",
    "trace_distance",
    "uniqueness",
    "use_cache",
    "verify_entanglement",
]
