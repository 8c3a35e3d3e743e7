"""What the pictures share: matplotlib, imported only when one is drawn; axes, colours and names."""

import textwrap
from collections.abc import Sequence
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import ArrayLike, Complex, Int

from ..base.checks import as_one_state
from ..physics.targets import as_density

Axes: TypeAlias = Any  # matplotlib's, which is imported late
Picture: TypeAlias = Any  # and its Figure

State = Complex[ArrayLike, "d d"]
Labels = str | Sequence[str] | None

# These differ in lightness, so they stay apart in grey print and for every kind of colour vision.
BLUE, ORANGE = "#2166ac", "#f4b860"
_LETTERS_PER_INCH, _LINE_HEIGHT = 18, 0.12  # of a caption


def axes_for(ax: Axes | None, size: tuple[float, float] = (4.2, 3.2)) -> Axes:
    if ax is not None:
        return ax
    return pyplot().subplots(figsize=size, layout="constrained")[1]


def solid_axes(ax: Any, count: int, size: tuple[float, float]) -> list[Any]:
    """3-D axes side by side: the user's own, or new ones in the place of one flat `ax`."""
    given = [] if ax is None else list(np.ravel(ax))
    if len(given) == count and all(own.name == "3d" for own in given):
        return given
    if len(given) > 1:
        raise ValueError(f"Pass `ax` as one Axes, or as {count} with projection='3d'.")
    host = given[0] if given else pyplot().figure(figsize=size).add_axes((0, 0, 1, 1))
    host.set_axis_off()
    return [host.inset_axes((i / count, 0, 1 / count, 1), projection="3d") for i in range(count)]


def target_matrix(target: Any, dim: int) -> np.ndarray:
    state = as_density(target, "target", dim)
    if state.shape != (dim, dim):
        raise ValueError(f"`target` has shape {state.shape}. Pass a state of dimension {dim}.")
    return as_one_state(state)


def qubit_count(dim: int) -> int | None:
    return dim.bit_length() - 1 if dim.bit_count() == 1 else None


def basis_ticks(dim: int, labels: Labels, most: int) -> tuple[Int[np.ndarray, " t"], list[str]]:
    """At most `most` basis states, from the first to the last, and their names."""
    qubits = qubit_count(dim)
    if labels is None or (isinstance(labels, str) and len(labels) == 2):
        letters = str.maketrans("01", labels or "01")
        names = [f"{i:0{qubits}b}".translate(letters) if qubits else str(i) for i in range(dim)]
    elif len(names := [str(label) for label in labels]) != dim:
        raise ValueError(f"Pass `labels` as two letters, such as 'HV', or as {dim} names.")
    ticks = np.unique(np.linspace(0, dim - 1, min(dim, most)).round().astype(int))
    return ticks, [names[i] for i in ticks]


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise ValueError("Plots need matplotlib. Install it, or the `plot` extra.")


def pyplot() -> ModuleType:
    require_matplotlib()
    return import_module("matplotlib.pyplot")


def caption(figure: Picture, text: str) -> None:
    """Small print below a picture of claims, which says what they assume."""
    if text:
        lines = textwrap.fill(text, round(_LETTERS_PER_INCH * figure.get_figwidth()))
        figure.set_figheight(figure.get_figheight() + _LINE_HEIGHT * (lines.count("\n") + 1))
        figure.supxlabel(lines, x=0.01, ha="left", fontsize=7, color="0.3", parse_math=False)


def colour_scale(reach: float) -> dict[str, Any]:
    """The options of an image that is white at zero, red above and blue below."""
    return {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
