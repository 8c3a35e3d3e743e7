"""The `jaxmlme` command. Exit status: 0 done, 1 not converged, 2 bad input."""

import os
import sys
import warnings
from collections.abc import Sequence

from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    args = parser().parse_args(argv)
    from ..base.compiling import for_one_answer, use_cache
    from .commands import run_command

    use_cache()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # file names need not fit the terminal's encoding
    try:
        with warnings.catch_warnings(), for_one_answer():
            warnings.filterwarnings("ignore", "The state leans")  # the summary says it
            warnings.filterwarnings("ignore", ".*compilation cache")
            return run_command(args)
    except ValueError as error:
        print(f"jaxmlme: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
