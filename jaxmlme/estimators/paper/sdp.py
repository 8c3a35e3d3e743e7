"""The paper's SDP MLME."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray

from ...base.checks import require_whole
from ...likelihood.problem import Problem
from ..protocol import Solution
from .hull import HullMethod


@dataclass(frozen=True, kw_only=True)
class SDP(HullMethod):
    """ML, boundary states from random witnesses, then Nelder-Mead on the conditional entropy.

    `boundary_states` defaults to 2D². `dims` gives the subsystems, by default qubits where D
    allows. `solver` is the SDP back end, and `adaptive` and `max_evaluations` go to Nelder-Mead.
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
        states = boundary.region.states.restrict(boundary.extremes.state)
        return self._finish(boundary, states, jnp.ones(count, bool), jnp.int32(0))
