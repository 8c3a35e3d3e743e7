"""Find the compiled kernels, or the reason why there are none. This needs no JAX."""

import ctypes
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

from .building import FAILURE, LIBRARY, BuildError, digest, interface_version

WIDEST = 512  # bits of a vector
_FOLDER = Path(__file__).parent
_REINSTALL = "Install jaxmlme again, with g++ or clang++ on the path"


class Library(NamedTuple):
    functions: ctypes.CDLL | None
    detail: str  # the instruction set, or else what is wrong
    remedy: str = _REINSTALL

    def __str__(self) -> str:
        if self.functions:
            return f"native kernels, {self.detail}"
        return f"JAX path, since {self.detail}"


@cache
def library() -> Library:
    if os.environ.get("JAXMLME_NATIVE") == "0":
        return Library(None, "JAXMLME_NATIVE is 0", "Unset it")
    if not (_FOLDER / LIBRARY).exists():
        failure = _FOLDER / FAILURE
        if not failure.exists():
            return Library(None, "the kernels were not built")
        return Library(None, failure.read_text("utf-8").partition("\n")[0] + " at installation")
    try:
        functions = ctypes.CDLL(str(_FOLDER / LIBRARY))
        functions.jaxmlme_sources.restype = functions.jaxmlme_choose.restype = ctypes.c_char_p
    except (OSError, AttributeError) as error:
        return Library(None, f"the kernels do not load here ({error})")
    sources, _, version = functions.jaxmlme_sources().decode().partition(" ")
    if sources != digest() or not version:
        return Library(None, "the kernels were built from other sources")
    with suppress(BuildError):
        if tuple(map(int, version.split("."))) > interface_version():
            return Library(None, "the kernels were built for a newer jaxlib")
    return Library(functions, functions.jaxmlme_choose(WIDEST).decode())
