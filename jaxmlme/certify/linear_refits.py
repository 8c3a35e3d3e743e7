"""Refits of a state exp(H)/Z to nearby means, by its linear response: du = C⁻¹dy.

They cost about as much as the fit itself, however many there are.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from ..base import policy
from ..base.status import Status
from ..estimators.gibbs.hamiltonian import distinct_means
from ..estimators.result import Fit, joined
from ..estimators.thermal_derivative import inverse_response
from ..likelihood.problem import Problem
from ..measurements.model import Model
from ..physics.exponential import exponential_of
from ..physics.states import held_thermal
from ..runtime.compiling import program
from ..runtime.members import members_at
from ..runtime.waiting import say, waiting


def linear_refits(model: Model, values: Float[Any, "n *batch m"], fit: Fit) -> Fit | None:
    """The fits of new values, or None if H moves too far for a linear response."""
    finished = np.isin(fit.status, (Status.CONVERGED, Status.SAMPLED)).all()
    if held_thermal(fit) is None or not finished or np.isnan(np.asarray(fit.hamiltonian)).any():
        return None
    shape, members = np.shape(fit.status), []
    with waiting():
        for index in np.ndindex(shape):
            say("finding how the Hamiltonian responds to the means")
            own = jax.tree.map(lambda a, index=index: a[index], fit)
            its_model = members_at(model.bare(write_out=False), shape, index)
            members.append(_refits(its_model, own, values[:, *index]))
    count, scatter = len(values), np.std([own.hamiltonian for own in members], axis=1)
    if scatter.max() > policy.LINEAR_SCATTER:
        return None
    by_member = joined(members, (math.prod(shape), count))
    return jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(count, *shape, *a.shape[2:]), by_member)


@program
def _refits(model: Model, fit: Fit, values: Float[Any, "n m"]) -> Fit:
    """What is not said to follow the values, such as the certificates, stays the fit's own."""
    state: Any = held_thermal(fit)
    inverse = inverse_response(state.strings, exponential_of(state.strings, state.u), state.columns)

    def refit(own: Float[Any, " m"]) -> Fit:
        rows, data, _ = model.screen(own)
        means = distinct_means(Problem.of(rows, data))
        before = means.of_distinct(fit.probabilities)
        du = inverse @ (means.values - before)
        u, log_trace = state.u + du, state.log_trace + du @ (before + means.values) / 2
        return fit._replace(
            _thermal=replace(state, u=u, log_trace=log_trace),
            hamiltonian=means.shared_out(-u),
            entropy=log_trace - u @ means.values,
            probabilities=fit.probabilities + means.for_each(means.values - before),
        )

    return jax.vmap(refit)(values)
