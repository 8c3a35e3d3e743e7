"""The result of `estimate`, and its summary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..likelihood.loss import loss_warning
from ..measurements.base import Measurement
from ..physics.channels import Sides
from ..physics.states import HeldState, held_factor, trimmed, with_width
from ..text.fits import fit_text
from ..text.results import Batched


class NotAChannel(AttributeError, ValueError):
    """Bad input like any other, but `hasattr` and tab completion must get past it."""


class PaperDetails(NamedTuple):
    """What the methods "sdp" and "pattern-search" found on the way."""

    start: Complex[Array, "*batch d d"]  # the plain ML state
    boundary_states: Complex[Array, "*batch k d d"]  # one for each witness
    witnesses: Complex[Array, "*batch k d d"]
    witness_maxima: Float[Array, "*batch k"]  # over the ML set
    independent: Int[Array, " *batch"]  # linearly independent ML states used
    # The paper's verdict: some maximum is negative. On finite counts it is often wrong.
    entangled_if_exact: Bool[Array, " *batch"]


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Batched, HeldState):
    """An estimated state with its certificates. Every array starts with the batch axes.

    `factor` is T, with ρ = TT†. A large fit holds T alone, and forms `rho` when that is read.

    Examples:
        >>> m, counts = jm.load("examples/simulated_bell.csv")
        >>> fit = jm.estimate(m, counts)
        >>> print(fit.converged, fit.rho.shape)
        True (4, 4)
    """

    rho: Complex[Array, "*batch d d"] = field()  # type: ignore[assignment]
    probabilities: Float[Array, "*batch m"]  # tr(ρΠ_j)
    entropy: Float[Array, " *batch"]  # in nats
    log_likelihood: Float[Array, " *batch"]
    gap: Float[Array, " *batch"]  # bounds (log L_max − log L)/N from above
    gamma: Float[Array, " *batch"]  # the part of log ρ that the outcomes do not span
    converged: Bool[Array, " *batch"]
    status: Int[Array, " *batch"]  # a `Status` code
    steps: Int[Array, " *batch"]
    deviance: Float[Array, " *batch"]
    misfit: Bool[Array, " *batch"]  # no state explains the counts
    can_jump: Bool[Array, " *batch"]  # a small change of the operators can move ρ far
    details: PaperDetails | None
    method: str = field(metadata={"static": True})
    # Bounds S(MLME) − S(ρ) from above. NaN in a fit that was saved without it, as is the p-value.
    entropy_gap: Float[Array, " *batch"] = math.nan  # type: ignore[assignment]
    p_value: Float[Array, " *batch"] = math.nan  # type: ignore[assignment]
    sides: Sides | None = field(default=None, metadata={"static": True})  # of a channel
    lossy: bool = field(default=False, kw_only=True, metadata={"static": True})
    factor: Complex[Array, "*batch d r"] = field(default=None, kw_only=True)  # type: ignore[assignment]

    def __post_init__(self) -> None:
        del vars(self)["rho" if vars(self)["rho"] is None else "factor"]

    @property
    def choi(self) -> Complex[Array, "*batch d d"]:
        """A process's Choi matrix J, on input ⊗ output, with tr_out J = `success`ᵀ."""
        return self._channel("choi").d_in * self._scaled

    @property
    def success(self) -> Complex[Array, "*batch i i"]:
        """The effect E: an input ρ passes with probability ∝ tr ρE. Its top eigenvalue is 1."""
        return self._channel("success").marginal(self.choi).conj()

    @property
    def chi(self) -> Complex[Array, "*batch d d"]:
        """χ, with E(ρ) = Σ χ_ab P_a ρ P_b in the order I, X, Y, Z. Without loss its trace is 1."""
        return self._channel("chi").chi(self._scaled)

    @property
    def _scaled(self) -> Complex[Array, "*batch d d"]:
        """J/d_in. Counts fix a lossy gate up to a factor, so its best input is given no loss."""
        return self.sides.brightest(self.rho) if self.sides and self.lossy else self.rho

    @property
    def ptm(self) -> Float[Array, "*batch o*o i*i"]:
        """Its Pauli transfer matrix tr(P_a E(P_b))/d_in, in the order I, X, Y, Z."""
        return self._channel("ptm").transfer_matrix(self._scaled)

    @property
    def kraus(self) -> Complex[Array, "*batch d o i"]:
        """Its Kraus operators, the largest first. Those beyond its rank are zero."""
        return self._channel("kraus").kraus(self._scaled)

    @property
    def povm(self) -> Complex[Array, "*batch outcomes i i"]:
        """A detector's elements, ready for `POVM`."""
        if self.sides is None or not self.sides.classical:
            raise NotAChannel("Only the fit of a jm.Detector has `povm`.")
        return self.sides.elements(self.rho)

    def _channel(self, name: str) -> Sides:
        if self.sides is None:
            raise NotAChannel(
                f"This is the fit of a state. Only that of a jm.Process has `{name}`."
            )
        return self.sides

    def __repr__(self) -> str:
        return fit_text(self)


del Fit.factor  # the field's default would hide the attribute that forms it
_STATIC = [f.name for f in fields(Fit) if f.metadata.get("static")]
_ARRAYS = [f.name for f in fields(Fit) if f.name not in _STATIC]
_KEYS = [jax.tree_util.GetAttrKey(name) for name in _ARRAYS]


def _flatten(fit: Fit) -> tuple[list[Any], tuple]:
    """Only what is held, so that nothing is formed."""
    held = vars(fit)
    return list(map(held.get, _ARRAYS)), ("rho" in held, *map(held.get, _STATIC))


def _unflatten(static: tuple, arrays: Any) -> Fit:
    fit = object.__new__(Fit)
    vars(fit).update(zip(_ARRAYS + _STATIC, (*arrays, *static[1:])))
    del vars(fit)["factor" if static[0] else "rho"]
    return fit


def _flatten_with_keys(fit: Fit) -> tuple[list[Any], tuple]:
    arrays, static = _flatten(fit)
    return list(zip(_KEYS, arrays)), static


jax.tree_util.register_pytree_with_keys(Fit, _flatten_with_keys, _unflatten, _flatten)


def changed(fit: Fit, **values: Any) -> Fit:
    """`dataclasses.replace`, which forms nothing."""
    held: dict[str, Any] = {name: vars(fit).get(name) for name in _ARRAYS + _STATIC}
    return Fit(**held | values)


def without_padding(fit: Fit) -> Fit:
    return fit if held_factor(fit) is None else changed(fit, factor=trimmed(fit.factor))


def joined(fits: Sequence[Fit], shape: tuple[int, ...]) -> Fit:
    """One batch of this shape, in NumPy, from equally deep batches or from single fits."""
    method = max((fit.method for fit in fits), key=len)  # "factored or gibbs" covers both
    fits = [fit if fit.method == method else changed(fit, method=method) for fit in fits]
    if any(held_factor(fit) is None for fit in fits):
        fits = [fit if held_factor(fit) is None else changed(fit, rho=fit.rho) for fit in fits]
    else:
        width = max(fit.factor.shape[-1] for fit in fits)
        fits = [changed(fit, factor=with_width(np.asarray(fit.factor), width)) for fit in fits]
    axes = np.ndim(fits[0].status)
    join: Any = np.concatenate if axes else np.stack
    return jax.tree.map(lambda *parts: join(parts).reshape(shape + parts[0].shape[axes:]), *fits)


def warning_on(measurement: Measurement, counts: Any, fit: Fit) -> str | None:
    """A doubt about the model that the test of fit need not show."""
    return _cutoff_warning(measurement, fit) or loss_warning(measurement, counts)


def _cutoff_warning(measurement: Measurement, fit: Fit) -> str | None:
    if not measurement._truncated:
        return None
    top = np.asarray(fit.rho)[..., -1, -1].real.max(initial=0.0)
    if top < 0.01:
        return None
    return f"The state leans on the cut-off: its top Fock level holds {top:.1%}. Raise the cut-off."
