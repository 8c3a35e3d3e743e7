"""The wait for a first answer, and the time of a claim, beside the first release.

Both versions run in fresh processes, in turn. It needs the repository's history.
"""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from .common import DATA, arguments, duration, header, once, row

RELEASE = "a2c43d8"
ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples" / "simulated_bell.csv"
START_JAX = ["-c", "import jax.numpy as jnp; jnp.zeros(1).block_until_ready()"]

# It runs under either version, so it uses only what the release had.
CLAIM = """
import itertools, json, sys, time
import jax, numpy as np, jaxmlme as jm
kind, qubits, folder = sys.argv[1], int(sys.argv[2]), sys.argv[3]
dim, dims = 2**qubits, (2,) * qubits
ghz = (np.eye(dim)[0] + np.eye(dim)[-1]) / 2**0.5
if kind == "witness":
    m, counts = jm.load(folder + "/6q_mixture.csv")
    witness = np.load(folder + "/6q_witness.npy")
else:
    m = jm.Pauli(list(map("".join, itertools.product("XYZ", repeat=qubits))))
    p = m.probabilities(0.9 * np.outer(ghz, ghz) + 0.1 * np.eye(dim) / dim)
    counts = np.random.default_rng(0).multinomial(1000, np.reshape(p, (-1, dim))).ravel()
call = {
    "verdict": lambda: jm.verify_entanglement(m, counts, dims, cut=(0,)).value,
    "bound": lambda: jm.fidelity_bounds(m, counts, ghz).lower,
    "witness": lambda: jm.verify_entanglement(m, counts, dims, witnesses=witness).value,
}[kind]
value, times = float(call()), []
while sum(times) < 2:
    start = time.perf_counter()
    float(call())
    times.append(time.perf_counter() - start)
print(json.dumps([np.median(times), value]))
"""


def python(tree: Path, words: list, cache: str = "") -> bytes:
    run = partial(subprocess.run, check=True, capture_output=True, cwd=tree)
    with tempfile.TemporaryDirectory() as empty:
        return run([sys.executable, *words], env={"XDG_CACHE_HOME": cache or empty}).stdout


def waits(released: Path, rounds: int) -> None:
    """Medians of alternating rounds, each with an empty cache."""
    header("wait", "now", "first release", "starting JAX", "ratio, beyond JAX", "now, cached")
    for command in ("estimate", "verify"):
        words = ["-m", "jaxmlme", command, EXAMPLE]
        with tempfile.TemporaryDirectory() as cache:
            python(ROOT, words, cache)
            jobs = [(ROOT, words), (released, words), (ROOT, START_JAX), (ROOT, words, cache)]
            times = [[once(partial(python, *job))[1] for job in jobs] for _ in range(rounds)]
        now, then, start, cached = np.median(times, 0)
        ratio = f"{(now - start) / (then - start):.2f}"
        row(command, *map(duration, (now, then, start)), ratio, duration(cached))
    helping = once(partial(python, ROOT, ["-m", "jaxmlme", "--help"]))[1]
    row("--help", duration(helping), "", duration(start), f"{helping / start:.2f} of JAX", "")


def claims(released: Path, jobs: list[tuple[str, int]]) -> None:
    header("claim, qubits", "now", "first release", "ratio", "value now", "value then")
    for kind, qubits in jobs:
        words = ["-c", CLAIM, kind, str(qubits), DATA / "ions-3q-6q"]
        (now, ours), (then, theirs) = (json.loads(python(t, words)) for t in (ROOT, released))
        times = duration(now), duration(then), f"{now / then:.2f}"
        row(f"{kind}, {qubits}", *times, f"{ours:.5f}", f"{theirs:.5f}")


def main() -> None:
    args = arguments(__doc__, only={"choices": ["waits", "claims"]})
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, check=True, capture_output=True)
    jobs = [(kind, qubits) for qubits in (2, 4) for kind in ("verdict", "bound")]
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar,
    ):
        tar.extractall(folder, filter="data")
        if args.only != "claims":
            waits(Path(folder), 1 if args.quick else 5)
        if args.only != "waits":
            claims(
                Path(folder), jobs[:1] if args.quick else jobs + [("witness", 6)] * DATA.is_dir()
            )


if __name__ == "__main__":
    main()
