"""`estimate`: check the input, choose a plan, and run it over the batch."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Complex, Float

from ..base import speed
from ..base.checks import as_key, is_traced, require_memory
from ..base.status import GAP_TOLERANCE, Caution, raise_on_bad_input
from ..base.types import Counts, Factor, Key
from ..likelihood.certificates import entropy_shortfall, gap
from ..measurements.base import Measurement, as_states
from ..measurements.cost import needs_kernels, with_usual_size, without_empty_settings
from ..measurements.model import Model
from ..measurements.operators import OperatorMap
from ..measurements.process import loss_warning
from ..measurements.shots import as_one_problem
from ..native.call import lacks_kernels, warn_if_slow
from ..physics.measures import entropy_of, over_states
from ..physics.states import held_factor, held_thermal, trimmed, with_width
from ..runtime.batching import Memory, is_on_one_device, one_by_one, run
from ..runtime.compiling import is_eager, is_one_off
from ..runtime.devices import device_of, where_the_data_are
from ..runtime.eager_derivatives import concrete, is_differentiated_eagerly
from ..runtime.members import members_at
from ..runtime.precision import any_precision
from ..runtime.waiting import SOLVING, say, waiting
from .attempts import (
    Member,
    Plan,
    better_of,
    estimate_one,
    first_success,
    needs_another_attempt,
    next_round,
    plan_for,
    runs_together,
)
from .eager_derivative import gains_from_eager_derivative, with_its_derivative
from .protocol import Method, Start
from .result import Fit, joined


@any_precision
@where_the_data_are
def estimate(
    measurement: Measurement,
    counts: Counts,
    *,
    method: str | Method = "auto",
    key: Key = None,
    mesh: Mesh | None = None,
) -> Fit:
    """Return the state of largest entropy among those of largest likelihood.

    Args:
        measurement: The outcomes, such as `POVM`, `Projectors` or `Pauli`; or a `Process` or
            a `Detector`.
        counts: One number per outcome. Leading axes are a batch, and broadcast against those of
            the measurement. Fractional counts and exact probabilities are fine.
        method: A name, or a method object that carries options. "linear" is linear inversion,
            which is neither the likeliest state nor the most mixed.
        key: Randomness for the methods that draw witnesses or samples. The default is a fixed key.
        mesh: Devices over which to split the batch.

    Raises:
        ValueError: On bad concrete input. Under a trace, the member's `status` says it instead.

    Examples:
        >>> fit = jm.estimate(jm.Pauli(["ZZ", "XX"]), [50, 0, 0, 50, 50, 0, 0, 50])
        >>> print(fit.converged, f"{jm.fidelity(fit.rho, 'bell'):.6f}")
        True 1.000000
    """
    measurement, counts = as_one_problem(measurement, counts)
    return estimate_from(None, measurement, counts, method, as_key(key), mesh)


def estimate_from(
    near: Fit | None, measurement: Measurement, counts: Any, method: Any, key: Key, mesh: Any
) -> Fit:
    """The fit of checked counts, by a method that may start from the fits `near`."""
    model = measurement._model
    fewer, kept = without_empty_settings(model, counts)
    one_off = is_one_off() and is_eager(fewer, kept)
    resized, kept = with_usual_size(fewer, kept) if one_off else (fewer, kept)
    bare = method._bare(resized) if isinstance(method, Method) else resized.bare()
    fit = _estimate(near, bare, kept, method, key, mesh)
    if fewer is not model:
        fit = fit._replace(probabilities=jnp.maximum(measurement.probabilities(fit.rho), 0.0))
    elif resized is not model:
        fit = fit._replace(probabilities=np.asarray(fit.probabilities)[..., : model.outcomes])
    raise_on_bad_input(fit.status)
    if not is_traced(fit) and (warning := model_warning(model, counts, fit)):
        warnings.warn(warning, Caution, stacklevel=4)
    return fit if held_factor(fit) is None else fit._replace(factor=trimmed(fit.factor))


def model_warning(model: Model, counts: Any, fit: Fit) -> str | None:
    """A doubt about the model that the test of fit need not show."""
    return model.system.warning(fit) or loss_warning(model, counts)


def _estimate(
    near: Fit | None, model: Model, counts: Array, method: str | Method, key: Key, mesh: Mesh | None
) -> Fit:
    shape, operators = counts.shape[:-1], model.operators
    asked = method if isinstance(method, Method) else None
    method, option = asked._with_traced_option() if asked else (method, None)
    differentiated = is_differentiated_eagerly(model, counts, key)
    differentiated = differentiated and gains_from_eager_derivative(plan_for(method, model), model)
    known = concrete((model, counts, key, near)) if differentiated else (model, counts, key, near)
    eager = (differentiated or is_eager(known)) and counts.size > 0 and not is_traced(known)
    eager = eager and (not shape or is_on_one_device(known[1], shape, mesh))
    plan = plan_for(method, model, eager)
    task = f"Fitting {model.outcomes} outcomes in dimension {model.dim} by {plan.name}"
    require_memory(_work_bytes(plan, operators), task, plan.attempts[0]._smaller)
    if needs_kernels(operators) and lacks_kernels():
        warn_if_slow()

    width = plan.attempts[0]._start_width(operators)
    if not eager:
        member = Member(counts, _for_all(_starts(near, width), shape, width))
        fit = _run(plan, (model, key, option), member, mesh)
    else:
        with jax.core.eval_context():
            shared, factors = (known[0], known[2], option), _starts(known[3], width)
            fit, retried = _attempt_by_attempt(plan, shared, known[1], factors)
        if differentiated:
            fit = with_its_derivative(plan, model, counts, fit, retried, _memory(plan, operators))
    return fit._replace(details=asked._own_details(fit.details)) if asked else fit


def _starts(near: Fit | None, width: int) -> Any:
    """The factors of nearby fits, if the first attempt can start from them."""
    return near.factor if near is not None and width and not held_thermal(near) else None


def _for_all(factors: Any, shape: tuple[int, ...], width: int) -> Any:
    if factors is None:
        return None
    return jnp.broadcast_to(with_width(factors, width), (*shape, factors.shape[-2], width))


def _attempt_by_attempt(
    plan: Plan, shared: tuple, counts: Array, factors: Any
) -> tuple[Fit, np.ndarray]:
    """The fits of concrete counts, and which were retried. Only those compile a fallback."""
    shape, operators, first = counts.shape[:-1], shared[0].operators, plan.attempts[0]
    singly = is_one_off() and math.prod(shape) <= speed.MEMBERS_WORTH_A_PROGRAM
    width, alone = first._start_width(operators), len(plan.attempts) == 1
    # On a CPU, `run` itself takes in turn the members of a lone attempt that needs no start.
    if singly or not shape or not (runs_together(first, operators) or (alone and not width)):
        return _member_by_member(plan, shared, counts, factors)

    fit = _run(Plan(plan.name, (first,)), shared, Member(counts, _for_all(factors, shape, width)))
    if alone:
        return fit, np.zeros(shape, bool)
    retried = needs_another_attempt(fit)
    if not (count := retried.sum()):
        return fit, retried
    failed = np.nonzero(retried)
    rest, rows = Plan(plan.name, plan.attempts[1:]), np.asarray(counts)[failed]
    theirs, group = members_at(shared, shape, failed), None
    if runs_together(rest.attempts[0], operators):
        group = speed.FEW_FALLBACKS if count < speed.MANY_FALLBACKS else speed.MANY_FALLBACKS
        later = _run(rest, theirs, Member(rows), together=group)
    else:
        later = _member_by_member(rest, theirs, rows, None)[0]
    merged, later = jax.tree.map(np.array, (fit, later))
    kept = better_of(jax.tree.map(lambda a: a[failed], merged), later)
    for whole, own in zip(*map(jax.tree.leaves, (merged, kept))):
        whole[failed] = own
    return jax.device_put(merged, device_of(counts)), retried


def _member_by_member(
    plan: Plan, shared: tuple, counts: Any, factors: Any
) -> tuple[Fit, np.ndarray]:
    """One program for each attempt serves all members, and the single fit too."""
    shape, operators = counts.shape[:-1], shared[0].operators

    retried = np.zeros(shape, bool)

    def attempt(method: Method, index: tuple, start: Start) -> tuple[Fit, Factor | None]:
        retried[index] = method is not plan.attempts[0]
        own: Any = None
        if width := method._start_width(operators):
            own = np.zeros((operators.dim, 1), complex) if start.factor is None else start.factor
            own = with_width(np.asarray(own), width)  # zeros are no start, in the same program
        theirs, row = (members_at(shared, shape, index), rows[index]) if shape else (shared, counts)
        with waiting():
            member = _after_its_rounds(method, theirs, Member(row, own), report=not shape)
            fit = _run(Plan(plan.name, (method,)), theirs, member)
        return fit, held_factor(fit)

    def solve(index: tuple) -> Fit:
        factor: Any = None if factors is None else factors[index]
        return first_success(attempt, plan.attempts, index, Start(np.False_, None, factor))

    if factors is not None:
        factors = np.broadcast_to(factors, shape + factors.shape[-2:])
    if not shape:
        return solve(()), retried
    rows = np.asarray(counts)
    work, size = _work_bytes(plan, operators), plan.attempts[0]._result_bytes(operators)
    return one_by_one(solve, joined, counts, Memory(work, size)), retried


def _after_its_rounds(method: Method, shared: tuple, member: Member, report: bool) -> Member:
    """Run a long search one round at a time, so that it can be watched and interrupted."""
    operators = shared[0].operators
    if not method._has_long_rounds(operators):
        return member
    memory = Memory(method._work_bytes(operators), 0)
    state = run(next_round, method, shared, member, (), memory)
    while not state.done:
        state = run(next_round, method, shared, Member(member.counts, None, state), (), memory)
        if report:
            say(f"{SOLVING}: {state.progress()}")
    return Member(member.counts, None, state)


def _run(
    plan: Plan, shared: tuple, member: Member, mesh: Any = None, together: int | None = None
) -> Fit:
    memory, shape = _memory(plan, shared[0].operators), member.counts.shape[:-1]
    return run(estimate_one, plan, shared, member, shape, memory, mesh, together)


def _memory(plan: Plan, operators: OperatorMap) -> Memory:
    return Memory(_work_bytes(plan, operators), plan.attempts[-1]._result_bytes(operators))


def _work_bytes(plan: Plan, operators: OperatorMap) -> float:
    return max(attempt._work_bytes(operators) for attempt in plan.attempts)


@any_precision
@where_the_data_are
def entropy_gap(
    measurement: Measurement, counts: Counts, rho: Complex[ArrayLike, "*batch d d"]
) -> Float[Array, "..."]:
    """An upper bound on the entropy of the MLME state, less that of ρ. Leading axes broadcast.

    For a state in the ML set, the trace distance to the MLME state is at most √(entropy_gap/2).
    A state whose `gap` is above 1e-8 is not in that set, and gets log D − S(ρ).

    Examples:
        >>> m, counts = jm.Pauli(["Z"]), [50, 50]
        >>> plus = np.full((2, 2), 0.5)
        >>> print(f"{jm.entropy_gap(m, counts, plus):.4f}")
        0.6931
    """
    # A small likelihood gap does not show that a state is near the ML set, as nearly dependent
    # operators hardly tell states apart. So the bound comes from the estimate's own certificate.
    own_gap, fit = gap(measurement, counts, rho), estimate(measurement, counts)
    usable = (own_gap <= GAP_TOLERANCE) & fit.converged
    own_entropy = over_states(entropy_of, as_states(rho, measurement.dim))
    excess = entropy_shortfall(own_entropy, fit.entropy + fit.entropy_gap, usable, measurement.dim)
    return jax.lax.stop_gradient(jnp.where(jnp.isnan(own_gap), jnp.nan, excess))
