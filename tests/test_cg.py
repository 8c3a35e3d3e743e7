"""Iterative refinement, when the rough map's errors gather along directions without curvature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmlme.optimize.cg import refined_solve

CURVATURES = np.concatenate([np.geomspace(1e-2, 1, 300), np.zeros(100)])
SOLUTION = (CURVATURES > 0) * np.cos(np.arange(400.0) ** 2)


def solved(error, target):
    """The solution, and how often each map was applied."""
    calls = {"exact": 0, "rough": 0}

    def counted(name, size):
        def apply(x):
            jax.debug.callback(lambda: calls.update({name: calls[name] + 1}))
            return CURVATURES * x + size * jnp.roll(x, 200)

        return apply

    x = refined_solve(counted("exact", 0.0), counted("rough", error), target, 20_000, 1e-10)
    x = np.asarray(x)
    jax.effects_barrier()
    return x, calls


def test_a_good_rough_map_does_nearly_all_the_work():
    x, calls = solved(1e-9, CURVATURES * SOLUTION)
    assert np.allclose(CURVATURES * (x - SOLUTION), 0, rtol=0, atol=1e-9)
    assert calls["exact"] <= 3


@pytest.mark.parametrize("error", [1e-5, 1e-2, np.nan])
def test_a_stalled_refinement_ends_soon_and_exactly(error):
    x, calls = solved(error, CURVATURES * SOLUTION)
    assert np.allclose(CURVATURES * (x - SOLUTION), 0, rtol=0, atol=1e-9)
    assert calls["rough"] < 1000  # one exact solve takes about a hundred steps


def test_a_system_without_a_solution_gives_nan():
    assert np.isnan(solved(1e-9, np.ones(400))[0]).all()
