"""Figures of merit that are not means, and the observables that touch them from one side.

A convex figure f lies above each of its tangents: f(ρ) ≥ tr ρO for every state. Each tangent here
has that property by its form, whatever state it was made at. A concave figure lies below its own.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from ...base.choices import CERTIFIED
from ...linalg.lapack import svd
from ...linalg.matrices import Matrix, compose, dagger, eigh, inner, partial_transpose, product
from ...physics.paulis import pauli_matrix
from ...physics.subsystems import Cut, across, all_cuts

_CORRELATORS = np.array([[pauli_matrix(a + b) for b in "XYZ"] for a in "XYZ"])
_FAINT = 1e-12  # the least eigenvalue that a tangent is made for
_FLAT = 1e-6  # the determinant of a unit ket, below which its tangent is too steep to be of use
_WHOLE = 1e-9  # rounding must not lift a Schmidt number


class Figure(NamedTuple):
    """It is static. Beyond two subsystems, entanglement is that between `cut` and the rest."""

    name: str
    dims: tuple[int, ...]
    cut: Cut = (0,)

    @property
    def concave(self) -> bool:
        return self.name == "entropy"

    @property
    def limits(self) -> tuple[float, float]:
        """Of what the tangents bound. For the Schmidt number that is a fidelity."""
        dim, side = math.prod(self.dims), math.prod(self.dims[j] for j in self.cut)
        return {
            "concurrence": (0.0, 1.0),
            "negativity": (0.0, (min(side, dim // side) - 1) / 2),
            "chsh": (0.0, 8**0.5),
            "purity": (1 / dim, 1.0),
            "entropy": (0.0, math.log(dim)),
            "schmidt_number": (0.0, 1.0),
        }[self.name]

    def tangent(self, sigma: Matrix) -> Matrix:
        return _TANGENTS[self.name](self, sigma)

    def reported(self, bound: Array) -> Array:
        """A fidelity above k/d with a maximally entangled state needs a Schmidt number above k."""
        if self.name != "schmidt_number":
            return bound
        return jnp.maximum(jnp.ceil(min(self.dims) * bound - _WHOLE), 1.0)


def as_figure(name: str, dim: int, dims: tuple[int, ...] | None) -> Figure | None:
    key = name.lower().replace(" ", "_").replace("-", "_")
    if (key := {"schmidt": "schmidt_number"}.get(key, key)) not in CERTIFIED:
        return None
    if key in ("purity", "entropy"):
        return Figure(key, (dim,))
    dims = dims or ((2, 2) if dim == 4 else None)
    if key in ("concurrence", "chsh") and dims != (2, 2):
        raise ValueError(f"{name!r} needs two qubits, not dimension {dim}. Use 'negativity'.")
    if dims is None or (key == "schmidt_number" and len(dims) != 2):
        raise ValueError(f"{name!r} needs the two subsystems. Pass `dims`, such as (3, 3).")
    return Figure(key, dims)


def _projector(ket: Complex[Array, " d"]) -> Matrix:
    return jnp.outer(ket, ket.conj())


def _concurrence(_: Figure, sigma: Matrix) -> Matrix:
    """−(|a><a|)^Γ, for any ket whose 2 × 2 matrix of amplitudes has determinant 1."""
    values, vectors = eigh(sigma)
    root, inverse = (compose(jnp.maximum(values, _FAINT) ** p, vectors) for p in (0.5, -0.5))
    flipped = product(product(root.T, pauli_matrix("YY")), root)  # type: ignore[arg-type]
    squares, turn = eigh(product(dagger(flipped), flipped))
    signed = np.array([1, 1, 1, -1]) * jnp.sqrt(jnp.maximum(squares, 0.0))
    descent = compose(signed, product(inverse, turn))  # minus the gradient of Wootters' formula
    a = eigh(partial_transpose(descent, (2, 2), (0,)))[1][:, -1]
    determinant = jnp.maximum(jnp.abs(a[0] * a[3] - a[1] * a[2]), _FLAT)
    return -partial_transpose(_projector(a), (2, 2), (0,)) / determinant


def _negativity(figure: Figure, sigma: Matrix) -> Matrix:
    """−P^Γ, for any projector P."""
    values, vectors = eigh(partial_transpose(sigma, figure.dims, figure.cut))
    negative = (values < 0) | (np.arange(len(values)) == 0)
    return -partial_transpose(compose(1.0 * negative, vectors), figure.dims, figure.cut)


def _chsh(_: Figure, sigma: Matrix) -> Matrix:
    """2 Σ M_ab σ_a ⊗ σ_b, for any real M of rank 2 and norm 1."""
    correlations = inner(_CORRELATORS, sigma)  # type: ignore[arg-type]
    least = eigh(correlations.T @ correlations)[1][:, 0]
    kept = correlations - jnp.outer(correlations @ least, least)
    return 2 * jnp.tensordot(kept / jnp.maximum(jnp.linalg.norm(kept), _FLAT), _CORRELATORS)


def _purity(_: Figure, sigma: Matrix) -> Matrix:
    return 2 * sigma - inner(sigma, sigma) * jnp.eye(len(sigma))


def _entropy(_: Figure, sigma: Matrix) -> Matrix:
    """−log σ, for any state σ, as the relative entropy is not negative."""
    values, vectors = eigh(sigma)
    values = jnp.maximum(values, _FAINT)
    return compose(-jnp.log(values / values.sum()), vectors)


def _maximally_entangled(figure: Figure, sigma: Matrix) -> Matrix:
    left, _, right = svd(eigh(sigma)[1][:, -1].reshape(figure.dims))
    return _projector(product(left, right).ravel()) / min(figure.dims)


def _transposed_witness(figure: Figure, sigma: Matrix) -> Matrix:
    """Minus a witness for the cut. One eigenvector is predicted far better than many."""
    lowest = eigh(partial_transpose(sigma, figure.dims, figure.cut))[1][:, 0]
    return -partial_transpose(_projector(lowest), figure.dims, figure.cut)


def _fidelity_witness(figure: Figure, sigma: Matrix) -> Matrix:
    """|ψ><ψ| − α, with α the overlap of ψ with products across every cut, or across the best."""
    ket, places = eigh(sigma)[1][:, -1], np.arange(len(sigma))
    tables = [across(places, figure.dims, cut) for cut in all_cuts(len(figure.dims))]
    overlaps = []
    for shape in dict.fromkeys(table.shape for table in tables):
        parts = ket[np.array([table for table in tables if table.shape == shape])]
        overlaps.append(jax.vmap(eigh)(parts @ dagger(parts))[0][:, -1])
    choose = jnp.min if figure.name == "any" else jnp.max
    return _projector(ket) - choose(jnp.concatenate(overlaps)) * jnp.eye(len(sigma))


_TANGENTS: dict[str, Callable[[Figure, Matrix], Matrix]] = {
    "concurrence": _concurrence,
    "negativity": _negativity,
    "chsh": _chsh,
    "purity": _purity,
    "entropy": _entropy,
    "schmidt_number": _maximally_entangled,
    # These serve verdicts.
    "cut": _transposed_witness,
    "any": _fidelity_witness,
    "genuine": _fidelity_witness,
}
