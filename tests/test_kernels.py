import jax
import numpy as np
import pytest
import scipy.linalg

import jaxmlme as jm
from benchmarks import problems
from benchmarks.problems import ginibre, random_state
from benchmarks.sweep import numpy_gap

RNG = np.random.default_rng(0)
RHO, SIGMA, PURE = random_state(RNG, 4), random_state(RNG, 4), random_state(RNG, 4, 1)


def test_state_functions_match_closed_forms():
    root = scipy.linalg.sqrtm(RHO)
    assert np.isclose(jm.entropy(RHO), -np.trace(RHO @ scipy.linalg.logm(RHO)).real)
    assert np.allclose(jax.jit(jm.entropy)(np.array([PURE, np.eye(4) / 4])), [0, np.log(4)])
    uhlmann = np.trace(scipy.linalg.sqrtm(root @ SIGMA @ root)).real ** 2
    assert np.isclose(jm.fidelity(RHO, SIGMA), uhlmann)
    assert abs(jm.fidelity(RHO, PURE) - np.trace(RHO @ PURE).real) < 1e-14
    assert np.isclose(jm.trace_distance([1, 0], [1, 1j]), np.sqrt(0.5))
    assert np.isclose(jm.purity(np.diag([0.75, 0.25])), 0.625)


def test_conditional_entropy_rejects_what_is_not_positive():
    matrices = np.array([np.diag([0.5, 0.5]), np.diag([1.0, 0]), np.diag([1 + 1e-9, -1e-9])])
    assert np.allclose(jax.jit(jax.vmap(jm.conditional_entropy))(matrices), [np.log(2), 0, -1])


@pytest.mark.parametrize("dim", [2, 3, 4, 5])
def test_conditional_entropy_is_the_entropy_of_every_state(dim):
    rng = np.random.default_rng(dim)
    states = [random_state(rng, dim, rank) for rank in range(1, dim + 1) for _ in range(20)]
    states = np.array([*states, np.eye(dim) / dim])
    assert np.allclose(jm.conditional_entropy(states), jm.entropy(states), rtol=0, atol=1e-11)


def test_gram_eigenvalue():
    overlap = np.trace(RHO @ SIGMA).real / np.sqrt(jm.purity(RHO) * jm.purity(SIGMA))
    assert np.isclose(jm.gram_eigenvalue(np.array([RHO, SIGMA])), 1 - overlap)
    sets = np.array([[RHO, SIGMA, (RHO + SIGMA) / 2], [RHO, SIGMA, PURE]])
    dependent, independent = jax.jit(jax.vmap(jm.gram_eigenvalue))(sets)
    assert abs(dependent) < 1e-14 < 1e-3 < independent


@pytest.mark.parametrize("kind", ["full_rank", "lossy"])
def test_gap_bounds_the_missing_likelihood(kind):
    case = problems.KNOWN_ANSWERS[kind](0, 4)
    m, states = jm.POVM(case.operators), np.array([case.answer, RHO])
    best, other = jm.log_likelihood(m, case.counts, states) / case.counts.sum()
    gaps = jm.gap(m, case.counts, states)
    assert gaps[0] < 1e-13 and 0 < best - other <= gaps[1]
    assert np.isclose(gaps[1], numpy_gap(case, RHO))


def test_gamma_is_the_unmeasured_part_of_the_logarithm():
    rho = problems.gibbs(np.array([[0.3, 0.2], [0.2, -0.3]]))  # 0.3 Z + 0.2 X
    assert np.isclose(jm.gamma(jm.Pauli(["Z"]), [2, 1], rho), 0.2 * np.sqrt(2))
    for build in problems.KNOWN_ANSWERS.values():
        case = build(1, 4)
        assert jm.gamma(jm.POVM(case.operators), case.counts, case.answer) < 1e-9


@pytest.mark.parametrize("rho", [np.eye(4) / 4, np.diag([0.5, 0.5, 0, 0]), PURE, RHO])
@pytest.mark.parametrize(
    "function",
    [
        jm.entropy,
        jm.conditional_entropy,
        jm.purity,
        lambda rho: jm.fidelity(rho, SIGMA),
        lambda rho: jm.fidelity(PURE, rho),
        lambda rho: jm.trace_distance(rho, SIGMA),
    ],
)
def test_derivatives_at_repeated_and_zero_eigenvalues(function, rho):
    direction = ginibre(np.random.default_rng(1), 4, 4)

    def along(h):  # a curve of constant rank
        turn = np.eye(4) + h * direction
        moved = turn @ rho @ turn.conj().T
        return function(moved / moved.trace())

    expected = (along(1e-6) - along(-1e-6)) / 2e-6
    assert np.isclose(jax.grad(along)(0.0), expected, rtol=1e-6, atol=1e-7)


def test_fidelity_to_a_pure_state_has_a_derivative_out_of_the_support():
    slope = jax.grad(lambda h: jm.fidelity(np.diag([1.0, 0, 0, 0]) + h * RHO, PURE))(0.0)
    assert np.isclose(slope, np.trace(RHO @ PURE).real)
