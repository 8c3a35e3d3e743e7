"""The cache of compiled programs: it saves the tracing, and never runs what it should not."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import jaxmlme as jm
from jaxmlme.physics import measures
from jaxmlme.runtime import compiling
from jaxmlme.storage import programs

RHO = np.diag([0.5, 0.3, 0.2]) + 0j

SCRIPT = """
import sys, jax, jaxmlme as jm
traced = []
listen = jax.monitoring.register_event_duration_secs_listener
listen(lambda *_, fun_name="": traced.append(fun_name))
jm.use_cache()
print(jm.estimate(*jm.load(sys.argv[1])).rho.tobytes().hex(), "_solve_batch" in str(traced))
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "jaxmlme"


def fresh_run(monkeypatch):
    """A small program, as a new process would get it: its value, and whether it was built."""
    built, build = [], compiling._unseen
    compiling._slot.cache_clear()
    with monkeypatch.context() as patch, compiling.for_one_answer(programs.user_store()):
        patch.setattr(compiling, "_unseen", lambda *args: built.append(args) or build(*args))
        return float(measures.over_states(measures.entropy_of, RHO)), bool(built)


@pytest.mark.parametrize("damage", ["cut off", "empty", "flipped", "renamed", "shared", "link"])
def test_a_damaged_entry_is_rebuilt(folder, monkeypatch, damage):
    value, built = fresh_run(monkeypatch)
    assert built and np.isclose(value, -np.diag(RHO).real @ np.log(np.diag(RHO).real))
    assert fresh_run(monkeypatch) == (value, False)
    (entry,) = folder.iterdir()
    content = entry.read_bytes()
    if damage == "shared":
        entry.chmod(0o666)
    elif damage == "link":
        entry.symlink_to(entry.rename(folder.parent / "elsewhere"))
    elif damage == "renamed":
        programs.PrivateFolder(folder).write("other", content[32:])
        (folder / "other.program").replace(entry)
    else:
        flipped = content[:-99] + bytes([content[-99] ^ 1]) + content[-98:]
        entry.write_bytes({"cut off": content[:-1], "empty": b"", "flipped": flipped}[damage])
    assert fresh_run(monkeypatch) == (value, True) and fresh_run(monkeypatch) == (value, False)


def test_an_edit_to_the_source_makes_entries_stale(folder, monkeypatch, root, tmp_path):
    copy = shutil.copytree(root / "jaxmlme", tmp_path / "copy")
    monkeypatch.setattr(programs, "_PACKAGE", copy)
    assert [fresh_run(monkeypatch)[1] for _ in range(2)] == [True, False]
    with (copy / "linalg.py").open("a") as source:
        source.write("# edited\n")
    assert fresh_run(monkeypatch)[1]


def test_a_folder_that_others_can_write_is_not_used(folder, monkeypatch):
    fresh_run(monkeypatch)
    folder.chmod(0o770)
    monkeypatch.setattr(programs.PrivateFolder, "read", lambda *_: pytest.fail("read"))
    monkeypatch.setattr(programs.PrivateFolder, "write", lambda *_: pytest.fail("written"))
    assert np.isclose(fresh_run(monkeypatch)[0], jm.entropy(RHO))


def test_the_oldest_entries_go_at_the_cap(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "CAPACITY", 2500)
    store, other = programs.PrivateFolder(tmp_path), tmp_path / "notes.txt"
    other.write_bytes(bytes(5000))
    for age, name in enumerate("abc"):
        store.write(name, bytes(1000))
        os.utime(tmp_path / f"{name}.program", (age, age))
    assert [store.read(name) is None for name in "abc"] == [True, False, False] and other.exists()


def test_a_program_that_calls_back_into_python_is_not_kept(folder):
    signature = compiling.Signature(measures.entropy_of, (), "thrifty", None, ())
    executable = jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(np.ones(1)).compile()
    programs.user_store().save(signature, executable)
    assert not list(folder.iterdir())


@pytest.mark.sweep
def test_two_processes_fill_one_cache_and_a_third_traces_nothing(folder, root):
    def run(_):
        words = [sys.executable, "-c", SCRIPT, root / "examples" / "simulated_bell.csv"]
        done = subprocess.run(words, cwd=root, capture_output=True, text=True, check=True)
        # jaxlib 0.10.0 takes its own tuning flags for features that the processor lacks.
        assert not [line for line in done.stderr.splitlines() if "+prefer-no-" not in line]
        return done.stdout.split()

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(run, range(2))
    assert first[0] == second[0] and "True" in (first[1], second[1])
    assert run(2) == [first[0], "False"] and not list(folder.glob("*.part"))


def test_sixteen_and_thirty_six_projectors_share_their_programs(command, root, data, caplog):
    assert command("verify", root / "examples" / "simulated_photons.csv")[0] == 0
    with jax.log_compiles():
        assert command("verify", data / "spdc-36" / "projectors.csv")[0] == 0
    assert "_solve_batch" not in caplog.text


def test_the_state_is_printed_before_the_error_bars_start(command, root, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("jaxmlme.report.answer.claims_under_way", interrupt)
    code, out, _ = command("estimate", root / "examples" / "simulated_photons.csv", "--figures")
    assert code == 130 and "Re rho" in out and "±" not in out


def test_padding_changes_no_estimate(root):
    m, counts = jm.load(root / "examples" / "simulated_photons.csv")
    with compiling.for_one_answer(None):
        padded = jm.estimate(m, counts)
    plain = jm.estimate(m, counts)
    assert np.allclose(padded.rho, plain.rho, 0, 1e-10) and np.isclose(
        padded.p_value, plain.p_value
    )
    assert np.allclose(padded.probabilities, plain.probabilities, 0, 1e-10)
