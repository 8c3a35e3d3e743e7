"""What a fidelity is measured against: a state, the best of several, or one up to phases."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex

from ..kernels import fidelity
from ..linalg.matrices import Matrix, Scalar, inner

_SWEEPS = 20  # over the qubits' phases. One is exact for Bell and GHZ states


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Target:
    candidates: Complex[np.ndarray, "k d d"]
    names: tuple[str, ...] = field(metadata={"static": True})  # of the candidates
    name: str = field(metadata={"static": True})
    pure: bool = field(metadata={"static": True})
    up_to_phase: bool = field(metadata={"static": True})
    gate: bool = field(metadata={"static": True})

    @property
    def title(self) -> str:
        return (
            "process " * self.gate
            + f"fidelity to {self.name}"
            + ", up to phases" * self.up_to_phase
        )

    def nearest(self, rho: Matrix) -> tuple[Array, Matrix]:
        """The candidate that matches best, and its state."""
        states = [_with_best_phases(a, rho) if self.up_to_phase else a for a in self.candidates]
        best = jnp.argmax(inner(jnp.array(states), rho))
        return best, jnp.array(states)[best]

    def fidelity(self, rho: Matrix) -> Scalar:
        state = self.nearest(rho)[1]
        return inner(state, rho) if self.pure else fidelity(rho, state)


def _with_best_phases(state: Matrix, rho: Matrix) -> Matrix:
    """Turn each qubit about Z in turn, by the angle that gives the largest overlap."""
    index, qubits = jnp.arange(len(state)), len(state).bit_length() - 1

    def turn(step: Array, state: Matrix) -> Matrix:
        bits = (index >> (step % qubits)) & 1
        change = bits[:, None] - bits  # the entries that gain e^(iφ), and those that lose it
        coherence = jnp.sum((change == 1) * state.conj() * rho)
        return state * jnp.exp(1j * jnp.angle(coherence) * change)

    return lax.fori_loop(0, _SWEEPS * qubits, turn, jnp.asarray(state))
