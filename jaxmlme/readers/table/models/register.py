"""Tables of a register that is too wide for a state, and parity scans."""

import re

import numpy as np
from jaxtyping import Float

from ....measurements.pauli import MAX_QUBITS, letter_codes
from ....measurements.shots import PAULI_AXES, record_of_shots
from ...data import Conventions, Data, Reading
from ..amounts import read_amounts
from ..columns import Codes, Table, joined_texts, joint_codes
from .outcomes import Entry, one_register, order_note
from .polarisation import read_angles

_SCAN = "table of shots, with a scan of the phase from X towards Y"


def is_wide(table: Table) -> bool:
    settings = "".join(column.head[0] for column in table.having("setting"))
    outcomes = "".join(column.head[0] for column in table.having("outcome"))
    lone, bits = settings.upper() in ("X", "Y", "Z"), len(re.findall("[01+-]", outcomes))
    if len(re.findall("[IXYZ]", settings.upper())) > MAX_QUBITS:
        return bits > 1 or outcomes.startswith("0x")
    return lone and bits > MAX_QUBITS


def is_scan(table: Table) -> bool:
    """A phase that changes, beside no settings but X and Z. If Z has several, it marks states."""
    phases, settings = table.having("phase"), table.having("setting")
    if len(phases) != 1 or not table.has("outcome") or len(settings) > 1:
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


def read_register(table: Table, conventions: Conventions) -> Reading:
    scan, outcomes = is_scan(table), table.all_of("outcome")
    labels = table.all_of("setting") + (table.all_of("phase") if scan else [])
    setting_of, firsts = joint_codes([column.codes for column in labels])
    keys, names = joined_texts(outcomes, np.arange(len(setting_of))), joined_texts(labels, firsts)
    width = len(re.sub(r"[\s,_]", "", keys[0]))
    notes = [_SCAN if scan else "table of shots"]
    if scan:
        settings: list = list(_scan_axes(table, firsts, width, conventions, notes))
    else:
        settings = [re.sub(r"[\s,_]", "", name) for name in names]
        settings = [own * width if len(own) == 1 else own for own in settings]
        if width > letter_codes(settings).shape[1] and " " in keys[0]:
            entries = [Entry(table.where(row), "", key) for row, key in enumerate(keys)]
            keys = one_register(entries, len(settings[0]), keys, conventions, notes)
    amounts = read_amounts(table, conventions, setting_of)
    if amounts.background is not None or not amounts.weighted or table.has("efficiency"):
        raise ValueError("A register needs plain counts, or a row for each shot. Give those.")
    totals = np.bincount(setting_of, amounts.counts)[setting_of]
    for column in table.all_of("shots") if amounts.trials is not None else ():
        complaint = "shots are not the sum of this setting's counts. Correct them"
        table.require(column, np.abs(amounts.trials - totals) < 1, complaint)
    for column in table.all_of("time") if amounts.exposures is not None else ():
        complaint = "differs from the other times of its setting. Give the raw counts of one run"
        table.require(column, column.codes == column.codes[firsts][setting_of], complaint)
    results: list[dict[str, float]] = [{} for _ in settings]
    for setting, key, count in zip(setting_of.tolist(), keys, amounts.counts.tolist()):
        results[setting][key] = results[setting].get(key, 0) + count
    data = register_data(settings, results, conventions, notes + amounts.notes)
    return Reading(data, joint_codes([setting_of, *(column.codes for column in outcomes)])[0])


def register_data(
    settings: list, results: list, conventions: Conventions, notes: list[str]
) -> Data:
    reverse = conventions.use("bit_order") == "reversed"
    shots, counts = record_of_shots(settings, results, conventions.use("readout"), reverse=reverse)
    note = order_note(conventions)
    data = Data(shots, counts, (2,) * shots.qubits, (notes[0], note, *notes[1:]))
    exact = shots.readout is not None and shots.calibration is None
    return data.noting(assumptions=("the readout matrices are exact",)) if exact else data


def _scan_axes(
    table: Table, firsts: Codes, qubits: int, conventions: Conventions, notes: list[str]
) -> Float[np.ndarray, "s n 3"]:
    settings = table.take(firsts)
    phase = settings.one("phase")
    named = settings.one("setting") if settings.has("setting") else phase
    words = [named.texts[code] for code in named.codes]
    in_z = np.array([_kind_of(word) == "Z" or (named is phase and not word) for word in words])
    axes = np.tile(PAULI_AXES[2], (len(firsts), 1))
    if not in_z.all():
        turned = settings.take(np.flatnonzero(~in_z))
        (angles,), unit = read_angles(turned, [turned.one("phase")], conventions, usual="radians")
        angles = conventions.use("phase_sign") * angles
        axes[~in_z] = np.c_[np.cos(angles), np.sin(angles), 0 * angles]
        notes.append(f"phases in {unit}")
    return np.repeat(axes[:, None], qubits, axis=1)
