import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmlme as jm
from benchmarks import problems
from benchmarks.problems import KNOWN_ANSWERS, born, trace_distance
from benchmarks.sweep import solve_one

seeds = st.integers(0, 10**6)


def solve(operators, counts, settings=None):
    fit = jm.estimate(jm.POVM(operators, settings), counts)
    assert fit.converged
    return np.asarray(fit.rho)


@pytest.mark.parametrize("dim", [2, 3, 4, 8, 16])
@pytest.mark.parametrize("kind", KNOWN_ANSWERS)
def test_known_answers(kind, dim):
    for seed in range(10 if dim < 16 else 3):
        case = KNOWN_ANSWERS[kind](seed, dim)
        error = trace_distance(solve(case.operators, case.counts), case.answer)
        assert error < (1e-10 if kind == "full_rank" else 1e-7)


@pytest.mark.parametrize("kind", KNOWN_ANSWERS)
def test_outcomes_that_far_outnumber_the_directions(kind):
    case = KNOWN_ANSWERS[kind](0, 3, 60)
    assert trace_distance(solve(case.operators, case.counts), case.answer) < 1e-7


@pytest.mark.parametrize("spread", [8, 16, 25, 40])
def test_matching_states_with_tiny_eigenvalues(spread):
    for seed in range(10):
        operators, counts, answer = problems.full_rank(seed, 4, spread=spread)
        assert trace_distance(solve(operators, counts), answer) < 1e-10


@pytest.mark.parametrize("size", [1e-3, 1e-4, 1e-5, 1e-6, 1e-7])
def test_a_barely_measured_direction_is_fitted_or_flagged(size):
    # Two outcomes differ by 2·size·X, and the answer leans on X.
    for seed in range(10):
        rng = np.random.default_rng(seed)
        operators = 0.7 * problems.random_povm(rng, 4, 7) + 0.3 * np.eye(4) / 7
        x = problems.random_state(rng, 4) - np.eye(4) / 4
        half = operators[0] / 2
        operators = np.array([half + size * x, half - size * x, *operators[1:]])
        answer = problems.gibbs(2 * x + 5 * operators[2])
        fit = jm.estimate(jm.POVM(operators), born(operators, answer))
        assert trace_distance(fit.rho, answer) < 1e-6 or not fit.converged
        assert fit.converged or size < 1e-3


def test_a_matching_state_takes_few_steps_and_a_cut_short_one_keeps_its_progress():
    operators, counts, answer = problems.full_rank(0, 4)
    m = jm.POVM(operators)
    assert jm.estimate(m, counts).steps <= 7
    fit = jm.estimate(m, counts, method=jm.Gibbs(max_steps=3))
    assert fit.status == jm.Status.BUDGET_EXHAUSTED and trace_distance(fit.rho, answer) < 0.01


@pytest.mark.parametrize("loss", [False, True])
@pytest.mark.parametrize("dim", [2, 4])
def test_sweep_slice(dim, loss):
    results = [solve_one(seed, dim, loss=loss) for seed in range(200)]
    assert all(r.valid and r.converged and r.gap <= 1e-8 for r in results)


@given(seeds, st.booleans())
def test_answer_turns_with_a_unitary(seed, loss):
    operators, counts, _ = problems.sampled(seed, 4, 8, loss=loss)
    u = problems.random_unitary(np.random.default_rng(seed), 4)
    turned = solve(u @ operators @ u.conj().T, counts)
    assert trace_distance(turned, u @ solve(operators, counts) @ u.conj().T) < 1e-7


@given(seeds, st.permutations(range(8)), st.floats(1e-6, 1e6))
def test_order_and_scale_do_not_matter(seed, order, scale):
    operators, counts, _ = problems.sampled(seed, 4, 8)
    rho = solve(operators, counts)
    assert trace_distance(solve(operators[order], counts[order]), rho) < 1e-7
    assert trace_distance(solve(operators, scale * counts), rho) < 1e-7


@given(seeds, st.floats(0.01, 0.99))
def test_splitting_an_outcome_does_not_matter(seed, share):
    operators, counts, _ = problems.sampled(seed, 4, 8)
    parts, index = np.r_[share, np.ones(7), 1 - share], [*range(8), 0]
    split = solve(operators[index] * parts[:, None, None], counts[index] * parts)
    assert trace_distance(split, solve(operators, counts)) < 1e-7


def test_unobserved_outcomes_are_not_pinned():
    # R = 1 − |a><a|, as no state matches the counts. The two unobserved outcomes share that weight.
    a, b, c = np.eye(3)[:, :, None] * np.eye(3)[:, None, :]
    operators = np.array([(a + b) / 2, a / 2, b / 2, c])
    assert np.allclose(solve(operators, [7, 0, 0, 0]), (a + b) / 2, atol=1e-9)


def test_unequal_shots_weigh_in():
    z = np.array([np.diag([1, 0]), np.diag([0, 1])] * 2)
    assert np.allclose(
        solve(z, [9, 1, 300, 690], [4, 4, 7, 7]), np.diag([0.309, 0.691]), atol=1e-10
    )


def test_a_setting_without_counts_is_ignored():
    fit = jm.estimate(jm.Pauli(["Z", "X"]), [30, 10, 0, 0])
    assert np.allclose(fit.rho, np.diag([0.75, 0.25]), atol=1e-10)


def test_singular_total_leaves_the_unseen_level_to_entropy():
    # With populations (3w/4, w/4, 1 − w), the entropy peaks at w/(1 − w) = exp h(1/4).
    odds = np.exp(-0.75 * np.log(0.75) - 0.25 * np.log(0.25))
    fit = jm.estimate(jm.Projectors(np.eye(3)[:2]), [3, 1])
    assert fit.converged
    assert np.allclose(fit.rho, np.diag([0.75 * odds, 0.25 * odds, 1]) / (1 + odds), atol=1e-9)


def test_exact_probabilities_with_rounding_noise():
    u = problems.random_unitary(np.random.default_rng(0), 4)
    m, bell = jm.Pauli(["ZZ", "XX"]), np.array([1, 0, 0, 1]) / np.sqrt(2)
    noisy = u.conj().T @ (u @ np.outer(bell, bell) @ u.conj().T) @ u
    fit = jm.estimate(m, m.probabilities(noisy))
    assert fit.converged and jm.fidelity(fit.rho, bell) > 1 - 1e-10


def test_batches_jit_and_vmap_agree_with_single_calls():
    m = jm.random.povm(jax.random.key(0), 4, 8, rank=1)
    states = jm.random.state(jax.random.key(1), 4, rank=1, shape=(2, 3))
    counts = jm.random.counts(jax.random.key(2), m, states, 200)
    singles = np.array([[jm.estimate(m, c).rho for c in row] for row in counts])

    def built_inside(operators, counts):
        return jm.estimate(jm.POVM(operators), counts)

    batch = jm.estimate(m, counts)
    mapped = jax.jit(jax.vmap(built_inside, (None, 0)))(m.operators, counts)
    for fit in (batch, mapped):
        assert fit.gap.shape == (2, 3) and fit.converged.all()
        assert np.abs(fit.rho - singles).max() < 1e-8
    assert "6 converged" in repr(batch)


def test_bad_members_under_a_trace_leave_the_others_alone():
    operators, counts, answer = problems.full_rank(0, 2, 3)
    bad_counts = [-counts, counts * np.nan, 0 * counts]
    bad_operators = [-operators, operators + np.triu(np.ones((2, 2))), operators * np.nan]
    fit = jax.vmap(lambda o, c: jm.estimate(jm.POVM(o), c))(
        jnp.array(
            [operators] * 4 + bad_operators + [operators * np.array([0, 1, 1])[:, None, None]]
        ),
        jnp.array([counts, *bad_counts] + [counts] * 4),
    )
    s = jm.Status
    expected = [s.CONVERGED] + [s.INVALID_COUNTS] * 3 + [s.INVALID_OPERATORS] * 3
    assert fit.status.tolist() == [*expected, s.IMPOSSIBLE_OUTCOME]
    assert fit.converged.tolist() == [True] + [False] * 7
    assert trace_distance(fit.rho[0], answer) < 1e-10


def test_an_exhausted_budget_is_reported():
    case = problems.rank_deficient(0, 2)
    fit = jm.estimate(jm.POVM(case.operators), case.counts, method=jm.Gibbs(max_steps=2))
    assert not fit.converged and fit.status == jm.Status.BUDGET_EXHAUSTED
    assert "NOT CONVERGED" in repr(fit) and np.linalg.eigvalsh(fit.rho)[0] >= 0


def test_fields_match_their_definitions():
    operators, counts, _ = problems.sampled(3, 4, 8, loss=True)
    fit = jm.estimate(jm.POVM(operators), counts)
    p = born(operators, np.asarray(fit.rho))
    assert np.allclose(fit.probabilities, p, atol=1e-14)
    assert np.isclose(fit.log_likelihood, counts @ np.log(p / p.sum()), rtol=1e-12)
    assert np.isclose(fit.entropy, jm.entropy(fit.rho)) and fit.gamma < 1e-6


Z = np.array([np.diag([1.0, 0]), np.diag([0, 1.0])])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jm.estimate(jm.POVM(Z), [1, -1]), r"counts\[1\].*negative"),
        (lambda: jm.estimate(jm.POVM(Z), [[1, 1], [1, np.nan]]), r"counts\[1, 1\].*not finite"),
        (lambda: jm.estimate(jm.POVM(Z), [0, 0]), "all zero"),
        (lambda: jm.estimate(jm.POVM(Z), [1, 2, 3]), "has 2 outcomes"),
        (lambda: jm.estimate(jm.POVM(Z), [1j, 2]), "complex"),
        (lambda: jm.estimate(jm.POVM(Z), ["a", "b"]), "array of numbers"),
        (lambda: jm.estimate(Z, [1, 2]), "Wrap operators"),
        (lambda: jm.estimate(jm.POVM(Z), [1, 2], method="best"), "Choose one of"),
        (lambda: jm.estimate(jm.POVM([Z[0], 0 * Z[1]]), [1, 2]), "no state can produce"),
        (lambda: jm.estimate(jm.POVM([*Z, Z[0], Z[1] / 2], [0, 0, 1, 1]), [1] * 4), "one group"),
        (lambda: jm.POVM([[[1, 1], [0, 1]]]), r"operators\[0\].*not Hermitian"),
        (lambda: jm.POVM([Z[0], Z[0] - Z[1]]), r"operators\[1\].*not positive"),
        (lambda: jm.POVM(Z * np.nan), "NaN"),
        (lambda: jm.POVM(Z[0]), r"\(outcomes, D, D\)"),
        (lambda: jm.POVM(Z, [0]), "one integer per outcome"),
        (lambda: jm.Pauli("ZZ"), "not a list"),
        (lambda: jm.Pauli(["ZQ"]), "not a Pauli setting"),
        (lambda: jm.Pauli(["Z", "ZZ"]), "differ in length"),
        (lambda: jm.Pauli(["Z" * 40]), "GiB"),
        (lambda: jm.estimate(jm.Pauli(["Z" * 12]), np.ones(4096), method="gibbs"), "GiB"),
        (lambda: jm.Gibbs(regularisation=0), "positive"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
