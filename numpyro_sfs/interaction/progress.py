"""Show the stage of a run, and the time that is left in it."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator

from tqdm import tqdm

# A fit that is over sooner than this many seconds shows nothing.
_DELAY = 1.0
_REDRAW_INTERVAL = 0.1
# Where a stage cannot report, as while it compiles, the clock is redrawn this often.
_TICK = 0.5


def someone_is_watching() -> bool:
    """Whether progress would go to a terminal or a notebook, and not to a file."""
    # A notebook's stream is no terminal, but redraws a line as one does.
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    # A logger in its place may have only `write` and `flush`, and a closed file refuses to say.
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return in_notebook or bool(sys.stderr.isatty())
    return False


class _Pace:
    """The time that is left, from the latest of the fractions that a stage has reported."""

    def __init__(self) -> None:
        self._marks: list[tuple[float, float]] = []

    def words(self, fraction: float) -> str:
        if self._marks and fraction < self._marks[-1][1]:
            self._marks = []
        if not self._marks or fraction > self._marks[-1][1]:
            self._marks.append((time.monotonic(), fraction))
        if len(self._marks) < 3:
            return ""
        # The first of them include compiling.
        (then, before), (now, _) = self._marks[len(self._marks) // 2], self._marks[-1]
        left = (now - then) * (1 - fraction) / (fraction - before)
        return f"about {tqdm.format_interval(left)} left"


@contextlib.contextmanager
def _ticking(bar: tqdm) -> Iterator[None]:
    has_ended = threading.Event()

    def tick() -> None:
        while not has_ended.wait(_TICK):
            bar.update(0)

    (thread := threading.Thread(target=tick, daemon=True)).start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


@contextlib.contextmanager
def fit_progress(
    enabled: bool, title: str = "SFS warm-up"
) -> Iterator[Callable[[str, float], None]]:
    """A function to call with the current stage, and the fraction of it that is done."""
    if not (enabled and someone_is_watching()):
        yield lambda stage, fraction: None
        return
    bar = tqdm(
        total=1.0,
        delay=_DELAY,
        leave=False,
        miniters=0,
        mininterval=_REDRAW_INTERVAL,
        bar_format=title + ", {desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}",
    )
    pace = _Pace()

    def show(stage: str, fraction: float) -> None:
        fraction = min(float(fraction), 1.0)
        bar.set_description_str(stage, refresh=False)
        bar.set_postfix_str(pace.words(fraction), refresh=False)
        bar.update(fraction - bar.n)

    with bar, _ticking(bar):
        yield show
