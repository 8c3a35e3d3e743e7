"""The words that options accept. The command's help lists them without importing JAX."""

from typing import Any

METHODS = ("auto", "gibbs", "factored", "sdp", "pattern-search", "steepest-ascent", "ml")
TARGETS = (
    "bell, phi+, phi-, psi+, psi-, ghz, w, fock:1, coherent:1+0.5j, cat:2, odd-cat:2, or a product "
    "such as HV or 0+"
)
GATES = "identity, X, Y, Z, H, S, T, CX, CZ, SWAP, iSWAP, CCX"
PLOTS = (
    "bars",
    "matrix",
    "bloch",
    "paulis",
    "spectrum",
    "residuals",
    "wigner",
    "transfer",
    "difference",
)

# Conventions that no file reveals. The first choice of each is the default.
CHOICES: dict[str, tuple[Any, ...]] = {
    "bit_order": ("same", "reversed"),
    "handedness": ("plus", "minus"),
    "plate_order": ("qwp-first", "hwp-first"),
    "phase_sign": (1, -1),
    "angle_unit": (None, "degrees", "radians"),
    "decimal": (None, ".", ","),
}

# Roles that a model can use, and that `columns=` can give to a column.
MODEL_ROLES = (
    *("setting", "outcome", "projector", "count", "rate", "probability", "shots", "time"),
    *("efficiency", "background", "singles", "window", "expectation", "raw_expectation"),
    *("calibration", "phase", "quadrature", "qwp", "hwp", "input", "error"),
    *("wigner", "parity", "real", "imag", "pulse", "signal"),
)
ARRAY_ROLES: tuple[str, ...] = ("operators", "kets", "counts", "settings", "inputs")
ARRAY_ROLES += ("observables", "values", "errors")  # of means
