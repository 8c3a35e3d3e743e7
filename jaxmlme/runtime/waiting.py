"""Say what is going on once work has lasted two seconds, on a terminal or in a notebook."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

_DELAY, _TICK = 2.0, 0.5  # seconds

COMPILING, SOLVING = "compiling for this problem size, which is done once", "solving"

_item = _stage = ""
_since: float | None = None
_watcher: "_Watcher | None" = None


def is_watched() -> bool:
    return bool(sys.stderr) and (sys.stderr.isatty() or "ipykernel" in sys.modules)


def progress(items: Iterable[Any], total: int, label: str) -> Iterator[Any]:
    """Yield the items, and name the current one in the line of progress."""
    global _item
    try:
        with waiting():
            for number, item in enumerate(items, 1):
                _item = f"{label} {number} of {total}, " if total > 1 else ""
                yield item
    finally:
        _item = ""


def say(stage: str, after: str | None = None) -> None:
    """Name what the current wait is for. Given `after`, only replace that stage."""
    global _stage
    if after in (None, _stage):
        _stage = stage


@contextmanager
def waiting() -> Iterator[None]:
    """Show progress while this lasts. One thread serves all calls, so short ones stay quick."""
    global _since, _watcher
    if _since is not None or not is_watched():
        yield
        return
    if _watcher is None:
        _watcher = _Watcher(daemon=True)
        _watcher.start()
    say(SOLVING)
    _since = time.monotonic()
    try:
        yield
    finally:
        _since = None
        _watcher.show()


@contextmanager
def without_progress() -> Iterator[None]:
    """Clear the line, and keep it so while results are printed."""
    with _Watcher.lock:
        if _watcher is not None and _watcher.width:
            print(f"\r{'':{_watcher.width}}", end="\r", file=sys.stderr, flush=True)
            _watcher.width = 0
        yield


class _Watcher(threading.Thread):
    width, lock = 0, threading.Lock()

    def run(self) -> None:
        while True:
            time.sleep(_TICK)
            self.show()

    def show(self) -> None:
        with self.lock:
            since = _since
            waited = 0.0 if since is None else time.monotonic() - since
            line = f"jaxmlme: {_item}{_stage} ({waited:.0f} s)" if waited > _DELAY else ""
            if line or self.width:
                print(f"\r{line:{self.width}}", end="\r", file=sys.stderr, flush=True)
            self.width = len(line)
