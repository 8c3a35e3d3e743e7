"""Threads, forks and rival processes."""

import multiprocessing
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxmlme as jm
from jaxmlme.native import library
from jaxmlme.storage.study import _claim

RACES = 50

FORK = """
import multiprocessing, sys
import jaxmlme as jm

def child(_):
    try:
        return bool(jm.estimate(m, counts).converged)
    except ValueError as error:
        return str(error)

def forked():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.map_async(child, [0]).get(120)[0]

m, counts = jm.load(sys.argv[1])
print(forked())
m.probabilities([[1, 0, 0, 0]] + [[0] * 4] * 3)
print(forked())
"""


def _race(name, folder, gate, won):
    for index in range(RACES):
        gate.wait(60)
        try:
            _claim(folder / str(index), {"data": name}, {}, iter(()))
        except ValueError:
            continue
        with won.get_lock():
            won[index] += 1


def test_one_of_two_processes_gets_a_study_folder(tmp_path):
    context = multiprocessing.get_context("spawn")
    gate, won = context.Barrier(2), context.Array("i", RACES)
    rivals = [context.Process(target=_race, args=(name, tmp_path, gate, won)) for name in "ab"]
    for rival in rivals:
        rival.start()
    for rival in rivals:
        rival.join()
    assert list(won) == [1] * RACES


def test_calls_from_threads_leave_blas_as_it_was():
    m, counts = jm.Pauli(["Z"]), np.full((8, 2), 50.0)
    jm.estimate(m, counts)
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = [own["num_threads"] for own in threadpool_info()]
        list(pool.map(lambda _: jm.estimate(m, counts), range(40)))
        assert 2 in before and [own["num_threads"] for own in threadpool_info()] == before


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_fork_after_the_users_own_use_of_jax_is_refused(root):
    script = FORK.replace(
        "print(forked())", "import jax; jax.devices(); print(forked()); sys.exit()", 1
    )
    words = [sys.executable, "-c", script, root / "examples" / "simulated_photons.csv"]
    assert "spawn" in subprocess.run(words, capture_output=True, text=True, check=True).stdout


INTERRUPT = """
import atexit, sys, jax._src.compiler
from jaxmlme.cli import main

def interrupted(*_, **__):
    raise KeyboardInterrupt

jax._src.compiler.backend_compile_and_load = interrupted
atexit.register(print, "cleaning up")
sys.exit(main(["estimate", sys.argv[1]]))
"""


def test_ctrl_c_in_the_compiler_ends_the_command_before_python_cleans_up(root, tmp_path):
    words = [sys.executable, "-c", INTERRUPT, root / "examples" / "simulated_qubit.csv"]
    empty = dict.fromkeys(("XDG_CACHE_HOME", "JAX_COMPILATION_CACHE_DIR"), str(tmp_path))
    done = subprocess.run(words, capture_output=True, text=True, env=os.environ | empty)
    assert (done.returncode, done.stdout) == (130, "")


def test_kernels_for_a_newer_jaxlib_are_not_loaded(monkeypatch):
    if library.library().functions is None:
        pytest.skip("there are no kernels")
    monkeypatch.setattr(library, "interface_version", lambda: (0, 0))
    assert str(library.library.__wrapped__()).endswith("built for a newer jaxlib")


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_fork_works_after_loading_and_is_refused_after_solving(root):
    words = [sys.executable, "-c", FORK, root / "examples" / "simulated_photons.csv"]
    first, second = subprocess.run(words, capture_output=True, text=True, check=True).stdout.split(
        "\n", 1
    )
    assert first == "True" and "spawn" in second
