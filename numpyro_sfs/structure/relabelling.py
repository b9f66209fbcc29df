"""Permute the components of a mixture, or the like, across all the sites that they index."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.structure.shapes import Axis


def _log_tails(logs: Any) -> Any:
    """For each entry along the last axis, the log of the sum of exponentials from there on."""
    xp = logs.__array_namespace__()
    later = xp.where(np.tri(logs.shape[-1], dtype=bool).T, logs[..., None, :], -math.inf)
    top = later.max(axis=-1)
    return top + xp.log(xp.exp(later - top[..., None]).sum(axis=-1))


def _log_parts(sticks: Any) -> Any:
    """The logs of a simplex's entries, from NumPyro's stick-breaking coordinates."""
    xp, count = sticks.__array_namespace__(), sticks.shape[-1]
    logits = sticks - np.log(count - np.arange(count))
    before = np.tri(count + 1, count, -1)
    left = -(xp.logaddexp(0, logits)[..., None, :] * before).sum(axis=-1)
    return left - xp.concatenate([xp.logaddexp(0, -logits), 0 * logits[..., :1]], axis=-1)


def _sticks(log_parts: Any) -> Any:
    count = log_parts.shape[-1] - 1
    return log_parts[..., :-1] - _log_tails(log_parts)[..., 1:] + np.log(count - np.arange(count))


class Relabelling(NamedTuple):
    """All permutations of some labels. In the canonical copy, their keys ascend.

    A simplex is spelled out as the logs of its entries, after the other coordinates. Its Jacobian
    is the product of those entries, so a permutation keeps volumes.
    """

    labels: Any
    features: Any  # (label, feature): the coordinates that belong to one label alone
    key: Any  # each feature's weight in a label's key
    unsigned: Any  # the features that count by their size, since their sign can flip
    slots: Any  # (2, spelled-out coordinates): the place in `labels`, on up to two axes
    strides: Any  # along those axes, and zero where a coordinate stays
    simplices: Any  # (rows, entries - 1): their coordinates
    back: Any  # where each coordinate is, among the permuted ones and then the simplices' new ones

    @classmethod
    def of(cls, axes: Sequence[Axis], labels: np.ndarray, dimension: int) -> "Relabelling":
        """The permutations of `labels` along these axes, with no key yet."""
        size, spelled, end = axes[0].site.shape[axes[0].number], {}, dimension
        rows = [axis.site.indices.reshape(-1, size - 1) for axis in axes if axis.is_simplex]
        for site in (axis.site for axis in axes if axis.is_simplex):
            spelled[site.name] = end + np.arange(math.prod(site.shape)).reshape(site.shape)
            end += math.prod(site.shape)
        slots, strides = np.zeros((2, 2, end), int)
        features, names = [np.zeros((len(labels), 0), int)], [axis.site.name for axis in axes]
        for i, (site, number) in enumerate(axes):
            along = np.moveaxis(spelled.get(site.name, site.indices), number, 0).reshape(size, -1)
            which = names[:i].count(site.name)
            slots[which, along[labels]] = np.arange(len(labels))[:, None]
            strides[which, along[labels]] = along[1, 0] - along[0, 0]
            if site.name not in spelled and names.count(site.name) == 1:
                features.append(along[labels])
        own, simplices = np.hstack(features), np.vstack([np.zeros((0, size - 1), int), *rows])
        back = np.arange(dimension)
        back[simplices.ravel()] = dimension + np.arange(simplices.size)
        blank = np.zeros(own.shape[1])
        return cls(labels, own, blank, blank > 0, slots, strides, simplices, back)

    @property
    def size(self) -> int:
        """The length of a copy's code: for each label, the canonical one whose values it has."""
        return len(self.labels)

    @property
    def coordinates(self) -> np.ndarray:
        """Those that can change."""
        moved = self.strides[:, : len(self.back)].any(axis=0)
        return np.union1d(np.flatnonzero(moved), self.simplices)

    def identity(self) -> np.ndarray:
        """The code of the canonical copy."""
        return np.arange(self.size)

    def unfold(self, points: Any, copies: Any) -> Any:
        """Each point's copy."""
        xp, (n, d) = points.__array_namespace__(), points.shape
        shifts = self.labels[copies] - self.labels
        sources = np.arange(self.slots.shape[1]) + (shifts[:, self.slots] * self.strides).sum(1)
        if not len(self.simplices):
            return xp.take_along_axis(points, sources, axis=1)
        parts = _log_parts(points[:, self.simplices])
        moved = xp.take_along_axis(xp.hstack([points, parts.reshape(n, -1)]), sources, axis=1)
        sticks = _sticks(moved[:, d:].reshape(parts.shape))
        return xp.hstack([moved[:, :d], sticks.reshape(n, -1)])[:, self.back]

    def feature_values(self, points: Any) -> Any:
        """Of shape (point, label, feature)."""
        values = points[:, self.features]
        return points.__array_namespace__().where(self.unsigned, abs(values), values)

    def keys(self, points: Any) -> Any:
        """One number for each label."""
        return (self.feature_values(points) * self.key).sum(axis=-1)

    def fold(self, points: Any, uniforms: Any) -> tuple[Any, Any]:
        """Sort by the keys, with the noise that `log_share` stands for if there are `uniforms`."""
        xp, keys = points.__array_namespace__(), self.keys(points)
        order = xp.argsort(keys if uniforms is None else keys + xp.log(-xp.log(uniforms)), axis=1)
        copies = (order[:, None, :] == self.identity()[:, None]).argmax(axis=-1)
        return self.unfold(points, order), copies

    def log_share(self, points: Any) -> Any:
        """The log chance that folding leaves a point as it is (Plackett, 1975)."""
        logits = -self.keys(points)
        return (logits - _log_tails(logits)).sum(axis=-1)

    def share_score(self, points: np.ndarray) -> np.ndarray:
        """Its gradient."""
        logits, score = -self.keys(points), np.zeros_like(points)
        chances = np.exp(np.minimum(logits[:, None] - _log_tails(logits)[..., None], 0))
        signs = np.where(self.unsigned, np.sign(points[:, self.features]), 1)
        score[:, self.features] = (np.triu(chances).sum(axis=1) - 1)[..., None] * self.key * signs
        return score

    def draw(self, uniforms: Any) -> Any:
        """Copies, all equally likely."""
        # Ranks, which compile much faster than a sort. The index breaks a tie.
        first, second = uniforms[:, :, None], uniforms[:, None, :]
        return ((first > second) | ((first == second) & np.tri(self.size, k=-1, dtype=bool))).sum(2)

    def log_chance(self, copies: Any) -> Any:
        """Of drawing each."""
        return -math.lgamma(self.size + 1)
