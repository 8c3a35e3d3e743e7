"""For a refusal: a file of options that names what was not understood, ready to fill in."""

import json
import re
from collections.abc import Iterable

from ...physics.lexicon import Lexicon, spelled
from ...physics.names import qubit_names
from .columns import Column, Table
from .labels import as_basis, as_projector, is_outcome
from .numerals import looks_numeric

_MOST = 40  # entries of each kind


def template(columns: Iterable[str], kets: Iterable[str] = (), bases: Iterable[str] = ()) -> str:
    def entries(names: Iterable[str], value: str) -> list[str]:
        return [f"{json.dumps(name[:80], ensure_ascii=False)} = {value}" for name in names][:_MOST]

    roles = entries(columns, '"ROLE"')
    states = entries(kets, "[]  # a ket") + entries(bases, "[[], []]  # a ket for each outcome")
    lines = ["[columns]"] * bool(roles) + roles + ["[states]"] * bool(states) + states
    hint = ['# Write complex amplitudes in quotes, as in [1, "0.5+1j"].'] * bool(states)
    ending = "# Fill this in, save it as lab.toml, and add --options lab.toml."
    return "\n".join(["\n", *lines, *hint, ending]) * bool(lines)


def template_for(table: Table, states: Lexicon) -> str:
    def unknown(column: Column) -> list[str]:
        known = (as_basis, as_projector, is_outcome, qubit_names, lambda t: spelled(t, states))
        strange = [t for t in column.texts[:500] if t and not any(test(t) for test in known)]
        words = (word for text in strange for word in re.split("[ ,;]+", text))
        return [word for word in words if not (looks_numeric(word) or word in states)]

    by_outcome = table.has("outcome") or any(c.meaning.outcome for c in table.columns)
    roles = ["projector", "input", "outcome"] + ["setting"] * (not by_outcome)
    untitled = [c for c in table.columns if c.role is None and any(c.head)]
    labels = [c for c in untitled if not (c.is_numeric or table.has("projector", "setting"))]
    kets = [w for c in table.columns if c.role in roles or c in labels for w in unknown(c)]
    bases = [w for c in table.columns if c.role == "setting" and by_outcome for w in unknown(c)]
    return template([c.title for c in untitled], dict.fromkeys(kets), dict.fromkeys(bases))
