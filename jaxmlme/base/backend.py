"""When JAX's backend starts. Its threads do not survive a fork, so reading a file leaves it off."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ON_HOST = ContextVar("on_host", default=False)
_owner: int | None = None  # the process in which this package started the backend


@contextmanager
def on_host() -> Iterator[None]:
    """Within this, measurements hold NumPy arrays, and memory is the machine's."""
    token = _ON_HOST.set(True)
    try:
        yield
    finally:
        _ON_HOST.reset(token)


def is_on_host() -> bool:
    return _ON_HOST.get()


def require_backend() -> None:
    """Call this before using a device. In a forked child, that would wait for ever."""
    global _owner
    _owner = _owner or os.getpid()
    if _owner != os.getpid():
        raise ValueError(
            "This process was forked after JAX had started, and JAX cannot run in it. Use "
            "multiprocessing.get_context('spawn'), or pass all the counts as one batch, which "
            "uses every core."
        )
