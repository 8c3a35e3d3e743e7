"""From the labels of settings and outcomes to a Pauli label and a bit for each qubit."""

import re
from typing import NamedTuple

from ....measurements.pauli import Pauli
from ...data import Conventions
from ..cells import AXIS_OF, EIGENSTATES, as_basis

_EIGENVALUES = re.compile(r"[(\[]?([+-]?1(\.0*)?[ ,;]*)+[)\]]?")
_PORTS = (str.maketrans("+-", "01"), str.maketrans("TR", "01"), str.maketrans("HV", "01"))


class Entry(NamedTuple):
    """One distinct pair of a setting and an outcome, as they were written."""

    where: str
    setting: str
    outcome: str


class Outcome(NamedTuple):
    label: str  # such as XZ
    bits: str  # one for each qubit; or "even" or "odd" for the eigenvalue of the whole product


def decode_outcomes(
    entries: list[Entry], conventions: Conventions, notes: list[str], *, any_width: bool = False
) -> list[Outcome]:
    texts = [re.sub(r"^0b|[_|<>⟩]", "", entry.outcome).strip().upper() for entry in entries]
    texts = ["?" if "(1)" in text else text for text in texts]  # it may be an accountant's −1
    bases = _bases(entries, texts)
    if not any_width:
        Pauli(["Z" * len(bases[0])])  # refuses too many qubits before any index is formed
    labels = ["".join(AXIS_OF.get(letter, letter) for letter in basis) for basis in bases]
    qubits, reverse = len(labels[0]), conventions.use("bit_order") == "reversed"
    circular = any(letter in "RL" for basis in bases for letter in basis)
    plus = not circular or conventions.use("handedness") == "plus"
    if circular:
        notes.append(f"R = (H {'+' if plus else '-'} iV)/sqrt 2")
    if bases != labels:
        notes.append("the state that a basis names first is its outcome 0 or +")

    texts = _from_eigenvalues(labels, texts, notes)
    texts = one_register(entries, qubits, texts, conventions, notes)
    texts = _as_bits(bases, [re.sub(r"[\s,()\[\]]|\.0+$", "", text) for text in texts], qubits)
    short = _has_short_keys(entries, labels, texts)
    if short:
        notes.append("a setting with I lists bits for its measured qubits only")

    padded = not conventions.full_keys and _may_have_lost_zeros(texts, qubits)

    outcomes = []
    for entry, basis, label, bits in zip(entries, bases, labels, texts):
        if bits in ("even", "odd"):
            outcomes.append(Outcome(label, bits))
            continue
        width = qubits - label.count("I") if label in short else qubits
        least = 1 if bits.startswith("#") or (padded and bits.isdigit()) else width
        bits = bits.lstrip("#=")
        if not re.fullmatch(f"[01]{{{least},{qubits}}}", bits):
            raise ValueError(
                f"{entry.where}: the outcome {entry.outcome[:40]!r} does not fit {qubits} "
                "qubits. Write one bit per qubit, with 0 for eigenvalue +1."
            )
        given = iter(bits.zfill(width)[:: -1 if reverse else 1])
        bits = "".join("0" if c == "I" and label in short else next(given) for c in label)
        # The bit of a qubit marked I is not part of the measurement, so it is summed over.
        flips = [letter in ("VAL" if plus else "VAR") for letter in basis]
        flipped = (str(int(bit) ^ flip) for bit, flip in zip(bits, flips))
        bits = "".join("0" if letter == "I" else bit for letter, bit in zip(label, flipped))
        outcomes.append(Outcome(label, bits))
    return outcomes


def _bases(entries: list[Entry], outcomes: list[str]) -> list[str]:
    width = max(len(re.sub(r"[\s,]", "", text)) for text in outcomes)
    pairs = all(as_basis(entry.setting) for entry in entries)
    bases = [as_basis(entry.setting, None if pairs else width) for entry in entries]
    for entry, basis in zip(entries, bases):
        if basis is None or len(basis) != len(bases[0] or ""):
            raise ValueError(
                f"{entry.where}: the setting {entry.setting[:40]!r} is not a Pauli label like the "
                "others. Write one of X, Y and Z, or of HV, DA and RL, for every qubit."
            )
    return list(map(str, bases))


def _from_eigenvalues(labels: list[str], texts: list[str], notes: list[str]) -> list[str]:
    """Outcomes ±1: one for each qubit, or one for their product."""
    if not any(re.search(r"[+-]1", text) and _EIGENVALUES.fullmatch(text) for text in texts):
        return texts
    plain = {label for label, text in zip(labels, texts) if not _EIGENVALUES.fullmatch(text)}
    signed = {label for label, text in zip(labels, texts) if re.search(r"[+-]1", text)}
    converted = []
    for label, text in zip(labels, texts):
        values = re.findall(r"[+-]?1(?:\.0*)?", text)
        if label in plain:
            converted.append("?" if label in signed else text)
        elif len(values) == 1 < len(label) - label.count("I"):
            converted.append("odd" if values[0].startswith("-") else "even")
        elif label not in signed and re.fullmatch("11+", text):
            converted.append(text)
        else:
            converted.append("=" + "".join("01"[value.startswith("-")] for value in values))
    notes.append("outcomes ±1 are eigenvalues")
    return converted


def one_register(
    entries: list[Entry], qubits: int, texts: list[str], conventions: Conventions, notes: list[str]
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
        first = entries[long[0]]
        raise ValueError(
            f"{first.where}: the outcome {first.outcome[:40]!r} does not fit {qubits} qubits, and "
            "no one register is plainly theirs. Give its number with `register` (--register), "
            "counting from 0 at the right."
        )
    place = (written or candidates)[0]
    notes.append(f"the bits are those of register {place}, and the other registers are summed over")
    chosen = {i: own[place] for i, own in zip(long, registers)}
    return [chosen.get(i, text) for i, text in enumerate(texts)]


def _as_bits(bases: list[str], texts: list[str], qubits: int) -> list[str]:
    """Bits from numbers, signs, ports or states. Numbers are marked #, and eigenvalues =."""
    # Outcomes are numbers 0 to 2^n − 1 only if all could be, and some cannot be bits.
    small = (re.fullmatch("0|[1-9][0-9]{0,5}", text) and int(text) < 2**qubits for text in texts)
    numbered = any(re.search("[2-9]", text) for text in texts) and all(small)
    alphabet = set("".join(texts))
    ports = next((p for p in _PORTS if alphabet <= set(map(chr, p))), {})
    bits = []
    for basis, text in zip(bases, texts):
        if numbered or re.fullmatch("0X[0-9A-F]{1,8}", text):
            text = "#" + format(int(text, 0), "b")
        elif re.fullmatch("[+-]+", text) or ports:
            whole = len(text) in (qubits, qubits - basis.count("I"))
            text = text.translate(ports or _PORTS[0]) if whole else "?"
        elif re.fullmatch(f"[HVDARL]{{{qubits}}}", text):
            pairs = [EIGENSTATES.get(AXIS_OF.get(letter, letter), "") for letter in basis]
            pairs = [pair[::-1] if letter in "VAL" else pair for pair, letter in zip(pairs, basis)]
            text = "".join(str(pair.find(state)) for pair, state in zip(pairs, text))
        bits.append(text)
    return bits


def _may_have_lost_zeros(texts: list[str], qubits: int) -> bool:
    """As when bits were stored as numbers. Otherwise a short key lacks some unknown qubit."""
    keys = [text for text in texts if text.isdigit()]
    kept = any(len(key) > 1 and key.startswith("0") for key in keys)
    return not kept and max(map(len, keys), default=1) in (1, qubits)


def _has_short_keys(entries: list[Entry], labels: list[str], texts: list[str]) -> set[str]:
    """The settings with an I whose keys have no bit for it."""
    longest: dict[str, int] = {}
    for label, text in zip(labels, texts):
        longest[label] = max(longest.get(label, 0), len(text.lstrip("#=")))
    short = {s for s, size in longest.items() if "I" in s and 0 < size <= len(s) - s.count("I")}
    # A number has no width. If one needs a bit for an idle qubit, they all have one.
    numbered = {label for label, text in zip(labels, texts) if text[:1] == "#" and "I" in label}
    short -= numbered if numbered - short else set()
    keys = [(label, text) for label, text in zip(labels, texts) if text.isdigit()]
    lost_zeros = any(label not in short and len(key) < len(label) for label, key in keys)
    for entry, label, text in zip(entries, labels, texts):
        ambiguous = text.isdigit() and "1" in text and "I" in label.lstrip("I")
        if lost_zeros and label in short and ambiguous:
            raise ValueError(
                f"{entry.where}: the outcome {entry.outcome!r} of {label} may have lost a leading "
                "zero, or the bit of an idle qubit. Write one bit per qubit."
            )
    return short


def order_note(conventions: Conventions) -> str:
    order = "in the same order" if conventions.bit_order == "same" else "in reverse"
    return f"first qubit leftmost in settings, outcome bits {order}, 0 is eigenvalue +1"
