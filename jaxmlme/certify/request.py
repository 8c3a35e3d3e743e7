"""The one pipeline of a claim: check the request, summarise the data, and then make the claim.

For one data set outside `jit`, the summary and the claim are programs of their own. A second claim
about the same data then compiles only its own part.
"""

import math
import numbers
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..base import policy
from ..base.checks import as_numbers, is_traced, require_hermitian, require_memory
from ..base.status import Status, first_failure, is_bad_input
from ..base.types import Integer, Outcomes
from ..matrices import hermitian_part
from ..measurements.base import for_each_member
from ..measurements.cost import span_bytes
from ..measurements.model import Model
from ..measurements.operators import are_hermitian
from ..physics.paulis import with_paulis
from ..runtime.batching import Core, Memory, run
from ..runtime.compiling import is_eager
from ..runtime.members import PerMember, batch_of, per_member
from ..runtime.transforms import without_derivative
from ..sdp.sets import program_bytes, require_solver
from .confidence.means import ROUTES
from .confidence.statistics import CountStatistics, Terms
from .ml_set_fit import MLSetFit, fit_ml_set

ClaimInput = MLSetFit | CountStatistics


class Request(NamedTuple):
    """The static options of a call. Those that are arrays are in `Terms`."""

    confidence: float | None
    solver: str
    stated: bool  # whether the user gave a tolerance
    nuisances: int  # a background and a calibration each take some of the risk
    members: int = 1  # of a batch, which share the risk
    leeway: bool = False  # whether a tolerance or a calibration may have to be allowed for

    @property
    def risk(self) -> float:
        """The risk that is left for the counts themselves."""
        assert self.confidence is not None
        return (1 - self.confidence) * (1 - policy.NUISANCE_RISK * self.nuisances) / self.members


def as_request(
    model: Model,
    confidence: Any,
    solver: str,
    tolerance: Any = None,
    key: Any = None,
    members: int = 1,
) -> tuple[Request, Terms | None]:
    """The checked options of any claim. Over the ML set there are no terms."""
    require_solver(solver)
    tolerance = _as_tolerance(tolerance)
    if key is not None and not hasattr(key, "dtype"):
        raise ValueError(f"`key` is {key!r}. Pass a key such as jax.random.key(1), or None.")
    if confidence is None:
        if is_traced(tolerance) or tolerance:
            raise ValueError(
                "The ML set takes the operators as exact. Pass a confidence level too."
            )
        return Request(None, solver, tolerance is not None, 0), None
    if not isinstance(confidence, numbers.Real) or not 0 < float(confidence) < 1:
        raise ValueError(
            f"`confidence` is {confidence!r}. Pass a Python number between 0 and 1, such as "
            "0.95, or None for the ML set."
        )
    if reason := model.noise.why_no_level:
        raise ValueError(reason)
    caveats, risk = model.caveats, policy.NUISANCE_RISK * (1 - float(confidence)) / members
    background = None if caveats.background is None else (caveats.background, risk)
    calibration = None if caveats.calibration is None else (*caveats.calibration, risk)
    nuisances = (background is not None) + (calibration is not None)
    terms = Terms(math.nan if tolerance is None else tolerance, key, background, calibration)
    stated = tolerance is not None
    leeway = not stated or is_traced(tolerance) or bool(tolerance or calibration)
    return Request(float(confidence), solver, stated, nuisances, members, leeway), terms


def _as_tolerance(tolerance: Any) -> Any:
    if tolerance is None or is_traced(tolerance):
        return tolerance
    number = np.asarray(tolerance)[()]
    if not isinstance(number, numbers.Real) or not 0 <= float(number) <= 1:
        raise ValueError(
            f"`tolerance` is {tolerance!r}. Pass a number from 0 to 1, such as 0.02 for 2%, "
            "or None to infer it from the counts."
        )
    return float(number)


def tries_direct_bounds(model: Model) -> bool:
    """Whether means in the measured span are bounded without a split of the data."""
    return ROUTES[model.noise.claim_route].tries_direct_bounds(model)


def sdp_bytes(model: Model, *, variables: int = 0, blocks: int = 1) -> float:
    """The memory of one member's program over the ML set. Too much is refused here."""
    size = program_bytes(model.dim, 1 + model.outcomes + variables, blocks)
    needed = max(size, span_bytes(model.operators))
    task = f"This program, with {model.outcomes} outcomes in dimension {model.dim},"
    require_memory(needed, task, "Analyse fewer subsystems, or bring your own witness")
    return needed


def run_claim(
    claim: Core,
    task: Hashable,
    given: Any,
    data: tuple,
    memory: Memory,
    *,
    betting: bool = False,
    settled: Callable[[Any, Any], Hashable] = lambda task, _: task,
) -> Any:
    """Call `claim(task, given, summary)` for each member. `data` is a model, counts and terms.

    With `betting`, bets are sure to be needed, so the summary already holds the splits. Where
    the summary is known first, `settled(task, summary)` may leave out what is then not needed.
    """
    model, counts, terms = data
    shared = model.bare(), terms
    counts = for_each_member(counts, "the observables", batch_of(given))
    execute = partial(run, shape=counts.shape[:-1], memory=memory)
    if counts.ndim > 1 or not is_eager(shared, given, counts):
        return execute(_summarise_and_claim, (betting, claim, task), (shared, given), counts)
    summary = execute(_summarise, betting, shared, counts)
    return execute(claim, settled(task, summary), given, summary)


def _summarise(betting: bool, shared: tuple[Model, Terms | None], counts: Outcomes) -> ClaimInput:
    model, terms = shared
    if terms is None:
        return fit_ml_set(*model.screen(counts))
    message = "Only bounds over the ML set have derivatives. Pass confidence=None."
    model, counts = without_derivative((model, counts), message)
    return ROUTES[model.noise.claim_route].summarise(*model.screen(counts), terms, betting)


def _summarise_and_claim(options: tuple, shared: tuple, counts: Outcomes) -> Any:
    betting, claim, task = options
    return claim(task, shared[1], _summarise(betting, shared[0], counts))


def as_observables(observables: Any, dim: int, name: str) -> Any:
    """One matrix, (D, D), or several, (k, D, D). With further axes, each member has its own."""
    if isinstance(observables, PerMember):
        return observables
    given = as_numbers(with_paulis(observables, dim), name)
    if given.ndim < 2 or given.shape[-2:] != (dim, dim) or not given.size:
        raise ValueError(
            f"`{name}` has shape {given.shape}, but the measurement has dimension {dim}. Pass "
            f"matrices of shape (k, {dim}, {dim}), or (*batch, k, {dim}, {dim})."
        )
    require_hermitian(given, name)
    return per_member(given.astype(complex), 3)


def screen_observables(observables: Array, status: Integer) -> tuple[Array, Integer]:
    valid = are_hermitian(lax.stop_gradient(observables))
    status = first_failure(
        (is_bad_input(status), status), (~valid, Status.INVALID_OBSERVABLE), status
    )
    return hermitian_part(jnp.where(valid, observables, 0.0)), status
