"""What is being estimated: a state, one mode of light, a channel or a detector.

Every solver works on a state σ. A channel is the state J/d_in whose input part is maximally mixed,
which is a set of linear equalities: tr σ(B ⊗ 1) = 0 for every traceless B.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Complex

from ..base.types import Factor, Matrices, Matrix
from ..linalg import inverse_root, on_support
from ..matrices import hermitian_part, outer, product, trace
from .channels import ChannelShape
from .names import names_light
from .paulis import are_generators
from .states import HeldState, as_dims

_LEANING = 0.01  # the weight of the top Fock level from which the cut-off distorts the state


class Subsystems(NamedTuple):
    dims: tuple[int, ...]
    assumptions: tuple[str, ...] = ()  # says so if they were only guessed


@dataclass(frozen=True)
class System:
    """A state that nothing constrains. Other systems override what differs. It is static."""

    dims: tuple[int, ...] | None = None  # of the subsystems, or None if they are not known
    shape: ChannelShape | None = None  # of a channel

    noun: ClassVar[str] = "state"
    lossy: ClassVar[bool] = False
    entanglement_claim: ClassVar[str | None] = None  # a verdict's words, if not "entangled"

    @property
    def equalities(self) -> int:
        """The number of linear equalities that σ must meet."""
        return 0

    def equality_operators(self, dim: int) -> Complex[np.ndarray, "e d d"]:
        return np.zeros((0, dim, dim), complex)

    def along_equalities(self, a: Matrix) -> Matrix | float:
        """The part of A in the span of the equalities, whose mean is therefore 0."""
        return 0.0

    def multiplier(self, slope: Matrix, sigma: Matrix) -> Matrix | float:
        """The part of a gradient at σ that the equalities hold up."""
        return 0.0

    def project(self, sigma: Matrix) -> Matrix:
        """A nearby σ of the same trace that meets the equalities."""
        return sigma

    def project_factor(self, factor: Factor) -> Factor:
        """A nearby factor whose TT† meets the equalities. It has a derivative."""
        return factor

    def visible(self, a: Matrices) -> Matrices:
        """The part of A that some measurement could see."""
        return a

    @property
    def gate_dim(self) -> int | None:
        """The dimension of the gate, if the system has an average gate fidelity."""
        return None

    def subsystems(self, dim: int, stated: Any = None) -> Subsystems:
        """The subsystems that were stated, or are known, or else that the dimension suggests."""
        if stated is not None:
            return Subsystems(as_dims(stated, dim))
        if self.dims is not None or dim.bit_count() > 1 or dim <= 2:
            return Subsystems(self.dims or (dim,))
        qubits = dim.bit_length() - 1
        guess = f"the system is made of {qubits} qubits, as its dimension suggests"
        return Subsystems((2,) * qubits, (guess,))

    def subsystems_for_verdict(self, dim: int, stated: Any) -> Subsystems:
        """Two or more subsystems, between which entanglement can be sought."""
        found = self.subsystems(dim, stated)
        if len(found.dims) < 2:
            raise ValueError(
                "Entanglement needs two or more subsystems. Give their dimensions as `dims`, such "
                "as (2, 3), or --dims 2,3."
            )
        return found

    def parts_for_target(self, dim: int, target: Any, stated: Any = None) -> Subsystems:
        """The subsystems whose entanglement the fidelity with this target can prove, if any."""
        names_qubits = isinstance(target, str) or are_generators(target)
        known = stated is not None or self.dims is not None
        if self.shape is not None or names_light(target) or not (known or names_qubits):
            return Subsystems((dim,))
        return self.subsystems(dim, stated)

    def coverage(self, measured: int, dim: int) -> tuple[int, int, str]:
        """How many of the unknowns were measured, how many there are, and their name."""
        return measured, dim**2, "directions"

    def describe(self, dim: int) -> str:
        if self.dims and set(self.dims) == {2}:
            return f"{dim} ({len(self.dims)}-qubit state)"
        return f"{dim} {self.dims}" if self.dims and len(self.dims) > 1 else str(dim)

    def assumptions(self, dim: int) -> tuple[str, ...]:
        """What every claim about this system takes for granted."""
        return ()

    def warning(self, state: HeldState) -> str | None:
        """A doubt about the system that this estimate raises."""
        return None


class Mode(System):
    """One mode of light in its lowest Fock levels. It has no subsystems, whatever the cut-off."""

    def subsystems(self, dim: int, stated: Any = None) -> Subsystems:
        if stated is not None:
            raise ValueError(
                "This is one mode of light, which has no subsystems to entangle. Leave `dims` out."
            )
        return Subsystems((dim,))

    def subsystems_for_verdict(self, dim: int, stated: Any) -> Subsystems:
        raise ValueError(
            "Entanglement needs two or more subsystems, and this is one mode of light. Bound its "
            "fidelity or its parity instead."
        )

    def assumptions(self, dim: int) -> tuple[str, ...]:
        return (f"the light lies within the cut-off, in the lowest {dim} Fock levels",)

    def warning(self, state: HeldState) -> str | None:
        top = np.asarray(state.rho)[..., -1, -1].real.max(initial=0.0)
        if top < _LEANING:
            return None
        finding = f"The state leans on the cut-off: its top Fock level holds {top:.1%}."
        return f"{finding} Raise the cut-off."


class LossyChannel(System):
    """A channel that need not preserve the trace, so that its σ is any state."""

    shape: ChannelShape
    noun = "process"
    lossy = True
    entanglement_claim = "entanglement-preserving"

    def subsystems(self, dim: int, stated: Any = None) -> Subsystems:
        return Subsystems(self.shape[:2] if stated is None else as_dims(stated, dim))

    def subsystems_for_verdict(self, dim: int, stated: Any) -> Subsystems:
        if stated is not None and as_dims(stated) != self.shape[:2]:
            raise ValueError(
                f"A process is cut into its input and its output, {self.shape[:2]}. Leave `dims` "
                "out."
            )
        return Subsystems(self.shape[:2])

    def assumptions(self, dim: int) -> tuple[str, ...]:
        return ("every input was sent equally often",) if self.lossy else ()

    def describe(self, dim: int) -> str:
        return self.shape.describe()


class Channel(LossyChannel):
    """A channel that preserves the trace."""

    lossy = False

    @property
    def equalities(self) -> int:
        return self.shape.d_in**2 - 1

    def equality_operators(self, dim: int) -> Complex[np.ndarray, "e d d"]:
        return np.kron(self.shape.directions(), np.eye(self.shape.d_out))

    def along_equalities(self, a: Matrix) -> Matrix:
        shape = self.shape
        part = hermitian_part(shape.marginal(a)) / shape.d_out
        return shape.lifted(part - trace(part) / shape.d_in * np.eye(shape.d_in))

    def multiplier(self, slope: Matrix, sigma: Matrix) -> Matrix:
        # The Λ ⊗ 1 that leaves (slope − Λ ⊗ 1)σ = 0, if any does.
        return self.along_equalities(slope @ sigma) * (self.shape.dim / trace(sigma))

    def project(self, sigma: Matrix) -> Matrix:
        shape = self.shape
        share = trace(sigma) / shape.d_in
        root = shape.lifted(inverse_root(shape.marginal(sigma) / share))
        sigma = hermitian_part(root @ sigma @ root)
        lacking = share * np.eye(shape.d_in) - shape.marginal(sigma)  # lost inputs depolarise
        return self.visible(sigma + shape.lifted(lacking) / shape.d_out)

    def project_factor(self, factor: Factor) -> Factor:
        rows = factor.reshape(self.shape.d_in, -1)
        marginal = outer(rows)
        root = on_support(lambda values: values**-0.5, marginal * (len(rows) / trace(marginal)))
        return product(root, rows).reshape(factor.shape)

    @property
    def gate_dim(self) -> int | None:
        return self.shape.d_in if self.shape.d_in == self.shape.d_out else None

    def coverage(self, measured: int, dim: int) -> tuple[int, int, str]:
        return measured - self.shape.d_in**2, self.shape.parameters, "parameters"


class ClassicalChannel(Channel):
    """A detector, as the channel whose output is the number of its outcome."""

    noun = "detector"

    def visible(self, a: Matrices) -> Matrices:
        # Nothing can see a coherence between two outcomes.
        return a * np.tile(np.eye(self.shape.d_out), (self.shape.d_in, self.shape.d_in))

    def subsystems_for_verdict(self, dim: int, stated: Any) -> Subsystems:
        raise ValueError(
            "Every detector breaks entanglement. Pass a state's data, or a jm.Process."
        )
