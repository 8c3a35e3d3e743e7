import gc
import json
import os
import tempfile
from importlib.metadata import version
from pathlib import Path

# Two workers already fill two cores, and idle BLAS threads would spin against them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Workers and subprocesses share compiled programs within one run, and leave the user's cache alone.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory(prefix="jaxmlme-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = os.environ["XDG_CACHE_HOME"] = _CACHE.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"

# The tests spend most of their time compiling, so they ask XLA not to optimise. The benchmarks,
# and the tests that start the command without XLA_FLAGS, run the code that users get.
_FLAGS = "--xla_backend_optimization_level=0"
if version("jaxlib").startswith("0.10."):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_llvm_disable_expensive_passes=true"
    _FLAGS += " --xla_cpu_parallel_codegen_split_count=1"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000)  # tracing makes many objects that live long

import hypothesis
import jax
import pytest

import jaxmlme  # noqa: F401

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]
NO_DATA = "there are no laboratory data"


@pytest.fixture(scope="session")
def data():
    """Laboratory data, which live beside the checkout."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{NO_DATA} in {folder}")
    return folder


def pytest_terminal_summary(terminalreporter):
    skipped = terminalreporter.stats.get("skipped", [])
    if count := sum(NO_DATA in str(report.longrepr) for report in skipped):
        terminalreporter.write_line(f"{count} tests of real data were skipped: {NO_DATA}.")


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture
def command(capsys):
    """Run the command in this process, and return its exit status, output and errors."""
    from jaxmlme.cli import main

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def file(tmp_path):
    """Write text, bytes, or anything else as JSON, and return the path."""

    def write(content, name="counts"):
        content = content if isinstance(content, str | bytes) else json.dumps(content)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture(autouse=True, scope="module")
def room_for_programs():
    """Each compiled program takes memory maps, and a process crashes at Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.collect()
