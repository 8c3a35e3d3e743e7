"""Projectors: by name, or by the angles of polarisers or wave plates."""

import math
import re
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from ....base.checks import require_host_memory
from ....files.numerals import looks_numeric
from ....measurements.counted import product_kets, projector_data
from ....physics.alphabet import PAULI_BASES, Lexicon, as_basis, as_projectors, polarisations
from ...data import Conventions, Reading
from ..amounts import Ports, read_amounts, read_angles
from ..columns import Codes, Column, Table, factorise, joint_codes
from ..titles import Meaning
from .assembler import read_entries
from .bases import Bases, names_in, uses
from .outcomes import read_digits

LocalKets = Complex[np.ndarray, "m n 2"]

_AGREE = 0.9  # the overlap of a label with the plates' ket; 9° of a half-wave plate costs as much
_ANGLE = re.compile("polari[sz]er|analy[sz]er|angle|deg|rad|°")
_FIRST_EIGENSTATES = str.maketrans("IZXY", "HHDR")


def _numbered(*parts: np.ndarray) -> Codes:
    rows = np.hstack([part.reshape(len(part), -1) for part in parts])
    return joint_codes([np.unique(rows, axis=0, return_inverse=True)[1].ravel()])[0]


def _kets_of(labels: list[str], lexicon: Lexicon) -> LocalKets:
    return np.array([[lexicon[letter] for letter in label] for label in labels])


def _reading(
    table: Table,
    local: LocalKets,
    ports: Any,
    conventions: Conventions,
    notes: list[str],
    runs: Any = None,
) -> Reading:
    """Rows of one run were counted at the same time."""
    kets, same = product_kets(local), _numbered(local)
    groups = np.zeros(len(kets), int) if runs is None else runs
    amounts = read_amounts(table, conventions, groups, ports)
    data = projector_data(kets, amounts, notes, runs)
    ports = ports if data.measurement.outcomes == len(kets) else None
    return Reading(replace(data, letters="HV", ports=ports), same)


def read_projectors(table: Table, conventions: Conventions) -> Reading:
    for column in table.columns:
        named = any(as_projectors(column.texts[:1])) if column.role == "setting" else False
        if named or (column.role == "setting" and not table.has("projector")):
            column.meaning = column.meaning._replace(role="projector")
    columns = table.all_of("projector")
    if uses(columns, conventions.own_labels(1)):
        return _in_own_labels(table, columns, conventions)
    if all(column.mostly(looks_numeric) and names_an_angle(column) for column in columns):
        angles, unit = read_angles(table, columns, conventions, usual="degrees")
        local = np.stack([np.cos(angles.T), np.sin(angles.T)], axis=-1) + 0j
        first = columns[0].title
        notes = ["table of linear polarisers", f"{unit} from horizontal, first photon in {first!r}"]
        return _reading(table, local, None, conventions, notes)
    complaint = (
        "is not a projector like the others. Write one of H, V, D, A, R and L for every photon, "
        "or add a column `outcome` to Pauli settings"
    )
    parts = []
    for column in columns:
        names = as_projectors(column.texts)
        parts.append([names[code] or "" for code in column.codes])
        sizes = np.array([len(name) for name in parts[-1]])
        table.require(column, (sizes > 0) & (sizes == sizes[0]), complaint)
    if len(columns) > 1 and not any(column.title == "the titles" for column in columns):
        parts = _one_for_each_photon(table, columns, parts)
    plus = conventions.use("handedness") == "plus"
    distinct, codes = factorise(["".join(names) for names in zip(*parts)])
    first = "leftmost" if len(parts) == 1 else f"in {columns[0].title!r}"
    note = f"first photon {first}, R = (H {'+' if plus else '-'} iV)/sqrt 2"
    local = _kets_of(distinct, polarisations(plus=plus))[codes]
    ports = np.array([[letter in "VAL" for letter in label] for label in distinct], int)[codes]
    data, same = _reading(table, local, ports, conventions, ["table of projectors", note])
    return Reading(replace(data, names=tuple(distinct[code] for code in codes)), same)


def _in_own_labels(table: Table, columns: list[Column], conventions: Conventions) -> Reading:
    conventions.use("states")
    plus = conventions.use("handedness") == "plus"
    lexicon = polarisations(plus=plus) | conventions.own_labels(1)
    names, rows = names_in(table, columns, lexicon, "ket")
    dims = tuple(len(lexicon[name]) for name in names[0])
    require_host_memory(64.0 * len(rows) * math.prod(dims), "These kets", "Use fewer subsystems")
    kets = np.array([reduce(np.kron, [lexicon[name] for name in own]) for own in names])
    amounts = read_amounts(table, conventions, 0 * rows)
    data = projector_data(kets[rows], amounts, ["table of projectors, with your labels"])
    return Reading(replace(data, dims=dims, names=tuple(" ".join(names[n]) for n in rows)), rows)


def names_an_angle(column: Column) -> bool:
    return column.stated or bool(_ANGLE.search(column.title.lower()))


def _one_for_each_photon(
    table: Table, columns: list[Column], parts: list[list[str]]
) -> list[list[str]]:
    """Beside single letters, a column of whole labels must only repeat them."""
    letters = [names for names in parts if len(names[0]) == 1]
    for column, names in zip(columns, parts):
        if len(names[0]) > 1:
            if not letters:
                table.one("projector")
            same = [name == "".join(own) for name, *own in zip(names, *letters)]
            table.require(column, same, "disagrees with the columns of single photons. Correct it")
    return letters


def read_plates(table: Table, conventions: Conventions) -> Reading:
    quarters, halves = table.all_of("qwp"), table.all_of("hwp")
    photons = [[column.meaning.party for column in columns] for columns in (quarters, halves)]
    if photons[0] != photons[1] or len(set(photons[0])) < len(quarters):
        raise ValueError(
            f"{table.header}: a photon lacks one of its two plates. Name the columns "
            "qwp1, hwp1, qwp2, hwp2 and so on."
        )
    angles, unit = read_angles(table, quarters + halves, conventions, usual="degrees")
    quarter, half = angles.reshape(2, len(quarters), -1).swapaxes(1, 2)
    plus = conventions.use("handedness") == "plus"
    plates = [_plate(quarter, 1j if plus else -1j), _plate(half, -1)]
    if conventions.use("plate_order") == "hwp-first":
        plates.reverse()
    # The beam splitter transmits H and reflects V, so these rows are the kets of its two ports.
    both, reordered = (plates[1] @ plates[0]).conj(), (plates[0] @ plates[1]).conj()
    ports = _ports(table, len(quarters), conventions) if table.has("outcome") else None
    place = (*np.indices(quarter.shape), 0 if ports is None else ports)
    _check_labels(table, [both[place], both[..., 0, :]], reordered[place], plus=plus)
    notes = [
        "table of wave-plate angles",
        f"{unit} from horizontal, {conventions.plate_order}, the quarter-wave plate multiplies V "
        f"by {'+' if plus else '-'}i",
        "H is detected" if ports is None else "outcome 0, +, T or H is the transmitted port",
    ]
    runs = None if ports is None else _numbered(quarter, half)
    return _reading(table, both[place], ports, conventions, notes, runs)


def _ports(table: Table, photons: int, conventions: Conventions) -> Ports:
    rows = np.zeros(len(table.lines), int)
    in_z = Bases("Pauli", ["Z"], [PAULI_BASES["Z"]], np.zeros((1, photons), int), rows, [])
    entries, codes = read_entries(table, rows)
    ports, is_parity = read_digits(entries, in_z, conventions, [])
    complaint = "does not name a port for each photon. Write T or R for each"
    table.require(table.having("outcome")[0], ~is_parity[codes], complaint)
    return ports.astype(int)[codes]


def _check_labels(
    table: Table, readings: list[LocalKets], reordered: LocalKets, *, plus: bool
) -> None:
    """Labels beside the angles must name the detected kets, or the transmitted ones."""
    photons = reordered.shape[1]
    columns = table.having("projector", "setting")
    for place, column in enumerate(columns):
        states = as_projectors(column.texts)
        names = [state or as_basis(text) or "" for state, text in zip(states, column.texts)]
        width = max(map(len, names))
        first = 0 if width == photons else (column.meaning.party or place + 1) - 1
        if width not in (1, photons) or first + width > photons:
            column.meaning = Meaning("remark")
            continue
        table.used.append(column)
        known = np.array([len(name) == width and "I" not in name for name in names])[column.codes]
        letters = [name.translate(_FIRST_EIGENSTATES) for name in names]
        padded = [own.ljust(width, "H") for own in letters]
        named = _kets_of(padded, polarisations(plus=plus))[column.codes]
        is_basis = np.array([state is None for state in states])[column.codes]
        part = np.s_[:, first : first + width]
        fine = [_agree(named, kets[part], is_basis) | ~known for kets in readings]
        if any(own.all() for own in fine):
            continue
        if any(np.all(_agree(named.conj(), k[part], is_basis) | ~known) for k in readings):
            row = table.where(np.argmin(fine[0]))
            warning = f"{row}: R and L in {column.title!r} are the reverse of what the plates give."
            table.note(warnings=(f"{warning} The angles are used, so check `handedness`.",))
            continue
        remedy = "Correct the wrong one, or ignore its columns (--ignore)"
        if np.all(_agree(named, reordered[part], is_basis) | ~known):
            remedy = "They agree with the other plate_order (--plate-order)"
        complaint = f"in {column.title!r} is not what this row's plates detect. {remedy}"
        table.require(column, max(fine, key=np.sum), complaint)


def _agree(
    named: LocalKets, kets: LocalKets, is_basis: Bool[np.ndarray, " m"]
) -> Bool[np.ndarray, " m"]:
    overlaps = np.abs(np.sum(named.conj() * kets, axis=2)) ** 2 / np.sum(np.abs(named) ** 2, axis=2)
    return np.all(np.maximum(overlaps, (1 - overlaps) * is_basis[:, None]) > _AGREE, axis=1)


def _plate(angle: Float[np.ndarray, "m n"], z: complex) -> Complex[np.ndarray, "m n 2 2"]:
    """Rot(angle) diag(1, z) Rot(−angle)."""
    slow = np.stack([-np.sin(angle), np.cos(angle)], axis=-1)
    return np.eye(2) + (z - 1) * slow[..., :, None] * slow[..., None, :]
