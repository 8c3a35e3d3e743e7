"""Photon polarisation: projectors by name, or by wave-plate angles."""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Complex, Float

from ..base.checks import require_memory
from ..measurements import Projectors
from .data import Conventions, Data
from .table import Table, require

_MAX_PHOTONS = 14
_KETS = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}


def product_kets(local: Complex[np.ndarray, "m n 2"]) -> Complex[np.ndarray, "m d"]:
    """Normalise each photon's ket, and join them with the first as the first Kronecker factor."""
    rows, photons, _ = local.shape
    if photons > _MAX_PHOTONS:
        raise ValueError(f"There are {photons} photons. The limit is {_MAX_PHOTONS}.")
    require_memory(64 * rows * 2**photons, "These projectors", "Use fewer photons")
    kets = np.ones((rows, 1), complex)
    for factor in (local / np.linalg.norm(local, axis=2, keepdims=True)).swapaxes(0, 1):
        kets = (kets[:, :, None] * factor[:, None, :]).reshape(rows, -1)
    return kets


def projector_data(
    kets: Complex[np.ndarray, "m d"],
    counts: Float[np.ndarray, " m"],
    exposures: Float[np.ndarray, " m"] | None,
    notes: Sequence[str],
) -> Data:
    """One group of outcomes, from a source of constant but unknown intensity."""
    if exposures is not None:
        kets = kets * np.sqrt(exposures / exposures.max())[:, None]
        notes = [*notes, "each operator is scaled by its exposure time"]
    return Data(Projectors(kets), counts, (2,) * (kets.shape[1].bit_length() - 1), tuple(notes))


def _from_table(table: Table, local: Complex[np.ndarray, "m n 2"], *notes: str) -> Data:
    exposures = table.numbers("time") if "time" in table.columns else None
    return projector_data(product_kets(local), table.counts(), exposures, notes)


def read_projectors(table: Table, conventions: Conventions) -> Data:
    cells = table.cells("projector" if "projector" in table.columns else "setting")
    labels = [re.sub(r"[\s,_|<>⟩⊗-]", "", text).upper() for _, text in cells]
    fine = [re.fullmatch("[HVDARL]+", label) and len(label) == len(labels[0]) for label in labels]
    complaint = (
        "is not a projector like the others. Write one of H, V, D, A, R and L for every photon, "
        "or add a column `outcome` to Pauli settings"
    )
    require(cells, fine, complaint)
    local = np.array([[_KETS[letter] for letter in label] for label in labels], complex)
    plus = conventions.use("handedness") == "plus"
    note = f"first photon leftmost, R = (H {'+' if plus else '-'} iV)/sqrt 2"
    return _from_table(table, local if plus else local.conj(), "table of projectors", note)


def read_plates(table: Table, conventions: Conventions) -> Data:
    plates = [meaning for meaning in table.columns if meaning[:4] in ("qwp ", "hwp ")]
    photons = sorted({meaning[4:] for meaning in plates}, key=lambda name: (len(name), name))
    if len(plates) != 2 * len(photons):
        raise ValueError(
            f"Line {table.header.line}: a photon lacks one of its two plates. Name the columns "
            "qwp1, hwp1, qwp2, hwp2 and so on."
        )
    names = [f"{plate} {photon}" for plate in ("qwp", "hwp") for photon in photons]
    angles, unit = read_angles(table, names, conventions, usual="degrees")
    quarter, half = angles.reshape(2, len(photons), -1).swapaxes(1, 2)
    plus = conventions.use("handedness") == "plus"
    first, second = _plate(quarter, 1j if plus else -1j), _plate(half, -1)
    if conventions.use("plate_order") == "hwp-first":
        first, second = second, first
    local = (second @ first)[..., 0, :].conj()  # the beam splitter transmits H
    note = (
        f"{unit} from horizontal, {conventions.plate_order}, the quarter-wave plate multiplies V "
        f"by {'+' if plus else '-'}i, H is detected"
    )
    return _from_table(table, local, "table of wave-plate angles", note)


def _plate(angle: Float[np.ndarray, "m n"], z: complex) -> Complex[np.ndarray, "m n 2 2"]:
    """Rot(angle) diag(1, z) Rot(−angle)."""
    slow = np.stack([-np.sin(angle), np.cos(angle)], axis=-1)
    return np.eye(2) + (z - 1) * slow[..., :, None] * slow[..., None, :]


def read_angles(
    table: Table, names: list[str], conventions: Conventions, *, usual: str
) -> tuple[Float[np.ndarray, "columns rows"], str]:
    """Angles in radians. The unit comes from the option, the header, or custom, in that order."""
    angles = np.array([table.numbers(name) for name in names])
    titles = " ".join(table.title(name) for name in names).lower()
    stated = "degrees" if re.search("deg|°", titles) else "radians" if "rad" in titles else None
    unit = conventions.use("angle_unit") or stated
    if unit is None:
        largest = np.abs(angles).max()
        if largest > 0 and (largest > 7) != (usual == "degrees"):
            raise ValueError(
                f"Line {table.header.line}: the angles reach {largest:g}, which does not look "
                f"like {usual}. State the unit with angle_unit (--angle-unit)."
            )
        unit = usual
    return np.radians(angles) if unit == "degrees" else angles, unit
