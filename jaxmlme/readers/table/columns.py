"""A table, column by column. Each distinct text is kept once, so long files stay quick."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Float, Int

from ...base.text import abridged
from ...files.cells import clean
from ...files.numerals import last_places, looks_numeric, parse_numbers
from ...measurements.model import Caveats
from .titles import Meaning

Codes = Int[np.ndarray, " rows"]
Numbers = Float[np.ndarray, " rows"]
T = TypeVar("T")

AMOUNTS = ("count", "rate", "probability")
FEW = 4  # rows, up to which a pattern may be chance
LABELS = ("setting", "outcome", "projector", "pulse", "qwp", "hwp")  # together they name an outcome
_EACH_QUBIT = "If each belongs to one qubit, number their titles. If one only repeats, delete it."
_SHORTEST_WAVELENGTH = 300  # nm: beside few photons, such a number is no place in their order
_SAMPLE = 2000  # cells that show what kind of column this is
_VOTERS = 250  # of those, which decide by majority
_CAN_BE_THOUSANDS = ("count", "shots", "time", "rate", "background", "singles")


class UnknownRoles(ValueError):
    """A refusal that the user can answer by stating the roles of these columns."""

    def __init__(self, message: str, titles: list[str]) -> None:
        super().__init__(message)
        self.titles = titles


def factorise(items: Sequence[T]) -> tuple[list[T], Codes]:
    """The distinct items in order of appearance, and each item's place among them."""
    places = {item: place for place, item in enumerate(dict.fromkeys(items))}
    return list(places), np.fromiter(map(places.__getitem__, items), int, len(items))


def joint_codes(parts: Sequence[Codes]) -> tuple[Codes, Int[np.ndarray, " distinct"]]:
    """Number the distinct combinations in order of appearance. Also give each one's first row."""
    codes = np.zeros_like(parts[0])
    for part in parts:
        _, firsts, codes = np.unique(codes * (part.max() + 1) + part, True, True)
    order = np.argsort(firsts)
    return np.argsort(order)[codes], firsts[order]


@dataclass(eq=False)
class Column:
    title: str
    raw: Sequence[str]  # as in the file, with a cell for each of the file's rows
    rows: Codes | None = None  # those that this table has, if not all
    meaning: Meaning = field(default_factory=Meaning)
    stated: bool = False  # by the user
    whole: "Column | None" = None  # the column that this is a part of

    @property
    def role(self) -> str | None:
        return self.meaning.role

    @cached_property
    def factors(self) -> tuple[list[str], Codes]:
        if self.whole is not None:
            return self.whole.factors
        texts, codes = factorise(self.raw)
        cleaned, merged = factorise([clean(text) for text in texts])
        return cleaned, merged[codes]

    @property
    def texts(self) -> list[str]:
        """The distinct cells of the whole file."""
        return self.factors[0]

    @property
    def codes(self) -> Codes:
        return self.factors[1] if self.rows is None else self.factors[1][self.rows]

    @cached_property
    def head(self) -> list[str]:
        return [clean(cell) for cell in self.raw[:_SAMPLE]]

    @property
    def is_numeric(self) -> bool:
        return any(map(looks_numeric, self.head))

    def mostly(self, test: Callable[[str], object]) -> bool:
        """Whether the column is of some kind. Its odd cells are refused when it is read."""
        votes = Counter(self.head[:: 1 + len(self.head) // _VOTERS])
        return 2 * sum(count for text, count in votes.items() if test(text)) > votes.total()

    def take(self, rows: Codes) -> "Column":
        own = rows if self.rows is None else self.rows[rows]
        return replace(self, rows=own, whole=self.whole or self)


@dataclass
class Table:
    columns: list[Column]
    lines: Codes
    header: str  # where the titles are, such as "Line 3"
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    delimiter: str = ""
    noun: str = "Line"
    comments: list[tuple[int, str]] = field(default_factory=list)  # among the rows
    used: list[Column] = field(default_factory=list)
    caveats: Caveats = Caveats()

    def where(self, row: int | np.integer) -> str:
        return f"{self.noun} {self.lines[row]}"

    def has(self, *roles: str) -> bool:
        return bool(self.having(*roles))

    def having(self, *roles: str | None) -> list[Column]:
        """The columns of these roles. Unlike `all_of`, this does not count as using them."""
        return [column for column in self.columns if column.role in roles]

    def recast(self, meaning: str | None, *roles: str, but: Column | None = None) -> None:
        """Give another role to the columns of these roles."""
        for column in self.having(*roles):
            if column is not but:
                column.meaning = Meaning(meaning)

    def require_filled(self, column: Column, noun: str) -> None:
        self.require(
            column, np.array(column.texts)[column.codes] != "", f"is no {noun}. Fill it in"
        )

    def all_of(self, role: str) -> list[Column]:
        """The columns of a role, first photon first. They now count as used."""
        found = [column for column in self.columns if column.role == role]
        self.used += found
        parties = [column.meaning.party for column in found]
        known = [party for party in parties if party is not None]
        qubits = len(found) > FEW or any(c.title.lower().startswith("q") for c in found)
        if known == sorted(known) or not (qubits or max(known) < _SHORTEST_WAVELENGTH):
            return found
        if len(set(known)) == len(found):
            return sorted(found, key=lambda column: column.meaning.party or 0)
        if role in (*LABELS, "input"):
            raise ValueError(
                f"{self.header}: the titles {abridged([c.title for c in found], 6)} do not give "
                "the order of the qubits. Give each its own number."
            )
        return found

    def one(self, role: str) -> Column:
        first, *others = self.all_of(role)
        if others:
            raise UnknownRoles(
                f"{self.header}: the columns {first.title!r} and {others[0].title!r} could both be "
                f"the {role}. {_EACH_QUBIT if role in LABELS else settle(others[0].title)}",
                [column.title for column in (first, *others) if not column.stated],
            )
        return first

    def numbers(self, column: Column, *, blank: str = "") -> Numbers:
        role, decimal = str(column.role), self.decimal
        present, firsts, codes = np.unique(column.codes, True, True)
        texts = [column.texts[code] or blank for code in present]
        percent = np.array([text.endswith("%") and role == "probability" for text in texts])
        bare = [text.rstrip("% ") if share else text for text, share in zip(texts, percent)]
        cells = list(zip(map(self.where, firsts), bare))
        # Only an amount can reach the thousands, so elsewhere 1.234 is no puzzle.
        if decimal is None and role not in _CAN_BE_THOUSANDS:
            decimal = "," if any("," in text for text in texts) else "."
        values = parse_numbers(cells, role, decimal, self.delimiter, self.remedy)
        return np.where(percent, values / 100, values)[codes]

    def last_places(self, column: Column, values: Numbers) -> Numbers:
        """How finely these values of the column were printed."""
        present, firsts, codes = np.unique(column.codes, True, True)
        return last_places([column.texts[code] for code in present], values[firsts])[codes]

    @property
    def remedy(self) -> str:
        """For a bad cell. An outcome that its setting leaves out would count as never seen."""
        if self.has("outcome") and self.has("count", "rate", "probability"):
            return "Correct it, or leave out its whole setting"
        return "Correct it, or delete the row"

    def note(self, **known: Any) -> None:
        self.caveats |= Caveats(**known)

    def require(
        self, column: Column, fine: Iterable[object], complaint: str, *, ask: bool = False
    ) -> None:
        """`fine` has an entry for each row. With `ask`, the column may have another role."""
        for row in np.flatnonzero(~np.asarray(fine, bool))[:1]:
            text = column.texts[column.codes[row]]
            message = f"{self.where(row)}: {text[:40]!r} {complaint}."
            raise UnknownRoles(message, [column.title] if ask else [])

    def take(self, rows: Codes) -> "Table":
        columns = [column.take(rows) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows], notes=[*self.notes], used=[])


def joined_texts(columns: list[Column], rows: Codes) -> list[str]:
    """The cells of these rows, joined by commas. A row with an empty cell is empty."""
    parts = [[column.texts[code] for code in column.codes[rows].tolist()] for column in columns]
    return (
        parts[0] if len(parts) == 1 else [",".join(own) if all(own) else "" for own in zip(*parts)]
    )


def settle(title: str) -> str:
    """The remedy for a column whose role is in doubt."""
    return (
        f"State its role with columns={{{title!r}: ROLE}} (--column). Only if it has no bearing "
        "on the counts, leave it out with the role 'ignore' (--ignore)."
    )
