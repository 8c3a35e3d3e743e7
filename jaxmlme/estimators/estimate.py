"""`estimate`: validate, batch, solve, then certify."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ..base.checks import is_traced, require_memory
from ..base.status import Caution, Status, raise_on_bad_input
from ..likelihood.problem import as_counts, with_usual_size, without_empty_settings
from ..measurements.base import Measurement
from ..native.call import warn_if_slow
from ..physics.states import Factors, held_factor, with_width
from ..registers.marginals import ordinary
from ..runtime import transforms
from ..runtime.batching import is_plain, one_by_one, run
from ..runtime.compiling import is_eager, is_one_off
from .attempts import Plan, estimate_one, is_improvement
from .choice import choose
from .protocol import Method
from .result import Fit, changed, joined, warning_on, without_padding

_WORTH_KERNELS = 128  # the dimension from which a user would notice their absence
_WORTH_A_PROGRAM = 3000  # members, which take as long one by one as compiling for a batch does


def estimate(
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    *,
    method: str | Method = "auto",
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> Fit:
    """Return the state of largest entropy among those of largest likelihood.

    Args:
        measurement: The outcomes, such as `POVM`, `Projectors` or `Pauli`; or a `Process` or
            a `Detector`.
        counts: One number per outcome; leading axes are a batch. Fractional counts and exact
            probabilities are fine.
        method: A name, or a method object that carries options.
        key: Randomness for the methods that draw witnesses. The default is a fixed key.
        mesh: Devices over which to split the batch.

    Raises:
        ValueError: On bad concrete input. Under a trace, the member's `status` says it instead.

    Examples:
        >>> fit = jm.estimate(jm.Pauli(["ZZ", "XX"]), [50, 0, 0, 50, 50, 0, 0, 50])
        >>> print(fit.converged, f"{jm.fidelity(fit.rho, 'bell'):.6f}")
        True 1.000000
    """
    measurement, counts = ordinary(measurement, counts)
    return estimate_from(None, measurement, counts, method, key, mesh)


def estimate_from(
    near: Fit | None,
    measurement: Measurement,
    counts: Float[ArrayLike, "*batch m"],
    method: str | Method,
    key: PRNGKeyArray | None = None,
    mesh: Mesh | None = None,
) -> Fit:
    """`estimate`, by a method that may start from the fits `near`. Their batch axes broadcast."""
    counts = as_counts(measurement, counts)
    fewer, kept = without_empty_settings(measurement, counts)
    one_off = is_one_off() and is_eager(fewer, kept)
    usual = with_usual_size(fewer, kept) if one_off else (fewer, kept)
    fit = _estimate(near, *usual, method, key, mesh)
    if fewer is not measurement:
        fit = changed(fit, probabilities=jnp.maximum(measurement.probabilities(fit.rho), 0.0))
    elif usual[0] is not measurement:
        fit = changed(fit, probabilities=np.asarray(fit.probabilities)[..., : counts.shape[-1]])
    if measurement._lossy:
        fit = changed(fit, sides=measurement._sides, lossy=True)
    raise_on_bad_input(fit.status)
    if not is_traced(fit.status, counts, measurement) and (
        warning := warning_on(measurement, counts, fit)
    ):
        warnings.warn(warning, Caution, stacklevel=3)
    return without_padding(fit)


def _estimate(
    near: Fit | None,
    measurement: Measurement,
    counts: Array,
    method: str | Method,
    key: PRNGKeyArray | None,
    mesh: Mesh | None,
) -> Fit:
    shape, validated, data = counts.shape[:-1], measurement._validated, measurement._as_data()
    eager = is_eager(measurement, counts) and (not shape or is_plain(counts, shape, mesh))
    singly = eager and is_one_off() and math.prod(shape) <= _WORTH_A_PROGRAM
    chosen = choose(method, measurement, 1 if singly else eager * math.prod(shape))
    plan = Plan(chosen, chosen._attempts(data), validated)
    task = f"Fitting {data.outcomes} outcomes in dimension {data.dim} by {chosen._name}"
    require_memory(_work_bytes(plan, data), task, "Use method='auto' or fewer outcomes")
    if data._sitewise and data.dim >= _WORTH_KERNELS and transforms.on_cpu():
        warn_if_slow()
    shared = data, (jax.random.key(0) if key is None else key) if chosen._random else None
    width = plan.attempts[0]._start_width(data)
    start = near.factor if near is not None and width else None
    if not (eager and (width or singly) and math.prod(shape)):
        if start is not None:
            start = jnp.broadcast_to(with_width(start, width), (*shape, data.dim, width))
        return _run(plan, shared, counts, start, mesh)
    if not shape:
        return _attempt_by_attempt(plan, shared, counts, start)

    # One program serves all members and the single fit, and no fallback is compiled unless needed.
    rows, starts = np.asarray(counts), None
    if start is not None:
        starts = np.broadcast_to(start, shape + start.shape[-2:])

    def solve(index: tuple[int, ...]) -> Fit:
        own = None if starts is None else starts[index]
        return _attempt_by_attempt(plan, shared, rows[index], own)

    size, work_bytes = _result_bytes(plan.attempts[0], data), _work_bytes(plan, data)
    return one_by_one(solve, joined, counts, work_bytes=work_bytes, result_bytes=size)


def _attempt_by_attempt(plan: Plan, shared: tuple, counts: Array, start: Factors | None) -> Fit:
    measurement, best = shared[0], None
    for attempt in plan.attempts:
        own: Any = None
        if width := attempt._start_width(measurement):  # zeros are no start, in the same program
            own = np.zeros((measurement.dim, width), complex)
            own = own if start is None else with_width(np.asarray(start), width)
        fit = _run(plan._replace(attempts=(attempt,)), shared, counts, own, None)
        if best is not None:
            steps = best.steps + fit.steps
            fit = changed(fit if is_improvement(fit, fit.gap, best.gap) else best, steps=steps)
        if int(fit.status) != Status.REDUCED_ACCURACY:
            return fit
        best, start = fit, start if held_factor(fit) is None else fit.factor
    return fit


def _run(plan: Plan, shared: tuple, counts: Array, start: Factors | None, mesh: Mesh | None) -> Fit:
    sizes = {
        "work_bytes": _work_bytes(plan, shared[0]),
        "result_bytes": _result_bytes(plan.attempts[-1], shared[0]),
    }
    return run(estimate_one, plan, shared, (counts, start), counts.shape[:-1], mesh=mesh, **sizes)


def _work_bytes(plan: Plan, measurement: Measurement) -> float:
    return max(attempt._work_bytes(measurement) for attempt in plan.attempts)


def _result_bytes(method: Method, measurement: Measurement) -> float:
    columns = method._start_width(measurement) if method._keeps_factor else measurement.dim
    return 16 * measurement.dim * columns + 8 * measurement.outcomes + 64
