"""Know whether this process was forked after JAX had started. This imports nothing of JAX."""

import os
import sys

_inherited = False


def has_inherited_backend() -> bool:
    return _inherited


def _in_child() -> None:
    global _inherited
    # JAX has no public way to ask this without starting its backend.
    bridge = sys.modules.get("jax._src.xla_bridge")
    _inherited = bool(getattr(bridge, "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_in_child)
