"""From `method=` to the attempts that are made, and from one problem's counts to its `Fit`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from ..base import policy, speed
from ..base.checks import array_module, memory_limit
from ..base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE, Status, first_failure
from ..base.types import Factor, Matrix, Outcomes, Scalar
from ..likelihood import certificates
from ..likelihood.misfit import goodness_of, is_misfit
from ..likelihood.problem import Problem
from ..measurements.cost import (
    favours_factor,
    has_weak_test,
    is_affordable,
    is_quick,
    quickest,
    suits_lanes,
)
from ..measurements.model import Model
from ..measurements.operators import OperatorMap
from ..native.call import lacks_kernels
from ..physics.measures import entropy_of
from ..physics.states import matrix_of, with_width
from ..physics.thermal import of_low_rank
from ..runtime.devices import device_plan
from ..runtime.transforms import opaque, or_else, select, without_derivative
from .derivatives import knows_its_point, on_path, with_offset
from .factored.likelihood import MaximumLikelihood
from .factored.method import Factored
from .gibbs import matrix_free
from .gibbs.exact import Gibbs, solve_exactly
from .gibbs.hamiltonian import distinct_means
from .holding import Rule, held_state
from .lanes import AcrossLanes
from .linear import LinearInversion
from .paper import SDP, PatternSearch, SteepestAscent
from .protocol import RULES, Method, Solution, Start
from .result import BOTH, Fit

MOST_EXACT_QUBITS = 14  # each further qubit costs four times as much
_TRIAL_GAP, _TRIAL_GAMMA = 1e-10, 2e-6  # with these, a trial is as exact as the Gibbs path
_METHODS = Gibbs(), Factored(), SDP(), PatternSearch(), SteepestAscent(), MaximumLikelihood()
METHODS_BY_NAME: dict[str, Method] = {own._name: own for own in (*_METHODS, LinearInversion())}
Attempted = TypeVar("Attempted", Fit, Solution)
Attempt = Callable[[Method, Any, Start], tuple[Attempted, Factor | None]]


class Plan(NamedTuple):
    """The static part of a fit's program."""

    name: str  # for `fit.method`; it depends on the model, and never on how the call is made
    attempts: tuple[Method, ...]


@dataclass(frozen=True, kw_only=True)
class _Trial(Factored):
    """The factored method, whose answer is kept only if its certificates are tight."""

    _gives_point = True

    def _solve(self, problem: Problem, start: Start) -> Solution:
        trial, decided = self._both_stages(problem.with_kernels(), start)
        found = trial.certificate
        tight = (found.gap < _TRIAL_GAP) & (found.gamma < _TRIAL_GAMMA)
        kept = (trial.status == 0) & tight & (found.entropy_gap < ENTROPY_TOLERANCE) & decided
        status = first_failure((~kept, Status.REDUCED_ACCURACY))
        point = on_path(problem, trial.rho) if knows_its_point(problem.model) else None
        return trial._replace(status=status, point=point)


def plan_for(method: str | Method, model: Model, eager: bool = False) -> Plan:
    """The plan of a call. If it is `eager`, only the attempts that are needed are compiled."""
    if isinstance(method, Method):
        chosen = method
    elif not isinstance(method, str) or method not in (*METHODS_BY_NAME, "auto", BOTH):
        raise ValueError(
            f"`method` is {method!r}. Choose one of auto, {', '.join(METHODS_BY_NAME)}, or pass a "
            "method object such as jm.Gibbs()."
        )
    elif method == "auto":
        return _auto(model, eager)
    elif method == BOTH:
        Factored()._require_supported(model)
        return _factored_first()
    else:
        chosen = METHODS_BY_NAME[method]
    chosen._require_supported(model)
    if isinstance(chosen, Gibbs) and model.operators.strings and not chosen.regularisation:
        attempts = _for_strings(chosen, model.operators, eager)
        return Plan(chosen._name if chosen.samples else BOTH, attempts)
    return Plan(chosen._name, chosen._attempts(model.operators))


def _for_strings(gibbs: Gibbs, operators: Any, eager: bool) -> tuple[Method, ...]:
    """exp(H)/Z; then a factor, if no state matches the means; then the dense path, if it fits."""
    strings = operators.strings
    qubits = strings.qubits
    if strings.is_identity.all():
        raise ValueError("Every string is the identity, which says nothing. Add another.")
    if qubits > MOST_EXACT_QUBITS and not gibbs.samples:
        raise ValueError(
            f"Exact traces stop at {MOST_EXACT_QUBITS} qubits, and these means have {qubits}. Pass "
            "method=jm.Gibbs(samples=16) (--trace-samples 16), or take a few with jm.marginal."
        )
    steps = matrix_free.MAX_STEPS if gibbs.max_steps == Gibbs.max_steps else gibbs.max_steps
    first = matrix_free.MatrixFreeGibbs(samples=gibbs.samples, max_steps=steps)
    if gibbs.samples:
        return (first,)
    # One program holds all its attempts and their memory, so under a trace there is one more.
    others = (*Factored()._attempts(operators), gibbs)[: None if eager else 1]
    return first, *(own for own in others if own._work_bytes(operators) <= memory_limit())


def _auto(model: Model, eager: bool) -> Plan:
    operators = model.operators
    if model.noise.unit != "counts":
        return plan_for("gibbs", model, eager)
    if not is_affordable(operators):
        return plan_for("factored", model)
    if favours_factor(model):
        return _factored_first()
    # Without their kernels, the solvers across lanes gain nothing on a CPU.
    quick = suits_lanes(model) and not lacks_kernels()
    name = BOTH if operators.dim > 2 and operators.may_determine else "gibbs"  # as users know them
    return Plan(name, (AcrossLanes(), Gibbs()) if quick else (Gibbs(),))


def _factored_first() -> Plan:
    return Plan(BOTH, (_Trial(max_steps=speed.TRIAL_STEPS), Gibbs()))


def first_success(
    attempt: Attempt[Attempted],
    methods: Sequence[Method],
    data: Any,
    start: Start,
    group: Any = None,
) -> Attempted:
    """Try each method while the one before ends with reduced accuracy, and keep the best result.

    `attempt` returns a result and the factor, if any, that the next method starts from. Under a
    trace this is one program, where a batch's failures go on a `group` at a time. Otherwise a
    method is compiled only when it is needed.
    """
    first, factor = attempt(methods[0], data, start)
    if len(methods) == 1:
        return first
    done = start.skip | ~needs_another_attempt(first)

    def go_on(first: Attempted, data: Any, start: Start) -> Attempted:
        return better_of(first, first_success(attempt, methods[1:], data, start, group))

    onward = start._replace(skip=done, factor=start.factor if factor is None else factor)
    return or_else(done, first, go_on, first, data, onward, group=group)


def needs_another_attempt(result: Fit | Solution) -> Any:
    return array_module(result.status).asarray(result.status) == Status.REDUCED_ACCURACY


def better_of(first: Attempted, later: Attempted) -> Attempted:
    """The later result, unless it has failed too and the first is likelier or far more mixed."""
    worse = later.gap > 10 * first.gap + GAP_TOLERANCE
    worse |= (first.gap <= GAP_TOLERANCE) & (later.entropy_gap > first.entropy_gap + 0.1)
    better = (later.status == 0) | ~worse
    return select(better, later, first)._replace(steps=first.steps + later.steps)


def rule_for(plan: Plan, model: Model) -> Rule:
    """The derivative of a plan's fits. That on the factor knows no equalities."""
    first, last = plan.attempts[0], plan.attempts[-1]
    # A Newton matrix would cost many times what the trial does.
    after_trial = isinstance(first, _Trial) and not is_quick(model.operators)
    on_factor = (last._derivative == "matrix-free" or after_trial) and not model.system.equalities
    return Rule(not on_factor, last._regularisation, twice=last._derivative == "path")


class Member(NamedTuple):
    """What one member of a batch brings to its program."""

    counts: Any
    factor: Factor | None = None  # of a nearby state
    last_round: Any = None  # of a long search that Python drives


def next_round(method: Method, shared: tuple, member: Member) -> Any:
    """The state of a long search after one more round; or with no last round, before the first."""
    (model, key, option), (counts, factor, last) = shared, member
    model, counts, input_status = model.screen(counts)
    problem = Problem.of(quickest(model), model.operators.pooled(counts))._replace(model=model)
    rounds = method._rounds(problem, Start(input_status != 0, key, factor, option))
    found = rounds.first() if last is None else rounds.advance(last)
    return jax.tree.map(lambda a: jnp.asarray(a, a.dtype), found)  # a weak type would recompile


def estimate_one(plan: Plan, shared: tuple, member: Member) -> Fit:
    (model, key, option), (counts, factor, last_round), last = shared, member, plan.attempts[-1]
    if last._derivative not in RULES:
        model, counts = without_derivative((model, counts), last._derivative)
    model, counts, input_status = model.screen(counts)
    bad = input_status != 0

    # Repeats that disagree would only add rounding, as the path pushes against both.
    pooled = model.operators.pooled(counts)
    together = plan.attempts[0]._shares_calls(model.operators)
    solve = opaque(partial(_solve, plan.attempts), in_turn=not together)
    solution, p_value = solve(model, pooled, counts, Start(bad, key, factor, option, last_round))

    certificate, held = (
        solution.certificate,
        held_state(rule_for(plan, model), model, pooled, solution, bad),
    )
    status = first_failure((bad, input_status), solution.status)
    return Fit(
        **held.fields(model, counts, bad),
        gap=jnp.where(bad, jnp.inf, certificate.gap),
        gamma=jnp.where(bad, jnp.inf, certificate.gamma),
        converged=status == 0,
        status=status,
        steps=solution.steps,
        misfit=is_misfit(p_value) & ~bad,
        can_jump=certificate.can_jump & ~bad & (last._regularisation is None),
        details=solution.details,
        method=plan.name,
        entropy_gap=jnp.where(bad, jnp.inf, certificate.entropy_gap),
        p_value=jnp.where(bad, jnp.nan, p_value),
        weak_test=(p_value >= policy.MISFIT) & ~bad & has_weak_test(model.operators),
        sides=model.system.shape,
        lossy=model.system.lossy,
    )


def _solve(
    methods: tuple[Method, ...], model: Model, pooled: Outcomes, counts: Outcomes, start: Start
) -> tuple[Solution, Scalar]:
    """The solution, and the p-value of its test of fit."""
    quick = Problem.of(quickest(model), pooled)
    problem = quick._replace(model=model)

    def attempt(method: Method, problem: Problem, start: Start) -> tuple[Solution, Factor | None]:
        found = _certified(method, problem, method._solve(problem, start))
        alike = found if len(methods) == 1 else _in_form_of(methods, problem, found)
        return alike, found.factor

    solution = first_success(attempt, methods, problem, start, fallback_group(methods[-1], model))
    if not methods[-1]._is_likeliest:
        return solution, jnp.float64(jnp.nan)
    if solution.thermal is not None:
        p = solution.probabilities
    elif solution.rho is None:
        p = quick.operators.factor_probabilities(solution.factor)
    else:
        p = quick.operators.forward(solution.rho)
    return solution, goodness_of(problem, counts, solution.rho, p).p_value


def fallback_group(method: Method, model: Model) -> int:
    """How many of a batch's failures take this method together, in a program of all attempts."""
    return speed.FEW_FALLBACKS if runs_together(method, model.operators) else 1


def runs_together(method: Method, operators: OperatorMap) -> bool:
    """Whether a batch's members take this method in one program, and not one after another."""
    if device_plan().in_turn:
        return method._shares_calls(operators)
    return operators.dim < speed.FACTOR_ONLY_DIM  # a larger member fills a GPU by itself


def _in_form_of(methods: tuple[Method, ...], problem: Problem, found: Solution) -> Solution:
    """A solution with the same arrays for every attempt, as all branches of a program need."""
    last, operators, point = methods[-1], problem.operators, None
    if methods[0]._gives_point and knows_its_point(problem.model):
        point = with_offset(found.point, problem.dim)
    found = found._replace(point=point, witness=None)
    if found.thermal is not None:
        return found._replace(thermal=found.thermal.with_width(last._start_width(operators)))
    if found.factor is None:
        return found
    if isinstance(methods[0], matrix_free.MatrixFreeGibbs):
        thermal = of_low_rank(distinct_means(problem).strings, found.factor)
        p, no = operators.factor_probabilities(found.factor), jnp.array(False)
        return found._replace(factor=None, thermal=thermal, probabilities=p, full_rank=no)
    if last._keeps_factor:
        return found._replace(factor=with_width(found.factor, last._start_width(operators)))
    return found._replace(rho=matrix_of(found.factor), factor=None)


def _certified(method: Method, problem: Problem, solution: Solution) -> Solution:
    certificate, rho = solution.certificate, solution.rho
    if certificate is None:
        certificate = certificates.certify(problem, rho, solution.witness)
        if solution.witness is None:
            entropy_gap = _entropy_gap(problem, rho, certificate.gap)
            certificate = certificate._replace(entropy_gap=entropy_gap)
    refused = jnp.logical_not(method._accepts(certificate))
    status = first_failure(solution.status, (refused, Status.REDUCED_ACCURACY))
    return solution._replace(certificate=certificate, status=status)


def _entropy_gap(problem: Problem, rho: Matrix, gap: Scalar) -> Scalar:
    """The entropy gap of a state that brings no witness, by way of the exact solver's."""
    if not is_affordable(problem.operators):
        return certificates.certify_matrix_free(problem, rho).entropy_gap
    exact = solve_exactly(problem, ~(gap <= GAP_TOLERANCE))
    slack = certificates.entropy_gap_of(
        problem, exact.rho, certificates.gap_of(problem, exact.rho), exact.witness
    )
    usable = (gap <= GAP_TOLERANCE) & (exact.status == 0)
    return certificates.entropy_shortfall(
        entropy_of(rho), entropy_of(exact.rho) + slack, usable, problem.dim
    )
