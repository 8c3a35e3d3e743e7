"""Simulated files that each hold one awkward feature, with the state that made them."""

import io
import itertools
import json
from collections.abc import Mapping
from typing import NamedTuple

import h5py
import numpy as np
import openpyxl
from scipy.io import savemat

from benchmarks.families import LETTERS, all_settings, pure
from benchmarks.problems import born, ginibre, random_state
from jaxmlme.physics.paulis import pauli_matrix

from .layouts import BITS, PAIRS, STATE, chance, of_setting

SHOTS = 200_000
SIXTEEN, THIRTY_SIX, NINE = all_settings(2, "HVDR"), all_settings(2, "HVDARL"), all_settings(2)
KEYS = all_settings(2, "01")


class Case(NamedTuple):
    content: str | bytes
    options: Mapping = {}
    truth: np.ndarray = STATE
    within: float = 2e-3  # trace distance


def table(header, rows, mark=","):
    lines = [header.split(",")] * bool(header) + list(rows)
    return "\n".join(mark.join(map(str, line)) for line in lines)


def seen(label, scale=1):
    return round(SHOTS * scale * chance(*label))


def tallies(shots=SHOTS):
    """For each of the nine settings, the expected count of each outcome."""
    return {s: {k: round(shots * of_setting(s, b)) for k, b in zip(KEYS, BITS)} for s in NINE}


def long_rows(shots=SHOTS):
    return [(s, key, n) for s, own in tallies(shots).items() for key, n in own.items()]


def wide_rows():
    return [(s, *own.values()) for s, own in tallies().items()]


def workbook(rows):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(stream)
    return stream.getvalue()


def kwiat_with_a_lower_case_key():
    gains = [1, 0.6, 0.8, 0.48]

    def row(setting):
        counts = [round(SHOTS * of_setting(setting, b) * gain) for b, gain in zip(BITS, gains)]
        kets = [np.array(LETTERS[PAIRS[axis][0]]) for axis in setting]
        amplitudes = np.concatenate([ket / np.linalg.norm(ket) for ket in kets]).tolist()
        return [1, 0, 0, 0, 0, *counts, *amplitudes]

    settings = f"conf['NQubits'] = 2\nconf['NDetectors'] = 2\nconf['efficiency'] = {gains}"
    return f"{settings}\ntomo_input = np.array({list(map(row, NINE))})"


def arrays(kind):
    operators = np.array([pure(*(LETTERS[letter] for letter in label)) for label in THIRTY_SIX])
    counts, stream = np.array(list(map(seen, THIRTY_SIX))), io.BytesIO()
    if kind == "matlab":
        savemat(stream, {"Emn": np.moveaxis(operators, 0, -1), "Nm": counts[:, None]})
        return Case(stream.getvalue(), {"columns": {"Emn": "operators", "Nm": "counts"}})
    with h5py.File(stream, "w") as file:
        file["data/Emn"], file["data/Nm"] = operators, counts
    return Case(stream.getvalue(), {"columns": {"data/Emn": "operators", "data/Nm": "counts"}})


def values():
    strings = all_settings(2, "IXYZ")[1:]
    means = born(np.array([pauli_matrix(string) for string in strings]), STATE)
    return table("pauli,value,std_err", [(s, f"{v:.5f}", 0.01) for s, v in zip(strings, means)])


def polarisers():
    """The angles of a CHSH test see only X and Z, which pin a Bell state down."""
    pairs = itertools.product([0, 45, 90, 135], [22.5, 67.5, 112.5, 157.5])
    rows = [(a, b, round(1e7 * np.cos(np.radians(a - b)) ** 2)) for a, b in pairs]
    header = "polariser A (deg),polariser B (deg),coincidences"
    return Case(table(header, rows), truth=pure([1, 0, 0, 1]))


def qutrit():
    rng = np.random.default_rng(0)
    rho, kets = random_state(rng, 3), ginibre(rng, 12, 3)
    states = {f"m{j}": ket / np.linalg.norm(ket) for j, ket in enumerate(kets)}
    rows = [(name, round(1e6 * np.vdot(ket, rho @ ket).real)) for name, ket in states.items()]
    return Case(table("projector,count", rows), {"states": states}, rho)


def gate_rows(kraus, shots):
    """Six inputs in three bases: the input, the setting and both counts."""
    for name, letter in zip(["0", "1", "+", "-", "+i", "-i"], "HVDARL"):
        output = kraus @ pure(LETTERS[letter]) @ kraus.conj().T
        for axis, ports in PAIRS.items():
            projectors = np.array([pure(LETTERS[port]) for port in ports])
            yield name, axis, *np.round(shots * born(projectors, output)).astype(int)


def lossy_gate():
    kraus = np.array([[1, 1j], [1j, 1]]) @ np.diag([1, 0.6]) / 2**0.5
    text = table("input,setting,0,1", gate_rows(kraus, SHOTS))
    return Case(text, {"lossy": True}, pure(kraus.T.ravel()))


def leaked_shots():
    """Two shots in a hundred give no outcome."""
    rows = [(*row, 100_000) for row in gate_rows(np.eye(2), 98_000)]
    return table("input,setting,0,1,shots", rows)


def readable():
    """Files that must give their state, by name."""
    sizes, signs = itertools.cycle([10, 30, 5]), str.maketrans("DA", "+-")
    single = {s: [k for k, n in own.items() for _ in range(n)] for s, own in tallies(2000).items()}
    two_photons = [(*label, seen(label)) for label in SIXTEEN]
    tables = {
        "accidentals": table(
            "projector,coincidences,accidentals",
            [(a, seen(a) + 900 * j, 900 * j) for j, a in enumerate(THIRTY_SIX)],
        ),
        "rates": table(
            "projector,coincidences (Hz),time (s)", zip(THIRTY_SIX, map(seen, THIRTY_SIX), sizes)
        ),
        "trials": table(
            "projector,count,shots", [(a, seen(a, n), SHOTS * n) for a, n in zip(THIRTY_SIX, sizes)]
        ),
        "probabilities": table(
            "setting,outcome,probability,shots",
            [(*r[:2], r[2] / SHOTS, SHOTS) for r in long_rows()],
        ),
        "odd header": table("setting,00,01,10,11 (coinc)", wide_rows()),
        "two columns": table("Alice,Bob,Counts", two_photons),
        "tabs below a comment": "# Simulated.\n"
        + table("Alice,Bob,coincidences", two_photons, "\t"),
        "signal and idler": table(
            "signal,idler,singles signal,singles idler,coincidences",
            [(*a, 900_000, 870_000, seen(a)) for a in THIRTY_SIX],
            ";",
        ),
        "grid": table(",H,V,D,R", [(a, *(seen(a + b) for b in "HVDR")) for a in "HVDR"]),
        "no header": table("", zip(SIXTEEN, map(seen, SIXTEEN)), " "),
        "colons": table("", zip(SIXTEEN, map(seen, SIXTEEN)), ": "),
        "plus and minus": table(
            "projector,count", [(a.translate(signs), seen(a)) for a in THIRTY_SIX]
        ),
        "counts with errors": table(
            "projector,count", [(a, f"{seen(a)} ± {seen(a) ** 0.5:.0f}") for a in SIXTEEN]
        ),
        "two detectors": table(
            "basis A,basis B,++,+-,-+,--", [(*map(PAIRS.get, s), *n) for s, *n in wide_rows()]
        ),
        "projectors as titles": table(
            ",".join(["run", *SIXTEEN]), [(run, *map(seen, SIXTEEN)) for run in (1, 2, 3)]
        ),
        "repeats": table("projector,run 1,run 2", [(a, seen(a), seen(a)) for a in SIXTEEN]),
        "short keys": json.dumps(
            {s: {k.lstrip("0") or "0": n for k, n in own.items()} for s, own in tallies().items()}
        ),
        "printed dictionary": repr(tallies()),
        "Kwiat": kwiat_with_a_lower_case_key(),
        "values": values(),
    }
    shot_rows = [(s, key) for s, keys in single.items() for key in keys]
    above_one = table(
        "pauli,expectation,error", [("X", 0, 0.01), ("Y", 0, 0.01), ("Z", 1.01, 0.01)]
    )
    return {name: Case(text) for name, text in tables.items()} | {
        "a row for each shot": Case(table("setting,outcome", shot_rows), within=0.01),
        "lists of shots": Case(json.dumps(single), within=0.01),
        "a mean above one": Case(above_one, truth=pure([1, 0])),
        "polarisers": polarisers(),
        "qutrit": qutrit(),
        "lossy gate": lossy_gate(),
        "MATLAB": arrays("matlab"),
        "HDF5": arrays("hdf5"),
    }


def refused():
    """Files that must be refused, by the words that name the cause."""
    spoiled, formula = long_rows(), wide_rows()
    spoiled[4] = (*spoiled[4][:2], "#DIV/0!")
    formula[1] = (formula[1][0], "=17624+0", *formula[1][2:])
    return {
        "#DIV/0!": table("setting,outcome,count", spoiled),
        "formula": workbook([("setting", *KEYS), *formula]),
        "delay": sweep().content,
    }


def sweep():
    """The state fades into white noise."""
    weights = np.array([1, 0.7, 0.4])
    rows = [
        (delay, setting, key, round(weight * n + (1 - weight) * SHOTS / 4))
        for delay, weight in enumerate(weights)
        for setting, key, n in long_rows()
    ]
    truth = np.array([weight * STATE + (1 - weight) * np.eye(4) / 4 for weight in weights])
    return Case(table("delay,setting,outcome,count", rows), {"by": "delay"}, truth)
