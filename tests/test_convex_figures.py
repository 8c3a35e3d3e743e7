"""Bounds on figures that are not means, and bets without matrices."""

import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import widths
from benchmarks.coverage import BELL, FIGURES, figure_misses, repeated, true_figures, werner
from benchmarks.families import all_settings, pure
from benchmarks.problems import born, random_state
from jaxmlme.certify.witnesses import CutWitness, FidelityWitness
from jaxmlme.physics import figures
from jaxmlme.physics.states import biseparable_fidelity

NINE = jm.Pauli(all_settings(2))


def some_states(dim):
    rng = np.random.default_rng(dim)
    edges = [np.eye(dim) / dim, pure(np.eye(dim)[0]), pure(np.eye(dim)[0] + np.eye(dim)[-1])]
    edges += [werner(1 / 3), np.diag([0.5, 0, 0, 0.5])] * (dim == 4)
    return np.array(edges + [random_state(rng, dim, 1 + i % dim) for i in range(60)]) + 0j


@pytest.mark.parametrize("name", FIGURES)
def test_every_tangent_stays_on_its_side_and_touches(name):
    figure, states = figures.FIGURES[name]((2, 2)), some_states(4)
    values = true_figures(states)[:, FIGURES.index(name)]
    means = born(np.asarray(jax.jit(jax.vmap(figure.tangent))(states)), states)
    slack = (values[:, None] - means) * (-1 if figure.concave else 1)
    assert slack.min() > -1e-9
    touching = (np.linalg.eigvalsh(states)[:, 0] > 1e-4) & (values > 1e-3)
    assert touching.sum() > 5 and np.diag(slack)[touching].max() < 1e-9


def test_tangents_for_larger_systems():
    rng, states = np.random.default_rng(0), some_states(12)
    tangents = jax.jit(jax.vmap(figures.Negativity((3, 4)).tangent))(states)
    assert (jm.negativity(states, (3, 4))[:, None] - born(tangents, states)).min() > -1e-9
    for projector in jax.jit(jax.vmap(figures.SchmidtNumber((3, 4)).tangent))(states):
        assert np.allclose(jm.partial_trace(projector, (3, 4), 0), np.eye(3) / 3)
    for lifted in np.asarray(jax.jit(jax.vmap(FidelityWitness((2, 3, 2), True).tangent))(states)):
        alpha = -np.linalg.eigvalsh(lifted)[0]
        assert np.isclose(alpha, biseparable_fidelity(lifted + alpha * np.eye(12), (2, 3, 2)))
    products = np.array([np.kron(random_state(rng, 3, 1), random_state(rng, 4, 1)) for _ in states])
    for witness in (CutWitness((3, 4), (0,)), FidelityWitness((3, 4), False)):
        tangents = jax.jit(jax.vmap(witness.tangent))(products)
        assert born(tangents, products).max() < 1e-9


def test_the_figures_of_the_example(root):
    m, counts = jm.load(root / "examples" / "simulated_photons.csv")
    found = jm.bounds(m, counts, [*FIGURES[:2], "XX", *FIGURES[2:], BELL])
    assert np.all(found.lower[np.array([0, 1, 3, 4])] >= np.array([0.85, 0.42, 2.58, 0.86]))
    assert found.upper[5] <= 0.37 and found.upper[0] == 1 and found.lower[5] == 0
    assert 0.9 < found.lower[6] < 0.952 < found.upper[6] and "concurrence" in repr(found)
    wider = jm.bounds(m, counts, [*FIGURES[:2], "XX", *FIGURES[2:], BELL], tolerance=0.01)
    assert np.all(wider.upper - wider.lower > found.upper - found.lower)


@pytest.mark.sweep
def test_bounds_close_with_counts_and_keep_their_level():
    rng = np.random.default_rng(0)
    found = jm.bounds(NINE, repeated(rng, NINE, werner(0.93), 4_444_444, 40), FIGURES)
    assert found.lower[:, 0].min() > 0.885 and np.median(found.lower[:, 0]) < 0.895
    for rho in (BELL, werner(1 / 3), werner(0), pure([1, 0], [1, 1])):
        for shots in (10, 1000):
            assert figure_misses(rng, NINE, rho, shots, 40).mean(axis=0).max() <= 0.05


@pytest.mark.parametrize(("weight", "number"), [(0.2, 1), (0.6, 2), (0.9, 3)])
def test_the_schmidt_number_of_isotropic_qutrits(weight, number):
    # The Schmidt number is 3F rounded up, with F = (1 + 8·weight)/9.
    k, w = np.arange(3), np.exp(2j * np.pi / 3)
    bases = [np.eye(3), *(w ** (np.outer(k, k) + a * k * k) / 3**0.5 for a in k)]
    m = jm.Projectors(np.vstack([np.kron(b, b.conj()) for b in bases]), np.arange(36) // 9)
    counts = widths.counts_of(m, widths.noisy(np.eye(3).ravel(), weight), 0, 5000)
    found = jm.bounds(m, counts, "schmidt_number", dims=(3, 3))
    assert (found.lower, found.upper) == (number, 3)


def test_four_qubits_get_a_narrow_interval_that_proves_entanglement():
    m, ket, rho = widths.ghz(4)
    found = jm.fidelity_bounds(m, widths.counts_of(m, rho, 0), "ghz")
    assert (
        found.lower < 0.90625 < found.upper < found.lower + 1.8 * 0.0100
    )  # the likelihood ratio's
    assert found.entangled and "proves genuine multipartite" in repr(found)


def test_seven_qubits_are_certified_by_the_witness_of_the_prediction():
    m, _, rho = widths.ghz(7, ["Z" * 7, "X" * 7])
    verdict = jm.verify_entanglement(m, widths.counts_of(m, rho, 0), (2,) * 7, cut=(0, 1))
    assert verdict.entangled and 0.25 < verdict.negativity < 0.45
    mixture = np.diag(np.diag(rho))
    assert not jm.verify_entanglement(
        m, widths.counts_of(m, mixture, 0), (2,) * 7, cut=(0, 1)
    ).entangled


@pytest.mark.parametrize(
    ("name", "cause"), [("concurrence", "two qubits"), ("negativity", "dims"), ("tangle", "Pauli")]
)
def test_a_figure_that_does_not_apply(name, cause):
    with pytest.raises(ValueError, match=cause):
        jm.bounds(jm.Pauli(["ZZZ"]), np.ones(8), [name])
