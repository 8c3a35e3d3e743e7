"""Outcomes that are given as positive operators, or as kets."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike, Complex

from ..base.checks import (
    as_numbers,
    is_traced,
    require_hermitian,
    require_host_memory,
    tolerance_for,
)
from ..physics.systems import System
from .base import HeldArray, Measurement, copied
from .model import Grouping
from .operators import DenseOperators, Kets, OperatorMap


class POVM(Measurement):
    """Positive operators of shape (outcomes, D, D). They need not sum to the identity.

    `settings` gives one integer per outcome; outcomes counted in the same run share one.
    Leading axes are a batch of measurements, which share their settings.

    Examples:
        >>> m = jm.POVM([np.diag([0.9, 0.2]), np.diag([0.1, 0.8])])
        >>> print(m.probabilities(np.eye(2) / 2))
        [0.55 0.45]
    """

    operators = HeldArray(3)
    _static = ("_tolerance",)

    def __init__(self, operators: Complex[ArrayLike, "*batch m d d"], settings: Any = None) -> None:
        given = as_numbers(operators, "operators")
        if given.ndim < 3 or given.shape[-2] != given.shape[-1] or 0 in given.shape:
            raise ValueError(
                f"`operators` has shape {given.shape}. Pass square matrices as (outcomes, D, D), "
                "or kets to jm.Projectors."
            )
        require_host_memory(64 * given.size, "These operators", "Use jm.Projectors or jm.Pauli")
        self._tolerance = tolerance_for(given)
        if not is_traced(given):
            require_hermitian(given, "operators")
            require_positive_operators(np.asarray(given), "operators", self._tolerance)

        grouping = Grouping(settings, given.shape[-3])
        super().__init__(grouping, System(), operators=copied(given, complex))

    def _operators(self) -> OperatorMap:
        return DenseOperators(self._marked["operators"], positive_within=self._tolerance)


def require_positive_operators(operators: np.ndarray, name: str, tolerance: float) -> None:
    values = np.linalg.eigvalsh(operators.astype(complex))
    for place in np.argwhere(values[..., 0] < -tolerance * np.abs(values).max(axis=-1))[:1]:
        raise ValueError(
            f"`{name}{place.tolist()}` is not positive: it has the eigenvalue "
            f"{values[*place, 0]:.3g}. Pass outcome operators, not observables; a ±1 observable "
            "P has the outcomes (1 ± P)/2."
        )


class Projectors(Measurement):
    """Outcomes Π_j = |ket_j><ket_j|, from kets of shape (outcomes, D).

    Kets are not normalised: a ket's squared norm is its efficiency times its exposure.
    Leading axes are a batch of measurements, which share their settings.

    Examples:
        >>> print(jm.Projectors([[1, 0], [0.6, 0.8]]).probabilities(np.diag([1, 0])))
        [1.   0.36]
    """

    kets = HeldArray(2)

    def __init__(self, kets: Complex[ArrayLike, "*batch m d"], settings: Any = None) -> None:
        given = as_numbers(kets, "kets")
        if given.ndim == 3 and given.shape[2] == 1:
            given = given[..., 0]
        if given.ndim < 2 or 0 in given.shape:
            raise ValueError(
                f"`kets` has shape {given.shape}. Pass one ket per row, as (outcomes, D), or "
                "matrices to jm.POVM."
            )
        if not is_traced(given) and not np.isfinite(np.asarray(given)).all():
            raise ValueError("`kets` holds NaN or infinity. Pass finite amplitudes.")
        super().__init__(Grouping(settings, given.shape[-2]), System(), kets=copied(given, complex))

    def _operators(self) -> OperatorMap:
        return Kets(self._marked["kets"])
