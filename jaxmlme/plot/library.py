"""matplotlib, imported only when a picture is drawn."""

from types import ModuleType


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ImportError:
        raise ValueError("Plots need matplotlib. Install it, or the `plot` extra.") from None
    return matplotlib.pyplot
