"""Entries beside the data of a file that is no table. Each is harmless, or the file is refused."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from ...base.choices import ARRAY_ROLES
from ...base.text import abridged
from ...physics.alphabet import is_label, is_outcome
from ..table.draft import draft
from ..table.titles import meaning_of, words_of

_CONVENTIONS = {"order", "endian", "endianness", "handedness", "convention"}
_OF_THE_MODEL = ("background", "efficiency", "calibration")  # even one such number matters
_OF_THE_DATA = ("count", "rate", "probability", "expectation", "error", *_OF_THE_MODEL)
_NOTED = ("index", "timestamp", "remark", "derived", "error", "ambient", "condition")
_DEEPEST = 32


def account_for_entries(
    entries: Mapping[str, Any],
    stated: Mapping[str, str],
    sizes: Collection[int] = (),
    *,
    has_errors: bool = True,
) -> list[str]:
    """The note on what is left out.

    Args:
        sizes: The numbers of outcomes and of settings.
        has_errors: The data imply their own errors, as counts do.
    """
    for key, role in stated.items():
        if role != "ignore" or key not in map(str.lower, entries):
            raise ValueError(f"This file has no column {key!r} that could take the role {role!r}.")
    unknown = [
        key
        for key, value in entries.items()
        if key.lower() not in stated
        and not all(_is_harmless(*leaf, sizes, has_errors) for leaf in _leaves(key, value))
    ]
    if unknown:
        raise ValueError(
            f"The entry {unknown[0][:40]!r} is not understood, and could be another state or "
            "change the meaning of the counts. State its role, or leave it out with "
            f"columns={{{unknown[0][:40]!r}: 'ignore'}} (--ignore).{draft(unknown)}"
        )
    return ["left out: " + abridged(list(map(repr, entries)), 40)] if entries else []


def _leaves(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The arrays within an entry, named by their paths."""
    if name.count("/") > _DEEPEST:
        return
    if isinstance(value, Mapping):
        if value and all(is_outcome(str(key)) or is_label(str(key)) for key in value):
            name += "/counts" if any(is_outcome(str(key)) for key in value) else ""
            yield from _leaves(name, list(value.values()))
            return
        for key, part in value.items():
            yield from _leaves(f"{name}/{key}", part)
    elif isinstance(value, list | tuple) and any(isinstance(p, Mapping | list) for p in value):
        for part in value:
            yield from _leaves(f"{name}/", part)
    else:
        yield name, np.asarray(value)


def _is_harmless(path: str, array: np.ndarray, sizes: Collection[int], has_errors: bool) -> bool:
    """A name says what kind of content is to be expected, and the content must agree."""
    *groups, name = [part for part in re.split("[/@]", path) if part] or [""]
    role, above = meaning_of(name).role, {meaning_of(group).role for group in groups}
    aside = "@" in path or bool(above & set(_NOTED))  # an attribute, or a part of some notes
    if array.dtype.kind not in "biufc" or not array.size:
        return aside or not _CONVENTIONS & set(words_of(name))
    if "derived" in {role, *above} or role == "ambient":
        return has_errors or "error" not in words_of(name)
    if role == "error":
        return has_errors
    if role in _OF_THE_MODEL:
        return aside and not np.any(array != (0 if role == "background" else array.flat[0]))
    if array.size > 1 and (role in _OF_THE_DATA or name.lower() in ARRAY_ROLES):
        return False
    if not (aside or role in _NOTED or meaning_of(path).role in _NOTED):
        return False
    values = np.squeeze(array)
    if not (set(values.shape) & set(sizes) - {1}) or np.all(values == values.flat[0]):
        return True
    # There is a number for each outcome or setting, so it could weigh them.
    if role in ("index", "timestamp") and values.ndim == 1:
        return bool(np.all(np.diff(values.real.astype(float)) >= 0))
    return values.dtype.kind == "c" or bool({"qubit", "dim", "dims", "state"} & set(words_of(name)))
