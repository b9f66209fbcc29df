"""Flip the signs of disjoint sets of coordinates."""

from typing import Any, NamedTuple

import numpy as np


class Flips(NamedTuple):
    """All combinations of some flips. In the canonical copy, each one's key is positive."""

    owners: Any  # the flip that each coordinate belongs to, or -1
    key: Any  # each coordinate's weight in its flip's key
    log_odds: Any  # roughly, the mass of each flipped copy over that of the canonical one

    @property
    def size(self) -> int:
        """The length of a copy's code: one for each flip that it makes, and zero for the others."""
        return len(self.log_odds)

    def identity(self) -> np.ndarray:
        """The code of the canonical copy."""
        return np.zeros(self.size, int)

    def unfold(self, points: Any, copies: Any) -> Any:
        """Each point's copy."""
        is_flipped = (self.owners >= 0) & (copies[:, self.owners] > 0)
        return points.__array_namespace__().where(is_flipped, -points, points)

    def keys(self, points: Any) -> Any:
        """One number for each flip."""
        return points @ (self.key[:, None] * (self.owners[:, None] == np.arange(self.size)))

    def fold(self, points: Any, uniforms: Any) -> tuple[Any, Any]:
        """Make the keys positive, with the noise that `log_share` stands for if it is given."""
        xp = points.__array_namespace__()
        noise = 0 if uniforms is None else xp.log(uniforms) - xp.log1p(-uniforms)
        copies = 1 * (self.keys(points) < noise)
        return self.unfold(points, copies), copies

    def log_share(self, points: Any) -> Any:
        """The log chance that folding leaves a point as it is."""
        return -points.__array_namespace__().logaddexp(0, -self.keys(points)).sum(axis=-1)

    def share_score(self, points: np.ndarray) -> np.ndarray:
        """Its gradient."""
        return np.exp(-np.logaddexp(0, self.keys(points)))[:, self.owners] * self.key

    def draw(self, uniforms: Any) -> Any:
        """Copies, about in proportion to their mass."""
        return 1 * (uniforms * (1 + uniforms.__array_namespace__().exp(-self.log_odds)) < 1)

    def log_chance(self, copies: Any) -> Any:
        """Of drawing each."""
        xp = self.log_odds.__array_namespace__()
        return (copies * self.log_odds - xp.logaddexp(0, self.log_odds)).sum(axis=-1)
