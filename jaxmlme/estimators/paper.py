"""The three algorithms of Teo et al.: SDP MLME, pattern-search MLME and steepest ascent.

Each step of the last is ρ ← (1 + εA) ρ (1 + εA)/trace, with A = R − 1 − λ(log ρ − tr ρ log ρ). A
fixed ε needs about 1/λ steps, so ε follows Barzilai and Borwein, as long as the functional rises.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float

from .. import random
from ..base.checks import require_positive, require_whole
from ..base.status import ENTROPY_TOLERANCE, GAP_TOLERANCE, Status, first_failure
from ..base.types import Flag, Integer, Matrices, Matrix, Scalar, Spectrum
from ..likelihood.certificates import Certificate
from ..likelihood.dual import Face
from ..likelihood.problem import Problem
from ..likelihood.span import SUPPORT
from ..linalg import eigh, exp_divided_differences
from ..matrices import compose, dagger, hermitian_part, inner, pack, trace, unpack
from ..measurements.cost import span_bytes
from ..measurements.operators import OperatorMap
from ..native.factorisations import svd
from ..optimize.direct_search import pattern_search, search
from ..physics.measures import conditional_entropy_of, smallest_eigenvalue
from ..physics.states import as_dims
from ..runtime.transforms import only_if, select
from ..sdp.interior import Certified
from ..sdp.sets import MLSet, StateSet, maximise, ml_set, program_bytes, require_solver
from .factored.descent import loss_and_slope
from .factored.likelihood import MaximumLikelihood, state_of
from .protocol import Method, Solution, Start
from .result import PaperDetails

_ROOM = 16  # all numbers of boundary states up to a multiple of this share one program
DISTINCT = 1e-6  # states closer than this count as one
_ROUND = 150  # evaluations per dimension between restarts
_EDGE = 1e-5  # with a smaller eigenvalue, a simplex only crawls along the edge of the states
_TILT = 3e-7  # of the face that plain ML finds
_LARGEST_GAMMA = 1e-4  # γ bounds the distance to the MLME state
Packed = Float[Array, " d*d"]

LEAST_BARRIER = 1e-13  # eigenvalues of this size are still above rounding
_FIRST_BARRIER, _SHRINK, _STEPS = 1e-2, 0.3, 120
_TO_BOUNDARY = 0.8
_REPEAT = 1e-4  # the distance from the earlier states' hull, within which a state adds nothing
_ZERO = 1e-13  # a Gram eigenvalue below this means that the states are dependent
_TOLERANCES = 1e-8, 1e-14  # of a simplex: its width, and the spread of its entropies

_DISTANCE = 1e-7  # the functional's curvature is at least λ, so a slope of λ·this is that close
_WINDOW = 50  # a step may lose ground, but not below the worst of this many before it


class Boundary(NamedTuple):
    ml: Solution
    region: MLSet
    witnesses: Matrices
    extremes: Certified


@dataclass(frozen=True, kw_only=True)
class HullMethod(Method):
    """Maximise the entropy over real combinations of ML states that span the ML set."""

    dims: tuple[int, ...] | None = None
    solver: str = "jax"
    adaptive: bool = True
    max_evaluations: int = 100_000

    def __post_init__(self) -> None:
        require_solver(self.solver)
        super().__post_init__()
        if self.dims is not None:
            object.__setattr__(self, "dims", as_dims(self.dims))

    def _accepts(self, found: Certificate) -> Flag:
        # γ is blind to a state that does not fill the face, so the entropy gap must be small too.
        mixed = ~(found.gamma > _LARGEST_GAMMA) & (found.entropy_gap <= ENTROPY_TOLERANCE)
        return (found.gap <= GAP_TOLERANCE) & mixed

    def _work_bytes(self, operators: OperatorMap) -> float:
        dim = operators.dim
        return span_bytes(operators) + program_bytes(dim, dim**2) + 400.0 * dim**4

    def _boundary(self, problem: Problem, start: Start, used: Bool[Array, " k"]) -> Boundary:
        """The extremes of random witnesses. Those that are not `used` repeat the first."""
        ml = MaximumLikelihood()._solve(problem, start)
        # An eigenvalue of T dies only where the data force it to, so this is the ML set's face.
        values, basis = eigh(ml.rho)
        face = Face(basis, values > SUPPORT)
        tilt = jnp.where(face.inside.all(), 0.0, _TILT)
        region = ml_set(problem, ml.rho, face, tilt, problem.shares(ml.rho), jnp.float64(SUPPORT))
        dim, dims = problem.dim, problem.system.subsystems(problem.dim, self.dims).dims
        key = 0 if start.key is None else start.key
        if len(dims) < 2:  # then any positive operator serves, and none is negative
            witnesses = random.state(key, dim, rank=1, shape=used.shape)
        else:
            witnesses = random.witness(key, dims, shape=used.shape)
        witnesses = jnp.where(used[:, None, None], witnesses, witnesses[0])
        return Boundary(ml, region, witnesses, maximise(region.states, witnesses, self.solver))

    def _finish(
        self, boundary: Boundary, states: Matrices, used: Bool[Array, " k"], steps: Integer
    ) -> Solution:
        """Maximise the entropy over the used states, which are written on the face."""
        ml, region, witnesses, extremes = boundary
        # The SDPs meet the constraints only to 1e-9, which a wide combination would magnify.
        free, start = pack(region.free_directions()[0]), pack(region.states.restrict(ml.rho))
        states = unpack(start + (pack(states) - start) @ free.T @ free)
        best, independent, evaluations, converged = _maximise_entropy(
            self, region.states, states, used
        )
        rho = hermitian_part(region.states.extend(best))
        failed = ~extremes.solved.all()
        status = first_failure(
            ml.status, (failed, Status.SDP_FAILED), (~converged, Status.BUDGET_EXHAUSTED)
        )
        verdict = jnp.any(region.charged(witnesses, extremes).bound < 0) & (ml.status == 0)
        maxima = extremes.bound
        details = PaperDetails(ml.rho, extremes.state, witnesses, maxima, independent, verdict)
        return Solution(rho / trace(rho), status, ml.steps + steps + evaluations, details=details)


def _maximise_entropy(
    method: HullMethod, region: StateSet, states: Matrices, used: Bool[Array, " k"]
) -> tuple[Matrix, Integer, Integer, Flag]:
    # Orthogonal axes of the states' affine hull stand for an independent subset of the states.
    centre = used @ pack(states) / used.sum()
    adaptive, budget = method.adaptive, method.max_evaluations
    _, spreads, axes = svd((pack(states) - centre) * used[:, None])
    size = jnp.sum(spreads > DISTINCT).astype(jnp.int32)
    axes *= (spreads > DISTINCT)[:, None]
    padding = jnp.diag(~region.face)  # eigenvalues of 1 pass the Cholesky test and add no entropy

    def restart(carry: tuple) -> tuple:
        # A simplex crawls where the set is thin, and can collapse early. So each round starts a
        # new one, with edges measured against the state's eigenvalues, until it no longer moves.
        point, moved, evaluations, _ = carry
        values, basis = eigh(unpack(point) + padding)
        values = jnp.maximum(values, 1e-14)
        scaled = pack(dagger(basis) @ unpack(axes) @ basis / jnp.outer(values, values) ** 0.25)
        mixing, lengths, _ = svd(scaled)
        edges = (mixing / jnp.maximum(lengths, 0.5)).T @ axes

        def negative_entropy(t: Float[Array, " n"]) -> Scalar:
            return -conditional_entropy_of(unpack(point + t @ edges) + padding)

        origin, edge = jnp.zeros(len(axes)), jnp.clip(moved, 1e-6, 0.5 * jnp.sqrt(values[0]) + 1e-6)
        allowed = jnp.minimum(_ROUND * (size + 1), budget - evaluations)
        found = search(
            negative_entropy, origin, edge + origin, size, adaptive, _TOLERANCES, allowed
        )
        moved = jnp.abs(found.x).max()
        settled = found.converged & (moved < 2e-7)
        return point + found.x @ edges, moved, evaluations + found.evaluations, settled

    def at_edge(point: Float[Array, " d*d"]) -> Flag:
        return (smallest_eigenvalue(unpack(point) + padding) < _EDGE) & has_room

    has_room = smallest_eigenvalue(unpack(centre) + padding) > LEAST_BARRIER
    point, _, evaluations, settled = lax.while_loop(
        lambda carry: ~carry[3] & (carry[2] < budget) & ~at_edge(carry[0]),
        restart,
        (centre, jnp.float64(1.0), jnp.int32(0), jnp.array(False)),
    )
    stuck = at_edge(point)
    point = only_if(stuck, lambda: along_the_edge(centre, axes, padding), point)
    return unpack(point), size + 1, evaluations, settled | stuck


def along_the_edge(start: Packed, axes: Float[Array, "k d*d"], padding: Matrix) -> Packed:
    """The largest entropy in an affine set of states, where it lies at the edge of positivity.

    It takes Newton steps on S + μ log det ρ as μ falls. The axes are orthonormal, or zero.
    """

    def step(_: int, carry: tuple) -> tuple:
        point, barrier = carry
        values, basis = eigh(unpack(point) + padding)
        products = jnp.outer(values, values)
        roots = jnp.sqrt(1 / exp_divided_differences(jnp.log(values), values) + barrier / products)
        turned = dagger(basis) @ unpack(axes) @ basis
        slope = jnp.diag(barrier / values - jnp.log(values))

        # The Hessian is rows·rowsᵀ, whose condition number is past what a Cholesky factor can hold.
        left, sizes, right = svd(pack(turned * roots))
        scaled = right @ (slope / roots).ravel() * (sizes > 0.5)
        move = left @ (scaled / jnp.maximum(sizes, 0.5))
        fall = -eigh(jnp.tensordot(move, turned, 1) / jnp.sqrt(products))[0][0]
        moved = point + move @ axes / jnp.maximum(fall / _TO_BOUNDARY, 1.0)
        lower = jnp.maximum(_SHRINK * barrier, LEAST_BARRIER)
        centred = scaled @ scaled < barrier
        return jnp.where(jnp.isfinite(moved), moved, point), jnp.where(centred, lower, barrier)

    return lax.fori_loop(0, _STEPS, step, (start, jnp.float64(_FIRST_BARRIER)))[0]


@dataclass(frozen=True, kw_only=True)
class SDP(HullMethod):
    """ML, boundary states from random witnesses, then Nelder-Mead on the conditional entropy.

    `boundary_states` defaults to 2D². `dims` gives the subsystems, by default qubits where D
    allows. `solver` is the SDP back end, and `adaptive` and `max_evaluations` go to Nelder-Mead.

    Examples:
        >>> method = jm.SDP(boundary_states=12)  # for estimate(m, counts, method=method)
    """

    boundary_states: int | None = None

    _name = "sdp"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.boundary_states is not None:
            require_whole(self.boundary_states, "boundary_states")

    def _with_traced_option(self) -> tuple[Method, int | None]:
        if self.boundary_states is None:
            return self, None
        room = -(-self.boundary_states // _ROOM) * _ROOM
        return replace(self, boundary_states=room), self.boundary_states

    def _own_details(self, details: PaperDetails) -> PaperDetails:
        own = slice(self.boundary_states)
        return details._replace(
            boundary_states=details.boundary_states[..., own, :, :],
            witnesses=details.witnesses[..., own, :, :],
            witness_maxima=details.witness_maxima[..., own],
        )

    def _solve(self, problem: Problem, start: Start) -> Solution:
        room = self.boundary_states or 2 * problem.dim**2
        used = jnp.arange(room) < (room if start.option is None else start.option)
        boundary = self._boundary(problem, start, used)
        return self._finish(boundary, _without_repeats(boundary, self.solver), used, jnp.int32(0))


def _without_repeats(boundary: Boundary, solver: str) -> Matrices:
    """The boundary states, with each repeated corner replaced by an extreme in a new direction."""
    region, free = boundary.region.states, pack(boundary.region.free_directions()[0])
    found = pack(region.restrict(boundary.extremes.state))

    def take(unspanned: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
        state, witness = given

        def aim_again() -> Array:
            aim = region.extend(unpack(unspanned @ witness))
            ends = pack(region.restrict(maximise(region, jnp.stack([aim, -aim]), solver).state))
            return ends[jnp.argmax(jnp.linalg.norm((ends - found[0]) @ unspanned, axis=1))]

        repeats = jnp.linalg.norm(unspanned @ (state - found[0])) < _REPEAT
        state = only_if(repeats & (jnp.trace(unspanned) > 0.5), aim_again, state)
        new = unspanned @ (unspanned @ (state - found[0]))
        new *= jnp.where(new @ new > DISTINCT**2, lax.rsqrt(new @ new), 0.0)
        return unspanned - jnp.outer(new, new), state

    witnesses = pack(region.restrict(boundary.witnesses))
    others = lax.scan(take, free.T @ free, (found[1:], witnesses[1:]))[1]
    return unpack(jnp.concatenate([found[:1], others]))


@dataclass(frozen=True, kw_only=True)
class PatternSearch(HullMethod):
    """ML, a few SDPs, pattern search for independent ML states, then Nelder-Mead.

    `search_evaluations` is the budget for each new state, in place of the paper's five seconds.
    Spending it is no failure: any independent state will do. The other options are as in `SDP`.

    Examples:
        >>> method = jm.PatternSearch(boundary_states=3)  # for estimate(m, counts, method=method)
    """

    boundary_states: int = 4
    search_evaluations: int = 1500

    _name = "pattern-search"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_whole(self.boundary_states, "boundary_states", least=2)

    def _solve(self, problem: Problem, start: Start) -> Solution:
        boundary = self._boundary(problem, start, jnp.ones(self.boundary_states, bool))
        few = jnp.concatenate([boundary.ml.rho[None], boundary.extremes.state])
        few = boundary.region.states.restrict(few)
        distances = jnp.linalg.norm(pack(few)[:, None] - pack(few), axis=-1)
        single_point = distances.sum() / (len(few) * (len(few) - 1)) < DISTINCT
        first = jnp.where(single_point, few[0], few.mean(axis=0))
        states, count, evaluations = self._span(boundary.region, first, single_point | start.skip)
        return self._finish(boundary, states, jnp.arange(len(states)) < count, evaluations)

    def _span(
        self, region: MLSet, start: Matrix, done: Flag
    ) -> tuple[Complex[Array, "d*d d d"], Integer, Integer]:
        """Add the state that maximises the smallest Gram eigenvalue, until that is zero."""
        directions, origin = pack(region.free_directions()[0]), pack(start)
        padding = jnp.diag(~region.states.face)
        room = smallest_eigenvalue(start + padding)

        def negativity(x: Float[Array, " n"]) -> Scalar:
            return -smallest_eigenvalue(unpack(origin + x @ directions) + padding)

        def add_state(carry: tuple) -> tuple:
            rows, count, evaluations, _ = carry
            used = jnp.arange(len(rows)) < count
            units = rows / jnp.linalg.norm(rows, axis=1, keepdims=True) * used[:, None]
            values, vectors = eigh(units @ units.T + jnp.diag(~used))

            def gram_eigenvalue(x: Float[Array, " n"]) -> Scalar:
                row = origin + x @ directions
                return _bordered_minimum(values, units @ row @ vectors / jnp.linalg.norm(row))

            found = pattern_search(
                lambda x: -jnp.sqrt(gram_eigenvalue(x)),
                jnp.zeros(len(directions)),
                inequalities=lambda x: 10 * negativity(x),
                step=0.1,
                x_tolerance=1e-4,
                max_evaluations=self.search_evaluations,
            )
            # λ_min is concave, so this much of the way from the start is still a state.
            x = found.x * room / (room + jnp.maximum(negativity(found.x), 0.0))
            independent = gram_eigenvalue(x) > _ZERO
            rows = rows.at[count].set(origin + x @ directions)
            return rows, count + independent, evaluations + found.evaluations, ~independent

        rows, count, evaluations, _ = lax.while_loop(
            lambda carry: ~carry[3] & (carry[1] < len(origin)),
            add_state,
            (jnp.tile(origin, (len(origin), 1)), jnp.int32(1), jnp.int32(0), done),
        )
        return unpack(rows), count, evaluations


def _bordered_minimum(values: Spectrum, overlaps: Spectrum) -> Scalar:
    """The least eigenvalue σ of [[diag(values), w], [wᵀ, 1]].

    It solves 1 − σ = Σ w²/(values − σ). Bisection costs far less than diagonalising.
    """

    def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, width = bracket[0], bracket[1] / 2
        above = 1 - low - width > jnp.sum(overlaps**2 / (values - low - width))
        return low + above * width, width

    return lax.fori_loop(0, 30, halve, (jnp.float64(0.0), values[0]))[0]


class _Climb(NamedTuple):
    factor: Matrix  # T, with ρ = TT†
    direction: Matrix  # AT
    length: Scalar  # ε
    recent_values: Float[Array, " window"]
    recent_lengths: Float[Array, " 9"]
    steps: Integer


@dataclass(frozen=True, kw_only=True)
class SteepestAscent(Method):
    """Maximise λS + log L/N, with λ = `regularisation`. The bias is of order λ.

    Examples:
        >>> method = jm.SteepestAscent(regularisation=1e-4)  # for `estimate`
    """

    regularisation: float = 1e-5
    max_steps: int = 500_000

    _name = "steepest-ascent"

    def __post_init__(self) -> None:
        require_positive(self.regularisation, "regularisation")
        super().__post_init__()

    def _evaluate(self, problem: Problem, factor: Matrix) -> tuple[Scalar, Matrix]:
        rho = factor @ dagger(factor)
        detected = inner(rho, problem.total)
        loss, slope = loss_and_slope(problem, rho / detected)
        vectors, roots, _ = svd(factor)  # far more exact than ρ's own small eigenvalues
        logs = 2 * jnp.log(jnp.maximum(roots, 1e-30))
        entropy = -(roots**2) @ logs
        ascent = -slope / detected - self.regularisation * compose(logs + entropy, vectors)
        return self.regularisation * entropy - loss, ascent @ factor

    def _solve(self, problem: Problem, start: Start) -> Solution:
        def step(climb: _Climb) -> _Climb:
            factor = climb.factor + climb.length * climb.direction
            factor /= jnp.linalg.norm(factor)
            value, direction = self._evaluate(problem, factor)
            moved, turned = factor - climb.factor, climb.direction - direction
            curvature = inner(moved, turned)
            long, short = inner(moved, moved) / curvature, curvature / inner(turned, turned)
            shorts = jnp.roll(climb.recent_lengths, 1).at[0].set(jnp.abs(short))
            length = jnp.where(short < 0.8 * long, shorts.min(), long)
            length = jnp.where(curvature > 0, length, 2 * climb.length)
            length = jnp.minimum(length, 0.3 / jnp.linalg.norm(direction))
            values = jnp.roll(climb.recent_values, 1).at[0].set(value)
            accepted = _Climb(factor, direction, length, values, shorts, climb.steps + 1)
            retry = climb._replace(length=climb.length / 4, steps=climb.steps + 1)
            return select(value >= climb.recent_values.min() - 1e-15, accepted, retry)

        def arrived(climb: _Climb) -> Flag:
            return jnp.linalg.norm(climb.direction) < max(_DISTANCE * self.regularisation, 1e-14)

        def running(climb: _Climb) -> Flag:
            return ~start.skip & ~arrived(climb) & (climb.steps < self.max_steps)

        mixed = jnp.eye(problem.dim, dtype=complex) / problem.dim**0.5
        value, direction = self._evaluate(problem, mixed)
        values, lengths = jnp.full(_WINDOW, value), jnp.full(9, 1e9, float)
        first = _Climb(mixed, direction, jnp.float64(0.1), values, lengths, jnp.int32(0))
        climb = lax.while_loop(running, step, first)
        status = first_failure(
            (~arrived(climb), Status.BUDGET_EXHAUSTED),
            (self.regularisation < 1e-9, Status.REDUCED_ACCURACY),  # rounding hides the entropy
        )
        return Solution(state_of(climb.factor), status, climb.steps)
