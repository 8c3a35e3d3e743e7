"""Numbers as people write them, with either decimal mark and with groups of thousands."""

import re

import numpy as np
from jaxtyping import Float

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?")
    for mark, other in (",.", ".,")
}
_MOST_DIGITS = 17  # of a float
_PLAIN = re.compile(r"(?:[0-9]{1,15}\0)*+")
Placed = list[tuple[str, str]]  # cells, each after its place in the file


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
