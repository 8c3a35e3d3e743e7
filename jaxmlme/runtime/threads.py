"""Keep LAPACK's own threads out of the way for the length of a call.

They spin between factorisations, and take the cores from XLA's threads and ours: a Cholesky
factorisation of order 129 can then take milliseconds.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_LOCK = threading.Lock()
_LIMIT = ExitStack()
_callers = 0


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  jaxlib calls SciPy's LAPACK, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """The last caller to leave restores the user's setting."""
    global _callers
    with _LOCK:
        if not _callers:
            _LIMIT.enter_context(_libraries().limit(limits=1, user_api="blas"))
        _callers += 1
    try:
        yield
    finally:
        with _LOCK:
            _callers -= 1
            if not _callers:
                _LIMIT.close()
