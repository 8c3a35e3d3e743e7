"""States of one mode in the Fock basis, by name: "fock:1", "coherent:1+0.5j", "cat:2"."""

import re
from typing import Any

import numpy as np
from jaxtyping import Complex

_NAME = re.compile(r"(fock|coherent|cat|cat\+|even.?cat|cat-|odd.?cat) ?[:=( ] ?([^()]+)\)?")
_MOST_LOST = 1e-2  # of a state's weight, beyond the cut-off


def coherent_kets(alphas: Complex[Any, " m"], cutoff: int, xp: Any = np) -> Complex[Any, "m d"]:
    steps = alphas[:, None] / np.sqrt(np.arange(1, cutoff))
    return xp.cumprod(
        xp.concatenate([xp.exp(-(abs(alphas[:, None]) ** 2) / 2), steps], axis=1), axis=1
    )


def named_mode(name: str, dim: int) -> Complex[np.ndarray, " d"] | None:
    if not (match := _NAME.fullmatch("fock:0" if name == "vacuum" else name)):
        return None
    kind, text = match[1], match[2].replace(" ", "").replace("i", "j")
    try:
        value = int(text) if kind == "fock" else complex(text)
    except ValueError:
        raise ValueError(
            f"{name!r} has no number. Write, say, fock:1 or coherent:1+0.5j."
        ) from None
    if kind == "fock":
        ket = 1.0 * (np.arange(dim) == value)
    else:
        ket, opposite = coherent_kets(np.array([value, -value]), dim)
        if kind != "coherent":
            sign = -1 if kind.startswith(("odd", "cat-")) else 1
            ket = (ket + sign * opposite) / np.sqrt(
                2 + 2 * sign * np.exp(-2 * abs(value) ** 2) + 1e-300
            )
    if not np.vdot(ket, ket).real > 1 - _MOST_LOST:
        raise ValueError(f"The target {name!r} does not fit into {dim} levels. Raise the cut-off.")
    return ket
