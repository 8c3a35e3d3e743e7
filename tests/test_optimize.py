import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jaxmlme.optimize import nelder_mead, pattern_search


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def beale(x):
    return sum((c - x[0] + x[0] * x[1] ** k) ** 2 for k, c in enumerate([1.5, 2.25, 2.625], 1))


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize(
    ("function", "start"),
    [
        (rosenbrock, [-1.2, 1]),
        (rosenbrock, [1.3, 0.7, 0.8, 1.9, 1.2]),
        (himmelblau, [0, -1.0]),
        (beale, [1, 1.1]),
    ],
)
def test_nelder_mead_follows_scipy(function, start, adaptive):
    options = {"xatol": 1e-8, "fatol": 1e-8, "adaptive": adaptive, "maxfev": 10**4}
    peer = scipy.optimize.minimize(function, start, method="Nelder-Mead", options=options)
    found = jax.jit(lambda x: nelder_mead(function, x, adaptive=adaptive))(np.array(start))
    assert found.converged and np.allclose(found.x, peer.x, atol=1e-6)
    assert abs(found.evaluations / peer.nfev - 1) < 0.1


def test_both_run_under_vmap_and_report_a_short_budget():
    centres = jnp.array([[1.0, 2.0], [-3.0, 0.5]])
    for minimise in (nelder_mead, pattern_search):
        found = jax.vmap(lambda c, f=minimise: f(lambda x: ((x - c) ** 2).sum(), np.ones(2)))(
            centres
        )
        assert found.converged.all() and np.allclose(found.x, centres, atol=1e-6)
        assert not minimise(rosenbrock, [-1.2, 1], max_evaluations=30).converged


@pytest.mark.parametrize(
    ("function", "constraints", "optimum"),
    [
        (jnp.sum, {"inequalities": lambda x: x @ x - 2}, [-1, -1]),
        (lambda x: x @ x, {"equalities": lambda x: x[0] + 2 * x[1] - 5}, [1, 2]),
        (
            lambda x: (x[0] - 2) ** 2 + (x[1] - 1) ** 2,
            {"inequalities": lambda x: jnp.array([x[0] ** 2 - x[1], x[0] + x[1] - 2])},
            [1, 1],
        ),
        (lambda x: jnp.abs(x - jnp.array([1, -2])).max(), {}, [1, -2]),
        (lambda x: 5 * abs(x[0] - x[1]) + abs(x[0] + x[1] - 6), {}, [3, 3]),
        (lambda x: jnp.abs(x).sum(), {"inequalities": lambda x: 2 - x[0] - 2 * x[1]}, [0, 1]),
    ],
)
def test_pattern_search_on_constrained_and_kinked_problems(function, constraints, optimum):
    found = jax.jit(lambda x: pattern_search(function, x, **constraints))(np.array([0.3, 0.3]))
    assert found.converged and np.allclose(found.x, optimum, atol=1e-4)
