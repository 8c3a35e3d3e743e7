"""matplotlib, imported only when a picture is drawn."""

from importlib import import_module
from importlib.util import find_spec
from types import ModuleType


def require_matplotlib() -> None:
    if find_spec("matplotlib") is None:
        raise ValueError("Plots need matplotlib. Install it, or the `plot` extra.")


def pyplot() -> ModuleType:
    require_matplotlib()
    return import_module("matplotlib.pyplot")
