"""A table for LaTeX, which needs no package. The user's text stays text."""

import unicodedata

MARK = "% jaxmlme table, version 1"  # lets a later run replace the file

_ESCAPES = {mark: "\\" + mark for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    "[": "{[}",  # after a line break these two would be its arguments
    "*": "{*}",
    "±": r"$\pm$",
}
_LAST_LATIN = 0xFF  # later characters stop pdfLaTeX


def escaped(text: str) -> str:
    def one(character: str) -> str:
        if character.isascii() or character in _ESCAPES:
            return _ESCAPES.get(character, character if character.isprintable() else " ")
        accented = unicodedata.normalize("NFD", character)[0].isascii() and character.isalpha()
        return character if accented and ord(character) <= _LAST_LATIN else "?"

    return "".join(map(one, text))


def latex_table(titles: list[str], rows: list[list[str]], notes: list[str]) -> str:
    head, *body = (" & ".join(map(escaped, row)) + r" \\" for row in [titles, *rows])
    lines = [MARK, rf"\begin{{tabular}}{{{'l' * len(titles)}}}", r"\hline", head, r"\hline", *body]
    lines += [
        r"\hline",
        r"\end{tabular}",
        *(rf"\par\smallskip{{\small {escaped(note)}}}" for note in notes),
    ]
    return "\n".join(lines) + "\n"
