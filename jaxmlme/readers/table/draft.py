"""The file of options that a refusal asks the user to fill in."""

import json
import re
from collections import Counter
from collections.abc import Iterable

from ...files.numerals import looks_numeric
from ...physics.alphabet import PULSES, is_label, is_outcome, qubit_names, spelled
from ..data import Conventions
from .columns import LABELS, Column, Table
from .models.polarisation import names_an_angle
from .roles import CALIBRATION_POINT, SINGLE
from .unused import why_harmless

_MOST = 300  # entries of each kind
_ROLES = """# A role is count, setting, outcome, projector (a label, or a polariser's angle), pulse,
# "qwp 1", "hwp 1", time, rate, shots, input, by, ignore, or another in the manual's Formats."""
_ENDING = "# Fill this in, save it as lab.toml, and add --options lab.toml."


def draft(columns: Iterable[str], **sections: dict[str, str]) -> str:
    """TOML with a role to give for each column, and further sections of blanks by name."""
    lines = []
    for section, blanks in {"columns": dict.fromkeys(columns, '"ROLE"'), **sections}.items():
        entries = [f"{json.dumps(name, ensure_ascii=False)} = {blanks[name]}" for name in blanks]
        lines += [f"[{section}]", *entries[:_MOST]] if entries else []
    return "\n".join(["\n", *lines, _ENDING]) if lines else ""


def draft_for(table: Table, conventions: Conventions, named: Iterable[str]) -> str:
    """The draft for a table that was refused, where the cause lay in the `named` columns."""
    claims = Counter((c.role, c.meaning.outcome) for c in table.having(*SINGLE))
    titles = [c.title for c in table.columns if c.title in named or _is_open(table, c, claims)]

    by_outcome = table.has("outcome") or sum(bool(c.meaning.outcome) for c in table.columns) > 1
    untitled = [] if table.has(*LABELS) else [c for c in table.having(None) if not c.is_numeric]
    settings, states = table.having("setting"), table.having("projector", "input", "outcome")
    kets = _unknown(states + untitled + ([] if by_outcome else settings), conventions)
    bases = _unknown(settings if by_outcome else [], conventions)
    blanks = dict.fromkeys(kets, '[]  # a ket, such as [1, "0.5+1j"]')
    blanks |= dict.fromkeys(bases, "[[], []]  # a ket for each outcome")
    pulses = _unknown(table.having("pulse"), conventions)
    turns = dict.fromkeys(pulses, '"PULSE"  # such as "X90", "-Y90" or "X180", or a matrix')
    text = draft(titles, states=blanks, pulses=turns)
    return text.replace(_ENDING, f"{_ROLES}\n{_ENDING}") if titles else text


def _is_open(table: Table, column: Column, claims: Counter) -> bool:
    """Whether only the user can say what this column is."""
    if column.stated:
        return False
    if column.role in SINGLE and claims[column.role, column.meaning.outcome] > 1:
        return True
    if column.meaning.outcome:  # one title that looks like an outcome may be anything
        return sum(bool(other.meaning.outcome) for other in table.columns) == 1
    if column.role in ("setting", "projector"):
        return column.mostly(looks_numeric) and not names_an_angle(column)
    if column.role is None and not table.has(*LABELS):
        return True
    return column.role in (None, "condition") and why_harmless(column) is None


def _unknown(columns: list[Column], conventions: Conventions) -> list[str]:
    """The labels in these columns that nothing defines."""
    found = []
    for column in columns:
        own = {*(conventions.states or ()), *(conventions.pulses or ())}
        usual: tuple = is_label, is_outcome, qubit_names, looks_numeric
        if column.role == "pulse":
            own, usual = own | set(PULSES), (CALIBRATION_POINT.fullmatch,)
        texts = [text for text in column.texts[:_MOST] if text and not spelled(text, own)]
        texts = [text for text in texts if not any(test(text) for test in usual)]
        letters = column.role == "pulse" and not re.search("[^IXYZ]", "".join(texts))
        words = [list(text) if letters else re.split("[ ,;]+", text) for text in texts]
        # Cells that join a label for each subsystem use few labels again and again.
        parts = list(dict.fromkeys(word for cell in words for word in cell))
        joined = len(set(map(len, words))) == 1 and len(parts) <= len(texts)
        found += [label for label in (parts if joined else texts) if label not in own]
    return found
