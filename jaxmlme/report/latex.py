"""Any text as LaTeX that pdfLaTeX compiles with no package."""

import unicodedata

_SPECIAL = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",  # after a line break these two would be its arguments
    "*": "{*}",
    "–": "--",
    "—": "---",
    "†": r"\dag{}",
    "‡": r"\ddag{}",
}
_SPECIAL |= {a: rf"\{b}{{}}" for a, b in zip("ßøØæÆłŁ", ["ss", "o", "O", "ae", "AE", "l", "L"])}
_MATH = {mark: mark for mark in "<>|"} | {
    "°": r"^\circ",
    "−": "-",
    "′": "'",
    "ο": "o",
    "ς": r"\varsigma",
}
_MATH |= {"±": r"\pm", "×": r"\times", "·": r"\cdot", "≤": r"\leq", "≥": r"\geq", "≈": r"\approx"}
_MATH |= {
    "⟨": r"\langle",
    "⟩": r"\rangle",
    "→": r"\to",
    "∞": r"\infty",
    "√": r"\surd",
    "⊗": r"\otimes",
}
_GREEK = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma
tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"""
_MATH |= {a: "\\" + b for a, b in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ", _GREEK.split())}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc")
)
_MATH["ε"] = r"\varepsilon"
_SCRIPTS = {"<super>": "^", "<sub>": "_"}
_LAST_LATIN = 0xFF  # accented letters up to here need no command


def escaped(text: str) -> str:
    """Texts that differ still do: a character that LaTeX lacks is given by its code."""
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(character: str) -> str:
    if character in _SPECIAL:
        return _SPECIAL[character]
    if character in _MATH:
        return f"${_MATH[character]}$"
    if character.isascii():
        return character if character.isprintable() else " "
    plain = unicodedata.normalize("NFKC", character)  # the micro sign becomes μ, and ² becomes 2
    if script := _SCRIPTS.get(unicodedata.decomposition(character).partition(" ")[0]):
        return rf"${script}{{\mbox{{\scriptsize {escaped(plain)}}}}}$"
    if plain != character:
        return escaped(plain)
    letter = unicodedata.normalize("NFD", character)
    if letter[0].isascii() and (accent := _ACCENTS.get(letter[1:])):
        return character if ord(character) <= _LAST_LATIN else f"\\{accent}{{{letter[0]}}}"
    return rf"\texttt{{U+{ord(character):04X}}}"
