from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import problems
from benchmarks.problems import born, ginibre, random_state

RNG = np.random.default_rng(0)
PROBE, TURNS, SHIFT = random_state(RNG, 4), ginibre(RNG, 8, 4, 4), RNG.normal(size=8)


def differences(function, x, step=1e-4):
    """Central differences, with the parameters on the last axis."""
    columns = [(function(x + h) - function(x - h)) / (2 * step) for h in step * np.eye(len(x))]
    return np.stack(columns, axis=-1)


def assert_close(found, expected, relative):
    assert np.linalg.norm(found - expected) <= relative * np.linalg.norm(expected)


def moved(h, operators, counts, turns):
    mixing = np.eye(4) + h[0] * turns / 10
    return jm.POVM(mixing @ operators @ mixing.conj().swapaxes(1, 2)), counts * (1 + h[1] * SHIFT)


@partial(jax.jit, static_argnames="method")
def outputs(h, operators, counts, turns=TURNS, method="auto"):
    fit = jm.estimate(*moved(h, operators, counts, turns), method=method)
    scalars = jnp.stack([fit.entropy, fit.log_likelihood / counts.sum()])
    return jnp.concatenate([(fit.rho.real + fit.rho.imag).ravel(), fit.probabilities, scalars])


forward = jax.jit(jax.jacfwd(outputs), static_argnums=4)
reverse = jax.jit(jax.jacrev(outputs), static_argnums=4)
ZERO = np.zeros(2)


@pytest.mark.parametrize(
    ("kind", "relative"),
    [("full_rank", 1e-5), ("lossy", 1e-5), ("rank_deficient", 1e-3), ("zero_count", 1e-3)],
)
def test_both_modes_match_central_differences(kind, relative):
    for seed in range(5):
        data = problems.KNOWN_ANSWERS[kind](seed, 4)[:2]
        # The rank-deficient construction is degenerate, and only a common turn keeps it so.
        turns = np.tile(TURNS[0], (8, 1, 1)) if kind == "rank_deficient" else TURNS
        expected = differences(lambda h, d=data, t=turns: outputs(h, *d, t), ZERO)
        for mode in (forward, reverse):
            assert_close(mode(ZERO, *data, turns, "auto"), expected, relative)


def test_finite_at_the_maximally_mixed_state_a_pure_state_and_zero_counts():
    operators = problems.random_povm(RNG, 4, 8, 1)
    states = [np.eye(4) / 4, random_state(RNG, 4, 1)]
    for counts in (*born(operators, np.array(states)), np.array([3.0, 0, 0, 1, 0, 5, 0, 0])):
        assert np.isfinite(reverse(ZERO, operators, counts, TURNS, "auto")).all()


def test_a_jump_is_flagged_and_kept_out_of_the_derivative():
    operators, counts, _ = problems.rank_deficient(0, 4, 8, rank=3)
    assert jm.estimate(jm.POVM(operators), counts).can_jump
    assert not jm.estimate(jm.POVM(operators), born(operators, PROBE)).can_jump
    before, after = (outputs(np.array([h, 0]), operators, counts, TURNS) for h in (0.0, 1e-4))
    assert np.abs(after - before).max() > 0.01
    assert np.abs(forward(ZERO, operators, counts, TURNS, "auto")).max() < 100


def test_the_regularised_estimate_is_smooth_where_the_exact_one_jumps():
    data, method = problems.rank_deficient(0, 4, 8, rank=3)[:2], jm.Gibbs(regularisation=1e-3)
    expected = differences(lambda h: outputs(h, *data, TURNS, method), ZERO, 1e-5)
    assert_close(forward(ZERO, *data, TURNS, method), expected, 1e-5)


@pytest.mark.sweep
def test_the_same_rule_serves_the_papers_methods():
    operators, counts, _ = problems.full_rank(0, 2)

    def entropy(counts, method="auto"):
        return jm.estimate(jm.POVM(operators), counts, method=method).entropy

    assert_close(jax.grad(entropy)(counts, "sdp"), differences(entropy, counts, 1e-5), 1e-5)


@pytest.mark.sweep
def test_readout_errors_on_real_data(data):
    m, counts = jm.load(data / "kwiat/bell_psi_pauli.csv")
    shift = np.sin(np.arange(36))

    def overlap(h):
        flips = jnp.array([[[1 - h[0], 0.02], [h[0], 0.98]]] * 2)
        fit = jm.estimate(jm.Pauli(m.labels, readout=flips), counts * (1 + h[1] * shift))
        return jm.fidelity(fit.rho, np.array([0, 1, 1, 0]))

    at = np.array([0.01, 0.0])
    assert_close(jax.jit(jax.grad(overlap))(at), differences(overlap, at), 1e-3)


def test_kets_on_real_lossy_data(data):
    m, counts = jm.load(data / "james2001/projectors.csv")
    direction = ginibre(RNG, 16, 4)

    def entropy(m):
        return jm.estimate(m, counts).entropy

    expected = differences(
        lambda h: entropy(jm.Projectors(m.kets + h[0] * direction)), np.zeros(1), 1e-5
    )
    assert_close(np.sum(jax.jit(jax.grad(entropy))(m).kets * direction).real, expected, 1e-3)


@pytest.mark.sweep
def test_nested_transforms_and_a_bad_member():
    operators, counts, _ = problems.full_rank(0, 4)
    batch = np.array([counts, counts * np.nan, counts[::-1]])

    def entropy(h, counts):
        return jm.estimate(*moved(h, operators, counts, TURNS)).entropy

    each = jax.jit(jax.vmap(jax.grad(entropy), (None, 0)))(ZERO, batch)
    total = jax.jit(jax.grad(lambda h: jax.vmap(entropy, (None, 0))(h, batch).sum()))(ZERO)
    assert_close(each[0], reverse(ZERO, operators, counts, TURNS, "auto")[-2], 1e-6)
    assert each[1, 0] == 0 and np.isclose(total[0], each[:, 0].sum())


def test_second_derivatives_in_the_counts():
    operators, counts, _ = problems.full_rank(0, 2, 3)
    gradient = jax.jit(jax.grad(lambda c: jm.estimate(jm.POVM(operators), c).entropy))
    found = jax.jvp(gradient, (counts,), (np.array([1.0, 0, 0]),))[1]
    assert_close(found, differences(gradient, counts, 1e-5)[:, 0], 1e-5)


@pytest.mark.parametrize("solver", ["jax", "clarabel"])
def test_bounds_over_the_ml_set(solver):
    @jax.jit
    def ends(h, operators, counts):
        data = moved(h, operators, counts, np.tile(TURNS[0], (8, 1, 1)))
        result = jm.bounds(*data, PROBE + h[2] * np.diag(SHIFT[:4]), confidence=None, solver=solver)
        return jnp.stack([result.lower, result.upper])

    jacobian = jax.jit(jax.jacrev(ends))
    for case in (
        problems.full_rank(0, 4),
        problems.lossy(0, 4),
        problems.rank_deficient(0, 4, 8, rank=3),
    ):
        expected = differences(lambda h, c=case: ends(h, *c[:2]), np.zeros(3), 3e-4)
        assert_close(jacobian(np.zeros(3), *case[:2]), expected, 1e-3)


def test_derivatives_that_do_not_exist_raise():
    def upper(counts, confidence):
        return jm.bounds(jm.Pauli(["Z"]), counts, np.ones((2, 2)), confidence=confidence).upper

    with pytest.raises(ValueError, match="confidence=None"):
        jax.grad(upper)(np.array([8.0, 2]), 0.95)
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.eval_shape(lambda c: jax.hessian(upper)(c, None), np.array([8.0, 2]))


@pytest.mark.parametrize(
    "counts",
    [[25, 25, 25, 25] * 2, [45, 5, 5, 45] * 2, [36, 24, 24, 16, 25, 25, 25, 25]],
    ids=["maximally mixed", "Bell diagonal", "product"],
)
@pytest.mark.sweep
def test_second_derivatives_at_repeated_eigenvalues(counts):
    counts = np.array(counts, float)
    assert np.diff(np.linalg.eigvalsh(fitted(ZERO, counts))).min() < 1e-12
    expected = differences(lambda h: differences(lambda k: figures(k, counts), h, 5e-4), ZERO, 5e-4)
    assert_close(figure_curvatures(ZERO, counts), expected, 1e-5)


ZZ_XX = np.asarray(jm.Pauli(["ZZ", "XX"])._model.operators.dense())


@jax.jit
def fitted(h, counts):
    # A common turn keeps the two settings' sums equal, and makes them lossy.
    return jm.estimate(*moved(h, ZZ_XX, counts, np.tile(TURNS[0], (8, 1, 1)))).rho


@jax.jit
def figures(h, counts):
    rho = fitted(h, counts)
    mixed = jm.fidelity(rho, PROBE) + jm.trace_distance(rho, PROBE)
    return jnp.stack([jm.entropy(rho), mixed, jm.fidelity(rho, np.arange(4.0))])


figure_curvatures = jax.jit(jax.hessian(figures))


def test_the_curvature_of_the_entropy_has_its_closed_form():
    # From Z alone S = −p log p − q log q, so at even counts S″ = −4 in p = n₀/100.
    def entropy(x):
        return jm.estimate(jm.Pauli(["Z"]), jnp.stack([50 + 100 * x, 50 - 100 * x])).entropy

    assert np.isclose(jax.jit(jax.grad(jax.grad(entropy)))(0.0), -4, rtol=1e-6)
