"""Keep LAPACK's own threads out of the way for the length of a call.

They spin between factorisations, and take the cores from XLA's threads and ours: a Cholesky
factorisation of order 129 can then take milliseconds.
"""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any


@cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  jaxlib calls SciPy's LAPACK, which must be loaded to be found.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def serial_blas() -> AbstractContextManager:
    """Only for the main thread: the setting is shared, and one thread cannot undo another's."""
    if threading.current_thread() is not threading.main_thread():
        return nullcontext()
    return _libraries().limit(limits=1, user_api="blas")
