"""Move the place where an angle's interval ends."""

from typing import Any, NamedTuple

import numpy as np


def turns_of(points: Any) -> Any:
    """From unconstrained coordinates to the share of the interval."""
    return (1 + points.__array_namespace__().tanh(points / 2)) / 2


def log_stretch(points: Any) -> Any:
    """The log of the slope of `turns_of`, for each coordinate."""
    return -2 * points.__array_namespace__().logaddexp(points / 2, -points / 2)


def _turned(points: Any, shifts: Any) -> Any:
    xp, edge = points.__array_namespace__(), np.finfo(points.dtype).eps
    turns = xp.clip((turns_of(points) + shifts) % 1, edge, 1 - edge)
    return xp.where(shifts != 0, xp.log(turns) - xp.log1p(-turns), points)


class Seams(NamedTuple):
    """New unconstrained coordinates, whose infinities lie where an angle has little mass."""

    places: Any  # of the new seams, as a share of the interval; zero for any other coordinate

    def fold(self, points: Any) -> Any:
        """The new coordinates."""
        return _turned(points, -self.places)

    def unfold(self, points: Any) -> Any:
        """The model's own."""
        return _turned(points, self.places)

    def log_slopes(self, points: Any) -> Any:
        """Of `unfold`, for each coordinate."""
        return log_stretch(points) - log_stretch(self.unfold(points))

    def score(self, points: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The gradient of a log density, as that of the new coordinates' own density."""
        on_the_circle = scores + np.tanh(self.unfold(points) / 2)
        turned = on_the_circle * np.exp(self.log_slopes(points)) - np.tanh(points / 2)
        return np.where(self.places != 0, turned, scores)
