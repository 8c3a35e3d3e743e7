"""The wait for an answer, in units of starting Python and JAX. Every run is a fresh process."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from .common import arguments, duration, header, row
from .families import all_settings, sample
from .records import background
from .widths import gate, ghz

EXAMPLES = Path(__file__).parents[1] / "examples"
START_JAX = ["-c", "import jax.numpy as jnp; (jnp.zeros(1) + 1).block_until_ready()"]
SCRIPT = "import sys, jaxmlme as jm; jm.use_cache(); print(jm.estimate(*jm.load(sys.argv[1])).rho)"


def run(words: list, folder: str, cache: str) -> tuple[float, float, float]:
    """Seconds until the end, and until the first output; and those of the processor."""
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    start, before = time.perf_counter(), os.times()
    options = {"stdout": subprocess.PIPE, "cwd": folder, "env": environment}
    with subprocess.Popen([sys.executable, *words], **options) as process:
        process.stdout.readline()
        first = time.perf_counter() - start
        process.stdout.read()
    assert process.returncode == 0
    return time.perf_counter() - start, first, sum(os.times()[2:4]) - sum(before[2:4])


def simulated_files(folder: Path) -> None:
    rng, (m, _, rho) = np.random.default_rng(0), ghz(2)
    rows = [line.rpartition(",")[0] for line in background(0, rng, rho, 4000).splitlines()]
    (folder / "36.csv").write_text("\n".join(rows))
    for name, (m, _, rho), qubits in [("ghz", ghz(3), 3), ("cz", gate("cz", 2), 2)]:
        keys = [f"{s},{bits}" for s in all_settings(qubits) for bits in all_settings(qubits, "01")]
        if name == "cz":
            keys = [f"{given},{key}" for given in all_settings(2, "HVDR") for key in keys]
        counts = sample(rng, m, np.asarray(m.probabilities(rho)), 1000)
        titles = "input," * (name == "cz") + "setting,outcome,count"
        lines = [titles, *(f"{key},{count:.0f}" for key, count in zip(keys, counts))]
        (folder / f"{name}.csv").write_text("\n".join(lines))


def main() -> None:
    args = arguments(__doc__, rounds={"type": int, "default": 3})
    photons, estimate = EXAMPLES / "simulated_photons.csv", ["-m", "jaxmlme", "estimate"]
    plotted = ["--target", "bell", "--plot", "bars.png"]
    jobs = {
        "estimate, 16 projectors, with a plot": [*estimate, photons, *plotted],
        "verify, the same file": ["-m", "jaxmlme", "verify", photons],
        "estimate, a one-qubit gate": [*estimate, EXAMPLES / "simulated_gate.csv", "--target", "H"],
        "a script with `use_cache`": ["-c", SCRIPT, photons],
        "estimate, GHZ on three qubits": [*estimate, "ghz.csv", "--target", "ghz"],
        "estimate, a CZ gate": [*estimate, "cz.csv", "--target", "CZ"],
    }
    header("job", "unit", "empty cache", "first output", "CPU time", "full cache", "36 projectors")
    with tempfile.TemporaryDirectory() as folder:
        simulated_files(Path(folder))
        for name, words in list(jobs.items())[: 1 if args.quick else None]:
            other = ["36.csv" if word == photons else word for word in words]
            rounds = []
            for _ in range(args.rounds):
                with tempfile.TemporaryDirectory() as cache:
                    turns = [START_JAX, words, words, START_JAX] + [other] * ("--plot" in words)
                    rounds.append([run(own, folder, cache) for own in turns])
            before, empty, full, after, *others = np.median(rounds, axis=0)
            unit = (before[0] + after[0]) / 2
            units = [f"{t / unit:.1f}" for t in (*empty[:2], full[0], *(own[0] for own in others))]
            row(name, duration(unit), *units[:2], duration(empty[2]), *[*units[2:], ""][:2])


if __name__ == "__main__":
    main()
