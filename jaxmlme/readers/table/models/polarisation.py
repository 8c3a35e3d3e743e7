"""Photon polarisation: projectors by name, or by wave-plate angles."""

import re
from dataclasses import replace

import numpy as np
from jaxtyping import Complex, Float

from ...data import Conventions, Reading
from ..amounts import read_amounts
from ..columns import Column, Table, factorise, joint_codes
from ..labels import as_projectors, local_kets
from ..titles import Meaning
from .operators import product_kets, projector_data


def _reading(
    table: Table, local: Complex[np.ndarray, "m n 2"], conventions: Conventions, *notes: str
) -> Reading:
    kets = product_kets(local)
    amounts = read_amounts(table, conventions, np.zeros(len(kets), int))
    same = joint_codes(
        [np.unique(local.reshape(len(local), -1), axis=0, return_inverse=True)[1].ravel()]
    )[0]
    return Reading(replace(projector_data(kets, amounts, notes), letters="HV"), same)


def read_projectors(table: Table, conventions: Conventions) -> Reading:
    for column in table.columns:
        named = any(as_projectors(column.texts[:1])) if column.role == "setting" else False
        if named or (column.role == "setting" and not table.has("projector")):
            column.meaning = column.meaning._replace(role="projector")
    columns = table.all_of("projector")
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
    local = local_kets(distinct, plus=plus)[codes]
    data, same = _reading(table, local, conventions, "table of projectors", note)
    return Reading(replace(data, names=tuple(distinct[code] for code in codes)), same)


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
    for column in table.columns:
        if column.role in ("projector", "setting"):  # a name for what the plates do
            column.meaning = Meaning("remark")
    angles, unit = read_angles(table, quarters + halves, conventions, usual="degrees")
    quarter, half = angles.reshape(2, len(quarters), -1).swapaxes(1, 2)
    plus = conventions.use("handedness") == "plus"
    first, second = _plate(quarter, 1j if plus else -1j), _plate(half, -1)
    if conventions.use("plate_order") == "hwp-first":
        first, second = second, first
    local = (second @ first)[..., 0, :].conj()  # the beam splitter transmits H
    note = (
        f"{unit} from horizontal, {conventions.plate_order}, the quarter-wave plate multiplies V "
        f"by {'+' if plus else '-'}i, H is detected"
    )
    return _reading(table, local, conventions, "table of wave-plate angles", note)


def _plate(angle: Float[np.ndarray, "m n"], z: complex) -> Complex[np.ndarray, "m n 2 2"]:
    """Rot(angle) diag(1, z) Rot(−angle)."""
    slow = np.stack([-np.sin(angle), np.cos(angle)], axis=-1)
    return np.eye(2) + (z - 1) * slow[..., :, None] * slow[..., None, :]


def read_angles(
    table: Table, columns: list[Column], conventions: Conventions, *, usual: str
) -> tuple[Float[np.ndarray, "columns rows"], str]:
    """Angles in radians. The unit comes from the option, the header, or custom, in that order."""
    angles = np.array([table.numbers(column) for column in columns])
    titles = " ".join(column.title for column in columns).lower()
    stated = "degrees" if re.search("deg|°", titles) else "radians" if "rad" in titles else None
    unit = conventions.use("angle_unit") or stated
    if unit is None:
        largest = np.abs(angles).max()
        if largest > 0 and (largest > 7) != (usual == "degrees"):
            raise ValueError(
                f"{table.header}: the angles reach {largest:g}, which does not look "
                f"like {usual}. State the unit with angle_unit (--angle-unit)."
            )
        unit = usual
    return np.radians(angles) if unit == "degrees" else angles, unit
