"""The paper's SDP MLME."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from ...base.checks import require_whole
from ...likelihood.problem import Problem
from ...linalg.matrices import pack, unpack
from ...runtime.transforms import only_if
from ...sdp.sets import maximise
from ..protocol import Solution
from .hull import DISTINCT, Boundary, HullMethod, Matrices

_REPEAT = 1e-4  # the distance from the earlier states' hull, within which a state adds nothing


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

    def _solve(self, problem: Problem, skip: Bool[Array, ""], key: PRNGKeyArray) -> Solution:
        count = self.boundary_states or 2 * problem.dim**2
        boundary = self._boundary(problem, skip, key, count)
        states = _without_repeats(boundary, self.solver)
        return self._finish(boundary, states, jnp.ones(count, bool), jnp.int32(0))


def _without_repeats(boundary: Boundary, solver: str) -> Matrices:
    """Many witnesses lead to one corner. A repeat gives way to an extreme along a new direction."""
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
