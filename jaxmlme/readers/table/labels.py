"""The names that laboratories give to polarisations, bases and outcomes."""

import re

import numpy as np
from jaxtyping import Complex

KETS = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}
AXIS_OF = dict(zip("HVDARL", "ZZXXYY"))
EIGENSTATES = {"Z": "HV", "X": "DA", "Y": "RL"}  # for the eigenvalues +1 and −1
_SIGNS = str.maketrans("+-", "DA")
_PAIRS = re.compile(r"(HV|VH|DA|AD|RL|LR|[IXYZ])+")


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


def local_kets(labels: list[str], *, plus: bool) -> Complex[np.ndarray, "m n 2"]:
    local = np.array([[KETS[letter] for letter in label] for label in labels], complex)
    return local if plus else local.conj()
