"""The labels of a laboratory: states, bases and pulses of one qubit, and cells made of them."""

import re
from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from ..base.foreign import from_library
from .paulis import pauli_matrix

# Each label stands for a ket, or for a basis with one ket in each row.
Lexicon = Mapping[str, Complex[np.ndarray, "*k d"]]

_SPELLINGS = {
    "0 H Z+ +Z ZP": (1, 0),
    "1 V Z- -Z ZM": (0, 1),
    "+ D X+ +X XP": (1, 1),
    "- A X- -X XM": (1, -1),
    "+I I R Y+ +Y YP": (1, 1j),
    "-I L Y- -Y YM": (1, -1j),
}
_QUBITS = {name: ket for names, ket in _SPELLINGS.items() for name in names.split()}
EIGENSTATES = {"X": "DA", "Y": "RL", "Z": "HV"}  # for the eigenvalues +1 and −1
# The ways to cut a label into qubits. In "+i" the sign belongs to the i, unless that is too few.
_CUTS = ("[XYZ][-+PM]", "[-+][XYZ]", "[-+]I|[-+01HVDARLI]", "[-+01HVDARLI]")
_SIGNS = str.maketrans("+-", "DA")
_PAIRS = re.compile(r"(HV|VH|DA|AD|RL|LR|[IXYZ])+")
_MOST_INPUT_QUBITS = 8  # more than any process may have, but few enough to form
_ORTHOGONAL = 5e-3  # the overlap that three printed digits can leave between the kets of a basis
_TURNS = {
    0: "I Id None Idle",
    90: "{0}90 +{0}90 {0}90p {0}/2 R{1}90 r{0}90",
    -90: "-{0}90 m{0}90 {0}m90 {0}90m -{0}/2 R{1}-90 r{0}m90",
    180: "{0}180 +{0}180 {0}180p R{1}180 r{0}180",
    -180: "-{0}180 m{0}180 {0}m180 {0}180m",
}
PULSE_CONVENTION = "each pulse is followed by a Z readout, and X90 is exp(-i pi X/4)"
BARE_PULSE = (
    "is ambiguous as a pulse: X or Y could turn by 90 or by 180 degrees, or name a basis. Write "
    "X90, -Y90 or X180, or say what each is, as in pulses={'X': 'X90', 'Y': 'Y90'}"
)


def qubit_names(label: str) -> list[list[str]]:
    """Each way to read a label as one state for each qubit, the likeliest first."""
    text = label.upper().replace("−", "-").strip()
    words = re.sub(r"[|<>⟩()\[\]']", " ", text).replace("⊗", " ").replace(",", " ")
    parts = words.replace("_", " ").split()
    if len(parts) > 1 and all(part in _QUBITS for part in parts):
        return [parts]
    whole = "".join(parts)
    return [re.findall(cut, whole) for cut in _CUTS if re.fullmatch(f"(?:{cut})+", whole)]


def as_projector(text: str) -> str | None:
    """One of H, V, D, A, R and L for each photon, with + and − for D and A."""
    label = re.sub(r"[\s,_|<>⟩⊗/()]", "", text).upper()
    if re.fullmatch(r"[A-Z](-[A-Z])+", label):  # a hyphen between letters; see `hyphen_is_minus`
        label = label.replace("-", "")
    label = label.translate(_SIGNS)
    return label if re.fullmatch("[HVDARL]+", label) else None


def as_projectors(texts: list[str]) -> list[str | None]:
    """A column of labels. In one that has + or a lone −, H-V is three photons and not two."""
    hyphen_is_minus = any(re.search(r"\+|^-|-$|--", text) for text in texts)
    return [as_projector(text.replace("-", "A") if hyphen_is_minus else text) for text in texts]


def as_basis(text: str, qubits: int | None = None) -> str | None:
    """For each qubit I, X, Y or Z; or, for a basis named by states, the state of outcome 0."""
    if text.startswith("-") and not text.startswith("-+"):
        return None
    label = re.sub(r"\+ ?/? ?-", "DA", re.sub(r"^- ?/? ?\+", "AD", text))
    label = re.sub(r"[\s,_⊗/()'-]", "", label).upper()
    if re.fullmatch("[HVDARL]+", label) and len(label) == qubits:
        return label
    if _PAIRS.fullmatch(label):
        return "".join(name[0] for name in re.findall("[IXYZ]|..", label))
    return None


def is_outcome(text: str) -> bool:
    return re.fullmatch(r"[01 ]+|[+-]+|[+-]1", text) is not None


def is_label(text: str) -> bool:
    """Whether a cell names a projector or a basis."""
    return bool(as_projector(text) or as_basis(text))


def product_ket(names: list[str], *, plus: bool = True) -> Complex[np.ndarray, " d"]:
    """The product of named qubits. With `plus`, R is (H + iV)/√2, and else (H − iV)/√2."""
    kets = [np.array(_QUBITS[name], complex) for name in names]
    kets = [ket.conj() if name in "RL" and not plus else ket for name, ket in zip(names, kets)]
    return reduce(np.kron, [ket / np.linalg.norm(ket) for ket in kets])


def named_inputs(labels: list[str], *, plus: bool = True) -> Complex[np.ndarray, "k d"] | None:
    """Product kets with the same number of qubits, if every label can be read so."""
    readings = [qubit_names(label) for label in labels]
    for size in map(len, readings[0]):
        fitting = [next((names for names in own if len(names) == size), None) for own in readings]
        if None not in fitting and size <= _MOST_INPUT_QUBITS:
            return np.array([product_ket(names or [], plus=plus) for names in fitting])
    return None


def polarisations(*, plus: bool = True) -> dict[str, Complex[np.ndarray, " 2"]]:
    """The kets of H, V, D, A, R and L."""
    return {name: product_ket([name], plus=plus) for name in "HVDARL"}


def _rotation(axis: str, degrees: float) -> Complex[np.ndarray, "2 2"]:
    half = np.radians(degrees) / 2
    return np.cos(half) * np.eye(2) - 1j * np.sin(half) * pauli_matrix(axis)


PAULI_BASES = {
    axis: np.array([product_ket([name]) for name in pair]) for axis, pair in EIGENSTATES.items()
}
PULSES = {
    spelling: _rotation(axis, degrees)
    for degrees, patterns in _TURNS.items()
    for axis in "XY"
    for name in patterns.format(axis, axis.lower()).split()
    for spelling in (name, name.lower(), name.upper())
}


def basis_after(pulse: Complex[np.ndarray, "*n d d"]) -> Complex[np.ndarray, "*n d d"]:
    """The kets U†|k> that a pulse U and a Z readout detect, one in each row."""
    return pulse.conj()


def bloch_axes(bases: Complex[np.ndarray, "*n 2 2"]) -> Float[np.ndarray, "*n 3"]:
    """The Bloch vector of each basis's first ket."""
    up, down = bases[..., 0, 0], bases[..., 0, 1]
    coherence = 2 * up.conj() * down
    return np.stack([coherence.real, coherence.imag, abs(up) ** 2 - abs(down) ** 2], axis=-1)


def nearest_unitaries(matrices: Complex[np.ndarray, "*n d d"]) -> np.ndarray | None:
    """The matrices without their rounding or a common factor, or None if one is not unitary."""
    if not np.isfinite(matrices).all():
        return None
    left, weights, right = np.linalg.svd(matrices)
    even = np.ptp(weights, axis=-1) < 2 * _ORTHOGONAL * weights[..., 0]
    return left @ right if even.all() else None


def as_lexicon(states: Any) -> Lexicon:
    if not isinstance(states, Mapping) or not states:
        raise ValueError('Pass `states` as {label: ket or basis}, such as {"g": [1, 0]}.')
    return {str(label).strip(): _as_entry(str(label), entry) for label, entry in states.items()}


def _as_entry(label: str, entry: Any) -> Complex[np.ndarray, "*k d"]:
    kets = _as_amplitudes(entry)
    sizes = np.linalg.norm(np.atleast_2d(kets), axis=-1, keepdims=True)
    shaped = kets.ndim in (1, 2) and len(kets) == kets.shape[-1] > 1
    if not (label.strip() and shaped and np.all(np.isfinite(sizes) & (sizes > 0))):
        raise ValueError(
            f"The state {label[:40]!r} is neither a ket nor a basis. Give its amplitudes, as in "
            '[1, "1j"], or a square list with one such ket in each row.'
        )
    if kets.ndim == 1:
        return kets / sizes[0]
    if (basis := nearest_unitaries(kets / sizes)) is None:
        raise ValueError(f"The kets of the basis {label[:40]!r} are not orthogonal. Correct them.")
    return basis


def as_pulses(pulses: Any) -> dict[str, Complex[np.ndarray, "d d"]]:
    """Unitaries by name, from matrices or the names of built-in pulses."""
    if not isinstance(pulses, Mapping) or not pulses:
        raise ValueError('Pass `pulses` as {label: matrix or name}, such as {"X": "X90"}.')
    return {str(label).strip(): _as_pulse(str(label), pulse) for label, pulse in pulses.items()}


def _as_pulse(label: str, pulse: Any) -> Complex[np.ndarray, "d d"]:
    matrix = _as_amplitudes(PULSES.get(pulse, ()) if isinstance(pulse, str) else pulse)
    square = matrix.ndim == 2 and len(matrix) == matrix.shape[1] > 1
    if not (label.strip() and square) or (unitary := nearest_unitaries(matrix)) is None:
        raise ValueError(
            f"The pulse {label[:40]!r} is not a unitary matrix, or a name such as I, X90, -Y90 or "
            "X180. Correct it."
        )
    return unitary


def _as_amplitudes(entry: Any) -> Complex[np.ndarray, "..."]:
    try:
        numbers = np.array(from_library(entry), object)
        return np.squeeze(np.vectorize(_as_complex, otypes=[complex])(numbers))
    except (TypeError, ValueError):
        return np.zeros(0, complex)


def _as_complex(number: Any) -> complex:
    if isinstance(number, str):
        return complex(re.sub(r"(?<=[\d.])i|(?<![a-z])i(?![a-z])", "j", number.replace(" ", "")))
    return complex(number)


def spelled(text: str, labels: Collection[str]) -> list[str] | None:
    """A cell as one label for each subsystem, with or without separators, if it has one reading."""
    if text in labels:
        return [text]
    words = re.sub(r"[|<>⟩()\[\],;⊗]", " ", text).split()
    for parts in (words, re.split("[_/ ]", " ".join(words))):
        if parts and all(part in labels for part in parts):
            return parts
    joined = _cuts("".join(words), labels)
    parts = re.split("[_/ -]", " ".join(words))
    if all(part in labels for part in parts):
        # A hyphen separates two labels, unless it could also be the sign of the second.
        return parts if not joined or "-" in labels else None
    return joined[0] if len(joined) == 1 else None


def _cuts(text: str, labels: Collection[str]) -> list[list[str]]:
    """Up to two ways to cut a text into labels."""
    sizes = set(map(len, labels))
    readings: dict[int, list[list[str]]] = {0: [[]]}  # of each beginning of the text
    for start in range(len(text)):
        before = readings.pop(start, [])
        for size in sizes if before else ():
            if (label := text[start : start + size]) in labels:
                longer = readings.setdefault(start + size, [])
                longer += [[*reading, label] for reading in before][: 2 - len(longer)]
        if not readings:
            break
    return readings.get(len(text), []) if text else []
