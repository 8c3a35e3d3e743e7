"""The `jaxmlme` command. Exit status: 0 done, 1 not converged, 2 bad input."""

import atexit
import gc
import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence

from .arguments import parser

# Importing JAX and tracing make so many objects that collecting them takes a fifth of the time.
_YOUNG_OBJECTS = 500_000
_COMPILER = "jax._src.compiler"


def main(argv: Sequence[str] | None = None) -> int:
    args, thresholds = parser().parse_args(argv), gc.get_threshold()
    gc.set_threshold(_YOUNG_OBJECTS)
    # jaxlib 0.10.0 logs a false alarm for each cached program. Real failures still raise.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    atexit.unregister(gc.freeze)
    atexit.register(gc.freeze)  # so that Python does not search them all once more as it ends
    try:
        return _run(args)
    finally:
        gc.set_threshold(*thresholds)


def _run(args: Namespace) -> int:
    from ..base.status import Caution
    from ..runtime.compiling import for_one_answer
    from ..storage.programs import user_store
    from .commands import run_command

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # file names need not fit the terminal's encoding
    try:
        with warnings.catch_warnings(), for_one_answer(user_store()):
            warnings.simplefilter("ignore", Caution)
            return run_command(args)
    except ValueError as error:
        print(f"jaxmlme: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interrupt:
        frames = traceback.walk_tb(interrupt.__traceback__)
        if any(frame.f_globals.get("__name__") == _COMPILER for frame, _ in frames):
            # XLA goes on compiling on another thread, and would crash as Python cleans up.
            sys.stdout.flush()
            os._exit(130)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
