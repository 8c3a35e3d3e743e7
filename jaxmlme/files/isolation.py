"""Run a script's `answer` in a child process, with limits, where a library may crash or run away.

This file is also the helper's own program, and imports nothing of the package. The helper stays,
so that libraries are imported once, and forks for each task, so that no damage outlives its file.
"""

import atexit
import json
import os
import runpy
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

_helpers: dict[int, subprocess.Popen[str]] = {}  # by the process that started each
_lock = threading.Lock()


@contextmanager
def run_apart(script: Path, content: bytes, task: Any, room: int, seconds: int) -> Iterator[Path]:
    """The folder in which `answer(folder, task)` ran, with `content` in its file `input`.

    The script's `prepare(task)` runs first, without limits. A crash leaves the folder as it was.
    """
    with tempfile.TemporaryDirectory(prefix="jaxmlme-") as name:
        Path(name, "input").write_bytes(content)
        with _lock:
            _ask(json.dumps([str(script), name, task, room, seconds]))
        yield Path(name)


def _ask(request: str) -> None:
    helper = _helpers.get(os.getpid())
    if helper is None or helper.poll() is not None:
        paths = os.pathsep.join(path for path in sys.path if path)
        helper = _helpers[os.getpid()] = subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": paths},
            text=True,
            start_new_session=True,  # Ctrl-C is for the user's own program
        )
    assert helper.stdin and helper.stdout
    try:
        print(request, file=helper.stdin, flush=True)
        helper.stdout.readline()
    except BaseException:
        _stop()  # or its late reply would pass for that of the next task
        raise


@atexit.register
def _stop() -> None:
    if helper := _helpers.pop(os.getpid(), None):
        with suppress(OSError), helper:
            helper.kill()


def _limit(room: int, seconds: int) -> None:
    import resource

    limits = {resource.RLIMIT_CORE: 0, resource.RLIMIT_CPU: seconds}
    with suppress(OSError):  # only Linux says how much is in use, and only Linux heeds the limit
        pages = int(Path("/proc/self/statm").read_text().split()[0])
        limits[resource.RLIMIT_AS] = pages * resource.getpagesize() + room
    for kind, limit in limits.items():
        with suppress(ValueError):  # the user's own limit is lower
            resource.setrlimit(kind, (limit, limit))


def _serve() -> None:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what a library prints is no reply
    for line in sys.stdin:
        script, folder, task, room, seconds = json.loads(line)
        functions = runpy.run_path(script)
        functions["prepare"](task)
        if not hasattr(os, "fork"):
            functions["answer"](Path(folder), task)
        elif child := os.fork():
            os.waitpid(child, 0)
        else:
            try:
                _limit(room, seconds)
                functions["answer"](Path(folder), task)
            finally:
                os._exit(0)
        print(file=replies, flush=True)


if __name__ == "__main__":
    _serve()
