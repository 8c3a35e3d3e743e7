"""The GPU's plan, run on the CPU: its answers, its choices, and the check of its programs."""

import os
import subprocess
import sys
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import gpu_check, problems, spins
from benchmarks.gpu_compiler import Turn, read_costs
from jaxmlme.estimators import estimate
from jaxmlme.runtime import devices, transforms, waiting

from .test_pipelines import AT, KINDS, figure

_APART = jax.make_user_context()  # keeps the two plans' programs apart in JAX's caches


@contextmanager
def gpu_plan():
    with pytest.MonkeyPatch.context() as patch, _APART("gpu"):
        patch.setenv("JAXMLME_PLAN", "gpu")
        yield


def assert_plans_agree(job):
    expected = job()
    with gpu_plan():
        found = job()
    jax.tree.map(partial(np.testing.assert_allclose, rtol=0, atol=1e-9), found, expected)
    return found


def fitted(m, counts):
    fit = jm.estimate(m, counts)
    assert np.all(fit.converged)
    return fit.rho, fit.entropy


@pytest.fixture(scope="module")
def prepared():
    """Counts in ZZ and XX, of which the last two are too sharp for the first attempt."""
    m, rng = jm.Pauli(["ZZ", "XX"]), np.random.default_rng(0)
    mixed = [problems.random_state(rng, 4) for _ in range(38)]
    nearly_pure = [np.diag([1 - 3 * rare, rare, rare, rare]) for rare in (1e-8, 1e-9)]
    return m, 1e12 * np.asarray(m.probabilities(np.array(mixed + nearly_pure)))


def test_only_the_members_that_need_a_fallback_enter_it(prepared, monkeypatch):
    calls, run = [], estimate._run

    def recorded(plan, shared, member, *args, **options):
        calls.append((type(plan.attempts[0]).__name__, np.asarray(member.counts)))
        return run(plan, shared, member, *args, **options)

    monkeypatch.setattr(estimate, "_run", recorded)
    assert_plans_agree(partial(fitted, *prepared))
    (first, everyone), (second, few) = calls[2:]
    assert (first, second) == ("AcrossLanes", "Gibbs") and len(everyone) == 40
    assert np.array_equal(few, prepared[1][-2:])


def test_under_jit_a_fallback_is_a_small_group_of_the_batch():
    seen = []

    def fallback(x):
        jax.debug.callback(seen.append, x)
        return -x

    def one(x):
        return transforms.or_else(x % 100 != 7, x, fallback, x, group=4)

    with gpu_plan():
        found = jax.jit(jax.vmap(one))(np.arange(320))
    assert np.array_equal(np.flatnonzero(found < 0), [7, 107, 207, 307])
    assert set(map(int, seen)) == {7, 107, 207, 307} and len(seen) == 320 // 16


@pytest.mark.sweep
def test_a_batch_under_the_users_own_jit(prepared):
    m, counts = prepared
    with gpu_plan():
        found = jax.jit(lambda counts: jm.estimate(m, counts).rho)(counts)
    assert np.allclose(found, jm.estimate(m, counts).rho, rtol=0, atol=1e-9)


@pytest.mark.sweep
@pytest.mark.parametrize("kind", KINDS if os.environ.get("JAXMLME_ALL_TESTS") else ["Product"])
def test_values_and_gradients_of_each_kind(kind):
    assert_plans_agree(lambda: jax.value_and_grad(partial(figure, kind))(AT))


@pytest.mark.sweep
def test_a_batch_for_the_factored_method():
    m, counts = problems.noisy_pauli(0, 4, 20)
    ghz = problems.pauli_probabilities(m.labels, np.eye(16)[[0, 15]].sum(0) / 2**0.5).ravel()
    assert_plans_agree(partial(fitted, m, np.array([counts, counts + 1, 1000 * ghz])))


@pytest.mark.sweep
def test_nine_qubits_by_corrections_in_float32():
    assert_plans_agree(partial(fitted, *problems.noisy_pauli(0, 9, 24)))


@pytest.mark.sweep
def test_means_of_nine_qubits():
    planted = spins.planted_blocks(np.random.default_rng(0), [4, 5], size=0.1)
    m = jm.Values(planted.strings, 0.01)
    found = assert_plans_agree(lambda: jm.estimate(m, planted.means).hamiltonian)
    assert np.allclose(found, planted.h, rtol=0, atol=1e-6)


@pytest.mark.sweep
def test_claims(prepared):
    m, counts = prepared[0], np.round(prepared[1][:3] / 1e9)

    def job():
        over_ml_set = jm.bounds(m, counts, "YY", confidence=None)
        return over_ml_set.upper, jm.bounds(m, counts, "ZZ").lower

    assert_plans_agree(job)


def test_a_watched_program_has_no_callback(monkeypatch):
    monkeypatch.setattr(waiting.sys.stderr, "isatty", lambda: True)
    m = problems.random_pauli(np.random.default_rng(0), 8, 3)
    program = jax.make_jaxpr(lambda counts: jm.estimate(m, counts, method="factored").gap)
    assert "callback" not in str(program(np.ones(m.outcomes)))


def test_an_unknown_plan_is_refused(monkeypatch):
    monkeypatch.setenv("JAXMLME_PLAN", "cuda")
    with pytest.raises(ValueError, match="JAXMLME_PLAN is 'cuda'. Set it to gpu"):
        jm.estimate(jm.Pauli(["Z"]), [1, 1])


def test_with_a_gpu_small_problems_stay_on_the_cpu(monkeypatch):
    def plan_for(m, counts):
        with devices.placed(m, counts):
            return devices.device_plan()

    small, wide = jm.Pauli(["ZZ"]), jm.Values(["Z" * 12], 0.1)
    many = np.ones((10**5, 4))
    placed = jax.device_put(many, jax.devices("cpu")[0])
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert plan_for(small, np.ones(4)) is plan_for(small, placed) is devices.CPU
    assert plan_for(small, many) is plan_for(wide, np.ones(1)) is devices.GPU
    with jax.default_device("gpu"):
        assert plan_for(small, np.ones(4)) is devices.GPU
    # The threads of a batch keep to the CPU too.
    plans, counts = [], np.arange(1.0, 81).reshape(20, 4)
    monkeypatch.setattr(estimate, "estimate_one", partial(_noting, plans, estimate.estimate_one))
    assert jm.estimate(small, counts, method="linear").converged.all() and plans == [devices.CPU]


def _noting(plans, function, *args):
    plans[:] = {*plans, devices.device_plan()}
    return function(*args)


def test_blocks_of_rows_add_up_whatever_their_size():
    rows = np.arange(21.0).reshape(7, 3)
    for row_bytes, turns in [(1, 1), (devices.CPU.block_bytes / 3, 3), (2**40, 7)]:
        blocks = transforms.in_blocks(rows, row_bytes)
        total, squares = transforms.sum_over(lambda block: (block.sum(0), block**2), blocks)
        assert len(blocks) == turns and np.array_equal(total, rows.sum(0))
        assert np.array_equal(squares.reshape(-1, 3)[:7], rows**2)


def costs_on_cpu(function, *arguments):
    return read_costs(jax.jit(function).lower(*arguments).compile().as_text())


def test_the_check_finds_loops_over_members_and_callbacks():
    rows, roomy = np.ones((gpu_check.FEW, 3)), gpu_check.Budget(10**6, 10**6, 10, 1.0)
    looped = costs_on_cpu(partial(jax.lax.map, jnp.sin), rows)
    assert gpu_check.faults(looped, roomy) == ["a loop runs over the members"]
    assert looped.whole.launches >= gpu_check.FEW and looped.step == Turn()
    assert "above 100" in gpu_check.faults(looped, roomy._replace(whole=100))[0]
    called = costs_on_cpu(lambda x: jax.pure_callback(np.sin, x, x), rows)
    assert gpu_check.faults(called, roomy) == ["it calls back to the host"]
    searched = costs_on_cpu(partial(jax.lax.while_loop, lambda x: x.sum() > 0.1, jnp.sin), rows)
    assert searched.step.launches >= 2 and searched.step.round_trips == 1
    assert not gpu_check.faults(searched, roomy)


@pytest.mark.parametrize(("ci", "status"), [("", 0), ("true", 1)])
def test_without_its_tools_the_check_says_so(ci, status, monkeypatch, capsys):
    monkeypatch.setenv("CI", ci)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr(sys, "argv", ["gpu_check"])
    assert gpu_check.main() == status and "No GPU program was checked" in capsys.readouterr().out


@pytest.mark.sweep
def test_the_benchmark_for_owners_of_a_gpu(root):
    words = [sys.executable, "-m", "benchmarks.device", "--quick", "--only", "fits"]
    done = subprocess.run(words, cwd=root, check=True, timeout=400, capture_output=True, text=True)
    assert "| 1000 and 1000 |" in done.stdout and "The answers agree." in done.stdout
