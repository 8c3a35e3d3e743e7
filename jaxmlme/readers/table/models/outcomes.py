"""What the cells of outcomes are: bits, numbers, eigenvalues, ports, states or levels."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ....measurements.outcomes import bits_of, parse_outcome, plain_bits
from ....measurements.pauli import MAX_QUBITS
from ....physics.alphabet import EIGENSTATES, spelled
from ...data import Conventions
from .bases import Bases

_EIGENVALUES = re.compile(r"[(\[]?([+-]?1(\.0*)?[ ,;]*)+[)\]]?")
_PORTS = ("+-", "TR", "HV")  # the names of outcomes 0 and 1
_STATES = EIGENSTATES | {p[0]: p for pair in EIGENSTATES.values() for p in (pair, pair[::-1])}


class Entries(NamedTuple):
    """The distinct pairs of a setting and an outcome, as they were written."""

    texts: list[str]
    settings: Int[np.ndarray, " k"]
    where: Callable[[int], str]

    def refusal(self, entry: int, complaint: str) -> ValueError:
        text = self.texts[entry][:40]
        return ValueError(f"{self.where(entry)}: the outcome {text!r} {complaint}.")


class Digits(NamedTuple):
    values: Int[np.ndarray, "k n"]  # each subsystem's outcome; 0 for an idle qubit
    is_parity: Bool[np.ndarray, " k"]  # then the last digit is that of the whole product


class _Parity(NamedTuple):
    odd: bool


# A text of digits may have lost its leading zeros. A tuple has not, and a number has no width.
Key = str | int | tuple[int, ...] | _Parity


def read_digits(
    entries: Entries, bases: Bases, conventions: Conventions, notes: list[str]
) -> Digits:
    step = -1 if conventions.use("bit_order") == "reversed" else 1
    order = "in the same order" if step == 1 else "in reverse"
    notes.insert(1, f"first qubit leftmost in settings, outcome bits {order}, 0 is eigenvalue +1")
    parities = np.zeros(len(entries.texts), bool)
    if (digits := _levels(entries, bases, conventions, step)) is not None:
        return Digits(digits, parities)
    if (digits := plain_bits(entries.texts, len(bases.dims))) is not None:
        digits = digits[:, ::step]
        return Digits(
            digits * ~bases.idle[entries.settings] if bases.idle.any() else digits, parities
        )

    idle = bases.idle[entries.settings]
    keys = _as_keys(entries, bases, conventions, notes)
    parities = np.array([isinstance(key, _Parity) for key in keys])
    widths = _widths(entries, keys, bases.idle, notes)
    padded = not conventions.full_keys and _may_have_lost_zeros(keys, bases)
    qubits, texts = len(bases.dims), []
    for entry, (key, width) in enumerate(zip(keys, widths.tolist())):
        if isinstance(key, _Parity):
            texts.append(str(int(key.odd)).zfill(qubits))
            continue
        try:
            key = key.zfill(width) if padded and isinstance(key, str) and key else key
            texts.append(parse_outcome(key, width)[::step].ljust(qubits, "0"))
        except ValueError:
            complaint = f"does not fit {qubits} qubits. Write one bit per qubit, with 0 for"
            raise entries.refusal(entry, f"{complaint} eigenvalue +1") from None
    digits, short = bits_of(texts, qubits).copy(), ((widths < qubits) & ~parities)[:, None]
    digits[short & ~idle] = digits[short & (np.arange(qubits) < widths[:, None])]
    # The bit of a qubit marked I is not part of the measurement, so it is summed over.
    return Digits(digits * (~idle | parities[:, None]), parities)


def _levels(
    entries: Entries, bases: Bases, conventions: Conventions, step: int
) -> np.ndarray | None:
    """Outcomes of qudits, or in the user's names of levels. None for other outcomes of qubits."""
    kets, dims = conventions.own_labels(1), bases.dims
    named = {name: int(np.argmax(abs(k))) for name, k in kets.items() if np.count_nonzero(k) == 1}
    if not (named or bases.kind == "own" or max(dims) > 2):
        return None
    levels = {str(level): level for level in range(max(dims))} | {"+": 0, "-": 1} | named
    digits, used = [], set()
    for entry, text in enumerate(entries.texts):
        words = (spelled(text, levels) or [])[::step]
        apart = max(dims) <= 10 or len(dims) == 1 or re.search("[ ,_]", text)  # 11 could be two
        if not apart or len(words) != len(dims) or any(levels[w] >= d for w, d in zip(words, dims)):
            if max(dims) == 2:
                return None
            complaint = f"does not fit the dimensions {dims}. Write a number or level for each"
            raise entries.refusal(entry, f"{complaint}, with spaces between them")
        digits.append([levels[word] for word in words])
        used.update(words)
    if used & set(named):
        conventions.use("states")
    return np.array(digits, np.min_scalar_type(max(dims))) * ~bases.idle[entries.settings]


def _as_keys(
    entries: Entries, bases: Bases, conventions: Conventions, notes: list[str]
) -> list[Key]:
    texts = [re.sub(r"^0b|[_|<>⟩]", "", text).strip().upper() for text in entries.texts]
    qubits, measured = len(bases.dims), (~bases.idle).sum(axis=1)[entries.settings]
    eigenvalues = _eigenvalues(texts, entries.settings.tolist(), measured)
    if eigenvalues:
        notes.append("outcomes ±1 are eigenvalues")
    texts = _one_register(entries, qubits, texts, conventions, notes)
    # "(1)" may be an accountant's −1, so it stays as it is.
    texts = [t if "(1)" in t else re.sub(r"[\s,()\[\]]|\.0+$", "", t) for t in texts]
    # Outcomes are numbers 0 to 2^n − 1 only if all could be, and some cannot be bits.
    whole = (re.fullmatch("0|[1-9][0-9]{0,4000}", t) and int(t) < 2**qubits for t in texts)
    numbered = any(re.search("[2-9]", text) for text in texts) and all(whole)
    alphabet = set("".join(texts))
    ports = next((pair for pair in _PORTS if alphabet <= set(pair)), None)

    def as_key(entry: int, text: str) -> Key:
        if entry in eigenvalues:
            return eigenvalues[entry]
        if numbered or re.fullmatch("0X[0-9A-F]{1,3000}", text):
            return int(text, 0)
        if ports or re.fullmatch("[+-]+", text):
            return tuple(map((ports or "+-").index, text))
        if re.fullmatch(f"[HVDARL]{{{qubits}}}", text):
            names = (bases.names[choice] for choice in bases.choices[entries.settings[entry]])
            return tuple(_STATES.get(name, "").find(state) for name, state in zip(names, text))
        return text

    return [as_key(entry, text) for entry, text in enumerate(texts)]


def _eigenvalues(texts: list[str], settings: list[int], measured: np.ndarray) -> dict[int, Key]:
    """The entries that are ±1: one for each qubit, or one for their product."""
    fitting = [bool(_EIGENVALUES.fullmatch(text)) and "(1)" not in text for text in texts]
    has_sign = [bool(re.search("[+-]1", text)) for text in texts]
    if not any(map(all, zip(fitting, has_sign))):
        return {}
    plain = {setting for setting, fits in zip(settings, fitting) if not fits}
    signed = {setting for setting, sign in zip(settings, has_sign) if sign}
    keys: dict[int, Key] = {}
    for entry, (setting, text) in enumerate(zip(settings, texts)):
        bits = tuple(int(value[0] == "-") for value in re.findall(r"[+-]?1(?:\.0*)?", text))
        if setting in plain:
            keys |= {entry: "mixed with bits"} if setting in signed else {}
        elif len(bits) == 1 < measured[entry]:
            keys[entry] = _Parity(bits == (1,))
        elif setting in signed or not re.fullmatch("11+", text):
            keys[entry] = bits
    return keys


def _one_register(
    entries: Entries, qubits: int, texts: list[str], conventions: Conventions, notes: list[str]
) -> list[str]:
    """Of keys with more bits than qubits, keep the register that holds the measurement."""
    spaced = [i for i, text in enumerate(texts) if re.fullmatch("[01]+( [01]+)+", text)]
    long = [i for i in spaced if len(texts[i].replace(" ", "")) > qubits]
    if not long:
        return texts
    registers = [texts[i].split()[::-1] for i in long]  # the first register is rightmost
    places = range(min(map(len, registers)))
    candidates = [place for place in places if all(len(own[place]) == qubits for own in registers)]
    if conventions.register is not None:
        candidates = [place for place in candidates if place == conventions.use("register")]
    written = [place for place in candidates if any("1" in own[place] for own in registers)]
    if len(written or candidates[:1]) != 1:
        raise entries.refusal(
            long[0],
            f"does not fit {qubits} qubits, and no one register is plainly theirs. Give its number "
            "with `register` (--register), counting from 0 at the right",
        )
    place = (written or candidates)[0]
    notes.append(f"the bits are those of register {place}, and the other registers are summed over")
    chosen = {i: own[place] for i, own in zip(long, registers)}
    return [chosen.get(i, text) for i, text in enumerate(texts)]


def _may_have_lost_zeros(keys: list[Key], bases: Bases) -> bool:
    """As when bits were stored as numbers, which keep only 15 digits. Else a qubit is missing."""
    texts, qubits = [key for key in keys if isinstance(key, str) and key.isdigit()], len(bases.dims)
    kept = any(len(text) > 1 and text.startswith("0") for text in texts)
    longest = max(map(len, texts), default=1)
    fits = longest == qubits or (longest == 1 and bases.kind == "Pauli")
    return fits and not kept and qubits <= MAX_QUBITS


def _widths(
    entries: Entries, keys: list[Key], idle: Bool[np.ndarray, "s n"], notes: list[str]
) -> Int[np.ndarray, " k"]:
    """How many bits each key stands for. A setting with I may have none for its idle qubits."""
    settings, qubits, measured = entries.settings, idle.shape[1], (~idle).sum(axis=1)
    sizes = np.array([max(k.bit_length(), 1) if isinstance(k, int) else len(k) for k in keys])
    longest, numbered = np.zeros(len(idle), int), np.zeros(len(idle), bool)
    np.maximum.at(longest, settings, sizes * [not isinstance(key, _Parity) for key in keys])
    numbered[settings[[isinstance(key, int) for key in keys]]] = True
    short = (measured < qubits) & (longest > 0) & (longest <= measured)
    # A number has no width. If one needs a bit for an idle qubit, they all have one.
    if np.any(numbered & (measured < qubits) & ~short):
        short &= ~numbered
    digits = np.array([isinstance(key, str) and key.isdigit() for key in keys])
    if np.any(digits & ~short[settings] & (sizes < qubits)):
        inner_idle = np.any(idle & np.logical_or.accumulate(~idle, axis=1), axis=1)
        doubtful = digits & (short & inner_idle)[settings] & ["1" in str(key) for key in keys]
        for entry in np.flatnonzero(doubtful)[:1].tolist():
            complaint = "may have lost a leading zero, or the bit of an idle qubit"
            raise entries.refusal(entry, f"{complaint}. Write one bit per qubit")
    if short.any():
        notes.append("a setting with I lists bits for its measured qubits only")
    return np.where(short, measured, qubits)[settings]
