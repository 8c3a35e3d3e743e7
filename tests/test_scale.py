"""Devices, processes and long studies. Whatever could hang runs in a subprocess with a time-out."""

import os
import socket
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pytest

import jaxmlme as jm
from benchmarks import problems
from jaxmlme.runtime import devices
from jaxmlme.storage import study

PROBLEM = """
import numpy as np
import jaxmlme as jm
from benchmarks import problems
m = jm.POVM(problems.full_rank(0, 2, 3).operators)
counts = np.random.default_rng(0).integers(1, 100, (11, 3)) * 1.0
"""
SHARDED = """
mesh = jax.sharding.Mesh(jax.devices(), ("batch",))
assert mesh.size == 4
np.save(sys.argv[1], jm.estimate(m, counts, mesh=mesh).rho)
"""


def start(root, code, *words):
    script = "import sys, jax\n" + "".join(map(textwrap.dedent, code))
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, words)], cwd=root, env=environment
    )


def finish(*processes):
    try:
        return [process.wait(timeout=240) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def problem():
    m = jm.POVM(problems.full_rank(0, 2, 3).operators)
    counts = np.random.default_rng(0).integers(1, 100, (11, 3)) * 1.0
    return m, counts, np.array([jm.estimate(m, row).rho for row in counts])


@pytest.mark.sweep
def test_four_devices_give_the_single_device_result(root, tmp_path, problem):
    devices = 'jax.config.update("jax_num_cpu_devices", 4)'
    assert finish(start(root, [devices, PROBLEM, SHARDED], tmp_path / "rho.npy")) == [0]
    assert np.allclose(np.load(tmp_path / "rho.npy"), problem[2], rtol=0, atol=1e-9)


@pytest.mark.sweep
def test_two_processes_give_the_single_device_result(root, tmp_path, problem):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    join = """
        jax.config.update("jax_num_cpu_devices", 2)
        jax.distributed.initialize(
            sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2],
            cluster_detection_method="deactivate",
        )
    """
    saved = "assert jm.run_study(m, counts, sys.argv[4], mesh=mesh).converged.all()"
    code = [join, PROBLEM, SHARDED, saved]
    pair = [
        start(root, code, tmp_path / f"{i}.npy", address, i, tmp_path / "study") for i in (0, 1)
    ]
    assert finish(*pair) == [0, 0]
    for rho in (
        np.load(tmp_path / "0.npy"),
        np.load(tmp_path / "1.npy"),
        jm.run_study(*problem[:2], tmp_path / "study").rho,
    ):
        assert np.allclose(rho, problem[2], rtol=0, atol=1e-9)


@pytest.mark.sweep
def test_a_killed_study_resumes_with_nothing_lost_or_repeated(root, tmp_path, problem, monkeypatch):
    killed = """
        import os, signal
        from jaxmlme.storage import study
        save = study.save_fit
        def save_or_die(path, fit):
            if path.name == "chunk-000002.npz":
                os.kill(os.getpid(), signal.SIGKILL)
            save(path, fit)
        study.save_fit = save_or_die
        jm.run_study(m, counts, sys.argv[1], chunk_size=4)
    """
    assert finish(start(root, [PROBLEM, killed], tmp_path)) == [-9]
    (m, counts, expected), solved = problem, []
    monkeypatch.setattr(
        study,
        "estimate",
        lambda m, part, **k: solved.append(len(part)) or jm.estimate(m, part, **k),
    )
    fit = jm.run_study(m, counts, tmp_path, chunk_size=4)
    assert solved == [3] and np.allclose(fit.rho, expected, rtol=0, atol=1e-9)
    with pytest.raises(ValueError, match="differs in data"):
        jm.run_study(m, counts + 1, tmp_path, chunk_size=4)


@pytest.mark.sweep
def test_large_batches_do_not_deadlock(root):
    code = """
        import numpy as np
        import jaxmlme as jm
        key = jax.random.key(0)
        states = jm.random.state(key, 16, shape=(256,))
        assert np.allclose(jax.jit(jax.vmap(jm.fidelity))(states, states), 1)
        m = jm.random.povm(key, 16, 24)
        p = m.probabilities(states)
        slopes = jax.jit(jax.grad(lambda p: jm.estimate(m, p).entropy.sum()))(p)
        assert np.isfinite(slopes).all()
        witnesses = jm.random.witness(key, (4, 4), shape=(64,))
        assert jm.bounds(m, p[0], witnesses, confidence=None).converged
    """
    assert finish(start(root, [code])) == [0]


@pytest.mark.sweep
def test_the_accelerator_strategy_lowers_for_cuda_and_gives_the_same_states(problem, monkeypatch):
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    m = jm.POVM(problems.full_rank(0, 5, 7).operators)  # sizes that no other test has traced
    counts = np.array([np.arange(1.0, 8), np.ones(7)])
    programs = [
        lambda c: jm.estimate(m, c).rho,
        jax.grad(lambda c: jm.estimate(m, c).entropy.sum()),
        lambda c: jm.estimate(m, c, method="factored").rho,
        lambda c: jm.bounds(m, c, np.ones((5, 5)), confidence=None).upper,
        lambda c: jm.bounds(m, c, np.ones((5, 5))).upper,
    ]
    for program in programs:
        text = jax.export.export(jax.jit(program), platforms=["cuda"])(counts).mlir_module()
        assert "cusolver" in text and "callback" not in text
    together = jax.jit(programs[0])(counts)
    assert np.allclose(together, [jm.estimate(m, row).rho for row in counts], rtol=0, atol=1e-7)


def test_a_batch_for_the_method_with_a_fallback_traces_for_an_accelerator(monkeypatch):
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    m = jm.Homodyne(np.linspace(0, 3, 61), np.linspace(-2, 2, 61), 3)
    fit = jax.eval_shape(lambda c: jm.estimate(m, c), np.ones((2, 61)))
    assert fit.method == "factored or gibbs" and fit.rho.shape == (2, 3, 3)


def test_a_batch_too_large_is_refused_with_its_size(problem, monkeypatch):
    monkeypatch.setenv("JAXMLME_MEMORY_GIB", "0.01")
    with pytest.raises(ValueError, match=r"would need about 0\.0\d+ GiB"):
        jm.estimate(problem[0], np.ones((10**5, 3)))
