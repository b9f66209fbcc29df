"""Show the stage of the fit, which runs before NumPyro's own bar starts."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm import tqdm

# A fit that is over sooner than this many seconds shows nothing.
_DELAY = 1.0
_REDRAW_INTERVAL = 0.1


def someone_is_watching() -> bool:
    """Whether progress would go to a terminal or a notebook, and not to a file."""
    # A notebook's stream is no terminal, but redraws a line as one does.
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    # A logger in its place may have only `write` and `flush`, and a closed file refuses to say.
    with contextlib.suppress(AttributeError, ValueError, OSError):
        return in_notebook or bool(sys.stderr.isatty())
    return False


@contextlib.contextmanager
def fit_progress(
    enabled: bool, title: str = "SFS warm-up"
) -> Iterator[Callable[[str, float], None]]:
    """A function to call with the current stage, and the fraction of it that is done."""
    with tqdm(
        total=1.0,
        disable=not (enabled and someone_is_watching()),
        delay=_DELAY,
        leave=False,
        miniters=0,
        mininterval=_REDRAW_INTERVAL,
        bar_format=title + ", {desc}: {percentage:3.0f}%|{bar}| {elapsed}",
    ) as bar:

        def show(stage: str, fraction: float) -> None:
            if not bar.disable:
                bar.set_description_str(stage, refresh=False)
                bar.update(min(float(fraction), 1.0) - bar.n)

        yield show
