"""The derivative of fits that have been found already, for `jax.grad` and its kin outside `jit`."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base import speed
from ..base.types import Flag, Matrix, Outcomes
from ..likelihood.certificates import Certificate
from ..likelihood.dual import PathPoint
from ..likelihood.problem import Problem
from ..likelihood.span import SUPPORT
from ..measurements.model import Model
from ..physics.states import held_factor, held_thermal, with_its_spectrum
from ..runtime.batching import Memory, run
from ..runtime.compiling import compiled
from ..runtime.eager_derivatives import concrete, with_derivative_of
from ..runtime.transforms import opaque, or_else
from .attempts import Plan, fallback_group, rule_for
from .derivatives import knows_its_point, on_path, with_offset
from .factor_derivative import Known
from .gibbs.exact import Gibbs, solve_exactly
from .holding import Rule, held_state
from .protocol import RULES, Solution
from .result import Fit

_PRESSED = 1e-12  # a deviance per count that no state would have if it matched the frequencies


class _Task(NamedTuple):
    rule: Rule
    any_on_path: bool  # whether the Gibbs path gave some member's state, and must give its point


def gains_from_eager_derivative(plan: Plan, model: Model) -> bool:
    """Whether the derivative costs little once the fit is known, as a long Gibbs path does not."""
    first, last = plan.attempts[0], plan.attempts[-1]
    if last._derivative not in RULES or last._regularisation is not None:
        return False
    return (
        len(plan.attempts) > 1 or last._derivative != "path" or first._shares_calls(model.operators)
    )


def with_its_derivative(
    plan: Plan, model: Model, counts: Any, fit: Fit, retried: np.ndarray, memory: Memory
) -> Fit:
    """The concrete fit as a function of the traced model and counts.

    `retried` marks the members that the plan's first attempt did not solve.
    """
    followed = np.asarray(retried | (not plan.attempts[0]._gives_point))
    rule = rule_for(plan, model)
    if not rule.on_path or held_factor(fit) is not None:
        rule = rule._replace(known=_known_of(fit, np.asarray(concrete(counts))))
    task = _Task(rule, bool(followed.any()) and rule.on_path)
    compile = partial(compiled, work_bytes=memory.work * fit.status.size)
    arguments = model, (counts, fit, followed)
    return with_derivative_of(_as_function, (task, memory), arguments, fit, compile)


def _known_of(fit: Fit, counts: np.ndarray) -> Known:
    pressed = np.asarray(fit.deviance) > _PRESSED * np.abs(counts).sum(axis=-1)
    pinned = bool(np.all(pressed & ~np.asarray(fit.can_jump)))
    if held_thermal(fit) is not None:
        return Known(pinned)
    weights = np.linalg.eigvalsh(with_its_spectrum(fit))
    rank = np.sum(weights > SUPPORT / 2, axis=-1).max()
    # A few widths serve all ranks, so that a loop over new data does not keep compiling.
    widths = (*speed.STATIC_RANKS, math.inf)
    return Known(pinned, int(min(next(own for own in widths if own >= rank), weights.shape[-1])))


def _as_function(task: _Task, memory: Memory, model: Model, members: tuple) -> Fit:
    return run(_of_one, task, model, members, members[0].shape[:-1], memory)


def _of_one(task: _Task, model: Model, member: tuple[Outcomes, Fit, Flag]) -> Fit:
    counts, fit, followed = member
    model, counts, input_status = model.screen(counts)
    pooled, bad = model.operators.pooled(counts), input_status != 0
    certificate = Certificate(fit.gap, fit.gamma, fit.entropy_gap, fit.can_jump)
    found = Solution(None, fit.status, fit.steps, certificate=certificate, factor=held_factor(fit))
    if (thermal := held_thermal(fit)) is not None:
        rows, finite = (
            jnp.append(1.0, fit.probabilities),
            jnp.isfinite(jnp.asarray(fit.hamiltonian)),
        )
        found = found._replace(thermal=thermal, probabilities=rows, full_rank=finite.all())
    elif found.factor is None:
        found = found._replace(rho=fit.rho)
        if task.rule.on_path:
            find = opaque(partial(_point_of, task.any_on_path), in_turn=False)
            found = found._replace(point=find(Problem.of(model, pooled), fit.rho, followed))
    return fit._replace(
        **held_state(task.rule, model, pooled, found, bad).fields(model, counts, bad)
    )


def _point_of(any_on_path: bool, problem: Problem, rho: Matrix, followed: Flag) -> PathPoint:
    def follow(problem: Problem) -> PathPoint:
        return with_offset(solve_exactly(problem, jnp.array(False)).point, problem.dim)

    if not knows_its_point(problem.model):
        return opaque(follow, in_turn=not Gibbs()._shares_calls(problem.operators))(problem)
    point = on_path(problem, rho)
    if not any_on_path:
        return point
    return or_else(~followed, point, follow, problem, group=fallback_group(Gibbs(), problem.model))
