"""Pass an interrupt on to worker threads, which Python does not do."""

import contextlib
import threading
from collections.abc import Iterator

_this_thread = threading.local()


class Stop:
    """Once its `with` block is left, the threads that watch it stop at their next `check`."""

    def __init__(self) -> None:
        self._event = threading.Event()

    def __enter__(self) -> "Stop":
        return self

    def __exit__(self, *_: object) -> None:
        self._event.set()

    @contextlib.contextmanager
    def watch(self) -> Iterator[None]:
        """Make this thread watch."""
        _this_thread.event = self._event
        try:
            yield
        finally:
            _this_thread.event = None


def check() -> None:
    """Raise `KeyboardInterrupt` if this thread has been told to stop."""
    event = getattr(_this_thread, "event", None)
    if event is not None and event.is_set():
        raise KeyboardInterrupt
