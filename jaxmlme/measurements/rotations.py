"""Turn the columns of a factor into a setting's eigenbasis, a few qubits at a time."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_BLOCK = 4  # qubits; larger blocks cost arithmetic, and smaller ones passes over memory
# The bras of the eigenstates of X, Y and Z, and those of Z again for a qubit that is not measured.
_BRAS = np.array(
    [[[1, 1], [1, -1]] / np.sqrt(2), [[1, -1j], [1, 1j]] / np.sqrt(2), *[np.eye(2)] * 2]
)


def block_rotations(letters: Int[Array, " n"]) -> list[Float[Array, "2b 2b"]]:
    """Each block's unitary, as the real matrix that acts on stacked real and imaginary parts."""
    bras = jnp.asarray(_BRAS)[letters]
    blocks = np.array_split(np.arange(len(letters)), -(-len(letters) // _BLOCK))
    unitaries = [reduce(jnp.kron, [bras[j] for j in block]) for block in blocks]
    return [jnp.block([[u.real, -u.imag], [u.imag, u.real]]) for u in unitaries]


def rotate(turns: list[Array], parts: Float[Array, "2 d r"]) -> Float[Array, "2 d r"]:
    """Each product acts on the leading qubits, which then move to the end."""
    shape = parts.shape
    for turn in turns:
        turned = turn @ parts.reshape(len(turn), -1)
        parts = turned.reshape(2, len(turn) // 2, -1, shape[2]).swapaxes(1, 2)
    return parts.reshape(shape)
