"""Exact, certified maximum-likelihood-maximum-entropy quantum state tomography.

The public interface is `__all__`, here and in the modules that it names. The rest is internal.
Names load on first use, so that `jaxmlme --help` does not wait for JAX.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ._version import __version__  # noqa: F401
from .base import forks  # noqa: F401  It must be watching before the first fork.
from .runtime.float64 import turn_on_float64

if TYPE_CHECKING:
    from ._public import *  # noqa: F403

turn_on_float64()


def __getattr__(name: str) -> Any:
    if name.isidentifier() and find_spec(f"{__name__}.{name}"):
        return import_module(f"{__name__}.{name}")
    if name == "__all__" or not name.startswith("_"):
        imported = vars(import_module(f"{__name__}._public"))
        public = {key: value for key, value in imported.items() if not key.startswith("_")}
        globals().update(public, __all__=sorted([*public, "__version__"]))
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
