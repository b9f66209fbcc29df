"""Frames for trajectories that leave some coordinates alone."""

from typing import Any, NamedTuple

from jax import Array

from numpyro_sfs.proposals.reference import Gaussian


class _Holding(NamedTuple):
    """A scale that moves only some coordinates, as far as a trajectory needs it."""

    scale: Any
    is_free: Array

    def color(self, velocity: Array) -> Array:
        return self.scale.color(velocity * self.is_free) * self.is_free

    def whiten_score(self, score: Array) -> Array:
        return self.scale.whiten_score(score * self.is_free) * self.is_free


def holding(frame: Gaussian, is_held: Array | None) -> Gaussian:
    """The frame, for trajectories that leave some coordinates as they are."""
    scale: Any = frame.scale if is_held is None else _Holding(frame.scale, ~is_held)
    return frame._replace(scale=scale)
