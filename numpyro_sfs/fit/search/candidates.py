"""What may be a mode, and who found it."""

import collections
import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from numpyro_sfs.proposals.reference import LOG_NOTHING, Gaussian, Reference

# If a mode was reached this few times, one like it is missed at least once in twenty (e⁻³).
FEW_HITS = 3


def negligible_log_mass(dimension: int) -> float:
    """Nats below the whole at which a candidate is dropped; estimates of mass worsen with d."""
    return min(10 + dimension / 4, LOG_NOTHING / 2)


@dataclasses.dataclass(eq=False)
class Candidate:
    """A Gaussian over some mass, and how it came to be known."""

    gaussian: Gaussian
    log_mass: float
    source: str = ""  # the name of the kind of scout that found it first
    # For each scout, how many of its ascents, walkers or chains ended there.
    hits: collections.Counter[int] = dataclasses.field(default_factory=collections.Counter)
    is_doubtful: bool = False  # it may be a funnel's neck, so a large model drops it sooner

    def credit(self, scouts: Iterable[int]) -> None:
        """Count one hit for each entry, which names its scout."""
        self.hits = self.hits + collections.Counter(map(int, scouts))


def as_mixture(candidates: list[Candidate], beta: float) -> Reference:
    """The candidates, weighted by their masses."""
    return Reference.of([x.gaussian for x in candidates], [x.log_mass for x in candidates], beta)


class Region(NamedTuple):
    """Mass that hangs together, and the candidates that led to it."""

    share: float  # of the whole
    candidates: list[Candidate]

    @property
    def hits(self) -> collections.Counter[int]:
        """Those of all its parts."""
        return sum((x.hits for x in self.candidates), collections.Counter[int]())


def regions_by(groups: np.ndarray, shares: np.ndarray, origins: list[Candidate]) -> list[Region]:
    """The regions of a mixture whose components are in these groups, and descend from these."""
    members = (np.flatnonzero(groups == group) for group in range(groups.max() + 1))
    return [Region(shares[ks].sum(), list({origins[k]: 0 for k in ks})) for ks in members]
