"""What a release promises, and how to record it: `python -m tests.released FOLDER`.

Run with the released package on the path. All data here are simulated.
"""

import argparse
import contextlib
import dataclasses
import inspect
import io
import json
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxmlme as jm
from jaxmlme.cli import main
from jaxmlme.cli.arguments import parser
from jaxmlme.storage.study import _digests

EXAMPLES = Path(__file__).parents[1] / "examples"
CALIBRATION = np.array([[[970, 50], [30, 950]]])
INPUTS = ["0", "1", "+", "+i"]
BACKGROUND = "setting,outcome,count,accidentals\nZ,0,700,10\nZ,1,300,20\nX,0,450,5\nX,1,550,5"
BELL_PAIRS = {
    a + b + a + b: {"0000": 240, "0011": 250, "1100": 260, "1111": 250} for a, b in ("XX", "ZZ")
}
FILES = {
    "background.csv": BACKGROUND,
    "net.csv": "projector,net counts\nH,750\nV,250\nD,400\nA,600",
    "values.csv": "pauli,value,error\nXX,0.93,0.01\nZZ,0.95,0.01\nYY,-0.91,0.02\nZI,0.02,0.01",
    "pairs.json": json.dumps(BELL_PAIRS),
    "wide.json": json.dumps(
        {"Z" * 16: {"0" * 16: 490, "1" * 16: 510}, "X" * 16: {"0" * 16: 980, "0" * 15 + "1": 20}}
    ),
}
# The name of each stored output, and the command that writes it. Other outputs go to `--json`.
COMMANDS = {
    "inspect.json": "inspect simulated_bell.csv",
    "inspect_wide.json": "inspect wide.json",
    "estimate.json": "estimate simulated_photons.csv --target bell",
    "estimate_gate.json": "estimate simulated_gate.csv --target H",
    "estimate_detector.json": "estimate simulated_detector.csv",
    "estimate_values.json": "estimate values.csv",
    "estimate_several.json": "estimate simulated_bell.csv absent.csv net.csv",
    "bounds.json": "bounds simulated_bell.csv --target bell --pauli XX",
    "bounds_gate.json": "bounds simulated_gate.csv --target H",
    "bounds_background.json": "bounds background.csv --pauli Z",
    "bounds_net.json": "bounds net.csv --pauli Z",
    "bounds_wide.json": f"bounds wide.json --target ghz --pauli {'Z' * 16} --simultaneous",
    "verify.json": "verify simulated_photons.csv",
    "verify_wide.json": "verify wide.json --target ghz",
    "verify_pairs.json": "verify pairs.json --pairs 0-1",
    "table.csv": "estimate simulated_photons.csv absent.csv --target bell --table",
    "table_sweep.csv": "estimate simulated_sweep.csv --by hours --table",
    "table_pairs.csv": "verify pairs.json --pairs 0-1 --table",
    "table.tex": "estimate simulated_photons.csv --target bell --table",
    "table_pairs.tex": "verify pairs.json --pairs 0-1 --table",
    "report.html": "estimate simulated_qubit.csv --samples 2 --report",
    "fit_gate.npz": "estimate simulated_gate.csv --save",
    "fit_lossy.npz": "estimate simulated_gate.csv --lossy --save",
}


def interface():
    """Every public signature and result field, and every flag of the command."""
    modules = jm, jm.interop, jm.optimize, jm.plot, jm.random
    public = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    signatures = {
        name: [
            [own.name, own.kind.name, repr(own.default)]
            for own in inspect.signature(item).parameters.values()
        ]
        for name, item in public.items()
        if callable(item) and item is not jm.Status and not name.endswith(".Caution")
    }
    functions = jm.estimate, jm.bounds, jm.verify_entanglement, jm.uniqueness, jm.suggest_setting
    functions += jm.bootstrap, jm.calibrate, jm.design_povm, jm.operator_basis
    results = {f.__name__: _members(inspect.signature(f).return_annotation) for f in functions}
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = {
        name: {flag: repr(a.default) for a in command._actions for flag in a.option_strings}
        for name, command in commands.choices.items()
    }
    statuses = {status.name: int(status) for status in jm.Status}
    return dict(
        names=sorted(public),
        signatures=signatures,
        results=results,
        flags=flags,
        statuses=statuses,
    )


def _members(result):
    """A result's fields in order, and then its properties."""
    if dataclasses.is_dataclass(result):
        fields = [own.name for own in dataclasses.fields(result)]
    else:
        fields = list(result._fields)
    properties = inspect.getmembers(result, lambda member: isinstance(member, property))
    return {"fields": fields, "properties": [n for n, _ in properties if not n.startswith("_")]}


def measurements():
    """One of every kind, by name."""
    z, x = np.array([[1, 0], [0, 1]]), np.array([[0.6, 0.8], [0.8, -0.6]])
    kets, settings = np.vstack([z, x]), [0, 0, 1, 1]
    operators = kets[:, :, None] * kets[:, None, :]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "a.csv").write_text(BACKGROUND)
        background = jm.load(Path(folder, "a.csv"))[0]
        both = jm.load(Path(folder, "a.csv"), readout=CALIBRATION)[0]
    calibrated = jm.Pauli(["X", "Y", "Z"], readout=CALIBRATION)
    tilted = jm.from_shots([[[0.6, 0, 0.8]], [[0, 0, 1]]], [["0"], ["1"]], CALIBRATION)
    idle = jm.from_shots(["ZI", "XZ"], [["00"], ["11"]], np.tile(CALIBRATION, (2, 1, 1)))
    return {
        "POVM": jm.POVM(operators, settings),
        "Projectors": jm.Projectors(kets),
        "Pauli": jm.Pauli(["XZ", "ZI"]),
        "Pauli, readout": jm.Pauli(["X", "Z"], readout=CALIBRATION / 1000),
        "Pauli, calibrated": calibrated,
        "Product": jm.Product([operators.reshape(2, 2, 2, 2)] * 2, [[0, 1], [1, 1]]),
        "marginal, tilted": jm.marginal(*tilted, [0])[0],
        "marginal, idle": jm.marginal(*idle, [0, 1])[0],
        "background": background,
        "background, calibrated": both,
        "Homodyne": jm.Homodyne([0, 1, 2, 3], [0.3, -1.1, 0.2, 0.7], 3, efficiency=0.9),
        "Heterodyne": jm.Heterodyne([0.3 + 1j, -0.2j, 0.5], 3),
        "DisplacedParity": jm.DisplacedParity([0, 0.5, 0.5j], 3),
        "Values": jm.Values(["X", "Z"], [0.01, 0.02]),
        "Values, no errors": jm.Values(["X", "Z"]),
        "Process": jm.Process(INPUTS, jm.Pauli(["X", "Z"])),
        "Process, lossy": jm.Process(INPUTS, jm.Pauli(["X", "Z"]), lossy=True),
        "Process, calibrated": jm.Process(INPUTS, calibrated),
        "Process, background": jm.Process(INPUTS, background),
        "Process, both": jm.Process(INPUTS, both),
        "Detector": jm.Detector(INPUTS, 3),
    }


def data_for(m, members=1):
    """Fixed numbers with no pattern, which are 0 for an outcome that cannot occur."""
    wavy = np.sin(np.arange(1, 1 + members * m.outcomes) ** 2).reshape(members, -1)
    if isinstance(m, jm.Values):
        return np.round(0.9 * wavy, 3)
    possible = np.asarray(m.probabilities(np.eye(m.dim) / m.dim)) > 1e-12
    return np.round(500 + 300 * wavy) * possible


def study_digest(m):
    """The arrays are rounded, as their last bits depend on the processor."""
    rounded = jax.tree.map(lambda a: np.round(np.asarray(a), 6) + 0.0, m)
    return next(_digests(rounded, data_for(m)))


def run_command(name, folder):
    """Write the output of that name into the folder, which also gets the inputs."""
    shutil.copytree(EXAMPLES, folder, dirs_exist_ok=True)
    for file, text in FILES.items():
        (folder / file).write_text(text)
    words = COMMANDS[name].split()
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        main([*words, "--json" if name.endswith(".json") else f"simulated_{name}"])
    path = folder / f"simulated_{name}"
    if name.endswith(".json"):
        path.write_text(printed.getvalue())
    return path


def record(target):
    target.mkdir(parents=True, exist_ok=True)
    (target / "interface.json").write_text(json.dumps(interface(), indent=1))
    kinds = measurements()
    digests = {name: study_digest(m) for name, m in kinds.items()}
    (target / "study_digests.json").write_text(json.dumps(digests, indent=1))
    states = {name: jm.estimate(m, data_for(m)[0]).rho for name, m in kinds.items()}
    np.savez(target / "simulated_estimates.npz", **states)
    m = kinds["Pauli, calibrated"]
    jm.run_study(m, data_for(m, 4), target / "simulated_study", chunk_size=2)
    (target / "simulated_study" / "chunk-000001.npz").unlink()  # as if it had been killed
    with tempfile.TemporaryDirectory() as folder:
        for name in COMMANDS:
            shutil.copy(run_command(name, Path(folder)), target)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record(Path(sys.argv[1]).absolute())
