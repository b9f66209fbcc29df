"""The shapes of a model's sites, which suggest the maps that are worth trying."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

_Item = TypeVar("_Item")
# Every subset of this many axes or sites is tried. Of more, only the smallest and the largest.
_MAX_EXHAUSTIVE = 8


class SiteShape(NamedTuple):
    """One site's place in the flat, unconstrained vector."""

    name: str
    indices: np.ndarray  # in the site's unconstrained shape
    is_simplex: bool = False  # along its last axis
    is_interval: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """As the user sees it: a simplex has one more entry than it has coordinates."""
        shape = self.indices.shape
        return (*shape[:-1], shape[-1] + 1) if self.is_simplex else shape


class Axis(NamedTuple):
    """One axis of a site."""

    site: SiteShape
    number: int

    @property
    def is_simplex(self) -> bool:
        """Whether the entries along it sum to one."""
        return self.site.is_simplex and self.number == len(self.site.shape) - 1


def axes_by_size(sites: Sequence[SiteShape], max_size: int) -> dict[int, list[Axis]]:
    """The axes that could index one set of components."""
    found: dict[int, list[Axis]] = {}
    for site in sites:
        for number, size in enumerate(site.shape):
            if 2 <= size <= max_size and site.indices.size:
                found.setdefault(size, []).append(Axis(site, number))
    return found


def subsets(items: Sequence[_Item]) -> Iterator[tuple[_Item, ...]]:
    """The non-empty subsets that are worth trying, smallest first."""
    count = len(items)
    # Pairs are too many among dozens of items.
    margin = count if count <= _MAX_EXHAUSTIVE else 2 if count <= 3 * _MAX_EXHAUSTIVE else 1
    for size in range(1, count + 1):
        if min(size, count - size) <= margin:
            yield from itertools.combinations(items, size)


def names_at(sites: Sequence[SiteShape], coordinates: np.ndarray) -> list[str]:
    """The sites that hold any of these coordinates."""
    return [site.name for site in sites if np.isin(site.indices, coordinates).any()]
