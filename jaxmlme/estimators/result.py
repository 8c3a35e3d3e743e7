"""The result of `estimate`, and its summary."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..base.checks import is_rounded
from ..base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE, Status
from ..base.text import MISFIT_WARNING, Result, Rows, abridged, is_printable, status_rows
from ..physics.channels import ChannelShape
from ..physics.states import HeldState, held_thermal, shape_of, with_its_spectrum, with_width
from ..physics.thermal import Thermal, of_low_rank
from ..runtime.precision import any_precision, on_host
from ..runtime.transforms import static

BOTH = "factored or gibbs"  # the method of a fit for which "auto" may use either
LINEAR = "linear"
_NEAR_THE_EDGE = (
    " These means lie near or beyond the edge of what states can give, where H grows large. Take "
    "fewer qubits with jm.marginal, or fewer strings."
)
_RANK, _ROUNDED_RANK = 1e-9, 3e-7  # the least eigenvalue that the printed rank counts


class NotAChannel(AttributeError, ValueError):
    """Bad input like any other, but also an AttributeError, so that `hasattr` gets past it."""


class PaperDetails(NamedTuple):
    """What the methods "sdp" and "pattern-search" found on the way."""

    start: Complex[Array, "*batch d d"]  # the plain ML state
    boundary_states: Complex[Array, "*batch k d d"]  # one for each witness
    witnesses: Complex[Array, "*batch k d d"]
    witness_maxima: Float[Array, "*batch k"]  # over the ML set
    independent: Int[Array, " *batch"]  # linearly independent ML states used
    # The paper's verdict: some maximum is negative. On finite counts it is often wrong.
    entangled_if_exact: Bool[Array, " *batch"]


class SamplingDetails(NamedTuple):
    """What `Gibbs(samples=k)` knows of its own error."""

    sampling_error: Float[Array, "*batch m"]  # the standard error of each fitted mean


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result, HeldState):
    """An estimated state with its certificates. Every array starts with the batch axes.

    `factor` is T, with ρ = TT†. A large fit holds T alone, or its Hamiltonian alone, and forms
    `rho` when that is read.

    For `Values`, `hamiltonian` is h, with ρ = exp(−Σ h_j O_j)/Z. It is NaN where ρ lacks full rank.

    `weak_test` says that the p-value would be near 1 for most faults too, as for large states.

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
    details: PaperDetails | SamplingDetails | None
    method: str = static()
    # Bounds S(MLME) − S(ρ) from above. NaN in a fit that was saved without it, as is the p-value.
    entropy_gap: Float[Any, " *batch"] = math.nan
    p_value: Float[Any, " *batch"] = math.nan
    sides: ChannelShape | None = static(None)  # of a channel
    lossy: bool = field(default=False, kw_only=True, metadata={"static": True})
    factor: Complex[Array, "*batch d r"] = field(default=None, kw_only=True)  # type: ignore[assignment]
    hamiltonian: Float[Array, "*batch m"] | None = field(default=None, kw_only=True)
    weak_test: Bool[Any, " *batch"] = field(default=False, kw_only=True)
    _thermal: Thermal | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        form = next((name for name in _FORMS if vars(self)[name] is not None), "factor")
        _hold_only(self, form)

    @property
    @any_precision
    def choi(self) -> Complex[Array, "*batch d d"]:
        """A process's Choi matrix J, on input ⊗ output, with tr_out J = `success`ᵀ."""
        return self._channel("choi").d_in * self._scaled

    @property
    @any_precision
    def success(self) -> Complex[Array, "*batch i i"]:
        """The effect E: an input ρ passes with probability ∝ tr ρE. Its top eigenvalue is 1."""
        return self._channel("success").marginal(self.choi).conj()

    @property
    @any_precision
    def chi(self) -> Complex[Array, "*batch d d"]:
        """χ, with E(ρ) = Σ χ_ab P_a ρ P_b in the order I, X, Y, Z. Without loss its trace is 1."""
        return self._channel("chi").chi(self._scaled)

    @property
    def _scaled(self) -> Complex[Array, "*batch d d"]:
        """J/d_in. Counts fix a lossy gate up to a factor, so its best input is given no loss."""
        return self.sides.brightest(self.rho) if self.sides and self.lossy else self.rho

    @property
    @any_precision
    def ptm(self) -> Float[Array, "*batch o*o i*i"]:
        """A process's Pauli transfer matrix tr(P_a E(P_b))/d_in, in the order I, X, Y, Z."""
        return self._channel("ptm").transfer_matrix(self._scaled)

    @property
    @any_precision
    def kraus(self) -> Complex[Array, "*batch d o i"]:
        """A process's Kraus operators, the largest first. Those beyond its rank are zero."""
        return self._channel("kraus").kraus(self._scaled)

    @property
    @any_precision
    def povm(self) -> Complex[Array, "*batch outcomes i i"]:
        """A detector's elements, ready for `POVM`."""
        if self.sides is None or not self.sides.classical:
            raise NotAChannel("Only the fit of a jm.Detector has `povm`.")
        return self.sides.elements(self.rho)

    def _channel(self, name: str) -> ChannelShape:
        if self.sides is None:
            raise NotAChannel(
                f"This is the fit of a state. Only that of a jm.Process has `{name}`."
            )
        return self.sides

    def _replace(self, **values: Any) -> "Fit":
        """A copy with other values. Unlike `dataclasses.replace`, it forms no matrix or factor."""
        held: dict[str, Any] = {name: vars(self).get(name) for name in _ARRAYS + _STATIC}
        return Fit(**held | values)

    @on_host
    def _summary(self) -> tuple[str, Rows]:
        if not is_printable(self):
            name = next((name for name in ("rho", "factor") if name in vars(self)), "hamiltonian")
            return f"Fit(method={self.method!r}, {name}={getattr(self, name)!r})", []
        *batch, dim, _ = shape_of(self)
        unknown = f"dimension {dim}" if self.sides is None else self.sides.describe()
        title = f"Fit of {unknown}, by {self.method}"
        test = [("fit", WEAK_TEST)] if np.any(self.weak_test) else []
        if batch:
            return f"{title}, batch {tuple(batch)}", status_rows(self) + test
        rows = state_rows(self) + paper_rows(self) + test
        if self.misfit:
            rows.append(("warning", MISFIT_WARNING))
        return title, [*rows, ("certificate", certificate_line(self))]


WEAK_TEST = (
    "The test of fit is weak at this size, so a large p-value says little about the apparatus."
)
_FORMS = ("rho", "factor", "_thermal")


def _hold_only(fit: Fit, form: str) -> None:
    for name in _FORMS:
        if name != form:
            del vars(fit)[name]


del Fit.factor  # the field's default would hide the attribute that forms it
_STATIC = [f.name for f in fields(Fit) if f.metadata.get("static")]
_ARRAYS = [f.name for f in fields(Fit) if f.name not in _STATIC]
_KEYS = [jax.tree_util.GetAttrKey(name) for name in _ARRAYS]


def _flatten(fit: Fit) -> tuple[list[Any], tuple]:
    """A fit's arrays and static fields, without forming the matrix or the factor that it lacks."""
    held = vars(fit)
    form = next(name for name in _FORMS if name in held)
    return list(map(held.get, _ARRAYS)), (form, *map(held.get, _STATIC))


def _unflatten(static: tuple, arrays: Any) -> Fit:
    fit = object.__new__(Fit)
    vars(fit).update(zip(_ARRAYS + _STATIC, (*arrays, *static[1:])))
    _hold_only(fit, static[0])
    return fit


def _flatten_with_keys(fit: Fit) -> tuple[list[Any], tuple]:
    arrays, static = _flatten(fit)
    return list(zip(_KEYS, arrays)), static


jax.tree_util.register_pytree_with_keys(Fit, _flatten_with_keys, _unflatten, _flatten)


def joined(fits: Sequence[Fit], shape: tuple[int, ...]) -> Fit:
    """One batch of this shape, in NumPy, from equally deep batches or from single fits."""
    names = {fit.method for fit in fits}  # a study from an earlier release may hold several
    method = names.pop() if len(names) == 1 else BOTH
    fits = [fit if fit.method == method else fit._replace(method=method) for fit in fits]
    fits = _with_hamiltonians(_in_one_form(fits))
    axes = np.ndim(fits[0].status)
    join: Any = np.concatenate if axes else np.stack
    return jax.tree.map(lambda *parts: join(parts).reshape(shape + parts[0].shape[axes:]), *fits)


def _in_one_form(fits: Sequence[Fit]) -> Sequence[Fit]:
    if any("rho" in vars(fit) for fit in fits):
        return [fit if "rho" in vars(fit) else fit._replace(rho=fit.rho) for fit in fits]
    if not (some := next(filter(None, map(held_thermal, fits)), None)):
        width = max(fit.factor.shape[-1] for fit in fits)
        return [fit._replace(factor=with_width(np.asarray(fit.factor), width)) for fit in fits]
    states = [held_thermal(fit) or of_low_rank(some.strings, fit.factor) for fit in fits]
    if widths := [own.factor.shape[-1] for own in states if own.factor is not None]:
        states = [own.with_width(max(widths)) for own in states]
    return [fit._replace(factor=None, _thermal=own) for fit, own in zip(fits, states)]


def _with_hamiltonians(fits: Sequence[Fit]) -> Sequence[Fit]:
    """The fits, with NaN for the Hamiltonian of those that an earlier release saved without it."""
    if all(fit.hamiltonian is None for fit in fits):
        return fits
    return [
        fit._replace(hamiltonian=np.nan * fit.probabilities) if fit.hamiltonian is None else fit
        for fit in fits
    ]


def state_rows(fit: Fit) -> Rows:
    entropy = "entropy", f"{float(fit.entropy):.6f} nats"
    if (thermal := held_thermal(fit)) is not None:
        if thermal.factor is None or not np.any(thermal.factor):
            return [entropy, ("state", f"exp(-H)/Z, with {len(thermal.strings)} strings in H")]
        fit = fit._replace(factor=thermal.factor)
    values = np.linalg.eigvalsh(np.asarray(with_its_spectrum(fit)))[::-1]
    leading = abridged([f"{max(v, 0):.6f}" for v in values], 5)
    rank = np.sum(values > (_ROUNDED_RANK if is_rounded(values) else _RANK))
    return [
        entropy,
        ("purity", f"{values @ values:.6f}"),
        ("eigenvalues", f"{leading} (rank {rank})"),
    ]


def certificate_line(fit: Fit) -> str:
    gap, entropy_gap = float(fit.gap), float(fit.entropy_gap)
    likely, mixed = f"likelihood gap {gap:.1e}", f"entropy gap {entropy_gap:.1e}"
    proved = entropy_gap <= ENTROPY_TOLERANCE
    entropy = f"but the entropy is not certified ({mixed})"
    if proved:
        entropy = f"and of those the most mixed ({mixed})"
    if isinstance(fit.details, SamplingDetails) and fit.status == Status.SAMPLED:
        typical = np.sqrt(np.mean(np.square(fit.details.sampling_error)))
        return f"SAMPLED, so not certified: each fitted mean is off by about {typical:.1e}"
    if not fit.converged:
        doubt = mixed if proved else f"the entropy is not certified: {mixed}"
        reason = Status(int(fit.status)).message
        if fit.status == Status.REDUCED_ACCURACY and "rho" not in vars(fit):
            reason += "" if fit.hamiltonian is None else _NEAR_THE_EDGE
        return f"NOT CONVERGED ({likely}, {doubt}). {reason}"
    if fit.method == LINEAR:
        return f"linear inversion, which seeks neither likelihood nor entropy ({likely})"
    if gap > GAP_TOLERANCE:
        return f"converged: nearly the most likely ({likely}), {entropy}"
    return f"converged: the most likely ({likely}), {entropy}"


def paper_rows(fit: Fit) -> Rows:
    if not isinstance(fit.details, PaperDetails):
        return []
    verdict = "entangled" if fit.details.entangled_if_exact else "not certified"
    return [("paper's rule", f"{verdict} (valid for exact probabilities only)")]
