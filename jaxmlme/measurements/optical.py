"""One mode of light in a truncated Fock basis: homodyne, heterodyne and displaced parity."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..base.checks import (
    array_module,
    as_numbers,
    is_traced,
    require_host_memory,
    require_positive,
    require_whole,
)
from ..base.types import Flag, Matrix, Outcomes, Scalar
from ..matrices import dagger, pack, unpack
from ..physics.names import coherent_kets
from ..physics.systems import Mode
from ..runtime.transforms import pytree
from .base import HeldArray, Measurement, copied
from .counts import Samples
from .model import Grouping, Noise
from .operators import Kets, OperatorMap
from .povm import POVM, Projectors

MAX_CUTOFF = 256


@pytree
class LossyKets(Kets):
    """Samples of a complete continuum of kets, seen through a loss channel."""

    efficiency: Scalar

    complete = True
    on_host = OperatorMap.on_host

    def _lose(self, rho: Matrix) -> Matrix:
        """The loss channel: ρ_mn ← Σ_k B_mk B_nk (1 − η)^k ρ_(m+k)(n+k)."""
        level, dim = np.arange(self.dim), self.dim
        binomials = np.array([[float(math.comb(m + k, k)) for m in level] for k in level])
        kept = np.sqrt(binomials) * self.efficiency ** (level / 2)
        lost = jnp.cumprod(jnp.where(level > 0, 1 - self.efficiency, 1.0))
        padded = jnp.pad(rho, (0, dim))
        shifted = jnp.stack([padded[k : k + dim, k : k + dim] for k in level])
        return jnp.sum(lost[:, None, None] * kept[:, :, None] * kept[:, None, :] * shifted, axis=0)

    def forward(self, rho: Matrix) -> Outcomes:
        return super().forward(self._lose(rho))

    def adjoint(self, y: Outcomes) -> Matrix:
        detected = super().adjoint(y)
        return jax.linear_transpose(self._lose, detected)(detected)[0]  # the channel is real

    def generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        directions = basis @ unpack(jnp.eye(self.dim**2)) @ dagger(basis)
        ideal = pack(self.kets[:, :, None] * self.kets[:, None, :].conj())
        return ideal @ pack(jax.vmap(self._lose)(directions)).T

    def is_valid(self) -> Flag:
        return super().is_valid() & (self.efficiency > 0) & (self.efficiency <= 1)


class Homodyne(Projectors):
    """One outcome for each sample of x_θ = √v (a e^(−iθ) + a† e^(iθ)); pass counts of 1.

    `phases` are in radians, `cutoff` is the number of Fock levels, and `vacuum_variance` is v.
    Loss goes into the operators, so the estimate is the state before it.

    Examples:
        >>> print(jm.Homodyne([0.0, 1.57, 3.14], [0.3, -1.1, 0.2], cutoff=5).outcomes)
        3
    """

    efficiency = HeldArray(0)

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
        require_host_memory(64 * x.size * cutoff, "Storing these samples", "Lower the cut-off")
        xp = array_module(theta, x)
        theta, x = (xp.asarray(a, float) for a in (theta, x))
        if xp is np and not np.isfinite(theta + x).all():
            raise ValueError("A phase or quadrature is NaN or infinite. Drop those samples.")
        waves = _hermite_functions(x / math.sqrt(2 * vacuum_variance), cutoff, xp)
        self._hold(xp.exp(1j * xp.outer(theta, np.arange(cutoff))) * waves, efficiency)

    def _hold(self, kets: Complex[Any, "m d"], efficiency: Any) -> None:
        eta = as_numbers(efficiency, "efficiency")
        if eta.ndim or not (is_traced(eta) or 0 < float(eta) <= 1):
            raise ValueError(f"`efficiency` is {efficiency}. Pass one number in (0, 1].")
        grouping, eta = Grouping(None, len(kets)), copied(eta, float)
        Measurement.__init__(self, grouping, Mode(), kets=copied(kets, complex), efficiency=eta)

    def _operators(self) -> OperatorMap:
        return LossyKets(**self._marked)

    def _noise(self) -> Noise:
        return Samples()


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
        finite = is_traced(alphas) or np.isfinite(alphas).all()
        if alphas.ndim != 1 or not alphas.size or not finite:
            raise ValueError(f"`samples` has shape {alphas.shape}. Pass a list of finite I + iQ.")
        require_host_memory(64 * alphas.size * cutoff, "Storing these samples", "Lower the cut-off")
        alphas = alphas if is_traced(alphas) else np.asarray(alphas)
        kets = coherent_kets(alphas + 0j, cutoff, array_module(alphas))
        self._hold(kets / math.pi**0.5, efficiency)


class DisplacedParity(POVM):
    """One setting for each displacement α, with the outcomes even, then odd, of D(α) P D(α)†.

    Examples:
        >>> print(jm.DisplacedParity([0], 2).probabilities(np.diag([0.9, 0.1])))
        [0.9 0.1]
    """

    def __init__(self, displacements: Complex[ArrayLike, " s"], cutoff: int) -> None:
        alphas = as_numbers(displacements, "displacements")
        require_cutoff(cutoff)
        if is_traced(alphas) or alphas.ndim != 1 or not np.isfinite(np.asarray(alphas)).all():
            raise ValueError("Pass `displacements` as a concrete list of finite complex numbers.")
        require_host_memory(256 * len(alphas) * cutoff**2, "These operators", "Lower the cut-off")
        parity = displaced_parity(np.asarray(alphas, complex), cutoff)
        operators = (np.eye(cutoff) + np.stack([parity, -parity], axis=1)) / 2
        super().__init__(operators.reshape(-1, cutoff, cutoff), np.arange(2 * len(alphas)) // 2)
        self._system = Mode()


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


def require_cutoff(cutoff: int) -> None:
    require_whole(cutoff, "cutoff", least=2)
    if cutoff > MAX_CUTOFF:
        raise ValueError(f"`cutoff` is {cutoff}. Keep at most {MAX_CUTOFF} Fock levels.")
