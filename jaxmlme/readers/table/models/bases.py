"""From the cells that name a setting to a basis for each subsystem, at any width."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Int

from ....measurements.pauli import MAX_QUBITS
from ....physics.alphabet import (
    BARE_PULSE,
    PAULI_BASES,
    PULSE_CONVENTION,
    PULSES,
    Lexicon,
    as_basis,
    basis_after,
    bloch_axes,
    polarisations,
    spelled,
)
from ...data import Conventions
from ..amounts import read_angles
from ..columns import Codes, Column, Table, factorise, joined_texts, joint_codes

_OPPOSITE = dict(zip("HVDARL", "VHADLR"))
_ALIGNED = 1e-12  # a basis this near a Pauli axis is on it
LIKE_PULSES = (
    "measures nothing, and no setting has a Z, so these labels look like pulses before a Z "
    "readout. If they are, say what each is, as in pulses={'X': 'X90', 'Y': 'Y90'}. If they are "
    "Pauli bases, state the role `setting` for their column (--column)"
)


class Bases(NamedTuple):
    """The distinct settings of a table."""

    kind: str  # "Pauli", "pulses", "own" or "scan"
    names: list[str]  # of the bases of one subsystem
    kets: list[Complex[np.ndarray, "d d"]]  # for each name, the ket of each outcome in a row
    choices: Int[np.ndarray, "s n"]  # places in `names`
    rows: Codes  # each row's setting
    notes: list[str]
    labels: list[str] | None = None  # of each setting, if it is to be a `Pauli`

    @property
    def dims(self) -> tuple[int, ...]:
        return tuple(len(self.kets[choice]) for choice in self.choices[0])

    @property
    def idle(self) -> Bool[np.ndarray, "s n"]:
        return np.array([self.kind == "Pauli" and n == "I" for n in self.names])[self.choices]

    def as_paulis(self) -> tuple[list[str], Bool[np.ndarray, "s n"]] | None:
        """If every basis is on a Pauli axis: the labels, and where bit 0 is the eigenvalue −1."""
        if any(len(kets) != 2 for kets in self.kets):
            return None
        axes = bloch_axes(np.array(self.kets))
        if np.any(np.abs(axes).max(axis=1) < 1 - _ALIGNED):
            return None
        letters = np.where(self.idle, 3, np.abs(axes).argmax(axis=1)[self.choices])
        labels = [row.tobytes().decode() for row in np.frombuffer(b"XYZI", np.uint8)[letters]]
        return labels, (axes.sum(axis=1) < 0)[self.choices]


def read_bases(table: Table, conventions: Conventions, outcomes: list[str]) -> Bases:
    """A few `outcomes` show the number of qubits, where a setting does not."""
    if is_scan(table):
        return _scan(table, conventions, max(map(_symbols, outcomes)))
    own, pulses = conventions.own_labels(2), conventions.pulses or {}
    if table.has("pulse") or uses(table.having("setting"), pulses):
        turns = {name: basis_after(pulse) for name, pulse in (PULSES | dict(pulses)).items()}
        columns = table.all_of("pulse") or table.all_of("setting")
        conventions.use("pulses")
        notes = ["table of pulses and outcomes", PULSE_CONVENTION]
        return _spelled_out(table, conventions, columns, turns, "pulses", notes)
    columns = table.all_of("setting")
    in_own_levels = any(spelled(text, conventions.own_labels(1)) for text in outcomes)
    if uses(columns, own) or (in_own_levels and all(spelled(c.head[0], [*"XYZ"]) for c in columns)):
        notes = ["table of bases and outcomes, with your labels", "outcome k is row k of its basis"]
        return _spelled_out(table, conventions, columns, PAULI_BASES, "own", notes)
    return _pauli(table, conventions, columns, outcomes)


def uses(columns: list[Column], labels: Collection[str]) -> bool:
    """Whether some of these labels occur in the columns."""
    known = {*labels, *PULSES, *"XYZ"}
    cells = (spelled(text, known) or () for c in columns for text in c.texts[:200] if labels)
    return any(name in labels for names in cells for name in names)


def _bases(kind: str, settings: list, lexicon: Lexicon, rows: Codes, notes: list[str]) -> Bases:
    """From a sequence of names for each setting. Those that are spelled alike become one."""
    distinct, merged = factorise(settings)
    names, choices = factorise([name for setting in distinct for name in setting])
    kets = [lexicon[name] for name in names]
    return Bases(kind, names, kets, choices.reshape(len(distinct), -1), merged[rows], notes)


def names_in(
    table: Table, columns: list[Column], lexicon: Lexicon, noun: str
) -> tuple[list[tuple[str, ...]], Codes]:
    """The distinct cells as one label for each subsystem, and each row's place among them."""
    codes, firsts = joint_codes([column.codes for column in columns])
    names: list[tuple[str, ...]] = [()] * len(firsts)
    option = "pulses" if noun == "pulse" else "states"
    for column in columns:
        read = {code: spelled(column.texts[code], lexicon) or [] for code in set(column.codes)}
        found = [read[code] for code in column.codes[firsts]]
        sizes = np.array([len(own) for own in found])[codes]
        fine = (sizes == sizes[np.argmax(sizes > 0)]) & (sizes > 0)
        text = column.texts[column.codes[np.argmin(fine)]]
        complaint = (
            f"is not a {noun} like the others, or has two readings. Define each label in "
            f"`{option}` (--options), and put spaces between those of one cell"
        )
        if noun == "pulse" and not spelled(text, lexicon) and spelled(text, [*lexicon, *"XYZxyz"]):
            complaint = BARE_PULSE
        table.require(column, fine, complaint)
        names = [(*before, *own) for before, own in zip(names, found)]
    dims = np.array([[len(lexicon[name]) for name in own] for own in names])
    complaint = f"has another dimension than the first row. Correct its entry in `{option}`"
    table.require(columns[0], np.all(dims == dims[0], axis=1)[codes], complaint)
    return names, codes


def _spelled_out(
    table: Table,
    conventions: Conventions,
    columns: list[Column],
    usual: Lexicon,
    kind: str,
    notes: list[str],
) -> Bases:
    if uses(columns, own := conventions.own_labels(2)):
        conventions.use("states")
    lexicon = {**usual, **own}
    names, rows = names_in(table, columns, lexicon, "pulse" if kind == "pulses" else "basis")
    return _bases(kind, names, lexicon, rows, notes)


def _symbols(outcome: str) -> int:
    """The number of qubits in an outcome of bits, signs or eigenvalues; else 1."""
    if not re.fullmatch(r"[-+01,._\s]+", outcome):
        return 1
    return len(re.findall(r"[+-]1(?:\.0*)?|[01](?:\.0+)?|[+-]", outcome))


def _pauli(
    table: Table, conventions: Conventions, columns: list[Column], outcomes: list[str]
) -> Bases:
    """Each qubit has X, Y, Z or I; or is named by the polarisation of its outcome 0."""
    rows, firsts = joint_codes([column.codes for column in columns])
    texts, notes = joined_texts(columns, firsts), ["table of settings and outcomes"]
    width = max(len(re.sub(r"[\s,_|<>⟩]", "", text)) for text in outcomes)
    pairs = all(map(as_basis, texts))
    settings = [as_basis(text, None if pairs else width) or "" for text in texts]

    widths = set(map(_symbols, outcomes))
    lone = set(settings) <= set("XYZ") and len(widths) == 1 and " " not in outcomes[0]
    if len(columns) == 1 and not columns[0].meaning.party and (lone or min(widths) > MAX_QUBITS):
        spread = [name * min(widths) if len(name) == 1 else name for name in settings]
        notes += ["one letter is the basis of every qubit"] if spread != settings else []
        settings = spread
    sizes = np.array([len(setting) for setting in settings])
    for row in firsts[(sizes == 0) | (sizes != sizes[0])][:1]:
        raise ValueError(
            f"{table.where(row)}: the setting {texts[rows[row]][:40]!r} is not a Pauli label like "
            "the others. Write one of X, Y and Z, or of HV, DA and RL, for every qubit."
        )

    letters = set("".join(settings))
    if outcomes != ["0"] and "I" in letters and letters <= set("IXY") and not columns[0].stated:
        all_idle = np.array([set(setting) == {"I"} for setting in settings])
        table.require(columns[0], ~all_idle[rows], LIKE_PULSES)
    plus = not letters & set("RL") or conventions.use("handedness") == "plus"
    if letters & set("RL"):
        notes.append(f"R = (H {'+' if plus else '-'} iV)/sqrt 2")
    if letters - set("IXYZ"):
        notes.append("the state that a basis names first is its outcome 0 or +")
    kets = polarisations(plus=plus)
    lexicon = {name: np.array([kets[name], kets[other]]) for name, other in _OPPOSITE.items()}
    return _bases("Pauli", settings, lexicon | PAULI_BASES | {"I": PAULI_BASES["Z"]}, rows, notes)


def is_scan(table: Table) -> bool:
    """A phase that changes, beside no settings but X and Z. If Z has several, it marks states."""
    phases, settings = table.having("phase"), table.having("setting")
    if len(phases) != 1 or len(settings) > 1 or table.has("input", "pulse", "expectation"):
        return False
    if not settings:
        return not table.has("projector", "qwp", "hwp")
    kinds = np.array([_kind_of(text) for text in settings[0].texts])[settings[0].codes]
    in_z, turned = (len(set(phases[0].codes[kinds == kind])) for kind in "ZX")
    return "" not in kinds and in_z <= 1 < turned


def _kind_of(setting: str) -> str:
    text = setting.upper()
    if re.fullmatch("Z+|POPULATIONS?", text):
        return "Z"
    return "X" if re.fullmatch("X*|XY|M|PHI|PHASE|PARITY|EQUATOR(IAL)?", text) else ""


def _scan(table: Table, conventions: Conventions, qubits: int) -> Bases:
    """All qubits in Z, or along cos φ X + sin φ Y."""
    columns = table.all_of("setting") + table.all_of("phase")
    rows, firsts = joint_codes([column.codes for column in columns])
    words = joined_texts(columns[:1], firsts)
    in_z = np.array([_kind_of(word) == "Z" or not (word or columns[1:]) for word in words])
    qubits = max(qubits, *(len(word) for word in [*words, ""] if re.fullmatch("X*|Z*", word)))
    kets = np.tile(PAULI_BASES["Z"], (len(firsts), 1, 1))
    notes = ["table of shots, with a scan of the phase from X towards Y"]
    if not in_z.all():
        turned = table.take(firsts[~in_z])
        (angles,), unit = read_angles(turned, [turned.one("phase")], conventions, usual="radians")
        phases = np.exp(1j * conventions.use("phase_sign") * angles)
        kets[~in_z] = PAULI_BASES["X"] * np.c_[np.ones(len(phases)), phases][:, None]
        notes.append(f"phases in {unit}")
    choices = np.repeat(np.arange(len(firsts))[:, None], qubits, axis=1)
    return Bases("scan", ["" for _ in firsts], list(kets), choices, rows, notes)
