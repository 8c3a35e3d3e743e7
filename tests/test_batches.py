"""Batches: the solvers across lanes, a measurement for each member, and the tools of a study."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import problems
from benchmarks.families import SIXTEEN, all_settings, polarisers, pure
from benchmarks.problems import born, ginibre, random_povm, random_state, trace_distance
from benchmarks.structured import draw
from jaxmlme.estimators.lanes import AcrossLanes
from jaxmlme.native.library import library
from jaxmlme.runtime.transforms import only_if

needs_kernels = pytest.mark.skipif(library().functions is None, reason=str(library()))
MEMBERS = 3


@cache
def batch(kind):
    """A batch of measurements of two qubits, each member built alone, and data for them."""
    rng = np.random.default_rng(0)
    povms = np.array([random_povm(rng, 4, 8, 1) for _ in range(MEMBERS)])
    kets = ginibre(rng, MEMBERS, 9, 4)
    sites = np.array([[random_povm(rng, 2, 3)] for _ in range(MEMBERS)])
    labels = [["XX", "ZZ", "XX"], ["YY", "XZ", "ZI"], ["ZX", "IY", "XY"]]
    calibrations = np.array(
        [[[[970 - 30 * i, 50], [30 + 30 * i, 950]]] * 2 for i in range(MEMBERS)]
    )
    build, *arrays = {
        "POVM": (jm.POVM, povms),
        "Projectors": (jm.Projectors, kets),
        "Product": (lambda site: jm.Product([site, sites[0]]), sites),
        "Pauli": (jm.Pauli, labels),
        "readout": (lambda own: jm.Pauli(labels[1], readout=own), calibrations),
        "errors": (lambda own: jm.Values(["XX", "ZZ", "XX"], own), rng.uniform(0.01, 0.1, (3, 3))),
        "strings": (lambda own: jm.Values(own, 0.02), labels),
    }[kind]
    m, singles = build(*arrays), [build(*own) for own in zip(*arrays)]
    states = [0.9 * pure([1, 0, 0, 1]) + 0.1 * random_state(rng, 4) for _ in singles]
    p = np.array([own.probabilities(rho) for own, rho in zip(singles, states)])
    assert np.allclose(m.probabilities(np.array(states)), p)
    if isinstance(m, jm.Values):
        return m, singles, rng.normal(p, 0.02)
    return m, singles, rng.poisson(500 * p.clip(0)) * 1.0


LONG = ["Projectors", "Product", "readout", "strings"]
KINDS = ["POVM", "Pauli", "errors", *(pytest.param(own, marks=pytest.mark.sweep) for own in LONG)]


@pytest.mark.parametrize("kind", KINDS)
def test_each_member_equals_its_own_single_fit(kind):
    m, singles, counts = batch(kind)
    fits = jm.estimate(m, counts)
    assert len(fits) == len(m) == MEMBERS and fits.converged.all() and "batch=(3,)" in repr(m)
    for fit, member, single, row in zip(fits, m, singles, counts):
        alone = jm.estimate(single, row)
        assert trace_distance(fit.rho, alone.rho) < 1e-9 and fit.method == alone.method
        assert fit.p_value == pytest.approx(float(alone.p_value), abs=1e-6)
        assert np.array_equal(member.probabilities(alone), single.probabilities(alone))
    assert np.allclose(jm.log_likelihood(m, counts, fits), fits.log_likelihood)
    assert jm.gap(m, counts, fits).max() < 1e-8


@pytest.mark.sweep
@pytest.mark.parametrize("kind", ["POVM", "readout", "errors"])
def test_each_member_equals_its_own_single_claim(kind):
    m, singles, counts = batch(kind)
    targets = np.array([pure([1, 0, 0, 1]), pure([1, 0, 0, 0]), pure([3, 0, 0, 4])])
    found = jm.fidelity_bounds(m, counts, targets)
    witnesses = np.array([0.5, 1, 0.64])[:, None, None, None] * np.eye(4) - targets[:, None]
    verdicts = jm.verify_entanglement(m, counts, (2, 2), witnesses=witnesses)
    for i, single in enumerate(singles):
        alone = jm.fidelity_bounds(single, counts[i], targets[i])
        assert np.allclose([found[i].lower, found[i].upper], [alone.lower, alone.upper], atol=1e-6)
        assert found[i].entangled == alone.entangled and found.guaranteed[i] == alone.guaranteed
        verdict = jm.verify_entanglement(single, counts[i], (2, 2), witnesses=witnesses[i])
        assert verdicts.value[i] == pytest.approx(float(verdict.value), abs=1e-6)


def test_one_data_set_meets_an_observable_for_each_member():
    m, counts = jm.Pauli(["Z", "X"]), [900, 100, 500, 500]
    observables = np.array([[np.diag([1, -1])], [np.diag([0, 3])]])
    found = jm.bounds(m, counts, observables, confidence=None)
    assert np.allclose(found.lower, [[0.8], [0.3]], atol=1e-6) and len(found) == 2


@pytest.mark.sweep
def test_batches_of_measurements_pass_through_transforms(tmp_path):
    m, singles, counts = batch("Pauli")
    expected = jm.estimate(m, counts).rho
    mesh = jax.sharding.Mesh(jax.devices(), ("batch",))
    fits = [jax.jit(jax.vmap(jm.estimate))(m, counts), jm.estimate(m, counts, mesh=mesh)]
    fits += [jm.run_study(m, counts, tmp_path, chunk_size=2) for _ in range(2)]
    assert all(np.allclose(fit.rho, expected, rtol=0, atol=1e-9) for fit in fits)
    with pytest.raises(ValueError, match="differs in data"):
        jm.run_study(m[::-1], counts, tmp_path, chunk_size=2)

    m, singles, counts = batch("POVM")
    stacked = jax.tree.map(lambda *parts: jnp.stack(parts), *singles)
    slope = jax.jit(jax.grad(lambda m, counts: jm.estimate(m, counts).entropy.sum()))
    alone = slope(singles[1], counts[1]).operators
    assert np.allclose(slope(stacked, counts).operators[1], alone, rtol=1e-6, atol=1e-9)
    errors = jm.bootstrap(m, counts, jm.purity, samples=300).error
    single = jm.bootstrap(singles[2], counts[2], jm.purity, samples=300).error
    assert errors.shape == (3,) and errors[2] == pytest.approx(float(single), rel=0.25)


def test_shapes_broadcast_or_are_both_named():
    m, singles, counts = batch("POVM")
    assert jm.random.counts(0, m, "bell", 10, shape=(5,)).shape == (5, 3, 8)
    assert m[:, None].probabilities(np.tile(np.eye(4) / 4, (2, 1, 1))).shape == (3, 2, 8)
    assert np.array_equal(jm.estimate(m, counts[0]).rho[0], jm.estimate(m, counts).rho[0])
    assert batch("Pauli")[0][1].labels == ("YY", "XZ", "ZI") == batch("Pauli")[0].labels[1]
    two = np.array([pure([1, 0, 0, 1])] * 2)
    for call in (
        lambda: jm.estimate(m, counts[:2]),
        lambda: m.probabilities(two),
        lambda: jm.fidelity_bounds(singles[0], counts, two),
        lambda: jm.bounds(singles[0], counts, two[:, None]),
        lambda: jm.Values([["X"], ["Y"], ["Z"]], [[0.1], [0.2]]),
    ):
        with pytest.raises(ValueError, match=r"(\(3,\).*\(2,\)|\(2,\).*\(3,\)).*do not broadcast"):
            call()


def test_an_empty_batch_is_refused():
    with pytest.raises(ValueError, match=r"shape \(0,\), so it is empty"):
        jm.estimate(jm.Pauli(["X", "Z"]), np.zeros((0, 4)))


@pytest.mark.parametrize("make", [jm.Pauli, lambda labels: jm.Values(labels, 0.1)])
def test_labels_of_a_batch_may_be_an_array(make):
    labels, rho = [["X"], ["Z"]], np.diag([0.8, 0.2])
    given, listed = make(np.array(labels)), make(labels)
    assert np.array_equal(given.probabilities(rho), listed.probabilities(rho))


def test_what_takes_one_measurement_refuses_a_batch():
    m = batch("Pauli")[0]
    counts, rho = np.ones(12), np.eye(4) / 4
    for call in (
        lambda: jm.operator_basis(m),
        lambda: jm.marginal(m, counts, [0]),
        lambda: jm.Process(["00"], m),
        lambda: jm.plot.residuals(m, counts, rho),
    ):
        with pytest.raises(ValueError, match=r"such as m\[0\]"):
            call()
    with pytest.raises(ValueError, match="1 to 2 labels"):
        jm.Pauli([["X"], ["X", "Y"]])
    with pytest.raises(ValueError, match="no pure state"):
        jm.fidelity_bounds(m, counts, rho)
    with pytest.raises(IndexError):
        m[3]
    for single in (m[0], jm.estimate(m[0], counts)):
        assert single
        with pytest.raises(TypeError, match="no batch"):
            len(single)


def test_marginals_and_sweeps_keep_each_members_errors(file):
    readout = np.array([[[990 - 40 * q, 20], [10 + 40 * q, 980]] for q in range(3)])
    for labels in (["ZZZ", "XXX"], ["ZZI", "XXX"]):
        record = jm.from_shots(labels, [{"000": 70, "110": 30}] * 2, readout)
        m, counts = jm.marginal(*record, [(0, 1), (1, 0), (0, 2)][: 2 + ("ZZZ" in labels)])
        alone, row = jm.marginal(*record, (1, 0))
        assert np.allclose(m[1].probabilities(np.eye(4) / 4), alone.probabilities(np.eye(4) / 4))
        calibrations = (own._model.caveats.calibration for own in (m[1], alone))
        assert np.array_equal(counts[1], row) and all(map(np.array_equal, *calibrations))
    m, _ = jm.marginal(jm.Values(["ZI", "IZ"], [0.1, 0.2]), [0.3, 0.4], [(0,), (1,)])
    assert np.array_equal(m.errors, [[0.1], [0.2]])

    rows = "t,pauli,value,error\n1,Z,0.5,0.1\n1,X,0.1,0.2\n2,Z,0.4,0.3\n2,X,0.2,0.4\n"
    m, values = jm.load(file(rows), by="t")
    assert np.array_equal(m.errors, [[0.1, 0.2], [0.3, 0.4]]) and values[1].tolist() == [0.4, 0.2]
    with pytest.raises(ValueError, match="differ in their observables"):
        jm.load(file(rows.replace("2,X", "2,Y")), by="t")


def test_wide_means_keep_each_members_errors():
    strings = ["X" * 20, "Z" * 20]
    found = jm.bounds(jm.Values(strings, [[0.01], [0.02]]), [0.5, 0.1], strings)
    alone = jm.bounds(jm.Values(strings, 0.02), [0.5, 0.1], strings)
    assert np.allclose(found.lower[1], alone.lower) and np.all(found.lower[0] > alone.lower)


DESIGNS = {
    "all settings": jm.Pauli(all_settings(2)),
    "X and Z": jm.Pauli(all_settings(2, "XZ")),
    "lossy": polarisers(SIXTEEN),
    "three qubits": jm.Pauli(all_settings(3)),
    "GHZ settings": jm.Pauli(["XXX", "ZZZ", "XYY", "YXY", "YYX"]),
}


@needs_kernels
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.sweep][:i]) for i, n in enumerate(DESIGNS)]
)
def test_what_the_lanes_keep_is_the_gibbs_paths_state(name):
    m = DESIGNS[name]
    counts = draw(m, 512 if m.dim == 4 else 128, seed=1).counts
    first, exact = (jm.estimate(m, counts, method=own) for own in (AcrossLanes(), "gibbs"))
    both = np.asarray(first.converged & exact.converged)
    assert 0.25 < both.mean() < 1 and trace_distance(first.rho, exact.rho)[both].max() < 1e-7
    whole = jm.estimate(m, counts)
    assert np.all(whole.converged >= exact.converged)
    assert trace_distance(whole.rho, exact.rho)[np.asarray(exact.converged)].max() < 1e-7


@needs_kernels
@pytest.mark.parametrize("dim", [3, pytest.param(7, marks=pytest.mark.sweep)])
def test_the_lanes_find_planted_states_with_and_without_loss(dim):
    builders = problems.full_rank, problems.lossy, problems.rank_deficient, problems.zero_count
    cases = [build(seed, dim, dim + 2) for build in builders for seed in range(8)]
    operators, counts, answers = map(np.array, zip(*cases))
    fit = jm.estimate(jm.POVM(operators), counts, method=AcrossLanes())
    kept = np.asarray(fit.converged)
    assert kept[:16].all() and kept.mean() > 0.75
    assert trace_distance(fit.rho, answers)[kept].max() < 1e-8


@needs_kernels
def test_outcomes_that_are_nearly_dependent_are_not_kept_unless_they_are_right():
    rng, sizes = np.random.default_rng(0), np.repeat(10.0 ** -np.arange(2, 8), 4)
    operators = np.array([random_povm(rng, 3, 5) for _ in sizes])
    twins = (1 - sizes[:, None, None]) * operators[:, 0] + sizes[:, None, None] * pure([1, 2, 3j])
    operators[:, 1] = twins
    counts = np.array([born(own, random_state(rng, 3, 2)) for own in operators])
    first, exact = (
        jm.estimate(jm.POVM(operators), counts, method=own) for own in (AcrossLanes(), "gibbs")
    )
    kept = np.asarray(first.converged)
    assert not kept.all() and trace_distance(first.rho, exact.rho)[kept].max(initial=0) < 1e-7


@needs_kernels
def test_under_jit_only_the_failures_take_the_gibbs_path():
    m = DESIGNS["all settings"]
    counts = draw(m, 40, seed=2).counts
    first = jm.estimate(m, np.resize(counts, (512, 36)), method=AcrossLanes())[:40]
    fit, kept = jax.jit(lambda counts: jm.estimate(m, counts))(counts), np.asarray(first.converged)
    assert 0 < kept.sum() < 40 and fit.converged.all()
    assert np.array_equal(fit.steps[kept], first.steps[kept]) and np.all(fit.steps >= first.steps)


def test_random_bases_and_povms_are_complete_and_uniform():
    m = jm.random.bases(0, 3, 2, shape=(2000,))
    kets = np.asarray(m.kets).reshape(-1, 3, 3)
    assert np.allclose(kets @ kets.conj().swapaxes(1, 2), np.eye(3)) and m.settings.max() == 1
    # Haar's moments: |U_ab|⁴ has the mean 2/D(D + 1), and |tr U|² the mean 1.
    assert np.mean(abs(kets) ** 4) == pytest.approx(1 / 6, rel=0.02)
    assert np.mean(abs(np.trace(kets, axis1=1, axis2=2)) ** 2) == pytest.approx(1, rel=0.06)
    operators = np.asarray(jm.random.povm(0, 3, 4, rank=1, shape=(2, 5)).operators)
    assert np.allclose(operators.sum(axis=2), np.eye(3)) and np.ptp(operators.real, axis=1).all()


def test_the_bures_ensemble_has_its_mean_purity():
    # (5D² + 1)/(2D(D² + 2)), against 2D/(D² + 1) for Hilbert and Schmidt's.
    for ensemble, expected in [("bures", 46 / 66), ("hilbert-schmidt", 0.6)]:
        states = jm.random.state(0, 3, shape=(20_000,), ensemble=ensemble)
        assert jm.purity(states).mean() == pytest.approx(expected, abs=0.004)
    with pytest.raises(ValueError, match="'bures'"):
        jm.random.state(0, 3, ensemble="haar")


def test_linear_inversion_takes_the_least_norm_and_then_the_nearest_state():
    m = jm.Pauli(["X", "Y", "Z"])
    counts = [[80, 20, 0, 0, 6, 4], [100, 0, 5, 5, 10, 0]]
    fit = jm.estimate(m, counts, method="linear")
    expected = [[0.6, 0, 0.2], [0.5**0.5, 0, 0.5**0.5]]
    assert np.allclose(jm.expectation(fit, list("XYZ")), expected) and fit.converged.all()
    assert not fit.misfit.any() and np.isnan(fit.p_value).all() and fit.gap[1] > 1e-3
    assert "linear inversion" in repr(fit[1]) and "most likely" not in repr(fit[1])


@pytest.mark.sweep
def test_all_small_numbers_of_boundary_states_share_one_program(caplog):
    m, counts = jm.Pauli(["Z"]), [70, 30]
    first = jm.estimate(m, counts, method=jm.SDP(boundary_states=5))
    with jax.log_compiles():
        second = jm.estimate(m, counts, method=jm.SDP(boundary_states=2))
    assert "solve_batch" not in caplog.text
    assert np.array_equal(second.details.witnesses, first.details.witnesses[:2])
    assert (first.details.independent, second.details.independent) == (3, 2)


@pytest.mark.parametrize("needed", [[False, False], [True, False]])
def test_a_branch_that_no_member_needs_is_a_real_branch(needed):
    def sines(x, needed):
        return only_if(needed, lambda: jnp.sin(x).sum(), x[0])

    x, batched = np.arange(6.0).reshape(2, 3), jax.jit(jax.vmap(sines))
    text = batched.lower(x, np.array(needed)).compile().as_text()
    assert "conditional(" in text and "while(" not in text
    assert np.allclose(batched(x, np.array(needed)), np.where(needed, np.sin(x).sum(1), x[:, 0]))
