"""One mode of light in a truncated Fock basis: homodyne, heterodyne and displaced parity."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..base.checks import as_numbers, is_traced, require_memory, require_positive, require_whole
from ..linalg.matrices import Matrix, dagger, pack, unpack
from ..physics.light import coherent_kets
from .base import Measurement, as_leaf
from .grouping import Grouping, Outcomes
from .povm import POVM
from .projectors import Projectors

MAX_CUTOFF = 256


class Homodyne(Projectors):
    """One outcome for each sample of x_θ = √v (a e^(−iθ) + a† e^(iθ)); pass counts of 1.

    `phases` are in radians, `cutoff` is the number of Fock levels, and `vacuum_variance` is v.
    Loss goes into the operators, so the estimate is the state before it.

    Examples:
        >>> print(jm.Homodyne([0.0, 1.57, 3.14], [0.3, -1.1, 0.2], cutoff=5).outcomes)
        3
    """

    _arrays = ("kets", "efficiency")  # type: ignore[assignment]
    _complete = _continuous = _truncated = True

    def __init__(
        self,
        phases: Float[ArrayLike, " m"],
        quadratures: Float[ArrayLike, " m"],
        cutoff: int,
        *,
        efficiency: Float[ArrayLike, ""] = 1.0,
        vacuum_variance: float = 0.5,
    ) -> None:
        theta, x = as_numbers(phases, "phases"), as_numbers(quadratures, "quadratures")
        require_cutoff(cutoff)
        require_positive(vacuum_variance, "vacuum_variance")
        if x.ndim != 1 or theta.shape != x.shape or not x.size or "c" in (x + theta).dtype.kind:
            raise ValueError(
                f"`phases` has shape {theta.shape} and `quadratures` {x.shape}. Pass one real "
                "phase and one real quadrature for each sample."
            )
        require_memory(64 * x.size * cutoff, "Storing these samples", "Lower the cut-off")
        self._validated = not is_traced(theta, x, efficiency)
        xp: Any = np if self._validated else jnp
        theta, x = (xp.asarray(a, float) for a in (theta, x))
        if self._validated and not np.isfinite(theta + x).all():
            raise ValueError("A phase or quadrature is NaN or infinite. Drop those samples.")
        waves = _hermite_functions(x / math.sqrt(2 * vacuum_variance), cutoff, xp)
        self._grouping = Grouping(None, len(x))
        self.kets = as_leaf(xp.exp(1j * theta[:, None] * np.arange(cutoff)) * waves, complex)
        self.efficiency: Float[Array, ""] = _as_efficiency(efficiency)

    _on_host = Measurement._on_host  # type: ignore[assignment]

    def _lose(self, rho: Matrix) -> Matrix:
        """The loss channel: ρ_mn ← Σ_k B_mk B_nk (1 − η)^k ρ_(m+k)(n+k)."""
        level, dim = np.arange(self.dim), self.dim
        binomials = np.array([[float(math.comb(m + k, k)) for m in level] for k in level])
        kept = np.sqrt(binomials) * self.efficiency ** (level / 2)
        lost = jnp.cumprod(jnp.where(level > 0, 1 - self.efficiency, 1.0))
        padded = jnp.pad(rho, (0, dim))
        shifted = jnp.stack([padded[k : k + dim, k : k + dim] for k in level])
        return jnp.sum(lost[:, None, None] * kept[:, :, None] * kept[:, None, :] * shifted, axis=0)

    def _forward(self, rho: Matrix) -> Outcomes:
        return super()._forward(self._lose(rho))

    def _adjoint(self, y: Outcomes) -> Matrix:
        detected = super()._adjoint(y)
        return jax.linear_transpose(self._lose, detected)(detected)[0]  # the channel is real

    def _generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        directions = basis @ unpack(jnp.eye(self.dim**2)) @ dagger(basis)
        ideal = pack(self.kets[:, :, None] * self.kets[:, None, :].conj())
        return ideal @ pack(jax.vmap(self._lose)(directions)).T

    def _is_valid(self) -> Bool[Array, ""]:
        return super()._is_valid() & (self.efficiency > 0) & (self.efficiency <= 1)


class Heterodyne(Homodyne):
    """One outcome |α><α|/π for each complex sample α = I + iQ; pass counts of 1.

    The vacuum gives I and Q a variance of 1/2 each. The other arguments are as for `Homodyne`.

    Examples:
        >>> print(jm.Heterodyne([0.3 + 1j, -0.2j], cutoff=5).outcomes)
        2
    """

    def __init__(
        self, samples: Complex[ArrayLike, " m"], cutoff: int, efficiency: Float[ArrayLike, ""] = 1.0
    ) -> None:
        alphas = as_numbers(samples, "samples")
        require_cutoff(cutoff)
        self._validated = not is_traced(alphas, efficiency)
        if (
            alphas.ndim != 1
            or not alphas.size
            or not (is_traced(alphas) or np.isfinite(alphas).all())
        ):
            raise ValueError(f"`samples` has shape {alphas.shape}. Pass a list of finite I + iQ.")
        require_memory(64 * alphas.size * cutoff, "Storing these samples", "Lower the cut-off")
        kets = coherent_kets(alphas + 0j, cutoff, jnp if is_traced(alphas) else np)
        self._grouping, self.efficiency = Grouping(None, len(alphas)), _as_efficiency(efficiency)
        self.kets = as_leaf(kets / math.pi**0.5, complex)


class DisplacedParity(POVM):
    """One setting for each displacement α, with the outcomes even, then odd, of D(α) P D(α)†.

    Examples:
        >>> print(jm.DisplacedParity([0], 2).probabilities(np.diag([0.9, 0.1])))
        [0.9 0.1]
    """

    _truncated = True

    def __init__(self, displacements: Complex[ArrayLike, " s"], cutoff: int) -> None:
        alphas = as_numbers(displacements, "displacements")
        require_cutoff(cutoff)
        if is_traced(alphas) or alphas.ndim != 1 or not np.isfinite(np.asarray(alphas)).all():
            raise ValueError("Pass `displacements` as a concrete list of finite complex numbers.")
        require_memory(256 * len(alphas) * cutoff**2, "These operators", "Lower the cut-off")
        parity = displaced_parity(np.asarray(alphas, complex), cutoff)
        operators = (np.eye(cutoff) + np.stack([parity, -parity], axis=1)) / 2
        super().__init__(operators.reshape(-1, cutoff, cutoff), np.arange(2 * len(alphas)) // 2)


def displaced_parity(
    alphas: Complex[np.ndarray, " *s"], cutoff: int
) -> Complex[np.ndarray, "*s d d"]:
    """D(2α)P from its exact matrix elements. Truncating before the exponential would be wrong."""
    from scipy.special import eval_genlaguerre, gammaln, xlogy

    row, column = np.indices((cutoff, cutoff))
    low, gap = np.minimum(row, column), np.abs(row - column)
    beta = 2 * alphas[..., None, None]
    size = np.abs(beta) ** 2
    log_scale = (gammaln(low + 1) - gammaln(low + gap + 1) + xlogy(gap, size) - size) / 2
    phase = (-1.0) ** low * np.exp(1j * (row - column) * np.angle(beta))
    return phase * np.exp(log_scale) * eval_genlaguerre(low, gap, size)


def _hermite_functions(x: Float[Array, " m"], cutoff: int, xp: Any) -> Float[Array, "m d"]:
    waves = [0 * x, xp.exp(-x * x / 2) / math.pi**0.25]
    for n in range(1, cutoff):
        waves.append(math.sqrt(2 / n) * x * waves[-1] - math.sqrt(1 - 1 / n) * waves[-2])
    return xp.stack(waves[1:], axis=1)


def _as_efficiency(efficiency: Any) -> Float[Array, ""]:
    eta = as_numbers(efficiency, "efficiency")
    if eta.ndim or not (is_traced(eta) or 0 < float(eta) <= 1):
        raise ValueError(f"`efficiency` is {efficiency}. Pass one number in (0, 1].")
    return as_leaf(eta, float)


def require_cutoff(cutoff: int) -> None:
    require_whole(cutoff, "cutoff", least=2)
    if cutoff > MAX_CUTOFF:
        raise ValueError(f"`cutoff` is {cutoff}. Keep at most {MAX_CUTOFF} Fock levels.")
