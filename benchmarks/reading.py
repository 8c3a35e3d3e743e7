"""Time and memory to load a file with one shot in each row, beside the `csv` module."""

import csv
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np

import jaxmlme as jm

from .common import arguments, duration, header, row, timed


def measure(path: Path, rows: int, numbered: bool) -> None:
    rng = np.random.default_rng(0)
    settings = rng.choice([a + b for a in "XYZ" for b in "XYZ"], rows)
    lines = map(",".join, zip(settings, rng.choice(["00", "01", "10", "11"], rows)))
    lines = (f"{n},{line}" if numbered else line for n, line in enumerate(lines))
    path.write_text("shot," * numbered + "setting,outcome\n" + "\n".join(lines) + "\n")

    def plain() -> int:
        with path.open(newline="") as stream:
            return sum(1 for _ in csv.reader(stream))

    ours, peer = timed(lambda: jm.load(path)[1]), timed(plain)
    tracemalloc.start()
    jm.load(path)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    times = duration(ours.seconds), duration(peer.seconds), f"{ours.seconds / peer.seconds:.1f}"
    row(rows, 2 + numbered, int(rows - ours.result.sum()), *times, f"{peak:.0f} MiB")


def main() -> None:
    quick = arguments(__doc__).quick
    header("rows", "columns", "shots lost", "jm.load", "csv", "ratio", "peak memory")
    with tempfile.TemporaryDirectory() as folder:
        for rows, numbered in (
            [(10**4, False)] if quick else [(10**5, False), (10**6, False), (10**6, True)]
        ):
            measure(Path(folder) / "shots.csv", rows, numbered)


if __name__ == "__main__":
    main()
