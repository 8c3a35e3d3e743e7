"""A channel as the state σ = J/d_in on input ⊗ output, whose input part is maximally mixed.

That condition is a set of linear equalities: tr σ(B ⊗ 1) = 0 for every traceless B.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..linalg.matrices import Matrix, dagger, eigh, hermitian_part, inverse_root, product, trace
from ..linalg.spectral import on_support
from ..runtime.compiling import program
from .paulis import pauli_matrix

Matrices = Complex[Array, "*batch d d"]


class Sides(NamedTuple):
    """The dimensions of the input and the output. A detector's output is classical."""

    d_in: int
    d_out: int
    classical: bool = False

    @property
    def dim(self) -> int:
        return self.d_in * self.d_out

    @property
    def parameters(self) -> int:
        return self.d_in**2 * (self.d_out ** (1 if self.classical else 2) - 1)

    def directions(self) -> Complex[np.ndarray, "e i i"]:
        """Orthogonal traceless operators B, of the size of Pauli matrices."""
        dim = self.d_in
        off = np.eye(dim * dim)[~np.eye(dim, dtype=bool).ravel()].reshape(-1, dim, dim)
        off = ((1 + 1j) * off + (1 - 1j) * off.swapaxes(1, 2)) / 2
        levels = np.linalg.qr(np.eye(dim, dim - 1) - 1 / dim)[0].T
        return dim**0.5 * np.concatenate([off, levels[:, :, None] * np.eye(dim)])

    def split(self, a: Matrices) -> Complex[Array, "*batch i o i o"]:
        return a.reshape(*a.shape[:-2], self.d_in, self.d_out, self.d_in, self.d_out)

    def marginal(self, a: Matrices) -> Complex[Array, "*batch i i"]:
        """tr_out."""
        return jnp.trace(self.split(a), axis1=-3, axis2=-1)

    def lifted(self, a: Complex[Array, "i i"]) -> Matrix:
        """A ⊗ 1."""
        return jnp.kron(a, np.eye(self.d_out))

    def along(self, a: Matrix) -> Matrix:
        """The part of A that lies in the span of the equalities, and so has mean 0."""
        part = hermitian_part(self.marginal(a)) / self.d_out
        return self.lifted(part - trace(part) / self.d_in * np.eye(self.d_in))

    def multiplier(self, slope: Matrix, sigma: Matrix) -> Matrix:
        """The Λ ⊗ 1 that leaves (slope − Λ ⊗ 1)σ = 0, if any does."""
        return self.along(slope @ sigma) * (self.dim / trace(sigma))

    def dephased(self, a: Matrices) -> Matrices:
        """Nothing can see a coherence between the outcomes of a detector."""
        return a * np.tile(np.eye(self.d_out), (self.d_in,) * 2) if self.classical else a

    def preserving(self, sigma: Matrix) -> Matrix:
        """A nearby σ of the same trace that meets the equalities. Lost inputs depolarise."""
        share = trace(sigma) / self.d_in
        root = self.lifted(inverse_root(self.marginal(sigma) / share))
        sigma = hermitian_part(root @ sigma @ root)
        lacking = share * np.eye(self.d_in) - self.marginal(sigma)
        return self.dephased(sigma + self.lifted(lacking) / self.d_out)

    def preserving_factor(self, factor: Complex[Array, "d r"]) -> Complex[Array, "d r"]:
        """The same for σ = TT†, with a derivative."""
        rows = factor.reshape(self.d_in, -1)
        marginal = product(rows, dagger(rows))
        root = on_support(lambda values: values**-0.5, marginal * (self.d_in / trace(marginal)))
        return product(root, rows).reshape(factor.shape)

    def transfer_matrix(self, sigma: Matrices) -> Float[Array, "*batch o*o i*i"]:
        """tr(P_a E(P_b))/d_in, with the strings in the order II, IX, IY, IZ, XI and so on."""
        if self.dim.bit_count() > 1:
            raise ValueError(
                f"Dimensions {self[:2]} are not made of qubits. Use `choi` or `kraus`."
            )
        before, after = (np.array(list(map(pauli_matrix, pauli_labels(d)))) for d in self[:2])
        return _transfer(self, sigma, after, before)

    def chi(self, sigma: Matrices) -> Matrices:
        if self.d_in != self.d_out or self.dim.bit_count() > 1:
            raise ValueError(
                f"Dimensions {self[:2]} are not those of a gate on qubits. Use `choi`."
            )
        kets = np.array([pauli_matrix(label).T.ravel() for label in pauli_labels(self.d_in)])
        return kets.conj() @ sigma @ kets.T / self.d_in

    def brightest(self, sigma: Matrices) -> Matrices:
        """σ, scaled so that the input that passes best always does."""
        values = jnp.linalg.eigvalsh(self.d_in * self.marginal(sigma))
        return sigma / values[..., -1, None, None]

    def kraus(self, sigma: Matrices) -> Complex[Array, "*batch d o i"]:
        values, vectors = jnp.vectorize(eigh, signature="(d,d)->(d),(d,d)")(self.d_in * sigma)
        kept = values > 0
        columns = vectors * (kept * jnp.sqrt(jnp.where(kept, values, 1.0)))[..., None, :]
        shape = (*sigma.shape[:-2], self.d_in, self.d_out, self.dim)
        return columns[..., ::-1].reshape(shape).swapaxes(-1, -3)

    def elements(self, sigma: Matrices) -> Complex[Array, "*batch o i i"]:
        """A detector's operators: the transposed diagonal blocks of J."""
        return self.d_in * jnp.einsum("...iaja->...aji", self.split(sigma))


@partial(program, static=1)
def _transfer(sides: Sides, sigma: Matrices, after: Array, before: Array) -> Array:
    return jnp.einsum("...iajb,pba,qij->...pq", sides.split(sigma), after, before).real


def pauli_labels(dim: int) -> list[str]:
    return list(map("".join, itertools.product("IXYZ", repeat=dim.bit_length() - 1)))
