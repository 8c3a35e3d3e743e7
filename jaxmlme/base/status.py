"""How a calculation ended. Results store these codes as integer arrays, so they can be traced."""

from enum import IntEnum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Int

GAP_TOLERANCE = 1e-8  # with a larger gap, a state does not count as one of maximum likelihood
ENTROPY_TOLERANCE = 1e-6  # with a larger entropy gap, its entropy does not count as certified


class Caution(UserWarning):
    """The category of jaxmlme's warnings, each of which is a doubt about a result.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", jm.Caution)  # any doubt now raises
        ...     fit = jm.estimate(jm.Pauli(["Z"]), [70, 30])
    """


class Status(IntEnum):
    """Compare with a result's `status`, or read `Status(int(fit.status)).message`.

    Examples:
        >>> jm.Status(0).message
        'Converged.'
    """

    CONVERGED = 0
    REDUCED_ACCURACY = 1
    BUDGET_EXHAUSTED = 2
    SDP_FAILED = 3
    GAP_ESTIMATED = 4
    SAMPLED = 5
    INVALID_COUNTS = 10
    INVALID_OPERATORS = 11
    IMPOSSIBLE_OUTCOME = 12
    NOT_CONCAVE = 13
    INVALID_OBSERVABLE = 14
    NOT_COUNTS = 15

    @property
    def message(self) -> str:
        """The cause and, where there is one, the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.REDUCED_ACCURACY: "The solver stopped short of full accuracy. Read the certificates "
    "before you use the result.",
    Status.BUDGET_EXHAUSTED: "The solver ran out of steps. Raise the method's budget.",
    Status.SDP_FAILED: "A semidefinite program failed or was inaccurate. Try the other solver.",
    Status.GAP_ESTIMATED: "The solver finished, but its gap is an estimate and no proof, since the "
    "proof needs a D × D matrix. Raise JAXMLME_MEMORY_GIB to make room for one.",
    Status.SAMPLED: "The solver finished, but its traces come from a sample, so nothing is "
    "certified. `details.sampling_error` is the error of each fitted mean.",
    Status.INVALID_COUNTS: "The counts are negative, not finite or all zero. Pass raw counts, "
    "with 0 for outcomes never seen.",
    Status.INVALID_OPERATORS: "An outcome operator is not finite, Hermitian and positive. Check "
    "how the measurement is built.",
    Status.IMPOSSIBLE_OUTCOME: "There are counts on an outcome whose operator is zero, so no "
    "state can produce it. Check the order of the counts, or model the background in the "
    "operators.",
    Status.NOT_CONCAVE: "The settings sum to operators that are not proportional to each other, "
    "so the likelihood is not concave and no fit can be certified. Put all outcomes in one "
    "group (settings=None), with each operator scaled by its exposure.",
    Status.INVALID_OBSERVABLE: "An observable is not finite and Hermitian. Use (A + A†)/2.",
    Status.NOT_COUNTS: "These look like probabilities, and a confidence level needs counts. "
    "Pass the raw counts, or confidence=None for exact probabilities.",
}


def first_failure(*checks: Any) -> Int[Array, "..."]:
    """The first failure among earlier statuses and (failed, code) pairs, or CONVERGED."""
    status = jnp.int32(Status.CONVERGED)
    for check in reversed(checks):
        failed, code = check if isinstance(check, tuple) else (check != 0, check)
        status = jnp.where(failed, jnp.asarray(code, jnp.int32), status)
    return status


def is_bad_input(status: Any) -> Any:
    return status >= int(Status.INVALID_COUNTS)


def raise_on_bad_input(status: Int[Array, "..."]) -> None:
    """Raise if a concrete status reports bad input. A traced one is left for the caller."""
    if isinstance(status, Tracer):
        return
    codes = np.asarray(status)
    if is_bad_input(codes.max(initial=0) if codes.ndim else int(codes)):
        index = tuple(int(i) for i in np.argwhere(is_bad_input(codes))[0])
        where = f"Batch member {list(index)}: " if index else ""
        raise ValueError(where + Status(int(codes[index])).message)
