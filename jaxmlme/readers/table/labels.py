"""What a cell says: a number with either decimal mark, or a polarisation, a basis or an outcome."""

import re

import numpy as np
from jaxtyping import Complex, Float

KETS = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}
AXIS_OF = dict(zip("HVDARL", "ZZXXYY"))
EIGENSTATES = {"Z": "HV", "X": "DA", "Y": "RL"}  # for the eigenvalues +1 and −1
_SIGNS = str.maketrans("+-", "DA")
_PAIRS = re.compile(r"(HV|VH|DA|AD|RL|LR|[IXYZ])+")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (",.", ".,")
}
_MOST_DIGITS = 17  # of a float
_PLAIN = re.compile(r"(?:[0-9]{1,15}\0)*+")
Placed = list[tuple[str, str]]  # cells, each after its place in the file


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


def looks_numeric(text: str) -> bool:
    return re.fullmatch(r"[+-]?[.,]?[0-9][0-9.,' ’_]*([eE][+-]?[0-9]+)? ?%?", text) is not None


def parse_numbers(
    cells: Placed, name: str, decimal: str | None, delimiter: str, remedy: str = "Correct it"
) -> Float[np.ndarray, " n"]:
    """Read (place, text) cells that share one decimal mark."""
    if _PLAIN.fullmatch("".join(f"{text}\0" for _, text in cells)):
        return np.array([text for _, text in cells], float)
    texts = [re.sub(r"(?<=\d)[ '’_](?=\d{3}(\D|$))", "", text) for _, text in cells]
    mark = decimal or _decimal_mark(cells, texts, delimiter == ",")
    group = "," if mark == "." else "."
    values = np.empty(len(cells))
    for i, text in enumerate(texts):
        if group in text:
            text = text.replace(group, "") if _GROUPED[group].fullmatch(text) else "?"
        text = text.replace(mark, ".")
        values[i] = float(text) if _NUMBER.fullmatch(text) else np.nan
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        place, text = cells[i]
        found = f"{text[:40]!r}, which is not a finite number" if text else "empty"
        raise ValueError(f"{place}: the {name} is {found}. {remedy}.")
    return values


def _decimal_mark(cells: list[tuple[str, str]], texts: list[str], comma_delimited: bool) -> str:
    doubtful = None
    for cell, text in zip(cells, texts):
        marks = re.findall("[.,]", text)
        if len(set(marks)) == 2:
            return marks[-1]
        if len(marks) > 1:
            return "," if marks[0] == "." else "."
        if marks and (not _GROUPED[marks[0]].fullmatch(text) or comma_delimited and marks == ["."]):
            return marks[0]
        doubtful = doubtful or (cell if marks else None)
    if doubtful:
        raise ValueError(
            f"{doubtful[0]}: {doubtful[1]!r} could have a decimal mark or a thousands "
            "separator. Say which character is the decimal mark, with decimal='.' or ',' "
            "(--decimal)."
        )
    return "."


def last_places(texts: list[str], values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The unit of each number's last digit, allowing for zeros that the format left out."""
    digits = [re.sub(r"[eE].*|\D", "", text).lstrip("0")[:_MOST_DIGITS] for text in texts]
    sizes = np.array([len(own) for own in digits])
    if not (written := (sizes > 0) & (values != 0)).any():
        return np.ones(len(texts))
    leading = np.floor(np.log10(np.where(written, np.abs(values), 1e-300)) + 1e-12)
    # A format fixes either the decimal places, or the significant digits.
    return 10.0 ** np.maximum((leading - sizes)[written].min() + 1, leading - sizes.max() + 1)


def is_label(text: str) -> bool:
    """Whether a cell names a projector or a basis."""
    return bool(as_projector(text) or as_basis(text))
