"""The registry of figures of merit that are not means: each is one subclass of `Figure`.

A convex figure f lies above each of its tangents: f(ρ) ≥ tr ρO for every state. Each tangent here
has that property by its form, whatever state it was made at. A concave figure lies below its own.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..base.types import Matrices, Matrix, Scalar
from ..linalg import eigh
from ..matrices import compose, dagger, inner, partial_transpose, product
from ..native.factorisations import svd
from .measures import CORRELATORS, chsh, concurrence, entropy, negativity, purity
from .paulis import pauli_matrix

FIGURES: dict[str, type["Figure"]] = {}  # by name, in the order of the command's summary

_FAINT = 1e-12  # the least eigenvalue that a tangent is made for
_FLAT = 1e-6  # the determinant of a unit ket, below which its tangent is too steep to be of use
_WHOLE = 1e-9  # rounding must not lift a Schmidt number


@dataclass(frozen=True)
class Figure(ABC):
    """A figure on given subsystems. A subclass with a `name` can be asked for by that name."""

    dims: tuple[int, ...]

    name: ClassVar[str] = ""
    concave: ClassVar[bool] = False  # then it gets an upper bound, and else a lower one
    needs_subsystems: ClassVar[bool] = False
    spectral: ClassVar[bool] = False  # it depends on the eigenvalues alone, so T†T will do for TT†

    def __init_subclass__(cls) -> None:
        if cls.name:
            FIGURES[cls.name] = cls

    @property
    def title(self) -> str:
        return self.name.replace("_", " ")

    @property
    def in_summary(self) -> bool:
        """Whether the command's summary shows it for these subsystems."""
        return not self.needs_subsystems or len(self.dims) == 2

    def require_applicable(self) -> None:
        if self.needs_subsystems and len(self.dims) < 2:
            raise ValueError(f"{self.name!r} needs two subsystems. Pass `dims`, such as (3, 3).")

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the largest value of what the tangents bound."""
        return 0.0, 1.0

    def value(self, states: Matrices) -> Float[Array, " *batch"] | None:
        """The figure of each state, or None if it can only be bounded."""
        return None

    @abstractmethod
    def tangent(self, sigma: Matrix) -> Matrix:
        """An observable whose mean bounds the figure for all states, and is tight near σ."""

    def upper_observable(self, sigma: Matrix) -> Matrix:
        """The observable whose upper bound gives the figure's one bound."""
        return self.tangent(sigma) if self.concave else -self.tangent(sigma)

    def interval(self, upper: Scalar) -> Float[Array, " 2"]:
        """The figure's interval, from an upper bound on the mean of `upper_observable`."""
        least, most = self.limits
        ends = (least, jnp.fmin(upper, most)) if self.concave else (jnp.fmax(-upper, least), most)
        return jnp.clip(jnp.array(ends), least, most)


def figure_named(name: Any) -> type[Figure] | None:
    if not isinstance(name, str):
        return None
    key = name.lower().replace(" ", "_").replace("-", "_")
    return FIGURES.get("schmidt_number" if key == "schmidt" else key)


class Purity(Figure):
    name = "purity"
    spectral = True

    @property
    def limits(self) -> tuple[float, float]:
        return 1 / math.prod(self.dims), 1.0

    def value(self, states: Matrices) -> Array:
        return purity(states)

    def tangent(self, sigma: Matrix) -> Matrix:
        return 2 * sigma - inner(sigma, sigma) * jnp.eye(len(sigma))


class Entropy(Figure):
    name = "entropy"
    concave = spectral = True

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, math.log(math.prod(self.dims))

    def value(self, states: Matrices) -> Array:
        return entropy(states)

    def tangent(self, sigma: Matrix) -> Matrix:
        # −log σ, for any state σ, as the relative entropy is not negative.
        values, vectors = eigh(sigma)
        values = jnp.maximum(values, _FAINT)
        return compose(-jnp.log(values / values.sum()), vectors)


class _OfTwoQubits(Figure):
    needs_subsystems = True

    @property
    def in_summary(self) -> bool:
        return self.dims == (2, 2)

    def require_applicable(self) -> None:
        if self.dims != (2, 2):
            raise ValueError(
                f"{self.name!r} needs two qubits, not the dimensions {self.dims}. Use 'negativity'."
            )


class Concurrence(_OfTwoQubits):
    name = "concurrence"

    def value(self, states: Matrices) -> Array:
        return concurrence(states)

    def tangent(self, sigma: Matrix) -> Matrix:
        # −(|a><a|)^Γ, for any ket whose 2 × 2 matrix of amplitudes has determinant 1.
        values, vectors = eigh(sigma)
        root, inverse = (compose(jnp.maximum(values, _FAINT) ** p, vectors) for p in (0.5, -0.5))
        flipped = product(product(root.T, pauli_matrix("YY")), root)
        squares, turn = eigh(product(dagger(flipped), flipped))
        signed = np.array([1, 1, 1, -1]) * jnp.sqrt(jnp.maximum(squares, 0.0))
        descent = compose(signed, product(inverse, turn))  # minus the slope of Wootters' formula
        a = eigh(partial_transpose(descent, (2, 2), (0,)))[1][:, -1]
        determinant = jnp.maximum(jnp.abs(a[0] * a[3] - a[1] * a[2]), _FLAT)
        return -partial_transpose(jnp.outer(a, a.conj()), (2, 2), (0,)) / determinant


class Negativity(Figure):
    """The negativity of the first subsystem with the rest."""

    name = "negativity"
    needs_subsystems = True

    @property
    def limits(self) -> tuple[float, float]:
        return 0.0, (min(self.dims[0], math.prod(self.dims[1:])) - 1) / 2

    def value(self, states: Matrices) -> Array:
        return negativity(states, self.dims)

    def tangent(self, sigma: Matrix) -> Matrix:
        # −P^Γ, for any projector P.
        values, vectors = eigh(partial_transpose(sigma, self.dims, (0,)))
        negative = (values < 0) | (np.arange(len(values)) == 0)
        return -partial_transpose(compose(1.0 * negative, vectors), self.dims, (0,))


class CHSH(_OfTwoQubits):
    name = "chsh"
    title = "CHSH"
    limits = 0.0, 8**0.5

    def value(self, states: Matrices) -> Array:
        return chsh(states)

    def tangent(self, sigma: Matrix) -> Matrix:
        # 2 Σ M_ab σ_a ⊗ σ_b, for any real M of rank 2 and norm 1.
        correlations = inner(CORRELATORS, sigma)
        least = eigh(correlations.T @ correlations)[1][:, 0]
        kept = correlations - jnp.outer(correlations @ least, least)
        return 2 * jnp.tensordot(kept / jnp.maximum(jnp.linalg.norm(kept), _FLAT), CORRELATORS)


class SchmidtNumber(Figure):
    """A fidelity above k/d with a maximally entangled state needs a Schmidt number above k."""

    name = "schmidt_number"
    needs_subsystems = True

    @property
    def in_summary(self) -> bool:
        return len(self.dims) == 2 and min(self.dims) > 2

    def require_applicable(self) -> None:
        if len(self.dims) != 2:
            raise ValueError(f"{self.name!r} needs two subsystems. Pass `dims`, such as (3, 3).")

    def tangent(self, sigma: Matrix) -> Matrix:
        left, _, right = svd(eigh(sigma)[1][:, -1].reshape(self.dims))
        ket = product(left, right).ravel()
        return jnp.outer(ket, ket.conj()) / min(self.dims)

    def interval(self, upper: Scalar) -> Float[Array, " 2"]:
        return jnp.maximum(jnp.ceil(min(self.dims) * super().interval(upper) - _WHOLE), 1.0)
