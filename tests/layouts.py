"""One known state, written as laboratories write it."""

import itertools

import numpy as np

from benchmarks.families import LETTERS, pure
from benchmarks.problems import random_state

STATE = random_state(np.random.default_rng(12), 4)  # changed by a swap and by conjugation
SHOTS = 10**7
PAIRS = {"Z": "HV", "X": "DA", "Y": "RL"}
SETTINGS = list(itertools.product("ZXY", repeat=2))
BITS = list(itertools.product((0, 1), repeat=2))
LABELS = list(itertools.product("HVDARL", repeat=2))

WORDS = {
    "setting": ["setting", "Basis", "measurement basis", "PAULI", "meas_setting"],
    "outcome": ["outcome", "Result", "bitstring", "bits"],
    "projector": ["projector", "Projection", "polarization", "analyser setting"],
    "count": ["count", "Counts", "coincidences", "CC", "raw coincidence counts", "clicks", "N"],
    "rate": ["rate", "coincidences (Hz)", "counts/s", "coinc_rate", "counts per second", "cps"],
    "time": ["time (s)", "integration time", "exposure_s", "Duration [s]"],
    "milliseconds": ["time (ms)", "exposure_ms"],
    "background": ["accidentals", "background", "Acc.", "bg_counts", "accidental coincidences"],
    "trials": ["trials", "shots", "number of shots", "attempts"],
    "probability": ["probability", "prob", "P"],
}
PARTIES = [("Alice", "Bob"), ("signal", "idler"), ("pol1", "pol2"), ("A", "B"), ("q0", "q1")]
STRANGE = ["xyzzy", "Messwert", "scale", "counts x1000", "norm", "weight 2", "value", "level"]


def chance(a, b):
    return np.trace(STATE @ pure(LETTERS[a], LETTERS[b])).real


def of_setting(setting, bits):
    return chance(*(PAIRS[axis][bit] for axis, bit in zip(setting, bits)))


def count(p, scale=1):
    return round(SHOTS * p * scale)


def long(rng):
    rows = [["".join(s), f"{b[0]}{b[1]}", count(of_setting(s, b))] for s in SETTINGS for b in BITS]
    return ["setting", "outcome", "count"], rows, [2]


def probabilities(rng):
    rows = [
        ["".join(s), f"{b[0]}{b[1]}", f"{of_setting(s, b):.9f}", SHOTS]
        for s in SETTINGS
        for b in BITS
    ]
    return ["setting", "outcome", "probability", "trials"], rows, [2]


def qubit_columns(rng):
    rows = [
        [*s, 1 - 2 * b[0], 1 - 2 * b[1], count(of_setting(s, b))] for s in SETTINGS for b in BITS
    ]
    return ["basis 1", "basis 2", "outcome 1", "outcome 2", "count"], rows, [4]


def wide(rng):
    style, marks = [("{}", "01"), ("N{}", "+-"), ("cc_{}", "01"), ("{} (counts)", "TR")][
        rng.integers(4)
    ]
    titles = [style.format(marks[a] + marks[b]) for a, b in BITS]
    rows = [["".join(s), *(count(of_setting(s, b)) for b in BITS)] for s in SETTINGS]
    return ["setting", *titles], rows, [1, 2, 3, 4]


def two_detectors(rng):
    names = [("HV", "DA", "RL"), ("H/V", "A/D", "L/R"), ("VH", "+/-", "RL")][rng.integers(3)]
    states = {name: name.replace("/", "").replace("+-", "DA") for name in names}
    rows = [
        [a, b, *(count(chance(states[a][i], states[b][j])) for i, j in BITS)]
        for a, b in itertools.product(names, repeat=2)
    ]
    return [*PARTIES[rng.integers(5)], "++", "+-", "-+", "--"], rows, [2, 3, 4, 5]


def projectors(rng):
    signs = str.maketrans("DA", ["DA", "+-"][rng.integers(2)])
    return (
        ["projector", "count"],
        [[(a + b).translate(signs), count(chance(a, b))] for a, b in LABELS],
        [1],
    )


def photon_columns(rng):
    return (
        [*PARTIES[rng.integers(5)], "count"],
        [[a, b, count(chance(a, b))] for a, b in LABELS],
        [2],
    )


def rates(rng):
    unit, factor = [("time", 1), ("milliseconds", 1000)][rng.integers(2)]
    rows = [[a + b, count(chance(a, b)), factor * rng.choice([2, 5, 30])] for a, b in LABELS]
    return ["projector", "rate", unit], rows, [1]


def accidentals(rng):
    rows = [
        [a + b, count(chance(a, b)) + n, n]
        for (a, b), n in zip(LABELS, rng.integers(10**6, size=36))
    ]
    return ["projector", "count", "background"], rows, [1]


def background_by_setting(rng):
    titles, rows, places = long(rng)
    rows = [[s, o, c + n, n] for (s, o, c), n in zip(rows, rng.integers(10**6, size=36))]
    return [*titles, "background"], rows, places


def singles(rng):
    rows = []
    for (a, b), (first, second) in zip(LABELS, rng.integers(10**7, 10**8, size=(36, 2))):
        rows.append(
            [a + b, count(chance(a, b)) + round(first * second * 2e-9 / 10), first, second, 2, 10]
        )
    return ["projector", "count", "singles A", "singles B", "window (ns)", "time"], rows, [1]


def trials(rng):
    loss, sizes = rng.choice([1, 0.1]), rng.choice([1, 3, 7], 36)
    rows = [[a + b, count(chance(a, b), n * loss), n * SHOTS] for (a, b), n in zip(LABELS, sizes)]
    return ["projector", "count", "trials"], rows, [1]


def matrix(rng):
    rows = [[a, *(count(chance(a, b)) for b in "HVDR")] for a in "HVDARL"]
    return [["", "Alice\\Bob"][rng.integers(2)], *"HVDR"], rows, [1, 2, 3, 4]


def no_header(rng):
    _, rows, places = [long, projectors, photon_columns, wide][rng.integers(4)](rng)
    return None, rows, places


LAYOUTS = {
    layout.__name__: layout
    for layout in (
        *(long, probabilities, qubit_columns, wide, two_detectors, projectors, photon_columns),
        *(rates, accidentals, background_by_setting, singles, trials, matrix, no_header),
    )
}


def written(rng, layout, *, strange):
    """A file, and the same file with one count changed. A strange one has unknown titles."""
    roles, rows, places = LAYOUTS[layout](rng)
    rows = [[str(cell) for cell in rows[i]] for i in rng.permutation(len(rows))]
    titles = [str(rng.choice(WORDS.get(role, [role]))) for role in roles or ()]
    extras = {
        "row": lambda n: str(n + 1),
        "timestamp": lambda n: f"2024-03-01T10:{n:02d}:00",
        "notes": lambda n: ["fine", "", "realigned"][n % 3],
    }
    if strange and roles:
        extras[rng.choice(STRANGE)] = lambda n: str(rng.integers(1, 9))
        known = [place for place, role in enumerate(roles) if role in WORDS and role != "rate"]
        if known and rng.random() < 0.3:
            titles[rng.choice(known)] = rng.choice(STRANGE[:2])
    for title, make in extras.items():
        if roles and rng.random() < 0.3:
            titles.append(title)
            rows = [[*row, make(n)] for n, row in enumerate(rows)]
    order = np.arange(len(rows[0]))
    if roles and layout != "matrix":
        order = rng.permutation(order)
    mark = rng.choice([",", ";", "\t", "|"] + [" "] * (not roles))

    def text():
        lines = [titles] * bool(roles) + rows
        return "\n".join(mark.join(line[place] for place in order) for line in lines)

    before, row, place = text(), rows[rng.integers(len(rows))], rng.choice(places)
    row[place] = str(float(row[place]) * 0.9).rstrip("0").rstrip(".")
    return before, text()
