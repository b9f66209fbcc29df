"""The calls of one run: how many there were, how many there may be, and what went wrong."""

import contextlib
import dataclasses
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

# Under a cap, the fit gets this share of the calls. Finding the modes takes a few thousand more.
_FIT_SHARE, _RESULTS_SHARE, _MAX_FOR_RESULTS = 0.6, 0.15, 5000
# Fewer calls than this leave the search a few hundred points from the prior.
MIN_CALLS = 5000


class Journal(Protocol):
    """Where calls are saved: see `stored/checkpoint.py`."""

    def take(self, kind: str) -> list[list[Any]]: ...
    def add(self, kind: str, arrays: Sequence[Any]) -> None: ...
    def remembered(self, kind: str, inputs: Sequence[Any], compute: Callable) -> Sequence[Any]: ...
    def refusal(self, reason: str) -> ValueError: ...


@dataclasses.dataclass(eq=False)
class Account:
    """Shared by all the programs of a kernel, whichever of them JAX has kept."""

    max_calls: int | None = None
    journal: Journal | None = None
    calls: int = 0  # those that a checkpoint answered included
    probes: int = 0  # those that checked a checkpoint, and so differ when a run is resumed
    calls_a_point: int = 1
    refused: int = 0  # for want of calls
    num_modes: int = 0  # found so far, to show progress
    draws_wanted: int = 0  # a chain, if `sample` was asked for more than it could afford
    listener: Callable[[], None] | None = None  # is told of each batch
    error: BaseException | None = None  # what a call raised, which JAX hands on only as text
    lock: threading.RLock = dataclasses.field(default_factory=threading.RLock)

    def open(self) -> None:
        """Begin a run."""
        self.calls = self.probes = self.refused = self.num_modes = 0
        self.error = None

    def grant(self, wanted: int) -> int:
        """How many of these calls may be made."""
        granted = wanted if self.max_calls is None else min(wanted, self.max_calls - self.calls)
        self.calls, self.refused = self.calls + granted, self.refused + wanted - granted
        if wanted and self.listener is not None:
            self.listener()
        return granted

    def reserve(self, wanted: int) -> bool:
        """Grant all of these calls or none."""
        with self.lock:
            fits = self.max_calls is None or self.calls + wanted <= self.max_calls
            self.calls, self.refused = (
                self.calls + wanted * fits,
                self.refused + wanted * (not fits),
            )
        if self.listener is not None:
            self.listener()
        return fits

    @property
    def max_points(self) -> float:
        """At how many points the model may be evaluated in all."""
        return (self.max_calls or math.inf) / self.calls_a_point

    @property
    def _points(self) -> float:
        return (self.calls - self.probes) / self.calls_a_point

    @property
    def for_the_fit(self) -> float:
        """The points that it may have from now on."""
        return _FIT_SHARE * self.max_points - self._points

    @property
    def planned_for_the_draws(self) -> float:
        """The points that the fit can count on for them."""
        return (1 - _FIT_SHARE - _RESULTS_SHARE) * self.max_points

    @property
    def for_the_draws(self) -> float:
        """The points that they may have from now on."""
        for_results = min(_RESULTS_SHARE * self.max_points, _MAX_FOR_RESULTS)
        return self.max_points - self._points - for_results

    def __str__(self) -> str:
        modes = {0: "", 1: ", 1 mode"}.get(self.num_modes, f", {self.num_modes} modes")
        return f"{self.calls:,} calls{modes}"

    @contextlib.contextmanager
    def raising_what_was_raised(self) -> Iterator[None]:
        """If a call fails in here, raise its own exception and not JAX's account of it."""
        try:
            yield
        except Exception:
            if self.error is None:
                raise
        if self.error is not None:
            error, self.error = self.error, None
            raise error
