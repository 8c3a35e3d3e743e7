"""The paper's pattern-search MLME."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from ...base.checks import require_whole
from ...likelihood.problem import Problem
from ...linalg.matrices import Matrix, Scalar, Spectrum, eigh, lowest_eigenvalue, pack, unpack
from ...optimize import pattern_search
from ...sdp.ml_set import MLSet
from ..protocol import Solution
from .hull import DISTINCT, HullMethod

_ZERO = 1e-13  # a Gram eigenvalue below this means that the states are dependent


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
        require_whole(self.search_evaluations, "search_evaluations")

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        boundary = self._boundary(problem, skip, key, self.boundary_states)
        few = jnp.concatenate([boundary.ml.rho[None], boundary.extremes.state])
        few = boundary.region.states.restrict(few)
        distances = jnp.linalg.norm(pack(few)[:, None] - pack(few), axis=-1)
        single_point = distances.sum() / (len(few) * (len(few) - 1)) < DISTINCT
        start = jnp.where(single_point, few[0], few.mean(axis=0))
        states, count, evaluations = self._span(boundary.region, start, single_point | skip)
        return self._finish(boundary, states, jnp.arange(len(states)) < count, evaluations)

    def _span(
        self, region: MLSet, start: Matrix, done: Bool[Array, ""]
    ) -> tuple[Complex[Array, "d*d d d"], Int[Array, ""], Int[Array, ""]]:
        """Add the state that maximises the smallest Gram eigenvalue, until that is zero."""
        directions, origin = pack(region.free_directions()[0]), pack(start)
        padding = jnp.diag(~region.states.face)
        room = lowest_eigenvalue(start + padding)

        def negativity(x: Float[Array, " n"]) -> Scalar:
            return -lowest_eigenvalue(unpack(origin + x @ directions) + padding)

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
    """The least eigenvalue σ of [[diag(values), w], [wᵀ, 1]], which solves
    1 − σ = Σ w²/(values − σ). Bisection costs far less than diagonalising for every poll point.
    """

    def halve(_: int, bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        low, width = bracket[0], bracket[1] / 2
        above = 1 - low - width > jnp.sum(overlaps**2 / (values - low - width))
        return low + above * width, width

    return lax.fori_loop(0, 30, halve, (jnp.float64(0.0), values[0]))[0]
