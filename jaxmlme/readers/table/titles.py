"""What a column's title says: its role, its unit, and which photon or outcome it belongs to.

A title is a bag of words. It is understood only if every word is, so that a new qualifier makes a
column unknown instead of being overlooked.
"""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

from ...base.choices import MODEL_ROLES

# The first role that has one of the title's words wins. The last six are never part of a model.
_WORDS = {
    "derived": "expected theory theoretical predicted fitted fit ideal net corrected subtracted "
    "minus",
    "error": "err error std stdev stddev stderr sigma sd se sem uncertainty variance var",
    "wigner": "wigner",
    "parity": "parity",
    "real": "re real",
    "imag": "im imag imaginary",
    "qwp": "qwp quarter",
    "hwp": "hwp half",
    "window": "window gate",
    "background": "background bg bkg bkgd acc accidental dark noise random",
    "singles": "single herald",
    "timestamp": "timestamp stamp date datetime clock elapsed epoch utc start started end when",
    "index": "index idx id row line unnamed step point entry run repeat repetition rep "
    "iteration round scan seq sequence job record",
    "input": "input preparation prep prepared prepare probe initial incoming",
    "efficiency": "efficiency eff transmission",
    "calibration": "calibration",
    "rate": "rate",
    "probability": "probability prob p fraction percent percentage normalised normalized",
    "time": "time exposure integration duration dwell t",
    "shots": "shot nshot numshot totalcount trial attempt pulse copy",
    "expectation": "expectation expval",
    "count": "count coincidence coinc cc cnt click event occurrence frequency freq detection hit",
    "outcome": "outcome result bitstring bit",
    "setting": "setting basis bases pauli paulistring observable axis",
    "projector": "projector projection proj polarisation polarization pol analyser analyzer "
    "polariser polarizer",
    "phase": "phase theta θ phi φ lophase",
    "quadrature": "quadrature",
    "remark": "note comment remark description user author experimenter file filename metadata "
    "type info title backend device version format",
    "ambient": "temperature temp humidity pressure",
    "condition": "delay position wavelength voltage current power intensity angle state sample "
    "distance length offset detuning field sweep parameter param source seed",
}
_ROLE_OF = {word: role for role, words in reversed(_WORDS.items()) for word in words.split()}
_ORDER = list(_WORDS)
# Titles that have a role only on their own, and only if the cells agree.
_WEAK = {
    "setting": "measurement operator",
    "projector": "label",
    "count": "n",
    "shots": "total samples",
    "time": "seconds",
    "expectation": "mean value average",
    "phase": "angle",
    "quadrature": "x q",
    "index": "no nr num number i k",
}
_WEAK_ROLE_OF = {word: role for role, words in _WEAK.items() for word in words.split()}
_FILLER_WORDS = """of the in per for n no nr num number total sum raw measured measurement meas
observed detected value label string name acquisition lo wave plate waveplate photon qubit arm
detector det channel ch side mode pair fold two twofold ab relative rel q c s
alpha α beta part function displacement"""
_FILLERS = frozenset(_FILLER_WORDS.split())
_PARTIES = {"alice": 1, "bob": 2, "charlie": 3, "signal": 1, "idler": 2, "first": 1, "second": 2}
_PARTIES |= {"third": 3, "left": 1, "right": 2, "sig": 1, "idl": 2}
_SECONDS = {"s": 1.0, "sec": 1.0, "second": 1.0, "ms": 1e-3, "msec": 1e-3, "millisecond": 1e-3}
_SECONDS |= {"us": 1e-6, "μs": 1e-6, "ns": 1e-9, "ps": 1e-12, "min": 60.0, "minute": 60.0}
_HERTZ = {"hz": 1.0, "cps": 1.0, "khz": 1e3, "kcps": 1e3, "mhz": 1e6}
_ANGLES = frozenset(("deg", "degree", "rad", "radian"))
_OUTCOME = re.compile(
    r"(?P<before>[a-z _]*?)[ _]*[(\[|]?(?P<key>[0-9][0-9 ,_]*?|[+-][+\- ,_]*?|[HVDARLT]{1,14})"
    r"[)\]>⟩]?(?:(?:[ _]+|(?=[(\[]))(?P<after>[(\[]?[a-z/][^0-9]*))?",
    re.IGNORECASE,
)
_SMALL_UNIT = re.compile(r"[(\[] ?[x×*]? ?(?:1e-|10 ?(?:\^|\*\*) ?-)(\d\d?) ?[)\]]", re.IGNORECASE)
_POWER = r"1e\+?(?P<e>\d)|10 ?(?:\^|\*\*) ?(?P<p>\d)|10(?P<s>[²³⁴⁵⁶])"
_SCALE = re.compile(
    rf"(?:(?:(?<![a-z])x|[×*/]) ?1(?P<zeros>0{{1,9}})(?![\^*²³⁴⁵⁶])"
    rf"|(?:(?<![a-z])x|[×*/]|(?<=[(\[]))? ?(?:{_POWER}))(?![\d.,]| ?(?!cps|hz|counts)[a-zµμ])"
    r"|(?:in )?(?P<word>thousand|million)s?|(?<![a-z])k(?=counts)|(?<=[(\[])k(?=[)\]])",
    re.IGNORECASE,
)
_FACTOR = re.compile(r"(?<![a-z])x ?\d|[×*^]|\de[+-]?\d|(?<!\d)100+(?!\d| ?[mµμun]?s(ec)?\b)")
SIGNAL_TITLE = re.compile("(?i)signal|volt|fluor|lumin|^(mean|value|average|counts?|[iq])$")
_NUMBERED = ("setting", "outcome", "projector", "input")
_SCALABLE = ("count", "rate", "shots", "background", "singles")
_CORRECTED = re.compile(
    r"(?<![a-z])(net|corr|subtr|minus|scaled|normali[sz]ed|arb|a\.u|av(g|er)|mean|mitig|weighted)"
)


class Meaning(NamedTuple):
    role: str | None = None  # None if it is not understood
    party: int | None = None  # the place of its photon or qubit
    seconds: float | None = None  # the unit of a time
    hertz: float | None = None  # the unit of a rate; None for anything but a rate
    outcome: str | None = None  # for one of several columns of counts
    weak: bool = False
    scale: float = 1.0  # the counts in one unit, as for `counts (x1000)`


def words_of(title: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z](?![z]))", " ", title).replace("%", " percent ")
    spaced = re.sub(r"(?:1 ?)?/ ?s(ec)?\b|per[ _]s(ec|econd)?\b|s\^?-1", " hz ", spaced.lower())
    return [part for word in re.findall(r"[^\W\d_]+|\d+", spaced) for part in _split(word)]


def _stem(word: str) -> str | None:
    known = (_ROLE_OF, _WEAK_ROLE_OF, _FILLERS, _PARTIES, _SECONDS, _HERTZ, _ANGLES)
    forms = (word, word.removesuffix("s"), re.sub("ies$", "y", word))
    return next((form for form in forms if any(form in words for words in known)), None)


def _split(word: str) -> list[str]:
    """A known word; or two run together, as in `exposuretime` or `qwpa`."""
    if stem := _stem(word):
        return [stem]
    for cut in range(3, min(len(word), 16)):
        first, rest = _stem(word[:cut]), word[cut:]
        if first and (second := rest if rest in tuple("abcd") else len(rest) > 2 and _stem(rest)):
            return [first, second]
    return [word]


def party_of(title: str) -> int | None:
    for word in reversed(words_of(title)):
        if word in _PARTIES or (word.isascii() and word.isdigit() and len(word) < 6):
            return _PARTIES.get(word) or int(word)
        if word in tuple("abcdefgh"):
            return ord(word) - ord("a") + 1
    return {"s": 1, "i": 2}.get((words_of(title) or [""])[-1])


def scale_of(title: str) -> tuple[float | None, str]:
    """The factor that a title states, or None if it is not understood; and the rest of it."""
    if small := _SMALL_UNIT.search(title):
        return 10.0 ** -int(small[1]), _SMALL_UNIT.sub("", title)
    scale, rest = 1.0, _SCALE.sub("", title, count=1)
    if found := _SCALE.search(title):
        power = found["e"] or found["p"] or found["s"] or str(len(found["zeros"] or "000"))
        scale = 1e6 if "million" in found[0].lower() else 10.0 ** unicodedata.digit(power)
    return None if _FACTOR.search(rest.lower().replace("s^-1", "")) else scale, rest


def is_corrected(title: str) -> bool:
    """Whether a title says that its counts are not the raw ones."""
    return bool(_CORRECTED.search(title.lower()))


@lru_cache(maxsize=1024)
def meaning_of(title: str) -> Meaning:
    scale, rest = scale_of(title)
    if (meaning := _meaning_of(rest)).role not in MODEL_ROLES or scale == 1:
        return meaning
    if meaning.role in _NUMBERED and meaning.party:  # in "outcome 100" that is no factor
        return meaning
    if fitting_scale(meaning.role, scale):
        return meaning._replace(scale=scale or 1.0)
    return Meaning("unreadable error") if meaning.role == "error" else Meaning()


def fitting_scale(role: str | None, scale: float | None) -> float | None:
    """Errors are given in small units and counts in large. Other factors could go either way."""
    return scale if scale and (role == "error" if scale < 1 else role in _SCALABLE) else None


def _meaning_of(title: str) -> Meaning:
    if not (words := words_of(title)):
        return Meaning("index") if title in ("#", "№") else Meaning()
    if title.lower() == "samples":
        return Meaning("shots", weak=True)
    # "counts in 10 s" says how long each took, which is the same for all.
    words = words_of(re.sub(r"(in |per |/ ?)?\d+\.?\d* ?m?s(ec)?\b", "", title)) or words
    roles = sorted({_ROLE_OF[word] for word in words if word in _ROLE_OF}, key=_ORDER.index)
    seconds = next((_SECONDS[word] for word in words if word in _SECONDS), None)
    hertz = next((_HERTZ[word] for word in words if word in _HERTZ), None)
    hertz = hertz or (1.0 if "rate" in words else None)
    bare = words_of(re.sub(r"\(.*\)|\[.*\]", "", title))
    if len(bare) == 1 and bare[0] in _WEAK_ROLE_OF and not hertz:
        return Meaning(_WEAK_ROLE_OF[bare[0]], seconds=seconds, weak=True)
    if _names_an_input(words, roles):
        plain = set(roles) <= {"input", "projector", "setting", "condition", "index"}
        return Meaning("input", party_of(title)) if plain else Meaning()
    if not roles:
        if len(words) > 1 and words[-1] == "label":
            return Meaning("projector", weak=True)
        return Meaning("rate", hertz=hertz) if words in (["cps"], ["hz"]) else Meaning()

    role = _settle(roles, words)
    if role == "count" and hertz:
        role = "rate"
    if role == "error":  # of whatever else the title names
        return Meaning(role)
    amount = role in MODEL_ROLES and role not in _NUMBERED
    checked = words if amount else bare
    strange = [w for w in checked if not (_stem(w) or w.isdigit() or w in tuple("abcdefgh"))]
    if role in MODEL_ROLES and (strange or ("condition" in roles and "angle" not in words)):
        return Meaning("condition" if "condition" in roles else None)
    weak = bare in (["t"], ["time"], ["shot"], ["trial"], ["event"], ["result"], ["p"])
    return Meaning(role, party_of(title), seconds, hertz, weak=weak)


def _names_an_input(words: list[str], roles: list[str]) -> bool:
    """As in "input state" or "pol in". The power of an input is a condition like any other."""
    named = [word for word in words if not (word.isdigit() or word in tuple("abcd"))]
    marked = "input" in roles or "in" in named[:1] + named[-1:]
    kinds = {_ROLE_OF.get(word) for word in named if word != "state"} - {None, "input"}
    of_a_state = kinds <= {"projector", "setting", "index", "qwp", "hwp"}
    return marked and of_a_state and all(map(_stem, named))


def _settle(roles: list[str], words: list[str]) -> str:
    """The role of a title whose words point to several."""
    if "calibration" in roles and {"count", "shots"} & set(roles):
        return "derived"
    if roles[0] == "expectation" and "raw" in words:
        return "raw_expectation"
    if roles[0] in ("shots", "count") and words[-1] in ("no", "nr", "number"):
        return "index" if words[0] in ("shot", "trial", "event") else roles[0]
    if roles[0] == "index" and {"condition", "count", "time"} & set(roles):
        return roles[-1]  # as in "delay step" or "counts per run"
    if roles[0] == "count" and words == ["total", "count"]:
        return "shots"
    return roles[0]


@lru_cache(maxsize=1024)
def as_outcome_column(title: str) -> Meaning | None:
    """A title such as `01`, `N++`, `P(10)`, `HV` or `11 (coinc)`."""
    if not (match := _OUTCOME.fullmatch(title)) or match["before"].lower().endswith(" x"):
        return None
    before, key, after = match["before"].strip(" _"), match["key"], match["after"] or ""
    if key.isalpha() and before and title[len(before)].isalpha() and not key.isupper():
        return None  # the end of a word, as in "shot"
    words = f"{before} {after}".strip()
    meaning = meaning_of("count" if words.lower() in ("", "c", "n") else words)
    if meaning.role is None or (meaning.weak and meaning.role != "probability"):
        meaning = meaning_of(f"count {words}") if not before else meaning
    if meaning.role not in ("count", "rate", "probability", "background"):
        return None
    return meaning._replace(outcome=re.sub("[ ,_]", "", key).upper(), party=None, weak=False)


def role_of(title: str, stated: Mapping[str, str]) -> str | None:
    """The role that the user gave to a title, or else that of its words."""
    return stated.get(title.lower(), "").partition(" ")[0] or meaning_of(title).role


def field_roles(titles: list[str], roles: Any) -> dict[str, str]:
    """The roles of short titles that have one only together: I and Q; or x and p, beside W."""
    names = {re.sub(r"\s*[(\[].*", "", title).lower(): title for title in titles}
    grid = {"wigner", "parity"} & set(roles) or "w" in names
    pairs = [("i", "q"), ("x", "p"), ("q", "p"), ("x", "y")][: 4 if grid else 1]
    found = {"": ""} if {"real", "imag"} <= set(roles) else {}
    for real, imag in pairs:
        if not found and {real, imag} <= set(names):
            found = {names[real]: "real", names[imag]: "imag"}
    return found | {names["w"]: "wigner"} if found and "w" in names else found
