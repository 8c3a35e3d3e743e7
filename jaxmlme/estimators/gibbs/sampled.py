"""Bring the means of exp(H)/Z in a fixed sample to a target, by rounds of L-BFGS.

Each round is tied to its start by a spring that is as weak as the residual is small. So it has an
answer even if the target lies just beyond what the sample can reach, as it may for a pure state.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ...base.types import Flag, Integer, Scalar
from ...linalg import eigh
from ...native.descent import RowArray
from ...native.strings import Weights
from ...optimize.lbfgs import LBFGSState, resume
from ...physics.exponential import Exponential, exponential_of
from ...physics.strings import Strings
from ...physics.traces import Columns, Means, Square, covariance_of, traces_of
from ...runtime.transforms import only_if
from .hamiltonian import LEAST_VARIANCE

_MEMORY = 40  # of L-BFGS
_SPRING = 0.03  # towards a pure state, a round then gains a factor of about 20
_LARGE = 15.0  # the norm of u beyond which a round may move in proportion to it
_REFINEMENTS = 8  # each halves the error in the spring's logarithm
_LEAST_SPRING = 1e-13  # the rounding of a variance
# The covariance is taken again once some u_j has moved this far, or the spring has eased this much.
_FAR, _EASED = 0.5, 4.0


def is_hopeless(series: Exponential, u: Weights, y: Means) -> Flag:
    """Whether u·y is above every eigenvalue of H, so that no state has the means y."""
    return series.top < u @ y


class Search(NamedTuple):
    """L-BFGS in coordinates x in which the strings' covariance, with the spring, is 1."""

    origin: Weights  # where the covariance was taken
    directions: Square  # its eigenvectors
    variances: Means
    scales: Means  # u = origin + directions·(scales·x)
    state: LBFGSState
    excess: Means  # of the means over the target

    @staticmethod
    def at(u: Weights, excess: Means) -> "Search":
        """A search that has yet to take its covariance."""
        state = LBFGSState.at(jnp.zeros((1, len(u))), _MEMORY)
        return Search(u, jnp.eye(len(u)), jnp.zeros_like(u), jnp.zeros_like(u), state, excess)

    def point(self, x: RowArray) -> Weights:
        return self.origin + self.directions @ (self.scales * x[0])

    @property
    def u(self) -> Weights:
        return self.point(self.state.descent.point)

    @property
    def steps(self) -> Integer:
        """Those of the last round."""
        return self.state.steps

    @property
    def spring(self) -> Scalar:
        """The s that is a small multiple of Σ excess²/(variance + s), along the directions."""
        multiple = _SPRING / (1 + self.origin @ self.origin / _LARGE**2)
        squares, most = (self.excess @ self.directions) ** 2, multiple * jnp.abs(self.excess).max()

        def refine(_: Integer, spring: Scalar) -> Scalar:
            wanted = multiple * jnp.sum(squares / (self.variances + spring))
            return jnp.sqrt(spring * jnp.minimum(wanted, most)) + _LEAST_SPRING

        return lax.fori_loop(0, _REFINEMENTS, refine, most + _LEAST_SPRING)

    @property
    def has_moved(self) -> Flag:
        return jnp.abs(self.u - self.origin).max() > _FAR

    @property
    def has_full_rank(self) -> Flag:
        return (self.variances.min() > LEAST_VARIANCE) & ~self.has_moved

    def size_of(self, excess: Means) -> Scalar:
        """The norm of an excess in the means, as a gradient in x."""
        return jnp.linalg.norm(self.scales * (excess @ self.directions))

    def newton_step(self, excess: Means) -> Weights:
        """The change of u that would give this excess, by the covariance."""
        return self.directions @ (excess @ self.directions / (self.variances + _LEAST_SPRING))

    def refreshed(self, strings: Strings, sample: Columns) -> "Search":
        """This search; or one from the same point, if its coordinates no longer suit."""

        def restart() -> Search:
            u = self.u
            variances, directions = eigh(covariance_of(strings, exponential_of(strings, u), sample))
            variances = jnp.maximum(variances, 0.0)
            new = Search.at(u, self.excess)._replace(directions=directions, variances=variances)
            return new._replace(scales=lax.rsqrt(variances + new.spring))

        eased = _EASED * jnp.min(self.scales**2 * (self.variances + self.spring)) < 1
        return only_if(self.has_moved | eased, restart, self)

    def descend(
        self,
        strings: Strings,
        sample: Columns,
        y: Means,
        target: Means,
        goal: Scalar,
        allowed: Integer,
    ) -> "Search":
        """One round, which ends early if it shows that no state has the means y.

        A sample's means are nearly a gradient, but of no known function. So slopes alone judge a
        step.
        """
        start, spring = self.u, self.spring

        def evaluate(x: RowArray) -> tuple[Scalar, RowArray]:
            u = self.point(x)
            series = exponential_of(strings, u)
            hopeless = is_hopeless(series, u, y)

            def pull() -> Means:
                means = traces_of(strings, strings, series, sample).means
                return means - target + spring * (u - start)

            too_far = jnp.full_like(y, jnp.nan)  # which shortens the step
            found = only_if(series.in_reach & ~hopeless, pull, too_far)
            gradient = jnp.where(hopeless, 0.0, self.scales * (found @ self.directions))
            return jnp.float64(0.0), gradient[None]

        state = resume(evaluate, self.state.reopened(), goal, allowed, noise=jnp.inf)
        pull = self.directions @ (state.descent.gradient[0] / self.scales)
        excess = pull - spring * (self.point(state.descent.point) - start)
        return self._replace(state=state, excess=excess)
