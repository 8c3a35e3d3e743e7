"""Other programs call us: in float32, under every transformation, and with JAX's strict checks."""

import gc
import os
import subprocess
import sys
from contextlib import contextmanager
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmlme as jm
from benchmarks.families import all_settings, pure
from benchmarks.problems import born, ginibre, random_povm

RNG = np.random.default_rng(0)
OPERATORS, KETS, PHASES = random_povm(RNG, 2, 3, 1), ginibre(RNG, 5, 2), RNG.uniform(0, 3, 40)
SAMPLES = RNG.normal(size=40) * 0.9
INPUTS = np.array([[1, 0], [0, 1], [1, 1], [1, 1j]])
AT = np.array([0.125, -0.25])  # which 32 bits hold exactly


def turned(x, kets):
    turn = jnp.array([[jnp.cos(x), jnp.sin(x)], [-jnp.sin(x), jnp.cos(x)]]).astype(complex)
    return jnp.asarray(kets, complex) @ turn, turn


def rotated(x):
    turn = turned(x, KETS)[1][None]
    return turn @ jnp.asarray(OPERATORS) @ turn.swapaxes(1, 2)


def tilted(x):
    return jnp.asarray(INPUTS, complex).at[2, 1].add(x.astype(complex))


# Each builds a measurement from one traced number, and has data.
KINDS = {
    "POVM": (lambda x: jm.POVM(rotated(x)), [30, 50, 20]),
    "Projectors": (lambda x: jm.Projectors(turned(x, KETS)[0]), [30, 50, 20, 9, 70]),
    "Pauli": (
        lambda x: jm.Pauli(list("XYZ"), readout=jnp.array([[1 - x, 0.05], [x, 0.95]])),
        [88, 12, 60, 40, 80, 20],
    ),
    "Product": (lambda x: jm.Product([rotated(x)]), [30, 50, 20]),
    "Homodyne": (lambda x: jm.Homodyne(x + PHASES, SAMPLES, 2, efficiency=1 - x), [1] * 40),
    "Heterodyne": (lambda x: jm.Heterodyne(SAMPLES + 0.3j * PHASES, 2, 1 - x), [1] * 40),
    "DisplacedParity": (lambda _: jm.DisplacedParity([0, 0.5], 2), [70, 30, 55, 45]),
    "Values": (lambda x: jm.Values(list("XZX"), jnp.array([0.1, 0.1, x])), [0.3, 0.5, 0.4]),
    "Process": (
        lambda x: jm.Process(tilted(x), jm.Pauli(["Z", "X"])),
        [90, 10, 55, 45, 15, 85, 50, 50, 45, 55, 85, 15, 50, 50, 45, 55],
    ),
    "Detector": (lambda x: jm.Detector(tilted(x), 2), [90, 10, 20, 80, 60, 40, 45, 55]),
}


def figure(kind, x):
    build, data = KINDS[kind]
    m = build(x[0])
    fit = jm.estimate(m, jnp.array(data, float) * (1 + x[1] * np.cos(np.arange(len(data)))))
    fidelity = jm.fidelity(fit, np.arange(1.0, m.dim + 1))
    return fidelity + jm.entropy(fit) + jm.purity(fit) + m.probabilities(fit)[0]


@contextmanager
def strict(*, x64):
    with jax.enable_x64(x64), jax.numpy_rank_promotion("raise"), jax.debug_nans(True):
        yield


def by_jvp(f, x):
    value, slopes = zip(*(jax.jvp(f, (x,), (own,)) for own in jnp.eye(2)))
    return value[0], jnp.stack(slopes)


def by_vmap(f, x):
    return jax.tree.map(lambda a: a[1], jax.vmap(jax.value_and_grad(f))(jnp.stack([x / 2, x])))


def by_scan(f, x):
    def last(x):
        return lax.scan(lambda _, own: (f(own), None), x[0], jnp.stack([x / 2, x]))[0]

    return jax.value_and_grad(last)(x)


def all_at_once(f, x):
    def last(x):
        batched = jax.vmap(jax.checkpoint(f))
        return lax.scan(lambda _, own: (batched(own)[0], None), x[0], x[None, None])[0]

    return jax.jit(jax.value_and_grad(last))(x)


TRANSFORMS = {
    "grad": lambda f, x: (f(x), jax.grad(f)(x)),
    "jvp": by_jvp,
    "jit, scan, vmap and checkpoint": all_at_once,
    "jit": lambda f, x: jax.jit(jax.value_and_grad(f))(x),
    "vmap": by_vmap,
    "scan": by_scan,
    "checkpoint": lambda f, x: jax.value_and_grad(jax.checkpoint(f))(x),
}
# The last four are part of the third. JAXMLME_ALL_TESTS runs each alone for every kind too.
CASES = [
    pytest.param(kind, name, marks=() if kind == "POVM" and place < 3 else pytest.mark.sweep)
    for kind in KINDS
    for place, name in enumerate(TRANSFORMS)
    if place < 3 or kind == "POVM" or "JAXMLME_ALL_TESTS" in os.environ
]


@cache
def expected(kind):
    """The value, and its central differences."""
    f, steps = partial(figure, kind), 1e-5 * jnp.eye(2)
    return f(jnp.asarray(AT)), np.array([(f(AT + h) - f(AT - h)) / 2e-5 for h in steps])


@pytest.mark.filterwarnings("ignore:The state leans", "ignore:The inputs' totals")
@pytest.mark.parametrize(("kind", "transform"), CASES)
def test_each_kind_under_each_transform_in_both_precisions(kind, transform):
    (value, slopes), results = expected(kind), []
    for x64 in (True, False):
        with strict(x64=x64):
            results.append(TRANSFORMS[transform](partial(figure, kind), jnp.asarray(AT)))
    assert [a.dtype.itemsize for a in jax.tree.leaves(results)] == [8, 8, 4, 4]
    (wide, wide_slopes), (narrow, narrow_slopes) = jax.device_get(results)
    assert abs(wide - value) < 1e-9 and abs(narrow - wide) < 1e-6
    size = np.linalg.norm(slopes)
    assert np.linalg.norm(wide_slopes - slopes) < 1e-5 * size
    assert np.linalg.norm(narrow_slopes - wide_slopes) < 1e-5 * size


@pytest.mark.sweep
@pytest.mark.parametrize("x64", [True, False])
def test_no_tracer_leaks(x64):
    slope = jax.grad(lambda counts: jm.estimate(jm.Pauli(["Z"]), counts).entropy)
    gc.freeze()  # the check collects garbage after each trace
    try:
        with jax.enable_x64(x64), jax.checking_leaks():
            assert jax.eval_shape(slope, np.ones(2)).dtype.itemsize == (8 if x64 else 4)
    finally:
        gc.unfreeze()


def test_kernels_of_rounded_states_of_low_rank_keep_their_digits():
    rho = 0.7 * pure([1, 0.3j, 0.1, 2]) + 0.3 * pure([0.2, 1, 1j, 0])
    sigma = pure([1, 1j, 0.5, 2])
    kernels = jm.concurrence, jm.entropy, jm.chsh, partial(jm.fidelity, sigma)

    def all_of(rho):
        return jnp.stack([kernel(rho) for kernel in kernels])

    exact = np.asarray(all_of(rho))
    with strict(x64=False):
        found = [all_of(jnp.asarray(rho)), jax.jit(all_of)(rho)]
    assert all(own.dtype == "float32" and np.abs(own - exact).max() < 1e-6 for own in found)


@pytest.mark.sweep
def test_claims_in_float32_are_rounded_outwards():
    m = jm.Pauli(["XX", "ZZ"])
    counts = np.array([[480, 20, 15, 485, 490, 8, 12, 490.0], [300, 200, 200, 300] * 2])

    def claims(counts):
        verdict = jm.verify_entanglement(m, counts)
        return jm.fidelity_bounds(m, counts, "bell"), verdict

    exact, exact_verdict = jax.device_get(claims(counts))
    with strict(x64=False):
        results = jax.device_get([claims(counts), jax.jit(claims)(counts)])
    for found, verdict in results:
        outwards = exact.lower - found.lower, found.upper - exact.upper
        outwards += ((verdict.value - exact_verdict.value) / np.abs(exact_verdict.value),)
        assert found.lower.dtype == "float32" and np.min(outwards) > -1e-9 < np.max(outwards) < 1e-6
        assert verdict.entangled.tolist() == [True, False]
    assert results[0][0].entangled.tolist() == [True, False]
    with strict(x64=False):
        bound = partial(jm.bounds, jm.Pauli(["Z"]), observables="X", confidence=None)
        slope = jax.grad(lambda p: bound(jnp.stack([p, 1 - p])).upper)(0.8)
    assert slope == pytest.approx(-1.5, rel=1e-5)  # of 2√(p(1 − p))


def test_second_derivatives_pass_through_float32_too():
    def entropy(x):  # −p log p − q log q, whose curvature at p = 1/2 is −4
        return jm.estimate(jm.Pauli(["Z"]), jnp.stack([50 + 100 * x, 50 - 100 * x])).entropy

    assert jax.grad(jax.grad(entropy))(0.0) == pytest.approx(-4, rel=1e-6)
    with strict(x64=False):
        assert jax.grad(jax.grad(entropy))(0.0) == pytest.approx(-4, rel=1e-5)


def test_a_derivative_that_does_not_exist_says_so_in_float32():
    m, counts = jm.Pauli(["Z"]), np.array([8.0, 2])
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match="confidence=None"):
            jax.grad(lambda counts: jm.bounds(m, counts, "Z").upper)(counts)
        with pytest.raises(ValueError, match="not unique"):
            jax.jit(jax.grad(lambda counts: jm.estimate(m, counts, method="ml").entropy))(counts)


def test_an_eager_gradient_takes_each_members_own_attempt():
    m, rng = jm.Pauli(all_settings(2, "XZ")), np.random.default_rng(0)
    rare = born(np.asarray(m._model.operators.dense()), 1e-4 * np.eye(4) + pure([1, 1e-4, 0, 2]))
    counts = np.array([rng.integers(20, 90, 16) * 1.0, rare, [9, 0, 0, 9, 5, 4, 4, 5] * 2])

    def purity(counts, method):
        return jm.purity(jm.estimate(m, counts, method=method)).sum()

    found, exact = (jax.grad(purity)(counts, method) for method in ("auto", "gibbs"))
    assert np.all(np.abs(found - exact).max(axis=1) < 1e-5 * np.abs(exact).max(axis=1))


PROGRAM = """
import sys, warnings, jax, numpy as np, jaxmlme as jm
from jaxmlme.cli import main
warnings.simplefilter("error")
m, counts = jm.load("examples/simulated_bell.csv")
fit = jm.estimate(m, counts)
jm.save_fit(sys.argv[1] + "/fit.npz", fit)
gate = jm.estimate(*jm.load("examples/simulated_gate.csv"))
states = jm.random.state(0, 2, shape=(3,))
bases = jm.random.bases(1, 2, 2, shape=(3,))
results = [
    fit, jm.load_fit(sys.argv[1] + "/fit.npz"), fit.factor, gate.ptm, gate.kraus, gate.chi,
    jm.run_study(bases, jm.random.counts(2, bases, states, 100), sys.argv[1] + "/study"),
    jm.bootstrap(m, counts, jm.purity, samples=4)[:3], jm.gap(m, counts, fit), bases.kets,
    jm.diamond_distance(gate, "H"), jm.expectation(fit, "XX"), jm.operator_basis(m),
    jm.optimize.nelder_mead(lambda x: (x[0] - 1) ** 2, [0.0]),
]
assert max(a.real.dtype.itemsize for a in jax.tree.leaves(results)) == 4
assert fit.converged and "converged" in repr(fit) and jm.plot.bars(fit)
assert main(["estimate", "examples/simulated_qubit.csv", "--figures", "--samples", "3"]) == 0
assert not jax.config.jax_enable_x64 and jax.random.normal(jax.random.key(0)).dtype == "float32"
"""


@pytest.mark.sweep
def test_a_whole_program_in_float32(root, tmp_path):
    words = [sys.executable, "-c", PROGRAM, tmp_path]
    subprocess.run(words, cwd=root, env=os.environ | {"JAX_ENABLE_X64": "0"}, check=True)


CACHED = """
import jax, numpy as np, jaxmlme as jm
jm.use_cache()
slope = jax.grad(lambda c: jm.fidelity(jm.estimate(jm.Pauli(["Z"]), c), "0"))
with jax.log_compiles():
    assert np.allclose(slope(np.array([8.0, 2.0])), [0.02, -0.08])
"""


@pytest.mark.sweep
def test_the_cache_keeps_the_programs_of_an_eager_gradient(tmp_path):
    words, variables = (
        [sys.executable, "-c", CACHED],
        os.environ | {"XDG_CACHE_HOME": str(tmp_path)},
    )
    first, second = (
        subprocess.run(words, env=variables, check=True, capture_output=True, text=True).stderr
        for _ in range(2)
    )
    assert all(
        name in first and name not in second for name in ("_solve_batch", "_pull", "over_states")
    )
