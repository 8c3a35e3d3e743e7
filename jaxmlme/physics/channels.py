"""A channel as the state σ = J/d_in on input ⊗ output, and its other representations."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..base.types import Matrices, Matrix
from ..linalg import eigh
from ..runtime.compiling import program
from .paulis import pauli_labels, pauli_matrix


class ChannelShape(NamedTuple):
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

    def describe(self) -> str:
        if self.classical:
            return f"a detector with {self.d_out} outcomes in dimension {self.d_in}"
        return f"a process from dimension {self.d_in} to {self.d_out}"

    def directions(self) -> Complex[np.ndarray, "e i i"]:
        """Orthogonal traceless operators B on the input, of the size of Pauli matrices."""
        dim = self.d_in
        off = np.eye(dim * dim)[~np.eye(dim, dtype=bool).ravel()].reshape(-1, dim, dim)
        off = ((1 + 1j) * off + (1 - 1j) * off.swapaxes(1, 2)) / 2
        levels = np.linalg.qr(np.eye(dim, dim - 1) - 1 / dim)[0].T
        return dim**0.5 * np.concatenate([off, levels[:, :, None] * np.eye(dim)])

    def split(self, a: Matrices) -> Complex[Array, "*batch i o i o"]:
        return a.reshape(*a.shape[:-2], self.d_in, self.d_out, self.d_in, self.d_out)

    def marginal(self, a: Matrices) -> Complex[Array, "*batch i i"]:
        """The partial trace over the output."""
        return jnp.trace(self.split(a), axis1=-3, axis2=-1)

    def lifted(self, a: Complex[Array, "i i"]) -> Matrix:
        """A ⊗ 1."""
        return jnp.kron(a, np.eye(self.d_out))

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
def _transfer(shape: ChannelShape, sigma: Matrices, after: Array, before: Array) -> Array:
    return jnp.einsum("...iajb,pba,qij->...pq", shape.split(sigma), after, before).real
