import jax
import numpy as np
import pytest
import scipy.linalg

import jaxmlme as jm
from benchmarks import problems
from benchmarks.problems import born, trace_distance


@pytest.mark.parametrize("dim", [3, 4])
@pytest.mark.parametrize("method", ["sdp", "pattern-search"])
def test_exact_methods_reach_the_answer_from_afar(method, dim):
    for seed in range(3):
        for case in (problems.full_rank(seed, dim, 3), problems.wide_face(seed, dim)):
            fit = jm.estimate(jm.POVM(case.operators), case.counts, method=method)
            assert fit.converged and trace_distance(fit.rho, case.answer) < 1e-5
            assert trace_distance(fit.details.start, case.answer) > 1e-4
            rank = np.linalg.matrix_rank(case.answer, tol=1e-9)
            assert fit.details.independent == rank**2 - (2 if rank == dim else 1)


def test_single_point_and_the_papers_verdict(tmp_path):
    bell = np.outer([1, 0, 0, 1], [1, 0, 0, 1]) / 2
    operators = np.array([bell, *[(np.eye(4) - bell) / 2] * 2])
    for method in ("sdp", "pattern-search"):
        fit = jm.estimate(jm.POVM(operators), [1.0, 0, 0], method=method)
        assert fit.converged and fit.details.independent == 1
        assert np.allclose(fit.details.witness_maxima, born(fit.details.witnesses, bell), atol=1e-7)
        assert fit.details.entangled_if_exact == (fit.details.witness_maxima < 0).any()
    assert "valid for exact probabilities only" in repr(fit)
    jm.save_fit(tmp_path / "fit.npz", fit)
    assert np.array_equal(
        jm.load_fit(tmp_path / "fit.npz").details.witnesses, fit.details.witnesses
    )


@pytest.mark.sweep
def test_too_few_boundary_states_and_a_short_budget_show_in_the_status():
    case = problems.full_rank(0, 3, 3)
    method = jm.SDP(boundary_states=3, solver="clarabel")
    batch = jm.estimate(jm.POVM(case.operators), np.tile(case.counts, (2, 1)), method=method)
    assert (batch.status == jm.Status.REDUCED_ACCURACY).all()
    assert np.allclose(born(case.operators, batch.details.boundary_states), case.counts, atol=1e-7)
    fit = jm.estimate(jm.POVM(case.operators), case.counts, method=jm.SDP(max_evaluations=20))
    assert fit.status == jm.Status.BUDGET_EXHAUSTED


def test_steepest_ascent_maximises_its_functional_with_a_bias_of_order_lambda():
    operators, counts, answer = problems.full_rank(0, 3, 3)
    biases = []
    for strength in (1e-4, 1e-5):
        fit = jm.estimate(
            jm.POVM(operators), counts, method=jm.SteepestAscent(regularisation=strength)
        )
        # The functional is concave, so its maximiser is where R − λ log ρ is a multiple of 1.
        rho = np.asarray(fit.rho)
        slope = np.tensordot(counts / born(operators, rho), operators, 1)
        slope -= strength * scipy.linalg.logm(rho)
        assert fit.converged and np.ptp(np.linalg.eigvalsh(slope)) < 1e-5 * strength
        biases.append(trace_distance(rho, answer))
    assert np.isclose(biases[0] / biases[1], 10, rtol=0.05)


def test_steepest_ascent_and_the_regularised_path_agree_on_lossy_data():
    case = problems.lossy(0, 3, 3)
    methods = (jm.SteepestAscent(regularisation=1e-4), jm.Gibbs(regularisation=1e-4))
    first, second = (jm.estimate(jm.POVM(case.operators), case.counts, method=m) for m in methods)
    assert trace_distance(first.rho, second.rho) < 1e-6


def test_plain_ml_is_likely_but_not_the_most_mixed():
    case = problems.full_rank(0, 3, 3)
    fit = jm.estimate(jm.POVM(case.operators), case.counts, method="ml")
    assert fit.converged and fit.gamma > 1e-3 and fit.entropy < jm.entropy(case.answer)
    with pytest.raises(ValueError, match="no derivative"):
        jax.grad(lambda c: jm.estimate(jm.POVM(case.operators), c, method="ml").entropy)(
            case.counts
        )


def test_operator_basis():
    m = jm.Pauli(["ZZ", "XX"])
    basis = jm.operator_basis(m)
    assert (basis.d_meas, basis.d_unmeas, len(basis.measured)) == (7, 9, 7)
    assert np.allclose(born(basis.operators, basis.operators), np.eye(16))
    assert np.allclose(m.probabilities(basis.unmeasured), 0)


@pytest.mark.parametrize("pure", [True, False])
def test_random_witnesses(pure):
    keys = jax.random.split(jax.random.key(0), 20)
    drawn = np.asarray(
        jax.vmap(lambda k: jm.random.witness(k, (2, 3, 2), subsystem=1, pure=pure))(keys)
    )
    values = np.linalg.eigvalsh(
        drawn.reshape(20, 2, 3, 2, 2, 3, 2).swapaxes(2, 5).reshape(20, 12, 12)
    )
    assert values.min() > -1e-14 and np.allclose(values.sum(axis=1), 1)
    assert np.allclose(values[:, -1], 1) == pure and np.linalg.eigvalsh(drawn).min() < 0
