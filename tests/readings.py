"""What each sample file is read as, in a few numbers. `python -m tests.readings` records them."""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np

import jaxmlme as jm
from jaxmlme.measurements.union import operators_of

from . import cases, layouts

ROOT = Path(__file__).parents[1]
RECORD = ROOT / "tests" / "formats" / "readings.json"


def samples():
    """The content of each file and its options, by name."""
    found = {name: case[:2] for name, case in cases.readable().items()}
    found |= {"sweep": cases.sweep()[:2], "leaked shots": (cases.leaked_shots(), {})}
    for layout in layouts.LAYOUTS:
        for seed in range(3):
            text, _ = layouts.written(np.random.default_rng(seed), layout, strange=False)
            found[f"{layout} {seed}"] = text, {}
    for name in ("bell", "cat", "detector", "gate", "photons", "qubit", "sweep"):
        path = ROOT / "examples" / f"simulated_{name}.csv"
        found[path.name] = path.read_bytes(), {"by": "hours"} if name == "sweep" else {}
    return found


def reading(folder, content, options):
    """The kind of measurement, and sums that change with any count, operator or order."""
    path = Path(folder, "sample")
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        m, counts = jm.load(path, **options)
    operators = np.asarray(m.kets) if hasattr(m, "kets") else operators_of(m)
    parts = counts, m.settings, operators.real, operators.imag
    return [type(m).__name__, *(float(np.cos(np.arange(a.size)) @ a.ravel()) for a in parts)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        found = {name: reading(folder, *sample) for name, sample in samples().items()}
    lines = (f"{json.dumps(name)}: {json.dumps(sums)}" for name, sums in found.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
