"""Warnings that point at the user's own code."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator


def warn_caller(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame that is neither ours nor NumPyro's."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_back is not None:
        package = frame.f_globals.get("__name__", "").split(".")[0]
        if package not in ("numpyro_sfs", "numpyro", "contextlib"):
            break
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def optional_part(what: str) -> Iterator[None]:
    """Whatever fails in here, the draws are sound and must not be lost over it."""
    try:
        yield
    except Exception as error:
        warn_caller(f"The draws are returned without {what}, because of {error!r}")
