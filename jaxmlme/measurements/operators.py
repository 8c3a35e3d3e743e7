"""The linear map ρ ↦ tr(ρΠ_j) of a measurement, and its forms that hold the operators outright."""

from abc import ABC, abstractmethod
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..base import speed
from ..base.checks import memory_limit
from ..base.types import Factor, Flag, Matrix, Outcomes, Parts
from ..linalg import cholesky
from ..matrices import apart, dagger, hermitian_part, inner, outer, pack, product, trace, unpack
from ..native.call import Divergence
from ..native.measuring import Packed, state_twin
from ..native.rotations import Corrections
from ..physics.strings import Strings
from ..runtime.transforms import opaque, pytree, static

# Mixing a Gram matrix of generators is quicker, but its rounding drowns the rarest outcomes.
_FEW_OUTCOMES = 192
_SKEW = 1e-5  # of a Hermitian operator, relative to its largest entry
_INDEPENDENT = 1e-9  # the least singular value, relative to the largest, of a measured direction
_TRIVIAL = 1e-24  # the squared size of a traceless part that is only rounding


class Centred(NamedTuple):
    """Operator j is offsets_j + sizes_j × row j + 1, and row 0 is the identity."""

    rows: "OperatorMap"
    offsets: Outcomes
    sizes: Outcomes


class OperatorMap(ABC):
    """A pytree of Hermitian operators Π_j. Four members are required, and the rest add speed."""

    complete: bool = False  # every setting sums to a multiple of 1 by construction
    fast: bool = False  # `forward` costs far less than a product with dense operators
    sitewise: bool = False  # `with_kernels` gives a map that works on factors
    rotates: bool = False  # each site is a qubit with two outcomes that commute
    strings: Strings | None = None  # if the operators are Pauli strings

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, int]:
        """The number of operators, and the Hilbert-space dimension D."""

    @property
    def dim(self) -> int:
        return self.sizes[1]

    @property
    def outcomes(self) -> int:
        return self.sizes[0]

    @abstractmethod
    def forward(self, rho: Matrix) -> Outcomes:
        """ρ ↦ tr(ρΠ_j), for any Hermitian ρ."""

    @abstractmethod
    def adjoint(self, y: Outcomes) -> Matrix:
        """y ↦ Σ y_j Π_j."""

    @abstractmethod
    def generators(self, basis: Matrix) -> Float[Array, "g d*d"]:
        """The packed U†A U of the operators A that `mix` combines into the Π_j."""

    def forward_packed(self, packed: Packed) -> Outcomes:
        """`forward` of a packed matrix."""
        return self.forward(unpack(packed))

    def adjoint_packed(self, y: Outcomes) -> Packed:
        return pack(self.adjoint(y))

    def mix(self, rows: Float[Array, "g k"]) -> Float[Array, "m k"]:
        """From one row for each generator to one for each outcome."""
        return rows

    @property
    def generator_count(self) -> int:
        return self.outcomes

    def rows(self, basis: Matrix | None = None) -> Float[Array, "m d*d"]:
        """The packed U†Π_j U, by default in the standard basis."""
        basis = jnp.eye(self.dim, dtype=complex) if basis is None else basis
        return self.mix(self.generators(basis))

    def dense(self) -> Complex[Array, "m d d"]:
        return unpack(self.rows())

    def on_host(self) -> Complex[np.ndarray, "m d d"]:
        """The operators in NumPy. Overriding this saves a compilation, and needs no device."""
        return np.asarray(self.dense())

    def traces(self) -> Outcomes:
        return self.forward(jnp.eye(self.dim, dtype=complex))

    def gram(self, basis: Matrix, roots: Float[Array, "d d"]) -> Float[Array, "m m"]:
        """The weighted Gram matrix Σ_ab roots_ab² Π_j,ab Π_k,ba in the given basis."""
        rows = self.generators(basis) * roots.ravel()
        if self.outcomes <= _FEW_OUTCOMES:
            rows = self.mix(rows)
            return rows @ rows.T
        return self.mix(self.mix(rows @ rows.T).T)

    def overlaps(self) -> Float[Array, "m m"]:
        """The Gram matrix tr Π_j Π_k."""
        return self.gram(jnp.eye(self.dim, dtype=complex), jnp.ones((self.dim, self.dim)))

    def fisher(self, weights: Outcomes) -> Float[Array, "g g"] | None:
        """Mᵀ diag(weights) M for the matrix M of `mix`, if there is a quick way to it."""
        return None

    def is_valid(self) -> Flag:
        """Whether the arrays pass the checks that a constructor cannot make under a trace."""
        return jnp.array([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(self)], bool).all()

    def harmless(self, valid: Flag) -> Self:
        """This map if it is valid, and else one of the same shape that makes no NaN."""
        return jax.tree.map(lambda a: jnp.where(valid, a, 1.0), self)

    def centred(self) -> Centred:
        """The identity, and then each operator with no trace and the size of a Pauli string."""
        operators, identity = self.dense(), jnp.eye(self.dim, dtype=complex)
        offsets = trace(operators) / self.dim
        traceless = operators - offsets[:, None, None] * identity
        squares = inner(traceless, traceless) / self.dim
        sizes = jnp.sqrt(jnp.where(squares <= _TRIVIAL * offsets**2, 1.0, squares))
        rows = jnp.concatenate([identity[None], traceless / sizes[:, None, None]])
        return Centred(DenseOperators(rows, complete=True), offsets, sizes)

    def written_out(self) -> "OperatorMap":
        """This map; or its matrices, if they are small and more maps then share a program."""
        return self

    def with_equalities(self, count: int) -> "OperatorMap":
        """This map, followed by the operators of that many equalities of a channel."""
        return self

    def pooled(self, counts: Outcomes) -> Outcomes:
        """Counts with the same likelihood, in which the repeats of a setting agree."""
        return counts

    def denoised(self, shares: Outcomes, counts: Outcomes) -> Outcomes:
        """Each setting's shares of these counts, without the patterns that are plainly noise."""
        return shares

    @property
    def may_determine(self) -> bool:
        """Whether `determines` can be true."""
        return False

    def determines(self, observed: Bool[Array, " m"]) -> Bool[ArrayLike, ""]:
        """True only if no two states agree on these outcomes. False may mean that it is unknown."""
        return False

    def span_dimension(self, used: Bool[np.ndarray, " m"], known: np.ndarray) -> int | None:
        """The rank of the marked operators together with the `known` ones, if it is affordable."""
        if 48 * self.outcomes * self.dim**2 > min(speed.AFFORDABLE_BYTES, memory_limit()):
            return None
        rows = np.concatenate([self.on_host()[used], known]).reshape(-1, self.dim**2)
        rows = rows.real + rows.imag
        rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)
        return int(np.linalg.matrix_rank(rows, rtol=_INDEPENDENT))

    def with_kernels(self) -> "OperatorMap":
        """The same map through native kernels, if it has any. Those cannot be transposed."""
        return self

    def prefers_factor(self, width: int) -> bool:
        """Whether the next three methods do without TT†, for a factor T of this many columns."""
        return False

    def factor_probabilities(self, factor: Factor) -> Outcomes:
        """tr(TT†Π_j)."""
        return self.forward(outer(factor))

    def apply(self, y: Outcomes, columns: Factor, float32: Bool[ArrayLike, ""] = False) -> Factor:
        """(Σ y_j Π_j)·columns, for which `float32` allows single precision."""
        return product(self.adjoint(y), columns)

    def factor_divergence(self, parts: Parts, f: Outcomes, w: Outcomes) -> Divergence:
        """The divergence of the frequencies f from TT†, with weights w, and its slope in T."""
        return state_twin(self, parts, f, w, listed=False)

    def corrects_in_float32(self, width: int) -> bool:
        """Whether `corrections_around` is the quicker way for a factor of this many columns."""
        return False

    def corrections_around(self, origin: Parts, f: Outcomes, w: Outcomes) -> Corrections:
        """That divergence and its slope, with an error of 1e-7 of the distance from the origin."""
        raise NotImplementedError


@pytree
class DenseOperators(OperatorMap):
    """Hermitian operators, written out."""

    operators: Complex[Array, "m d d"]
    complete: bool = static(False)
    positive_within: float | None = static(None)  # None if they need not be positive

    @property
    def sizes(self) -> tuple[int, int]:
        return self.operators.shape[0], self.operators.shape[-1]

    def dense(self) -> Complex[Array, "m d d"]:
        return hermitian_part(self.operators)

    def forward(self, rho: Matrix) -> Outcomes:
        return pack(self.dense()) @ pack(rho)

    def adjoint(self, y: Outcomes) -> Matrix:
        return unpack(y @ pack(self.dense()))

    def generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        # pack(U†ΠU) = Re(U†(1 − i)ΠU), in two real matrix products over all outcomes at once.
        dim, a, b = self.dim, basis.real, basis.imag
        x = pack(self.dense()).reshape(-1, dim, dim)  # Re + Im; its transpose is Re − Im
        both = jnp.concatenate([x.swapaxes(1, 2), x], axis=2).reshape(-1, 2 * dim)
        half = (apart(both) @ jnp.block([[a, b], [-b, a]])).reshape(-1, dim, 2, dim)
        half = half.transpose(0, 3, 2, 1).reshape(-1, 2 * dim)
        return (apart(half) @ jnp.concatenate([a, b])).reshape(-1, dim * dim)

    def is_valid(self) -> Flag:
        if self.positive_within is not None:
            return are_positive(self.operators, jnp.float64(self.positive_within))
        return super().is_valid() & are_hermitian(self.operators)


@pytree
class Kets(OperatorMap):
    """The rank-one operators |ket_j><ket_j|."""

    kets: Complex[Array, "m d"]

    @property
    def sizes(self) -> tuple[int, int]:
        return self.kets.shape[0], self.kets.shape[-1]

    def on_host(self) -> Complex[np.ndarray, "m d d"]:
        kets = np.asarray(self.kets)
        return kets[:, :, None] * kets[:, None, :].conj()

    def forward(self, rho: Matrix) -> Outcomes:
        return jnp.sum(((self.kets.conj() @ rho) * self.kets).real, axis=1)

    def adjoint(self, y: Outcomes) -> Matrix:
        return (self.kets.T * y) @ self.kets.conj()

    def generators(self, basis: Matrix) -> Float[Array, "m d*d"]:
        rotated = self.kets @ basis.conj()
        return pack(rotated[:, :, None] * rotated[:, None, :].conj())


@pytree
class Filtered(OperatorMap):
    """The operators F Π_j F of another map, for a Hermitian filter F."""

    inner: OperatorMap
    filter: Matrix

    @property
    def sizes(self) -> tuple[int, int]:
        return self.inner.sizes

    def sandwich(self, a: Matrix) -> Matrix:
        return product(product(self.filter, a), self.filter)

    def forward(self, rho: Matrix) -> Outcomes:
        return self.inner.forward(self.sandwich(rho))

    def adjoint(self, y: Outcomes) -> Matrix:
        return self.sandwich(self.inner.adjoint(y))

    def generators(self, basis: Matrix) -> Float[Array, "g d*d"]:
        return self.inner.generators(product(self.filter, basis))

    def mix(self, rows: Float[Array, "g k"]) -> Float[Array, "m k"]:
        return self.inner.mix(rows)

    @property
    def generator_count(self) -> int:
        return self.inner.generator_count


def are_hermitian(operators: Complex[Array, "m d d"]) -> Flag:
    skew = jnp.abs(operators - dagger(operators)).max(axis=(1, 2))
    return jnp.all(skew <= _SKEW * jnp.abs(operators).max(axis=(1, 2)))


@opaque
def are_positive(operators: Array, tolerance: Array) -> Flag:
    sizes = jnp.sqrt(jnp.sum(operators.real**2 + operators.imag**2, axis=(1, 2), keepdims=True))
    slack = tolerance * sizes + 1e-300
    skew = operators - dagger(operators)
    hermitian = jnp.all(lax.max(jnp.abs(skew.real), jnp.abs(skew.imag)) <= slack)
    factors = jax.vmap(cholesky)(operators + slack * jnp.eye(operators.shape[-1]))
    return hermitian & jnp.isfinite(factors.real).all()
