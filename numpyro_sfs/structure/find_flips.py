"""Find sets of coordinates whose signs can flip together: whole sites, or one slice of several."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from numpyro_sfs.separation.valleys import are_apart
from numpyro_sfs.structure.flips import Flips
from numpyro_sfs.structure.shapes import SiteShape, axes_by_size, subsets
from numpyro_sfs.structure.survey import (
    MAX_CHANGE,
    NUM_CHECKED,
    SHARPNESS,
    Survey,
    are_alike,
    log_odds,
)

# A draw takes longer with each flip, and so does the look with each slice.
_MAX_SLICES = 128
# Candidates cost one evaluation each. This many are a few per cent of a search.
_MAX_CANDIDATES = 4096
# A coordinate joins a key if its mean is this many sds from zero: well past the noise of a survey.
_MIN_SIGNAL = 0.5
# Turns of guessing the signs from the key, and the key from the signs.
_KEY_ROUNDS = 3
# Odds are proposed within this many nats, in case the survey misjudged them.
_MAX_PROPOSED_ODDS = 5.0
# Near flips are told apart only to this many nats, or rounding would add sites that play no part.
_SAME_CHANGE = 0.05


class _Flip(NamedTuple):
    coordinates: np.ndarray
    key: np.ndarray
    log_odds: float
    change: float  # typical; zero if the flip is exact


def _families(sites: Sequence[SiteShape]) -> Iterator[np.ndarray]:
    """Candidates that belong together, as rows of coordinates."""
    plain = [site for site in sites if not site.is_simplex and site.indices.size]
    for size, axes in axes_by_size(plain, _MAX_SLICES).items():
        for chosen in subsets(axes):
            if len({axis.site.name for axis in chosen}) == len(chosen):
                slices = (np.moveaxis(site.indices, number, 0) for site, number in chosen)
                yield np.hstack([part.reshape(size, -1) for part in slices])
    for whole in subsets(plain):
        yield np.hstack([site.indices.ravel() for site in whole])[None]


def _key(values: np.ndarray) -> np.ndarray:
    """The direction in which draws lie furthest from zero, toward the side where most are."""
    key = values[0] / (np.abs(values).var(axis=0) + 1e-300)
    for _ in range(_KEY_ROUNDS):
        aligned = values * np.sign(values @ key)[:, None]
        mean, variance = aligned.mean(axis=0), aligned.var(axis=0) + 1e-300
        key = np.where(mean**2 > _MIN_SIGNAL**2 * variance, mean / variance, 0)
    return key * SHARPNESS / (np.abs(values @ key).mean() + 1e-300)


def _flipped(points: np.ndarray, coordinates: np.ndarray, signs: np.ndarray | int) -> np.ndarray:
    images = points.copy()
    images[:, coordinates] *= signs
    return images


def _confirmed(survey: Survey, coordinates: np.ndarray, needs_both_sides: bool) -> _Flip | None:
    values = survey.positions[:, coordinates]
    sides = values @ (key := _key(values))
    if not are_apart(sides) or (needs_both_sides and not sides.min() < 0 < sides.max()):
        return None
    signs = np.sign(values[:NUM_CHECKED] @ key)[:, None]
    folded = _flipped(survey.positions[:NUM_CHECKED], coordinates, signs)
    before = survey.log_density(folded)
    changes = survey.changes(before, _flipped(folded, coordinates, -1)[None])[0]
    change, odds = np.abs(changes).mean(), float(log_odds(changes))
    if change <= survey.rounding(before):
        # Either side would do, and a positive one reads better.
        return _Flip(coordinates, key * np.sign(key[np.abs(key).argmax()]), 0.0, 0.0)
    if not are_alike(changes):
        return None
    return _Flip(coordinates, -key if odds > 0 else key, -abs(odds), change)


def _rank(family: list[_Flip]) -> tuple:
    """Most copies first. Then the most exact, and among those the one that moves the least."""
    change = family[0].change
    return -len(family), np.ceil(change / _SAME_CHANGE), len(family[0].coordinates)


def find_flips(
    survey: Survey, sites: Sequence[SiteShape], angles: np.ndarray, needs_both_sides: bool
) -> Flips | None:
    """Disjoint flips that make separate copies, without `angles`, which only a seam parts."""
    first, families, budget = survey.positions[:1], [], _MAX_CANDIDATES
    value = survey.log_density(first)
    for candidates in _families(sites):
        if len(candidates) > budget:
            continue
        budget -= len(candidates)
        images = np.stack([_flipped(first, coordinates, -1) for coordinates in candidates])
        hopeful = candidates[np.abs(survey.changes(value, images)[:, 0]) < MAX_CHANGE]
        hopeful = hopeful[~np.isin(hopeful, angles).any(axis=1)]
        if family := [
            flip for row in hopeful if (flip := _confirmed(survey, row, needs_both_sides))
        ]:
            families.append(family)
    owners, key, odds = np.full(first.size, -1), np.zeros(first.size), list[float]()
    for family in sorted(families, key=_rank):
        for flip in family:
            if (owners[flip.coordinates] < 0).all():
                owners[flip.coordinates], key[flip.coordinates] = len(odds), flip.key
                odds.append(max(flip.log_odds, -_MAX_PROPOSED_ODDS))
    return Flips(owners, key, np.array(odds)) if odds else None
