"""Timing, memory, hardware and tables, shared by the benchmarks."""

import argparse
import os
import platform
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

DATA = Path(__file__).parents[2] / "shared" / "data"


class Timing(NamedTuple):
    result: Any
    seconds: float  # median of the warm calls
    first: float  # the first call, which compiles


def arguments(description: str | None, **extra: dict[str, Any]) -> argparse.Namespace:
    """Parse the common flags, select the device and print the hardware."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--quick", action="store_true", help="a small slice, to check that it runs")
    for name, options in extra.items():
        parser.add_argument(f"--{name}", **options)
    args = parser.parse_args()
    os.environ["JAX_PLATFORMS"] = "cpu" if args.device == "cpu" else "cuda,cpu"
    jax.config.update("jax_platforms", os.environ["JAX_PLATFORMS"])
    print(hardware())
    return args


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores; device "
        f"{jax.devices()[0].device_kind}; jax {jax.__version__}, Python {platform.python_version()}"
    )


def once(call: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def timed(call: Callable[[], Any], budget: float = 1.0) -> Timing:
    """Time the first call, then warm ones until the budget in seconds is spent."""
    result, first = once(call)
    time.sleep(0.2)  # another library's idle threads spin for a moment, and would steal a core
    times = [once(call)[1]]
    while sum(times) < budget:
        times.append(once(call)[1])
    return Timing(result, float(np.median(times)), first)


def peak_gib() -> float:
    """This process's peak memory. Linux's `ru_maxrss` would start from that of its parent."""
    if (status := Path("/proc/self/status")).exists():
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def in_fresh_process(module: str, call: str, patience: float | None = None) -> None:
    """Run `module.call` alone, so that the peak memory that it prints is its own."""
    sys.stdout.flush()
    words = [sys.executable, "-c", f"from {module} import *; {call}"]
    subprocess.run(words, check=True, timeout=patience)


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1e3 * seconds:.3g} ms"


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: Any) -> None:
    print("| " + " | ".join(f"{c:.1e}" if isinstance(c, float) else str(c) for c in cells) + " |")
    sys.stdout.flush()


def percent(flags: Sequence[bool] | np.ndarray) -> str:
    return f"{100 * np.mean(flags):.1f}%"
